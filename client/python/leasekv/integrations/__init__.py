"""Back ends that other programs load by name. Each module imports its own host, and no other."""

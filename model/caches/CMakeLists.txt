add_library(leasekv_caches STATIC
  belady.cc catalog.cc chains.cc classic.cc daemon.cc disk_ring.cc expiries.cc footprint.cc
  replay.cc timed.cc)
target_link_libraries(leasekv_caches PUBLIC leasekv_trace PRIVATE leasekv_policy)

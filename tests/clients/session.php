<?php
// Counts the visits of one session, through whichever handler the settings name. With the argument
// "end", it then destroys the session.
session_id("visitor");
session_start() or exit(1);
$visits = $_SESSION["visits"] = ($_SESSION["visits"] ?? 0) + 1;
(($argv[1] ?? "") === "end" ? session_destroy() : session_write_close()) or exit(1);
echo $visits;

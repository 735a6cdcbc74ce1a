<?php
// Uses a Redis server through phpredis, on database 1 as Laravel does.
function same($found, $wanted) {
    if ($found !== $wanted) throw new Exception(var_export([$found, $wanted], true));
}

$redis = new Redis();
$redis->pconnect("127.0.0.1", (int) $argv[1]);
if (isset($argv[2])) same($redis->auth($argv[2]), true);
same($redis->select(1), true);
same($redis->set("php", "a\0b", ["nx", "ex" => 100]), true);
same($redis->set("php", "late", ["nx"]), false);
same($redis->mGet(["php", "absent"]), ["a\0b", false]);
same($redis->multi()->setex("a", 100, "1")->incrBy("a", 2)->exec(), [true, 3]);
same($redis->pipeline()->incrByFloat("a", 0.5)->unlink("a")->exec(), [3.5, 1]);
$keys = [];
for ($cursor = null; ($page = $redis->scan($cursor)) !== false;) $keys = [...$keys, ...$page];
same(array_unique($keys), ["php"]);
same($redis->info()["server_name"], "leasekv");
same([$redis->flushDB(), $redis->dbSize()], [true, 0]);
echo "done";

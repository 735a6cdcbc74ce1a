// Uses a Redis server through node-redis and ioredis, with their default settings.
const assert = require("node:assert/strict");

async function useNodeRedis(url) {
  const redis = require("redis");
  const client = await redis.createClient({ url }).connect();
  assert.equal(await client.set("node", "é", { EX: 100 }), "OK");
  assert.deepEqual(await client.mGet(["node", "absent"]), ["é", null]);
  assert.equal(await client.ttl("node") > 90, true);
  assert.deepEqual(await client.multi().incr("count").incrBy("count", 4).exec(), [1, 5]);
  await Promise.all([...Array(500).keys()].map((number) => client.set(`many:${number}`, "x")));
  const listed = new Set();
  for await (const keys of client.scanIterator({ MATCH: "many:*" })) keys.forEach((key) => listed.add(key));
  assert.equal(listed.size, 500);
  await client.watch("count");
  await client.incr("count");
  await assert.rejects(client.multi().get("count").exec(), redis.WatchError);
  await assert.rejects(client.lPush("list", "x"), /does not support lists/);

  const caching = await redis.createClient({ url, RESP: 3, clientSideCache: {} }).connect();
  assert.deepEqual([await caching.get("node"), await caching.get("node")], ["é", "é"]);
  assert.equal(caching.clientSideCache.stats().hitCount, 1);
  await client.set("node", "new");
  while ((await caching.get("node")) !== "new") await new Promise((wake) => setTimeout(wake, 5));
  await Promise.all([client.close(), caching.close()]);
}

async function useIoredis(url) {
  const Redis = require("ioredis");
  const client = new Redis(url);
  const bytes = Buffer.alloc(200000, "\r\n\0\xff", "latin1");
  assert.equal(await client.set("io", bytes, "PX", 100000, "NX"), "OK");
  assert.deepEqual(await client.getBuffer("io"), bytes);
  assert.deepEqual(await client.pipeline().set("a", 1).decr("a").del("a", "b").exec(),
                   [[null, "OK"], [null, 0], [null, 1]]);
  assert.deepEqual(await client.multi().mset({ a: 1, b: 2 }).mget("a", "b").exec(),
                   [[null, "OK"], [null, ["1", "2"]]]);
  const listed = new Set();
  for await (const keys of client.scanStream({ match: "many:*" })) keys.forEach((key) => listed.add(key));
  assert.equal(listed.size, 500);
  await client.quit();
}

useNodeRedis(process.argv[2]).then(() => useIoredis(process.argv[2])).then(() => console.log("done"));

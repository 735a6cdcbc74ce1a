// Uses memjs as it comes. The argument is [USER:PASSWORD@]HOST:PORT.
const assert = require("node:assert/strict");
const memjs = require("memjs");

async function main() {
  const client = memjs.Client.create(process.argv[2]);
  const text = async (key) => (await client.get(key)).value?.toString();
  const large = "0123456789".repeat(20000);

  assert(await client.set("memjs", large, { expires: 600 }));
  assert.equal(await text("memjs"), large);
  assert(!(await client.add("memjs", "late")));
  assert(await client.replace("memjs", "b"));
  // Its prepend sends the opcode of append, so it is left out.
  assert(await client.append("memjs", "c"));
  assert(await client.touch("memjs", 600));
  assert.equal(await text("memjs"), "bc");
  assert(await client.delete("memjs"));
  assert.equal(await text("memjs"), undefined);
  assert.equal((await client.increment("memjs", 1, { initial: 40 })).value, 40);
  assert.equal((await client.decrement("memjs", 3, {})).value, 37);
  assert(await client.delete("memjs"));
  const stats = await new Promise((resolve) => client.stats((_, __, all) => resolve(all)));
  console.log(stats.version);
  client.close();
}

main();

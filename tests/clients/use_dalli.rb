# Uses Dalli as it comes. The argument is HOST:PORT, or memcached://USER:PASSWORD@HOST:PORT.
require "dalli"
require "uri" # Dalli 3.0 needs it for the second form, but does not load it.

def expect(wanted, got)
  raise "wanted #{wanted.inspect[0, 200]}, got #{got.inspect[0, 200]}" unless wanted == got
end

client = Dalli::Client.new(ARGV[0])
large = Random.new(1).bytes(200_000)

client.set("dalli", large, 600)
expect large, client.get("dalli")
expect false, client.add("dalli", "late")
client.replace("dalli", { list: [1] })
client.cas("dalli") { |value| value.merge(more: 2) }
expect({ list: [1], more: 2 }, client.gat("dalli", 600))
expect false, client.set_cas("dalli", "late", client.get_cas("dalli")[1] - 1)
expect true, client.touch("dalli", 600)
client.set("dalli", "b", 0, raw: true)
client.append("dalli", "c")
client.prepend("dalli", "a")
expect "abc", client.get("dalli", raw: true)
expect true, client.delete("dalli")
expect nil, client.incr("dalli")
expect [40, 37], [client.incr("dalli", 1, 0, 40), client.decr("dalli", 3)]
client.delete("dalli")
expect "made", client.fetch("dalli-fetched") { "made" }

items = (1..300).to_h { |number| ["dalli-#{number}", number] }
client.multi { items.each { |key, value| client.set(key, value) } }
expect items, client.get_multi(*items.keys, "absent")
puts client.stats.values[0]["version"]

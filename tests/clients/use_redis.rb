# Uses a Redis server through redis-rb, with the commands of Rails's cache.
require "redis"

def same(found, wanted)
  raise "#{found.inspect} is not #{wanted.inspect}" unless found == wanted
end

redis = Redis.new(url: ARGV[0])
same redis.set("ruby", "é".b, px: 100_000, nx: true), true
same redis.mget("ruby", "absent").map { |value| value&.b }, ["é".b, nil]
same redis.pipelined { |each| each.incrby("count", 2); each.expire("count", 100) }, [2, true]
same redis.watch("count") { redis.multi { |each| each.decrby("count", 5) } }, [-3]
same redis.scan_each(match: "rub*", count: 1000).to_a.uniq, ["ruby"]
same redis.getdel("count"), "-3"
same redis.unlink("ruby", "absent"), 1
same redis.info("server")["redis_version"], "7.4.0"
puts "done"

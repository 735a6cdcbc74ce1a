"""Programs that were written for Redis, unchanged."""

import asyncio
import datetime

import pytest
import redis
import redis.asyncio
from node_support import run_node
from redis_support import RedisServer, Resp
from support import ROOT, run

CLIENTS = ROOT / "tests/clients"


@pytest.fixture(scope="module", params=[None, "sesame"])
def running(request, tmp_path_factory):
    token = tmp_path_factory.mktemp("tokens") / "token"
    token.write_text(request.param or "")
    with RedisServer(*[f"--auth_token_file={token}"] if request.param else []) as server:
        server.token = request.param
        login = f":{server.token}@" if server.token else ""
        server.url = f"redis://{login}127.0.0.1:{server.redis_port}"
        yield server


@pytest.fixture
def server(running):
    with Resp(running.redis_port) as call:
        call("AUTH", "default", running.token)
        assert call("FLUSHALL") == "OK"
    return running


def output_of(*command, **options):
    done = run(*command, **options)
    assert (done.returncode, done.stderr) == (0, ""), done.stdout
    return done.stdout


def test_redis_py(server):
    client = redis.Redis.from_url(server.url, client_name="tests", health_check_interval=1)
    large = bytes(range(256)) * 4000
    assert client.set("key", large, ex=datetime.timedelta(minutes=5)) and client.get("key") == large
    assert client.getrange("key", 70_000, -2) == large[70_000:-1] and 0 < client.ttl("key") <= 300
    assert client.pipeline().incr("count").expire("count", 50).execute() == [1, True]

    def double(pipe):
        count = int(pipe.get("count"))
        if count == 1:
            client.set("count", 21)
        pipe.multi()
        pipe.set("count", 2 * count)

    client.transaction(double, "count")
    assert client.get("count") == b"42"
    assert client.mset({f"many:{number}": number for number in range(3000)})
    assert len(set(client.scan_iter("many:*"))) == 3000 == len(client.keys("many:*"))
    assert client.info()["db0"]["keys"] == client.dbsize() == 3002
    assert client.command()["mset"]["step_count"] == 2 and client.client_getname() == "tests"
    with pytest.raises(redis.ResponseError, match="does not support hashes"):
        client.hset("hash", "field", 1)


def test_redis_py_with_asyncio(server):
    async def use():
        client = redis.asyncio.Redis.from_url(server.url)
        counts = await asyncio.gather(*[client.incr("count") for _ in range(50)])
        async with client.pipeline() as pipe:
            assert await pipe.get("count").delete("count").execute() == [b"50", 1]
        await client.connection_pool.disconnect()
        return counts

    assert sorted(asyncio.run(use())) == list(range(1, 51))


def test_node_redis_and_ioredis(server):
    assert run_node(CLIENTS / "use_node_redis.js", server.url) == "done\n"


def test_phpredis(server):
    login = [server.token] if server.token else []
    assert output_of("php", CLIENTS / "use_phpredis.php", server.redis_port, *login) == "done"


def test_php_sessions(server):
    login = f"?auth={server.token}" if server.token else ""
    path = f'-dsession.save_path="tcp://127.0.0.1:{server.redis_port}{login}"'

    def visit(*words):
        handler = "-dsession.save_handler=redis"
        return output_of("php", handler, path, CLIENTS / "session.php", *words)

    assert [visit(), visit(), visit("end"), visit("end")] == ["1", "2", "3", "1"]


def test_redis_rb(server):
    assert output_of("ruby", CLIENTS / "use_redis.rb", server.url) == "done\n"


def test_redis_cli(server):
    login = ["-a", server.token, "--no-auth-warning"] if server.token else []
    cli = "redis-cli", "-h", "127.0.0.1", "-p", server.redis_port, *login
    assert output_of(*cli, input='set key "a b"\nget key\n') == "OK\na b\n"
    assert output_of(*cli, "-3", "get", "key") == "a b\n"
    sets = "".join(f"SET piped:{number} x\r\n" for number in range(2000))
    assert "errors: 0, replies: 2000" in output_of(*cli, "--pipe", input=sets)
    assert len(set(output_of(*cli, "--scan", "--pattern", "piped:*").split())) == 2000
    assert "2001 strings with 2003 bytes" in output_of(*cli, "--bigkeys")


def test_redis_benchmark(server):
    login = ["-a", server.token] if server.token else []
    table = output_of("redis-benchmark", "-h", "127.0.0.1", "-p", server.redis_port, *login,
                      "-t", "ping,set,get,incr,mset", "-n", 2000, "--csv")
    assert len(table.splitlines()) == 7 and "WARN" not in table


DJANGO_SITE = """
import sys, django
from django.conf import settings
settings.configure(SECRET_KEY="test", SESSION_ENGINE="django.contrib.sessions.backends.cache",
                   CACHES={"default": {"BACKEND": "django.core.cache.backends.redis.RedisCache",
                                       "LOCATION": sys.argv[1]}})
django.setup()
from django.contrib.sessions.backends.cache import SessionStore
from django.core.cache import cache

assert cache.set_many({"a": 1, "b": {"pickled": True}}, timeout=100) == []
assert cache.get_many(["a", "b", "c"]) == {"a": 1, "b": {"pickled": True}}
assert cache.incr("a", 41) == 42 and not cache.add("a", 0) and cache.touch("a", None)
assert cache.get_or_set("c", "made") == "made" and cache.delete("c") and not cache.has_key("c")
session = SessionStore()
session["user"] = 7
session.save()
session.cycle_key()
assert SessionStore(session.session_key)["user"] == 7
cache.clear()
assert "user" not in SessionStore(session.session_key)
print("done")
"""


def test_django_with_sessions(server):
    python = output_of(CLIENTS / "conda.sh", "python").strip() + "/python"
    assert output_of(python, "-c", DJANGO_SITE, server.url + "/2") == "done\n"


CACHING_CLIENT = """
import sys, time, redis, redis.cache
writer = redis.Redis.from_url(sys.argv[1], protocol=3)
reader = redis.Redis.from_url(sys.argv[1], protocol=3, cache_config=redis.cache.CacheConfig())
writer.set("key", "old")
hits = writer.info()["keyspace_hits"]
assert [reader.get("key") for _ in range(20)] == [b"old"] * 20
assert writer.info()["keyspace_hits"] == hits + 1
writer.set("key", "new")
while reader.get("key") != b"new":
    time.sleep(0.005)
print("done")
"""


def test_redis_py_with_its_own_cache(server):
    python = output_of(CLIENTS / "conda.sh", "python").strip() + "/python"
    assert output_of(python, "-c", CACHING_CLIENT, server.url) == "done\n"

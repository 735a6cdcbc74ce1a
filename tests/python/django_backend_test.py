"""leasekv.integrations.django, beside Django's memcached back ends on the same server."""

import asyncio
import concurrent.futures
import datetime
import decimal
import json
import os
import sys
import zlib

import django
import leasekv
import pytest
from django.conf import settings
from django.core.cache import caches
from django.core.cache.backends.base import InvalidCacheKey
from django.core.cache.backends.memcached import PyLibMCCache, PyMemcacheCache
from django.core.exceptions import ImproperlyConfigured
from django.core.signals import request_finished
from django.http import HttpResponse
from django.test import Client, override_settings
from django.urls import path
from django.utils.safestring import SafeString
from leasekv.integrations.django import LeasekvCache
from support import PATIENCE, Process, Server, free_port, listens, run

DAY = 24 * 3600
VALUES = [
    b"", b"\x00\xff\r\n", "", "żółw", "7", 0, 7, -7, 2**70, True, False, None, 1.5,
    [1, "two"], {"a": (1, 2)}, decimal.Decimal("1.10"), datetime.date(2020, 2, 29),
    SafeString("<b>"), "large" * 50_000]


def count_visits(request):
    request.session["visits"] = request.session.get("visits", 0) + 1
    return HttpResponse(str(request.session["visits"]))


urlpatterns = [path("", count_visits)]


@pytest.fixture(scope="module")
def server():
    with Server("--memcached_port=0") as server:
        port = f"127.0.0.1:{server.port_of('memcached protocol')}"
        theirs = "django.core.cache.backends.memcached."
        settings.configure(
            SECRET_KEY="test", ALLOWED_HOSTS=["testserver"], ROOT_URLCONF=__name__,
            MIDDLEWARE=["django.contrib.sessions.middleware.SessionMiddleware"],
            SESSION_ENGINE="django.contrib.sessions.backends.cache",
            CACHES={
                "default": {"BACKEND": "leasekv.integrations.django.LeasekvCache",
                            "LOCATION": server.address, "OPTIONS": {"timeout": PATIENCE}},
                "pymemcache": {"BACKEND": theirs + "PyMemcacheCache", "LOCATION": port},
                "pylibmc": {"BACKEND": theirs + "PyLibMCCache", "LOCATION": port,
                            "OPTIONS": {"behaviors": {"_poll_timeout": PATIENCE * 1000}}}})
        django.setup()
        yield server


@pytest.fixture
def cache(server):
    caches["default"].clear()
    return caches["default"]


@pytest.fixture(params=["pymemcache", "pylibmc"])
def other(cache, request):
    return caches[request.param]


def native(location, **options):
    return LeasekvCache(location, {"OPTIONS": {"timeout": PATIENCE, **options}})


def typed(value):
    return type(value), value


def test_values_keep_their_types_both_ways(cache, other):
    for value in VALUES:
        cache.set("ours", value)
        assert typed(cache.get("ours", "miss")) == typed(value)
        assert typed(other.get("ours", "miss")) == typed(value)
        other.set("theirs", value)  # pylibmc itself reads its bools back as numbers.
        assert typed(cache.get("theirs", "miss")) == typed(other.get("theirs", "miss"))


def test_records_are_those_of_pymemcache(cache):
    for value in VALUES:
        cache.set("ours", value)
        caches["pymemcache"].set("theirs", value)
        ours, theirs = cache.client.get_records([":1:ours", ":1:theirs"])
        assert (ours.value, ours.flags) == (theirs.value, theirs.flags)


def test_batches_both_ways(cache, other):
    items = {f"ключ{number}": value for number, value in enumerate(VALUES)} | {5: "five"}
    for writer, reader in ((cache, other), (other, cache)):
        assert writer.set_many(items) == []
        assert reader.get_many([*items, "absent"]) == items
        writer.delete_many([*items, "absent"])
        assert reader.get_many(items) == {}
    assert cache.set_many({}) == [] and cache.get_many([]) == {}


def test_what_pylibmc_compresses_or_marks_as_a_bool(cache):
    for value in (b"bytes" * 1000, "text" * 1000, ["pickle"] * 1000):
        caches["pylibmc"]._cache.set(":1:key", value, min_compress_len=1)
        assert cache.client.get_record(":1:key").flags & 8
        assert cache.get("key") == value
    cache.client.set(":1:key", b"1", flags=1 << 31 | 2)
    assert cache.get("key") is True


def script(cache):
    """What each of many calls gives."""

    def outcome(call, *arguments, **options):
        try:
            return call(*arguments, **options)
        except ValueError as error:
            return type(error)

    yield cache.add("key", 10), cache.add("key", 11), cache.get("key"), "key" in cache
    yield cache.incr("key"), cache.incr("key", 90), cache.incr("key", -2), cache.get("key")
    yield cache.decr("key"), cache.decr("key", -5), cache.decr("key", 1000), cache.get("key")
    yield outcome(cache.incr, "absent"), outcome(cache.decr, "absent"), "absent" in cache
    yield cache.set("wraps", 2**64 - 1), cache.incr("wraps", 2)
    yield cache.touch("key"), cache.touch("absent"), cache.delete("key"), cache.delete("key")
    yield cache.get_or_set("lazy", lambda: 1), cache.get_or_set("lazy", 2)
    yield cache.get_or_set("none", None), cache.get("none", "miss"), "none" in cache
    yield cache.set("v", "two", version=2), cache.get("v"), cache.get_many(["v"], version=2)
    yield cache.incr_version("v", version=2), cache.get("v", version=2), cache.get("v", version=3)
    yield cache.decr_version("v", 2, version=3), cache.get("v"), outcome(cache.incr_version, "no")
    for over in (0, -1, 0.5):
        yield cache.set("t", 1), cache.set("t", 2, over), cache.get("t")
        yield cache.add("t", 3, over), cache.get("t")
        yield cache.set("t", 4), cache.add("t", 5, over), cache.get("t")
        yield cache.touch("t", over), cache.get("t"), cache.touch("t", over)
        yield cache.set("t", 6), cache.set_many({"t": 7}, over), cache.get("t")
        yield cache.get_or_set("t", 8, over), cache.get("t")
    for key in ("a space", "a\nline", "k" * 250):
        yield outcome(cache.get, key), outcome(cache.set_many, {key: 1})
    yield cache.clear(), cache.get("lazy")


@pytest.mark.parametrize("backend", [PyMemcacheCache, PyLibMCCache])
def test_calls_give_what_they_give_on_memcached(cache, backend):
    ours, port = list(script(cache)), free_port()
    with Process("memcached", "-u", "nobody", "-l", "127.0.0.1", "-p", port) as memcached:
        memcached.wait_until(lambda: listens(port))
        assert ours == list(script(backend(f"127.0.0.1:{port}", {})))
    assert ours[1] == (11, 101, 99, 99) and ours[-2] == (InvalidCacheKey, InvalidCacheKey)


@pytest.mark.parametrize("timeout, ttl", [
    ((), 300), ((None,), 0), ((1000.9,), 1000), ((30 * DAY,), 30 * DAY), ((31 * DAY,), 31 * DAY),
    ((36_500 * DAY,), 3653 * DAY)])
def test_timeouts(cache, timeout, ttl):
    cache.set("set", 1, *timeout)
    cache.incr("set")
    cache.add("add", 1, *timeout)
    cache.set_many({"many": 1}, *timeout)
    cache.set("touch", 1, 5000)
    cache.touch("touch", *timeout)
    for key in ("set", "add", "many", "touch"):
        left = cache.client.get_ttl(f":1:{key}")
        assert ttl - PATIENCE < left <= ttl + 0.01


def test_a_counter_is_shared(cache, other):
    other.set("count", 1)
    assert [cache.incr("count"), other.incr("count"), cache.decr("count", 3)] == [2, 3, 0]
    assert typed(other.get("count")) == typed(0)
    cache.set("count", "words")
    with pytest.raises(ValueError, match="not a counter"):
        cache.incr("count")


class ZippedJson:
    def serialize(self, key, value):
        return zlib.compress(json.dumps(value).encode()), 64

    def deserialize(self, key, value, flags):
        return json.loads(zlib.decompress(value))


@pytest.mark.parametrize("backend, options", [
    (PyMemcacheCache, {"serde": ZippedJson(), "key_prefix": b"site/", "no_delay": True,
                       "use_pooling": True, "max_pool_size": 4}),
    (PyLibMCCache, {"behaviors": {"namespace": b"site/", "ketama": True}})])
def test_the_former_settings_keep_their_meaning(server, cache, backend, options):
    params = {"KEY_PREFIX": "shop", "VERSION": 3, "OPTIONS": options,
              "KEY_FUNCTION": lambda key, prefix, version: f"{version}.{prefix}.{key}"}
    theirs = backend(settings.CACHES["pylibmc"]["LOCATION"], params)
    ours = LeasekvCache([server.address], params)
    theirs.set("a", [1])
    ours.set_many({"b": [2]})
    assert ours.get_many("ab") == theirs.get_many("ab") == {"a": [1], "b": [2]}
    assert sorted(cache.client.keys()) == [b"site/3.shop.a", b"site/3.shop.b"]


def test_faulty_options_are_named(server):
    with pytest.raises(ImproperlyConfigured, match="no option 'auth_tokn'"):
        native(server.address, auth_tokn="secret")
    with pytest.raises(ImproperlyConfigured, match="give auth_token"):
        native(server.address, tls_context=object())


def test_a_value_that_cannot_be_decoded_is_a_logged_miss(cache, caplog):
    cache.client.set(":1:old", b"cno_such_module\nThing\n.", flags=1)
    assert cache.get("old", "miss") == "miss" and cache.get_many(["old"]) == {}
    assert "no_such_module" in caplog.text


def test_a_value_that_does_not_fit_leaves_no_old_one(cache):
    huge = bytes(40 << 20)
    cache.set_many({"one": "old", "many": "old"})
    with pytest.raises(leasekv.Error):
        cache.set("one", huge)
    assert cache.set_many({"many": huge, "bytes": b"fits", "text": "fits"}) == ["many"]
    assert cache.get_many(["one", "many", "bytes", "text"]) == {"bytes": b"fits", "text": "fits"}


def test_a_server_that_is_down_raises_unless_told_otherwise(server, caplog):
    address = f"127.0.0.1:{free_port()}"
    with pytest.raises(leasekv.Error):
        native(address, timeout=0.05).get("key")
    cache = native(address, timeout=0.05, ignore_exc=True)
    assert cache.get("key", "miss") == "miss" and cache.get_many(["key"]) == {}
    assert cache.get_or_set("key", 1) == 1 and cache.set_many({"key": 1}) == ["key"]
    assert not any([cache.set("key", 1), cache.touch("key"), cache.delete("key"), "key" in cache])
    assert "ignoring a failed call" in caplog.text


def test_a_token_and_a_local_cache(server, tmp_path):
    (tmp_path / "token").write_text("sesame")
    with Server(f"--auth_token_file={tmp_path}/token") as guarded:
        with pytest.raises(leasekv.PermissionDenied):
            native(guarded.address).get("key")
        native(guarded.address, username="me", password="sesame").set("key", "value")
        cache = native(guarded.address, auth_token="sesame", local_cache=1 << 20)
        guarded.wait_until(lambda: [cache.get("key") for _ in range(1000)] == ["value"] * 1000
                           and cache.client.counters()["local_hits"] > 0)


def test_requests_on_new_threads_share_one_connection(cache):
    def request():
        caches["default"].incr("requests")
        request_finished.send(None)
        return caches["default"]

    cache.set("requests", 0)
    before = cache.client.stats()["connections_made"]
    for _ in range(20):
        with concurrent.futures.ThreadPoolExecutor(1) as thread:
            used = thread.submit(request).result()
        assert used is not cache and used.client is cache.client
    assert cache.get("requests") == 20 and cache.client.stats()["connections_made"] == before


def test_reads_are_one_sided(cache):
    cache.set("key", "value")
    before = cache.client.counters()
    assert [cache.get("key") for _ in range(100)] == ["value"] * 100
    assert cache.client.transport == "shm" and cache.client.counters()["reads"] > before["reads"]


def test_workers_forked_after_the_first_use(cache):
    cache.set("count", 0)
    workers = []
    for _ in range(3):
        if (pid := os.fork()) == 0:
            try:
                for _ in range(100):
                    caches["default"].incr("count")
                os._exit(0)
            finally:
                os._exit(1)
        workers.append(pid)
    assert [os.waitpid(pid, 0)[1] for pid in workers] == [0] * 3
    assert cache.get("count") == 300


def test_async_methods(cache):
    async def calls():
        assert await cache.aadd("n", 0) and not await cache.aadd("n", 1)
        await asyncio.gather(*(cache.aincr("n", 2) for _ in range(50)))
        assert await cache.adecr("n", delta=10) == await cache.aget("n") == 90
        await cache.aset("a", "one", timeout=None)
        assert await cache.aset_many({"b": 2, "c": 3}) == []
        assert await cache.aget_many("abz") == {"a": "one", "b": 2}
        assert await cache.aget_or_set("d", lambda: 4) == 4
        assert await cache.aincr_version("d") == 2
        assert await cache.adecr_version("d", version=2) == 1
        assert await cache.atouch("a", 0) and await cache.adelete("b")
        await cache.adelete_many("c")
        assert [await cache.ahas_key(key) for key in "abcd"] == [False, False, False, True]
        await cache.aclose()
        await cache.aclear()
        assert await cache.aget("d", "miss") == "miss"

    asyncio.run(calls())


def test_a_session_lasts_while_its_site_changes_back_ends(cache):
    cookies = Client().cookies
    for visit, alias in enumerate(["pymemcache", "default", "pylibmc", "default", "pymemcache"], 1):
        with override_settings(SESSION_CACHE_ALIAS=alias):
            browser = Client()
            browser.cookies = cookies
            assert browser.get("/").content == b"%d" % visit


def test_the_package_does_not_need_django():
    code = "import sys; sys.modules['django'] = None; import leasekv, leasekv.integrations"
    assert run(sys.executable, "-c", code).returncode == 0

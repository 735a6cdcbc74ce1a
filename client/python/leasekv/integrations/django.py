"""A cache back end for Django, which shares values with its memcached ones. See docs/python.md."""

import logging
from collections.abc import Callable, Coroutine, Iterable, Mapping
from types import TracebackType
from typing import Any

from django.core.cache.backends import base  # type: ignore[import]
from django.core.exceptions import ImproperlyConfigured  # type: ignore[import]
from django.utils.module_loading import import_string  # type: ignore[import]

from .._core import Client, LocalCache, Record
from ..errors import Error, InvalidArgument, NoRoom
from ._memcached_values import Serde, SharedSerde

_LONGEST_TTL = 3653 * 24 * 3600  # The memcached port cuts a longer one to this too.

_CLIENT_OPTIONS = ("auth_token", "local_cache", "rdma_device", "timeout", "transport")
_OWN_OPTIONS = {*_CLIENT_OPTIONS, "behaviors", "ignore_exc", "key_prefix", "password", "serde"}
# A site may have these from its former back end. None of them changes what is stored.
_IGNORED_OPTIONS = {
    "CULL_FREQUENCY", "MAX_ENTRIES", "allow_unicode_keys", "binary", "connect_timeout",
    "dead_timeout", "default_noreply", "hasher", "lock_generator", "max_pool_size", "no_delay",
    "pool_idle_timeout", "retry_attempts", "retry_timeout", "socket_keepalive", "socket_module",
    "use_pooling", "username"}

_log = logging.getLogger(__name__)
# By name, since whether asgiref and its types are installed must not matter to a type checker.
_sync_to_async = import_string("asgiref.sync.sync_to_async")
_clients: dict[tuple[Any, ...], Client] = {}


def _shared_client(address: str, options: Mapping[str, Any]) -> Client:
    """Takes no lock, which a fork could leave held. The loser of a race has not connected."""
    given = {name: options[name] for name in _CLIENT_OPTIONS if options.get(name) is not None}
    if options.get("password"):
        given.setdefault("auth_token", options["password"])
    identity = (address, *given.items())
    if identity in _clients:
        return _clients[identity]
    if isinstance(size := given.get("local_cache"), int):
        given["local_cache"] = LocalCache(size) if size else None
    return _clients.setdefault(identity, Client(address, **given, _connect=False))


def _check_options(options: Mapping[str, Any]) -> None:
    if "tls_context" in options:
        raise ImproperlyConfigured(
            "leasekv's own protocol is encrypted by its token; give auth_token, not tls_context")
    if unknown := options.keys() - _OWN_OPTIONS - _IGNORED_OPTIONS:
        raise ImproperlyConfigured(
            f"leasekv's cache back end has no option {min(unknown)!r}; "
            f"it takes {', '.join(sorted(_OWN_OPTIONS))}")


class _Failures:
    """Lets a call's failure through, or logs it and goes on after the `with` block."""

    def __init__(self, ignored: bool) -> None:
        self._ignored = ignored

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None,
                 traceback: TracebackType | None) -> bool:
        if not (self._ignored and isinstance(error, Error)):
            return False
        _log.warning("ignoring a failed call: %s", error)
        return True


def _awaited(name: str) -> Callable[..., Coroutine[Any, Any, Any]]:
    """Runs on Django's thread for blocking code, since pickling a QuerySet uses the database."""

    async def call(self: "LeasekvCache", /, *args: Any, **kwargs: Any) -> Any:
        return await _sync_to_async(getattr(self, name), thread_sensitive=True)(*args, **kwargs)

    call.__name__ = call.__qualname__ = f"a{name}"
    return call


class LeasekvCache(base.BaseCache):  # type: ignore[misc]
    """Django makes one for each thread or task. All that have the same settings share `client`."""

    def __init__(self, location: str | Iterable[str], params: Mapping[str, Any]) -> None:
        options = params.get("OPTIONS") or {}
        super().__init__({**params, "OPTIONS": options})
        _check_options(options)
        address = location.replace(";", ",") if isinstance(location, str) else ",".join(location)
        self.client = _shared_client(address or "127.0.0.1", options)
        self._serde: Serde = options.get("serde") or SharedSerde()
        self._failures = _Failures(bool(options.get("ignore_exc")))
        prefix = options.get("key_prefix") or (options.get("behaviors") or {}).get("namespace")
        self._namespace: str = prefix.decode() if isinstance(prefix, bytes) else prefix or ""

    def validate_key(self, key: str) -> None:
        if problem := next(base.memcache_key_warnings(key), None):
            raise base.InvalidCacheKey(problem)

    def get_backend_timeout(self, timeout: Any = base.DEFAULT_TIMEOUT) -> int | None:
        """Whole seconds. None is for ever, and 0 is over already."""
        if timeout is base.DEFAULT_TIMEOUT:
            timeout = self.default_timeout
        return None if timeout is None else int(min(max(timeout, 0), _LONGEST_TTL))

    def _key(self, key: Any, version: int | None) -> str:
        made: str = self.make_key(key, version=version)
        self.validate_key(made)
        return self._namespace + made

    def _decode(self, key: str, record: Record | None, default: Any) -> Any:
        if record is None:
            return default
        try:
            return self._serde.deserialize(key, record.value, record.flags)
        except Exception:  # A pickle can raise anything, once a release has changed its class.
            _log.warning("taking a value that cannot be decoded for a miss", exc_info=True)
            return default

    def get(self, key: Any, default: Any = None, version: int | None = None) -> Any:
        key = self._key(key, version)
        with self._failures:
            return self._decode(key, self.client.get_record(key), default)
        return default

    def get_many(self, keys: Iterable[Any], version: int | None = None) -> dict[Any, Any]:
        asked = {self._key(key, version): key for key in keys}
        found = {}
        with self._failures:
            for (made, key), record in zip(asked.items(), self.client.get_records(asked)):
                value = self._decode(made, record, self._missing_key)
                if value is not self._missing_key:
                    found[key] = value
        return found

    def has_key(self, key: Any, version: int | None = None) -> bool:
        key = self._key(key, version)
        with self._failures:
            return self.client.exists(key)
        return False

    def add(self, key: Any, value: Any, timeout: Any = base.DEFAULT_TIMEOUT,
            version: int | None = None) -> bool:
        key, ttl = self._key(key, version), self.get_backend_timeout(timeout)
        data, flags = self._serde.serialize(key.encode(), value)
        with self._failures:
            if ttl == 0:
                return not self.client.exists(key)
            return self.client.add(key, data, ttl=ttl, flags=flags)
        return False

    def set(self, key: Any, value: Any, timeout: Any = base.DEFAULT_TIMEOUT,
            version: int | None = None) -> None:
        key, ttl = self._key(key, version), self.get_backend_timeout(timeout)
        data, flags = self._serde.serialize(key.encode(), value)
        with self._failures:
            if ttl == 0:
                self.client.delete(key)
                return
            try:
                self.client.set(key, data, ttl=ttl, flags=flags)
            except (InvalidArgument, NoRoom):
                self.client.delete(key)  # A server with a data directory keeps the old value.
                raise

    def set_many(self, data: Mapping[Any, Any], timeout: Any = base.DEFAULT_TIMEOUT,
                 version: int | None = None) -> list[Any]:
        """Returns the keys whose values did not fit."""
        given = {self._key(key, version): key for key in data}
        ttl = self.get_backend_timeout(timeout)
        batches: dict[int, dict[str, bytes | str]] = {}  # A batch has one set of flags.
        for made, key in given.items():
            encoded, flags = self._serde.serialize(made.encode(), data[key])
            batches.setdefault(flags, {})[made] = encoded
        with self._failures:
            if ttl == 0:
                self.client.delete_many(given)
                return []
            return [given[made] for flags, batch in batches.items()
                    for made in self._set_batch(batch, ttl, flags)]
        return list(data)

    def _set_batch(self, batch: dict[str, bytes | str], ttl: int | None, flags: int) -> list[str]:
        try:
            self.client.set_many(batch, ttl=ttl, flags=flags)
        except (InvalidArgument, NoRoom) as error:
            if not error.keys:
                raise
            self.client.delete_many(error.keys)
            return [str(key) for key in error.keys]
        return []

    def touch(self, key: Any, timeout: Any = base.DEFAULT_TIMEOUT,
              version: int | None = None) -> bool:
        key, ttl = self._key(key, version), self.get_backend_timeout(timeout)
        with self._failures:
            return self.client.delete(key) if ttl == 0 else self.client.touch(key, ttl)
        return False

    def incr(self, key: Any, delta: int = 1, version: int | None = None) -> int:
        key = self._key(key, version)
        change = self.client.decrement if delta < 0 else self.client.increment
        with self._failures:
            if (count := change(key, abs(delta))) is not None:
                return count
        raise ValueError(f"Key '{key}' not found")

    def delete(self, key: Any, version: int | None = None) -> bool:
        key = self._key(key, version)
        with self._failures:
            return self.client.delete(key)
        return False

    def delete_many(self, keys: Iterable[Any], version: int | None = None) -> None:
        made = [self._key(key, version) for key in keys]
        with self._failures:
            self.client.delete_many(made)

    def clear(self) -> None:
        with self._failures:
            self.client.flush()

    def close(self, **kwargs: Any) -> None:
        """Django calls it after each request. The connections stay, for the next one."""

    async def aclose(self, **kwargs: Any) -> None:
        self.close(**kwargs)

    # Django's own would make a call for each key of a batch, and lose concurrent increments.
    aadd = _awaited("add")
    aclear = _awaited("clear")
    adecr = _awaited("decr")
    adecr_version = _awaited("decr_version")
    adelete = _awaited("delete")
    adelete_many = _awaited("delete_many")
    aget = _awaited("get")
    aget_many = _awaited("get_many")
    aget_or_set = _awaited("get_or_set")
    ahas_key = _awaited("has_key")
    aincr = _awaited("incr")
    aincr_version = _awaited("incr_version")
    aset = _awaited("set")
    aset_many = _awaited("set_many")
    atouch = _awaited("touch")

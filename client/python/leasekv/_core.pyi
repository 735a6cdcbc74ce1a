from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias, TypeVar

from _typeshed import ReadableBuffer

__version__: str


class _Tensor(Protocol):
    def __dlpack_device__(self) -> Any: ...


_Key: TypeAlias = str | bytes
_K = TypeVar("_K", bound=_Key)
_Ttl: TypeAlias = float | None
_Value: TypeAlias = str | ReadableBuffer
_Buffer: TypeAlias = ReadableBuffer | _Tensor | tuple[int, int]
_Buffers: TypeAlias = _Buffer | Sequence[_Buffer]


class Record:
    @property
    def value(self) -> bytes: ...
    @property
    def version(self) -> int: ...
    @property
    def flags(self) -> int: ...


class AtomicWrite:
    """One part of Client.write_atomically. With a `version`, the key must have that one."""

    @staticmethod
    def set(key: _Key, value: _Value, *,
            ttl: _Ttl = ..., flags: int = ..., version: int | None = ...) -> "AtomicWrite": ...

    @staticmethod
    def add(key: _Key, value: _Value, *, ttl: _Ttl = ..., flags: int = ...) -> "AtomicWrite":
        """The key must be absent."""

    @staticmethod
    def delete(key: _Key, *, version: int | None = ...) -> "AtomicWrite":
        """The key need not be present, unless there is a version."""

    @staticmethod
    def check(key: _Key, *, version: int | None = ...) -> "AtomicWrite":
        """The key must be present, and is left as it is."""


class LocalCache:
    """Keeps hot values in this process, and is never stale. Clients of one server may share it."""

    def __init__(self, size: int = ...) -> None: ...


class Client:
    """Threads may share a client. Their calls run in parallel.

    A str is stored as UTF-8. Times are in seconds, and a `ttl` of None or 0 means no expiry.
    `lease_for`, up to 60, keeps a key from eviction for that long. `after` names the key that
    a value follows in a chain, which is then not evicted first. With `chain`, each item of a batch
    follows the one before it.
    """

    def __init__(
        self, address: str = ..., *, transport: Literal["auto", "shm", "rdma", "tcp"] = ...,
        auth_token: str | bytes = ..., timeout: float = ..., local_cache: LocalCache | None = ...,
        rdma_device: str = ..., cancelled: Callable[[], bool] | None = ...,
        _connect: bool = ...
    ) -> None:
        """Connects. A call that waits asks `cancelled` every 50 ms whether to give up."""

    def get(self, key: _Key) -> bytes | None: ...
    def get_record(self, key: _Key) -> Record | None: ...
    def get_and_touch(self, key: _Key, ttl: _Ttl) -> bytes | None: ...
    def exists(self, key: _Key) -> bool: ...

    def get_range(self, key: _Key, offset: int, length: int) -> bytes | None:
        """That part of the value, which is shorter if the value ends first."""

    def get_ttl(self, key: _Key) -> float | None:
        """The seconds that the key has left, or 0 if it has no expiry. A miss is None."""

    def get_or_load(self, key: _Key, loader: Callable[[], _Value | None], *,
                    ttl: _Ttl = ..., flags: int = ..., load_limit: float = ...) -> bytes | None:
        """Gets the value, or stores and returns what `loader` makes. None is not stored.

        Of all the callers that miss the key, in any process, one runs its loader while the rest
        wait. If that one raises, or takes over `load_limit`, another takes over.
        """

    def set(self, key: _Key, value: _Value, *,
            ttl: _Ttl = ..., flags: int = ..., lease_for: float = ...,
            after: _Key | None = ...) -> None: ...

    def add(self, key: _Key, value: _Value, *,
            ttl: _Ttl = ..., flags: int = ..., lease_for: float = ...,
            after: _Key | None = ...) -> bool:
        """Stores the value only if the key is absent."""

    def compare_and_set(self, key: _Key, value: _Value, version: int, *,
                        ttl: _Ttl = ..., flags: int = ..., lease_for: float = ...,
                        after: _Key | None = ...) -> bool:
        """Stores the value only if the key still has the version that get_record gave."""

    def append(self, key: _Key, value: _Value) -> bool: ...
    def prepend(self, key: _Key, value: _Value) -> bool: ...

    def increment(self, key: _Key, amount: int = ...) -> int | None:
        """Adds to a decimal value, wrapping at 2**64, and returns the result."""

    def decrement(self, key: _Key, amount: int = ...) -> int | None:
        """Takes from a decimal value, down to 0, and returns the result."""

    def touch(self, key: _Key, ttl: _Ttl) -> bool: ...
    def delete(self, key: _Key) -> bool: ...
    def flush(self) -> None: ...
    def get_many(self, keys: Iterable[_Key]) -> list[bytes | None]: ...
    def get_records(self, keys: Iterable[_Key]) -> list[Record | None]: ...
    def exists_many(self, keys: Iterable[_Key]) -> list[bool]: ...
    def delete_many(self, keys: Iterable[_Key]) -> list[bool]: ...
    def delete_prefix(self, prefix: _Key) -> int: ...
    def keys(self, prefix: _Key = ...) -> list[bytes]: ...

    def set_many(self, items: Mapping[_K, _Value] | Iterable[tuple[_Key, _Value]], *,
                 ttl: _Ttl = ..., flags: int = ..., lease_for: float = ...,
                 after: _Key | None = ..., chain: bool = ...) -> None: ...

    def write_atomically(self, writes: Iterable[AtomicWrite]) -> bool:
        """Makes all of the writes, or none if a condition fails. No reader sees a part of them.

        The keys must be on one server, and in a cluster share a {tag}.
        """

    def longest_prefix(self, keys: Iterable[_Key], *, lease_for: float = ...) -> int:
        """How many keys at the front are present, and could be promised for `lease_for`."""

    def get_into(self, key: _Key, buffers: _Buffers) -> int | None:
        """Fills a host buffer, or a list of them in turn, and returns the value's size.

        They must be known to be writable. Any of their bytes may be overwritten, whatever the
        result.
        """

    def put_from(self, key: _Key, buffers: _Buffers, *,
                 ttl: _Ttl = ..., flags: int = ..., lease_for: float = ...,
                 after: _Key | None = ...) -> None:
        """Stores a host buffer, or a list of them as one value."""

    def get_many_into(
        self, items: Mapping[_K, _Buffers] | Iterable[tuple[_Key, _Buffers]]
    ) -> list[int | None]: ...

    def get_rows_into(self, keys: Iterable[_Key], rows: _Buffer) -> list[int | None]:
        """get_many_into, with one row of the array for each key."""

    def put_many_from(self, items: Mapping[_K, _Buffers] | Iterable[tuple[_Key, _Buffers]], *,
                      ttl: _Ttl = ..., flags: int = ..., lease_for: float = ...,
                      after: _Key | None = ..., chain: bool = ...) -> None: ...

    def register(self, buffer: _Buffer) -> None:
        """Pins it, so that over RDMA a value within it is not copied. The client keeps it alive."""

    def unregister(self, buffer: _Buffer) -> None: ...
    def stats(self) -> dict[str, float]: ...
    def leases(self, key: _Key) -> dict[str, float] | None: ...
    def backup(self, name: str) -> None: ...
    def counters(self) -> dict[str, int]: ...
    @property
    def transport(self) -> str: ...
    @property
    def transport_reason(self) -> str: ...
    def close(self) -> None: ...
    def __enter__(self) -> "Client": ...
    def __exit__(self, *exception: object) -> None: ...


class _Load:
    def __init__(self, key: _Key, ttl: _Ttl, flags: int, load_limit: float, /) -> None: ...


class _CallQueue:
    """See call_queue.h. It also has Client's calls, which here start and return a ticket."""

    descriptor: int
    inherited: bool

    def __init__(self, client: Client, /) -> None: ...
    def connect(self) -> int: ...
    def pin_buffers(self) -> int: ...
    def claim(self, load: _Load, /) -> int: ...
    def fill(self, load: _Load, value: _Value, /) -> int: ...
    def give_up(self, load: _Load, /) -> int: ...
    def poll(self) -> list[int]: ...
    def take(self, ticket: int, /) -> Any: ...
    def drop(self, ticket: int, /) -> None: ...
    def close(self) -> None: ...

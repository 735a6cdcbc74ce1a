"""Python values as the bytes and flags in which pymemcache and pylibmc store them."""

import pickle
import zlib
from typing import Any, Protocol

_PICKLE = 1 << 0
_INTEGER = 1 << 1
_LONG = 1 << 2
_COMPRESSED = 1 << 3
_TEXT = 1 << 4
_BOOL = 1 << 31  # Releases of pylibmc after 1.6.3 add it to _INTEGER.


class Serde(Protocol):
    """What pymemcache takes as its `serde`."""

    def serialize(self, key: bytes, value: Any) -> tuple[bytes | str, int]: ...
    def deserialize(self, key: str, value: bytes, flags: int) -> Any: ...


class SharedSerde:
    """Reads what either library writes, and writes only what both read back as the same type."""

    def serialize(self, key: bytes, value: Any) -> tuple[bytes, int]:
        # A subclass, such as bool or Django's SafeString, keeps its type only in a pickle.
        kind = type(value)
        if kind is bytes:
            return value, 0
        if kind is str:
            return value.encode(), _TEXT
        if kind is int:
            return b"%d" % value, _INTEGER
        return pickle.dumps(value, pickle.HIGHEST_PROTOCOL), _PICKLE

    def deserialize(self, key: str, value: bytes, flags: int) -> Any:
        if flags & _COMPRESSED:
            value = zlib.decompress(value)
        if flags & _TEXT:
            return value.decode()
        if flags & (_INTEGER | _LONG):
            return bool(int(value)) if flags & _BOOL else int(value)
        return pickle.loads(value) if flags & _PICKLE else value

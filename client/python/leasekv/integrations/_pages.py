"""What the LLM connectors share: their settings, and a store of pages that never raises."""

import dataclasses
import hashlib
import json
import logging
import os
import pathlib
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypeVar

from .._core import Client
from ..errors import DeadlineExceeded, Error, InvalidArgument, Unavailable, UnknownOutcome

# A list of (address, length), or one buffer or tensor that has `nbytes`.
Page: TypeAlias = Any
_T = TypeVar("_T")

_LOST = (Unavailable, DeadlineExceeded, UnknownOutcome)
_SECONDS_BETWEEN_PROBES = 0.2
_SECONDS_BETWEEN_WARNINGS = 10
_log = logging.getLogger("leasekv")


@dataclasses.dataclass(frozen=True)
class Settings:
    """Hosts log these, so the token itself is not among them."""

    address: str = "127.0.0.1:7411"
    namespace: str = "default"
    token_file: str | None = None
    transport: Literal["auto", "shm", "rdma", "tcp"] = "auto"
    rdma_device: str = ""
    timeout: float = 5

    def token(self) -> str:
        if self.token_file is None:
            return os.environ.get("LEASEKV_TOKEN", "").strip()
        lines = pathlib.Path(self.token_file).read_text("utf-8-sig").strip().splitlines()
        if not lines:
            raise InvalidArgument(f"{self.token_file} is empty; put the server's token in it")
        return lines[0].strip()


class PageStore:
    """One page is one value. Any thread may call, and every failure is a miss.

    Once the server is lost, calls miss at once until a thread of this class has found it again.
    So an outage costs the host one timeout, and not one for each request.
    """

    def __init__(self, settings: Settings, host: str, shape: Mapping[str, object],
                 pool: Any = None) -> None:
        """`shape` has all that gives a page's bytes their meaning. `pool` is where pages lie.

        It raises for a bad setting, but not for a server that is down.
        """
        digest = hashlib.sha256(json.dumps([settings.namespace, shape], sort_keys=True).encode())
        self._prefix = f"llm/{settings.namespace}/{host}/{digest.hexdigest()[:16]}/"
        self._address = settings.address
        self._closed = threading.Event()
        self._lost = threading.Lock()  # Held for as long as the server is lost.
        self._next_warning = 0.0
        self._client = Client(
            settings.address, transport=settings.transport, rdma_device=settings.rdma_device,
            auth_token=settings.token(), timeout=settings.timeout, cancelled=self._closed.is_set,
            _connect=False)
        if pool is not None:
            self._attempt(lambda: self._client.register(pool), None)  # Each connection pins it.
        self.exists(["probe"])  # A wrong address or token is then in the log from the start.

    def exists(self, keys: Sequence[str]) -> list[bool]:
        return self._attempt(lambda: self._client.exists_many(self._names(keys)),
                             [False] * len(keys))

    def longest_prefix(self, keys: Sequence[str]) -> int:
        return self._attempt(lambda: self._client.longest_prefix(self._names(keys)), 0)

    def get(self, keys: Sequence[str], pages: Sequence[Page]) -> list[bool]:
        """Says which pages were filled exactly. The others may hold anything."""
        return self._attempt(lambda: self._get(self._names(keys), pages), [False] * len(keys))

    def put(self, keys: Sequence[str], pages: Sequence[Page], *, chain: bool = False,
            after: str | None = None) -> bool:
        """Says whether all are stored. A `chain` is in prompt order, and follows `after`."""
        def write() -> bool:
            names = self._names(keys)
            # A key decides its page's bytes, so those that are there need not be sent again.
            known = self._client.longest_prefix(names)
            before = keys[known - 1] if chain and known else after
            self._client.put_many_from(zip(names[known:], pages[known:], strict=True), chain=chain,
                                       after=before and self._prefix + before)
            return True

        return self._attempt(write, False)

    def delete(self, keys: Sequence[str]) -> list[bool]:
        return self._attempt(lambda: self._client.delete_many(self._names(keys)),
                             [False] * len(keys))

    def clear(self) -> None:
        """Deletes the pages of this namespace and shape, and no others."""
        if self._attempt(lambda: self._client.delete_prefix(self._prefix), None) is None:
            _log.error("leasekv at %s: the pages under %s were not cleared", self._address,
                       self._prefix)

    def close(self) -> None:
        """Calls that are waiting give up."""
        self._closed.set()
        self._client.close()

    def _names(self, keys: Sequence[str]) -> list[str]:
        return [self._prefix + key for key in keys]

    def _get(self, names: list[str], pages: Sequence[Page]) -> list[bool]:
        # A value of the wrong size is deleted. Otherwise look-ups would go on promising it, and no
        # put would replace it.
        try:
            sizes = self._client.get_many_into(zip(names, pages, strict=True))
        except InvalidArgument as failure:
            if not failure.keys:
                raise
            if len(names) > 1:  # Some of its keys may have failed for another reason.
                return [self._get([name], [page])[0] for name, page in zip(names, pages)]
            sizes = [-1]
        filled = [size == _size_of(page) for size, page in zip(sizes, pages)]
        if wrong := [name for name, size, full in zip(names, sizes, filled)
                     if size is not None and not full]:
            self._client.delete_many(wrong)
        return filled

    def _attempt(self, call: Callable[[], _T], miss: _T) -> _T:
        if self._lost.locked():
            return miss
        try:
            return call()
        except Exception as error:  # Any exception would end one of the host's threads for good.
            self._warn(error)
            if isinstance(error, _LOST) and self._lost.acquire(blocking=False):
                # In a cluster, the key that failed leads to the member that is lost.
                name = error.keys[0] if error.keys else self._prefix
                threading.Thread(target=self._await_server, args=[name], name="leasekv-probe",
                                 daemon=True).start()
            return miss

    def _await_server(self, name: str | bytes) -> None:
        while not self._closed.wait(_SECONDS_BETWEEN_PROBES):
            try:
                self._client.exists(name)
            except Error as error:
                self._warn(error)
            else:
                _log.warning("leasekv at %s answers again", self._address)
                self._lost.release()
                return

    def _warn(self, error: Exception) -> None:
        if time.monotonic() >= self._next_warning and not self._closed.is_set():
            self._next_warning = time.monotonic() + _SECONDS_BETWEEN_WARNINGS
            _log.warning("leasekv at %s: %s: %s", self._address, type(error).__name__, error)


def _size_of(page: Page) -> int:
    return sum(length for _, length in page) if isinstance(page, list) else int(page.nbytes)

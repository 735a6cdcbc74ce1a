"""A native_plugin connector for `lmcache server`. See docs/llm.md."""

import itertools
import socket
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias

from ._pages import PageStore, Settings

# The id, whether the batch succeeded, the error's text, and a result for each key.
Completion: TypeAlias = tuple[int, bool, str, list[bool] | None]


class Connector:
    """The host submits while it holds a lock, so all the work is done on threads of this class."""

    def __init__(self, **settings: Any) -> None:
        # The host's keys name the model and the rank. It tells us no dtype, layout or pool.
        self._store = PageStore(Settings(**settings), "lmcache", {})
        # Apart, so that a look-up never queues behind a transfer, nor a read behind a write.
        self._lookups = ThreadPoolExecutor(1, "leasekv-lookup")
        self._reads = ThreadPoolExecutor(4, "leasekv-read")
        self._writes = ThreadPoolExecutor(2, "leasekv-write")
        self._ids = itertools.count(1)
        self._lock = threading.Lock()
        self._completions: list[Completion] = []
        self._bell, self._event = socket.socketpair()  # It holds one byte while completions wait.

    def event_fd(self) -> int:
        return self._event.fileno()

    def submit_batch_exists(self, keys: Sequence[str]) -> int:
        return self._submit(self._lookups, lambda: self._store.exists(keys))

    def submit_batch_get(self, keys: Sequence[str], views: Sequence[memoryview]) -> int:
        return self._submit(self._reads, lambda: self._store.get(keys, views))

    def submit_batch_set(self, keys: Sequence[str], views: Sequence[memoryview]) -> int:
        """A batch mixes prompts and ranks, so it is no chain."""
        return self._submit(self._writes, lambda: self._store.put(keys, views))

    def submit_batch_delete(self, keys: Sequence[str]) -> int:
        return self._submit(self._writes, lambda: self._store.delete(keys))

    def drain_completions(self) -> list[Completion]:
        with self._lock:
            completions, self._completions = self._completions, []
            if completions:
                self._event.recv(1)
        return completions

    def close(self) -> None:
        """When it returns, no view is in use."""
        self._store.close()
        for threads in (self._lookups, self._reads, self._writes):
            threads.shutdown()
        self._bell.close()
        self._event.close()

    def _submit(self, threads: ThreadPoolExecutor, work: Callable[[], bool | list[bool]]) -> int:
        batch = next(self._ids)
        threads.submit(lambda: self._complete(batch, work()))
        return batch

    def _complete(self, batch: int, result: bool | list[bool]) -> None:
        with self._lock:
            if not self._completions:
                self._bell.send(b"!")
            if isinstance(result, list):
                self._completions.append((batch, True, "", result))
            else:
                self._completions.append((batch, result, "" if result else "not stored", None))

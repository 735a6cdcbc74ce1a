"""The client for asyncio."""

import asyncio
import concurrent.futures
import contextlib
import os
import threading
import time
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, Concatenate, Literal, ParamSpec, TypeVar

from ._core import Client, LocalCache, _count_from, _LoadTurn
from .errors import DeadlineExceeded, Error, InvalidArgument

_P = ParamSpec("_P")
_T = TypeVar("_T")


class _Worker:
    """A thread that makes a client's calls, in order."""

    def __init__(self, address: str, options: dict[str, Any]) -> None:
        self._address = address
        self._options = options
        self._client: Client | None = None
        self._closed = False
        self._executor: concurrent.futures.ThreadPoolExecutor | None = None
        self._pid = 0
        self._running = threading.local()
        self._unfinished = 0

    async def run(self, call: Callable[[], _T], timed: bool = True) -> _T:
        if self._executor is None or self._pid != os.getpid():  # A fork leaves the thread behind.
            self._executor = concurrent.futures.ThreadPoolExecutor(1, "leasekv")
            self._pid = os.getpid()
        cancelled = threading.Event()
        start = time.monotonic()
        waits = timed and self._unfinished > 0

        def job() -> _T:
            waited = time.monotonic() - start
            if waits and waited >= self._options["timeout"]:
                raise DeadlineExceeded("the call's time ran out behind earlier calls, and it was "
                                       "not sent; check the server or allow more time")
            self._running.is_over = cancelled.is_set
            _count_from(waited)  # Connecting and the call share what is left.
            try:
                return call()
            finally:
                _count_from(None)

        submitted = self._executor.submit(job)
        outcome = asyncio.wrap_future(submitted)
        self._unfinished += 1
        try:
            return await asyncio.shield(outcome)
        except asyncio.CancelledError:
            cancelled.set()
            # A call that has begun may be writing to the caller's buffers.
            while not (submitted.cancel() or submitted.done()):
                with contextlib.suppress(Exception, asyncio.CancelledError):
                    await asyncio.shield(outcome)
            outcome.cancel()
            raise
        finally:
            self._unfinished -= 1

    def client(self) -> Client:
        if self._closed:
            raise InvalidArgument("the client is closed; open a new one")
        if self._client is None:
            running = self._running  # Not self: the collector cannot see through a Client.
            self._client = Client(self._address, **self._options,
                                  cancelled=lambda: bool(running.is_over()))
        return self._client

    async def close(self) -> None:
        await self.run(self._close_client, timed=False)
        if self._executor is not None:
            self._executor.shutdown(wait=False)
            self._executor = None

    def _close_client(self) -> None:
        self._closed = True
        if self._client is not None:
            self._client.close()


def _awaited(
    method: Callable[Concatenate[Client, _P], _T]
) -> Callable[Concatenate["AsyncClient", _P], Coroutine[Any, Any, _T]]:
    async def call(self: "AsyncClient", /, *args: _P.args, **kwargs: _P.kwargs) -> _T:
        return await self._worker.run(lambda: method(self._worker.client(), *args, **kwargs))

    call.__name__ = call.__qualname__ = method.__name__
    return call


class AsyncClient:
    """A Client whose calls are awaited. They run in order, on a thread of its own.

    It connects on entering `async with`, or else at its first call. A write whose task is
    cancelled may still take effect. `timeout` counts from the call.
    """

    def __init__(self, address: str = "127.0.0.1", *,
                 transport: Literal["auto", "shm", "rdma", "tcp"] = "auto",
                 auth_token: str | bytes = "", timeout: float = 5,
                 local_cache: LocalCache | None = None, rdma_device: str = "") -> None:
        self._worker = _Worker(address, dict(
            transport=transport, auth_token=auth_token, timeout=timeout, local_cache=local_cache,
            rdma_device=rdma_device))

    get = _awaited(Client.get)
    get_record = _awaited(Client.get_record)
    get_and_touch = _awaited(Client.get_and_touch)
    exists = _awaited(Client.exists)
    set = _awaited(Client.set)
    add = _awaited(Client.add)
    compare_and_set = _awaited(Client.compare_and_set)
    append = _awaited(Client.append)
    prepend = _awaited(Client.prepend)
    increment = _awaited(Client.increment)
    decrement = _awaited(Client.decrement)
    touch = _awaited(Client.touch)
    delete = _awaited(Client.delete)
    flush = _awaited(Client.flush)
    get_many = _awaited(Client.get_many)
    exists_many = _awaited(Client.exists_many)
    set_many = _awaited(Client.set_many)
    longest_prefix = _awaited(Client.longest_prefix)
    get_into = _awaited(Client.get_into)
    put_from = _awaited(Client.put_from)
    get_many_into = _awaited(Client.get_many_into)
    put_many_from = _awaited(Client.put_many_from)
    register = _awaited(Client.register)
    unregister = _awaited(Client.unregister)
    stats = _awaited(Client.stats)
    counters = _awaited(Client.counters)

    async def get_or_load(
        self, key: str | bytes, loader: Callable[[], Awaitable[str | bytes | None]], *,
        ttl: float = 0, flags: int = 0, load_limit: float = 10
    ) -> bytes | None:
        """Client.get_or_load, with a loader that is awaited. Other calls go on meanwhile."""
        turn = _LoadTurn(key, ttl, flags, load_limit)
        run, client = self._worker.run, self._worker.client
        loading = False
        try:
            while isinstance(answer := await run(lambda: turn.ask(client())), float):
                await asyncio.sleep(answer)
            if answer is not None:
                return answer
            loading = True
            loaded = await loader()
            return await run(lambda: turn.fill(client(), loaded))
        except BaseException as failure:
            # An ask that fails has no turn to give up, and connecting again would double its time.
            if loading or not isinstance(failure, Error):
                with contextlib.suppress(Error):
                    await run(lambda: turn.give_up(client()))
            raise

    async def close(self) -> None:
        await asyncio.shield(self._worker.close())

    async def __aenter__(self) -> "AsyncClient":
        await self._worker.run(self._worker.client)
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

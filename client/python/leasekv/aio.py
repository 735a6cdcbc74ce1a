"""The client for asyncio."""

import asyncio
import contextlib
import weakref
from collections.abc import Awaitable, Callable, Coroutine
from typing import TYPE_CHECKING, Any, Concatenate, Literal, ParamSpec, TypeVar

from ._core import Client, LocalCache, _CallQueue, _Load
from .errors import Error

if TYPE_CHECKING:
    from ._core import _Buffer, _Value

_P = ParamSpec("_P")
_T = TypeVar("_T")


class _CallFuture(asyncio.Future[None]):
    """Drops its call within cancel(), since the loop may poll before the task runs again."""

    __slots__ = ("queue", "ticket")
    queue: _CallQueue
    ticket: int

    def cancel(self, msg: Any = None) -> bool:
        if not self.done():
            self.queue.drop(self.ticket)
        return super().cancel(msg)


class _Poller:
    """Has one event loop poll a queue, and wakes the tasks whose calls have ended."""

    def __init__(self, loop: asyncio.AbstractEventLoop, queue: _CallQueue) -> None:
        self.loop = loop
        self.queue = queue
        self.calls: dict[int, _CallFuture | None] = {}  # None if nobody awaits the call.
        self.closing = False
        self.closed = asyncio.Event()
        loop.add_reader(queue.descriptor, self._poll)

    async def result(self, ticket: int) -> Any:
        future = self.calls[ticket] = _CallFuture(loop=self.loop)
        future.queue, future.ticket = self.queue, ticket
        try:
            await future
            return self.queue.take(ticket)
        finally:
            self.forget(ticket)

    def _poll(self) -> None:
        for ticket in self.queue.poll():
            if (future := self.calls.get(ticket)) is None:
                self.forget(ticket)
            else:
                future.set_result(None)

    def forget(self, ticket: int) -> None:
        self.queue.drop(ticket)
        self.calls.pop(ticket, None)
        if self.closing and not self.calls:
            self.close()

    def close(self) -> None:
        """Closes the queue once its calls have ended. Any thread may call it."""
        self.closing = True
        if self.queue.inherited or self.loop.is_closed():
            self.queue.close()  # After fork, removing the reader would remove the parent's too.
        else:
            self.loop.call_soon_threadsafe(self._close_if_idle)

    def _close_if_idle(self) -> None:
        if not self.calls and not self.closed.is_set() and not self.queue.inherited:
            self.loop.remove_reader(self.queue.descriptor)
            self.queue.close()
            self.closed.set()


def _close_all(pollers: dict[asyncio.AbstractEventLoop, _Poller]) -> None:
    while pollers:
        pollers.popitem()[1].close()


def _awaited(
    method: Callable[Concatenate[Client, _P], _T]
) -> Callable[Concatenate["AsyncClient", _P], Coroutine[Any, Any, _T]]:
    start = getattr(_CallQueue, method.__name__)

    async def call(self: "AsyncClient", /, *args: _P.args, **kwargs: _P.kwargs) -> _T:
        poller = self._poller()
        result: _T = await poller.result(start(poller.queue, *args, **kwargs))
        return result

    call.__name__ = call.__qualname__ = method.__name__
    return call


class AsyncClient:
    """A Client whose calls are awaited. Any number may be under way at once.

    It connects on entering `async with`, or else at its first call. A write and another call on
    the same key take effect in the order in which they start. A write whose task is cancelled may
    still take effect.
    """

    def __init__(self, address: str = "127.0.0.1", *,
                 transport: Literal["auto", "shm", "rdma", "tcp"] = "auto",
                 auth_token: str | bytes = "", timeout: float = 5,
                 local_cache: LocalCache | None = None, rdma_device: str = "") -> None:
        self._client = Client(address, transport=transport, auth_token=auth_token, timeout=timeout,
                              local_cache=local_cache, rdma_device=rdma_device, _connect=False)
        self._pollers: dict[asyncio.AbstractEventLoop, _Poller] = {}
        weakref.finalize(self, _close_all, self._pollers).atexit = False

    def _poller(self) -> _Poller:
        loop = asyncio.get_running_loop()
        poller = self._pollers.get(loop)
        if poller is None or poller.queue.inherited:
            poller = self._pollers[loop] = _Poller(loop, self._spare_queue())
        return poller

    def _spare_queue(self) -> _CallQueue:
        """That of a loop that is closed, to keep its connections; or else a new one."""
        for loop in list(self._pollers):
            old = self._pollers.pop(loop, None) if loop.is_closed() else None
            if old is not None and not old.queue.inherited:
                for ticket in list(old.calls):
                    old.forget(ticket)
                return old.queue
        return _CallQueue(self._client)

    get = _awaited(Client.get)
    get_record = _awaited(Client.get_record)
    get_range = _awaited(Client.get_range)
    get_and_touch = _awaited(Client.get_and_touch)
    get_ttl = _awaited(Client.get_ttl)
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
    get_records = _awaited(Client.get_records)
    exists_many = _awaited(Client.exists_many)
    set_many = _awaited(Client.set_many)
    delete_many = _awaited(Client.delete_many)
    write_atomically = _awaited(Client.write_atomically)
    delete_prefix = _awaited(Client.delete_prefix)
    keys = _awaited(Client.keys)
    longest_prefix = _awaited(Client.longest_prefix)
    get_into = _awaited(Client.get_into)
    put_from = _awaited(Client.put_from)
    get_many_into = _awaited(Client.get_many_into)
    get_rows_into = _awaited(Client.get_rows_into)
    put_many_from = _awaited(Client.put_many_from)
    stats = _awaited(Client.stats)
    leases = _awaited(Client.leases)
    backup = _awaited(Client.backup)

    async def get_or_load(
        self, key: str | bytes, loader: Callable[[], Awaitable["_Value | None"]], *,
        ttl: float | None = None, flags: int = 0, load_limit: float = 10
    ) -> bytes | None:
        """Client.get_or_load, with a loader that is awaited. Other calls go on meanwhile."""
        load, poller = _Load(key, ttl, flags, load_limit), self._poller()
        value: bytes | None = None
        try:
            value = await poller.result(poller.queue.claim(load))
            if value is None and (loaded := await loader()) is not None:
                value = await poller.result(poller.queue.fill(load, loaded))
            return value
        finally:
            if value is None:  # Another caller may take over. A cancelled task cannot await this.
                with contextlib.suppress(Error):
                    poller.calls[poller.queue.give_up(load)] = None

    async def register(self, buffer: "_Buffer") -> None:
        poller = self._poller()
        self._client.register(buffer)
        try:
            await poller.result(poller.queue.pin_buffers())
        except BaseException:
            with contextlib.suppress(Error):
                self._client.unregister(buffer)
            raise

    async def unregister(self, buffer: "_Buffer") -> None:
        poller = self._poller()
        self._client.unregister(buffer)
        await poller.result(poller.queue.pin_buffers())

    async def counters(self) -> dict[str, int]:
        return self._client.counters()

    @property
    def transport(self) -> str:
        return self._client.transport

    @property
    def transport_reason(self) -> str:
        return self._client.transport_reason

    async def close(self) -> None:
        """Refuses new calls, and waits for those that are under way in this loop."""
        own = self._pollers.get(asyncio.get_running_loop())
        self._client.close()
        _close_all(self._pollers)
        if own is not None and not own.queue.inherited:
            await own.closed.wait()

    async def __aenter__(self) -> "AsyncClient":
        poller = self._poller()
        await poller.result(poller.queue.connect())
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

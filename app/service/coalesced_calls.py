"""A blocking call that concurrent requests share."""

import asyncio
import contextvars
import logging
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Generic, TypeVar

from app.service.errors import Outage

Item = TypeVar("Item")
Result = TypeVar("Result")

log = logging.getLogger(__name__)


class SharedCall(Generic[Item, Result]):
    """Runs a function in its own thread, once for all callers that arrived during the last run.

    A caller's result always comes from a run that began after its call. If that run fails or times
    out, the caller gets an `Outage` that names `source`.
    """

    def __init__(
        self,
        function: Callable[[list[Item]], Result],
        source: str,
        *,
        timeout: float,
        pause: float = 0.0,
    ) -> None:
        self._function = function
        self._source = source
        self._timeout = timeout
        self._pause = pause
        self._thread = ThreadPoolExecutor(1)
        self._items: list[Item] = []
        self._waiters: list[asyncio.Future[Result]] = []
        self._deadline = 0.0
        self._runner: asyncio.Task[None] | None = None
        self._failing = False

    def submit(self, items: Iterable[Item] = ()) -> asyncio.Future[Result]:
        loop = asyncio.get_running_loop()
        if not self._waiters:
            self._deadline = loop.time() + self._timeout
        waiter = loop.create_future()
        self._waiters.append(waiter)
        self._items.extend(items)
        if self._runner is None:
            # Use an empty context, so that log lines do not carry the first caller's request id.
            self._runner = loop.create_task(self._run_all(), context=contextvars.Context())
        return waiter

    def close(self) -> None:
        if self._runner:
            self._runner.cancel()
        self._thread.shutdown(wait=False, cancel_futures=True)

    async def _run_all(self) -> None:
        while self._waiters:
            items, waiters = self._items, self._waiters
            self._items, self._waiters = [], []
            await self._run_once(items, waiters)
            if self._pause:
                await asyncio.sleep(self._pause)
        self._runner = None

    async def _run_once(self, items: list[Item], waiters: list[asyncio.Future[Result]]) -> None:
        loop = asyncio.get_running_loop()
        try:
            async with asyncio.timeout_at(self._deadline):
                result = await loop.run_in_executor(self._thread, self._function, items)
        except Exception:
            if not self._failing:
                log.exception("%s is unavailable", self._source)
            self._failing = True
            for waiter in waiters:
                if not waiter.done():
                    waiter.set_exception(Outage(self._source))
            return
        if self._failing:
            log.info("%s is available again", self._source)
        self._failing = False
        for waiter in waiters:
            if not waiter.done():
                waiter.set_result(result)

"""A cached value that is refreshed in the background."""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable
from typing import Generic

from app.service.coalesced_calls import Result, SharedCall
from app.service.errors import Outage


class Snapshot(Generic[Result]):
    """Rereads a value at intervals, so that a request waits only if it is older than `max_age`."""

    _value: Result

    def __init__(
        self,
        read: Callable[[], Result],
        source: str,
        *,
        every: float,
        max_age: float,
        timeout: float,
        pause: float = 0.0,
    ) -> None:
        def timed_read(_: list[None]) -> tuple[float, Result]:
            return time.monotonic(), read()

        self._call = SharedCall(timed_read, source, timeout=timeout, pause=pause)
        self._every = every
        self._max_age = max_age
        self._expires_at = -math.inf

    async def get(self) -> Result:
        if time.monotonic() < self._expires_at:
            return self._value
        return await self.refresh()

    async def refresh(self) -> Result:
        read_at, self._value = await self._call.submit()
        self._expires_at = read_at + self._max_age
        return self._value

    async def keep_fresh(self) -> None:
        with contextlib.closing(self._call):
            while True:
                with contextlib.suppress(Outage):  # logged once, by the shared call
                    await self.refresh()
                await asyncio.sleep(self._every)

"""A read that is cached, and renewed in the background."""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable
from typing import Generic

from app.service.errors import (
    Outage,
)
from app.service.single_flight import Result, SharedCall


class Snapshot(Generic[Result]):
    """A value that is read again in the background, so that requests need not wait for it."""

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
        self._good_until = -math.inf

    async def get(self) -> Result:
        if time.monotonic() < self._good_until:
            return self._value
        return await self.refresh()

    async def refresh(self) -> Result:
        read_at, self._value = await self._call.submit()
        self._good_until = read_at + self._max_age
        return self._value

    async def keep_fresh(self) -> None:
        with contextlib.closing(self._call):
            while True:
                with contextlib.suppress(Outage):  # logged once, by the shared call
                    await self.refresh()
                await asyncio.sleep(self._every)

"""The connections, caches and limits that an API process keeps for its lifetime."""

import asyncio
import gc
from collections.abc import AsyncIterator, Callable, Coroutine, Sequence
from contextlib import asynccontextmanager
from typing import Concatenate, ParamSpec, TypeVar

import sqlalchemy as sa
from anyio import CapacityLimiter, to_thread
from threadpoolctl import threadpool_limits

from app.jobs.queue import JobQueue
from app.service.coalesced_calls import SharedCall
from app.service.drift_monitor import DriftMonitor
from app.service.errors import DATABASE
from app.service.metrics import Metrics
from app.service.registry_cache import Catalog
from app.settings import Settings
from app.store import Database, SchemaMismatch, audit, schema
from model_core import warm_up
from score_ehr.io.cohort_files import ReadLimits

# These limit memory use. They are separate so that work on files cannot starve batch scoring.
MAX_CONCURRENT_BATCHES = 4
MAX_CONCURRENT_FILES = 2

P = ParamSpec("P")
T = TypeVar("T")


class Services:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.limits = ReadLimits(**settings.read_limits)
        self.database = Database(settings)
        self.queue = JobQueue(self.database)
        self.metrics = Metrics()
        self.drift_monitor = DriftMonitor(self.database)
        self.catalog = Catalog(self.database, self.metrics, self.drift_monitor)
        timeout = settings.database_timeout_seconds
        self._audit_writer = audit.Writer(self.database)
        self._audit_commit = SharedCall(self._audit_writer.write, DATABASE, timeout=timeout)
        self._schema_check: SharedCall[None, str | None] = SharedCall(
            lambda _: self._schema_mismatch(), DATABASE, timeout=timeout
        )
        self._batches = CapacityLimiter(MAX_CONCURRENT_BATCHES)
        self._files = CapacityLimiter(MAX_CONCURRENT_FILES)
        self.cohort_task_slots = asyncio.Semaphore(MAX_CONCURRENT_FILES)

    @asynccontextmanager
    async def running(
        self, *background_loops: Callable[[], Coroutine[None, None, None]]
    ) -> AsyncIterator[None]:
        """Run the cache refreshers and `background_loops` in the block, then close everything."""
        await to_thread.run_sync(warm_up)
        await self.catalog.open_production()
        gc.freeze()  # otherwise every full collection would scan all imported modules
        loops = (
            self.catalog.models.keep_fresh,
            self.catalog.keep_production_open,
            self.drift_monitor.keep_flushing,
            *background_loops,
        )
        tasks = [asyncio.create_task(loop()) for loop in loops]
        try:
            # For a few patients, BLAS's threads cost more time than they save.
            with threadpool_limits(1, "blas"):
                yield
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
            await asyncio.to_thread(self.drift_monitor.flush)
            self._audit_commit.close()
            self._schema_check.close()
            self._audit_writer.close()
            self.database.close()
            gc.unfreeze()

    async def audit_patients(self, entries: Sequence[audit.Entry]) -> None:
        """Commit or log the entries. A response must not be sent until this has returned."""
        if self.settings.audit == "database":
            await self._audit_commit.submit(entries)
        elif len(entries) == 1:
            _write_to_log(entries)
        else:
            await self.run_batch(_write_to_log, entries)

    async def read(
        self, query: Callable[Concatenate[sa.Connection, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Run a query of `app.store` off the event loop."""

        def run() -> T:
            with self.database.read() as connection:
                return query(connection, *args, **kwargs)

        return await to_thread.run_sync(run)

    async def write(
        self, query: Callable[Concatenate[sa.Connection, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Run a query of `app.store` in a write transaction, off the event loop."""

        def run() -> T:
            with self.database.write() as connection:
                return query(connection, *args, **kwargs)

        return await to_thread.run_sync(run)

    async def run_batch(self, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        return await to_thread.run_sync(lambda: work(*args, **kwargs), limiter=self._batches)

    async def run_on_files(self, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        return await to_thread.run_sync(lambda: work(*args, **kwargs), limiter=self._files)

    async def check_database(self) -> str | None:
        """Return a description of any schema mismatch, or None.

        Raise `Outage` if the database does not respond or is read-only.
        """
        return await self._schema_check.submit()

    def _schema_mismatch(self) -> str | None:
        try:
            schema.check(self.database)
            self.queue.check_tables()
            with self.database.read() as connection:
                self.database.require_writable(connection)
        except SchemaMismatch as mismatch:
            return str(mismatch)
        return None


def _write_to_log(entries: Sequence[audit.Entry]) -> None:
    for entry in entries:
        audit.write_to_log(entry)

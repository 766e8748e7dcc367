"""This process's cached copy of the registry, and the model versions that it has loaded."""

import asyncio
import logging
import math
from collections import OrderedDict, deque
from contextlib import suppress
from dataclasses import dataclass

from app.service.batching import Batcher
from app.service.drift_monitor import DriftMonitor
from app.service.errors import (
    DATABASE,
    InvalidRequest,
    OperationError,
    Outage,
    UnknownModel,
    UnreadableVersion,
)
from app.service.metrics import Metrics, VersionMetrics
from app.service.refreshing_cache import Snapshot
from app.store import Database, Unavailable, registry
from app.store.registry import PRODUCTION
from score_ehr.errors import CohortError
from score_ehr.io.cohort_files import ReadLimits
from score_ehr.scoring.patient_score import DriftContribution
from score_ehr.scoring.phenotype_model import PhenotypeModel

REFRESH_SECONDS = 0.5
MAX_AGE_SECONDS = 1.9  # an alias change must reach every process within 2 s
OPEN_TIMEOUT_SECONDS = 20.0

Models = dict[str, registry.ModelRecord]
VersionKey = tuple[str, int]

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class LoadedVersion:
    """A loaded model version. A request keeps a reference to it, so it never mixes two versions."""

    name: str
    version: int
    model: PhenotypeModel
    batcher: Batcher
    metrics: VersionMetrics
    drift_contributions: deque[DriftContribution]


class Catalog:
    def __init__(self, database: Database, metrics: Metrics, drift_monitor: DriftMonitor) -> None:
        self._drift_monitor = drift_monitor
        self._database = database
        self._metrics = metrics
        self._capacity = database.settings.max_cached_models
        self._opened: OrderedDict[VersionKey, LoadedVersion] = OrderedDict()
        self._opening: dict[VersionKey, asyncio.Task[LoadedVersion]] = {}
        self._in_production: set[VersionKey] = set()
        self._unreadable: set[VersionKey] = set()
        self.models = Snapshot(
            self._read_models,
            DATABASE,
            timeout=database.settings.database_timeout_seconds,
            every=REFRESH_SECONDS,
            max_age=math.inf if database.settings.audit == "log" else MAX_AGE_SECONDS,
        )

    async def resolve(
        self, name: str | None, version: int | str, *, latest: bool = False
    ) -> VersionKey:
        """Return the model's name and version number, given a number or an alias.

        With `latest`, read the database now instead of using a copy that is up to 2 s old.
        """
        models = await (self.models.refresh() if latest else self.models.get())
        try:
            return _resolve(models, name, version)
        except OperationError:  # another process may have just created it
            return _resolve(await self.models.refresh(), name, version)

    async def served(
        self, name: str | None, version: int | str, *, latest: bool = False
    ) -> LoadedVersion:
        key = await self.resolve(name, version, latest=latest)
        if key in self._opened:
            self._opened.move_to_end(key)
            return self._opened[key]
        return await self._open(key)

    async def open_production(self) -> None:
        """Load the `production` versions before the first request or an outage needs them."""
        try:
            models = await self.models.get()
        except OperationError:
            return
        in_production = [
            (name, model.aliases[PRODUCTION])
            for name, model in models.items()
            if PRODUCTION in model.aliases
        ]
        self._in_production = set(in_production[: self._capacity])
        for key in self._in_production - self._opened.keys() - self._unreadable:
            with suppress(OperationError):
                await self._open(key)

    async def keep_production_open(self) -> None:
        while True:
            await asyncio.sleep(REFRESH_SECONDS)
            await self.open_production()

    @property
    def has_open_versions(self) -> bool:
        return bool(self._opened)

    @property
    def production_is_readable(self) -> bool:
        return not self._in_production & self._unreadable

    async def _open(self, key: VersionKey) -> LoadedVersion:
        if key not in self._opening:
            self._opening[key] = asyncio.create_task(self._open_once(key))
        return await asyncio.shield(self._opening[key])

    async def _open_once(self, key: VersionKey) -> LoadedVersion:
        try:
            model = await asyncio.wait_for(
                asyncio.to_thread(self._read_model, key), OPEN_TIMEOUT_SECONDS
            )
        except (Unavailable, TimeoutError):
            raise Outage(DATABASE) from None
        except Exception as error:
            self._unreadable.add(key)
            log.exception("cannot open a version", extra={"model": key[0], "version": key[1]})
            cause = f": {error.message}" if isinstance(error, CohortError) else "."
            raise UnreadableVersion(
                f"Version {key[1]} of {key[0]!r} cannot be opened{cause}"
            ) from None
        finally:
            del self._opening[key]
        self._unreadable.discard(key)
        if len(self._opened) >= self._capacity:
            # Evict the least recently used version, preferring one that is not in production.
            del self._opened[min(self._opened, key=self._in_production.__contains__)]
        self._opened[key] = LoadedVersion(
            *key,
            model,
            Batcher(model),
            self._metrics.for_version(*key),
            self._drift_monitor.queue_for(*key, model),
        )
        return self._opened[key]

    def _read_models(self) -> Models:
        with self._database.read() as connection:
            return registry.catalog(connection)

    def _read_model(self, key: VersionKey) -> PhenotypeModel:
        with self._database.read() as connection:
            content = registry.content(connection, *key)
        return PhenotypeModel.from_bytes(content, ReadLimits(**self._database.settings.read_limits))


def _resolve(models: Models, name: str | None, version: int | str) -> VersionKey:
    if name is None:
        if not models:
            raise UnknownModel("There is no model yet. Train or import one.", field="model")
        if len(models) > 1:
            detail = f"There are several models, so set `model` to one of: {', '.join(models)}."
            raise InvalidRequest(detail, field="model")
        (name,) = models
    if name not in models:
        raise UnknownModel(f"There is no model named {name!r}.", field="model")
    model = models[name]
    if version in model.aliases:
        return name, model.aliases[str(version)]
    if not str(version).isdecimal():
        detail = (
            f"Model {name!r} has no alias {version!r}. Ask for a version by its number (the latest "
            f"is {model.versions[-1]}), or set the alias: PUT /models/{name}/aliases/{version}."
        )
        raise UnknownModel(detail, field="version")
    if int(version) not in model.versions:
        raise UnknownModel(f"Model {name!r} has no version {version}.", field="version")
    return name, int(version)

"""This process's cached copy of the registry, and the model versions that it has loaded."""

import asyncio
import logging
import math
import threading
from collections.abc import Sequence
from contextlib import suppress
from weakref import WeakValueDictionary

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
from app.service.loaded_versions import LoadedVersion, LoadedVersions, VersionKey
from app.service.metrics import Metrics
from app.service.refreshing_cache import Snapshot
from app.store import Database, Unavailable, panels, registry
from app.store.registry import PRODUCTION
from score_ehr.errors import CohortError, format_examples
from score_ehr.io.cohort_files import ReadLimits
from score_ehr.persistence.shared_part import SharedPart
from score_ehr.scoring.phenotype_model import PhenotypeModel

REFRESH_SECONDS = 0.5
MAX_AGE_SECONDS = 1.9  # an alias change must reach every process within 2 s
OPEN_TIMEOUT_SECONDS = 20.0

Models = dict[str, registry.ModelRecord]

log = logging.getLogger(__name__)


class Catalog:
    def __init__(self, database: Database, metrics: Metrics, drift_monitor: DriftMonitor) -> None:
        self._drift_monitor = drift_monitor
        self._database = database
        self._metrics = metrics
        self._limits = ReadLimits(**database.settings.read_limits)
        self._opened = LoadedVersions(database.settings)
        # A panel's shared part stays in memory for as long as any of its members does.
        self._shared_parts: WeakValueDictionary[str, SharedPart] = WeakValueDictionary()
        self._reading_shared_part = threading.Lock()
        self._opening: dict[VersionKey, asyncio.Task[LoadedVersion]] = {}
        self._in_production: set[VersionKey] = set()
        self._production_fits = True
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

    async def resolve_all(
        self, names: Sequence[str] | None, version: int | str
    ) -> list[VersionKey]:
        """Resolve these models, or else all that have the alias, from one copy of the registry."""
        models = await self.models.get()
        try:
            return _resolve_all(models, names, version)
        except UnknownModel:  # another process may have just created it
            return _resolve_all(await self.models.refresh(), names, version)

    async def served(
        self, name: str | None, version: int | str, *, latest: bool = False
    ) -> LoadedVersion:
        return await self.loaded(await self.resolve(name, version, latest=latest))

    async def loaded(self, key: VersionKey) -> LoadedVersion:
        return self._opened.get(key) or await self._open(key)

    async def open_production(self) -> None:
        """Load the `production` versions before the first request or an outage needs them."""
        try:
            models = await self.models.get()
        except OperationError:
            return
        in_production = set(_with_alias(models, PRODUCTION))
        if in_production != self._in_production:
            self._in_production, self._production_fits = in_production, True
        for key in sorted(in_production - self._unreadable):
            # Once the cache is full, loading one of them would only unload another.
            if self._production_fits and key not in self._opened:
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
        loaded = LoadedVersion(
            *key,
            model,
            Batcher(model),
            self._metrics.for_version(*key),
            self._drift_monitor.queue_for(*key, model),
        )
        unloaded = self._opened.add(loaded, self._in_production)
        if self._production_fits and self._in_production.issuperset([key, *unloaded[-1:]]):
            self._production_fits = not unloaded
            if unloaded:
                log.warning("the versions in production do not all fit in the model cache")
        return loaded

    def _read_models(self) -> Models:
        with self._database.read() as connection:
            return registry.catalog(connection)

    def _read_model(self, key: VersionKey) -> PhenotypeModel:
        with self._database.read() as connection:
            content, sha256 = registry.stored_file(connection, *key)
        shared = self._shared_part(sha256) if sha256 else None
        return PhenotypeModel.from_bytes(content, self._limits, shared)

    def _shared_part(self, sha256: str) -> SharedPart:
        with self._reading_shared_part:
            if (shared := self._shared_parts.get(sha256)) is None:
                with self._database.read() as connection:
                    content = panels.shared_part(connection, sha256)
                shared = self._shared_parts[sha256] = SharedPart.from_bytes(content, self._limits)
            return shared


def _with_alias(models: Models, alias: str) -> list[VersionKey]:
    return sorted((name, m.aliases[alias]) for name, m in models.items() if alias in m.aliases)


def _resolve_all(
    models: Models, names: Sequence[str] | None, version: int | str
) -> list[VersionKey]:
    if names is not None:
        if unknown := [name for name in names if name not in models]:
            detail = f"There is no model named {format_examples(unknown, 20)}."
            raise UnknownModel(detail, field="models")
        return [_resolve(models, name, version) for name in names]
    if str(version).isdecimal():
        raise InvalidRequest("To ask for a version by its number, list `models`.", field="version")
    if not (keys := _with_alias(models, str(version))):
        raise UnknownModel(f"No model has the alias {version!r}.", field="version")
    return keys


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

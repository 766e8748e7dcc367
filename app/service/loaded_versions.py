"""The model versions that this process holds in memory, and which of them to unload."""

from collections import OrderedDict, deque
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from app.service.batching import Batcher
from app.service.metrics import VersionMetrics
from app.settings import Settings
from score_ehr.persistence.shared_part import SharedPart
from score_ehr.scoring.patient_score import DriftContribution
from score_ehr.scoring.phenotype_model import PhenotypeModel

VersionKey: TypeAlias = tuple[str, int]

# Rough sizes of the Python objects, measured with tracemalloc.
_BYTES_PER_MODEL = 100_000
_BYTES_PER_CODE = 500


@dataclass(frozen=True, slots=True)
class LoadedVersion:
    """A loaded model version. A request keeps a reference to it, so it never mixes two versions."""

    name: str
    version: int
    model: PhenotypeModel
    batcher: Batcher
    metrics: VersionMetrics
    drift_contributions: deque[DriftContribution]


class LoadedVersions:
    """A cache that is bounded by memory. The shared part of a panel is counted once."""

    def __init__(self, settings: Settings) -> None:
        self._max_bytes = settings.model_cache_bytes
        self._max_models = settings.max_cached_models
        # The default number must not keep a request from using every model in production.
        self._counts_production = "max_cached_models" in settings.model_fields_set
        self._versions: OrderedDict[VersionKey, LoadedVersion] = OrderedDict()
        self._own_bytes: dict[VersionKey, int] = {}

    def __len__(self) -> int:
        return len(self._versions)

    def __contains__(self, key: VersionKey) -> bool:
        return key in self._versions

    def get(self, key: VersionKey) -> LoadedVersion | None:
        if (loaded := self._versions.get(key)) is not None:
            self._versions.move_to_end(key)
        return loaded

    def add(self, loaded: LoadedVersion, in_production: Collection[VersionKey]) -> list[VersionKey]:
        """Add a version, and return those that were unloaded to make room for it.

        The least recently used go first, and those in production go last.
        """
        added = loaded.name, loaded.version
        candidates = sorted(self._versions, key=in_production.__contains__)
        self._versions[added], self._own_bytes[added] = loaded, _own_bytes(loaded.model)
        unloaded = []
        for key in candidates:
            if self.size_in_bytes <= self._max_bytes and not self._has_too_many(in_production):
                break
            del self._versions[key], self._own_bytes[key]
            unloaded.append(key)
        return unloaded

    @property
    def size_in_bytes(self) -> int:
        parts = {loaded.model.shared for loaded in self._versions.values()}
        return sum(self._own_bytes.values()) + sum(_shared_bytes(part) for part in parts if part)

    def _has_too_many(self, in_production: Collection[VersionKey]) -> bool:
        models_and_panels = {
            loaded.model.shared or key
            for key, loaded in self._versions.items()
            if self._counts_production or key not in in_production
        }
        return len(models_and_panels) > self._max_models


def _own_bytes(model: PhenotypeModel) -> int:
    shared_rows = model.shared.fit.model.loadings.own_rows if model.shared else None
    arrays = [array for array in model.state[0].values() if array is not shared_rows]
    fallback = model.fitted.fallback
    for fitted in [model.fitted, fallback.model] if fallback else [model.fitted]:
        arrays += [value for value in fitted.constants if isinstance(value, np.ndarray)]
    features = model.features
    codes = len(features.codes) + len(features.code_map) + len(features.counting.aliases)
    return _estimate(arrays, codes)


def _shared_bytes(shared: SharedPart) -> int:
    codes = len(shared.features.codes) + len(shared.features.code_map)
    return len(shared.content) + _estimate(shared.fit.to_state()[0].values(), codes)


def _estimate(arrays: Iterable[np.ndarray], codes: int) -> int:
    return _BYTES_PER_MODEL + _BYTES_PER_CODE * codes + sum(array.nbytes for array in arrays)

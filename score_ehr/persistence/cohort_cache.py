"""Keep what was computed from a stored cohort's files, so that a later task can reuse it."""

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import TypeVar, cast

from score_ehr.io.cohort_files import CohortFiles
from score_ehr.persistence.cache_format import UnusableEntry, read_value, write_value

T = TypeVar("T")

# The counts of a cohort do not depend on the content of these files.
UNCOUNTED_ROLES = frozenset({"charts", "embeddings", "code_names"})
_PACKAGES = ("score_ehr", "model_core")
_DISTRIBUTIONS = ("score-ehr", "numpy", "scipy", "polars", "pyarrow", "fastexcel", "pyreadstat")


@dataclass(frozen=True)
class CohortCache:
    """The cache of one task. Its caller stores the entries, each of which is a file."""

    fetch: Callable[[str], Path]  # returns the path of a key's entry, which may not exist
    new_entries: Path  # the folder for the entries that this task computes, named by their keys
    model_sha256: str | None = None  # of the model that the task applies

    def get_or_compute(
        self,
        inputs: object,
        compute: Callable[[], T],
        is_current: Callable[[T], bool] = lambda value: True,
    ) -> T:
        """Return the cached value, or else compute and keep it.

        `inputs` must hold everything that the value depends on, except the model and the software.
        An entry that is damaged, from other software or not current is replaced.
        """
        description = json.dumps([inputs, self.model_sha256], default=repr)
        key = hashlib.sha256(description.encode()).hexdigest()
        try:
            cached = cast(T, read_value(self.fetch(key), software_digest()))
        except UnusableEntry:
            pass
        else:
            if is_current(cached):
                return cached
            del cached  # it may be large
        value = compute()
        try:
            write_value(value, self.new_entries / key, software_digest())
        except (OSError, TypeError):  # the task has its result, even if that cannot be kept
            (self.new_entries / key).unlink(missing_ok=True)
        return value


@dataclass(frozen=True, kw_only=True)
class StoredFiles(CohortFiles):
    """Files whose digests are already known, with the cache of what was computed from them."""

    sha256: Mapping[str, str] = field(default_factory=dict)  # by role
    cache: CohortCache | None = None

    def digests(self) -> dict[str, str]:
        return {
            role: self.sha256[role]
            for role, path in vars(self).items()
            if role in self.sha256 and path is not None
        }


@cache
def software_digest() -> str:
    """Identify the code that reads and scores. The version alone misses builds between releases."""
    digest = hashlib.sha256(repr(list(map(version, _DISTRIBUTIONS))).encode())
    for package in _PACKAGES:
        for path in sorted((Path(__file__).parents[2] / package).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()

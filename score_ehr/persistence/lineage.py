"""Where a model came from."""

import hashlib
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any, NotRequired

from typing_extensions import TypedDict

from score_ehr.io.cohort_files import CohortFiles
from score_ehr.options import TrainingConfig


class Parent(TypedDict):
    """The model file that was recalibrated, with the files and options that it was done by."""

    sha256: str
    model: str
    version: int | None  # if a service did it
    files: dict[str, str]
    options: dict[str, Any]
    recalibrated_at: str
    software_version: str
    parent: NotRequired["Parent"]


class Lineage(TypedDict):
    """A recalibrated model keeps its training's, and adds `parent`."""

    data_sha256: str
    files: dict[str, str]
    config: dict[str, Any]
    seed: int
    software_version: str
    trained_at: str
    parent: NotRequired[Parent]


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def lineage_of(files: CohortFiles, config: TrainingConfig) -> Lineage:
    digests = files.digests()
    # For a lone file this is what sha256sum prints.
    together = hashlib.sha256(repr(sorted(digests.items())).encode()).hexdigest()
    return Lineage(
        data_sha256=digests["cohort"] if len(digests) == 1 else together,
        files=digests,
        config=config.model_dump(mode="json"),
        seed=config.seed,
        software_version=version("score-ehr"),
        trained_at=now(),
    )

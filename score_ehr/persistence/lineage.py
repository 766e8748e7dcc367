"""A model's lineage: the data, options and software that produced it."""

import hashlib
from datetime import UTC, datetime
from importlib.metadata import version
from typing import NotRequired

from typing_extensions import TypedDict

from score_ehr.io.cohort_files import CohortFiles
from score_ehr.options import TrainingConfig


class Parent(TypedDict):
    """The model that was recalibrated, and the files and options of the recalibration."""

    sha256: str  # of the parent's model file
    model: str
    version: int | None  # None unless the service did the recalibration
    files: dict[str, str]  # the SHA-256 digest of each input file
    options: dict[str, object]
    recalibrated_at: str
    software_version: str
    parent: NotRequired["Parent"]


class Lineage(TypedDict):
    """How a model was trained. A recalibrated model keeps this record, and adds `parent`."""

    data_sha256: str
    files: dict[str, str]  # the SHA-256 digest of each input file
    config: dict[str, object]
    seed: int
    software_version: str
    trained_at: str
    parent: NotRequired[Parent]


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def lineage_of(files: CohortFiles, config: TrainingConfig) -> Lineage:
    digests = files.digests()
    combined = hashlib.sha256(repr(sorted(digests.items())).encode()).hexdigest()
    return Lineage(
        # For a single file, this is the digest that sha256sum prints.
        data_sha256=digests["cohort"] if len(digests) == 1 else combined,
        files=digests,
        config=config.model_dump(mode="json"),
        seed=config.seed,
        software_version=version("score-ehr"),
        trained_at=now(),
    )

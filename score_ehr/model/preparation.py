"""Training files as the arrays that a fit takes. The dry run stops here."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from typing_extensions import TypedDict

from score_ehr.cohort import (
    UNLABELLED,
    Cohort,
    CohortError,
    CohortFiles,
    EncodedCohort,
    Features,
    Reading,
    learn_features,
    read_code_map,
    read_embeddings,
)
from score_ehr.options import TrainingConfig


class DataSummary(TypedDict):
    layout: str
    rows: int
    patients: int
    codes: int
    labelled: int
    positives: int
    nonzero_counts: int
    blank_counts: int


@dataclass(frozen=True)
class Prepared:
    features: Features
    encoded: EncodedCohort
    labels: NDArray[np.int8]
    groups: NDArray[np.int64] | None
    anchors: list[int]
    embeddings: NDArray[np.float64] | None
    summary: DataSummary


def prepare(cohort: Cohort, files: CohortFiles, reading: Reading) -> Prepared:
    code_map = {} if files.code_map is None else read_code_map(files.code_map, reading)
    features, anchors = learn_features(cohort, code_map, reading)
    encoded = features.encode_cohort(cohort, reading)
    embeddings = None
    if files.embeddings is not None:
        embeddings = read_embeddings(files.embeddings, features.codes, reading)
    roster = cohort.roster
    labels = roster.known_labels()
    summary = DataSummary(
        layout=cohort.layout,
        rows=len(labels),
        patients=roster.ids.n_unique(),
        codes=len(features.codes),
        labelled=int((labels != UNLABELLED).sum()),
        positives=int((labels == 1).sum()),
        nonzero_counts=encoded.counts.nnz,
        blank_counts=cohort.blank_counts,
    )
    return Prepared(features, encoded, labels, roster.groups(), anchors, embeddings, summary)


def check_classes(summary: DataSummary, config: TrainingConfig) -> None:
    if not summary["labelled"] and config.method == "paper":
        return  # the paper's unsupervised variant
    require_both_classes(summary["labelled"], summary["positives"], config.label)


def require_both_classes(labelled: int, positives: int, column: str) -> None:
    if not labelled:
        cause = "No row has a label"
    elif positives in (0, labelled):
        cause = f"The labels have one class only: all {labelled:,} are {int(positives > 0)}"
    else:
        return
    raise CohortError(
        f"{cause}. Both cases (1) and controls (0) are needed.", "cohort", None, column
    )

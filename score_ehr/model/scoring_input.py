"""A file read for a trained model, and scored a block at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from score_ehr.cohort import (
    CohortError,
    CohortFiles,
    EncodedCohort,
    Reading,
    ReadLimits,
    Roster,
    note_absent_codes,
    quote,
    read_cohort,
    some,
)
from score_ehr.model.phenotype_model import NOT_FINITE, PhenotypeModel
from score_ehr.model.progress import Meter, Progress
from score_ehr.options import CohortOptions, FileOptions

_BLOCK_ROWS = 20_000
_READING_SHARE = 0.4
_COLUMN_OPTIONS = ("id", "label", "code_column", "count_column", "date_column", "index_date")


@dataclass(frozen=True)
class ScoringInput:
    model: PhenotypeModel
    layout: str
    roster: Roster
    encoded: EncodedCohort
    reading: Reading
    progress: Callable[[float], None]

    def blocks(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, Any]]:
        """The rows in blocks, each with its model_core Phenotypes."""
        unusual = unconverged = 0
        for start in range(0, len(rows), _BLOCK_ROWS):
            block = rows[start : start + _BLOCK_ROWS]
            found = self.model.score.phenotype(
                self.encoded.counts[block], covariates=self.encoded.covariates[block]
            )
            broken = block[~np.isfinite(found.gamma + found.embedding.sum(axis=1))]
            if len(broken):
                patient = quote(self.roster.ids[int(broken[0])])
                raise CohortError(f"Patient {patient}: {NOT_FINITE}", "cohort")
            unusual += int(found.unusual.sum())
            unconverged += int((~found.converged).sum())
            yield block, found
            self.progress((start + len(block)) / len(rows))
        if unusual:
            message = f"{unusual:,} of {len(rows):,} rows look unlike the training cohort."
            self.reading.note("unusual_patients", message)
        if unconverged:
            message = f"The scores of {unconverged:,} rows did not converge and are approximate."
            self.reading.note("not_converged", message)

    def gamma(self, rows: np.ndarray) -> np.ndarray:
        return np.concatenate([found.gamma for _, found in self.blocks(rows)])


def read_for(
    model: PhenotypeModel,
    files: CohortFiles,
    options: FileOptions | None,
    limits: ReadLimits = ReadLimits(),  # noqa: B008
    progress: Progress | None = None,
    labels: Literal["required", "optional", "unread"] = "unread",
) -> ScoringInput:
    """What is counted is the model's to say; how the file is laid out is the caller's."""
    for role in ("embeddings", "code_map"):
        if getattr(files, role) is not None:
            raise CohortError(f"The model already holds its {role.replace('_', ' ')}.", role)
    meter = Meter(progress)
    trained, stated = model.config, options or FileOptions()
    counting = {name: getattr(trained, name) for name in CohortOptions.model_fields}
    layout = {name: getattr(stated, name) for name in FileOptions.model_fields}
    layout["ignore"] = [*trained.ignore, *stated.ignore]
    reading = Reading(
        CohortOptions.model_construct(**counting | layout),
        limits,
        labels,
        trained_columns={name: getattr(trained, name) for name in _COLUMN_OPTIONS},
        is_known=model.features.is_known,
        progress=meter.stage("Reading the file", 0, _READING_SHARE),
    )
    cohort = read_cohort(files, reading)
    encoded = model.features.encode_cohort(cohort, reading)
    unknown = encoded.unknown_codes
    if unknown and not any(map(model.features.is_known, cohort.codes)):
        message = f"No known code: the file has {some(unknown)}; the model has {some(model.codes)}."
        if cohort.layout == "wide":
            raise CohortError(f"{message} If it is a long table, set `code_column`.", "cohort")
        reading.note("no_known_code", message)
    elif unknown:
        message = f"{len(unknown):,} codes are unknown to the model and ignored: {some(unknown)}."
        reading.note("unknown_codes", message)
    if cohort.layout == "wide":
        note_absent_codes(model.features.absent_from(cohort.codes), reading)
    if empty := int((np.diff(encoded.counts.indptr) == 0).sum()):
        reading.note("empty_rows", f"{empty:,} rows have no known code with a count above zero.")
    return ScoringInput(
        model,
        cohort.layout,
        cohort.roster,
        encoded,
        reading,
        meter.stage("Scoring", _READING_SHARE, 1),
    )

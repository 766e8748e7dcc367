"""A file read for a trained model, and scored a block at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import polars as pl

from model_core.datatypes import Phenotypes
from model_core.diagnostics import Diagnostic, ModelWarning, most_severe_first
from score_ehr.cohort.cohort import Cohort
from score_ehr.cohort.patient_rows import PatientRows
from score_ehr.diagnostics import CATALOGUE, CohortWarning
from score_ehr.errors import CohortError, format_examples, quote
from score_ehr.features.encoding import EncodedCohort
from score_ehr.io.cohort_files import CohortFiles, ReadLimits
from score_ehr.io.context import ReadContext, TrainedInputs
from score_ehr.options import CohortOptions, FileOptions
from score_ehr.progress import Progress, ProgressMeter
from score_ehr.scoring.drift import ScoreTotals, drift_warnings, missing_anchors, training_rates
from score_ehr.scoring.phenotype_model import NOT_FINITE, PhenotypeModel
from score_ehr.sources.wide import note_absent_codes
from score_ehr.spelling import fold_column
from score_ehr.workflows.read_cohort import read_cohort

# In any cohort, training's too, a few records in a thousand fit badly.
_USUAL_SHARE = 0.01
_BLOCK_ROWS = 20_000
_READING_SHARE = 0.4
_COLUMN_OPTIONS = ("id", "label", "code_column", "count_column", "date_column", "index_date")


@dataclass(frozen=True)
class ScoringInput:
    model: PhenotypeModel
    cohort: Cohort
    encoded: EncodedCohort
    totals: ScoreTotals  # of the codes; the scores are not included
    context: ReadContext
    progress: Callable[[float], None]

    @property
    def patient_rows(self) -> PatientRows:
        return self.cohort.patient_rows

    @property
    def is_row_for_row(self) -> bool:
        """Whether each row of the input table gives one row of scores, in the same order."""
        return self.cohort.is_precounted

    @property
    def warnings(self) -> list[Diagnostic]:
        """The warnings so far, the most severe first."""
        return most_severe_first(self.context.warnings, CATALOGUE)

    def blocks(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, Phenotypes]]:
        """The rows in blocks, each with its model_core Phenotypes."""
        unusual = unconverged = unreviewed = 0
        has_extremes = False
        for start in range(0, len(rows), _BLOCK_ROWS):
            block = rows[start : start + _BLOCK_ROWS]
            given = self.encoded.counts[block], self.encoded.covariates[block]
            found = self.model.fitted.phenotype(*given, False, None)
            broken = block[~np.isfinite(found.gamma + found.embedding.sum(axis=1))]
            if len(broken):
                patient = quote(self.patient_rows.ids[int(broken[0])])
                raise CohortError(f"Patient {patient}: {NOT_FINITE}", "cohort")
            unusual += int(found.unusual.sum())
            has_extremes |= self.model.fitted.has_extremes(*given)
            unreviewed += int(found.unreviewed.sum())
            unconverged += int((~found.converged).sum())
            yield block, found
            self.progress((start + len(block)) / len(rows))
        if self.model.caveat:
            self.context.warn(ModelWarning.not_validated, self.model.caveat)
        if unreviewed:
            self.context.warn(
                CohortWarning.unreviewed_patients,
                f"{unreviewed:,} of {len(rows):,} rows are {self.model.unreviewed}. No reviewed "
                "chart is like them, so their scores have not been validated and are not risks.",
            )
        if has_extremes or unusual > _USUAL_SHARE * len(rows):
            message = f"{unusual:,} of {len(rows):,} rows look unlike the training cohort."
            self.context.warn(CohortWarning.unusual_patients, message)
        if unconverged:
            message = f"The scores of {unconverged:,} rows did not converge and are approximate."
            self.context.warn(ModelWarning.not_converged, message)

    def note_drift(self, scored: pl.DataFrame) -> ScoreTotals:
        """Compare the cohort with training's, given every row's gamma and predicted_label."""
        gamma, flagged = float(scored["gamma"].sum()), int(scored["predicted_label"].sum())
        totals = replace(self.totals, gamma=gamma, flagged=flagged)
        self.context.log.warnings.extend(drift_warnings(training_rates(self.model.report), totals))
        return totals

    def gamma(self, rows: np.ndarray) -> np.ndarray:
        return np.concatenate([found.gamma for _, found in self.blocks(rows)])


def read_for_scoring(
    model: PhenotypeModel,
    files: CohortFiles,
    options: FileOptions | None,
    limits: ReadLimits = ReadLimits(),  # noqa: B008
    progress: Progress | None = None,
    labels: Literal["required", "optional", "unread"] = "unread",
) -> ScoringInput:
    """What is counted is the model's to say; how the file is laid out is the caller's."""
    for role in ("embeddings", "code_map", "code_names"):
        if getattr(files, role) is not None:
            raise CohortError(f"The model already holds its {role.replace('_', ' ')}.", role)
    meter = ProgressMeter(progress)
    trained, stated = model.config, options or FileOptions()
    counting = {name: getattr(trained, name) for name in CohortOptions.model_fields}
    layout = {name: getattr(stated, name) for name in FileOptions.model_fields}
    layout["time_zone"] = stated.time_zone or trained.time_zone
    asked = getattr(stated, "subgroups", [])
    layout["subgroups"] = [] if labels == "unread" else asked or trained.subgroups
    # A column that only gave the training its subgroups is no unknown code.
    described = set(map(fold_column, [*trained.covariate_names, *layout["subgroups"]]))
    unused = [name for name in trained.subgroups if fold_column(name) not in described]
    layout["ignore"] = [*trained.ignore, *stated.ignore, *unused]
    context = ReadContext(
        CohortOptions.model_construct(**counting | layout),
        limits,
        labels,
        optional_columns=[]
        if asked
        else [n for n in trained.subgroups if n not in trained.covariate_names],
        trained=TrainedInputs(
            model.features.counting,
            model.features.is_known,
            model.features.vocabularies,
            model.features.meanings,
            {name: getattr(trained, name) for name in _COLUMN_OPTIONS},
        ),
        progress=meter.stage("Reading the file", 0, _READING_SHARE),
    )
    cohort = read_cohort(files, context)
    encoded = model.features.encode_cohort(cohort, context)
    present = [cohort.codes[j] for j in np.flatnonzero(np.bincount(cohort.counts.indices))]
    for kind, message in model.features.book.doubts(present).items():
        context.warn(kind, message)
    unknown = encoded.unknown_codes
    if unknown and not any(map(model.features.is_known, cohort.codes)):
        message = (
            f"No known code: the file has {format_examples(unknown)}; the model has "
            f"{format_examples(model.codes)}."
        )
        if cohort.is_precounted:
            raise CohortError(f"{message} If it is a long table, set `code_column`.", "cohort")
        context.warn(CohortWarning.no_known_code, message)
    elif unknown and not _are_trainings_rare_codes(model, encoded):
        message = (
            f"{len(unknown):,} codes are unknown to the model and ignored: "
            f"{format_examples(unknown)}."
        )
        if rare := model.report["data"].get("rare_codes"):
            message += f" Training left out {rare:,} codes as too rare."
        context.warn(CohortWarning.unknown_codes, message)
    totals = ScoreTotals.of_cohort(encoded, model.anchor_columns)
    if missing := missing_anchors(model.report, totals):
        context.warn(
            CohortWarning.missing_anchor,
            f"No patient in this cohort has the anchor {format_examples(missing)}, although the "
            f"model expects "
            "some to. Cases will be missed. Check whether the code was renamed or left out.",
        )
    if cohort.is_precounted:
        note_absent_codes(model.features.absent_from(cohort.codes), context)
    if empty := int((np.diff(encoded.counts.indptr) == 0).sum()):
        context.warn(
            CohortWarning.empty_rows, f"{empty:,} rows have no known code with a count above zero."
        )
    return ScoringInput(
        model,
        cohort,
        encoded,
        totals,
        context,
        meter.stage("Scoring", _READING_SHARE, 1),
    )


def _are_trainings_rare_codes(model: PhenotypeModel, encoded: EncodedCohort) -> bool:
    """A model does not name the codes that it left out, but knows their number and share."""
    present, unknown = encoded.present
    usual_share = model.report["feed"]["unknown_share"] if "feed" in model.report else 0
    is_same_number = len(encoded.unknown_codes) == model.report["data"].get("rare_codes")
    return is_same_number and math.isclose(unknown / max(present, 1), usual_share)

"""Read a cohort for a trained model, and score it in blocks."""

import math
from collections.abc import Callable, Iterator, Sequence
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
from score_ehr.features.labs.findings import warn_of_findings
from score_ehr.io.cohort_files import CohortFiles, ReadLimits
from score_ehr.io.read_context import ReadContext, TrainedInputs
from score_ehr.options import CohortOptions, FileOptions
from score_ehr.progress import Progress, ProgressMeter
from score_ehr.scoring.drift import (
    ScoreTotals,
    drift_warnings,
    missing_analytes,
    missing_anchors,
    training_rates,
)
from score_ehr.scoring.patient_score import ScoreExplanation
from score_ehr.scoring.phenotype_model import NOT_FINITE, PhenotypeModel
from score_ehr.scoring.value_watch import missing_values_warning
from score_ehr.sources.wide.source import warn_of_absent_codes
from score_ehr.spelling import fold_code, fold_column
from score_ehr.workflows.read_cohort import read_cohort
from score_ehr.workflows.training_input import only_eligible

# In any cohort, including the training cohort, a few rows in a thousand are unusual.
_MAX_UNUSUAL_SHARE = 0.01
_BLOCK_ROWS = 20_000
_READING_SHARE = 0.4

LabelUse = Literal["required", "optional", "unread"]


@dataclass(frozen=True)
class ScoringInput:
    model: PhenotypeModel
    cohort: Cohort
    encoded: EncodedCohort
    totals: ScoreTotals  # of the codes only, because the rows have not been scored yet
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
        """Yield each block of `rows` with its scores. Warnings are added after the last block."""
        unusual = unconverged = unreviewed = 0
        has_extremes = False
        for start in range(0, len(rows), _BLOCK_ROWS):
            block = rows[start : start + _BLOCK_ROWS]
            inputs = self.encoded.counts[block], self.encoded.covariates[block]
            phenotypes, is_eligible = self.model.phenotype(*inputs)
            not_finite = block[~np.isfinite(phenotypes.gamma + phenotypes.embedding.sum(axis=1))]
            if len(not_finite):
                patient = quote(self.patient_rows.ids[int(not_finite[0])])
                raise CohortError(f"Patient {patient}: {NOT_FINITE}", "cohort")
            unusual += int(phenotypes.unusual.sum())
            if is_eligible.any():
                has_extremes |= self.model.fitted.has_extremes(
                    *(part[is_eligible] for part in inputs)
                )
            unreviewed += int(phenotypes.unreviewed.sum())
            unconverged += int((~phenotypes.converged).sum())
            yield block, phenotypes
            self.progress((start + len(block)) / len(rows))
        if self.model.caveat:
            self.context.warn(ModelWarning.not_validated, self.model.caveat)
        if unreviewed:
            self.context.warn(
                CohortWarning.unreviewed_patients,
                f"{unreviewed:,} of {len(rows):,} rows are {self.model.unreviewed_description}. "
                "No reviewed chart is like them, so their scores have not been validated and are "
                "not risks.",
            )
        if has_extremes or unusual > _MAX_UNUSUAL_SHARE * len(rows):
            message = f"{unusual:,} of {len(rows):,} rows look unlike the training cohort."
            self.context.warn(CohortWarning.unusual_patients, message)
        if unconverged:
            message = f"The scores of {unconverged:,} rows did not converge and are approximate."
            self.context.warn(ModelWarning.not_converged, message)

    def check_drift(self, scored: pl.DataFrame) -> ScoreTotals:
        """Warn about drift and return the totals. `scored` has gamma and predicted_label."""
        gamma, flagged = float(scored["gamma"].sum()), int(scored["predicted_label"].sum())
        totals = replace(self.totals, gamma=gamma, flagged=flagged)
        self.context.log.warnings.extend(drift_warnings(training_rates(self.model.report), totals))
        return totals

    def explain(self, row: int) -> ScoreExplanation:
        encoded = self.encoded
        shown = self.model.features.values_of(encoded.lab_values, row)
        return self.model.explain(encoded.counts[[row]], encoded.covariates[[row]], shown)

    def gamma(self, rows: np.ndarray) -> np.ndarray:
        return np.concatenate([phenotypes.gamma for _, phenotypes in self.blocks(rows)])


def read_for_scoring(
    model: PhenotypeModel,
    files: CohortFiles,
    options: FileOptions | None,
    limits: ReadLimits = ReadLimits(),  # noqa: B008
    progress: Progress | None = None,
    labels: LabelUse = "unread",
) -> ScoringInput:
    """Read and encode a cohort. The model decides what is counted, and `options` the layout."""
    reject_model_inputs(files)
    meter = ProgressMeter(progress)
    reading = meter.stage("Reading the file", 0, _READING_SHARE)
    context = scoring_context([model], options or FileOptions(), limits, labels, reading)
    cohort = read_cohort(files, context)
    if labels != "unread":  # charts are drawn from the eligible patients, and represent only them
        cohort = only_eligible(cohort, model.features, context)
    return encode_for_scoring(model, cohort, context, meter.stage("Scoring", _READING_SHARE, 1))


def reject_model_inputs(files: CohortFiles) -> None:
    for role in ("embeddings", "code_map", "code_names"):
        if getattr(files, role) is not None:
            raise CohortError(f"The model already includes its {role.replace('_', ' ')}.", role)


def encode_for_scoring(
    model: PhenotypeModel,
    cohort: Cohort,
    context: ReadContext,
    progress: Callable[[float], None] = lambda fraction: None,
) -> ScoringInput:
    encoded = model.features.encode_cohort(cohort, context)
    rows = model.restriction.eligible(encoded.covariates)
    totals = ScoreTotals.of_cohort(encoded, model.anchor_columns, model.value_watch.watched, rows)
    data = ScoringInput(model, cohort, encoded, totals, context, progress)
    _warn_about_codes(data)
    _warn_about_values(data)
    return data


def scoring_context(
    models: Sequence[PhenotypeModel],
    options: FileOptions,
    limits: ReadLimits,
    labels: LabelUse,
    progress: Callable[[float], None],
) -> ReadContext:
    """Combine the options for counting with the caller's options for the file.

    Several models must be members of one panel, and so count in the same way.
    """
    config, features = models[0].config, [model.features for model in models]
    counting = {name: getattr(config, name) for name in CohortOptions.model_fields}
    anchors = (anchor for model in models for anchor in model.config.anchors)
    counting["anchors"] = features[0].counting.panel_anchors or list(dict.fromkeys(anchors))
    layout = {name: getattr(options, name) for name in FileOptions.model_fields}
    layout["measurements"] = options.measurements or config.measurements
    layout["time_zone"] = options.time_zone or config.time_zone
    if not (options.case_values or options.control_values):
        layout |= {"case_values": config.case_values, "control_values": config.control_values}
    requested_subgroups = getattr(options, "subgroups", [])
    layout["subgroups"] = [] if labels == "unread" else requested_subgroups or config.subgroups
    # A column that was only a subgroup variable in training must not be read as an unknown code.
    used = set(map(fold_column, [*config.covariate_names, *layout["subgroups"]]))
    unused = [name for name in config.subgroups if fold_column(name) not in used]
    layout["ignore"] = [
        *dict.fromkeys(name for m in models for name in m.config.ignore),
        *options.ignore,
        *unused,
    ]
    only_subgroups = [name for name in config.subgroups if name not in config.covariate_names]
    # `ReadContext.column_names` picks the options that name a column from among these.
    text_options = {name: value for name, value in counting.items() if isinstance(value, str)}
    return ReadContext(
        CohortOptions.model_construct(**counting | layout),
        limits,
        labels,
        optional_columns=[] if requested_subgroups else only_subgroups,
        trained=TrainedInputs(
            features[0].counting,
            lambda code: any(each.is_known(code) for each in features),
            frozenset().union(*(each.vocabularies for each in features)),
            lambda code: next(filter(None, (each.model_codes(code) for each in features)), []),
            text_options,
            features[0].uses_values,
            features[0].has_values,
        ),
        progress=progress,
    )


def _warn_about_codes(data: ScoringInput) -> None:
    """Warn about ambiguous, unknown and missing codes, and about rows with no known code."""
    model, cohort, context = data.model, data.cohort, data.context
    present = [cohort.codes[j] for j in np.flatnonzero(np.bincount(cohort.counts.indices))]
    for warning_type, message in model.features.code_lookup.ambiguity_warnings(present).items():
        context.warn(warning_type, message)
    _check_unknown_codes(data)
    if missing := missing_anchors(model.report, data.totals):
        context.warn(
            CohortWarning.missing_anchor,
            f"No patient in this cohort has the anchor {format_examples(missing)}, although the "
            "model expects some to. Cases will be missed. Check whether the code was renamed or "
            "left out.",
        )
    if cohort.is_precounted:
        warn_of_absent_codes(model.features.absent_from(cohort.codes), context)
    if empty := int((np.diff(data.encoded.counts.indptr) == 0).sum()):
        context.warn(
            CohortWarning.empty_rows, f"{empty:,} rows have no known code with a count above zero."
        )


def _warn_about_values(data: ScoringInput) -> None:
    model, context = data.model, data.context
    warn_of_findings(data.encoded.lab_values, model.features.labs, context)
    missing = missing_analytes(model.report, data.totals)
    if data.cohort.lab_results is None:
        missing = list(model.value_watch.watched.values())
    if missing:
        advice = (
            "If the table has columns of values, list them in `measurements`."
            if data.cohort.is_precounted
            else "Check that the export includes the results and their values."
        )
        context.log.warnings.append(missing_values_warning(missing, advice))


def _check_unknown_codes(data: ScoringInput) -> None:
    """Warn about unknown codes, and reject a table of counts that has no known code."""
    model, unknown = data.model, data.encoded.unknown_codes
    if not unknown:
        return
    if not any(map(model.features.is_known, data.cohort.codes)):
        message = (
            f"No known code: the file has {format_examples(unknown)}; the model has "
            f"{format_examples(model.codes)}."
        )
        if data.cohort.is_precounted:
            raise CohortError(f"{message} If it is a long table, set `code_column`.", "cohort")
        data.context.warn(CohortWarning.no_known_code, message)
    elif not _match_rare_training_codes(model, data.encoded):
        message = (
            f"{len(unknown):,} codes are unknown to the model and ignored: "
            f"{format_examples(unknown)}."
        )
        if rare := model.report["data"].get("rare_codes"):
            message += f" Training left out {rare:,} codes as too rare."
        data.context.warn(CohortWarning.unknown_codes, message)


def _match_rare_training_codes(model: PhenotypeModel, encoded: EncodedCohort) -> bool:
    """Whether the unknown codes appear to be those that training left out as rare.

    A model does not store the names of those codes, so their number and share are compared.
    """
    present, unknown = encoded.presence_counts
    training_share = model.report["feed"]["unknown_share"] if "feed" in model.report else 0
    # Training merges spellings of the same code, which changes the number and the share slightly.
    numbers = len(encoded.unknown_codes), len(set(map(fold_code, encoded.unknown_codes)))
    is_same_number = model.report["data"].get("rare_codes") in numbers
    return is_same_number and math.isclose(unknown / max(present, 1), training_share, rel_tol=0.005)

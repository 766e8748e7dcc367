"""A dry run of training: report how the files were understood, without fitting a model."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NotRequired, cast

import numpy as np
from scipy import sparse
from typing_extensions import TypedDict

from model_core.diagnostics import Diagnostic
from score_ehr.cohort.cohort import Cohort
from score_ehr.errors import CohortError, LimitError
from score_ehr.features.code_names import find_code_names
from score_ehr.features.covariates import CovariateDescription
from score_ehr.features.labs.analyte import AnalyteDescription
from score_ehr.features.selection import select_features
from score_ehr.io.cells import UNLABELLED
from score_ehr.io.cohort_files import CohortFiles, ReadLimits
from score_ehr.io.input_usage import AccountEntry
from score_ehr.io.read_context import FileDescription, ReadContext, TableDescription
from score_ehr.options import TrainingConfig
from score_ehr.report.data_summary import AnswerCounts, MatchedAnchor
from score_ehr.report.schema import EmbeddingCoverage
from score_ehr.workflows.profile_columns import (
    ColumnProfile,
    SuggestedConfig,
    profile_columns,
    suggest_config,
)
from score_ehr.workflows.read_cohort import read_cohort
from score_ehr.workflows.training_input import TrainingInput, check_classes, prepare_training_input


class InputProblem(TypedDict):
    message: str
    field: str | None
    row: int | None
    column: str | None


class CodeSummary(TypedDict):
    code: str
    name: str | None
    rows: int
    total: int


class InspectionSummary(AnswerCounts):
    """The report's `data`. For rejected files, a count is None if reading did not get that far."""

    layout: str | None
    rows: int | None
    patients: int | None
    codes: int | None
    labelled: int | None
    positives: int | None
    nonzero_counts: int | None
    blank_counts: int | None
    rare_codes: int | None
    analytes: NotRequired[int]
    problem: NotRequired[str]  # why the files were rejected


class Inspection(TypedDict):
    ok: bool
    problem: InputProblem | None
    layout: str | None
    files: list[FileDescription]
    tables: list[TableDescription]
    columns: list[ColumnProfile]
    suggested_config: SuggestedConfig
    summary: InspectionSummary
    codes: list[CodeSummary]
    anchors: list[MatchedAnchor]
    measurements: list[AnalyteDescription]  # the codes whose values are used, with their units
    covariates: list[CovariateDescription]
    embedding_coverage: EmbeddingCoverage | None
    account: list[AccountEntry]
    warnings: list[Diagnostic]


def inspect_files(
    files: CohortFiles,
    config: TrainingConfig | None = None,
    *,
    limits: ReadLimits = ReadLimits(),  # noqa: B008
) -> Inspection:
    """Describe the files. An input error is returned as `problem`, but a `LimitError` is raised."""
    config = config or TrainingConfig()
    context = ReadContext(config, limits)
    inspection = Inspection(
        ok=True,
        problem=None,
        layout=None,
        files=[],
        tables=[],
        columns=[],
        suggested_config=suggest_config([], context),
        summary=_partial_summary(None, None),
        codes=[],
        anchors=[],
        measurements=[],
        covariates=[],
        embedding_coverage=None,
        account=[],
        warnings=[],
    )
    cohort = None
    try:
        cohort = read_cohort(files, context)
        inspection["layout"], inspection["summary"] = (
            cohort.layout,
            _partial_summary(cohort.layout, cohort),
        )
        check_classes(_prepare_and_describe(cohort, files, context, inspection), config)
    except LimitError:
        raise
    except CohortError as error:
        inspection["ok"] = False
        inspection["problem"] = InputProblem(
            message=error.message, field=error.field, row=error.row, column=error.column
        )
        inspection["summary"]["problem"] = error.message
    # The columns on offer depend on how the read above understood the tables.
    with suppress(CohortError):  # that read has reported the same error
        layout, inspection["columns"] = profile_columns(files, context)
        inspection["layout"] = inspection["summary"]["layout"] = layout
        inspection["suggested_config"] = suggest_config(inspection["columns"], context, layout)
    if not inspection["ok"] and not inspection["codes"]:
        with suppress(CohortError):
            _list_codes_of_rejected_files(cohort, files, context, inspection)
    inspection["warnings"] = context.warnings
    inspection["account"] = context.account.entries()
    inspection["files"] = list(context.log.files.values())
    inspection["tables"] = list(context.log.tables.values())
    return inspection


def _partial_summary(layout: str | None, cohort: Cohort | None) -> InspectionSummary:
    """Return the counts that are known before the model's codes have been selected."""
    summary = InspectionSummary(
        layout=layout,
        rows=None,
        patients=None,
        codes=None,
        labelled=None,
        positives=None,
        nonzero_counts=None,
        blank_counts=None,
        rare_codes=None,
    )
    if cohort is not None:
        labels = cohort.patient_rows.known_labels()
        summary["rows"], summary["patients"] = len(labels), cohort.patient_rows.ids.n_unique()
        summary["labelled"] = int((labels != UNLABELLED).sum())
        summary["positives"] = int((labels > 0).sum())
        summary["blank_counts"] = cohort.blank_counts
    return summary


def _prepare_and_describe(
    cohort: Cohort, files: CohortFiles, context: ReadContext, inspection: Inspection
) -> TrainingInput:
    """Prepare the training input, and add what it shows to `inspection`."""
    data = prepare_training_input(cohort, files, context)
    inspection["summary"] = cast(InspectionSummary, data.summary)
    inspection["codes"] = _summarise_codes(
        data.features.codes, data.encoded.code_counts, data.names
    )
    inspection["anchors"] = data.matched_anchors()
    inspection["measurements"] = data.features.describe_analytes()
    inspection["covariates"] = [covariate.describe() for covariate in data.features.covariates]
    if data.embeddings is not None:
        covered = int(np.isfinite(data.embeddings[:, 0]).sum())
        inspection["embedding_coverage"] = EmbeddingCoverage(
            covered=covered, codes=len(data.features.codes)
        )
    return data


def _list_codes_of_rejected_files(
    cohort: Cohort | None, files: CohortFiles, context: ReadContext, inspection: Inspection
) -> None:
    """List the codes and analytes, so that a user can choose anchors while fixing the files."""
    suggested = inspection["suggested_config"]
    lenient = {
        "id": suggested["id"],
        "ignore": [*suggested["ignore"], *suggested["covariates"], suggested["label"]],
        "measurements": suggested.get("measurements", []),
        **{
            name: []
            for name in ("anchors", "covariates", "log_covariates", "text_covariates", "subgroups")
        },
    }
    lenient_context = ReadContext(
        context.options.model_copy(update=lenient), context.limits, labels="unread"
    )
    cohort = cohort or read_cohort(files, lenient_context)
    features = select_features(cohort, lenient_context).features
    names = find_code_names(features.codes, files.code_names, cohort, lenient_context)
    inspection["measurements"] = features.describe_analytes()
    inspection["codes"] = _summarise_codes(
        features.codes, features.encode_cohort(cohort, lenient_context).code_counts, names
    )


def _summarise_codes(
    codes: Sequence[str], counts: sparse.csr_array, names: dict[str, str]
) -> list[CodeSummary]:
    rows = np.bincount(counts.indices, minlength=len(codes))
    totals = np.bincount(counts.indices, counts.data, len(codes))
    order = np.argsort(-rows, kind="stable")
    return [
        CodeSummary(
            code=codes[j], name=names.get(codes[j]), rows=int(rows[j]), total=int(totals[j])
        )
        for j in order
    ]

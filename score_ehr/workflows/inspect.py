"""The dry run: how files were understood, with no fit."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy import sparse
from typing_extensions import TypedDict

from score_ehr.cohort.cohort import Cohort
from score_ehr.diagnostics import Note
from score_ehr.errors import CohortError, LimitError
from score_ehr.features.code_names import names_of
from score_ehr.features.covariates import CovariateDescription
from score_ehr.features.selection import learn_features
from score_ehr.io.accounting import AccountEntry
from score_ehr.io.cohort_files import CohortFiles, ReadLimits
from score_ehr.io.context import FileDescription, Reading
from score_ehr.options import TrainingConfig
from score_ehr.report.data_summary import DataSummary, MatchedAnchor
from score_ehr.report.schema import Coverage
from score_ehr.workflows.profile_columns import (
    ColumnProfile,
    SuggestedConfig,
    profile_columns,
    suggest_config,
)
from score_ehr.workflows.read_cohort import read_cohort
from score_ehr.workflows.training_input import Prepared, check_classes, prepare


class Problem(TypedDict):
    message: str
    field: str | None
    row: int | None
    column: str | None


class CodeSummary(TypedDict):
    code: str
    name: str | None
    rows: int
    total: int


class Inspection(TypedDict):
    ok: bool
    problem: Problem | None
    layout: str | None
    files: list[FileDescription]
    columns: list[ColumnProfile]
    suggested_config: SuggestedConfig
    summary: DataSummary | None
    codes: list[CodeSummary]
    anchors: list[MatchedAnchor]
    covariates: list[CovariateDescription]
    embedding_coverage: Coverage | None
    account: list[AccountEntry]
    warnings: list[Note]


def inspect_files(
    files: CohortFiles,
    config: TrainingConfig | None = None,
    *,
    limits: ReadLimits = ReadLimits(),  # noqa: B008
) -> Inspection:
    """Whatever training would refuse is reported as the problem; only a limit is raised."""
    config = config or TrainingConfig()
    reading = Reading(config, limits)
    layout: str | None = None
    columns: list[ColumnProfile] = []
    with suppress(CohortError):  # reading the files in full meets the same fault
        layout, columns = profile_columns(files, reading)
    found = Inspection(
        ok=True,
        problem=None,
        layout=layout,
        files=[],
        columns=columns,
        suggested_config=suggest_config(columns, reading),
        summary=None,
        codes=[],
        anchors=[],
        covariates=[],
        embedding_coverage=None,
        account=[],
        warnings=reading.notes,
    )
    cohort = None
    try:
        cohort = read_cohort(files, reading)
        check_classes(_describe(cohort, files, reading, found), config)
    except LimitError:
        raise
    except CohortError as error:
        found["ok"] = False
        found["problem"] = Problem(
            message=error.message, field=error.field, row=error.row, column=error.column
        )
        if not found["codes"]:
            with suppress(CohortError):
                found["codes"] = _codes_regardless(cohort, files, reading, found)
    found["account"] = reading.account.entries()
    found["files"] = list(reading.files.values())
    return found


def _describe(cohort: Cohort, files: CohortFiles, reading: Reading, found: Inspection) -> Prepared:
    data = prepare(cohort, files, reading)
    found["layout"], found["summary"] = cohort.layout, data.summary
    found["codes"] = _summarise(data.features.codes, data.encoded.counts, data.names)
    found["anchors"] = data.matched_anchors()
    found["covariates"] = [covariate.describe() for covariate in data.features.covariates]
    if data.embeddings is not None:
        covered = int(np.isfinite(data.embeddings[:, 0]).sum())
        found["embedding_coverage"] = Coverage(covered=covered, codes=len(data.embeddings))
    return data


def _codes_regardless(
    cohort: Cohort | None, files: CohortFiles, reading: Reading, found: Inspection
) -> list[CodeSummary]:
    """The codes of refused files, so that anchors can be picked while the rest is put right."""
    suggested = found["suggested_config"]
    lenient = {
        "id": suggested["id"],
        "ignore": [*suggested["ignore"], *suggested["covariates"], suggested["label"]],
        **{
            name: []
            for name in ("anchors", "covariates", "log_covariates", "text_covariates", "subgroups")
        },
    }
    again = Reading(reading.options.model_copy(update=lenient), reading.limits, labels="unread")
    again.code_map, again.code_names = reading.code_map, reading.code_names
    cohort = cohort or read_cohort(files, again)
    features = learn_features(cohort, again).features
    names = names_of(features.codes, files.code_names, again)
    return _summarise(features.codes, features.encode_cohort(cohort, again).counts, names)


def _summarise(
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

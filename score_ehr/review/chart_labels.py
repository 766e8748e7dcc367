"""Apply a file of charts, with their labels and sampling weights, to the rows of a cohort."""

from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from score_ehr.cohort.cohort import Cohort
from score_ehr.cohort.patient_rows import PatientRows
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import file_error, format_examples
from score_ehr.io.cells import UNLABELLED, Column, without_settled_offset
from score_ehr.io.id_columns import reject_reformatted_ids
from score_ehr.io.read_context import ReadContext

_NO_CHART = -1


def with_charts(cohort: Cohort, charts: PatientRows, role: str, context: ReadContext) -> Cohort:
    """Return the cohort with the labels, weights and extra covariates of the charts.

    A row that is listed twice, as by two reviewers, becomes two rows. Unlisted rows are unchanged.
    They are left out if `listed_only` is set, or if only the charts have a required covariate.
    """
    rows, chart_rows = _match_rows(cohort.patient_rows, charts, role, context)
    is_kept = ~_repeated_answers(cohort.patient_rows, charts, rows, chart_rows)
    rows, chart_rows = rows[is_kept], chart_rows[is_kept]
    extra_covariates = {
        name: column
        for name, column in charts.covariates.items()
        if name not in cohort.patient_rows.covariates
    }
    needed = extra_covariates.keys() & context.options.covariate_names
    if (needed or context.options.listed_only) and (
        unlisted := int((chart_rows == _NO_CHART).sum())
    ):
        context.warn(
            CohortWarning.unlisted_patients,
            f"{unlisted:,} rows are not in the {role} file, and are left out.",
        )
        rows, chart_rows = rows[chart_rows != _NO_CHART], chart_rows[chart_rows != _NO_CHART]
    cohort = cohort.take(rows)
    patient_rows, is_listed = cohort.patient_rows, chart_rows != _NO_CHART
    added = {
        name: _align_with_cohort(column, chart_rows) for name, column in extra_covariates.items()
    }
    patient_rows = replace(patient_rows, covariates=patient_rows.covariates | added)
    if charts.labels is not None:
        cohort_labels, chart_labels = (
            patient_rows.answers(),
            np.where(is_listed, charts.labels[chart_rows], UNLABELLED),
        )
        differ = without_settled_offset(cohort_labels) != without_settled_offset(chart_labels)
        if changed := int(
            (differ & (cohort_labels != UNLABELLED) & (chart_labels != UNLABELLED)).sum()
        ):
            context.warn(
                CohortWarning.labels_replaced,
                f"The {role} file changes {changed:,} of the cohort's labels.",
            )
        labels = np.where(chart_labels == UNLABELLED, cohort_labels, chart_labels).astype(np.int8)
        patient_rows = replace(patient_rows, labels=labels)
    if charts.weights is not None and charts.strata is not None:
        weights = np.where(is_listed, charts.weights[chart_rows], np.nan)
        strata = np.where(is_listed, charts.strata[chart_rows], "")
        patient_rows = replace(patient_rows, weights=weights, strata=strata)
    return replace(cohort, patient_rows=patient_rows)


def _repeated_answers(
    patient_rows: PatientRows,
    charts: PatientRows,
    rows: NDArray[np.int64],
    chart_rows: NDArray[np.int64],
) -> NDArray[np.bool_]:
    """Mark the matches that would give one answer to the same chart a second time."""
    if patient_rows.charts is None:
        return np.zeros(len(rows), bool)
    pairs = pl.DataFrame({"chart": patient_rows.charts[rows], "answer": chart_rows})
    is_first = pairs.select(pl.struct(pl.all()).is_first_distinct()).to_series().to_numpy()
    return ~is_first & (chart_rows != _NO_CHART) & (charts.answers()[chart_rows] != UNLABELLED)


def _match_rows(
    patient_rows: PatientRows, charts: PatientRows, role: str, context: ReadContext
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return matching cohort rows and chart rows, in cohort order. _NO_CHART means no chart."""
    # In CSV, `sample` puts an apostrophe before an id that looks like a spreadsheet formula.
    is_known = charts.ids.is_in(patient_rows.ids.implode())
    ids = charts.ids.zip_with(is_known, charts.ids.str.replace(r"^'([=+\-@])", "$1"))
    cohort_keys, chart_keys = pl.DataFrame({"id": patient_rows.ids}), pl.DataFrame({"id": ids})
    if patient_rows.index_times is not None and charts.index_times is not None:
        cohort_keys = cohort_keys.with_columns(at=patient_rows.index_times)
        chart_keys = chart_keys.with_columns(at=charts.index_times)
    if cohort_keys.equals(chart_keys):  # the two files list the same visits, row for row
        return np.arange(len(ids)), np.arange(len(ids))
    keys, chart_keys = cohort_keys.columns, chart_keys.with_row_index("chart")
    unmatched = chart_keys.join(cohort_keys, keys, "anti")["id"]
    unknown_ids = unmatched.filter(~unmatched.is_in(patient_rows.ids.implode()))
    reject_reformatted_ids(unknown_ids, patient_rows.ids, role)
    if len(unmatched) == len(ids):
        raise file_error(
            role,
            f"it has no {'id' if len(unknown_ids) else 'index date'} in common with the cohort. "
            f"It has {format_examples(ids.head(3))}; the cohort has "
            f"{format_examples(patient_rows.ids.head(3))}.",
        )
    if len(unmatched):
        message = (
            f"{len(unmatched):,} of {len(ids):,} rows of the {role} file are not in the cohort"
        )
        context.account.skip(role, "rows", len(unmatched), "not in the cohort")
        context.warn(CohortWarning.charts_not_found, f"{message}, and are left out.")
    if context.labels == "unread":
        chart_keys = chart_keys.unique(keys, keep="first")
    pairs = cohort_keys.with_row_index("row").join(chart_keys, keys, "left").sort("row", "chart")
    chart_rows = pairs["chart"].cast(pl.Int64).fill_null(_NO_CHART)
    return pairs["row"].cast(pl.Int64).to_numpy(), chart_rows.to_numpy()


def _align_with_cohort(column: Column, chart_rows: NDArray[np.int64]) -> Column:
    """Reorder a column of the charts to match the cohort, with null for unlisted rows."""
    taken = column.take(np.maximum(chart_rows, 0))
    return replace(taken, text=taken.text.set(pl.Series(chart_rows == _NO_CHART), None))

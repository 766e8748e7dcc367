"""A list of charts, laid over the rows of a cohort: their labels, and how they were drawn."""

from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from score_ehr.cohort.cohort import Cohort
from score_ehr.cohort.patient_rows import PatientRows
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import file_error, format_examples
from score_ehr.io.cells import UNLABELLED, Column, plain_labels
from score_ehr.io.context import ReadContext
from score_ehr.io.id_columns import refuse_respelled

_NONE = -1


def with_charts(cohort: Cohort, charts: PatientRows, role: str, context: ReadContext) -> Cohort:
    """A row that is listed twice, as by two reviewers, becomes two. Unlisted rows stay as they are.

    They are left out if the list holds covariates that the cohort lacks, or with `listed_only`.
    """
    rows, listed = _match(cohort.patient_rows, charts, role, context)
    lacking = {
        name: column
        for name, column in charts.covariates.items()
        if name not in cohort.patient_rows.covariates
    }
    needed = lacking.keys() & context.options.covariate_names
    if (needed or context.options.listed_only) and (unlisted := int((listed == _NONE).sum())):
        context.warn(
            CohortWarning.unlisted_patients,
            f"{unlisted:,} rows are not in the {role} file, and are left out.",
        )
        rows, listed = rows[listed != _NONE], listed[listed != _NONE]
    cohort = cohort.take(rows)
    patient_rows, is_listed = cohort.patient_rows, listed != _NONE
    added = {name: _spread(column, listed) for name, column in lacking.items()}
    patient_rows = replace(patient_rows, covariates=patient_rows.covariates | added)
    if charts.labels is not None:
        own, given = patient_rows.answers(), np.where(is_listed, charts.labels[listed], UNLABELLED)
        differ = plain_labels(own) != plain_labels(given)
        if changed := int((differ & (own != UNLABELLED) & (given != UNLABELLED)).sum()):
            context.warn(
                CohortWarning.labels_replaced,
                f"The {role} file changes {changed:,} of the cohort's labels.",
            )
        labels = np.where(given == UNLABELLED, own, given).astype(np.int8)
        patient_rows = replace(patient_rows, labels=labels)
    if charts.weights is not None and charts.strata is not None:
        weights = np.where(is_listed, charts.weights[listed], np.nan)
        strata = np.where(is_listed, charts.strata[listed], "")
        patient_rows = replace(patient_rows, weights=weights, strata=strata)
    return replace(cohort, patient_rows=patient_rows)


def _match(
    patient_rows: PatientRows, charts: PatientRows, role: str, context: ReadContext
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Pairs of a cohort's row and a chart, or _NONE, in the cohort's order."""
    # In CSV, `sample` puts an apostrophe before an id that a spreadsheet would take for a formula.
    known = charts.ids.is_in(patient_rows.ids.implode())
    ids = charts.ids.zip_with(known, charts.ids.str.replace(r"^'([=+\-@])", "$1"))
    left, right = pl.DataFrame({"id": patient_rows.ids}), pl.DataFrame({"id": ids})
    if patient_rows.index_times is not None and charts.index_times is not None:
        left, right = (
            left.with_columns(at=patient_rows.index_times),
            right.with_columns(at=charts.index_times),
        )
    keys, right = left.columns, right.with_row_index("chart")
    strangers = right.join(left, keys, "anti")["id"]
    absent = strangers.filter(~strangers.is_in(patient_rows.ids.implode()))
    refuse_respelled(absent, patient_rows.ids, role)
    if len(strangers) == len(ids):
        raise file_error(
            role,
            f"it has no {'id' if len(absent) else 'index date'} in common with the cohort. It has "
            f"{format_examples(ids.head(3))}; the cohort has "
            f"{format_examples(patient_rows.ids.head(3))}.",
        )
    if len(strangers):
        message = (
            f"{len(strangers):,} of {len(ids):,} rows of the {role} file are not in the cohort"
        )
        context.account.skip(role, "rows", len(strangers), "not in the cohort")
        context.warn(CohortWarning.charts_not_found, f"{message}, and are left out.")
    if context.labels == "unread":
        right = right.unique(keys, keep="first")
    pairs = left.with_row_index("row").join(right, keys, "left").sort("row", "chart")
    return pairs["row"].cast(pl.Int64).to_numpy(), pairs["chart"].cast(pl.Int64).fill_null(
        _NONE
    ).to_numpy()


def _spread(column: Column, listed: NDArray[np.int64]) -> Column:
    taken = column.take(np.maximum(listed, 0))
    return replace(taken, text=taken.text.set(pl.Series(listed == _NONE), None))

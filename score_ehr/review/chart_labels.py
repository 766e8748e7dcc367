"""A list of charts, laid over the rows of a cohort: their labels, and how they were drawn."""

from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from score_ehr.cohort.cohort import Cohort
from score_ehr.cohort.patient_rows import Roster
from score_ehr.errors import file_error, some
from score_ehr.io.cells import UNLABELLED, Column, plain_labels
from score_ehr.io.context import Reading
from score_ehr.io.id_columns import refuse_respelled

_NONE = -1


def with_charts(cohort: Cohort, charts: Roster, role: str, reading: Reading) -> Cohort:
    """A row that is listed twice, as by two reviewers, becomes two. Unlisted rows stay as they are.

    They are left out if the list holds covariates that the cohort lacks, or with `listed_only`.
    """
    rows, listed = _match(cohort.roster, charts, role, reading)
    lacking = {
        name: column
        for name, column in charts.covariates.items()
        if name not in cohort.roster.covariates
    }
    needed = lacking.keys() & reading.options.covariate_names
    if (needed or reading.options.listed_only) and (unlisted := int((listed == _NONE).sum())):
        reading.note(
            "unlisted_patients", f"{unlisted:,} rows are not in the {role} file, and are left out."
        )
        rows, listed = rows[listed != _NONE], listed[listed != _NONE]
    cohort = cohort.take(rows)
    roster, is_listed = cohort.roster, listed != _NONE
    roster.covariates |= {name: _spread(column, listed) for name, column in lacking.items()}
    if charts.labels is not None:
        own, given = roster.answers(), np.where(is_listed, charts.labels[listed], UNLABELLED)
        differ = plain_labels(own) != plain_labels(given)
        if changed := int((differ & (own != UNLABELLED) & (given != UNLABELLED)).sum()):
            reading.note(
                "labels_replaced", f"The {role} file changes {changed:,} of the cohort's labels."
            )
        roster.labels = np.where(given == UNLABELLED, own, given).astype(np.int8)
    if charts.weights is not None and charts.strata is not None:
        roster.weights = np.where(is_listed, charts.weights[listed], np.nan)
        roster.strata = np.where(is_listed, charts.strata[listed], "")
    return cohort


def _match(
    roster: Roster, charts: Roster, role: str, reading: Reading
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Pairs of a cohort's row and a chart, or _NONE, in the cohort's order."""
    # In CSV, `sample` puts an apostrophe before an id that a spreadsheet would take for a formula.
    known = charts.ids.is_in(roster.ids.implode())
    ids = charts.ids.zip_with(known, charts.ids.str.replace(r"^'([=+\-@])", "$1"))
    left, right = pl.DataFrame({"id": roster.ids}), pl.DataFrame({"id": ids})
    if roster.index_times is not None and charts.index_times is not None:
        left, right = (
            left.with_columns(at=roster.index_times),
            right.with_columns(at=charts.index_times),
        )
    keys, right = left.columns, right.with_row_index("chart")
    strangers = right.join(left, keys, "anti")["id"]
    absent = strangers.filter(~strangers.is_in(roster.ids.implode()))
    refuse_respelled(absent, roster.ids, role)
    if len(strangers) == len(ids):
        raise file_error(
            role,
            f"it has no {'id' if len(absent) else 'index date'} in common with the cohort. It has "
            f"{some(ids.head(3))}; the cohort has {some(roster.ids.head(3))}.",
        )
    if len(strangers):
        message = (
            f"{len(strangers):,} of {len(ids):,} rows of the {role} file are not in the cohort"
        )
        reading.account.skip(role, "rows", len(strangers), "not in the cohort")
        reading.note("charts_not_found", f"{message}, and are left out.")
    if reading.labels == "unread":
        right = right.unique(keys, keep="first")
    pairs = left.with_row_index("row").join(right, keys, "left").sort("row", "chart")
    return pairs["row"].cast(pl.Int64).to_numpy(), pairs["chart"].cast(pl.Int64).fill_null(
        _NONE
    ).to_numpy()


def _spread(column: Column, listed: NDArray[np.int64]) -> Column:
    taken = column.take(np.maximum(listed, 0))
    return replace(taken, text=taken.text.set(pl.Series(listed == _NONE), None))

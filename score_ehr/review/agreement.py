"""Merge several reviewers' answers into one label for each chart, and measure their agreement."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray
from typing_extensions import TypedDict

from score_ehr.cohort.cohort import Cohort
from score_ehr.cohort.patient_rows import PatientRows
from score_ehr.diagnostics import CohortWarning
from score_ehr.io.cells import SETTLED, UNLABELLED, UNSURE, is_settled, without_settled_offset
from score_ehr.io.input_usage import ALL_FILES
from score_ehr.io.read_context import ReadContext

_POOR_KAPPA = 0.6


class Agreement(TypedDict):
    """Agreement on the charts with two or more answers other than unsure.

    `kappa` is Fleiss' kappa, with quadratic weights if the label is graded. A chart is `tied` if
    half of its answers say that it is a case. Settling a chart removes it from `tied`, and
    changes nothing else.
    """

    charts: int
    agreed: int
    tied: int
    kappa: float | None


def with_chart_numbers(cohort: Cohort) -> Cohort:
    """Number the rows, giving the same number to those that are reviews of the same chart."""
    rows = cohort.patient_rows
    numbers = np.arange(len(rows.ids))
    if rows.groups() is not None:
        keys = rows.keys().get_columns()
        fingerprints = cohort.counts @ np.random.default_rng(0).random(cohort.counts.shape[1])
        covariates = [column.text for column in rows.covariates.values()]
        identical = _first_equal_rows([*keys, pl.Series(fingerprints), *covariates])
        if not cohort.is_precounted or _repeats_are_reviews(rows, identical):
            numbers = identical
    return replace(cohort, patient_rows=replace(rows, charts=numbers))


def _first_equal_rows(columns: list[pl.Series]) -> NDArray[np.int64]:
    """Return, for each row, the first row that has the same values."""
    table = pl.DataFrame([column.alias(str(k)) for k, column in enumerate(columns)])
    first = table.with_row_index("row").select(pl.col("row").first().over(table.columns))
    return first.to_series().cast(pl.Int64).to_numpy()


def _repeats_are_reviews(rows: PatientRows, identical: NDArray[np.int64]) -> bool:
    """Whether the identical rows of a wide table are reviews, and not visits with equal counts."""
    if rows.repeats_records or rows.weights is not None:
        return True
    if rows.labels is None:
        return False
    if rows.index_times is not None:
        return True
    lists_visits = (identical != _first_equal_rows([rows.ids])).any()
    return not lists_visits and bool((rows.labels != rows.labels[identical]).any())


def merge_reviews(cohort: Cohort, context: ReadContext) -> Cohort:
    """Merge the rows that `with_chart_numbers` found to be reviews of the same chart.

    A settled label takes priority. Otherwise the median decides, which for a binary label is the
    majority. A tie between case and control is unsure.
    """
    patient_rows, raw_answers = cohort.patient_rows, cohort.patient_rows.answers()
    if patient_rows.labels is not None:
        patient_rows = replace(patient_rows, labels=without_settled_offset(patient_rows.labels))
        cohort = replace(cohort, patient_rows=patient_rows)
    if patient_rows.groups() is None:
        return cohort
    answers = patient_rows.answers().copy()
    charts = (
        pl.DataFrame(
            {
                "chart": patient_rows.charts,
                "reviewed": (answers != UNLABELLED) | patient_rows.drawn(),
            }
        )
        .with_row_index("row")
        .group_by("chart", maintain_order=True)
        .agg("row", pl.col("reviewed").any())
        .filter(pl.col("reviewed") & (pl.col("row").list.len() > 1))
    )
    if charts.is_empty():
        return cohort
    keep, reviews, drawn = np.ones(len(answers), dtype=bool), {}, patient_rows.drawn()
    for rows in charts["row"].to_list():
        main_row = max(rows, key=lambda row: (drawn[row], -row))  # prefer the row with a weight
        reviews[main_row] = [
            answer for answer in raw_answers[rows].tolist() if answer != UNLABELLED
        ]
        keep[rows] = False
        keep[main_row] = True
        answers[main_row] = _final_label(reviews[main_row])
    reviews = _once_for_each_chart(reviews, patient_rows)
    _warn_of_disagreement(agreement(reviews.values()), context)
    rows, positions = np.flatnonzero(keep), np.cumsum(keep) - 1
    context.account.use(
        ALL_FILES, "rows", len(keep) - len(rows), "merged with another row of the same chart"
    )
    return replace(
        replace(cohort, patient_rows=replace(patient_rows, labels=answers)).take(rows),
        reviews={
            int(positions[row]): chart_answers
            for row, chart_answers in reviews.items()
            if len(chart_answers) > 1
        },
    )


def _once_for_each_chart(reviews: dict[int, list[int]], rows: PatientRows) -> dict[int, list[int]]:
    """A patient's answers are copied to each undated visit, but count only once towards κ."""
    first_rows: dict[tuple[object, ...], int] = {}
    for row, key in zip(reviews, rows.keys()[list(reviews)].rows(), strict=True):
        first_rows.setdefault((*key, *reviews[row]), row)
    return {row: reviews[row] for row in first_rows.values()}


def agreement(reviews: Iterable[list[int]]) -> Agreement | None:
    charts = [np.array(answers, np.int8) for answers in reviews]
    compared = [(chart, votes) for chart in charts if len(votes := _votes(chart)) > 1]
    if not compared:
        return None
    # With quadratic weights, κ is 1 minus the variance within charts over the total variance.
    within = [votes.var(ddof=1) for _, votes in compared]
    total = np.concatenate([votes for _, votes in compared]).var()
    return Agreement(
        charts=len(compared),
        agreed=within.count(0),
        tied=sum(
            _median(votes) == UNSURE and not is_settled(chart).any() for chart, votes in compared
        ),
        kappa=float(1 - np.mean(within) / total) if total else None,
    )


def _votes(answers: NDArray[np.int8]) -> NDArray[np.int8]:
    """Return the answers that name a level, and are not a settlement."""
    return answers[(answers >= 0) & ~is_settled(answers)]


def _median(votes: NDArray[np.int8]) -> int:
    """Return the median level, rounded down. It is UNSURE if half of the votes are for level 0."""
    if 2 * np.count_nonzero(votes) == len(votes):
        return UNSURE
    return int(np.median(votes))


def _final_label(reviews: list[int]) -> int:
    answers = np.array(reviews, np.int8)
    if is_settled(answers).any():
        answers = answers[is_settled(answers)] - SETTLED
    return _median(_votes(answers)) if reviews else UNLABELLED


def _warn_of_disagreement(summary: Agreement | None, context: ReadContext) -> None:
    if summary and (
        summary["tied"] or (summary["kappa"] is not None and summary["kappa"] < _POOR_KAPPA)
    ):
        advice = (
            f"{summary['tied']:,} have no majority, and count as unsure until they are settled."
            if summary["tied"]
            else "Charts with one reviewer may be equally unreliable. Clarify the case definition."
        )
        context.warn(
            CohortWarning.reviewers_disagree,
            f"Reviewers differ on {summary['charts'] - summary['agreed']:,} of "
            f"{summary['charts']:,} charts that have several labels (κ = "
            f"{summary['kappa']:.2f}). {advice}",
        )

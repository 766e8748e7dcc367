"""Charts that several reviewers have labelled: one label for each, and how far they agree."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import polars as pl
from typing_extensions import TypedDict

from score_ehr.cohort.cohort import Cohort
from score_ehr.diagnostics import CohortWarning
from score_ehr.io.accounting import ALL_FILES
from score_ehr.io.cells import SETTLED, UNLABELLED, UNSURE, plain_labels
from score_ehr.io.context import ReadContext

_POOR_KAPPA = 0.6


class Agreement(TypedDict):
    """Of the charts with two or more answers of yes or no. `kappa` is Fleiss's.

    Settling a chart takes it out of `tied`, and changes nothing else.
    """

    charts: int
    agreed: int
    tied: int
    kappa: float | None


def with_one_label_each(cohort: Cohort, context: ReadContext) -> Cohort:
    """Rows alike in all but the label are one chart.

    A settled label decides, or else the majority. A tie is unsure.
    """
    patient_rows, as_written = cohort.patient_rows, cohort.patient_rows.answers()
    if patient_rows.labels is not None:
        patient_rows = replace(patient_rows, labels=plain_labels(patient_rows.labels))
        cohort = replace(cohort, patient_rows=patient_rows)
    if patient_rows.groups() is None:
        return cohort
    fingerprints = cohort.counts @ np.random.default_rng(0).random(cohort.counts.shape[1])
    covariates = [column.text for column in patient_rows.covariates.values()]
    parts = [*patient_rows.keys().get_columns(), pl.Series(fingerprints), *covariates]
    alike = pl.DataFrame([part.alias(str(k)) for k, part in enumerate(parts)])
    answers = patient_rows.answers().copy()
    charts = (
        alike.with_columns(
            row=pl.int_range(pl.len()), reviewed=(answers != UNLABELLED) | patient_rows.drawn()
        )
        .group_by(alike.columns)
        .agg("row", pl.col("reviewed").any())
        .filter(pl.col("reviewed") & (pl.col("row").list.len() > 1))
    )
    if charts.is_empty():
        return cohort
    kept, reviews, drawn = np.ones(len(answers), dtype=bool), {}, patient_rows.drawn()
    for rows in charts["row"].to_list():
        first = max(rows, key=lambda row: (drawn[row], -row))  # the row that has the weight
        reviews[first] = [answer for answer in as_written[rows].tolist() if answer != UNLABELLED]
        kept[rows], kept[first], answers[first] = False, True, _verdict(reviews[first])
    _note_disagreement(agreement(reviews.values()), context)
    rows, positions = np.flatnonzero(kept), np.cumsum(kept) - 1
    context.account.use(
        ALL_FILES, "rows", len(kept) - len(rows), "joined to another row of the same chart"
    )
    return replace(
        replace(cohort, patient_rows=replace(patient_rows, labels=answers)).take(rows),
        reviews={int(positions[row]): given for row, given in reviews.items() if len(given) > 1},
    )


def agreement(reviews: Iterable[list[int]]) -> Agreement | None:
    several = [given for given in reviews if given.count(1) + given.count(0) > 1]
    if not several:
        return None
    votes = np.array([(given.count(1), given.count(0)) for given in several])
    sizes = votes.sum(axis=1)
    observed = ((votes * (votes - 1)).sum(axis=1) / (sizes * (sizes - 1))).mean()
    by_chance = ((votes.sum(axis=0) / sizes.sum()) ** 2).sum()
    return Agreement(
        charts=len(votes),
        agreed=int((votes.min(axis=1) == 0).sum()),
        tied=sum(given.count(1) == given.count(0) and not _settled(given) for given in several),
        kappa=float((observed - by_chance) / (1 - by_chance)) if by_chance < 1 else None,
    )


def _settled(answers: list[int]) -> list[int]:
    return [answer - SETTLED for answer in answers if answer > 1]


def _verdict(answers: list[int]) -> int:
    answers = _settled(answers) or answers
    cases, controls = answers.count(1), answers.count(0)
    return int(cases > controls) if cases != controls else UNSURE if answers else UNLABELLED


def _note_disagreement(found: Agreement | None, context: ReadContext) -> None:
    if found and (found["tied"] or (found["kappa"] is not None and found["kappa"] < _POOR_KAPPA)):
        advice = (
            f"{found['tied']:,} have no majority, and count as unsure until they are settled."
            if found["tied"]
            else "Charts with one reviewer may be as doubtful: make the definition clearer."
        )
        context.warn(
            CohortWarning.reviewers_disagree,
            f"Reviewers differ on {found['charts'] - found['agreed']:,} of {found['charts']:,} "
            f"charts that have several labels (κ = {found['kappa']:.2f}). {advice}",
        )

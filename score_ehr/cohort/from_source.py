"""Build a cohort from any source: collect its events, decide who has a row, and count."""

from dataclasses import replace
from typing import cast

import numpy as np
import polars as pl
from scipy import sparse

from score_ehr.cohort.cohort import Cohort
from score_ehr.cohort.event_counting import count_events
from score_ehr.cohort.patient_matching import match_patients, row_for_each_patient
from score_ehr.cohort.read_patient_rows import read_patient_rows
from score_ehr.cohort.sorted_events import EventLog
from score_ehr.cohort.source import EventTotals, Source, SourceSummary
from score_ehr.cohort.training_mismatch import warn_of_different_counting
from score_ehr.cohort.value_log import NO_RESULT, ValueLog
from score_ehr.counting_rules import CURRENT_VERSION
from score_ehr.diagnostics import CohortWarning
from score_ehr.io.read_context import ReadContext


def build_cohort(source: Source, layout: str, patients_were_given: bool) -> Cohort:
    """`patients_were_given` is false if the patients file was found among the cohort's files."""
    if source.is_precounted:
        return _from_precounted(source, layout)
    context, log = source.context, EventLog(source.context.limits)
    values = ValueLog(context)
    for events in source.events():
        log.add(events, values.add(events))
    summary = _summarise(source, log.totals(), layout)
    if summary.renamed_codes:
        log.rename(summary.renamed_codes)

    if source.patients is not None:
        rows = read_patient_rows(source.patients, context, source.derivable, source.charts)
    else:
        rows = summary.patient_rows or row_for_each_patient(log.patients(), source)
    rows = match_patients(log.patients(), rows, source)
    cohort = count_events(log, values, source, summary, rows)
    warn_of_different_counting(cohort, summary.has_dates, context)
    if summary.held_out_ids is None or not context.is_training:
        return cohort
    return _without_held_out(cohort, summary.held_out_ids, patients_were_given, context)


def _summarise(source: Source, totals: EventTotals, layout: str) -> SourceSummary:
    summary = source.summary(totals)
    return replace(
        summary,
        counting=summary.counting.model_copy(update={"layout": layout, "version": CURRENT_VERSION}),
    )


def _from_precounted(source: Source, layout: str) -> Cohort:
    """The events name their rows, so they go straight into the matrix without being sorted."""
    blocks, codes, height, size = [], pl.Series(dtype=pl.String), 0, 0
    values, measured = ValueLog(source.context), []
    for events in source.events():
        assert events.row is not None
        assert events.code is not None
        codes = cast(pl.Enum, events.code.dtype).categories
        rows, columns = events.row - height, events.code.to_physical().cast(pl.Int32).to_numpy()
        shape = rows.max(initial=-1) + 1, len(codes)
        blocks.append(sparse.csr_array((events.count, (rows, columns)), shape))
        if np.any(has_value := values.add(events) != NO_RESULT):
            measured.append(np.array([events.row[has_value], columns[has_value]]))
        height, size = height + shape[0], size + len(rows)
        source.context.limits.check("max_counts", size, "cohort")
    counts = sparse.vstack(blocks, format="csr")
    totals = dict(zip(codes, counts.sum(axis=0).tolist(), strict=True))
    summary = _summarise(source, EventTotals(height, totals), layout)
    assert summary.patient_rows is not None
    counts, lab_results = _for_patient_rows(counts, summary), None
    if measured:
        rows, columns = np.hstack(measured)
        numbers = np.arange(len(rows), dtype=np.int32)
        by_row = _for_patient_rows(
            sparse.csr_array((np.ones(len(rows), bool), (rows, numbers))), summary
        )
        lab_results = values.results(by_row, numbers, columns, None, codes.to_list())
    return Cohort(
        summary.patient_rows,
        codes.to_list(),
        counts,
        summary.counting,
        is_precounted=True,
        blank_counts=summary.blank_counts,
        unread_columns=summary.unread_columns,
        unread_counts=summary.unread_counts,
        lab_results=lab_results,
    )


def _for_patient_rows(by_table_row: sparse.csr_array, summary: SourceSummary) -> sparse.csr_array:
    """Give a matrix a row for each row of the cohort. The table's last rows may have no entries."""
    assert summary.patient_rows is not None
    width = by_table_row.shape[1]
    if summary.count_rows is None:
        by_table_row.resize(len(summary.patient_rows.ids), width)
        return by_table_row
    by_table_row.resize(summary.count_rows.max() + 1, width)
    return by_table_row[summary.count_rows]


def _without_held_out(
    cohort: Cohort, held_out_ids: pl.Series, patients_were_given: bool, context: ReadContext
) -> Cohort:
    """Leave the test split out of training, unless the caller's patients file asks for it."""
    ids = cohort.patient_rows.ids
    is_held_out = ids.is_in(held_out_ids.implode()).to_numpy()
    if not is_held_out.any():
        return cohort
    subjects = f"{ids.filter(is_held_out).n_unique():,} subjects of the split held_out"
    if patients_were_given or is_held_out.all():
        message = f"{subjects} are used in training, so they cannot be used to test the model."
        context.warn(CohortWarning.held_out_used, message)
        return cohort
    context.warn(CohortWarning.held_out_left_out, f"{subjects} are left out of training.")
    context.account.skip("patients", "rows", is_held_out.sum(), "held out")
    return cohort.take(np.flatnonzero(~is_held_out))

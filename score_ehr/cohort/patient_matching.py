"""Decide which of a source's patients get a row in the cohort."""

import numpy as np
import polars as pl

from score_ehr.cohort.derived_covariates import derived_kind
from score_ehr.cohort.patient_rows import PatientRows
from score_ehr.cohort.source import Source
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import CohortError, file_error, format_examples
from score_ehr.io.id_columns import reject_reformatted_ids
from score_ehr.io.read_context import ReadContext
from score_ehr.spelling import ID_NAMES


def row_for_each_patient(ids: pl.Series, source: Source) -> PatientRows:
    """Make one row for each patient, for a cohort that has no patients file."""
    context = source.context
    missing_covariates = [
        name
        for name in context.options.describing_columns
        if derived_kind(name) not in source.derivable and name not in context.optional_columns
    ]
    if missing_covariates or (context.needs_labels and source.charts is None):
        missing = (
            f"columns {format_examples(missing_covariates)}" if missing_covariates else "labels"
        )
        raise CohortError(
            f"The {missing} must be in a patients file, but none was given.", "patients"
        )
    if ids.is_empty():
        raise file_error("cohort", "it holds no patient.")
    return PatientRows(source.id_column or ID_NAMES[0], ids, None, None, {})


def match_patients(recorded: pl.Series, patient_rows: PatientRows, source: Source) -> PatientRows:
    """Reconcile the rows of the patients file with the patients `recorded` in the source."""
    context = source.context
    if patient_rows.ids.equals(recorded, check_names=False):
        return patient_rows
    has_record = patient_rows.ids.is_in(recorded.implode()).to_numpy()
    unlisted = recorded.filter(~recorded.is_in(patient_rows.ids.implode()))
    if not has_record.any():
        raise file_error(
            "patients",
            "it has no id in common with the cohort. It has "
            f"{format_examples(patient_rows.ids.head(3))}; the cohort has "
            f"{format_examples(recorded.head(3))}.",
        )
    reject_reformatted_ids(patient_rows.ids.filter(~has_record), unlisted, "patients")
    if absent := int((~has_record).sum()):
        keep = not source.lists_every_patient
        context.warn(
            CohortWarning.rows_without_events,
            f"{absent:,} of {len(has_record):,} rows of the patients file are not in the cohort "
            f"file, and are {'kept with no counts' if keep else 'left out'}.",
        )
        if not keep:
            context.account.skip("patients", "rows", absent, "not in the cohort")
            patient_rows = patient_rows.take(np.flatnonzero(has_record))
    if unlisted.is_empty():
        return patient_rows
    missing_columns = (
        "covariates" if patient_rows.covariates else _missing_index_dates(patient_rows, context)
    )
    keep = not (context.options.listed_only or missing_columns)
    message = f"{len(unlisted):,} patients are not in the patients file, and are "
    message += "kept as unlabelled." if keep else "left out."
    if missing_columns and context.is_training and not context.options.listed_only:
        message += (
            f" To use them in training, list them with their {missing_columns} and a blank label."
        )
    context.warn(CohortWarning.unlisted_patients, message)
    return patient_rows.with_unlabelled(unlisted) if keep else patient_rows


def _missing_index_dates(patient_rows: PatientRows, context: ReadContext) -> str | None:
    """Return "index dates" if unlisted patients would need their own, and otherwise None.

    A MEDS label file cannot list unlabelled patients. If it has a single prediction time, they can
    share that time in training.
    """
    times = patient_rows.index_times
    if times is None or (patient_rows.predicts and context.is_training and np.ptp(times) == 0):
        return None
    return "index dates"

"""Read a cohort from its files, whatever their layout."""

from dataclasses import dataclass, replace

from score_ehr.cohort.cohort import Cohort
from score_ehr.cohort.non_code_columns import reject_row_of_totals, without_non_codes
from score_ehr.cohort.patient_rows import PatientRows
from score_ehr.cohort.placeholder_values import warn_of_placeholder_counts, warn_of_placeholder_ids
from score_ehr.cohort.read_patient_rows import read_patient_rows
from score_ehr.cohort.windows import stops_at_index
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import CohortError, quote
from score_ehr.io.code_map import read_code_map
from score_ehr.io.cohort_files import CohortFiles
from score_ehr.io.labels import label_coding
from score_ehr.io.read_context import ReadContext
from score_ehr.review.agreement import merge_reviews, with_chart_numbers
from score_ehr.review.chart_labels import with_charts
from score_ehr.workflows.cached_counts import count_or_reuse
from score_ehr.workflows.open_files import open_cohort


@dataclass(frozen=True)
class CountedFiles:
    """A cohort, and the files of charts that have not been applied to it yet, by their role."""

    cohort: Cohort
    charts: dict[str, PatientRows]


def read_cohort(files: CohortFiles, context: ReadContext) -> Cohort:
    return with_labels(count_files(files, context), context)


def count_files(files: CohortFiles, context: ReadContext) -> CountedFiles:
    with open_cohort(files, context) as opened:
        if files.code_map is not None:
            context = replace(context, code_map=read_code_map(files.code_map, context))
        cohort = count_or_reuse(files, opened, context)
        cohort = replace(cohort, code_map=context.code_map)
        if opened.table is not None:
            reject_row_of_totals(cohort)
            if context.is_training:
                cohort = without_non_codes(cohort, context)
        warn_of_placeholder_ids(cohort, context)
        warn_of_placeholder_counts(cohort, context)
        # The cohort already has every covariate that a charts file lacks.
        lenient = replace(context, optional_columns=context.options.describing_columns)
        charts = {
            table.file.role: read_patient_rows(table, lenient, (), opened.patients or opened.table)
            for table in opened.charts
        }
    if cohort.blank_counts:
        message = f"{cohort.blank_counts:,} blank counts were read as zero."
        context.warn(CohortWarning.blank_counts, message)
    return CountedFiles(cohort, charts)


def for_phenotype(counted: CountedFiles, context: ReadContext) -> CountedFiles:
    """Take the labels from the one of a panel's `label_columns` that the option `label` names."""
    name, coding = context.options.label, label_coding(context.options)
    tables = [counted.cohort.patient_rows, *counted.charts.values()]
    if context.labels == "unread":
        rows, *charts = (replace(table, weights=None, strata=None) for table in tables)
    elif any(name in table.label_columns for table in tables):
        rows, *charts = (
            replace(table, labels=coding.read(column))
            if (column := table.label_columns.get(name))
            else table
            for table in tables
        )
    else:
        raise CohortError(f"No file has its label column {quote(name)}.", "config.label")
    return CountedFiles(
        replace(counted.cohort, patient_rows=rows), dict(zip(counted.charts, charts, strict=True))
    )


def with_labels(counted: CountedFiles, context: ReadContext) -> Cohort:
    """Apply the charts, and merge the answers of several reviewers."""
    cohort = counted.cohort if context.labels == "unread" else with_chart_numbers(counted.cohort)
    for role, charts in counted.charts.items():
        cohort = with_charts(cohort, charts, role, context)
    if context.labels != "unread":
        cohort = merge_reviews(cohort, context)
    rows = cohort.patient_rows
    has_window = context.options.windowed or stops_at_index(rows, context)
    if not (cohort.is_precounted or has_window) and rows.groups() is not None:
        context.warn(
            CohortWarning.repeated_rows,
            "Some patients have several rows, and with no window each row counts all their events.",
        )
    return cohort

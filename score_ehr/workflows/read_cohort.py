"""Read a cohort from its files, whatever their layout."""

from dataclasses import replace

from score_ehr.cohort.cohort import Cohort
from score_ehr.cohort.non_code_columns import reject_row_of_totals, without_non_codes
from score_ehr.cohort.placeholder_values import warn_of_placeholder_counts, warn_of_placeholder_ids
from score_ehr.cohort.read_patient_rows import read_patient_rows
from score_ehr.cohort.windows import stops_at_index
from score_ehr.diagnostics import CohortWarning
from score_ehr.io.code_map import read_code_map
from score_ehr.io.cohort_files import CohortFiles
from score_ehr.io.context import ReadContext
from score_ehr.review.agreement import merge_reviews, with_chart_numbers
from score_ehr.review.chart_labels import with_charts
from score_ehr.workflows.cached_counts import count_or_reuse
from score_ehr.workflows.open_files import open_cohort


def read_cohort(files: CohortFiles, context: ReadContext) -> Cohort:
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
        if context.labels != "unread":
            cohort = with_chart_numbers(cohort)
        # The cohort already has every covariate that a charts file lacks.
        lenient = replace(context, optional_columns=context.options.describing_columns)
        for table in opened.charts:
            charts = read_patient_rows(table, lenient, (), opened.patients or opened.table)
            cohort = with_charts(cohort, charts, table.file.role, context)
    if cohort.blank_counts:
        message = f"{cohort.blank_counts:,} blank counts were read as zero."
        context.warn(CohortWarning.blank_counts, message)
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

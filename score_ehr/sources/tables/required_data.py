"""What the options require of a source, so that it reads no more than that."""

from score_ehr.cohort.derived_covariates import UTILIZATION, derived_kind
from score_ehr.cohort.read_patient_rows import has_prediction_time
from score_ehr.cohort.source import Source
from score_ehr.options import CohortOptions


def missing_covariates(source: Source) -> list[str]:
    """The covariates and subgroups that are not columns of the tables that define the rows."""
    own_table = source.files.table if source.is_single_table else None
    tables = [table for table in (source.patients, source.charts, own_table) if table is not None]
    return [
        name
        for name in source.context.options.describing_columns
        if all(table.find(name) is None for table in tables)
    ]


def use_of_dates(options: CohortOptions) -> str | None:
    """What cannot be done without the dates of events, in words for an error message."""
    if options.windowed:
        return "the window"
    return "`count_days`" if options.count_days else None


def needs_dates(source: Source, derives_age: bool) -> bool:
    """Parsing dates is slow, and a date that is not needed should not cause an error."""
    options, trained = source.context.options, source.context.trained
    rows = source.patients or (source.files.table if source.is_single_table else None)
    return (
        use_of_dates(options) is not None
        or derives_age
        or (rows is not None and has_prediction_time(rows))
        or (trained is not None and trained.counting.stops_at_index)
        or UTILIZATION in map(derived_kind, missing_covariates(source))
    )

"""Count a cohort's events, or reuse the counts from an earlier task on the same stored files."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from datetime import date
from typing import Any

from score_ehr.cohort.cohort import Cohort
from score_ehr.cohort.from_source import build_cohort
from score_ehr.cohort.read_patient_rows import find_label
from score_ehr.cohort.windows import future_days_in_window
from score_ehr.diagnostics import CohortWarning
from score_ehr.io.cohort_files import CohortFiles
from score_ehr.io.read_context import ReadContext, ReadLog
from score_ehr.options import CohortOptions
from score_ehr.persistence.cohort_cache import UNCOUNTED_ROLES, StoredFiles
from score_ehr.workflows.open_files import OpenFiles

# These options are used only after the events have been counted.
_LATER_OPTIONS = {"prevalence", "min_patients"}


@dataclass(frozen=True)
class CountedCohort:
    cohort: Cohort
    log: dict[str, Any]  # what counting added to each field of the `ReadLog`
    day: str


def count_or_reuse(files: CohortFiles, opened: OpenFiles, context: ReadContext) -> Cohort:
    """Return the cohort before any charts are applied. The log is the same either way."""

    def count() -> Cohort:
        return build_cohort(opened.source(context), opened.layout, files.patients is not None)

    if not isinstance(files, StoredFiles) or files.cache is None:
        return count()

    def count_with_log() -> CountedCohort:
        with _recording(context.log) as log:
            return CountedCohort(count(), log, date.today().isoformat())

    counted = files.cache.get_or_compute(
        _inputs(files, opened, context), count_with_log, lambda c: _is_current(c, context)
    )
    _add_to_log(counted.log, context.log)
    return counted.cohort


def _inputs(files: StoredFiles, opened: OpenFiles, context: ReadContext) -> dict[str, object]:
    """Return everything that the counts depend on."""
    option_names = CohortOptions.model_fields.keys() - _LATER_OPTIONS
    tables = opened.table, opened.patients
    return {
        # Every field of the context is included, unless it is replaced below.
        **{field.name: getattr(context, field.name) for field in fields(context)},
        **dict.fromkeys(("progress", "log", "code_map")),
        "options": context.options.model_dump(mode="json", include=option_names),
        "trained": not context.is_training,
        "year": date.today().year,  # it decides how two-digit years and far future dates are read
        "files": sorted(item for item in files.digests().items() if item[0] not in UNCOUNTED_ROLES),
        # A charts file can change the layout that is detected, and the id that joins the files.
        "layout": opened.layout,
        "ids": [table and [table.id_position] for table in tables],
        "charts": _supplied_by_charts(opened, context),
    }


def _supplied_by_charts(opened: OpenFiles, context: ReadContext) -> dict[str, object]:
    """Return what a source may ask of the charts. It reads none of their rows."""
    charts = opened.charts[:1]
    return {
        "columns": [
            name
            for table in charts
            for name in context.options.describing_columns
            if table.find(name) is not None
        ],
        "labels": [find_label(table) is not None for table in charts if context.needs_labels],
    }


def _is_current(counted: CountedCohort, context: ReadContext) -> bool:
    """Whether the log still holds. Its warning about windows that have not ended changes daily."""
    index = counted.cohort.patient_rows.index_times
    if counted.day == date.today().isoformat() or index is None:
        return True
    if any(w["code"] == CohortWarning.window_not_over.name for w in counted.log["warnings"]):
        return False
    bounds = counted.cohort.window_bounds(context)
    return bounds is None or not future_days_in_window(index, bounds[1]).any()


@contextmanager
def _recording(log: ReadLog) -> Iterator[dict[str, Any]]:
    """Divert the additions to a log into the yielded dictionary, unless the block fails.

    The open tables already refer to the log, so its contents are exchanged in place.
    """
    earlier = dict(vars(log))
    recorded: dict[str, Any] = {}
    vars(log).update(vars(ReadLog()))

    def restore() -> None:
        recorded.update(vars(log), account=log.account.entries())
        vars(log).update(earlier)

    try:
        yield recorded
    except BaseException:
        restore()
        _add_to_log(recorded, log)  # `inspect` shows how far reading got
        raise
    restore()


def _add_to_log(recorded: dict[str, Any], log: ReadLog) -> None:
    for name, additions in recorded.items():
        target = getattr(log, name)
        if target is log.account:
            for entry in additions:
                add = target.use if entry["used"] else target.skip
                for items in (entry["names"], entry["number"] - len(entry["names"])):
                    add(entry["file"], entry["unit"], items, entry["fate"])
        elif isinstance(target, list):
            target.extend([item for item in additions if item not in target])
        else:
            target.update(additions)

"""From files to a cohort, whatever their layout."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import PurePosixPath

from score_ehr.cohort.assembly import assemble
from score_ehr.cohort.charts import with_charts
from score_ehr.cohort.errors import CohortError, file_error, some
from score_ehr.cohort.events import EventLog
from score_ehr.cohort.files import CohortFiles
from score_ehr.cohort.long import CODE_NAMES, read_long
from score_ehr.cohort.meds import is_meds, meds_shards, read_meds
from score_ehr.cohort.omop import omop_tables, read_omop
from score_ehr.cohort.records import Cohort, Reading, Roster
from score_ehr.cohort.reviews import with_one_label_each
from score_ehr.cohort.roster import read_roster
from score_ehr.cohort.tables import Source, Table, open_members, open_single, open_table
from score_ehr.cohort.timeline import derived_kind
from score_ehr.cohort.wide import read_wide


@dataclass(frozen=True)
class OpenCohort:
    layout: str
    members: list[Source]
    table: Table | None  # of a wide or long cohort
    patients: Table | None  # gives the rows of a cohort of events
    charts: Table | None  # speaks of some of the cohort's rows


@contextmanager
def open_cohort(files: CohortFiles, reading: Reading) -> Iterator[OpenCohort]:
    with ExitStack() as stack:
        members = stack.enter_context(open_members(files.cohort, "cohort", reading.limits))
        beside = [member for member in members if _holds_labels(member)] if members[1:] else []
        members = [member for member in members if member not in beside]
        if files.patients is not None:
            beside = [stack.enter_context(open_single(files.patients, "patients", reading.limits))]
        if len(beside) > 1:
            names = some(member.part for member in beside)
            raise file_error(
                "cohort", f"it holds several label files: {names}. Give one as `patients`."
            )
        layout, table = _layout(members, reading)
        patients = None
        for source in beside:
            source.role = "patients"
            patients = open_table(source, reading)
        charts = None
        if files.charts is not None:
            source = stack.enter_context(open_single(files.charts, "charts", reading.limits))
            charts = open_table(source, reading)
        if (
            table is not None
            and patients is not None
            and _has_own_rows(layout, table, patients, reading)
        ):
            if charts is not None:
                raise file_error(
                    "patients",
                    "this cohort describes its own rows, so give either this or the charts file.",
                )
            patients, charts = None, patients
        yield OpenCohort(layout, members, table, patients, charts)


def _has_own_rows(layout: str, table: Table, patients: Table, reading: Reading) -> bool:
    """A wide table does, and so does a long one that holds what the patients file lacks."""
    return layout == "wide" or any(
        patients.find(name) is None and table.find(name) is not None
        for name in reading.options.covariate_names
    )


def _holds_labels(member: Source) -> bool:
    return PurePosixPath(member.part).name.lower().startswith(("label", "patients."))


def _layout(members: list[Source], reading: Reading) -> tuple[str, Table | None]:
    options = reading.options
    if options.layout in ("omop", "meds"):
        return options.layout, None
    if len(members) == 1:
        table = open_table(members[0], reading)
        if options.layout is None and is_meds(table):
            return "meds", None
        has_codes = table.optional("code_column", CODE_NAMES) is not None
        return options.layout or ("long" if has_codes else "wide"), table
    if options.layout is None and omop_tables(members):
        return "omop", None
    if options.layout is None and meds_shards(members):
        return "meds", None
    raise file_error(
        "cohort",
        "a folder or zip must hold one table, OMOP tables or MEDS shards. "
        f"It holds {some(member.part for member in members)}.",
    )


def read_cohort(files: CohortFiles, reading: Reading) -> Cohort:
    with open_cohort(files, reading) as opened:
        cohort = _read_layout(opened, reading)
        if opened.charts is not None:
            # The cohort's own reading has already insisted on whatever the charts lack.
            lenient = replace(reading, optional_columns=reading.options.describing_columns)
            beside = opened.patients or opened.table
            charts = read_roster(opened.charts, lenient, (), beside)
            cohort = with_charts(cohort, charts, opened.charts.source.role, reading)
    if cohort.blank_counts:
        reading.note("blank_counts", f"{cohort.blank_counts:,} blank counts were read as zero.")
    return cohort if reading.labels == "unread" else with_one_label_each(cohort, reading)


def _read_layout(opened: OpenCohort, reading: Reading) -> Cohort:
    roster = None
    if opened.layout == "omop":
        log = read_omop(opened.members, reading)
    elif opened.table is None:
        shards = meds_shards(opened.members) if opened.members[1:] else opened.members
        log = read_meds(shards, reading)
    elif opened.layout == "long":
        log, roster = read_long(opened.table, reading, opened.patients is None, opened.charts)
    else:
        return _read_wide(opened.table, opened.charts, reading)
    if opened.patients is not None:
        roster = read_roster(opened.patients, reading, log.derivable, opened.charts)
    return assemble(log, roster or _everyone(log, opened.charts, reading), reading)


def _read_wide(table: Table, charts: Table | None, reading: Reading) -> Cohort:
    if reading.options.windowed:
        reading.note(
            "window_not_applied",
            "A wide table has no event dates, so its counts are taken to be those of the window.",
        )
    try:
        return read_wide(table, reading, charts)
    except CohortError as error:
        if charts is None or error.row is None or error.field != "cohort":
            raise
        advice = (
            " The cohort has no column 'code', so it was read as wide. If it lists events, set "
            "`code_column`."
        )
        raise CohortError(error.message + advice, error.field, error.row, error.column) from None


def _everyone(log: EventLog, charts: Table | None, reading: Reading) -> Roster:
    """With no patients file, each person of an OMOP or MEDS cohort is a row."""
    needed = [
        name
        for name in reading.options.describing_columns
        if derived_kind(name) not in log.derivable and name not in reading.optional_columns
    ]
    if needed or (reading.needs_labels and charts is None):
        what = f"columns {some(needed)}" if needed else "labels"
        raise CohortError(
            f"The {what} must come in a patients file, and none was given.", "patients"
        )
    if log.patients().is_empty():
        raise file_error("cohort", "it holds no patient.")
    id_column = "person_id" if log.layout == "omop" else "subject_id"
    return Roster(id_column, log.patients(), None, None, {})

"""From files to a cohort, whatever their layout."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import PurePosixPath

from score_ehr.cohort.assembly import assemble
from score_ehr.cohort.errors import CohortError, file_error, some
from score_ehr.cohort.events import EventLog
from score_ehr.cohort.files import CohortFiles
from score_ehr.cohort.long import CODE_NAMES, read_long
from score_ehr.cohort.meds import is_meds, meds_shards, read_meds
from score_ehr.cohort.omop import omop_tables, read_omop
from score_ehr.cohort.records import Cohort, Reading, Roster
from score_ehr.cohort.roster import RosterBuilder
from score_ehr.cohort.tables import Source, Table, open_members, open_single, open_table
from score_ehr.cohort.timeline import derived_kind
from score_ehr.cohort.wide import read_wide


@dataclass(frozen=True)
class OpenCohort:
    layout: str
    members: list[Source]
    table: Table | None  # of a wide or long cohort
    patients: Table | None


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
        yield OpenCohort(layout, members, table, patients)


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
    cohort = _read_layout(files, reading)
    if cohort.blank_counts:
        reading.note("blank_counts", f"{cohort.blank_counts:,} blank counts were read as zero.")
    return cohort


def _read_layout(files: CohortFiles, reading: Reading) -> Cohort:
    with open_cohort(files, reading) as opened:
        roster = None
        if opened.layout == "omop":
            log = read_omop(opened.members, reading)
        elif opened.table is None:
            shards = meds_shards(opened.members) if opened.members[1:] else opened.members
            log = read_meds(shards, reading)
        elif opened.layout == "long":
            log, roster = read_long(opened.table, reading, alone=opened.patients is None)
        else:
            _check_wide(opened, reading)
            return read_wide(opened.table, reading)
        if opened.patients is not None:
            roster = _read_roster(opened.patients, log, reading)
        return assemble(log, roster or _everyone(log, reading), reading)


def _check_wide(opened: OpenCohort, reading: Reading) -> None:
    if opened.patients is not None:
        raise file_error(
            "patients",
            "it goes with a table of events, but the cohort has no column 'code' and was read as "
            "wide. Set `code_column`, or put the labels and covariates in the wide table.",
        )
    if reading.options.windowed:
        reading.note(
            "window_not_applied",
            "A wide table has no event dates, so its counts are taken to be those of the window.",
        )


def _read_roster(table: Table, log: EventLog, reading: Reading) -> Roster:
    builder = RosterBuilder(table, reading, log.derivable)
    for batch in table.batches(builder.positions):
        builder.add(batch)
    return builder.build()


def _everyone(log: EventLog, reading: Reading) -> Roster:
    """With no patients file, each person of an OMOP or MEDS cohort is a row."""
    needed = [n for n in reading.options.covariate_names if derived_kind(n) not in log.derivable]
    if reading.labels == "required" or needed:
        what = f"covariates {some(needed)}" if needed else "labels"
        raise CohortError(
            f"The {what} must come in a patients file, and none was given.", "patients"
        )
    if log.patients().is_empty():
        raise file_error("cohort", "it holds no patient.")
    id_column = "person_id" if log.layout == "omop" else "subject_id"
    return Roster(id_column, log.patients(), None, None, {})

"""The files of a cohort, each given its part: events or counts, patients, charts."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import PurePosixPath

from score_ehr.errors import CohortError, file_error, some
from score_ehr.io.cohort_files import CohortFiles, File
from score_ehr.io.context import Reading
from score_ehr.io.id_columns import choose_ids
from score_ehr.io.input_files import Source, open_members
from score_ehr.io.tables.base import Table
from score_ehr.io.tables.formats import open_shards, open_table
from score_ehr.io.tables.shards import is_data
from score_ehr.sources.fhir import is_fhir
from score_ehr.sources.long.source import CODE_NAMES
from score_ehr.sources.meds import MEDS_FIELDS, SPLITS, is_meds, meds_shards
from score_ehr.sources.omop import is_omop

ID_COLUMNS = {"omop": "person_id", "meds": "subject_id", "fhir": "patient_id"}


@dataclass(frozen=True)
class OpenCohort:
    layout: str
    members: list[Source]
    table: Table | None  # of a wide or long cohort
    patients: Table | None  # gives the rows of a cohort of events
    charts: Table | None  # speaks of some of the cohort's rows
    later_charts: Table | None = None  # if the patients file took that part


@contextmanager
def open_cohort(files: CohortFiles, reading: Reading) -> Iterator[OpenCohort]:
    with ExitStack() as stack:

        def table_of(file: File, role: str) -> Table:
            return open_shards(
                stack.enter_context(open_members(file, role, reading.limits)), role, reading
            )

        members = stack.enter_context(open_members(files.cohort, "cohort", reading.limits))
        beside = list(filter(_holds_labels, members)) if members[1:] else []
        members = [member for member in members if not (beside and _holds_labels(member))]
        layout, table = _layout(members, reading)
        if files.patients is None:
            patients = _labels_beside(beside, reading)
        else:
            patients = table_of(files.patients, "patients")
            reading.account.skip(
                "cohort", "files", [m.part for m in beside], "a patients file was given"
            )
        charts = None if files.charts is None else table_of(files.charts, "charts")
        choose_ids(list(filter(None, (table, patients, charts))), reading, ID_COLUMNS.get(layout))
        if table and patients and _has_own_rows(layout, table, patients, reading):
            yield OpenCohort(layout, members, table, None, patients, charts)
        else:
            yield OpenCohort(layout, members, table, patients, charts)


def _has_own_rows(layout: str, table: Table, patients: Table, reading: Reading) -> bool:
    """A wide table does, and so does a long one that holds what the patients file lacks."""
    return layout == "wide" or any(
        patients.find(name) is None and table.find(name) is not None
        for name in reading.options.covariate_names
    )


def _holds_labels(member: Source) -> bool:
    path = PurePosixPath(member.part.lower())
    # An archive's own folder may be called anything.
    is_shard = "labels" in path.parent.parts[-3:] and "data" not in path.parent.parts[-2:]
    is_shard = is_shard and path.suffix == ".parquet" and "metadata" not in path.parent.parts
    is_named = path.name.startswith(("label", "patients.")) and "json" not in path.name
    return is_data(member) and (is_named or is_shard)


def _labels_beside(files: list[Source], reading: Reading) -> Table | None:
    named = [
        file for file in files if "labels" not in PurePosixPath(file.part.lower()).parent.parts
    ]
    reading.account.skip(
        "cohort", "files", [f.part for f in files if named and f not in named], "other labels"
    )
    files = named or files
    if not files:
        return None
    folders = {
        tuple(p for p in PurePosixPath(f.part).parent.parts if p not in SPLITS) for f in files
    }
    are_shards = not named and all(
        PurePosixPath(f.part).stem.strip("part-_0123456789") in ("", *SPLITS) for f in files
    )
    if files[1:] and not (are_shards and len(folders) == 1):
        names = some(file.part for file in files)
        raise file_error(
            "cohort", f"it holds several label files: {names}. Give one as `patients`."
        )
    for file in files:
        file.role = "patients"
    return open_shards(files, "patients", reading)


def _layout(members: list[Source], reading: Reading) -> tuple[str, Table | None]:
    stated = reading.options.layout
    if stated in ID_COLUMNS:
        return stated, None
    if stated is None:
        if is_fhir(members):
            return "fhir", None
        if members[1:] and is_omop(members):
            return "omop", None
        if members[1:] and (shards := meds_shards(members)) and _may_be_meds(shards[0], reading):
            return "meds", None
    try:
        table = open_shards(members, "cohort", reading)
    except CohortError as error:
        if len(members) == 1 or error.row is not None:
            raise
        raise file_error(
            "cohort",
            "a folder or zip must hold one table or its shards, OMOP tables, MEDS shards or FHIR "
            f"NDJSON. It holds {some(member.part for member in members)}. {error.message}",
        ) from None
    if stated is None and not members[1:] and is_meds(table):
        return "meds", None
    has_codes = table.optional("code_column", CODE_NAMES) is not None
    return stated or ("long" if has_codes else "wide"), table


def _may_be_meds(shard: Source, reading: Reading) -> bool:
    table = open_table(shard, reading)
    return table.header_row is None and all(table.find(name) is not None for name in MEDS_FIELDS)

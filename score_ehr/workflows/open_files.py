"""The files of a cohort, each given its part: events or counts, patients, charts."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import PurePosixPath

from score_ehr.errors import CohortError, file_error, format_examples
from score_ehr.io.cohort_files import CohortFiles, File
from score_ehr.io.context import ReadContext
from score_ehr.io.id_columns import choose_ids
from score_ehr.io.input_files import InputFile, open_members
from score_ehr.io.tables.base import Table
from score_ehr.io.tables.formats import open_shards, open_table
from score_ehr.io.tables.shards import is_data
from score_ehr.sources.fhir import is_fhir
from score_ehr.sources.long.source import CODE_NAMES
from score_ehr.sources.meds import MEDS_FIELDS, SPLITS, is_meds, meds_shards
from score_ehr.sources.omop import is_omop

ID_COLUMNS = {"omop": "person_id", "meds": "subject_id", "fhir": "patient_id"}


@dataclass(frozen=True)
class OpenFiles:
    layout: str
    members: list[InputFile]
    table: Table | None  # of a wide or long cohort
    patients: Table | None  # gives the rows of a cohort of events
    charts: Table | None  # speaks of some of the cohort's rows
    later_charts: Table | None = None  # if the patients file took that part


@contextmanager
def open_cohort(files: CohortFiles, context: ReadContext) -> Iterator[OpenFiles]:
    with ExitStack() as stack:

        def table_of(file: File, role: str) -> Table:
            return open_shards(
                stack.enter_context(open_members(file, role, context.limits)), role, context
            )

        members = stack.enter_context(open_members(files.cohort, "cohort", context.limits))
        beside = list(filter(_holds_labels, members)) if members[1:] else []
        members = [member for member in members if not (beside and _holds_labels(member))]
        layout, table = _layout(members, context)
        if files.patients is None:
            patients = _labels_beside(beside, context)
        else:
            patients = table_of(files.patients, "patients")
            context.account.skip(
                "cohort", "files", [m.part for m in beside], "a patients file was given"
            )
        charts = None if files.charts is None else table_of(files.charts, "charts")
        choose_ids(list(filter(None, (table, patients, charts))), context, ID_COLUMNS.get(layout))
        if table and patients and _has_own_rows(layout, table, patients, context):
            yield OpenFiles(layout, members, table, None, patients, charts)
        else:
            yield OpenFiles(layout, members, table, patients, charts)


def _has_own_rows(layout: str, table: Table, patients: Table, context: ReadContext) -> bool:
    """A wide table does, and so does a long one that holds what the patients file lacks."""
    return layout == "wide" or any(
        patients.find(name) is None and table.find(name) is not None
        for name in context.options.covariate_names
    )


def _holds_labels(member: InputFile) -> bool:
    path = PurePosixPath(member.part.lower())
    # An archive's own folder may be called anything.
    is_shard = "labels" in path.parent.parts[-3:] and "data" not in path.parent.parts[-2:]
    is_shard = is_shard and path.suffix == ".parquet" and "metadata" not in path.parent.parts
    is_named = path.name.startswith(("label", "patients.")) and "json" not in path.name
    return is_data(member) and (is_named or is_shard)


def _labels_beside(files: list[InputFile], context: ReadContext) -> Table | None:
    named = [
        file for file in files if "labels" not in PurePosixPath(file.part.lower()).parent.parts
    ]
    context.account.skip(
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
        names = format_examples(file.part for file in files)
        raise file_error(
            "cohort", f"it holds several label files: {names}. Give one as `patients`."
        )
    for file in files:
        file.role = "patients"
    return open_shards(files, "patients", context)


def _layout(members: list[InputFile], context: ReadContext) -> tuple[str, Table | None]:
    stated = context.options.layout
    if stated in ID_COLUMNS:
        return stated, None
    if stated is None:
        if is_fhir(members):
            return "fhir", None
        if members[1:] and is_omop(members):
            return "omop", None
        if members[1:] and (shards := meds_shards(members)) and _may_be_meds(shards[0], context):
            return "meds", None
    try:
        table = open_shards(members, "cohort", context)
    except CohortError as error:
        if len(members) == 1 or error.row is not None:
            raise
        raise file_error(
            "cohort",
            "a folder or zip must hold one table or its shards, OMOP tables, MEDS shards or FHIR "
            f"NDJSON. It holds {format_examples(member.part for member in members)}. "
            f"{error.message}",
        ) from None
    if stated is None and not members[1:] and is_meds(table):
        return "meds", None
    has_codes = table.optional("code_column", CODE_NAMES) is not None
    return stated or ("long" if has_codes else "wide"), table


def _may_be_meds(shard: InputFile, context: ReadContext) -> bool:
    table = open_table(shard, context)
    return table.header_row is None and all(table.find(name) is not None for name in MEDS_FIELDS)

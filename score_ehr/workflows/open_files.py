"""Open a cohort's files and determine the role of each: events or counts, patients, charts."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import PurePosixPath

from score_ehr.cohort.source import Source, SourceFiles
from score_ehr.errors import CohortError, file_error, format_examples
from score_ehr.io.cohort_files import CohortFiles, File
from score_ehr.io.database.address_variable import DatabaseReference
from score_ehr.io.database.open_as_cohort import open_database
from score_ehr.io.database.table_or_query import DatabaseMember
from score_ehr.io.id_columns import choose_id_columns
from score_ehr.io.input_files import InputFile, open_members
from score_ehr.io.read_context import ReadContext
from score_ehr.io.tables.base import Table
from score_ehr.io.tables.formats import open_shards
from score_ehr.io.tables.shards import is_data
from score_ehr.sources import source_types
from score_ehr.sources.meds import SPLITS
from score_ehr.table_mapping import SINGLE_TABLE, TableMapping, queries_in


@dataclass(frozen=True)
class OpenFiles:
    layout: str
    source_type: type[Source]
    cohort: SourceFiles
    patients: Table | None  # defines the rows of a cohort of events
    charts: list[Table]  # each adds labels to some of the cohort's rows
    sources: Mapping[str, TableMapping] | None  # the entries that describe the cohort's tables

    @property
    def table(self) -> Table | None:
        """The cohort's table, if its layout is a single table."""
        return self.cohort.table if self.source_type.is_single_table else None

    def source(self, context: ReadContext) -> Source:
        context = _with_sources(context, self.sources)
        return self.source_type(self.cohort, self.patients, next(iter(self.charts), None), context)


@contextmanager
def open_cohort(files: CohortFiles, context: ReadContext) -> Iterator[OpenFiles]:
    with ExitStack() as stack:

        def open_file(file: File, role: str) -> Table:
            return open_shards(
                stack.enter_context(open_members(file, role, context.limits)), role, context
            )

        members = list(stack.enter_context(_open_cohort_members(files.cohort, context)))
        label_files = list(filter(_is_label_file, members)) if members[1:] else []
        members = [member for member in members if not (label_files and _is_label_file(member))]
        patients_files = [file for file in label_files if _is_named_patients(file)]
        has_labels = bool(files.patients or files.charts) or len(label_files) > len(patients_files)
        sources = _sources_of_tables(context, members, label_files)
        cohort = SourceFiles(members, _for_detection(context, sources), patients_files, has_labels)
        layout, source_type = _detect_layout(cohort)
        if source_type.reads_patients_table:
            cohort = cohort.with_patients_table()
            label_files = [file for file in label_files if not _is_named_patients(file)]
            sources = _sources_of_tables(context, cohort.members, label_files)
        if sources is not context.options.sources and not cohort.are_several:
            stack.callback(_name_single_table, context, members[0].part)
        table = cohort.table if source_type.is_single_table else None
        if files.patients is None:
            patients = _open_bundled_labels(label_files, context)
        else:
            patients = open_file(files.patients, "patients")
            context.account.skip(
                "cohort", "files", [m.part for m in label_files], "a patients file was given"
            )
        charts = [] if files.charts is None else [open_file(files.charts, "charts")]
        choose_id_columns(
            [*filter(None, (table, patients)), *charts], context, source_type.id_column
        )
        if table and patients and (source_type.is_precounted or _lacks_covariates(patients, table)):
            # The cohort's table defines the rows, so the patients file can only add to them.
            charts.insert(0, patients)
            patients = None
        yield OpenFiles(layout, source_type, cohort, patients, charts, sources)


def _open_cohort_members(
    cohort: File, context: ReadContext
) -> AbstractContextManager[Sequence[InputFile]]:
    if isinstance(cohort, DatabaseReference):
        return open_database(cohort, context)
    if queries := queries_in(context.options.sources):
        raise CohortError(
            f"`sources` has a `query` for {format_examples(queries)}, but the cohort is not a "
            "database. A database can be read only from Python or the command line, as "
            "env:VARIABLE.",
            "config.sources",
        )
    return open_members(cohort, "cohort", context.limits)


def _sources_of_tables(
    context: ReadContext, members: list[InputFile], label_files: list[InputFile]
) -> Mapping[str, TableMapping] | None:
    """Leave out the queries that select labels. A lone query is read like a single file."""
    sources = context.options.sources
    if not sources or not queries_in(sources):
        return sources
    labels = {file.part for file in label_files}
    entries = {name: mapping for name, mapping in sources.items() if name not in labels}
    layout = context.options.layout or (context.trained and context.trained.counting.layout)
    if len(members) == 1 and layout != "tables" and not any(map(_is_named_patients, label_files)):
        entries[SINGLE_TABLE] = entries.pop(members[0].part)
    return entries


def _name_single_table(context: ReadContext, query_name: str) -> None:
    """Describe a lone query under its own name, or `--write-sources` would list it twice."""
    if description := context.log.tables.pop(SINGLE_TABLE, None):
        context.log.tables[query_name] = description | {"name": query_name}


def _for_detection(context: ReadContext, sources: Mapping[str, TableMapping] | None) -> ReadContext:
    """A single table's entry shows that it is long, unless the entry has nothing but a query."""
    fields = {name: list(mapping.as_dict()) for name, mapping in (sources or {}).items()}
    return _with_sources(context, None if fields == {SINGLE_TABLE: ["query"]} else sources)


def _with_sources(context: ReadContext, sources: Mapping[str, TableMapping] | None) -> ReadContext:
    if sources is context.options.sources:
        return context
    return replace(context, options=context.options.model_copy(update={"sources": sources}))


def _detect_layout(files: SourceFiles) -> tuple[str, type[Source]]:
    sources = source_types()
    recognised = (name for name, source in sources.items() if source.recognises(files))
    layout = files.context.options.layout or next(recognised)
    return layout, sources[layout]


def _lacks_covariates(patients: Table, cohort: Table) -> bool:
    """Whether a covariate is in the cohort's table but not in the patients file."""
    return any(
        patients.find(name) is None and cohort.find(name) is not None
        for name in cohort.context.options.covariate_names
    )


def _is_label_file(member: InputFile) -> bool:
    """Whether a file in a folder or archive is a label file, judging by its path."""
    path = PurePosixPath(member.part.lower())
    # Only the nearest folders are checked, because an archive's top folder may have any name.
    is_shard = "labels" in path.parent.parts[-3:] and "data" not in path.parent.parts[-2:]
    is_shard = is_shard and path.suffix == ".parquet" and "metadata" not in path.parent.parts
    has_label_name = path.name.startswith("label") or _is_named_patients(member)
    return is_data(member) and ((has_label_name and "json" not in path.name) or is_shard)


def _is_named_patients(member: InputFile) -> bool:
    if isinstance(member, DatabaseMember):
        return member.part.lower() == "patients"
    return PurePosixPath(member.part.lower()).name.startswith("patients.")


def _open_bundled_labels(files: list[InputFile], context: ReadContext) -> Table | None:
    """Open the label files that came inside the cohort's folder or archive, as one table."""
    outside_label_folder = [
        file for file in files if "labels" not in PurePosixPath(file.part.lower()).parent.parts
    ]
    context.account.skip(
        "cohort",
        "files",
        [f.part for f in files if outside_label_folder and f not in outside_label_folder],
        "other labels",
    )
    files = outside_label_folder or files
    if not files:
        return None
    folders = {
        tuple(p for p in PurePosixPath(f.part).parent.parts if p not in SPLITS) for f in files
    }
    are_shards = not outside_label_folder and all(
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

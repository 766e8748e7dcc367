"""Determine which CDM table each file of an export holds."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import PurePosixPath

from score_ehr.counting_rules import EventKind
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import CohortError, format_examples
from score_ehr.io.database.table_or_query import DatabaseMember
from score_ehr.io.input_files import InputFile
from score_ehr.io.input_usage import ALL_FILES
from score_ehr.io.read_context import ReadContext
from score_ehr.io.tables.formats import open_table
from score_ehr.io.tables.shards import is_data, without_copies

CDM_FIELD = "an OMOP CDM field"


@dataclass(frozen=True)
class Domain:
    kind: EventKind
    prefix: str | None  # of its concept columns; None for visits, which have no code
    date: str


DOMAINS = {
    "condition_occurrence": Domain("diagnoses", "condition", "condition_start_date"),
    "drug_exposure": Domain("drugs", "drug", "drug_exposure_start_date"),
    "procedure_occurrence": Domain("procedures", "procedure", "procedure_date"),
    "measurement": Domain("observations", "measurement", "measurement_date"),
    "observation": Domain("observations", "observation", "observation_date"),
    "visit_occurrence": Domain("visits", None, "visit_start_date"),
}
# The tables that are read, each with a column that no other table has.
_IDENTIFYING_COLUMNS = {
    "person": "year_of_birth",
    "concept": "concept_code",
    "observation_period": "observation_period_start_date",
    **{name: domain.date for name, domain in DOMAINS.items()},
}
_OTHER_TABLES = (
    "care_site cdm_source cohort cohort_attribute cohort_definition "
    "attribute_definition concept_ancestor concept_class concept_relationship concept_synonym "
    "condition_era cost death device_exposure domain dose_era drug_era drug_strength episode "
    "episode_event fact_relationship location metadata note note_nlp payer_plan_period provider "
    "relationship source_to_concept_map specimen visit_detail vocabulary"
)
_TABLES = {name.replace("_", ""): name for name in (*_IDENTIFYING_COLUMNS, *_OTHER_TABLES.split())}
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_USUAL_SUFFIXES = re.compile(r"[-_]?\d*(\..*)?$")


def is_omop(members: list[InputFile]) -> bool:
    """Whether the files are an OMOP export.

    Unless there is a person table, an exact CDM name is needed: `observations_1.csv` could be
    anything. Many databases have a `person` table of their own, so there its columns must fit too.
    """
    if in_database := [member for member in members if isinstance(member, DatabaseMember)]:
        return any(map(_is_cdm_table_of_patients, in_database))
    named = {_table_named_in_path(member.part) for member in members if is_data(member)}
    return "person" in named or any(_table_by_exact_name(m) in DOMAINS for m in members)


def _is_cdm_table_of_patients(member: DatabaseMember) -> bool:
    name = _table_named_in_path(member.part)
    if name != "person" and name not in DOMAINS:
        return False
    required = {"person_id", _IDENTIFYING_COLUMNS[name]}
    if name == "person":
        required.add("gender_concept_id")
    elif prefix := DOMAINS[name].prefix:
        required.add(f"{prefix}_concept_id")
    else:
        required.add("visit_occurrence_id")
    with suppress(CohortError):
        return required <= {column.name.lower() for column in member.columns}
    return False


def omop_tables(members: list[InputFile], context: ReadContext) -> dict[str, list[InputFile]]:
    """Return the files to read, by table, and record the other files as skipped."""
    tables: dict[str, list[InputFile]] = {}
    unrecognised = []
    # A database holds each table whole, so a second one like it is a backup or a view.
    whole = {m.part.lower() for m in members if isinstance(m, DatabaseMember)}
    for member in members:
        name = _identify_table(member, context) if is_data(member) else None
        if name in whole and name != member.part.lower():
            name = None
        if name in _IDENTIFYING_COLUMNS:
            tables.setdefault(name, []).append(member)
            continue
        reason = "a CDM table that is not counted" if name else "not a CDM table"
        context.account.skip(ALL_FILES, "files", [member.part], reason)
        if name is None and is_data(member):
            unrecognised.append(member.part)
    if unrecognised:
        context.warn(
            CohortWarning.files_not_read,
            "These files are not CDM tables, so they are not read: "
            f"{format_examples(unrecognised)}.",
        )
    for name, files in tables.items():
        tables[name] = without_copies(files, context) if len(files) > 1 else files
        context.account.use(
            ALL_FILES, "files", [file.part for file in tables[name]], f"read as {name}"
        )
    return tables


def _identify_table(member: InputFile, context: ReadContext) -> str | None:
    """Identify a file's table by its exact name, or else by its columns."""
    if exact_name := _table_by_exact_name(member):
        return exact_name
    try:
        table = open_table(member, context, quoted=member.head(1) == b'"')
        matches = [
            name for name, column in _IDENTIFYING_COLUMNS.items() if table.find(column) is not None
        ]
        if (
            matches
            and table.find("concept_id" if matches == ["concept"] else "person_id") is not None
        ):
            return named if (named := _table_named_in_path(member.part)) in matches else matches[0]
    except CohortError:
        if _table_named_in_path(member.part) in _IDENTIFYING_COLUMNS:
            raise
    named = _table_named_in_path(member.part)
    return None if named in _IDENTIFYING_COLUMNS else named


def _table_by_exact_name(member: InputFile) -> str | None:
    stem = _USUAL_SUFFIXES.sub("", PurePosixPath(member.part).name.lower(), count=1)
    return _TABLES.get(stem.replace("_", ""))


def _table_named_in_path(path: str) -> str | None:
    """Return the longest table name in the file's name, or else in its folders' names."""
    for part in reversed(PurePosixPath(path).parts):
        words = [word.lower() for word in _WORD.findall(part)]
        runs = ("".join(words[i : i + size]) for i in range(len(words)) for size in range(1, 5))
        if named := max((run for run in runs if run in _TABLES), key=len, default=None):
            return _TABLES[named]
    return None

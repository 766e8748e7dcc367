"""Which CDM table each file of an export holds."""

import re
from dataclasses import dataclass
from pathlib import PurePosixPath

from score_ehr.counting_rules import EventKind
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import CohortError, format_examples
from score_ehr.io.accounting import ALL_FILES
from score_ehr.io.context import ReadContext
from score_ehr.io.input_files import InputFile
from score_ehr.io.tables.formats import open_table
from score_ehr.io.tables.shards import is_data, without_copies

A_FIELD = "an OMOP CDM field"


@dataclass(frozen=True)
class Domain:
    kind: EventKind
    prefix: str | None  # of its concept columns; a visit has a date but is no code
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
_TELLING_COLUMNS = {
    "person": "year_of_birth",
    "concept": "concept_code",
    "observation_period": "observation_period_start_date",
    **{name: domain.date for name, domain in DOMAINS.items()},
}
_OTHER_TABLES = (
    "care_site cdm_source cohort cohort_attribute cohort_definition attribute_definition "
    "concept_ancestor concept_class concept_relationship concept_synonym condition_era cost death "
    "device_exposure domain dose_era drug_era drug_strength episode episode_event "
    "fact_relationship location metadata note note_nlp payer_plan_period provider relationship "
    "source_to_concept_map specimen visit_detail vocabulary"
)
_TABLES = {name.replace("_", ""): name for name in (*_TELLING_COLUMNS, *_OTHER_TABLES.split())}
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_USUAL_SUFFIXES = re.compile(r"[-_]?\d*(\..*)?$")


def is_omop(members: list[InputFile]) -> bool:
    """`observations_1.csv` alone might be any table, so a name must be the CDM's own."""
    named = {_table_in(member.part) for member in members if is_data(member)}
    return "person" in named or any(_is_plainly_named(m) in DOMAINS for m in members)


def omop_tables(members: list[InputFile], context: ReadContext) -> dict[str, list[InputFile]]:
    """The files to read, by table. Each of the others is accounted for."""
    tables: dict[str, list[InputFile]] = {}
    strange = []
    for member in members:
        name = _table_of(member, context) if is_data(member) else None
        if name in _TELLING_COLUMNS:
            tables.setdefault(name, []).append(member)
            continue
        why = "a CDM table that is not counted" if name else "no CDM table"
        context.account.skip(ALL_FILES, "files", [member.part], why)
        strange += [member.part] * (name is None and is_data(member))
    if strange:
        context.warn(
            CohortWarning.files_not_read,
            f"These files are no CDM tables, and are not read: {format_examples(strange)}.",
        )
    for name, sources in tables.items():
        tables[name] = without_copies(sources, context) if sources[1:] else sources
        context.account.use(ALL_FILES, "files", [s.part for s in tables[name]], f"read as {name}")
    return tables


def _table_of(member: InputFile, context: ReadContext) -> str | None:
    """By its name if that is plain, and else by its columns."""
    if plain := _is_plainly_named(member):
        return plain
    try:
        table = open_table(member, context, quoted=member.head(1) == b'"')
        held = [name for name, column in _TELLING_COLUMNS.items() if table.find(column) is not None]
        if held and table.find("concept_id" if held == ["concept"] else "person_id") is not None:
            return named if (named := _table_in(member.part)) in held else held[0]
    except CohortError:
        if _table_in(member.part) in _TELLING_COLUMNS:
            raise
    named = _table_in(member.part)
    return None if named in _TELLING_COLUMNS else named


def _is_plainly_named(member: InputFile) -> str | None:
    stem = _USUAL_SUFFIXES.sub("", PurePosixPath(member.part).name.lower(), count=1)
    return _TABLES.get(stem.replace("_", ""))


def _table_in(path: str) -> str | None:
    """The longest table name among the words of the file's name, or else of its folders'."""
    for part in reversed(PurePosixPath(path).parts):
        words = [word.lower() for word in _WORD.findall(part)]
        runs = ("".join(words[i : i + size]) for i in range(len(words)) for size in range(1, 5))
        if named := max((run for run in runs if run in _TABLES), key=len, default=None):
            return _TABLES[named]
    return None

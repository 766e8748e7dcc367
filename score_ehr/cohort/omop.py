"""OMOP CDM tables. A concept is named VOCABULARY:code, as a FHIR coding is."""

import re
from dataclasses import dataclass
from datetime import date
from pathlib import PurePosixPath

import polars as pl

from score_ehr.cohort.cells import Column, to_counts
from score_ehr.cohort.dates import DateParser, seconds
from score_ehr.cohort.errors import file_error, some
from score_ehr.cohort.events import EventLog
from score_ehr.cohort.records import Reading
from score_ehr.cohort.tables import Batch, Source, open_table
from score_ehr.cohort.timeline import DEMOGRAPHICS, UTILIZATION

_SEXES = {"8507": "male", "8532": "female"}
_NO_CONCEPT = "0"
_STANDS_FOR = "an OMOP CDM field"


@dataclass(frozen=True)
class _Domain:
    prefix: str | None  # of its concept columns; a visit has a date but is no code
    date: str


_DOMAINS = {
    "condition_occurrence": _Domain("condition", "condition_start_date"),
    "drug_exposure": _Domain("drug", "drug_exposure_start_date"),
    "procedure_occurrence": _Domain("procedure", "procedure_date"),
    "measurement": _Domain("measurement", "measurement_date"),
    "observation": _Domain("observation", "observation_date"),
    "visit_occurrence": _Domain(None, "visit_start_date"),
}
_TABLES = {"person", "concept", *_DOMAINS}


def omop_tables(members: list[Source]) -> dict[str, list[Source]]:
    """The members by CDM table. A table may be split: person_1.csv, or person/part-0.parquet."""
    tables: dict[str, list[Source]] = {}
    for member in members:
        path = PurePosixPath(member.part.lower())
        stems = [re.sub(r"[-_]?\d+$", "", word) for word in path.name.split(".")]
        if path.suffix in (".crc", ".md", ".sql", ".json") or path.name.startswith("_"):
            continue
        if name := next((n for n in (*stems, path.parent.name) if n in _TABLES), None):
            tables.setdefault(name, []).append(member)
    return tables


def read_omop(members: list[Source], reading: Reading) -> EventLog:
    tables = omop_tables(members)
    clinical = [name for name, domain in _DOMAINS.items() if domain.prefix]
    if "person" not in tables or not tables.keys() & clinical:
        raise file_error(
            "cohort",
            f"OMOP needs the person table and one of {', '.join(clinical)}. "
            f"It holds {some(member.part for member in members)}.",
        )
    log = EventLog("omop", reading)
    log.derivable = (*DEMOGRAPHICS, UTILIZATION)
    for source in tables["person"]:
        _read_persons(source, log, reading)
    persons = log.patients()
    sources = [(source, _DOMAINS[n]) for n in _DOMAINS for source in tables.get(n, [])]
    unmapped = strangers = 0
    for done, (source, domain) in enumerate(sources):
        table = open_table(source, reading)
        person, day = (table.require(name, _STANDS_FOR) for name in ("person_id", domain.date))
        standard = original = None
        if domain.prefix:
            standard = table.require(f"{domain.prefix}_concept_id", _STANDS_FOR)
            original = table.find(f"{domain.prefix}_source_concept_id")
        dates = DateParser(reading.options.date_order)
        for batch in table.batches([person, day, standard, original]):
            ids = batch.column(person).names("id")
            concepts = _concepts(batch, standard).fill_null(_concepts(batch, original))
            times, listed = dates.parse(batch.column(day)), ids.is_in(persons.implode())
            log.add(ids.filter(listed), concepts.filter(listed), times[listed.to_numpy()])
            unmapped += concepts.null_count() if domain.prefix else 0
            strangers += int((~listed).sum())
            reading.progress((done + source.fraction_read) / len(sources))
    if unmapped:
        reading.note("unmapped_events", f"{unmapped:,} events have no concept and are not counted.")
    if strangers:
        reading.note(
            "unknown_persons",
            f"{strangers:,} events of persons missing from the person table are left out.",
        )
    _name_concepts(tables.get("concept", []), log, reading)
    return log


def _concepts(batch: Batch, position: int | None) -> pl.Series:
    if position is None:
        return pl.repeat(None, len(batch.rows), dtype=pl.String, eager=True)
    return _concept_ids(batch.column(position)).replace(_NO_CONCEPT, None)


def _concept_ids(column: Column) -> pl.Series:
    return pl.Series(to_counts(column)[0]).cast(pl.Int64).cast(pl.String)


def _read_persons(source: Source, log: EventLog, reading: Reading) -> None:
    table = open_table(source, reading)
    person, gender, year = (
        table.require(name, _STANDS_FOR)
        for name in ("person_id", "gender_concept_id", "year_of_birth")
    )
    birth = (year, table.find("month_of_birth"), table.find("day_of_birth"))
    for batch in table.batches([person, gender, *birth]):
        ids = batch.column(person).names("id")
        log.add(ids, counts=0)
        genders = zip(ids, _concept_ids(batch.column(gender)), strict=True)
        log.sexes |= {patient: _SEXES[concept] for patient, concept in genders if concept in _SEXES}
        parts = [[0] * len(ids) if p is None else to_counts(batch.column(p))[0] for p in birth]
        for position, (patient, y, m, d) in enumerate(zip(ids, *parts, strict=True)):
            try:
                if y:
                    log.births[patient] = seconds(date(int(y), int(m) or 1, int(d) or 1))
            except (ValueError, OverflowError):
                raise batch.column(year).error(position, "the birth date is no date.") from None


def _name_concepts(sources: list[Source], log: EventLog, reading: Reading) -> None:
    used = pl.Series(log.codes(), dtype=pl.String)
    names: dict[str, str] = {}
    for source in sources:
        # Athena's files are tab-separated, with bare quotation marks in concept names.
        table = open_table(source, reading, quoted=source.head(1) == b'"')
        fields = ("concept_id", "vocabulary_id", "concept_code")
        concept, vocabulary, code = (table.require(name, _STANDS_FOR) for name in fields)
        for batch in table.batches([concept, vocabulary, code]):
            ids = _concept_ids(batch.column(concept))
            spelled = batch.column(vocabulary).text + ":" + batch.column(code).text
            wanted = ids.is_in(used.implode()) & spelled.is_not_null()
            names.update(zip(ids.filter(wanted), spelled.filter(wanted), strict=True))
    if unnamed := len(used) - len(names):
        reading.note(
            "unnamed_concepts",
            f"{unnamed:,} concepts are not in a concept table. They are named OMOP:<concept id>, "
            "which no FHIR coding will match.",
        )
    log.rename({concept: names.get(concept, f"OMOP:{concept}") for concept in used})

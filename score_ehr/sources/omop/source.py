"""The persons of an OMOP export, and their events."""

from collections import Counter
from collections.abc import Iterator
from datetime import date

import polars as pl

from score_ehr.cohort.derived_covariates import DEMOGRAPHICS, UTILIZATION
from score_ehr.cohort.duplicate_events import KEY, DuplicateFilter
from score_ehr.cohort.event_log import EventLog
from score_ehr.counting_rules import DrugRecord
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import file_error, format_examples
from score_ehr.io.accounting import ALL_FILES
from score_ehr.io.cells import to_counts
from score_ehr.io.context import ReadContext
from score_ehr.io.dates import DAY, UNDATED, DateParser, seconds
from score_ehr.io.input_files import InputFile
from score_ehr.io.tables.base import RowBatch
from score_ehr.io.tables.formats import open_table
from score_ehr.sources.omop.concepts import SourceConcepts, concept_ids, name_concepts
from score_ehr.sources.omop.tables import A_FIELD, DOMAINS, omop_tables

_SEXES = {"8507": "male", "8532": "female"}
_NO_CONCEPT = "0"
# The values of drug_type_concept_id, in today's type vocabulary and in the one before it.
_DRUG_RECORDS: dict[DrugRecord, set[str]] = {
    "orders": {"32838", "32833", "38000177"},
    "dispensings": {"32825", "32869", "38000175", "38000176"},
    "administrations": {"32818", "38000180", "581373"},
    "statements": {"32830", "32865", "38000178", "44787730"},
}


def read_omop(members: list[InputFile], context: ReadContext) -> EventLog:
    tables = omop_tables(members, context)
    clinical = [name for name, domain in DOMAINS.items() if domain.prefix]
    if "person" not in tables or not tables.keys() & clinical:
        raise file_error(
            "cohort",
            f"OMOP needs the person table and one of {', '.join(clinical)}. "
            f"It holds {format_examples(member.part for member in members)}.",
        )
    log = EventLog("omop", context)
    log.derivable = (*DEMOGRAPHICS, UTILIZATION)
    for source in tables["person"]:
        _read_persons(source, log, context)
    for source in tables.get("observation_period", []):
        log.observed += _periods(source, context)
    reader = _EventReader(log, context, sum(len(tables.get(name, [])) for name in DOMAINS))
    for name in DOMAINS:
        reader.read(name, tables.get(name, []))
    reader.finish()
    name_concepts(tables.get("concept", []), log, reader.source_concepts, context)
    return log


class _EventReader:
    def __init__(self, log: EventLog, context: ReadContext, files: int) -> None:
        self.source_concepts = SourceConcepts()
        self._log, self._context, self._persons = log, context, log.patients().implode()
        self._files, self._done = files, 0
        self._tally: Counter[str] = Counter()
        self._drug_types: set[str] = set()

    def read(self, name: str, sources: list[InputFile]) -> None:
        repeats = DuplicateFilter(self._context)
        for source in sources:
            for frame in repeats.sift(source.part, self._frames(name, source)):
                self._add(name, frame)
            self._done += 1

    def _frames(self, name: str, source: InputFile) -> Iterator[pl.DataFrame]:
        table, domain = open_table(source, self._context), DOMAINS[name]
        person, day = (table.require(field, A_FIELD) for field in ("person_id", domain.date))
        standard = original = None
        if domain.prefix:
            standard = table.require(f"{domain.prefix}_concept_id", A_FIELD)
            original = table.find(f"{domain.prefix}_source_concept_id")
        key, drug_type = table.find(f"{name}_id"), table.find("drug_type_concept_id")
        dates = DateParser(self._context.options)
        for batch in table.batches([person, day, standard, original, key, drug_type]):
            columns = {
                "id": batch.column(person).ids(),
                "standard": _concepts(batch, standard),
                "source": _concepts(batch, original),
                "time": dates.parse(batch.column(day)),
            }
            if drug_type is not None:
                self._drug_types.update(batch.column(drug_type).text.unique())
            yield pl.DataFrame(columns | ({} if key is None else {KEY: batch.column(key).text}))
            self._context.progress((self._done + source.fraction_read) / self._files)

    def _add(self, name: str, rows: pl.DataFrame) -> None:
        domain, trained = DOMAINS[name], self._context.trained
        events = rows.filter(pl.col("id").is_in(self._persons))
        self._tally["strangers"] += len(rows) - len(events)
        self._tally[domain.kind] += len(events)
        if trained and trained.kinds and domain.kind not in trained.kinds:
            why = f"training counted no {domain.kind}"
            self._context.account.skip(ALL_FILES, "events", len(events), why)
            return
        concepts = events["standard"].fill_null(events["source"])
        self._log.add(events["id"], concepts, events["time"].to_numpy())
        self._tally["unmapped"] += concepts.null_count() if domain.prefix else 0
        if self._context.is_training:
            self.source_concepts.add(events)

    def finish(self) -> None:
        context, unmapped, strangers = (
            self._context,
            self._tally["unmapped"],
            self._tally["strangers"],
        )
        context.counting.kinds = sorted({d.kind for d in DOMAINS.values() if self._tally[d.kind]})
        context.counting.drug_records = [
            k for k, ids in _DRUG_RECORDS.items() if ids & self._drug_types
        ]
        context.account.skip(
            ALL_FILES, "events", strangers, "the person is not in the person table"
        )
        if unmapped:
            context.warn(
                CohortWarning.unmapped_events,
                f"{unmapped:,} events have no concept and are not counted.",
            )
        if strangers:
            context.warn(
                CohortWarning.unknown_persons,
                f"{strangers:,} events of persons missing from the person table are left out.",
            )


def _concepts(batch: RowBatch, position: int | None) -> pl.Series:
    if position is None:
        return pl.repeat(None, len(batch.rows), dtype=pl.String, eager=True)
    return concept_ids(batch.column(position)).replace(_NO_CONCEPT, None)


def _read_persons(source: InputFile, log: EventLog, context: ReadContext) -> None:
    table = open_table(source, context)
    person, gender, year = (
        table.require(name, A_FIELD) for name in ("person_id", "gender_concept_id", "year_of_birth")
    )
    birth = (year, table.find("month_of_birth"), table.find("day_of_birth"))
    for batch in table.batches([person, gender, *birth]):
        ids = batch.column(person).ids()
        log.add(ids, counts=0)
        genders = zip(ids, concept_ids(batch.column(gender)), strict=True)
        log.sexes |= {patient: _SEXES[concept] for patient, concept in genders if concept in _SEXES}
        parts = [[0] * len(ids) if p is None else to_counts(batch.column(p))[0] for p in birth]
        for position, (patient, y, m, d) in enumerate(zip(ids, *parts, strict=True)):
            try:
                if y:
                    log.births[patient] = seconds(date(int(y), int(m) or 1, int(d) or 1))
            except (ValueError, OverflowError):
                raise batch.column(year).error(position, "the birth date is no date.") from None


def _periods(source: InputFile, context: ReadContext) -> Iterator[pl.DataFrame]:
    """They only serve to check a window, so without one they are not read."""
    if context.options.windowed:
        table, dates = open_table(source, context), DateParser(context.options)
        names = ("person_id", "observation_period_start_date", "observation_period_end_date")
        person, *ends = (table.require(name, A_FIELD) for name in names)
        for batch in table.batches([person, *ends]):
            start, end = (dates.parse(batch.column(position)) for position in ends)
            periods = pl.DataFrame(
                {"id": batch.column(person).ids(), "start": start, "end": end + DAY}
            )
            yield periods.filter((start != UNDATED) & (end != UNDATED))

"""Read the persons and events of an OMOP export."""

from collections import Counter
from collections.abc import Iterator

import polars as pl

from score_ehr.cohort.derived_covariates import DEMOGRAPHICS, UTILIZATION
from score_ehr.cohort.duplicate_events import KEY, DuplicateFilter
from score_ehr.cohort.events import EventBatch
from score_ehr.cohort.source import EventTotals, Source, SourceFiles, SourceSummary
from score_ehr.counting_rules import CountingRules, DrugRecord, EventKind
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import file_error, format_examples
from score_ehr.io.database.table_or_query import query_names
from score_ehr.io.dates import DAY, UNDATED, DateParser
from score_ehr.io.input_files import InputFile
from score_ehr.io.input_usage import ALL_FILES
from score_ehr.io.read_context import ReadContext
from score_ehr.io.tables.base import RowBatch
from score_ehr.io.tables.formats import open_table
from score_ehr.sources.omop.births import BirthDates
from score_ehr.sources.omop.concepts import (
    SourceConcepts,
    anchored_concept_ids,
    anchors_use_sources,
    concept_ids,
    event_concepts,
    name_concepts,
)
from score_ehr.sources.omop.split_events import SplitEvents
from score_ehr.sources.omop.tables import CDM_FIELD, DOMAINS, is_omop, omop_tables
from score_ehr.sources.omop.values import OmopValues, value_columns

_SEXES = {"8507": "male", "8532": "female"}
_NO_CONCEPT = "0"
# The values of drug_type_concept_id, in the current and the previous type vocabulary.
_DRUG_RECORDS: dict[DrugRecord, set[str]] = {
    "orders": {"32838", "32833", "38000177"},
    "dispensings": {"32825", "32869", "38000175", "38000176"},
    "administrations": {"32818", "38000180", "581373"},
    "statements": {"32830", "32865", "38000178", "44787730"},
}


class OmopSource(Source):
    detection_order = 20
    id_column = "person_id"
    lists_every_patient = True
    derivable = (*DEMOGRAPHICS, UTILIZATION)

    @classmethod
    def recognises(cls, files: SourceFiles) -> bool:
        return files.are_several and is_omop(files.members)

    def events(self) -> Iterator[EventBatch]:
        members, context = self.files.members, self.context
        tables = self._tables = omop_tables(members, context)
        clinical = [name for name, domain in DOMAINS.items() if domain.prefix]
        if "person" not in tables or not tables.keys() & clinical:
            raise file_error(
                "cohort",
                f"OMOP needs the person table and one of {', '.join(clinical)}. It holds "
                f"{format_examples(member.part for member in members)}.",
            )
        self._birth_times: dict[str, int] = {}
        self._sexes: dict[str, str] = {}
        person_ids = [pl.Series(dtype=pl.String)]
        for file in tables["person"]:
            for ids in self._read_persons(file):
                person_ids.append(ids)
                yield EventBatch(ids, count=0)
        self._observation_periods = [
            periods
            for file in tables.get("observation_period", [])
            for periods in _observation_periods(file, context)
        ]
        n_files = sum(len(tables.get(name, [])) for name in DOMAINS)
        concept_files = tables.get("concept", [])
        self._reader = _EventReader(pl.concat(person_ids), concept_files, context, n_files)
        for name in DOMAINS:
            yield from self._reader.read(name, tables.get(name, []))
        yield from self._reader.held_back()

    def summary(self, totals: EventTotals) -> SourceSummary:
        reader = self._reader
        reader.warn_of_skipped_events()
        concepts = name_concepts(
            self._tables.get("concept", []), totals, reader.source_concepts, self.context
        )
        return SourceSummary(
            CountingRules(
                kinds=reader.event_kinds(),
                drug_records=reader.drug_records(),
                aliases=concepts.aliases,
                queries=query_names(self.files.members),
            ),
            renamed_codes=concepts.codes,
            code_names=concepts.descriptions,
            birth_times=self._birth_times,
            sexes=self._sexes,
            observation_periods=self._observation_periods,
        )

    def _read_persons(self, file: InputFile) -> Iterator[pl.Series]:
        """Yield the ids, and keep each person's sex and date of birth."""
        table = open_table(file, self.context)
        required = ("person_id", "gender_concept_id")
        person, gender = (table.require(name, CDM_FIELD) for name in required)
        births = BirthDates(table)
        for batch in table.batches([person, gender, *births.positions]):
            ids = batch.column(person).ids()
            yield ids
            genders = zip(ids, concept_ids(batch.column(gender)), strict=True)
            self._sexes |= {id_: _SEXES[concept] for id_, concept in genders if concept in _SEXES}
            times = zip(ids, births.read(batch), strict=True)
            self._birth_times |= {id_: time for id_, time in times if time is not None}


class _EventReader:
    """Reads the clinical tables, and counts the events that are used and skipped."""

    def __init__(
        self,
        person_ids: pl.Series,
        concept_files: list[InputFile],
        context: ReadContext,
        n_files: int,
    ) -> None:
        self.source_concepts = SourceConcepts()
        self._context, self._persons = context, person_ids.implode()
        self._concept_files, self._split_events = concept_files, SplitEvents()
        self._values = OmopValues(concept_files, context)
        self._n_files, self._files_read = n_files, 0
        self._events_by_kind: Counter[EventKind] = Counter()
        self._without_person = self._without_concept = 0
        self._drug_types: set[str] = set()

    def read(self, name: str, files: list[InputFile]) -> Iterator[EventBatch]:
        duplicates = DuplicateFilter(self._context)
        for file in files:
            for frame in duplicates.without_duplicates(file.part, self._read_frames(name, file)):
                yield from self._to_events(name, frame)
            self._files_read += 1

    def held_back(self) -> Iterator[EventBatch]:
        """Yield the remaining events, after the last table."""
        rows = self._split_events.further_parts(
            lambda pairs: anchored_concept_ids(pairs, self._concept_files, self._context)
        )
        if rows is not None:
            reason = "a further standard concept of an event that an anchor counts"
            self._context.account.skip(ALL_FILES, "events", self._split_events.n_skipped, reason)
            yield self._to_batch(rows)

    def _read_frames(self, name: str, file: InputFile) -> Iterator[pl.DataFrame]:
        table, domain = open_table(file, self._context), DOMAINS[name]
        person, day = (table.require(field, CDM_FIELD) for field in ("person_id", domain.date))
        standard = source_concept = None
        if domain.prefix:
            standard = table.require(f"{domain.prefix}_concept_id", CDM_FIELD)
            source_concept = table.find(f"{domain.prefix}_source_concept_id")
        key, drug_type = table.find(f"{name}_id"), table.find("drug_type_concept_id")
        dates = DateParser(self._context.options)
        reads_values = self._context.reads_values and domain.kind == "observations"
        results = value_columns(table) if reads_values else {}
        positions = [person, day, standard, source_concept, key, drug_type, *results.values()]
        for batch in table.batches(positions):
            columns = {
                "id": batch.column(person).ids(),
                "standard": _concept_column(batch, standard),
                "source": _concept_column(batch, source_concept),
                "time": dates.parse(batch.column(day)),
            }
            if drug_type is not None:
                self._drug_types.update(batch.column(drug_type).text.unique())
            if key is not None:
                columns[KEY] = batch.column(key).text
            if results:
                columns |= self._values.read(batch, results).to_dict()
            yield pl.DataFrame(columns)
            self._context.progress((self._files_read + file.fraction_read) / self._n_files)

    def _to_events(self, name: str, rows: pl.DataFrame) -> Iterator[EventBatch]:
        domain, trained = DOMAINS[name], self._context.trained
        events = rows.filter(pl.col("id").is_in(self._persons))
        self._without_person += len(rows) - len(events)
        self._events_by_kind[domain.kind] += len(events)
        if trained and trained.counting.kinds and domain.kind not in trained.counting.kinds:
            reason = f"training counted no {domain.kind}"
            self._context.account.skip(ALL_FILES, "events", len(events), reason)
            return
        if domain.prefix:
            self._without_concept += events["standard"].fill_null(events["source"]).null_count()
        if self._context.is_training:
            self.source_concepts.add(events)
        if anchors_use_sources(self._context):
            events = self._split_events.first_parts(events)
        yield self._to_batch(events)

    def _to_batch(self, events: pl.DataFrame) -> EventBatch:
        concepts = event_concepts(events, self._context)
        value, unit = (events.get_column(name, default=None) for name in ("value", "unit"))
        return EventBatch(events["id"], concepts, events["time"].to_numpy(), value=value, unit=unit)

    def event_kinds(self) -> list[EventKind]:
        return sorted(+self._events_by_kind)

    def drug_records(self) -> list[DrugRecord]:
        return [record for record, types in _DRUG_RECORDS.items() if types & self._drug_types]

    def warn_of_skipped_events(self) -> None:
        context, reason = self._context, "the person is not in the person table"
        context.account.skip(ALL_FILES, "events", self._without_person, reason)
        if self._without_concept:
            context.warn(
                CohortWarning.unmapped_events,
                f"{self._without_concept:,} events have no concept and are not counted.",
            )
        if self._without_person:
            context.warn(
                CohortWarning.unknown_persons,
                f"{self._without_person:,} events are left out, because their person is missing "
                "from the person table.",
            )


def _concept_column(batch: RowBatch, position: int | None) -> pl.Series:
    if position is None:
        return pl.repeat(None, len(batch.rows), dtype=pl.String, eager=True)
    return concept_ids(batch.column(position)).replace(_NO_CONCEPT, None)


def _observation_periods(file: InputFile, context: ReadContext) -> Iterator[pl.DataFrame]:
    """Yield the observation periods. They are read only if there is a window to check."""
    if context.options.windowed:
        table, dates = open_table(file, context), DateParser(context.options)
        names = ("person_id", "observation_period_start_date", "observation_period_end_date")
        person, *ends = (table.require(name, CDM_FIELD) for name in names)
        for batch in table.batches([person, *ends]):
            start, end = (dates.parse(batch.column(position)) for position in ends)
            periods = pl.DataFrame(
                {"id": batch.column(person).ids(), "start": start, "end": end + DAY}
            )
            yield periods.filter((start != UNDATED) & (end != UNDATED))

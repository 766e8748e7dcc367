"""Read a cohort from several raw tables."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping

import polars as pl

from score_ehr.cohort.derived_covariates import UTILIZATION, derived_kind
from score_ehr.cohort.events import EventBatch
from score_ehr.cohort.read_patient_rows import find_index_date, find_label
from score_ehr.cohort.source import EventTotals, Source, SourceFiles, SourceSummary
from score_ehr.counting_rules import CountingRules
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import CohortError, file_error, format_examples, quote
from score_ehr.io.id_columns import find_id, reject_reformatted_ids
from score_ehr.io.input_usage import ALL_FILES
from score_ehr.io.tables.folders import table_name
from score_ehr.sources.tables.codes import resolve_codes
from score_ehr.sources.tables.demographics import Demographics
from score_ehr.sources.tables.detection import detect_tables
from score_ehr.sources.tables.dictionaries import read_code_descriptions
from score_ehr.sources.tables.event_reader import EventReader
from score_ehr.sources.tables.mappings import choose_mappings, remembered_mappings
from score_ehr.sources.tables.required_data import missing_covariates, needs_dates, use_of_dates
from score_ehr.sources.tables.sample import TableSample
from score_ehr.sources.tables.visits import VisitIndex
from score_ehr.spelling import ID_NAMES, fold_column
from score_ehr.table_mapping import SINGLE_TABLE, TableMapping
from score_ehr.vocabularies import kind_of

# Enough ids of a table to see whether other tables have the same patients.
_IDS_TO_COMPARE = 200_000
_FEWEST_IDS_TO_COMPARE = 10


class TablesSource(Source):
    detection_order = 80
    reads_patients_table = True

    @classmethod
    def recognises(cls, files: SourceFiles) -> bool:
        context = files.context
        if not files.members or not files.members[0].part:
            return False
        was_trained_on_tables = (
            context.trained is not None and context.trained.counting.layout == "tables"
        )
        if context.options.sources and SINGLE_TABLE not in context.options.sources:
            return True
        tables = files.with_patients_table().tables
        headers = {tuple(table.header) for table in files.tables.values()}
        is_several = len(headers) > 1 or (files.patients_files and files.has_labels_elsewhere)
        if not (is_several or was_trained_on_tables):
            return False
        detected = detect_tables([TableSample(*item) for item in tables.items()], context)
        return was_trained_on_tables or any(table.mapping.code for table in detected.values())

    def events(self) -> Iterator[EventBatch]:
        context = self.context
        self._tables = self.files.tables
        self.files.account_for_other_files()
        samples = [TableSample(name, table) for name, table in self._tables.items()]
        detected = detect_tables(samples, context)
        remembered = remembered_mappings(samples, context)
        self._mappings = choose_mappings(samples, detected, context, remembered)
        self._readers: list[EventReader] = []
        self._ids: dict[str, list[pl.Series]] = defaultdict(list)
        self._skip_unused_tables()
        self._read_demographics()
        self._has_dates = needs_dates(self, "age" in self._demographics.derivable)
        visits = self._read_visits()
        names = self._names("patients", "visits", "events")
        for done, name in enumerate(names):
            table, mapping = self._tables[name], self._mappings[name]
            for events in self._read_table(name, self._visits_for(name, visits)):
                if sum(map(len, self._ids[name])) < _IDS_TO_COMPARE:
                    self._ids[name].append(events.patient.unique(maintain_order=True))
                yield events
                context.progress((done + table.file.fraction_read) / len(names))
            context.account.use(ALL_FILES, "files", [name], f"read as {mapping.role}")

    def summary(self, totals: EventTotals) -> SourceSummary:
        self._check_that_ids_match()
        if without_patient := sum(reader.without_patient for reader in self._readers):
            self.context.account.skip(
                ALL_FILES, "events", without_patient, "the visit is not listed"
            )
            self.context.warn(
                CohortWarning.unknown_persons,
                f"{without_patient:,} rows are left out, because their visit is not in the table "
                "of visits and they have no patient id.",
            )
        descriptions = {
            c: text
            for reader in self._readers
            for c, text in reader.descriptions.shareable().items()
        }
        if self.context.is_training:
            for name in self._names("code_names"):
                descriptions |= read_code_descriptions(
                    self._tables[name], self._mappings[name], totals.codes
                )
        codes = resolve_codes(totals.codes, descriptions, self.context)
        marks_visits = any(reader.marks_visits for reader in self._readers)
        return SourceSummary(
            CountingRules(marks_visits=marks_visits, aliases=codes.aliases, tables=self._mappings),
            has_dates=self._has_dates,
            renamed_codes=codes.new_names,
            code_names=codes.descriptions,
            blank_counts=sum(reader.blank_counts for reader in self._readers),
            birth_times=self._demographics.birth_times,
            sexes=self._demographics.sexes,
            patient_columns=self._demographics.columns,
        )

    def _names(self, *roles: str) -> list[str]:
        return [
            name
            for role in roles
            for name, mapping in self._mappings.items()
            if mapping.role == role
        ]

    def _skip_unused_tables(self) -> None:
        context = self.context
        stated = {
            fold_column(n)
            for name in context.options.sources or ()
            for n in (name, table_name(name))
        }
        trained = context.trained.counting.tables if context.trained else {}
        if context.trained and context.trained.counting.layout == "tables":
            self._compare_with_training(trained, stated)
        ignored = self._names("ignore")
        context.account.skip(
            ALL_FILES, "files", ignored, "not a table of patients, visits or events"
        )
        of_patients = [
            name
            for name in ignored
            if (self._mappings[name].id or self._mappings[name].visit)
            and fold_column(name) not in stated
            and name not in trained
        ]
        if of_patients:
            context.warn(
                CohortWarning.files_not_read,
                f"These tables are about patients, but are not read: "
                f"{format_examples(of_patients)}. "
                "To count one, name its `code` column in `sources`.",
            )
        if not any(self._mappings[name].code for name in self._names("events", "visits")):
            raise file_error(
                "cohort",
                f"no column of codes was found in the tables {format_examples(self._tables, 20)}. "
                "Name the `code` column of each table of events in `sources`.",
            )

    def _compare_with_training(self, trained: Mapping[str, TableMapping], stated: set[str]) -> None:
        """Training's kinds of event must be there. Other kinds would change the day counts."""
        in_training = set().union(*map(_kinds_of_event, trained.values()))
        for name in self._names("events", "visits"):
            mapping = self._mappings[name]
            is_new = mapping.role == "events" and _kinds_of_event(mapping).isdisjoint(in_training)
            if is_new and fold_column(name) not in stated:
                self._mappings[name] = mapping.model_copy(update={"role": "ignore"})
        current = Counter(
            kind for mapping in self._mappings.values() for kind in _kinds_of_event(mapping)
        )
        needs_days = UTILIZATION in map(derived_kind, self.context.options.describing_columns)
        missing = []
        for name, mapping in sorted(
            trained.items(), key=lambda item: item[0] not in self._mappings
        ):
            kinds = _kinds_of_event(mapping)
            if any(current[kind] <= 0 for kind in kinds) and (mapping.code or needs_days):
                missing.append(name)
            current.subtract(kinds)
        if missing:
            self.context.warn(
                CohortWarning.missing_source,
                f"Training counted the tables {format_examples(missing)}, and these files have "
                "nothing like them, so the scores may be too low.",
            )

    def _read_demographics(self) -> None:
        for name in self._names("patients"):
            table, patient = self._tables[name], self._mappings[name].id
            table.id_position = table.require(patient or ID_NAMES[0], "set as `id`")
            defines_rows = find_label(table) is not None or find_index_date(table) is not None
            if self.patients is None and defines_rows:
                self.patients = table
        self._demographics = Demographics(self.context)
        wanted = missing_covariates(self)
        for name in self._names("patients", "visits", "events"):
            mapping = self._mappings[name]
            if mapping.id is not None:
                self._demographics.read(
                    self._tables[name], mapping, wanted, mapping.role == "patients"
                )
        has_dates = any(
            mapping.date for mapping in self._mappings.values() if mapping.role != "ignore"
        )
        self.derivable = (*self._demographics.derivable, *([UTILIZATION] if has_dates else ()))

    def _read_visits(self) -> dict[str, VisitIndex]:
        """An index for each name that the tables of visits give their key, if it is needed."""
        events = [self._mappings[name] for name in self._names("events")]
        indexes: dict[str, VisitIndex] = {}
        if any(mapping.visit and (self._has_dates or not mapping.id) for mapping in events):
            for name in self._names("visits"):
                if (mapping := self._mappings[name]).visit:
                    index = indexes.setdefault(fold_column(mapping.visit), VisitIndex(self.context))
                    index.read(self._tables[name], mapping, self._has_dates)
        return indexes

    def _visits_for(self, name: str, indexes: Mapping[str, VisitIndex]) -> VisitIndex | None:
        mapping = self._mappings[name]
        if mapping.role != "events" or mapping.visit is None:
            return None
        only = next(iter(indexes.values())) if len(indexes) == 1 else None
        return indexes.get(fold_column(mapping.visit)) or indexes.get("id") or only

    def _read_table(self, name: str, visits: VisitIndex | None) -> Iterator[EventBatch]:
        table, mapping = self._tables[name], self._mappings[name]
        if mapping.role == "patients":
            patient = find_id(table)
            read = table.scan if table is self.patients else table.batches
            yield from (
                EventBatch(batch.column(patient).ids(), count=0) for batch in read([patient])
            )
            return
        if mapping.id is None and visits is None:
            raise CohortError(
                f"Table {quote(name)}: its rows cannot be linked to patients. Set its `id` in "
                "`sources`, or set its `visit` and include a table of visits.",
                "config.sources",
            )
        if self._has_dates and mapping.code and mapping.date is None and visits is None:
            self._require_dates(name)
        reader = EventReader(table, mapping, self.context, self._has_dates, visits)
        self._readers.append(reader)
        for batch in table.batches(reader.positions):
            yield from reader.events(batch)

    def _require_dates(self, name: str) -> None:
        if purpose := use_of_dates(self.context.options):
            raise CohortError(
                f"Table {quote(name)}: it has no dates, which {purpose} needs. Set its `date` or "
                "its `visit` in `sources`, or set its `role` to 'ignore'.",
                "config.sources",
            )

    def _check_that_ids_match(self) -> None:
        """Ids that are numbered or written differently would split each patient in two."""
        ids = {
            name: pl.concat(parts).unique(maintain_order=True)
            for name, parts in self._ids.items()
            if parts
        }
        for name, own in ids.items():
            others = [other for other_name, other in ids.items() if other_name != name]
            if not others or len(own) >= _IDS_TO_COMPARE:
                continue
            elsewhere = pl.concat(others).unique()
            is_shared = own.is_in(elsewhere.implode())
            if len(elsewhere) < _IDS_TO_COMPARE:
                reject_reformatted_ids(
                    own.filter(~is_shared),
                    elsewhere.filter(~elsewhere.is_in(own.implode())),
                    "cohort",
                    name,
                )
            if not is_shared.any() and min(len(own), len(elsewhere)) >= _FEWEST_IDS_TO_COMPARE:
                self.context.warn(
                    CohortWarning.ids_not_shared,
                    f"The table {quote(name)} has no patient id in common with the other tables. "
                    "Check its `id` column in `sources`.",
                )


def _kinds_of_event(mapping: TableMapping) -> set[str]:
    if mapping.role not in ("events", "visits"):
        return set()
    return {kind_of(prefix) for _, prefix in mapping.code_entries} or {"visits"}

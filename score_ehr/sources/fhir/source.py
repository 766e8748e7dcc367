"""Read a cohort's events from a Bulk Data export or a folder of Bundles."""

import gc
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, zip_longest

import numpy as np
import polars as pl

from score_ehr.cohort.derived_covariates import DEMOGRAPHICS, UTILIZATION, derived_kind
from score_ehr.cohort.events import EventBatch
from score_ehr.cohort.source import EventTotals, Source, SourceFiles, SourceSummary
from score_ehr.counting_rules import CountingRules
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import CohortError, file_error, format_examples
from score_ehr.io.dates import DAY, UNDATED
from score_ehr.io.input_files import InputFile
from score_ehr.io.input_usage import ALL_FILES
from score_ehr.io.read_context import FileDescription, ReadContext
from score_ehr.io.tables.shards import is_data, without_copies
from score_ehr.sources.fhir import training_mismatch
from score_ehr.sources.fhir.event_rules import (
    EventRules,
    SkippedResources,
    countable,
    has_problem_list_only,
    resources_of,
)
from score_ehr.sources.fhir.json_files import holds_resources, read_resources
from score_ehr.sources.fhir.manifest import manifest_warnings, read_manifest
from score_ehr.sources.fhir.parsed_resources import (
    CLAIM_ROLES,
    Fact,
    Person,
    Result,
    count_resources,
)
from score_ehr.sources.fhir.resource_index import ResourceIndex
from score_ehr.sources.lab_text import number_text
from score_ehr.vocabularies import VOCABULARIES, vocabulary_of

_BATCH_EVENTS = 100_000
_LOG_FILE = re.compile(r"(?i)(?<![a-z])logs?(?![a-z])")  # but not pathology.csv
_Row = tuple[str, str | None, int, Result | None]  # an event's patient, code, time and result


@contextmanager
def _garbage_collection_paused() -> Iterator[None]:
    """Pause garbage collection, which would repeatedly scan the facts and find no cycles."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class FhirSource(Source):
    detection_order = 10
    id_column = "patient_id"
    lists_every_patient = True
    derivable = (*DEMOGRAPHICS, UTILIZATION)

    @classmethod
    def recognises(cls, files: SourceFiles) -> bool:
        return any(map(holds_resources, files.members))

    def events(self) -> Iterator[EventBatch]:
        context = self.context
        code_names: dict[str, str] = {}
        with _garbage_collection_paused():
            index = _index_resources(self.files.members, code_names, context)
            try:
                people, without_patient = index.people()
            except CohortError as error:
                raise file_error("cohort", error.message) from None
        without_patient += [fact for person in people if not person.id for fact in person.facts]
        n_without_patient = count_resources(without_patient)
        people = [person for person in people if person.id]
        if not people:
            raise file_error("cohort", "it holds no FHIR Patient with an id. Export that type too.")

        def facts() -> Iterator[Fact]:
            trained = context.trained.counting if context.trained else None
            return countable((f for person in people for f in person.facts), trained)

        counting = CountingRules(
            layout="fhir",
            version=context.counting_version,
            vocabularies=_preferred_vocabularies(context),
            kinds=sorted({fact.kind for fact in facts()}),
            problem_list_only=has_problem_list_only(facts()),
            has_claims=any(fact.role in CLAIM_ROLES for fact in facts()),
        )
        self._summary = SourceSummary(
            counting,
            code_names=code_names,
            birth_times={p.id: p.born for p in people if p.id and p.born is not None},
            sexes={p.id: p.sex for p in people if p.id and p.sex is not None},
        )
        not_counted = SkippedResources(index.skipped)
        not_counted.skipped["the patient is not in the export"] += n_without_patient
        _warn_of_export_problems(people, n_without_patient, index, counting, context)
        del index, without_patient  # each person's resources can now be freed once they are counted

        with _garbage_collection_paused():
            batches = list(
                _event_batches(people, _event_rules(counting, context), not_counted, context)
            )
        yield from batches
        for reason, number in not_counted.skipped.items():
            context.account.skip(ALL_FILES, "resources", number, reason)
        if message := training_mismatch.drug_records_warning(not_counted):
            context.warn(CohortWarning.drug_records, message)
        for message in training_mismatch.uncounted_warnings(not_counted):
            context.warn(CohortWarning.uncounted_resources, message)

    def summary(self, totals: EventTotals) -> SourceSummary:
        return self._summary


def _event_rules(counting: CountingRules, context: ReadContext) -> EventRules:
    if (trained := context.trained) is None:
        return EventRules(counting, model_codes=lambda code: context.code_map.get(code, ()))
    return EventRules(trained.counting, trained.is_known, trained.vocabularies, trained.model_codes)


def _index_resources(
    members: list[InputFile], code_names: dict[str, str], context: ReadContext
) -> ResourceIndex:
    manifests = {m.place: manifest for m in members if (manifest := read_manifest(m)) is not None}
    context.account.use(ALL_FILES, "files", list(manifests), "checked as the export's manifest")
    files: list[InputFile] = []
    others: list[InputFile] = []
    for member in members:
        if member.place not in manifests:
            (files if holds_resources(member) else others).append(member)
    context.account.skip(
        ALL_FILES, "files", [member.place for member in others], "no FHIR resources"
    )
    if unexpected := [
        m.place for m in others if is_data(m) and not _LOG_FILE.search(m.part) and m.head(1)
    ]:
        context.warn(
            CohortWarning.files_not_read,
            f"These files hold no FHIR resources, and are not read: {format_examples(unexpected)}.",
        )
    files = without_copies(files, context) if len(files) > 1 else files
    context.account.use(ALL_FILES, "files", [file.place for file in files], "read as resources")
    context.log.files["cohort"] = FileDescription(
        role="cohort", format="FHIR JSON", encoding="utf-8", delimiter=None, header_row=None
    )
    index = ResourceIndex(
        context.options.time_zone, context.counting_version, context.reads_values, code_names
    )
    types_by_file = {member.part: Counter[str]() for member in others if not member.head(1)}
    for done, file in enumerate(files):
        types = types_by_file[file.part] = Counter()
        for row, resource in read_resources(file):
            types[resource["resourceType"]] += 1
            try:
                index.add(resource)
            except CohortError as error:
                raise file_error("cohort", error.message, row, part=file.part) from None
            if row % 1000 == 1:
                context.limits.check("max_counts", len(index), "cohort")
                context.progress((done + file.fraction_read) / len(files))
    index.gaps |= dict.fromkeys(manifest_warnings(list(manifests.values()), types_by_file))
    return index


def _preferred_vocabularies(context: ReadContext) -> list[str]:
    """Return the vocabularies that the code map and the anchors use."""
    mapped = Counter(map(vocabulary_of, context.code_map))
    named = chain(
        (name for name, _ in mapped.most_common()), map(vocabulary_of, context.options.anchors)
    )
    folded = {name.lower(): name for name in VOCABULARIES}
    return [folded.get(name.lower(), name) for name in dict.fromkeys(named) if name]


def _event_batches(
    people: list[Person], rules: EventRules, not_counted: SkippedResources, context: ReadContext
) -> Iterator[EventBatch]:
    yield EventBatch(pl.Series([person.id for person in people], dtype=pl.String), count=0)
    rows: list[_Row] = []
    uncoded = 0
    for person in people:
        assert person.id is not None
        events, person.facts = rules.events(person.facts, not_counted), []
        context.account.use(ALL_FILES, "resources", resources_of(events), "read as events")
        for event in events:
            time = UNDATED if event.fact.time is None else event.fact.time
            coded = zip_longest(event.codes, event.results) if event.codes else [(None, None)]
            rows += [(person.id, code, time, result) for code, result in coded]
            uncoded += not event.codes and event.fact.kind != "visits"
        if rows and (len(rows) > _BATCH_EVENTS or person is people[-1]):
            yield _to_batch(rows)
            rows = []
    context.account.use(ALL_FILES, "resources", len(people), "read as patients")
    if uncoded:
        context.warn(
            CohortWarning.unmapped_events,
            f"{uncoded:,} resources have no coding, or refer to an absent Medication.",
        )


def _to_batch(rows: list[_Row]) -> EventBatch:
    ids, codes, times, results = zip(*rows, strict=True)
    value = unit = None
    if any(results):
        values = (result and result.value for result in results)
        texts = [number_text(v) if isinstance(v, float) else v for v in values]
        value = pl.Series(texts, dtype=pl.String)
        unit = pl.Series([result and result.unit for result in results], dtype=pl.String)
    code = pl.Series(codes, dtype=pl.String)
    return EventBatch(pl.Series(ids), code, np.array(times), value=value, unit=unit)


def _warn_of_export_problems(
    people: list[Person],
    n_without_patient: int,
    index: ResourceIndex,
    counting: CountingRules,
    context: ReadContext,
) -> None:
    for gap in index.gaps:
        context.warn(CohortWarning.incomplete_export, gap)
    if n_without_patient:
        context.warn(
            CohortWarning.unknown_persons,
            f"{n_without_patient:,} resources of patients missing from the export are left out.",
        )
    if context.trained is None:
        return
    trained, options = context.trained.counting, context.options
    if counting.problem_list_only and not trained.problem_list_only:
        context.warn(CohortWarning.problem_list_only, training_mismatch.PROBLEM_LIST_WARNING)
    if trained.has_claims and not counting.has_claims:
        context.warn(CohortWarning.missing_source, training_mismatch.MISSING_CLAIMS_WARNING)
    depends_on_dates = (
        options.windowed
        or options.count_days
        or UTILIZATION in map(derived_kind, options.covariate_names)
    )
    facts = countable((f for person in people for f in person.facts), trained)
    in_utc = any(fact.in_utc and (fact.time or 0) % DAY for fact in facts)
    if depends_on_dates and in_utc and trained.layout != "fhir":
        context.warn(CohortWarning.time_zone_unknown, training_mismatch.UTC_WARNING)

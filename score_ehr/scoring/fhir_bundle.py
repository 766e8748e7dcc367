"""Turn one patient's FHIR Bundle into counts and covariates."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np

from model_core.diagnostics import Diagnostic
from score_ehr.cohort.derived_covariates import UTILIZATION, ages, derived_kind
from score_ehr.cohort.remove_placeholder_dates import UNDATING_VERSION, placeholder_warning
from score_ehr.cohort.windows import future_days_in_window, window_around, window_dates
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import format_examples, quote
from score_ehr.features.encoding import Features
from score_ehr.features.patient import Derivation, Patient
from score_ehr.io.dates import DAY, EARLIEST, LATEST, UNDATED, seconds
from score_ehr.io.placeholder_dates import are_placeholders
from score_ehr.options import CohortOptions
from score_ehr.sources.fhir import training_mismatch
from score_ehr.sources.fhir.elements import at, fhir_error
from score_ehr.sources.fhir.event_rules import (
    UNCODED,
    EventRules,
    FhirEvent,
    SkippedResources,
    countable,
    has_problem_list_only,
    resources_of,
)
from score_ehr.sources.fhir.parsed_resources import FactRole, Person, count_resources
from score_ehr.sources.fhir.references import referenced_type
from score_ehr.sources.fhir.resource_index import ResourceIndex
from score_ehr.spelling import fold_column, starts_with
from score_ehr.vocabularies import vocabulary_of


class SharedBundle:
    """A Bundle for several models. It is indexed once for those that read resources alike."""

    def __init__(self, content: Any) -> None:
        self._content = content
        self._indexed: dict[tuple[str | None, int, bool], tuple[ResourceIndex, Person]] = {}

    def indexed(self, features: Features, time_zone: str | None) -> tuple[ResourceIndex, Person]:
        """Return the resources and their Patient, which the caller must not change."""
        rules = time_zone, features.counting.version, features.uses_values
        if rules not in self._indexed:
            resources = ResourceIndex(*rules)
            self._indexed[rules] = resources, _only_person(self._content, resources)
        return self._indexed[rules]


def read_bundle(
    bundle: Any,
    features: Features,
    anchors: Sequence[str],
    options: CohortOptions,
    index_date: date | None,
    covariates: Mapping[str, Any],
) -> Patient:
    shared = bundle if isinstance(bundle, SharedBundle) else SharedBundle(bundle)
    resources, person = shared.indexed(features, options.time_zone)
    skipped = SkippedResources(resources.skipped.copy())
    warnings = [CohortWarning.incomplete_export(gap) for gap in resources.gaps]
    all_events = EventRules(
        features.counting, features.is_known, features.vocabularies, features.model_codes
    ).events(person.facts, skipped)
    all_events = _without_placeholder_dates(all_events, features.counting.version, warnings)
    latest = max((e.fact.time for e in all_events if e.fact.time is not None), default=None)
    index = latest if index_date is None else seconds(index_date)
    bounds = _window_bounds(index, index_date is not None, features, options, warnings)
    events = all_events if bounds is None else _in_window(all_events, bounds, skipped, warnings)
    coded = skipped.keep(events, [e for e in events if e.codes or e.fact.kind == "visits"], UNCODED)
    if uncoded := len(events) - len(coded):
        warnings.append(
            CohortWarning.unmapped_events(
                f"{uncoded} resources have no coding, or refer to an absent Medication."
            )
        )
    values, counts_days = _covariates(person, events, index, latest, features, covariates, warnings)
    warnings += _diagnosis_warnings(person, all_events, events, features, anchors)
    if drug_message := training_mismatch.drug_records_warning(skipped):
        warnings.append(CohortWarning.drug_records(drug_message))
    warnings += map(
        CohortWarning.uncounted_resources, training_mismatch.uncounted_warnings(skipped)
    )
    if features.counting.layout != "fhir" and _depends_on_zone(
        all_events, bounds, counts_days or options.count_days
    ):
        warnings.append(CohortWarning.time_zone_unknown(training_mismatch.UTC_WARNING))
    derivation = Derivation(
        window=window_dates(*bounds or (EARLIEST, LATEST)),
        resources_counted=resources_of(coded),
        resources_not_counted=dict(+skipped.skipped),
    )
    counts = (
        _days_by_code(events, features)
        if options.count_days
        else Counter(c for e in events for c in e.codes)
    )
    return Patient(
        counts, values, person.id, warnings, options.count_days, derivation, _measurements(events)
    )


def _measurements(events: list[FhirEvent]) -> dict[str, list[dict[str, float | str]]]:
    """Return the results of each code, in order of time."""
    measurements: dict[str, list[dict[str, float | str]]] = {}
    measured = (event for event in events if event.fact.results)
    for event in sorted(measured, key=lambda e: UNDATED if e.fact.time is None else e.fact.time):
        for code, result in zip(event.codes, event.results, strict=True):
            if result:
                fields = {key: v for key, v in result._asdict().items() if v is not None}
                measurements.setdefault(code, []).append(fields)
    return measurements


def _only_person(bundle: Any, resources: ResourceIndex) -> Person:
    """Index the Bundle and return its Patient. Reject a Bundle about anyone else."""
    if at(bundle, "resourceType") != "Bundle":
        raise fhir_error("The body must be a FHIR resource whose resourceType is Bundle.")
    resources.add(bundle)
    people, unassigned = resources.people()
    if len(people) != 1:
        raise fhir_error(f"The Bundle must hold one Patient, and it holds {len(people)}.")
    for fact in unassigned:
        if fact.subject is None:
            people[0].facts.append(fact)
        elif referenced_type(fact.subject) in (None, "Patient"):
            what = "claims" if fact.role is FactRole.CLAIM else fact.kind
            raise fhir_error(
                f"One of the {what} is about {quote(fact.subject)}, who is not the Bundle's "
                "Patient. A subject must match the Patient's id and server, its fullUrl or one of "
                "its identifiers."
            )
    resources.skipped["not about a patient"] += count_resources(f for f in unassigned if f.subject)
    return people[0]


def _without_placeholder_dates(
    events: list[FhirEvent], counting_version: int, warnings: list[Diagnostic]
) -> list[FhirEvent]:
    times = np.array([UNDATED if e.fact.time is None else e.fact.time for e in events], np.int64)
    if not (is_placeholder := are_placeholders(times)).any():
        return events
    warnings.append(placeholder_warning(int(is_placeholder.sum()), counting_version))
    if counting_version < UNDATING_VERSION:
        return events
    return [
        replace(event, fact=replace(event.fact, time=None)) if is_undated else event
        for event, is_undated in zip(events, is_placeholder, strict=True)
    ]


def _window_bounds(
    index: int | None,
    has_index_date: bool,
    features: Features,
    options: CohortOptions,
    warnings: list[Diagnostic],
) -> tuple[int, int] | None:
    """Return the start and end of the window in seconds, or None if the model has no window."""
    if features.counting.stops_at_index and options.window_days_after is None and has_index_date:
        options = options.model_copy(update={"window_days_after": 0})
    if not options.windowed:
        return None
    if not has_index_date:
        warnings.append(
            CohortWarning.index_date_assumed(
                "No index date was given, so the window is around the latest event."
            )
        )
    day = np.array([index or 0])
    start, end = window_around(day, options)
    if days_left := int(future_days_in_window(day, end)[0]):
        warnings.append(
            CohortWarning.window_not_over(
                f"The window ends on {window_dates(0, int(end[0]))['end']}, {days_left:,} days "
                "from today, so the counts are lower than in training."
            )
        )
    return int(start[0]), int(end[0])


def _in_window(
    events: list[FhirEvent],
    bounds: tuple[int, int],
    skipped: SkippedResources,
    warnings: list[Diagnostic],
) -> list[FhirEvent]:
    inside = [e for e in events if e.fact.time is not None and bounds[0] <= e.fact.time < bounds[1]]
    dated = skipped.keep(events, [e for e in events if e.fact.time is not None], "no date")
    if undated := resources_of(e for e in events if e.fact.time is None):
        warnings.append(
            CohortWarning.undated_events(f"{undated} resources have no date and are not counted.")
        )
    return skipped.keep(dated, inside, "outside the window")


def _covariates(
    person: Person,
    events: list[FhirEvent],
    index: int | None,
    latest: int | None,
    features: Features,
    supplied: Mapping[str, Any],
    warnings: list[Diagnostic],
) -> tuple[dict[str, Any], bool]:
    """Return the supplied and derived covariates, and whether utilization was derived."""
    times = (np.array([UNDATED if t is None else t]) for t in (person.born, index, latest))
    (age,), age_warnings = ages(*times)
    derived = {
        "age": age,
        "sex": person.sex,
        "female": None if person.sex is None else int(person.sex == "female"),
        UTILIZATION: len({e.fact.time // DAY for e in events if e.fact.time is not None}),
    }
    values, supplied_names, counts_days = dict(supplied), set(map(fold_column, supplied)), False
    for covariate in features.covariates:
        kind = derived_kind(covariate.name)
        if fold_column(covariate.name) not in supplied_names and kind in derived:
            values[covariate.name] = derived[kind]
            counts_days |= kind == UTILIZATION
            if kind == "age":
                warnings += age_warnings
            if kind == UTILIZATION and not covariate.derived:
                warnings.append(CohortWarning.covariate_derived(covariate.derivation_warning))
    return values, counts_days


def _diagnosis_warnings(
    person: Person,
    all_events: list[FhirEvent],
    counted: list[FhirEvent],
    features: Features,
    anchors: Sequence[str],
) -> Iterator[Diagnostic]:
    def anchors_in(concepts: Iterable[Sequence[str]]) -> set[str]:
        distinct = {code for codes in concepts for code in codes}
        reached = {name for code in distinct for name in features.model_codes(code)}
        patterns = [anchor for anchor in anchors if anchor.endswith("*")]
        return reached.intersection(anchors) | {
            code for code in reached if any(starts_with(code, pattern) for pattern in patterns)
        }

    facts = list(countable(person.facts, features.counting))
    if has_problem_list_only(facts) and not features.counting.problem_list_only:
        yield CohortWarning.problem_list_only(training_mismatch.PROBLEM_LIST_WARNING)
    active_problems = [e.codes for e in all_events if e.fact.is_problem and e.fact.is_active]
    visits = {id(e.fact) for e in counted if e.fact.kind == "visits"}
    reasons = [
        fact.codes for fact in facts if fact.role is FactRole.REASON and id(fact.part_of) in visits
    ]
    present = anchors_in(e.codes for e in counted) if active_problems or reasons else set()
    if missed := anchors_in(reasons) - present:
        yield CohortWarning.anchor_outside_window(
            f"The reason for a visit has an anchor code, {format_examples(sorted(missed))}, but "
            "its Condition is dated outside the window and is not counted."
        )
    if missed := anchors_in(active_problems) - present:
        yield (
            CohortWarning.anchor_outside_window(
                "The problem list has an active Condition with an anchor code, "
                f"{format_examples(sorted(missed))}, but it is dated outside the window and is "
                "not counted."
            )
        )
    diagnoses = [
        code
        for e in counted
        if e.fact.kind == "diagnoses" and e.fact.role is not FactRole.REASON
        for code in e.codes
    ]
    unrecognised = [
        c
        for c in diagnoses
        if vocabulary_of(c) not in features.vocabularies and not features.is_known(c)
    ]
    if 2 * len(unrecognised) > len(diagnoses):
        systems = sorted({vocabulary_of(code) or "no system" for code in unrecognised})
        yield (
            CohortWarning.unknown_vocabulary(
                f"{len(unrecognised)} of {len(diagnoses)} diagnoses are in a vocabulary that the "
                f"model does not know, {format_examples(systems)}, so the score may be too low. "
                "Train with a code map from that vocabulary."
            )
        )


def _depends_on_zone(
    events: list[FhirEvent], bounds: tuple[int, int] | None, counts_days: bool
) -> bool:
    """Whether the counts would differ if the times were read in another time zone."""
    start, end = bounds or (EARLIEST, LATEST)

    def outcome(timed: list[tuple[int, FhirEvent]]) -> object:
        inside = [(time, event) for time, event in timed if start <= time < end]
        return [id(event) for _, event in inside], counts_days and len(
            {time // DAY for time, _ in inside}
        )

    return training_mismatch.depends_on_zone(events, outcome)


def _days_by_code(events: list[FhirEvent], features: Features) -> Counter[str]:
    """Count the days with each of the model's codes.

    Codes are mapped first, because several codes on one day may map to the same model code.
    """
    days = {
        (None if event.fact.time is None else event.fact.time // DAY, name)
        for event in events
        for code in event.codes
        for name in features.model_codes(code) or [code]
    }
    return Counter(sorted(name for _, name in days))

"""One patient's Bundle as counts and covariates."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from typing import Any

import numpy as np

from model_core.diagnostics import Diagnostic
from score_ehr.cohort.derived_covariates import UTILIZATION, completed_years, derived_kind
from score_ehr.cohort.windows import as_days, days_to_come, window
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import format_examples, quote
from score_ehr.features.encoding import Features
from score_ehr.features.patient import Derivation, Patient
from score_ehr.io.dates import DAY, EARLIEST, LATEST, seconds
from score_ehr.options import CohortOptions
from score_ehr.sources.fhir import training_mismatch
from score_ehr.sources.fhir.elements import at, fhir_error
from score_ehr.sources.fhir.event_rules import (
    UNCODED,
    EventRules,
    FhirEvent,
    SkippedResources,
    has_problem_list_only,
)
from score_ehr.sources.fhir.resource_index import Person, ResourceIndex
from score_ehr.spelling import fold_column, starts_with
from score_ehr.vocabularies import vocabulary_of

_NO_PATIENT = re.compile(r"(Group|Device|Location)/")


def read_bundle(
    bundle: Any,
    features: Features,
    anchors: Sequence[str],
    options: CohortOptions,
    index_date: date | None,
    covariates: Mapping[str, Any],
) -> Patient:
    collection = ResourceIndex(options.time_zone)
    person = _only_person(bundle, collection)
    tally = SkippedResources(collection.skipped)
    warnings = [CohortWarning.incomplete_export(gap) for gap in collection.gaps]
    record = EventRules(
        features.counting, features.is_known, features.vocabularies, features.meanings
    ).events(person.facts, tally)
    latest = max((e.fact.time for e in record if e.fact.time is not None), default=None)
    index = latest if index_date is None else seconds(index_date)
    bounds = _bounds(index, index_date is not None, features, options, warnings)
    events = record if bounds is None else _in_window(record, bounds, tally, warnings)
    if uncoded := sum(not event.codes and event.fact.kind != "visits" for event in events):
        tally.skipped[UNCODED] += uncoded
        warnings.append(
            CohortWarning.unmapped_events(
                f"{uncoded} resources have no coding, or refer to an absent Medication."
            )
        )
    values, counts_days = _covariates(person, events, index, features, covariates, warnings)
    warnings += _about_diagnoses(person, record, events, features, anchors)
    if about_drugs := training_mismatch.about_drugs(tally):
        warnings.append(CohortWarning.drug_records(about_drugs))
    if features.counting.layout != "fhir" and _depends_on_zone(
        record, bounds, counts_days or options.count_days
    ):
        warnings.append(CohortWarning.time_zone_unknown(training_mismatch.IN_UTC))
    derivation = Derivation(
        window=as_days(*bounds or (EARLIEST, LATEST)),
        resources_counted=len(events) - uncoded,
        resources_not_counted=dict(+tally.skipped),
    )
    counts = (
        _days_by_code(events, features)
        if options.count_days
        else Counter(c for e in events for c in e.codes)
    )
    return Patient(counts, values, person.id, warnings, options.count_days, derivation)


def _only_person(bundle: Any, collection: ResourceIndex) -> Person:
    if at(bundle, "resourceType") != "Bundle":
        raise fhir_error("The body must be a FHIR resource whose resourceType is Bundle.")
    collection.add(bundle)
    people, strays = collection.people()
    if len(people) != 1:
        raise fhir_error(f"The Bundle must hold one Patient, and it holds {len(people)}.")
    for fact in strays:
        if fact.subject and fact.subject.startswith(("Patient/", "urn:")):
            raise fhir_error(
                f"One of the {fact.kind} is about {quote(fact.subject)}, who is not the Bundle's "
                "Patient."
            )
        if fact.subject and _NO_PATIENT.match(fact.subject):
            collection.skipped["about no patient"] += 1
        else:
            people[0].facts.append(fact)
    return people[0]


def _bounds(
    index: int | None,
    is_given: bool,
    features: Features,
    options: CohortOptions,
    warnings: list[Diagnostic],
) -> tuple[int, int] | None:
    if features.counting.stops_at_index and options.window_days_after is None and is_given:
        options = options.model_copy(update={"window_days_after": 0})
    if not options.windowed:
        return None
    if not is_given:
        warnings.append(
            CohortWarning.index_date_assumed(
                "No index date was given, so the window is around the latest event."
            )
        )
    day = np.array([index or 0])
    start, end = window(day, options)
    if to_come := int(days_to_come(day, end)[0]):
        warnings.append(
            CohortWarning.window_not_over(
                f"The window ends on {as_days(0, int(end[0]))['end']}, {to_come:,} days from "
                f"today, so "
                "the counts are lower than in training."
            )
        )
    return int(start[0]), int(end[0])


def _in_window(
    events: list[FhirEvent],
    bounds: tuple[int, int],
    tally: SkippedResources,
    warnings: list[Diagnostic],
) -> list[FhirEvent]:
    inside = [e for e in events if e.fact.time is not None and bounds[0] <= e.fact.time < bounds[1]]
    if undated := sum(event.fact.time is None for event in events):
        warnings.append(
            CohortWarning.undated_events(f"{undated} resources have no date and are not counted.")
        )
    tally.skipped.update(
        {"no date": undated, "outside the window": len(events) - len(inside) - undated}
    )
    return inside


def _covariates(
    person: Person,
    events: list[FhirEvent],
    index: int | None,
    features: Features,
    given: Mapping[str, Any],
    warnings: list[Diagnostic],
) -> tuple[dict[str, Any], bool]:
    """Those given and those implied, and whether utilization is among the implied."""
    age = None
    if person.born is not None and index is not None:
        age = int(completed_years(np.array([person.born]), np.array([index]))[0])
    derived = {
        "age": age,
        "sex": person.sex,
        "female": None if person.sex is None else int(person.sex == "female"),
        UTILIZATION: len({e.fact.time // DAY for e in events if e.fact.time is not None}),
    }
    values, named, counts_days = dict(given), set(map(fold_column, given)), False
    for covariate in features.covariates:
        kind = derived_kind(covariate.name)
        if fold_column(covariate.name) not in named and kind in derived:
            values[covariate.name] = derived[kind]
            counts_days |= kind == UTILIZATION
            if kind == UTILIZATION and not covariate.derived:
                warnings.append(CohortWarning.covariate_derived(covariate.derivation_warning))
    return values, counts_days


def _about_diagnoses(
    person: Person,
    record: list[FhirEvent],
    counted: list[FhirEvent],
    features: Features,
    anchors: Sequence[str],
) -> Iterator[Diagnostic]:
    def anchors_in(events: list[FhirEvent]) -> set[str]:
        reached = (name for e in events for code in e.codes for name in features.meanings(code))
        return {
            code
            for code in reached
            if any(code == a or (a.endswith("*") and starts_with(code, a)) for a in anchors)
        }

    if has_problem_list_only(person.facts) and not features.counting.problem_list_only:
        yield CohortWarning.problem_list_only(training_mismatch.PROBLEM_LIST)
    listed = [event for event in record if event.fact.is_problem and event.fact.is_active]
    if listed and (missed := anchors_in(listed) - anchors_in(counted)):
        yield (
            CohortWarning.anchor_outside_window(
                "The problem list has an active Condition with an anchor code, "
                f"{format_examples(sorted(missed))}, "
                "but it is dated outside the window and is not counted."
            )
        )
    diagnoses = [code for e in counted if e.fact.kind == "diagnoses" for code in e.codes]
    foreign = [
        c
        for c in diagnoses
        if vocabulary_of(c) not in features.vocabularies and not features.is_known(c)
    ]
    if 2 * len(foreign) > len(diagnoses):
        systems = sorted({vocabulary_of(code) or "no system" for code in foreign})
        yield (
            CohortWarning.unknown_vocabulary(
                f"{len(foreign)} of {len(diagnoses)} diagnoses are in a vocabulary that the "
                f"model does "
                f"not know, {format_examples(systems)}, so the score may be too low. Train with a "
                f"code map from "
                "it."
            )
        )


def _depends_on_zone(
    record: list[FhirEvent], bounds: tuple[int, int] | None, counts_days: bool
) -> bool:
    start, end = bounds or (EARLIEST, LATEST)

    def outcome(timed: list[tuple[int, FhirEvent]]) -> object:
        inside = [(time, event) for time, event in timed if start <= time < end]
        return [id(event) for _, event in inside], counts_days and len(
            {time // DAY for time, _ in inside}
        )

    return training_mismatch.depends_on_zone(record, outcome)


def _days_by_code(events: list[FhirEvent], features: Features) -> Counter[str]:
    """Under the model's own codes, since several of one day may map to one of those."""
    days = {
        (None if event.fact.time is None else event.fact.time // DAY, name)
        for event in events
        for code in event.codes
        for name in features.meanings(code) or [code]
    }
    return Counter(sorted(name for _, name in days))

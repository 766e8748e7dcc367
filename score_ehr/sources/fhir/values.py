"""Read the result of an Observation or of one of its components."""

import math
from typing import Any

from score_ehr.io.lab_values import MAX_UNIT_LENGTH
from score_ehr.sources.fhir.elements import Resource, at, codes, items, text
from score_ehr.sources.fhir.parsed_resources import Result
from score_ehr.sources.lab_text import NEGATIVE, POSITIVE, number_text, qualitative_result

_UCUM = "unitsofmeasure.org"
_COMPARATORS = ("<", "<=", ">=", ">")
# Positive, detected and reactive, and their opposites.
_POSITIVE_CODES = (
    *("SNOMED:10828004", "SNOMED:260373001", "SNOMED:11214006"),
    *("LOINC:LA6576-8", "LOINC:LA11882-0"),
)
_NEGATIVE_CODES = (
    *("SNOMED:260385009", "SNOMED:260415000", "SNOMED:131194007"),
    *("LOINC:LA6577-6", "LOINC:LA11883-8"),
)
_ANSWERS = dict.fromkeys(_POSITIVE_CODES, POSITIVE) | dict.fromkeys(_NEGATIVE_CODES, NEGATIVE)


def read_result(element: Resource) -> Result | None:
    """Return None if there is no value, or it is malformed."""
    if element.get("dataAbsentReason"):
        return None
    if "valueQuantity" in element:
        return _quantity(element["valueQuantity"])
    value: float | str | None
    if "valueCodeableConcept" in element:
        value = _answer(element["valueCodeableConcept"])
    elif element.get("valueBoolean") is True:  # if it is false, the element is not counted at all
        value = POSITIVE
    else:
        value = _number_or_text(element.get("valueInteger", element.get("valueString")))
    return None if value is None else Result(value)


def _quantity(quantity: Any) -> Result | None:
    value, comparator = _number_or_text(at(quantity, "value")), at(quantity, "comparator")
    if value is None or (comparator and comparator not in (*_COMPARATORS, "=")):
        return None
    if comparator in _COMPARATORS:
        value = comparator + (value if isinstance(value, str) else number_text(value))
    code, name = text(quantity, "code"), text(quantity, "unit")
    is_ucum = _UCUM in (text(quantity, "system") or _UCUM)
    unit = (code or name) if is_ucum else (name or code)
    return Result(value, unit and unit[:MAX_UNIT_LENGTH])


def _number_or_text(value: Any) -> float | str | None:
    if isinstance(value, str):
        return value or None
    if isinstance(value, bool) or not isinstance(value, int | float):
        return None
    try:
        return float(value) if math.isfinite(value) else None
    except OverflowError:
        return None


def _answer(concept: Any) -> str | None:
    """Return positive or negative, or the text of a concept that has no coding."""
    if not (codings := items(concept, "coding")):
        return text(concept, "text")
    answers = {_ANSWERS.get(code) for code in codes(concept)} - {None}
    if not answers:
        names = (text(concept, "text"), *(text(coding, "display") for coding in codings))
        answers = set(map(qualitative_result, names)) - {None}
    return answers.pop() if len(answers) == 1 else None

"""Read the lab results that a caller sends for one patient."""

import math
from collections.abc import Mapping
from typing import Any

from model_core.diagnostics import Diagnostic
from score_ehr.cohort.lab_results import NO_UNIT
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import CohortError, format_examples, quote
from score_ehr.features.labs.encoder import LabEncoder
from score_ehr.io.cells import MISSING
from score_ehr.io.lab_values import EXACT, MAX_UNIT_LENGTH, QUALITATIVE, LabValue, parse_lab_value

_FIELDS = frozenset(("value", "unit"))
_MAX_NUMBER = 1e300
# The fields of a `Route`, then the value and its comparator.
SentResult = tuple[int, float, float, bool, float, int]


def read_results(
    measurements: Mapping[str, Any], encoder: LabEncoder | None, warnings: list[Diagnostic]
) -> tuple[list[SentResult], dict[str, int]]:
    """Return the results of the model's analytes, and the number of results of every code."""
    results: list[SentResult] = []
    tests, unreadable = {}, []
    for code, sent in measurements.items():
        entries = sent if isinstance(sent, list | tuple) else [] if sent is None else [sent]
        tests[code] = len(entries)
        if encoder is None:
            continue
        for entry in entries:
            value, unit, comparator = entry, None, EXACT
            if isinstance(entry, dict):
                if not entry.keys() <= _FIELDS:
                    extra = format_examples(sorted(entry.keys() - _FIELDS, key=str))
                    raise _error(code, f"has the unknown field {extra}")
                value, unit = entry.get("value"), entry.get("unit")
            if unit is not None and (type(unit) is not str or len(unit) > MAX_UNIT_LENGTH):
                raise _error(
                    code, f"has a unit that is not text of at most {MAX_UNIT_LENGTH} characters"
                )
            if type(value) is not float or not math.isfinite(value):
                if (parsed := _parse(code, value)) is None:
                    if not _is_blank(value) and encoder.analytes_of(code):
                        unreadable.append(code)
                    continue
                value, comparator, unit = parsed.number, parsed.comparator, parsed.unit or unit
            if route := encoder.route(code, unit or NO_UNIT):
                results.append((*route, value, comparator))
    if unreadable:
        warnings.append(
            CohortWarning.lab_values_left_out(
                f"Values of {format_examples(dict.fromkeys(unreadable))} are left out, because "
                "they are not numbers, or it is unclear which mark is the decimal mark."
            )
        )
    return results, tests


def _parse(code: str, value: Any) -> LabValue | None:
    if isinstance(value, bool):
        return LabValue(float(value), unit=QUALITATIVE)
    if isinstance(value, int | float):
        return LabValue(float(value)) if abs(value) < _MAX_NUMBER else None
    if isinstance(value, str):
        parsed = parse_lab_value(value)
        return None if parsed and parsed.is_ambiguous and parsed.mark == "," else parsed
    if value is not None:
        raise _error(code, "has a value that is neither a number nor text")
    return None


def _is_blank(value: Any) -> bool:
    return value is None or str(value).strip().lower() in MISSING


def _error(code: str, cause: str) -> CohortError:
    return CohortError(
        f'A result of {quote(code)} {cause}. Write it as {{"value": 7.9, "unit": "%"}}.',
        f"measurements.{code}",
    )

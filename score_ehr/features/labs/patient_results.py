"""Read and encode the lab results that a caller sends for one patient.

The rules are those of `LabEncoder.encode_cohort`. They are written again without arrays, because
NumPy's overhead for a few results would nearly double the cost of a score.
"""

import math
import sys
from bisect import bisect_right
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from model_core.diagnostics import Diagnostic
from score_ehr.cohort.lab_results import NO_UNIT
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import CohortError, format_examples, quote
from score_ehr.features.labs.encoder import WEIGHT, LabEncoder, Route, meets
from score_ehr.features.labs.findings import describe_findings
from score_ehr.features.labs.screening import PLACEHOLDERS, Finding, screen
from score_ehr.io.cells import MISSING
from score_ehr.io.lab_values import EXACT, MAX_UNIT_LENGTH, QUALITATIVE, LabValue, parse_lab_value

_FIELDS = frozenset(("value", "unit"))
Result = tuple[float, int]  # a value in its analyte's unit, and its comparator


@dataclass(slots=True)
class PatientResults:
    """`medians` has each analyte's median result, its comparator and its normal score."""

    tests: dict[str, int]  # the number of results of every code that was sent
    has_values: bool = False  # of the model's analytes, even if they could not be used
    medians: dict[int, tuple[float, int, float]] = field(default_factory=dict)
    cells: dict[int, float] = field(default_factory=dict)  # by the encoder's column


def encode_results(
    measurements: Mapping[str, Any], encoder: LabEncoder | None, warnings: list[Diagnostic]
) -> PatientResults:
    sent = {
        code: entries if isinstance(entries, list | tuple) else [entries]
        for code, entries in measurements.items()
        if entries is not None
    }
    patient = PatientResults(dict(zip(sent, map(len, sent.values()), strict=True)))
    if encoder is None:
        return patient
    usable, patient.has_values = _usable_results(sent, encoder, warnings)
    for analyte, results in usable.items():
        values, scores, slopes = encoder.lines[analyte]
        if len(results) == 1 and not results[0][1]:
            ranked = median = results[0][0]
            comparator = EXACT
        else:
            ranked, median, comparator = _middle(results, analyte, encoder)
        if (point := bisect_right(values, ranked) - 1) < 0:
            score = scores[0]
        else:
            score = scores[point] + slopes[point] * (ranked - values[point])
        patient.medians[analyte] = median, comparator, score
        if score:
            patient.cells[2 * analyte + (score < 0)] = WEIGHT * abs(score)
    for column, anchor in enumerate(encoder.limited, 2 * len(encoder.analytes)):
        if results := usable.get(anchor.analyte, []):
            judged = results if anchor.any_result else [patient.medians[anchor.analyte][:2]]
            if any(meets(anchor, *result) for result in judged):
                patient.cells[column] = 1.0
    return patient


def _usable_results(
    sent: Mapping[str, Any], encoder: LabEncoder, warnings: list[Diagnostic]
) -> tuple[dict[int, list[Result]], bool]:
    """Return the results by analyte, and whether there were any before screening."""
    usable: dict[int, list[Result]] = {}
    findings, unreadable = [], []
    for code, entries in sent.items():
        for entry in entries:
            value, unit, comparator = entry, NO_UNIT, EXACT
            if type(entry) is dict:
                value = entry.get("value")
                if len(entry) > 1 or value is None:
                    unit = _read_unit(code, entry)
            if type(value) is not float or not math.isfinite(value):
                if (parsed := _parse(code, value)) is None:
                    if not _is_blank(value) and encoder.analytes_of(code):
                        unreadable.append(code)
                    continue
                value, comparator, unit = parsed.number, parsed.comparator, parsed.unit or unit
            if (route := encoder.route(code, unit)) is None:
                continue
            analyte, factor, offset, _ = route
            if factor != 1 or offset:
                value = float(f"{value * factor + offset:.10g}")
            usual = encoder.lines[analyte][0]
            if not (factor and usual[0] <= value <= usual[-1]) and (
                finding := _screen(value, route, encoder)
            ):
                findings.append((finding, analyte))
                if finding > Finding.EXTREME:
                    continue
            usable.setdefault(analyte, []).append((value, comparator))
    if findings:
        warnings += describe_findings(Counter(findings), encoder.analytes)
    if unreadable:
        warnings.append(
            CohortWarning.lab_values_left_out(
                f"Values of {format_examples(dict.fromkeys(unreadable))} are left out, because "
                "they are not numbers, or it is unclear which mark is the decimal mark."
            )
        )
    return usable, bool(usable or findings)


def _screen(value: float, route: Route, encoder: LabEncoder) -> int:
    if not route.factor:
        return Finding.OTHER_UNIT
    limits = encoder.limits[route.analyte]
    if limits.far_low <= value <= limits.far_high and value not in PLACEHOLDERS:
        return Finding.USUAL
    return int(screen(np.array([value]), limits, route.is_unit_known)[0])


def _middle(results: list[Result], analyte: int, encoder: LabEncoder) -> tuple[float, float, int]:
    """Return the median to be scored, and the median as it was written with its comparator."""
    typical = encoder.medians[analyte]
    ranked = [
        (typical if sign * (typical - value) > 0 else value, value, sign) for value, sign in results
    ]
    ranked.sort(key=lambda result: result[0])
    lower, upper = ranked[(len(ranked) - 1) // 2], ranked[len(ranked) // 2]
    if encoder.analytes[analyte].is_qualitative:
        lower = upper = ranked[-1]
    comparator = lower[2] if lower[2] == upper[2] else EXACT
    return (lower[0] + upper[0]) / 2, (lower[1] + upper[1]) / 2, comparator


def _read_unit(code: str, entry: dict[str, Any]) -> str:
    if not entry.keys() <= _FIELDS:
        extra = format_examples(sorted(entry.keys() - _FIELDS, key=str))
        raise _error(code, f"has the unknown field {extra}")
    if (unit := entry.get("unit")) is None:
        return NO_UNIT
    if type(unit) is not str or len(unit) > MAX_UNIT_LENGTH:
        raise _error(code, f"has a unit that is not text of at most {MAX_UNIT_LENGTH} characters")
    return unit


def _parse(code: str, value: Any) -> LabValue | None:
    if isinstance(value, bool):
        return LabValue(float(value), unit=QUALITATIVE)
    if isinstance(value, int | float):
        return LabValue(float(value)) if abs(value) <= sys.float_info.max else None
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

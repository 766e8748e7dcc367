"""Turn lab results into a model's columns.

An analyte has a high and a low column, from the normal score of the patient's median result. The
median does not grow with the number of tests, which the code's own column counts.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from score_ehr.cohort.lab_results import NO_UNIT, LabResults
from score_ehr.features.labs.analyte import OUTER_TENTH, Analyte, Direction, LabAnchor, Limits
from score_ehr.features.labs.screening import Finding, screen
from score_ehr.features.labs.units import Conversion, find_conversion
from score_ehr.io.cells import MISSING
from score_ehr.io.lab_values import ABOVE, BELOW, QUALITATIVE, ShownValue, show_value

# A value one standard deviation from the median then weighs a little less than one count of a code.
WEIGHT = 0.7
_SIGNIFICANT_DIGITS = 10
_SIDES, _QUALITATIVE_SIDES = ("high values", "low values"), ("positive", "negative")
Integers = NDArray[np.intp]
Floats = NDArray[np.float64]


class Route(NamedTuple):
    """The analyte that a code's values in some unit belong to, and how to convert them."""

    analyte: int
    factor: float = 1.0  # 0 if the values cannot be converted
    offset: float = 0.0
    is_unit_known: bool = True


@dataclass(frozen=True)
class PatientValues:
    """One entry for each row and analyte that has a usable result, in order of the rows."""

    rows: Integers
    analytes: Integers
    medians: Floats
    comparators: NDArray[np.int8]  # not zero if the median is a result such as ">60"
    scores: Floats  # normal scores

    def of_row(self, row: int) -> dict[int, tuple[float, int, float]]:
        """Return the median, comparator and normal score of each analyte that the row has."""
        part = slice(*np.searchsorted(self.rows, [row, row + 1]).tolist())
        columns = (c[part].tolist() for c in (self.medians, self.comparators, self.scores))
        return dict(zip(self.analytes[part].tolist(), zip(*columns, strict=True), strict=True))

    @property
    def tails(self) -> Integers:
        return np.asarray(tail_of(self.scores))


def tail_of(scores: Any) -> Any:
    """1 for a normal score among the highest 10%, -1 among the lowest, and otherwise 0."""
    return 1 * (scores > OUTER_TENTH) - 1 * (scores < -OUTER_TENTH)


@dataclass(frozen=True)
class EncodedValues:
    values: PatientValues
    cells: tuple[Floats, tuple[Integers, Integers]]  # entries, rows and columns of the encoder
    findings: Counter[tuple[int, int]]  # the number of results, by `Finding` and analyte


class LabEncoder:
    """The columns are each analyte's high and low, then one for each anchor that has a limit."""

    def __init__(
        self,
        analytes: Sequence[Analyte],
        anchors: Sequence[LabAnchor],
        model_codes: Callable[[str], Sequence[str]],
    ) -> None:
        """`model_codes` returns the model's codes in which an input code is counted."""
        self.analytes, self.anchors, self._model_codes = analytes, anchors, model_codes
        self.by_code: dict[str, list[int]] = {}
        for position, analyte in enumerate(analytes):
            self.by_code.setdefault(analyte.code, []).append(position)
        self.names = [
            a.code if self.by_code[a.code][0] == k else f"{a.code} [{a.unit or 'no unit'}]"
            for k, a in enumerate(analytes)
        ]
        self.limited = [anchor for anchor in anchors if anchor.limit is not None]
        self.column_names = [
            *(
                f"{name} ({side})"
                for name, analyte in zip(self.names, analytes, strict=True)
                for side in (_QUALITATIVE_SIDES if analyte.is_qualitative else _SIDES)
            ),
            *(anchor.name for anchor in self.limited),
        ]
        self.analyte_of_column = np.array(
            [*np.repeat(range(len(analytes)), 2), *(a.analyte for a in self.limited)], np.intp
        )
        self.route = lru_cache(maxsize=4096)(self._route)
        self.limits = [analyte.limits() for analyte in analytes]
        self.medians = [analyte.value_at(0) for analyte in analytes]
        # The values, normal scores and slopes of each analyte's line. It is flat after its end.
        self.lines = [
            (a.values, a.scores, [*(np.diff(a.scores) / np.diff(a.values)).tolist(), 0.0])
            for a in analytes
        ]

    def with_anchors(self, anchors: Sequence[LabAnchor]) -> "LabEncoder":
        return LabEncoder(self.analytes, anchors, self._model_codes)

    @staticmethod
    def column(analyte: int, direction: Direction) -> int:
        return 2 * analyte + (direction == "low")

    def analytes_of(self, code: str) -> list[int]:
        """Return the analytes of an input code, the one with the most patients first."""
        return next(filter(None, map(self.by_code.get, self._model_codes(code))), [])

    def _route(self, code: str, unit: str) -> Route | None:
        if not (candidates := self.analytes_of(code)):
            return None
        units = {self.analytes[k].unit: k for k in candidates}
        numeric = [k for name, k in units.items() if name != QUALITATIVE]
        if unit == QUALITATIVE or not numeric:
            return Route(units[unit]) if unit in units else Route(candidates[0], 0.0)
        if unit.strip().lower() in MISSING:
            return Route(units.get(NO_UNIT, numeric[0]), is_unit_known=False)
        for position in numeric:
            target = self.analytes[position].unit
            conversion = (
                Conversion() if unit == target else target and find_conversion(unit, target)
            )
            if conversion:
                return Route(position, *conversion)
        if numeric == [units.get(NO_UNIT)]:  # training had no units, so only the range can tell
            return Route(numeric[0], is_unit_known=False)
        return Route(numeric[0], 0.0)

    def describe(self, medians: Mapping[int, tuple[float, int, float]]) -> dict[str, ShownValue]:
        """Show one patient's medians by code. A code with several units shows the most common."""
        shown: dict[str, ShownValue] = {}
        for position, (median, comparator, _) in sorted(medians.items()):
            analyte = self.analytes[position]
            shown.setdefault(analyte.code, show_value(median, comparator, analyte.unit))
        return shown

    def encode_cohort(self, results: LabResults) -> EncodedValues:
        rows, analytes, values, comparators, findings = self._usable_results(results)
        summary = self._summarise(rows, analytes, values, comparators)
        is_entry = summary.scores != 0
        sides = 2 * summary.analytes + (summary.scores < 0)
        parts = [
            (WEIGHT * np.abs(summary.scores[is_entry]), summary.rows[is_entry], sides[is_entry])
        ]
        each_result = rows, analytes, values, comparators
        each_median = summary.rows, summary.analytes, summary.medians, summary.comparators
        for column, anchor in enumerate(self.limited, 2 * len(self.analytes)):
            owners, of_analyte, *judged = each_result if anchor.any_result else each_median
            selected = np.unique(owners[(of_analyte == anchor.analyte) & meets(anchor, *judged)])
            parts.append((np.ones(len(selected)), selected, np.full(len(selected), column)))
        entries, entry_rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return EncodedValues(summary, (entries, (entry_rows, columns)), findings)

    def _usable_results(
        self, results: LabResults
    ) -> tuple[Integers, Integers, Floats, NDArray[np.int8], Counter[tuple[int, int]]]:
        """Return the row, analyte, value and comparator of each, and what screening found."""
        rows, numbers = results.pairs()
        kinds, kind_of_result = results.kinds()
        routes = np.array([self.route(*kind) or Route(-1) for kind in kinds], float).reshape(-1, 4)
        is_known = (routes[:, 0] >= 0)[kind_of_result[numbers]]
        rows, numbers = rows[is_known], numbers[is_known]
        owners, factors, offsets, is_unit_known = routes.T[:, kind_of_result[numbers]]
        analytes, values = (
            owners.astype(np.intp),
            convert(results.values[numbers], factors, offsets),
        )
        limits = Limits(*np.array(self.limits).reshape(-1, len(Limits._fields)).T[:, analytes])
        findings = screen(values, limits, is_unit_known > 0)
        findings[factors == 0] = Finding.OTHER_UNIT
        found = Counter(
            zip(findings[findings > 0].tolist(), analytes[findings > 0].tolist(), strict=True)
        )
        used = findings <= Finding.EXTREME
        return rows[used], analytes[used], values[used], results.comparators[numbers[used]], found

    def _summarise(
        self, rows: Integers, analytes: Integers, values: Floats, comparators: NDArray[np.int8]
    ) -> PatientValues:
        ranked = values
        if comparators.any():  # ">60" is at least 60, so it is never evidence of a low value
            medians = np.array(self.medians)[analytes]
            ranked = np.where(comparators * (medians - values) > 0, medians, values)
        keys = rows * len(self.analytes) + analytes
        order, lower, upper, last = middle_positions(keys, ranked)
        rows, analytes = rows[order[last]], analytes[order[last]]
        # One positive result outweighs any number of negative ones.
        is_qualitative = np.array([a.is_qualitative for a in self.analytes], bool)[analytes]
        lower, upper = (order[np.where(is_qualitative, last, middle)] for middle in (lower, upper))
        return PatientValues(
            rows,
            analytes,
            (values[lower] + values[upper]) / 2,
            comparators[lower] * (comparators[lower] == comparators[upper]),
            self._normal_scores(analytes, (ranked[lower] + ranked[upper]) / 2),
        )

    def _normal_scores(self, analytes: Integers, values: Floats) -> Floats:
        scores, order = np.empty(len(values)), np.argsort(analytes, kind="stable")
        ends = np.cumsum(np.bincount(analytes, minlength=len(self.analytes)))
        for analyte, part in zip(self.analytes, np.split(order, ends), strict=False):
            scores[part] = np.interp(values[part], analyte.values, analyte.scores)
        return scores


def convert(values: Floats, factors: Floats, offsets: Floats) -> Floats:
    """Convert values, and round them so that 65 g/L equals 6.5 g/dL exactly."""
    is_converted = (factors != 1) | (offsets != 0)
    if not is_converted.any():
        return values
    values = values.copy()
    with np.errstate(all="ignore"):
        exact = (values * factors + offsets)[is_converted]
        magnitudes = np.floor(np.log10(np.abs(exact))).clip(-12, _SIGNIFICANT_DIGITS - 1)
        scales = 10 ** (_SIGNIFICANT_DIGITS - 1 - magnitudes)
        values[is_converted] = np.rint(exact * scales) / scales
    return values


def middle_positions(
    keys: Integers, values: Floats
) -> tuple[Integers, Integers, Integers, Integers]:
    """Return the order by key and value, and each key's two middle and last positions in it."""
    order = np.lexsort((values, keys))
    sorted_keys = keys[order]
    is_last = np.ones(len(keys), bool)
    is_last[:-1] = sorted_keys[1:] != sorted_keys[:-1]
    last = np.flatnonzero(is_last)
    first = np.zeros_like(last)
    first[1:] = last[:-1] + 1
    return order, (first + last) // 2, (first + last + 1) // 2, last


def meets(anchor: LabAnchor, values: Any, comparators: Any) -> Any:
    """Whether a value, or each in an array, is surely beyond the limit. ">60" is not below 90."""
    assert anchor.limit is not None
    towards, away = (ABOVE, BELOW) if anchor.direction == "high" else (BELOW, ABOVE)
    margins = anchor.sign * (values - anchor.limit)
    is_on_limit = (margins == 0) & (anchor.includes_limit | (comparators == towards))
    return (comparators != away) & ((margins > 0) | is_on_limit)

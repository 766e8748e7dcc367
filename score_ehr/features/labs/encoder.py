"""Turn lab results into a model's columns, in the same way for a cohort and for single patients.

An analyte has a high and a low column, from the normal score of the patient's median result. The
median does not grow with the number of tests, which the code's own column counts.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from score_ehr.cohort.lab_results import NO_UNIT, LabResults
from score_ehr.features.labs.analyte import OUTER_TENTH, Analyte, Direction, LabAnchor, Limits
from score_ehr.features.labs.screening import Finding, screen
from score_ehr.features.labs.units import Conversion, find_conversion
from score_ehr.io.cells import MISSING
from score_ehr.io.lab_values import ABOVE, BELOW, QUALITATIVE, ShownValue, show_value

# A value one standard deviation from the median then weighs a little less than one count of a code.
_WEIGHT = 0.7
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

    def of_row(self, row: int) -> slice:
        return slice(*np.searchsorted(self.rows, [row, row + 1]).tolist())

    @property
    def tails(self) -> Integers:
        """1 for a value among training's highest 10%, -1 among its lowest, and otherwise 0."""
        return (np.sign(self.scores) * (np.abs(self.scores) > OUTER_TENTH)).astype(np.intp)


@dataclass(frozen=True)
class EncodedValues:
    values: PatientValues
    cells: tuple[Floats, tuple[Integers, Integers]]  # entries, rows and columns of the encoder
    # The row, finding and analyte of each result that is not usual, with shape (n, 3).
    findings: Integers

    def findings_of(self, row: int | None = None) -> Counter[tuple[int, int]]:
        found = self.findings if row is None else self.findings[self.findings[:, 0] == row]
        return Counter(map(tuple, found[:, 1:].tolist()))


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
        self._limits = np.array([analyte.limits() for analyte in analytes]).T
        self._medians = np.array([analyte.value_at(0) for analyte in analytes])
        self._is_qualitative = np.array([analyte.is_qualitative for analyte in analytes])
        # NumPy orders complex numbers by their real part first, so one search serves all analytes.
        points = [
            (k, *p) for k, a in enumerate(analytes) for p in zip(a.values, a.scores, strict=True)
        ]
        owners, self._values, self._scores = np.array(points).reshape(-1, 3).T
        self._points = owners + 1j * self._values
        same_analyte = np.diff(owners, append=-1) == 0
        self._slopes = np.zeros(len(points))
        self._slopes[same_analyte] = (
            np.diff(self._scores, append=0)[same_analyte]
            / np.diff(self._values, append=0)[same_analyte]
        )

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

    def describe(self, values: PatientValues, row: int) -> dict[str, ShownValue]:
        """Return the median of each code that has one in this row."""
        part, shown = values.of_row(row), {}
        columns = values.analytes[part], values.medians[part], values.comparators[part]
        for position, median, comparator in zip(*(c[::-1].tolist() for c in columns), strict=True):
            analyte = self.analytes[position]
            shown[analyte.code] = show_value(median, comparator, analyte.unit)
        return dict(sorted(shown.items()))

    def encode_cohort(self, results: LabResults) -> EncodedValues:
        rows, numbers = results.pairs()
        kinds, kind_of_result = results.kinds()
        routes = np.array([self.route(*kind) or Route(-1) for kind in kinds], float).reshape(-1, 4)
        is_known = (routes[:, 0] >= 0)[kind_of_result[numbers]]
        rows, numbers = rows[is_known], numbers[is_known]
        routes = routes[kind_of_result[numbers]]
        return self.encode(rows, routes, results.values[numbers], results.comparators[numbers])

    def encode(
        self, rows: Integers, routes: Floats, values: Floats, comparators: NDArray[np.int8]
    ) -> EncodedValues:
        """Encode results, each of which has a row of `routes` with the fields of `Route`."""
        analytes, factors, offsets = routes[:, 0].astype(np.intp), routes[:, 1], routes[:, 2]
        converted = convert(values, factors, offsets)
        findings = screen(converted, Limits(*self._limits[:, analytes]), routes[:, 3] > 0)
        findings[factors == 0] = Finding.OTHER_UNIT
        noted = np.flatnonzero(findings)
        found = np.array([rows[noted], findings[noted], analytes[noted]]).T
        if len(noted):
            is_used = findings <= Finding.EXTREME
            rows, analytes = rows[is_used], analytes[is_used]
            converted, comparators = converted[is_used], comparators[is_used]
        summary = self._summarise(rows, analytes, converted, comparators)
        is_entry = summary.scores != 0
        parts = [
            (
                _WEIGHT * np.abs(summary.scores[is_entry]),
                summary.rows[is_entry],
                (2 * summary.analytes + (summary.scores < 0))[is_entry],
            )
        ]
        for column, anchor in enumerate(self.limited, 2 * len(self.analytes)):
            if anchor.any_result:
                selected = np.unique(rows[meets(anchor, analytes, converted, comparators)])
            else:
                inputs = summary.analytes, summary.medians, summary.comparators
                selected = summary.rows[meets(anchor, *inputs)]
            parts.append((np.ones(len(selected)), selected, np.full(len(selected), column)))
        entries, entry_rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return EncodedValues(summary, (entries, (entry_rows, columns)), found)

    def _summarise(
        self, rows: Integers, analytes: Integers, values: Floats, comparators: NDArray[np.int8]
    ) -> PatientValues:
        ranked = values
        if comparators.any():  # ">60" is at least 60, so it is never evidence of a low value
            medians = self._medians[analytes]
            ranked = np.where(comparators * (medians - values) > 0, medians, values)
        keys = rows * len(self.analytes) + analytes
        order, lower, upper, last = middle_positions(keys, ranked)
        rows, analytes = rows[order[last]], analytes[order[last]]
        # One positive result outweighs any number of negative ones.
        is_qualitative = self._is_qualitative[analytes]
        lower, upper = (order[np.where(is_qualitative, last, middle)] for middle in (lower, upper))
        return PatientValues(
            rows,
            analytes,
            (values[lower] + values[upper]) / 2,
            comparators[lower] * (comparators[lower] == comparators[upper]),
            self._normal_scores(analytes, (ranked[lower] + ranked[upper]) / 2),
        )

    def _normal_scores(self, analytes: Integers, values: Floats) -> Floats:
        values = np.minimum(
            np.maximum(values, self._limits[0, analytes]), self._limits[1, analytes]
        )
        points = np.searchsorted(self._points, analytes + 1j * values, "right") - 1
        return self._scores[points] + self._slopes[points] * (values - self._values[points])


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


def meets(
    anchor: LabAnchor, analytes: Integers, values: Floats, comparators: NDArray[np.int8]
) -> NDArray[np.bool_]:
    """Whether each value is certainly beyond the anchor's limit. ">60" is not below 90."""
    assert anchor.limit is not None
    towards, away = (ABOVE, BELOW) if anchor.direction == "high" else (BELOW, ABOVE)
    margins = anchor.sign * (values - anchor.limit)
    is_on_limit = (margins == 0) & (anchor.includes_limit | (comparators == towards))
    return np.asarray(
        (analytes == anchor.analyte) & (comparators != away) & ((margins > 0) | is_on_limit)
    )

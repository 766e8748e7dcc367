"""Learn each analyte's unit and usual values from a training cohort."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from model_core.datatypes import MIN_GROUP_SIZE
from score_ehr.cohort.cohort import Cohort
from score_ehr.cohort.lab_results import NO_UNIT
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import format_examples
from score_ehr.features.labs.analyte import Analyte, limits_around
from score_ehr.features.labs.encoder import Floats, convert, middle_positions
from score_ehr.features.labs.screening import PLACEHOLDERS, Finding, screen
from score_ehr.features.labs.units import Conversion, find_conversion
from score_ehr.io.input_usage import ALL_FILES
from score_ehr.io.lab_values import QUALITATIVE
from score_ehr.io.read_context import ReadContext

MIN_PATIENTS = 2 * MIN_GROUP_SIZE
# The shares of the patients at which one point of an analyte's line ends and the next starts.
_BOUNDARIES = ndtr(np.arange(-2.7, 2.8, 0.3))
# A code may be followed by any free text, so only its most common units are compared.
_MAX_UNITS = 12
# The share of values at each end that may be errors, when judging which values are possible.
_TRIMMED = 0.02
# Values without a unit are taken to have a unit whose median is within this factor of theirs.
_SIMILAR_MEDIAN = 1.6
_POSITIVE_SCORE = 1.5


@dataclass(frozen=True)
class _Sample:
    """One code's values in one unit, with the patient of each."""

    unit: str
    patients: NDArray[np.intp]
    values: Floats

    @property
    def size(self) -> int:
        return len(np.unique(self.patients))

    def joined(self, other: "_Sample", conversion: Conversion) -> "_Sample":
        factors, offsets = (np.full(len(other.values), number) for number in conversion)
        values = np.r_[self.values, convert(other.values, factors, offsets)]
        return _Sample(self.unit, np.r_[self.patients, other.patients], values)


def learn_analytes(
    cohort: Cohort, model_codes: Callable[[str], Sequence[str]], context: ReadContext
) -> list[Analyte]:
    """`model_codes` returns the model's codes for a cohort's code. The first gets its values."""
    analytes, too_few, split = [], [], []
    for code, samples in sorted(_samples_by_code(cohort, model_codes).items()):
        found = [
            Analyte(
                code=code,
                unit=sample.unit,
                values=points[0],
                scores=points[1],
                counts_tests=not cohort.is_precounted,
            )
            for sample in _merge_units(samples)
            if (points := _fit_line(sample))
        ]
        analytes += found
        if not found:
            too_few.append(code)
        elif sum(not analyte.is_qualitative for analyte in found) > 1:
            split.append(code)
    used = list(dict.fromkeys(analyte.code for analyte in analytes))
    context.account.use(ALL_FILES, "codes", used, "their values are used")
    reason = (
        f"their values are not used: they are constant, or under {MIN_PATIENTS} patients have one"
    )
    context.account.skip(ALL_FILES, "codes", too_few, reason)
    if split:
        context.warn(
            CohortWarning.lab_units_kept_apart,
            f"The values of {format_examples(split)} come in units that cannot be converted "
            "exactly, so each unit is used separately. Convert them to one unit if you can.",
        )
    return analytes


def _samples_by_code(
    cohort: Cohort, model_codes: Callable[[str], Sequence[str]]
) -> dict[str, list[_Sample]]:
    samples: dict[str, list[_Sample]] = defaultdict(list)
    if (results := cohort.lab_results) is None:
        return samples
    rows, numbers = results.pairs()
    if (groups := cohort.patient_rows.groups()) is not None:
        # Overlapping windows and several reviewers repeat a patient's results.
        numbers, first = np.unique(numbers, return_index=True)
        rows = groups[rows[first]]
    kinds, kind_of_result = results.kinds()
    order = np.argsort(kind_of_result[numbers], kind="stable")
    ends = np.cumsum(np.bincount(kind_of_result[numbers], minlength=len(kinds)))
    for (code, unit), part in zip(kinds, np.split(order, ends), strict=False):
        if len(part) and (targets := model_codes(code)):
            samples[targets[0]].append(_Sample(unit, rows[part], results.values[numbers[part]]))
    return samples


def _merge_units(samples: list[_Sample]) -> list[_Sample]:
    """Convert each sample to the most common unit that allows it. The largest comes first."""
    merged: list[_Sample] = []
    # Values without a unit come last, when the other units are complete.
    for sample in sorted(samples, key=lambda s: (s.unit == NO_UNIT, -s.size, s.unit)):
        position, conversion = next(_possible_merges(sample, merged), (None, Conversion()))
        if position is not None:
            merged[position] = merged[position].joined(sample, conversion)
        elif len(merged) < _MAX_UNITS or sample.unit in (NO_UNIT, QUALITATIVE):
            merged.append(sample)
    return sorted(merged, key=lambda sample: -sample.size)


def _possible_merges(sample: _Sample, merged: list[_Sample]) -> Iterator[tuple[int, Conversion]]:
    for position, other in enumerate(merged):
        if sample.unit == other.unit:
            yield position, Conversion()
        elif QUALITATIVE in (sample.unit, other.unit):
            continue
        elif sample.unit == NO_UNIT:
            if other.size >= MIN_GROUP_SIZE and _look_alike(sample.values, other.values):
                yield position, Conversion()
        elif conversion := find_conversion(sample.unit, other.unit):
            yield position, conversion


def _look_alike(values: Floats, others: Floats) -> bool:
    median, (low, middle, high) = np.median(values), np.quantile(others, [0.1, 0.5, 0.9])
    return bool(min(low, middle / _SIMILAR_MEDIAN) <= median <= max(high, middle * _SIMILAR_MEDIAN))


def _fit_line(sample: _Sample) -> tuple[list[float], list[float]] | None:
    """Return the values and normal scores of groups of patients, or None if there are too few."""
    if sample.size < MIN_PATIENTS:
        return None
    if sample.unit == QUALITATIVE:
        return [0.0, 1.0], [0.0, _POSITIVE_SCORE]
    is_possible = _are_possible(sample.values)
    patients, values = sample.patients[is_possible], sample.values[is_possible]
    order, lower, upper, _ = middle_positions(patients, values)
    medians = np.sort(values[order[lower]] + values[order[upper]]) / 2
    if len(medians) < MIN_PATIENTS:
        return None
    ranks = sum(np.searchsorted(medians, medians, side) for side in ("left", "right")) / 2
    starts = _group_starts(len(medians))
    sizes = np.diff(starts, append=len(medians))
    means = np.array([float(f"{m:.12g}") for m in np.add.reduceat(medians, starts) / sizes])
    scores = np.add.reduceat(ndtri(ranks / len(medians)), starts) / sizes
    # Groups whose patients all have the same value are one point.
    is_new = (np.diff(means, prepend=-np.inf) > 0) & (np.diff(scores, prepend=-np.inf) > 1e-9)
    return (means[is_new].tolist(), scores[is_new].tolist()) if is_new.sum() > 1 else None


def _are_possible(values: Floats) -> NDArray[np.bool_]:
    """Screen the values by the limits of those that are unlikely to be errors."""
    ordinary = values[~np.isin(values, list(PLACEHOLDERS)) & (np.abs(values) < 1e100)]
    lowest = np.unique(np.abs(ordinary))[:MIN_GROUP_SIZE]
    if len(lowest) < 2 or lowest[0] <= 1.5 * np.median(np.diff(lowest)):
        # Zero is the next step below the other values, as in a grade or a rounded count.
        ordinary = np.r_[ordinary, values[values == 0]]
    if not len(ordinary):
        return np.zeros(len(values), bool)
    ordinary = np.sort(ordinary)
    trimmed = min(int(np.ceil(_TRIMMED * len(ordinary))), (len(ordinary) - 1) // 2)
    low, high = ordinary[trimmed], ordinary[-1 - trimmed]
    if low == high:
        low, high = ordinary[0], ordinary[-1]
    limits = limits_around(low, float(np.median(ordinary)), high)
    return screen(values, limits, True) <= Finding.EXTREME


def _group_starts(n_patients: int) -> list[int]:
    starts = [0]
    cuts = np.rint(_BOUNDARIES * n_patients).clip(MIN_GROUP_SIZE, n_patients - MIN_GROUP_SIZE)
    for cut in cuts.astype(int).tolist():
        if cut - starts[-1] >= MIN_GROUP_SIZE:
            starts.append(cut)
    return starts

"""Store events in compact sorted arrays, so that those in any window can be counted."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from score_ehr.cohort.events import EventBatch
from score_ehr.cohort.source import EventTotals
from score_ehr.cohort.value_log import NO_RESULT
from score_ehr.errors import LimitError
from score_ehr.io.categories import Numbering
from score_ehr.io.cohort_files import MAX_DISTINCT_CODES, ReadLimits
from score_ehr.io.dates import DAY, EARLIEST, UNDATED, Times
from score_ehr.io.read_context import ReadContext

NO_CODE = -1  # the number that `Numbering` gives a null
# An event's key sorts by patient and then by time, with the undated ones first.
KEYS_PER_PATIENT = 2**39
TIME_OFFSET = -(EARLIEST - EARLIEST % DAY) + DAY
_BLOCK_EVENTS = 2_000_000


class EventLog:
    """Collects batches of events in compact arrays."""

    def __init__(self, limits: ReadLimits) -> None:
        self._limits = limits
        self._patient_numbers, self._code_numbers = Numbering(), Numbering()
        self._size = 0
        self._patients = [np.empty(0, np.int32)]
        self._offsets = [np.empty(0, np.int64)]  # the part of each key that is the time
        self._codes = [np.empty(0, np.int32)]
        self._counts = [np.empty(0, np.float64)]
        self._micros = [np.empty(0, np.int32)]
        self._results = [np.empty(0, np.int32)]
        self.has_results = False

    def add(self, events: EventBatch, results: NDArray[np.int32] | int = NO_RESULT) -> None:
        """`results` numbers the events' lab results, as `ValueLog.add` does."""
        self.has_results |= bool(np.any(results != NO_RESULT))
        patients, times = self._patient_numbers.encode(events.patient_id), events.time
        codes = NO_CODE if events.code is None else self._code_numbers.encode(events.code)
        is_positive = np.broadcast_to(np.asarray(events.count) > 0, len(patients))
        kept = slice(None) if is_positive.all() else is_positive
        for parts, values in (
            (self._patients, patients),
            (
                self._offsets,
                0 if times is None else np.where(times == UNDATED, 0, times + TIME_OFFSET),
            ),
            (self._codes, codes),
            (self._counts, events.count),
            (self._micros, 0 if events.microsecond is None else events.microsecond),
            (self._results, results),
        ):
            _append(parts, values, len(patients), kept)
        self._size += len(self._patients[-1])
        self._limits.check("max_rows", len(self._patient_numbers), "cohort")
        max_codes = max(self._limits.max_codes, MAX_DISTINCT_CODES)
        if len(self._code_numbers) > max_codes:
            raise LimitError(
                f"The cohort file has more than {max_codes:,} distinct codes.", "cohort"
            )
        self._limits.check("max_counts", self._size, "cohort")

    def patients(self) -> pl.Series:
        return self._patient_numbers.names()

    def codes(self) -> list[str]:
        return self._code_numbers.names().to_list()

    def patient_numbers(self, ids: pl.Series) -> NDArray[np.int64]:
        return self._patient_numbers.encode(ids).astype(np.int64)

    def totals(self) -> EventTotals:
        names = self.codes()
        totals = np.zeros(len(names) + 1)
        for codes, counts in zip(self._codes, self._counts, strict=True):
            totals += np.bincount(codes + 1, counts, len(totals))
        by_code = dict(zip(names, totals[1:].tolist(), strict=True))
        return EventTotals(len(self._patient_numbers), by_code)

    def rename(self, new_names: Mapping[str, str | list[str]]) -> None:
        """Merge codes that get the same name, and repeat the events of a code that gets several."""
        targets = [new_names[code] for code in self.codes()]
        lists = [[names] if isinstance(names, str) else names for names in targets]
        self._code_numbers = Numbering()
        numbers = self._code_numbers.encode(pl.Series(chain(*lists), dtype=pl.String))
        numbers = np.append(numbers, np.int32(NO_CODE))
        sizes = np.array([*map(len, lists), 1])
        if sizes.max() == 1:
            self._codes = [numbers[codes] for codes in self._codes]
            return
        self._limits.check("max_counts", sum(int(sizes[c].sum()) for c in self._codes), "cohort")
        starts = np.cumsum(sizes) - sizes
        columns: list[list[Any]] = [
            self._patients,
            self._offsets,
            self._counts,
            self._micros,
            self._results,
        ]
        for part, codes in enumerate(self._codes):
            events = np.repeat(np.arange(len(codes)), sizes[codes])
            places = np.arange(len(events)) - np.searchsorted(events, events)
            self._codes[part] = numbers[starts[codes[events]] + places]
            # Nothing says which of several codes a result belongs to.
            self._results[part] = np.where(sizes[codes] > 1, NO_RESULT, self._results[part])
            for column in columns:
                column[part] = column[part][events]

    def sorted(self) -> "SortedEvents":
        """Return the events sorted by patient and time. This empties the log, to save memory."""
        width = len(self._code_numbers)
        keys = _concatenate_and_clear(self._offsets)
        keys += _concatenate_and_clear(self._patients) * np.int64(KEYS_PER_PATIENT)
        micros = (
            _concatenate_and_clear(self._micros)
            if any(part.any() for part in self._micros)
            else None
        )
        order = np.argsort(keys) if micros is None else np.lexsort((micros, keys))
        keys = keys[order]
        codes = _concatenate_and_clear(self._codes)[order]
        counts = _concatenate_and_clear(self._counts)[order]
        micros = None if micros is None else micros[order]
        results = _concatenate_and_clear(self._results)[order] if self.has_results else None
        return SortedEvents(keys, codes, counts, micros, width, results)

    def count_all(self) -> tuple[sparse.csr_array, NDArray[np.intp], NDArray[np.intp]]:
        """Count every event of each patient, which needs no sorting. This empties the log.

        Returns the counts, and each patient's number of events and of those without a code.
        """
        shape = len(self._patient_numbers), len(self._code_numbers)
        patients = _concatenate_and_clear(self._patients)
        codes, counts = _concatenate_and_clear(self._codes), _concatenate_and_clear(self._counts)
        is_uncoded = codes == NO_CODE
        n_uncoded = np.bincount(patients[is_uncoded], minlength=shape[0])
        if n_uncoded.any():
            patients, codes, counts = patients[~is_uncoded], codes[~is_uncoded], counts[~is_uncoded]
        n_events = n_uncoded.copy()
        np.add.at(n_events, patients, 1)
        return sparse.csr_array((counts, (patients, codes)), shape), n_events, n_uncoded


def _append(
    parts: list[Any], values: ArrayLike, size: int, kept: slice | NDArray[np.bool_]
) -> None:
    # A broadcast constant takes no memory.
    parts.append(np.broadcast_to(np.asarray(values, parts[0].dtype), size)[kept])


def _concatenate_and_clear(parts: list[NDArray]) -> NDArray:
    joined = np.concatenate(parts)
    parts.clear()
    return joined


Ranges = tuple[NDArray[np.intp], NDArray[np.intp]]


@dataclass(frozen=True)
class SortedEvents:
    keys: NDArray[np.int64]
    codes: NDArray[np.int32]
    counts: NDArray[np.float64]
    micros: NDArray[np.int32] | None
    width: int
    results: NDArray[np.int32] | None = None  # the number of each event's lab result

    def take(self, positions: NDArray[np.intp]) -> "SortedEvents":
        columns: dict[str, Any] = {
            name: c[positions] for name, c in vars(self).items() if isinstance(c, np.ndarray)
        }
        return replace(self, **columns)

    def times(self) -> Times:
        offsets = self.keys % KEYS_PER_PATIENT
        return np.where(offsets > 0, offsets - TIME_OFFSET, UNDATED)

    def dated(self, patients: NDArray[np.int64], start: Times, end: Times) -> Ranges:
        """Return each row's range of positions for the events from `start` to before `end`."""
        base = patients * KEYS_PER_PATIENT + TIME_OFFSET
        return self._find(base + start), self._find(base + end)

    def until(self, dated: Ranges, index: Times, micros: NDArray[np.int32] | int) -> Ranges:
        """Shorten the ranges to exclude events later than the index within the same second."""
        first, stop = dated[0], dated[1].copy()
        while self.micros is not None:
            last = stop - 1
            is_late = (self.keys[last] % KEYS_PER_PATIENT - TIME_OFFSET == index) & (
                self.micros[last] > micros
            )
            if not (is_late := is_late & (stop > first)).any():
                break
            stop -= is_late
        return first, stop

    def undated(self, patients: NDArray[np.int64]) -> Ranges:
        base = patients * KEYS_PER_PATIENT
        return self._find(base), self._find(base + 1)

    def _find(self, keys: NDArray[np.int64]) -> NDArray[np.intp]:
        order = np.argsort(keys)  # sorted searches use the CPU cache better
        positions = np.empty_like(order)
        positions[order] = np.searchsorted(self.keys, keys[order])
        return positions

    def _days(self) -> NDArray[np.int64]:
        """Return a number that is the same for the events of one patient on one day."""
        offsets = self.keys % KEYS_PER_PATIENT
        return self.keys - offsets + offsets // DAY

    def active_days(self, dated: Ranges) -> NDArray[np.int64]:
        """Return the number of distinct days with an event in each range."""
        first, stop = dated
        new_days = np.concatenate([[0], np.cumsum(np.diff(self._days(), prepend=-1) != 0)])
        return new_days[stop] - new_days[first]

    def span(self) -> tuple[int, int] | None:
        """Return the times of the first and the last dated event."""
        offsets = self.keys % KEYS_PER_PATIENT
        if not offsets.any():
            return None
        earliest = offsets.min(where=offsets > 0, initial=KEYS_PER_PATIENT)
        return int(earliest) - TIME_OFFSET, int(offsets.max()) - TIME_OFFSET

    def within(self, *ranges: Ranges) -> NDArray[np.bool_]:
        """Whether each event is in any of the ranges."""
        first, stop = (np.concatenate(ends) for ends in zip(*ranges, strict=True))
        first, stop = first[stop > first], stop[stop > first]
        # Sorting the starts and the stops separately covers the same events, in ordered ranges.
        first, stop = np.sort(first), np.sort(stop)
        first[1:] = np.maximum(first[1:], stop[:-1])
        lengths = np.diff(np.column_stack([first, stop]).ravel(), prepend=0, append=len(self.keys))
        return np.repeat(np.arange(len(lengths)) % 2 == 1, lengths)

    def by_day(
        self, ranges: Sequence[Ranges], context: ReadContext
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Return indicator matrices of rows × days and of days × codes.

        A patient's undated events are treated as one more day.
        """
        days = self._days()
        edges = np.append(np.flatnonzero(np.diff(days, prepend=-1)), len(days))
        first, stop = (np.column_stack(ends).ravel() for ends in zip(*ranges, strict=True))
        start = np.searchsorted(edges, first, "right") - 1
        sizes = np.where(stop > first, np.searchsorted(edges, stop) - start, 0)
        ends = np.concatenate([[0], np.cumsum(sizes)])
        context.limits.check("max_counts", int(ends[-1]), "cohort")
        day = np.arange(ends[-1]) + np.repeat(start - ends[:-1], sizes)
        # A prediction time can fall in the middle of a day.
        lows = np.maximum(edges[day], np.repeat(first, sizes))
        highs = np.minimum(edges[day + 1], np.repeat(stop, sizes))
        cells = np.ones(len(day)), np.arange(len(day)), ends[:: len(ranges)]
        rows_by_day = sparse.csr_array(cells, shape=(len(ranges[0][0]), len(day)))
        return rows_by_day, self.count((lows, highs), context).sign()

    def last_times(self, dated: Ranges) -> Times:
        first, stop = dated
        times = np.full(len(first), UNDATED)
        times[stop > first] = self.keys[stop[stop > first] - 1] % KEYS_PER_PATIENT - TIME_OFFSET
        return times

    def count(self, ranges: Ranges, context: ReadContext) -> sparse.csr_array:
        blocks, size = [], 0
        for rows in _row_blocks(ranges[1] - ranges[0]):
            first, sizes = ranges[0][rows], ranges[1][rows] - ranges[0][rows]
            starts = np.concatenate([[0], np.cumsum(sizes)])
            shifts = first - starts[:-1]
            events: slice | NDArray[np.intp]
            if len(shifts) and (shifts == shifts[0]).all():  # each range starts where the last ends
                events = slice(first[0], first[0] + starts[-1])
            else:
                events = np.arange(starts[-1]) + np.repeat(shifts, sizes)
            codes, counts = self.codes[events], self.counts[events]
            # Events with no code count as zero, and zeros are removed.
            cells = (counts * (codes != NO_CODE), np.maximum(codes, 0), starts.astype(np.int32))
            block = sparse.csr_array(cells, shape=(len(sizes), max(self.width, 1)))
            block.sum_duplicates()
            block.eliminate_zeros()
            blocks.append(block if self.width else block[:, :0])
            size += blocks[-1].nnz
            context.limits.check("max_counts", size, "cohort")
        return sparse.vstack(blocks, format="csr")


def _row_blocks(sizes: NDArray[np.intp]) -> Iterator[slice]:
    """Split the rows into blocks, to bound memory when overlapping windows repeat events."""
    ends = np.flatnonzero(np.diff(np.cumsum(sizes) // _BLOCK_EVENTS)) + 1
    for start, end in zip([0, *ends], [*ends, len(sizes)], strict=True):
        yield slice(start, end)

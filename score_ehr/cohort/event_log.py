"""Events in compact, sorted arrays, from which the events of any window can be counted."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
import pyarrow as pa
from numpy.typing import NDArray
from scipy import sparse

from score_ehr.cohort.events import EventBatch
from score_ehr.cohort.source import EventTotals
from score_ehr.errors import LimitError
from score_ehr.io.cohort_files import MOST_DISTINCT_CODES, ReadLimits
from score_ehr.io.context import ReadContext
from score_ehr.io.dates import DAY, EARLIEST, UNDATED, Times

NO_CODE = -1
# An event's key sorts by patient and then by time, with the undated ones first.
_SPAN = 2**39
_SHIFT = -(EARLIEST - EARLIEST % DAY) + DAY
_BLOCK = 2_000_000
_LEAST_PENDING = 500_000
_PENDING = pl.Schema(
    {
        "id": pl.String,
        "code": pl.String,
        "offset": pl.Int64,
        "count": pl.Float64,
        "micros": pl.Int32,
    }
)


class Numbering:
    """Numbers for ids or codes, in order of first appearance; NO_CODE for a null."""

    def __init__(self) -> None:
        self._names = pa.array([], pa.large_string())

    def __len__(self) -> int:
        return len(self._names)

    def names(self) -> pl.Series:
        return pl.Series(self._names)

    def of(self, names: pl.Series) -> NDArray[np.int32]:
        known = len(self)
        encoded = pa.concat_arrays([self._names, names.to_arrow()]).dictionary_encode()
        self._names = encoded.dictionary
        return encoded.indices[known:].fill_null(NO_CODE).to_numpy()


class EventLog:
    """Collects batches of events in compact arrays."""

    def __init__(self, limits: ReadLimits) -> None:
        self._limits = limits
        self._patient_numbers, self._code_numbers = Numbering(), Numbering()
        self._pending: list[pl.DataFrame] = []
        self._keys = [np.empty(0, np.int64)]
        self._codes = [np.empty(0, np.int32)]
        self._counts = [np.empty(0, np.float64)]
        self._micros = [np.empty(0, np.int32)]

    def add(self, events: EventBatch) -> None:
        times = events.time
        columns = {
            "id": events.patient,
            "code": events.code,
            "offset": 0 if times is None else np.where(times == UNDATED, 0, times + _SHIFT),
            "count": events.count,
            "micros": 0 if events.microsecond is None else events.microsecond,
        }
        self._pending.append(pl.DataFrame(columns, _PENDING))
        # Numbering takes time for each id already known, so it waits for many more new rows.
        known = len(self._patient_numbers)
        if sum(map(len, self._pending)) > _LEAST_PENDING + min(8 * known, known + _BLOCK):
            self._settle()

    def _settle(self) -> None:
        if not self._pending:
            return
        events, self._pending = pl.concat(self._pending), []
        patients = self._patient_numbers.of(events["id"]).astype(np.int64)
        counts = events["count"].to_numpy()
        happened = counts > 0
        self._keys.append((patients * _SPAN + events["offset"].to_numpy())[happened])
        self._codes.append(self._code_numbers.of(events["code"])[happened])
        self._counts.append(counts[happened])
        micros = events["micros"].to_numpy()[happened]
        # Few files have parts of seconds, and a broadcast zero takes no memory.
        self._micros.append(micros if micros.any() else np.broadcast_to(np.int32(0), len(micros)))
        self._limits.check("max_rows", len(self._patient_numbers), "cohort")
        if len(self._code_numbers) > (most := max(self._limits.max_codes, MOST_DISTINCT_CODES)):
            raise LimitError(f"The cohort file has more than {most:,} distinct codes.", "cohort")
        self._limits.check("max_counts", sum(map(len, self._keys)), "cohort")

    def patients(self) -> pl.Series:
        self._settle()
        return self._patient_numbers.names()

    def codes(self) -> list[str]:
        self._settle()
        return self._code_numbers.names().to_list()

    def numbers_of(self, ids: pl.Series) -> NDArray[np.int64]:
        self._settle()
        return self._patient_numbers.of(ids).astype(np.int64)

    def totals(self) -> EventTotals:
        names = self.codes()
        totals = np.zeros(len(names) + 1)
        for codes, counts in zip(self._codes, self._counts, strict=True):
            totals += np.bincount(codes + 1, counts, len(totals))
        by_code = dict(zip(names, totals[1:].tolist(), strict=True))
        return EventTotals(len(self._patient_numbers), by_code)

    def rename(self, new_names: Mapping[str, str]) -> None:
        """Codes that get the same name become one."""
        names = pl.Series([new_names[code] for code in self.codes()], dtype=pl.String)
        self._code_numbers = Numbering()
        numbers = np.append(self._code_numbers.of(names), np.int32(NO_CODE))
        self._codes = [numbers[codes] for codes in self._codes]

    def sorted(self) -> "SortedEvents":
        """Hands the events over: the log holds none afterwards."""
        width = len(self.codes())
        keys = _drain(self._keys)
        micros = _drain(self._micros) if any(part.any() for part in self._micros) else None
        order = np.argsort(keys) if micros is None else np.lexsort((micros, keys))
        keys = keys[order]
        codes = _drain(self._codes)[order]
        counts = _drain(self._counts)[order]
        return SortedEvents(keys, codes, counts, None if micros is None else micros[order], width)


def _drain(parts: list[NDArray]) -> NDArray:
    whole = np.concatenate(parts)
    parts.clear()
    return whole


Ranges = tuple[NDArray[np.intp], NDArray[np.intp]]


@dataclass(frozen=True)
class SortedEvents:
    keys: NDArray[np.int64]
    codes: NDArray[np.int32]
    counts: NDArray[np.float64]
    micros: NDArray[np.int32] | None
    width: int

    def dated(self, patients: NDArray[np.int64], start: Times, end: Times) -> Ranges:
        """For each row, the positions of its first event in the window and the first past it."""
        base = patients * _SPAN + _SHIFT
        return self._find(base + start), self._find(base + end)

    def until(self, dated: Ranges, index: Times, micros: NDArray[np.int32] | int) -> Ranges:
        """Without the events that fall in the second of the index, but after it."""
        first, past = dated[0], dated[1].copy()
        while self.micros is not None:
            last = past - 1
            is_late = (self.keys[last] % _SPAN - _SHIFT == index) & (self.micros[last] > micros)
            if not (is_late := is_late & (past > first)).any():
                break
            past -= is_late
        return first, past

    def undated(self, patients: NDArray[np.int64]) -> Ranges:
        base = patients * _SPAN
        return self._find(base), self._find(base + 1)

    def _find(self, keys: NDArray[np.int64]) -> NDArray[np.intp]:
        order = np.argsort(keys)  # searches in order stay in the cache
        positions = np.empty_like(order)
        positions[order] = np.searchsorted(self.keys, keys[order])
        return positions

    def active_days(self, dated: Ranges) -> NDArray[np.int64]:
        first, past = dated
        days = self.keys % _SPAN // DAY + self.keys // _SPAN * _SPAN
        new_days = np.concatenate([[0], np.cumsum(np.diff(days, prepend=-1) != 0)])
        return new_days[past] - new_days[first]

    def span(self) -> tuple[int, int] | None:
        """The times of the first and the last dated event."""
        offsets = self.keys % _SPAN
        if not offsets.any():
            return None
        return int(offsets.min(where=offsets > 0, initial=_SPAN)) - _SHIFT, int(
            offsets.max()
        ) - _SHIFT

    def within(self, *ranges: Ranges) -> NDArray[np.bool_]:
        """Whether each event is in any of the ranges."""
        steps = np.zeros(len(self.keys) + 1, np.int32)
        for first, past in ranges:
            np.add.at(steps, first, 1)
            np.add.at(steps, past, -1)
        return np.cumsum(steps, out=steps)[:-1] > 0

    def by_day(
        self, ranges: Sequence[Ranges], context: ReadContext
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Which days each row has, and which codes each of those. The undated events make a day."""
        days = self.keys % _SPAN // DAY + self.keys // _SPAN * _SPAN
        edges = np.append(np.flatnonzero(np.diff(days, prepend=-1)), len(days))
        first, past = (np.column_stack(ends).ravel() for ends in zip(*ranges, strict=True))
        start = np.searchsorted(edges, first, "right") - 1
        sizes = np.where(past > first, np.searchsorted(edges, past) - start, 0)
        ends = np.concatenate([[0], np.cumsum(sizes)])
        context.limits.check("max_counts", int(ends[-1]), "cohort")
        day = np.arange(ends[-1]) + np.repeat(start - ends[:-1], sizes)
        # A prediction time can cut a day short.
        lows = np.maximum(edges[day], np.repeat(first, sizes))
        highs = np.minimum(edges[day + 1], np.repeat(past, sizes))
        cells = np.ones(len(day)), np.arange(len(day)), ends[:: len(ranges)]
        of_rows = sparse.csr_array(cells, shape=(len(ranges[0][0]), len(day)))
        return of_rows, self.count((lows, highs), context).sign()

    def last_times(self, dated: Ranges) -> Times:
        first, past = dated
        times = np.full(len(first), UNDATED)
        times[past > first] = self.keys[past[past > first] - 1] % _SPAN - _SHIFT
        return times

    def count(self, ranges: Ranges, context: ReadContext) -> sparse.csr_array:
        blocks, size = [], 0
        for rows in _row_blocks(ranges[1] - ranges[0]):
            first, sizes = ranges[0][rows], ranges[1][rows] - ranges[0][rows]
            starts = np.concatenate([[0], np.cumsum(sizes)])
            events = np.arange(starts[-1]) + np.repeat(first - starts[:-1], sizes)
            # Events with no code go to a first column, which is then cut off.
            cells = (self.counts[events], self.codes[events] + 1, starts.astype(np.int32))
            block = sparse.csr_array(cells, shape=(len(sizes), self.width + 1))
            block.sum_duplicates()
            blocks.append(block[:, 1:])
            size += blocks[-1].nnz
            context.limits.check("max_counts", size, "cohort")
        return sparse.vstack(blocks, format="csr")


def _row_blocks(sizes: NDArray[np.intp]) -> Iterator[slice]:
    """Overlapping windows repeat events, so rows are counted a bounded number at a time."""
    ends = np.flatnonzero(np.diff(np.cumsum(sizes) // _BLOCK)) + 1
    for start, end in zip([0, *ends], [*ends, len(sizes)], strict=True):
        yield slice(start, end)

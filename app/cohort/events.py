"""Events, from a long table, OMOP or MEDS, counted for each row of a roster."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy import sparse

from app.cohort.dates import DAY, UNDATED
from app.cohort.records import Reading
from app.cohort.timeline import EARLIEST, Times

NO_CODE = -1
# An event's key sorts by patient and then by time, with the undated ones first.
_SPAN = 2**39
_SHIFT = -(EARLIEST - EARLIEST % DAY) + DAY
_BLOCK = 2_000_000


class Numbering(dict[str, int]):
    """Numbers for ids or codes, in order of first appearance."""

    def of(self, names: pl.Series) -> NDArray[np.int32]:
        distinct = names.drop_nulls().unique(maintain_order=True)
        numbers = pl.Series([self.setdefault(name, len(self)) for name in distinct], dtype=pl.Int32)
        found = names.replace_strict(distinct, numbers, default=NO_CODE, return_dtype=pl.Int32)
        return found.cast(pl.Int32).fill_null(NO_CODE).to_numpy()


class EventLog:
    """Events as compact arrays. One with no code, such as a visit, only marks its day."""

    def __init__(self, layout: str, reading: Reading) -> None:
        self.layout = layout
        self.patients, self.codes = Numbering(), Numbering()
        self.births: dict[str, int] = {}
        self.sexes: dict[str, str] = {}
        self.derivable: tuple[str, ...] = ()
        self.blank_counts = 0
        self._reading = reading
        self._keys = [np.empty(0, np.int64)]
        self._codes = [np.empty(0, np.int32)]
        self._counts = [np.empty(0, np.float64)]
        self._size = 0

    def add(
        self,
        ids: pl.Series,
        codes: pl.Series,
        times: Times | None,
        counts: NDArray[np.float64] | None = None,
    ) -> None:
        keys = self.patients.of(ids).astype(np.int64) * _SPAN
        if times is not None:
            keys += np.where(times == UNDATED, 0, times + _SHIFT)
        counts = np.ones(len(ids)) if counts is None else counts
        happened = counts > 0
        self._keys.append(keys[happened])
        self._codes.append(self.codes.of(codes)[happened])
        self._counts.append(counts[happened])
        self._size += len(ids)
        limits = self._reading.limits
        limits.check("max_rows", len(self.patients), "cohort")
        limits.check("max_codes", len(self.codes), "cohort")
        limits.check("max_counts", self._size, "cohort")

    def totals(self) -> NDArray[np.float64]:
        """Each code's count over all events."""
        totals = np.zeros(len(self.codes) + 1)
        for codes, counts in zip(self._codes, self._counts, strict=True):
            totals += np.bincount(codes + 1, counts, len(totals))
        return totals[1:]

    def rename(self, names: list[str | None]) -> None:
        """Give each code a new name, or none; codes that get the same name become one."""
        self.codes = Numbering()
        numbers = np.append(self.codes.of(pl.Series(names, dtype=pl.String)), np.int32(NO_CODE))
        self._codes = [numbers[codes] for codes in self._codes]

    def sorted(self) -> "SortedEvents":
        """Hands the events over: the log is empty afterwards."""
        keys = _drain(self._keys)
        order = np.argsort(keys)
        keys = keys[order]
        codes = _drain(self._codes)[order]
        return SortedEvents(keys, codes, _drain(self._counts)[order], len(self.codes))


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
    width: int

    def dated(self, patients: NDArray[np.int64], start: Times, end: Times) -> Ranges:
        """For each row, the positions of its first event in the window and the first past it."""
        base = patients * _SPAN + _SHIFT
        return np.searchsorted(self.keys, base + start), np.searchsorted(self.keys, base + end)

    def undated(self, patients: NDArray[np.int64]) -> Ranges:
        base = patients * _SPAN
        return np.searchsorted(self.keys, base), np.searchsorted(self.keys, base + 1)

    def active_days(self, dated: Ranges) -> NDArray[np.int64]:
        first, past = dated
        days = self.keys % _SPAN // DAY + self.keys // _SPAN * _SPAN
        new_days = np.concatenate([[0], np.cumsum(np.diff(days, prepend=-1) != 0)])
        return new_days[past] - new_days[first]

    def last_times(self, dated: Ranges) -> Times:
        first, past = dated
        times = np.full(len(first), UNDATED)
        times[past > first] = self.keys[past[past > first] - 1] % _SPAN - _SHIFT
        return times

    def count(self, ranges: Ranges, reading: Reading) -> sparse.csr_array:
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
            reading.limits.check("max_counts", size, "cohort")
        return sparse.vstack(blocks, format="csr")


def _row_blocks(sizes: NDArray[np.intp]) -> Iterator[slice]:
    """Overlapping windows repeat events, so rows are counted a bounded number at a time."""
    ends = np.flatnonzero(np.diff(np.cumsum(sizes) // _BLOCK)) + 1
    for start, end in zip([0, *ends], [*ends, len(sizes)], strict=True):
        yield slice(start, end)

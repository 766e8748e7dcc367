"""Remove events that repeat earlier rows of the same table, in the same file or another."""

from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl
from numpy.typing import NDArray

from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import quote
from score_ehr.io.input_usage import ALL_FILES
from score_ehr.io.read_context import ReadContext

KEY = "key"


class DuplicateFilter:
    """Removes repeated rows from the files of one table.

    A repeated row that has a key is always removed. Without a key, it may be a second event on the
    same day, so it is removed only if every row of its file is a repeat.
    """

    def __init__(self, context: ReadContext) -> None:
        self._context = context
        self._seen: list[NDArray[np.uint64]] = []  # sorted runs of hashes, of decreasing length

    def without_duplicates(
        self, file: str, frames: Iterable[pl.DataFrame]
    ) -> Iterator[pl.DataFrame]:
        keyless_hashes, dropped, possible_repeats = [np.empty(0, np.uint64)], 0, 0
        held_back: list[pl.DataFrame] | None = []  # held back while every row is a repeat
        for frame in frames:
            # The counts must not depend on whether lab values are read.
            hashes = frame.drop("value", "unit", strict=False).hash_rows().to_numpy()
            is_repeat = self._was_seen(hashes)
            if KEY in frame.columns:
                is_repeat |= ~pl.Series(hashes).is_first_distinct().to_numpy()
                is_repeat &= frame[KEY].is_not_null().to_numpy()
                self._remember(hashes)
                dropped += int(is_repeat.sum())
                yield frame.filter(~is_repeat)
                continue
            keyless_hashes.append(hashes)
            possible_repeats += int(is_repeat.sum())
            if held_back is not None and is_repeat.all():
                held_back.append(frame)
            else:
                yield from (*(held_back or ()), frame)
                held_back = None
        rows = np.concatenate(keyless_hashes)
        self._remember(rows)
        dropped += sum(map(len, held_back or ()))
        if dropped:
            self._context.account.skip(ALL_FILES, "events", dropped, "a repeat of an earlier row")
            message = f"{dropped:,} rows of {quote(file)} repeat earlier rows and are skipped."
            self._context.warn(CohortWarning.copies_skipped, message)
        elif 2 * possible_repeats > len(rows):
            self._context.warn(
                CohortWarning.files_overlap,
                f"{possible_repeats:,} of the {len(rows):,} rows of {quote(file)} are identical "
                "to rows of an earlier file, and are counted again. If the files overlap, "
                "remove one.",
            )

    def _was_seen(self, hashes: NDArray[np.uint64]) -> NDArray[np.bool_]:
        is_seen, order = np.zeros(len(hashes), bool), np.argsort(hashes)
        sorted_hashes = hashes[order]  # sorted searches use the CPU cache better
        for run in self._seen:
            is_seen[order] |= (
                run[np.searchsorted(run, sorted_hashes).clip(max=len(run) - 1)] == sorted_hashes
            )
        return is_seen

    def _remember(self, hashes: NDArray[np.uint64]) -> None:
        while self._seen and len(self._seen[-1]) <= 2 * len(hashes):
            hashes = np.concatenate([self._seen.pop(), hashes])
        if len(hashes):
            self._seen.append(np.sort(hashes))

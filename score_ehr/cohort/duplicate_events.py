"""Events that their table has already given, in the same file or an earlier one."""

from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl
from numpy.typing import NDArray

from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import quote
from score_ehr.io.accounting import ALL_FILES
from score_ehr.io.context import ReadContext

KEY = "key"


class DuplicateFilter:
    """A row with a key is a repeat by itself. One without may well be a second event of that day,
    so it is a repeat only if the whole of its file is."""

    def __init__(self, context: ReadContext) -> None:
        self._context = context
        self._seen: list[NDArray[np.uint64]] = []  # sorted, and each far shorter than the last

    def sift(self, file: str, frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        keyless, dropped, doubtful = [np.empty(0, np.uint64)], 0, 0
        waiting: list[pl.DataFrame] | None = []  # while every row so far is a repeat
        for frame in frames:
            hashes = frame.hash_rows().to_numpy()
            is_repeat = self._has(hashes)
            if KEY in frame.columns:
                is_repeat |= ~pl.Series(hashes).is_first_distinct().to_numpy()
                is_repeat &= frame[KEY].is_not_null().to_numpy()
                self._remember(hashes)
                dropped += int(is_repeat.sum())
                yield frame.filter(~is_repeat)
                continue
            keyless.append(hashes)
            doubtful += int(is_repeat.sum())
            if waiting is not None and is_repeat.all():
                waiting.append(frame)
            else:
                yield from (*(waiting or ()), frame)
                waiting = None
        rows = np.concatenate(keyless)
        self._remember(rows)
        if dropped := dropped + sum(map(len, waiting or ())):
            self._context.account.skip(ALL_FILES, "events", dropped, "a repeat of an earlier row")
            message = f"{dropped:,} rows of {quote(file)} repeat earlier ones, and count once."
            self._context.warn(CohortWarning.copies_skipped, message)
        elif 2 * doubtful > len(rows):
            self._context.warn(
                CohortWarning.files_overlap,
                f"{doubtful:,} of the {len(rows):,} rows of {quote(file)} are like rows of an "
                "earlier file, and are counted again. If the files overlap, remove one.",
            )

    def _has(self, hashes: NDArray[np.uint64]) -> NDArray[np.bool_]:
        found, order = np.zeros(len(hashes), bool), np.argsort(hashes)
        wanted = hashes[order]  # searches in order stay in the cache
        for run in self._seen:
            found[order] |= run[np.searchsorted(run, wanted).clip(max=len(run) - 1)] == wanted
        return found

    def _remember(self, hashes: NDArray[np.uint64]) -> None:
        while self._seen and len(self._seen[-1]) <= 2 * len(hashes):
            hashes = np.concatenate([self._seen.pop(), hashes])
        if len(hashes):
            self._seen.append(np.sort(hashes))

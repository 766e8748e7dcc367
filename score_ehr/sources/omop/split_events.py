"""Count a source event once in an anchor, although the CDM has a row for each standard concept."""

from collections.abc import Callable

import polars as pl

Pair = tuple[str, str]  # the ids of a source concept and of a standard concept
_EVENT = pl.struct("id", "time", "source").hash().alias("event")
_IS_MAPPED = (pl.col("source") != pl.col("standard")).fill_null(False)


class SplitEvents:
    """Holds back the rows that may be a further part of an event, until all tables are read.

    The parts have the same person, date and source concept, but may be in different tables.
    """

    def __init__(self) -> None:
        self._first_standards: dict[str, str] = {}  # by source concept
        self._first_parts: list[pl.DataFrame] = []
        self._held_back: list[pl.DataFrame] = []
        self.n_skipped = 0

    def first_parts(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Return the rows, except those whose source was first seen with another standard."""
        pairs = rows.filter(_IS_MAPPED)["source", "standard"].unique("source")
        first = {source: self._first_standards.setdefault(source, s) for source, s in pairs.rows()}
        standards = pl.col("source").replace_strict(first, default=None, return_dtype=pl.String)
        is_further = _IS_MAPPED & (standards != pl.col("standard"))
        if len(further := rows.filter(is_further)):
            self._held_back.append(further)
            rows = rows.filter(~is_further)
        self._first_parts.append(rows.filter(_IS_MAPPED).select(_EVENT))
        return rows

    def further_parts(self, anchored: Callable[[set[Pair]], set[Pair]]) -> pl.DataFrame | None:
        """Return the rows that were held back, except those that an anchor already counts."""
        if not self._held_back:
            return None
        rows = pl.concat(self._held_back, how="diagonal").with_columns(_EVENT)
        pairs = set(rows["source", "standard"].unique().rows())
        first_pairs = {(source, self._first_standards[source]) for source, _ in pairs}
        in_anchor = anchored(pairs | first_pairs)
        first_parts = pl.concat(self._first_parts).join(rows, on="event", how="semi")
        # An event can occur twice on one day, so each part is numbered among its equals.
        rows = rows.join(first_parts["event"].value_counts(), on="event", how="left").with_columns(
            number=pl.int_range(pl.len()).over("event", "standard"),
            in_anchor=(pl.col("source") + " " + pl.col("standard")).is_in(
                [" ".join(pair) for pair in in_anchor]
            ),
        )
        has_first_part = pl.col("source").is_in([source for source, _ in first_pairs & in_anchor])
        is_repeat = (has_first_part & (pl.col("number") < pl.col("count").fill_null(0))) | ~(
            pl.struct("event", "number", "in_anchor").is_first_distinct()
        )
        kept = rows.filter(~(pl.col("in_anchor") & is_repeat))
        self.n_skipped = len(rows) - len(kept)
        return kept

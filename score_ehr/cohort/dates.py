"""Dates as people spell them. A time zone is ignored: a date is the one on the local calendar."""

import re
from datetime import date

import numpy as np
import polars as pl
from numpy.typing import NDArray

from score_ehr.cohort.cells import Column

DAY = 86_400
UNDATED = np.iinfo(np.int64).min

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = (
    r"(?i)(?:T|:|,?\s+)(\d{1,2}):(\d\d)(?::(\d\d))?(?:[.,]\d+)?\s*([ap]m)?"
    r"\s*(?:Z|UTC|GMT)?\s*(?:[+-]\d\d(?::?\d\d)?)?$"
)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)|(\d{4})(\d\d)(\d\d)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})")
_NAMED_MONTH = re.compile(
    r"(?:[a-z]+,\s*)?(?:(\d\d?)[-/. ]*([a-z]{3,9})|([a-z]{3,9})[. ]+(\d\d?)[, ])[-/., ]*(\d{4})"
)


def seconds(day: date) -> int:
    return (day - date(1970, 1, 1)).days * DAY


class DateParser:
    """Parses one column batch by batch, remembering whether its days or months come first."""

    def __init__(self, order: str | None) -> None:
        self._order = order
        self._days: dict[str, int | None] = {}

    def parse(self, column: Column) -> NDArray[np.int64]:
        """Seconds since 1970, UNDATED where the cell is missing."""
        text, clock = column.text, None
        if text.str.contains(":", literal=True).any():
            text, clock = text.str.replace(_CLOCK, ""), _time_of_day(text)
        spellings = text.drop_nulls().unique(maintain_order=True)
        listed = spellings.to_list()
        new = [spelling for spelling in listed if spelling not in self._days]
        self._order = self._order or _evident_order(new)
        self._days |= {spelling: self._day(spelling) for spelling in new}
        days = pl.Series([self._days[spelling] for spelling in listed], dtype=pl.Int64)
        times = text.replace_strict(spellings, days, default=None, return_dtype=pl.Int64)
        times = times.cast(pl.Int64)
        if times.null_count() > text.null_count():
            column.refuse(times.is_null() & ~column.missing(), self._why_no_date)
        return (times if clock is None else times + clock).fill_null(UNDATED).to_numpy()

    def _day(self, text: str) -> int | None:
        try:
            return seconds(date(*self._year_month_day(text.lower())))
        except ValueError:
            return None

    def _year_month_day(self, text: str) -> tuple[int, int, int]:
        if match := _YEAR_FIRST.fullmatch(text):
            year, month, day = (int(part) for part in match.groups() if part)
            return year, month, day
        if match := _NAMED_MONTH.fullmatch(text):
            month = _MONTHS.index((match[2] or match[3])[:3]) + 1
            return int(match[5]), month, int(match[1] or match[4])
        if match := _YEAR_LAST.fullmatch(text):
            first, second, year = int(match[1]), int(match[3]), int(match[4])
            order = self._order or ("dmy" if match[2] == "." or first == second else None)
            if order:
                return (year, second, first) if order == "dmy" else (year, first, second)
        raise ValueError

    def _why_no_date(self, cell: str) -> str:
        if (match := _YEAR_LAST.match(cell)) and match[2] != ".":
            if self._order is None:
                return "is ambiguous: is the day or the month first? Set `date_order`: dmy or mdy."
            return f"is not a date in the order {self._order}, which this column is read in."
        return "is not a date with a four-digit year. Write it as 2024-01-31."


def _evident_order(spellings: list[str]) -> str | None:
    for match in filter(None, map(_YEAR_LAST.fullmatch, spellings)):
        if max(int(match[1]), int(match[3])) > 12:
            return "dmy" if int(match[1]) > 12 else "mdy"
    return None


def _time_of_day(text: pl.Series) -> pl.Series:
    parts = text.str.extract_groups(_CLOCK).struct.unnest()
    hour, minute, second = (pl.col(n).cast(pl.Int64, strict=False).fill_null(0) for n in "123")
    half = pl.col("4").str.to_lowercase()
    hour = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + 12 * (half == "pm"))
    return parts.select((hour * 3600 + minute * 60 + second).clip(0, DAY - 1)).to_series()

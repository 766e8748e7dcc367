"""Parse dates and times in common formats, and convert them to the hospital's time zone."""

import re
from datetime import date

import numpy as np
import polars as pl
from numpy.typing import NDArray

from score_ehr.io.cells import Column
from score_ehr.options import FileOptions

DAY = 86_400
Times = NDArray[np.int64]
# Bounds, in seconds since 1970, that enclose the years 1 to 9999.
EARLIEST, LATEST = -(2**36) + DAY, 2**38
UNDATED = np.iinfo(np.int64).min

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIME_OF_DAY = (
    r"(?i)(?:T|:|,?\s+)(?<hour>\d{1,2}):(?<minute>\d\d)(?::(?<second>\d\d))?(?:[.,:](?<part>\d+))?"
    r"\s*(?<half>[ap]m)?\s*(?:(?<utc>Z|UTC|GMT)|[a-z]{1,4}T|[a-z]+/[a-z_/]+)?"
    r"\s*(?:(?<sign>[+-])(?<hours>\d\d)(?::?(?<minutes>\d\d))?)?$"
)
# Rewrite times that have no colons (HL7 v2, ISO 8601 basic format and Oracle) to have them.
_TIMES_WITHOUT_COLONS = {
    r"^((?:19|20)\d{6})T?(\d\d)(\d\d)(\d\d)(\D|$)": "$1 $2:$3:$4$5",
    r"^((?:19|20)\d{6})T?(\d\d)(\d\d)(\D|$)": "$1 $2:$3$4",
    r"^((?:19|20)\d{6})[+-]\d{4}$": "$1",
    r"(\d{4}|-\d\d) (\d\d?)\.(\d\d)\.(\d\d)": "$1 $2:$3:$4",
}
_LONGEST_DATE = len("2024-01-31")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)|(\d{4})(\d\d)(\d\d)(?:\.0+)?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/]|\.(?=\d\d\.|\d\.\d{4}))(\d\d?)\2(\d{4}|\d\d)")
_NAMED_MONTH = re.compile(
    r"(?:[a-z]+,\s*)?(?:(\d\d?)[-/. ]*([a-z]{3,9})|([a-z]{3,9})[. ]+(\d\d?)[, ])[-/., ]*"
    r"(\d{4}|\d\d)"
)
# Placeholders that are not days of the calendar. They are read as one that is: 0001-01-01.
_NOT_A_DAY = re.compile(r"0000-00-00|00[-/.]00[-/.]0000|0{8}|9999-99-99|99/99/9999|9{8}|-?infinity")


def seconds(day: date) -> int:
    return (day - date(1970, 1, 1)).days * DAY


class DateParser:
    """Parses one column batch by batch, remembering whether its days or months come first.

    Unless the parser is strict, a date that is invalid or ambiguous is read as missing.
    """

    def __init__(self, options: FileOptions, is_strict: bool = True) -> None:
        self._is_strict = is_strict
        self._order: str | None = options.date_order
        self._zone = options.time_zone
        self._has_full_years = False
        self._days: dict[str, int | None] = {}

    def parse(self, column: Column) -> NDArray[np.int64]:
        """Return seconds since 1970, or UNDATED where the cell is missing."""
        return self.parse_with_microseconds(column)[0]

    def parse_with_microseconds(
        self, column: Column
    ) -> tuple[NDArray[np.int64], NDArray[np.int32] | None]:
        """Return the seconds as `parse` does, and the microseconds unless all are zero."""
        text, time_of_day = _split_time_of_day(column.text)
        distinct = text.drop_nulls().unique(maintain_order=True)
        date_texts = distinct.to_list()
        unseen = [date_text for date_text in date_texts if date_text not in self._days]
        if not self._order and (short_date := _with_short_year_first(unseen)):
            if not self._is_strict:
                return np.full(len(text), UNDATED), None
            column.reject(
                (text == short_date).fill_null(False),
                "may start with a two-digit year. Write it with a four-digit year, as 2024-01-31, "
                "or set `date_order` if the year is last.",
            )
        self._order = self._order or _infer_date_order(unseen)
        self._has_full_years |= any(len(m[4]) == 4 for m in map(_YEAR_LAST.fullmatch, unseen) if m)
        self._days |= {date_text: self._parse_day(date_text) for date_text in unseen}
        days = pl.Series([self._days[date_text] for date_text in date_texts], dtype=pl.Int64)
        times = text.replace_strict(distinct, days, default=None, return_dtype=pl.Int64)
        times = times.cast(pl.Int64)
        if self._is_strict and times.null_count() > text.null_count():
            column.reject(times.is_null() & ~column.missing(), self._explain_invalid_date)
        if time_of_day is None:
            return times.fill_null(UNDATED).to_numpy(), None
        times += time_of_day["seconds"]
        # If every time is midnight, the values are plain dates and must not be shifted.
        if (
            self._zone
            and time_of_day["offset"].is_not_null().any()
            and time_of_day["seconds"].sum()
        ):
            times = _to_local_time(times - time_of_day["offset"], self._zone).fill_null(times)
        micros = time_of_day["micros"].to_numpy() if time_of_day["micros"].max() else None
        return times.fill_null(UNDATED).to_numpy(), micros

    def _parse_day(self, text: str) -> int | None:
        try:
            return seconds(date(*self._year_month_day(text.lower())))
        except ValueError:
            return None

    def _year_month_day(self, text: str) -> tuple[int, int, int]:
        if _NOT_A_DAY.fullmatch(text):
            return 1, 1, 1
        if match := _YEAR_FIRST.fullmatch(text):
            year, month, day = (int(part) for part in match.groups() if part)
            return year, month, day
        if match := _NAMED_MONTH.fullmatch(text):
            month = _MONTHS.index((match[2] or match[3])[:3]) + 1
            return _full_year(match[5]), month, int(match[1] or match[4])
        if match := _YEAR_LAST.fullmatch(text):
            first, second, year = int(match[1]), int(match[3]), _full_year(match[4])
            order = self._order or ("dmy" if match[2] == "." or first == second else None)
            # Among four-digit years, a shorter one may have been cut off.
            if order and (len(match[4]) == 4 or not self._has_full_years):
                return (year, second, first) if order == "dmy" else (year, first, second)
        raise ValueError

    def _explain_invalid_date(self, cell: str) -> str:
        match = _YEAR_LAST.match(cell)
        if match and len(match[4]) == 2 and self._has_full_years:
            return "does not have a four-digit year, as the other dates do."
        if match and match[2] != ".":
            if self._order is None:
                return (
                    "is ambiguous: either the day or the month may be first. Set "
                    "`date_order` to dmy or mdy."
                )
            return (
                f"is not a date in the order {self._order}, which is the order used for this "
                "column."
            )
        return "is not a date. Write it as 2024-01-31, or as 2024-01-31 13:45."


def _full_year(digits: str) -> int:
    """Records describe the past, so a two-digit year is the latest one up to next year."""
    if len(digits) > 2:
        return int(digits)
    next_year = date.today().year + 1
    return next_year - (next_year - int(digits)) % 100


def _with_short_year_first(date_texts: list[str]) -> str | None:
    """Return one of the dates if those such as 23/09/30 are more plausible with the year first."""
    matches = [m for m in map(_YEAR_LAST.fullmatch, date_texts) if m and len(m[4]) == 2]
    if not matches or any(int(m[3]) > 12 or not 1 <= int(m[4]) <= 31 for m in matches):
        return None
    oldest_first, oldest_last = (min(_full_year(m[part]) for m in matches) for part in (1, 4))
    is_not_a_day = any(not 1 <= int(m[1]) <= 31 for m in matches)
    return matches[0][0] if is_not_a_day or oldest_last < 2000 <= oldest_first else None


def _infer_date_order(date_texts: list[str]) -> str | None:
    for match in filter(None, map(_YEAR_LAST.fullmatch, date_texts)):
        if 12 < max(int(match[1]), int(match[3])) <= 31:
            return "dmy" if int(match[1]) > 12 else "mdy"
    return None


def _split_time_of_day(text: pl.Series) -> tuple[pl.Series, pl.DataFrame | None]:
    """Split text into dates and times of day (seconds, microseconds and offset from UTC)."""
    has_colon = text.str.contains(":", literal=True)
    if ((text.str.len_bytes() > _LONGEST_DATE) & ~has_colon).any():
        for pattern, replacement in _TIMES_WITHOUT_COLONS.items():
            text = text.str.replace(pattern, replacement)
    elif not has_colon.any():
        return text, None

    def number(name: str) -> pl.Expr:
        return pl.col(name).cast(pl.Int64, strict=False).fill_null(0)

    am_pm, hour = pl.col("half").str.to_lowercase(), number("hour")
    hour = pl.when(am_pm.is_null()).then(hour).otherwise(hour % 12 + 12 * (am_pm == "pm"))
    sign = pl.when(pl.col("sign") == "-").then(-1).otherwise(1)
    has_zone = pl.col("sign").is_not_null() | pl.col("utc").is_not_null()
    micros = pl.col("part").str.slice(0, 6).str.pad_end(6, "0")
    time_of_day = (
        text.str.extract_groups(_TIME_OF_DAY)
        .struct.unnest()
        .select(
            seconds=(hour * 3600 + number("minute") * 60 + number("second")).clip(0, DAY - 1),
            micros=micros.cast(pl.Int32, strict=False).fill_null(0),
            offset=pl.when(has_zone).then(sign * (number("hours") * 3600 + number("minutes") * 60)),
        )
    )
    return text.str.replace(_TIME_OF_DAY, ""), time_of_day


def _to_local_time(utc: pl.Series, zone: str) -> pl.Series:
    moments = (utc * 1000).cast(pl.Datetime("ms", "UTC")).dt.convert_time_zone(zone)
    return moments.dt.replace_time_zone(None).cast(pl.Int64) // 1000

"""Parse text cells as ids, numbers and counts. Errors name the row and the column."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from score_ehr.errors import CohortError, file_error, quote

MAX_COUNT = 10**12
MAX_NAME_LENGTH = 500
UNLABELLED, UNSURE = -1, -2
# Added to a settled label, which overrides the chart's other answers. It is removed when the
# answers are merged into one label. The sum must exceed the number of any level.
SETTLED = 64
MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "\\n", "."})
# How programs write a missing id or code. The match is case-sensitive, because "Na" may be a real
# code.
MISSING_NAMES = (
    "NA",
    "N/A",
    "n/a",
    "#N/A",
    "<NA>",
    "NaN",
    "nan",
    "NULL",
    "null",
    "None",
    "\\N",
    ".",
)
_MISSING_ID_WORDS = (
    *("null", "none", "nil", "blank", "empty", "missing", "unknown", "undefined", "n/a", "n.a."),
    *("redacted", "not available", "not recorded"),
)
# Every spelling is listed, because one lookup is faster than changing the case of each id.
_MISSING_IDS = (
    *MISSING_NAMES,
    *("NaT", "UNK", "#REF!", "#VALUE!", "#NULL!", "#NAME?", "–", "—"),
    *(mark * length for mark in "-?*._" for length in (1, 2, 3)),
    *(
        form.format(spell(word))
        for word in _MISSING_ID_WORDS
        for spell in (str.lower, str.upper, str.capitalize, str.title)
        for form in ("{}", "({})", "<{}>", "[{}]")
    ),
)
BOOLEAN_WORDS = {
    **dict.fromkeys(("yes", "y", "true", "t", "checked"), 1),
    **dict.fromkeys(("no", "n", "false", "f", "unchecked"), 0),
}
# A number such as 1,234, whose separator may mark either thousands or decimals.
_AMBIGUOUS = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"
_CLEAR_POINT = r"^[+-]?[0-9,]*\.[0-9]+([eE].*)?$|^[0-9]+(,[0-9]{3}){2,}$"
_CLEAR_COMMA = r"^[+-]?[0-9. ]*,[0-9]+([eE].*)?$|^[0-9]+(\.[0-9]{3}){2,}$"


@dataclass(frozen=True)
class CellOrigin:
    """The file that cells came from, and its decimal separator."""

    field: str
    part: str = ""
    decimal: str | None = None  # the `decimal` option
    usual_decimal: str | None = "."  # inferred from the file, and used for ambiguous cells
    # By column, the value that each Stata or SPSS value label stands for. None means missing.
    values_by_label: Mapping[str, Mapping[str, str | None]] = dataclasses.field(
        default_factory=dict, compare=False
    )

    def error(self, cause: str, row: int | None = None, column: str | None = None) -> CohortError:
        return file_error(self.field, cause, row, column, self.part)


@dataclass(frozen=True)
class Column:
    """A column of trimmed text, null where blank, with each cell's row number in its file."""

    name: str
    text: pl.Series
    rows: NDArray[np.int64] | None
    origin: CellOrigin

    def take(self, positions: NDArray[np.integer]) -> "Column":
        rows = None if self.rows is None else self.rows[positions]
        return replace(self, text=self.text.gather(positions), rows=rows)

    def error(self, position: int, cause: str) -> CohortError:
        row = None if self.rows is None else int(self.rows[position])
        return self.origin.error(cause, row, self.name)

    def reject(
        self, is_bad: pl.Series | NDArray[np.bool_], cause: str | Callable[[str], str]
    ) -> None:
        """Raise an error for the first bad cell, if any. The message is the cell, then `cause`."""
        if is_bad.any():
            position = int(pl.Series(is_bad).arg_true()[0])
            cell = self.text[position] or ""
            reason = cause if isinstance(cause, str) else cause(cell)
            raise self.error(position, f"{quote(cell) if cell else 'a blank cell'} {reason}")

    def missing(self) -> pl.Series:
        return self.text.str.to_lowercase().is_in(MISSING).fill_null(True)

    def without_value_labels(self) -> "Column":
        """Return the column with each value label replaced by the number that it stands for."""
        values = self.origin.values_by_label.get(self.name)
        return replace(self, text=self.text.replace(dict(values))) if values else self

    def names(self, noun: str) -> pl.Series:
        """Return the cells as ids or codes, and reject any that is blank or malformed."""
        if self.text.has_nulls():
            self.reject(self.text.is_null(), f"is not a valid {noun}.")
        self.check_names(noun)
        return self.text

    def ids(self) -> pl.Series:
        ids = self.names("id")
        self.reject(ids.is_in(_MISSING_IDS), "is not a valid id.")
        if not ids.str.contains("+", literal=True).any():
            return ids
        self.reject(
            ids.str.contains(
                r"^\d([.,]\d{1,8})?E\+(1[1-9]|[2-9]\d)$|^\d(\.\d+)?e\+(1[5-9]|[2-9]\d)$"
            ),
            "is an id that has been rounded, probably by a spreadsheet, so different patients "
            "may now share it. Export the ids again as text.",
        )
        # R writes 100000 as 1e+05.
        as_integers = (
            ids.cast(pl.Float64, strict=False).cast(pl.Int64, strict=False).cast(pl.String)
        )
        return as_integers.zip_with(ids.str.contains(r"^\d(\.\d+)?e\+\d\d$"), ids)

    def check_names(self, noun: str) -> None:
        self.reject(
            self.text.str.contains(r"[\n\x00]"),
            f"is not a valid {noun}: it contains a line break or a NUL character. Check for an "
            "unclosed quotation mark.",
        )
        too_long = self.text.str.len_bytes() > MAX_NAME_LENGTH
        self.reject(too_long, f"is too long for {'an' if noun == 'id' else 'a'} {noun}.")


def without(cells: pl.Series, is_removed: pl.Series) -> pl.Series:
    """Return the cells with null where `is_removed` is true."""
    return cells.set(is_removed.fill_null(False), None) if is_removed.any() else cells


def without_missing(text: pl.Series) -> pl.Series:
    """Return the text with null in place of markers such as NA."""
    return without(text, text.str.to_lowercase().is_in(MISSING))


def to_numbers(column: Column) -> pl.Series:
    """Parse the cells as finite floats. Missing, ambiguous or non-numeric cells become null."""
    origin, text = column.origin, column.text
    numbers = text.cast(pl.Float64, strict=False)
    if (origin.decimal or origin.usual_decimal) != "." or numbers.null_count() > text.null_count():
        numbers = _localised_numbers(text, origin.decimal, origin.usual_decimal)
    return without(numbers, ~numbers.is_finite())


def _localised_numbers(
    text: pl.Series, decimal: str | None, usual_decimal: str | None
) -> pl.Series:
    """Parse numbers that may have a decimal comma or thousands separators."""
    text = text.str.replace("−", "-", literal=True)
    if decimal is None:
        ambiguous = text.str.contains(_AMBIGUOUS).fill_null(False)
        unambiguous = text.filter(~ambiguous)
        if unambiguous.str.contains(_CLEAR_POINT).any():
            decimal = "."
        elif usual_decimal == "," or unambiguous.str.contains(_CLEAR_COMMA).any():
            decimal = ","
        else:
            decimal = "."
            if usual_decimal == ".":
                ambiguous &= text.str.contains(",", literal=True).fill_null(False)
            text = text.set(ambiguous, None)
    separator = r"[,\s'’]" if decimal == "." else r"[.\s'’]"
    has_thousands = text.str.contains(
        rf"^[+-]?[1-9][0-9]{{0,2}}({separator}[0-9]{{3}})+([{decimal}][0-9]*)?$"
    )
    text = text.str.replace_all(separator, "").zip_with(has_thousands.fill_null(False), text)
    if decimal == ",":
        text = text.str.replace(".", "?", literal=True).str.replace(",", ".", literal=True)
    return text.cast(pl.Float64, strict=False)


def explain_invalid_number(cell: str) -> str:
    if re.match(_AMBIGUOUS, cell):
        return (
            "is ambiguous: the separator may mark decimals or thousands. Set `decimal` to "
            "'.' or ','."
        )
    if re.fullmatch(r"[+-]?\d*[.,]\d+", cell):
        return "has a different decimal mark from the other cells."
    return "is not a number."


def to_counts(column: Column, advice: str = "") -> tuple[NDArray[np.float64], int]:
    """Parse non-negative integers, with true as 1 and blanks as 0. Also count the blanks."""
    if has_labelled_counts(column.name, column.origin):
        column = column.without_value_labels()
    counts = to_flags(column).to_numpy(writable=True)
    unparsed = np.flatnonzero(np.isnan(counts))
    if len(unparsed):
        unparsed_cells = column.take(unparsed)
        unparsed_cells.reject(
            ~unparsed_cells.missing(), lambda cell: explain_invalid_number(cell) + advice
        )
        counts[unparsed] = 0
    column.reject(counts < 0, "is negative, but a count must be zero or more." + advice)
    column.reject(counts % 1 != 0, "is fractional, but a count must be a whole number." + advice)
    column.reject(counts > MAX_COUNT, "is too large for a count." + advice)
    return counts, len(unparsed)


def has_labelled_counts(name: str, origin: CellOrigin) -> bool:
    """Whether a column's value labels could describe counts, as 0 = "none" or "2 visits" do."""
    values = origin.values_by_label.get(name, {})
    return any(value in ("0", label.partition(" ")[0]) for label, value in values.items())


def to_flags(column: Column) -> pl.Series:
    """Parse numbers, reading yes/no and true/false as 1/0."""
    text = column.text
    if text.cast(pl.Float64, strict=False).null_count() == text.null_count():
        return to_numbers(column)  # the usual case, with no words
    words = text.str.to_lowercase()
    flags = words.replace_strict(BOOLEAN_WORDS, default=None, return_dtype=pl.Float64)
    return to_numbers(replace(column, text=text.set(flags.is_not_null(), None))).fill_null(flags)


def is_settled(labels: NDArray[np.int8]) -> NDArray[np.bool_]:
    return labels >= SETTLED + UNSURE


def without_settled_offset(labels: NDArray[np.int8]) -> NDArray[np.int8]:
    """Convert settled labels to ordinary labels."""
    return np.where(is_settled(labels), labels - SETTLED, labels)


def to_weights(column: Column) -> NDArray[np.float64]:
    """Parse sampling weights, with NaN for a row that was not sampled."""
    numbers = to_numbers(column)
    column.reject(numbers.is_null() & ~column.missing(), explain_invalid_number)
    column.reject(
        ((numbers <= 0) | (numbers > MAX_COUNT)).fill_null(False), "cannot be a sampling weight."
    )
    return numbers.to_numpy()

"""Cells of text as numbers, counts and labels, with errors that name the row and the column."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from score_ehr.errors import CohortError, file_error, quote

MAX_COUNT = 10**12
MAX_NAME = 500
UNLABELLED, UNSURE = -1, -2
# Added to a label that overrules its chart's reviewers, until each chart has one label.
SETTLED = 10
MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "\\n", "."})
# How programs write a missing id or code. Other cases of these words may be real ones.
NO_NAME = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "None", "\\N", ".")
TRUTH = {
    **dict.fromkeys(("yes", "y", "true", "t"), 1),
    **dict.fromkeys(("no", "n", "false", "f"), 0),
}
_LABEL_WORDS = {
    **dict.fromkeys(("case", "positive", "pos", "present"), 1),
    **dict.fromkeys(("control", "negative", "neg", "absent", "non-case", "not a case"), 0),
    **dict.fromkeys(
        (
            "unsure",
            "not sure",
            "uncertain",
            "unclear",
            "unknown",
            "possible",
            "maybe",
            "indeterminate",
            "?",
        ),
        UNSURE,
    ),
    "settled yes": SETTLED + 1,
    "settled no": SETTLED + 0,
    "settled unsure": SETTLED + UNSURE,
}
# Either a number over a thousand or one with three decimals.
_AMBIGUOUS = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"
_CLEAR_POINT = r"^[+-]?[0-9,]*\.[0-9]+([eE].*)?$|^[0-9]+(,[0-9]{3}){2,}$"
_CLEAR_COMMA = r"^[+-]?[0-9. ]*,[0-9]+([eE].*)?$|^[0-9]+(\.[0-9]{3}){2,}$"


@dataclass(frozen=True)
class CellOrigin:
    """The file that cells came from."""

    field: str
    part: str = ""
    decimal: str | None = None  # as the caller stated it
    usual_decimal: str | None = "."  # as the file suggests, for cells that leave it open

    def error(self, cause: str, row: int | None = None, column: str | None = None) -> CohortError:
        return file_error(self.field, cause, row, column, self.part)


@dataclass(frozen=True)
class Column:
    """Trimmed text, null where blank, with each cell's row number in its file."""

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

    def refuse(self, bad: pl.Series | NDArray[np.bool_], cause: str | Callable[[str], str]) -> None:
        """Raise for the first bad cell, if there is one; the cause follows the quoted cell."""
        positions = np.flatnonzero(bad.to_numpy() if isinstance(bad, pl.Series) else bad)
        if len(positions):
            cell = self.text[int(positions[0])] or ""
            reason = cause if isinstance(cause, str) else cause(cell)
            raise self.error(positions[0], f"{quote(cell) if cell else 'a blank'} {reason}")

    def missing(self) -> pl.Series:
        return self.text.str.to_lowercase().is_in(MISSING).fill_null(True)

    def names(self, what: str) -> pl.Series:
        """Ids or codes: always text, never blank."""
        self.refuse(self.text.is_null(), f"stands where the {what} should be.")
        self.check_names(what)
        return self.text

    def ids(self) -> pl.Series:
        ids = self.names("id")
        self.refuse(ids.is_in(NO_NAME), "stands where the id should be.")
        if not ids.str.contains("+", literal=True).any():
            return ids
        self.refuse(
            ids.str.contains(
                r"^\d([.,]\d{1,8})?E\+(1[1-9]|[2-9]\d)$|^\d(\.\d+)?e\+(1[5-9]|[2-9]\d)$"
            ),
            "is an id that has been rounded, as a spreadsheet does, so patients cannot be told "
            "apart. Export the ids again, as text.",
        )
        # R writes 100000 as 1e+05.
        whole = ids.cast(pl.Float64, strict=False).cast(pl.Int64, strict=False).cast(pl.String)
        return whole.zip_with(ids.str.contains(r"^\d(\.\d+)?e\+\d\d$"), ids)

    def check_names(self, what: str) -> None:
        self.refuse(
            self.text.str.contains(r"[\n\x00]").fill_null(False),
            f"is no {what}: it holds a line break or a NUL. Is a quotation mark left open?",
        )
        too_long = (self.text.str.len_bytes() > MAX_NAME).fill_null(False)
        self.refuse(too_long, f"is too long for {'an' if what == 'id' else 'a'} {what}.")


def to_numbers(column: Column) -> pl.Series:
    """Finite floats, and null for whatever is missing, ambiguous or no number."""
    origin, text = column.origin, column.text
    numbers = text.cast(pl.Float64, strict=False)
    if (origin.decimal or origin.usual_decimal) != "." or numbers.null_count() > text.null_count():
        numbers = _localised_numbers(text, origin.decimal, origin.usual_decimal)
    return numbers.set(~numbers.is_finite().fill_null(True), None)


def _localised_numbers(text: pl.Series, mark: str | None, usual: str | None) -> pl.Series:
    text = text.str.replace("−", "-", literal=True)
    if mark is None:
        ambiguous = text.str.contains(_AMBIGUOUS).fill_null(False)
        clear = text.filter(~ambiguous)
        if clear.str.contains(_CLEAR_POINT).any():
            mark = "."
        elif usual == "," or clear.str.contains(_CLEAR_COMMA).any():
            mark = ","
        else:
            mark = "."
            if usual == ".":
                ambiguous &= text.str.contains(",", literal=True).fill_null(False)
            text = text.set(ambiguous, None)
    group = r"[,\s'’]" if mark == "." else r"[.\s'’]"
    grouped = text.str.contains(rf"^[+-]?[1-9][0-9]{{0,2}}({group}[0-9]{{3}})+([{mark}][0-9]*)?$")
    text = text.str.replace_all(group, "").zip_with(grouped.fill_null(False), text)
    if mark == ",":
        text = text.str.replace(".", "?", literal=True).str.replace(",", ".", literal=True)
    return text.cast(pl.Float64, strict=False)


def why_no_number(cell: str) -> str:
    if re.match(_AMBIGUOUS, cell):
        return "is ambiguous: is the mark for decimals or thousands? Set `decimal` to '.' or ','."
    if re.fullmatch(r"[+-]?\d*[.,]\d+", cell):
        return "has another decimal mark than the rest."
    return "is not a number."


def to_counts(column: Column, advice: str = "") -> tuple[NDArray[np.float64], int]:
    """Whole numbers from zero up, with blanks as zero, and how many blanks there were."""
    counts = to_numbers(column).to_numpy(writable=True)
    unread = np.flatnonzero(np.isnan(counts))
    if len(unread):
        rest = column.take(unread)
        rest.refuse(~rest.missing(), lambda cell: why_no_number(cell) + advice)
        counts[unread] = 0
    column.refuse(counts < 0, "is negative, and a count cannot be." + advice)
    column.refuse(counts % 1 != 0, "is fractional, and a count is a whole number." + advice)
    column.refuse(counts > MAX_COUNT, "is too large for a count." + advice)
    return counts, len(unread)


def to_flags(column: Column) -> pl.Series:
    """Numbers, with yes/no and true/false as 1/0."""
    words = column.text.str.to_lowercase()
    flags = words.replace_strict(TRUTH, default=None, return_dtype=pl.Float64)
    return to_numbers(column).fill_null(flags)


def to_labels(column: Column) -> NDArray[np.int8]:
    numbers = to_flags(column).set(column.missing(), UNLABELLED)
    words = column.text.str.to_lowercase().replace_strict(
        _LABEL_WORDS, default=None, return_dtype=pl.Float64
    )
    column.refuse(
        ~numbers.is_in([1.0, 0.0, -1.0]).fill_null(False) & words.is_null(),
        "is not a label. Use 1/0, yes/no, case/control or unsure, and a blank for an unreviewed "
        "chart.",
    )
    return numbers.fill_null(words).cast(pl.Int8).to_numpy()


def plain_labels(labels: NDArray[np.int8]) -> NDArray[np.int8]:
    """Without the mark of those that were settled."""
    return np.where(labels > 1, labels - SETTLED, labels)


def to_weights(column: Column) -> NDArray[np.float64]:
    """Sampling weights, with NaN for a row that was not drawn."""
    numbers = to_numbers(column)
    column.refuse(numbers.is_null() & ~column.missing(), why_no_number)
    column.refuse(
        ((numbers <= 0) | (numbers > MAX_COUNT)).fill_null(False), "cannot be a sampling weight."
    )
    return numbers.to_numpy()

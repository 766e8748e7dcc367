"""What is raised for input that cannot be used, and the wording that messages share."""

from collections.abc import Iterable


class CohortError(ValueError):
    """Unusable input. The message may quote a cell: show it to the caller, never log it."""

    def __init__(
        self,
        message: str,
        field: str | None = None,
        row: int | None = None,
        column: str | None = None,
    ) -> None:
        super().__init__(message)
        self.message = message
        self.field = field
        self.row = row
        self.column = column


class LimitError(CohortError):
    """The input is larger than the reading limits allow."""


def file_error(
    field: str, cause: str, row: int | None = None, column: str | None = None, part: str = ""
) -> CohortError:
    """An error whose message starts with the place at fault. `part` is a table of an archive."""
    place = [f"{field.replace('_', ' ').capitalize()} file"]
    if part:
        place.append(f"table {quote(part)}")
    if row is not None:
        place.append(f"row {row}")
    if column is not None:
        place.append(f"column {quote(column)}")
    return CohortError(f"{', '.join(place)}: {cause}", field, row, column)


def quote(value: object) -> str:
    """Users' text, short and with control characters escaped."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:60] + "…")


def format_examples(values: Iterable[object], most: int = 5) -> str:
    listed = list(values)
    shown = ", ".join(quote(value) for value in listed[:most]) or "none"
    return shown if len(listed) <= most else f"{shown} and {len(listed) - most:,} more"

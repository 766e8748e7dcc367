"""The errors for input that cannot be used, and helpers that format their messages."""

from collections.abc import Iterable


class CohortError(ValueError):
    """A table or an option cannot be used.

    The message may quote a cell of patient data. Show it to the user, but do not log it.

    Attributes
    ----------
    message : str
        What is wrong.
    field : str or None
        The file or option at fault, such as `cohort` or `config.anchors`.
    row : int or None
        The number of the row at fault, counted from 1.
    column : str or None
        The name of the column at fault.
    """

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
    """Build an error whose message starts with the file, row and column at fault.

    `part` is the name of a table inside a folder or an archive.
    """
    location = [f"{field.replace('_', ' ').capitalize()} file"]
    if part:
        location.append(f"table {quote(part)}")
    if row is not None:
        location.append(f"row {row}")
    if column is not None:
        location.append(f"column {quote(column)}")
    return CohortError(f"{', '.join(location)}: {cause}", field, row, column)


def quote(value: object) -> str:
    """Quote a user's text for a message. Long text is cut, and control characters are escaped."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:60] + "…")


def format_examples(values: Iterable[object], limit: int = 5) -> str:
    """Quote the first few values for a message, and say how many more there are."""
    items = list(values)
    examples = ", ".join(quote(item) for item in items[:limit]) or "none"
    return examples if len(items) <= limit else f"{examples} and {len(items) - limit:,} more"

"""The Markdown that the generated pages share."""

from collections.abc import Iterable, Sequence


def page(title: str, source: str, blocks: Iterable[str]) -> str:
    """Join blocks of text into a page that says which file it was generated from."""
    notice = f"<!-- Generated from {source} by `make generate`. Do not edit. -->"
    return "\n\n".join([f"# {title}", notice, *blocks]) + "\n"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join([_row(header), "|---" * len(header) + "|", *map(_row, rows)])


def _row(cells: Sequence[str]) -> str:
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"

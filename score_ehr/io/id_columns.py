"""Which column of each table holds the patients' ids, and ids that two files spell differently."""

from collections.abc import Sequence

import polars as pl

from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import file_error, quote
from score_ehr.io.context import ReadContext
from score_ehr.io.tables.base import Table
from score_ehr.spelling import ID_NAMES, ROW_KEY_NAMES, fold_column


def choose_ids(tables: Sequence[Table], context: ReadContext, usual: str | None) -> None:
    """The stated name, else one that the tables share, else each table's likeliest.

    `usual` is what the cohort calls its ids, if it is no single table.
    """
    names, stated = context.column_names("id")
    is_absent = all(table.find(names[0]) is None for table in tables)
    if stated and is_absent and fold_column(names[0]) != fold_column(usual or ""):
        return
    options = context.options
    taken = {fold_column(name) for name in (*options.ignore, *options.describing_columns)}
    preferred = [name for name in names if stated or name != ID_NAMES[0]]
    likely = [n for n in (*preferred, usual, *ID_NAMES) if n and fold_column(n) not in taken]
    found = [[name for name in likely if table.find(name) is not None] for table in tables]
    shared = [name for name in likely if all(name in own for own in found)]
    for table, own in zip(tables, found, strict=True):
        choice = next(iter([n for n in own if n in preferred] or shared or own), None)
        if choice in ROW_KEY_NAMES and choice not in preferred and choice != own[0]:
            choice = _key_or_id(table, choice, own[0])
        if choice is not None:
            table.id_position = table.find(choice)
        elif table.header[0] == "":
            table.id_position = 0  # R keeps ids as row names


def _key_or_id(table: Table, shared: str, likelier: str) -> str:
    """A column that differs in each of one patient's rows is the key of the row."""
    key, other = (table.require(name, "the ids") for name in (shared, likelier))
    first = table.peek([key, other])
    if first is None:
        return shared
    if first.column(key).text.n_unique() == len(first.rows) > first.column(other).text.n_unique():
        return likelier
    table.context.warn(
        CohortWarning.two_id_columns,
        f"The files are joined by {quote(shared)}, which they share, though the "
        f"{table.source.role} file also has {quote(likelier)}. Set `id` to say which is the "
        "patient's.",
    )
    return shared


def find_id(table: Table) -> int:
    if table.id_position is not None:
        return table.id_position
    names, stated = table.context.column_names("id")
    return table.require(
        *((names[0], "set as `id`") if stated else (ID_NAMES[0], "the ids; set `id`"))
    )


def refuse_respelled(listed: pl.Series, recorded: pl.Series, role: str) -> None:
    """A spreadsheet turns 00123 into 123, which would part a patient from their events."""

    def loosely(ids: pl.Series) -> pl.DataFrame:
        key = ids.str.to_lowercase().str.replace(r"^patient/|^urn:uuid:|^'", "")
        key = (
            key.str.replace(r"[.,]00?$", "")
            .str.replace_all(r"[,'\s]", "")
            .str.strip_chars_start("0")
        )
        return pl.DataFrame({"key": key, "id": ids}).unique(
            "key", keep="first", maintain_order=True
        )

    pairs = loosely(listed).join(loosely(recorded), on="key", maintain_order="left")
    if len(pairs):
        _, here, there = pairs.row(0)
        raise file_error(
            role,
            f"the id {quote(here)} is spelled {quote(there)} in the cohort file. "
            "Ids are text: spell them alike in both.",
        )

"""Find each table's patient id column, and detect ids that two files format differently."""

from collections.abc import Sequence

import polars as pl

from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import file_error, quote
from score_ehr.io.read_context import ReadContext
from score_ehr.io.tables.base import Table
from score_ehr.spelling import ID_NAMES, ROW_KEY_NAMES, fold_column


def choose_id_columns(tables: Sequence[Table], context: ReadContext, usual: str | None) -> None:
    """Set the id column of each table.

    The column named by the caller is preferred, then one that all tables share, then each table's
    most likely one. `usual` is the id column of the cohort's layout, if it has a fixed one.
    """
    names, is_explicit = context.column_names("id")
    is_absent = all(table.find(names[0]) is None for table in tables)
    if is_explicit and is_absent and fold_column(names[0]) != fold_column(usual or ""):
        return
    options = context.options
    reserved = {fold_column(name) for name in (*options.ignore, *options.describing_columns)}
    preferred = [name for name in names if is_explicit or name != ID_NAMES[0]]
    candidates = [n for n in (*preferred, usual, *ID_NAMES) if n and fold_column(n) not in reserved]
    candidates_by_table = [
        [name for name in candidates if table.find(name) is not None] for table in tables
    ]
    shared = [
        name
        for name in candidates
        if all(name in table_candidates for table_candidates in candidates_by_table)
    ]
    for table, table_candidates in zip(tables, candidates_by_table, strict=True):
        choice = next(
            iter([n for n in table_candidates if n in preferred] or shared or table_candidates),
            None,
        )
        if choice in ROW_KEY_NAMES and choice not in preferred and choice != table_candidates[0]:
            choice = _choose_patient_id(table, choice, table_candidates[0])
        if choice is not None:
            table.id_position = table.find(choice)
        elif table.header[0] == "":
            table.id_position = 0  # R keeps ids as row names


def _choose_patient_id(table: Table, shared: str, more_likely: str) -> str:
    """Choose between a column that the tables share and one with a more likely name.

    The shared column is a row key, and not a patient id, if it is unique while the other repeats.
    """
    key, other = (table.require(name, "the ids") for name in (shared, more_likely))
    first_batch = table.peek([key, other])
    if first_batch is None:
        return shared
    if (
        first_batch.column(key).text.n_unique()
        == len(first_batch.rows)
        > first_batch.column(other).text.n_unique()
    ):
        return more_likely
    table.context.warn(
        CohortWarning.two_id_columns,
        f"The files are joined by {quote(shared)}, which they share, though the "
        f"{table.file.role} file also has {quote(more_likely)}. Set `id` to the column that "
        "identifies the patient.",
    )
    return shared


def find_id(table: Table) -> int:
    if table.id_position is not None:
        return table.id_position
    names, is_explicit = table.context.column_names("id")
    if is_explicit:
        return table.require(names[0], "set as `id`")
    return table.require(ID_NAMES[0], "the ids; set `id`")


def reject_reformatted_ids(
    listed: pl.Series, recorded: pl.Series, role: str, part: str = ""
) -> None:
    """Raise an error if an id in `listed` is a reformatted version of one in `recorded`.

    A spreadsheet turns 00123 into 123, which would separate a patient from their events.
    """

    def with_normalised_key(ids: pl.Series) -> pl.DataFrame:
        key = ids.str.to_lowercase().str.replace(r"^patient/|^urn:uuid:|^'", "")
        key = (
            key.str.replace(r"[.,]00?$", "")
            .str.replace_all(r"[,'\s]", "")
            .str.strip_chars_start("0")
        )
        return pl.DataFrame({"key": key, "id": ids}).unique(
            "key", keep="first", maintain_order=True
        )

    pairs = with_normalised_key(listed).join(
        with_normalised_key(recorded), on="key", maintain_order="left"
    )
    if len(pairs):
        _, listed_id, recorded_id = pairs.row(0)
        other = "another table" if part else "the cohort file"
        raise file_error(
            role,
            f"the id {quote(listed_id)} is spelled {quote(recorded_id)} in {other}. Ids "
            "are compared as text, so write them the same way in both files.",
            part=part,
        )

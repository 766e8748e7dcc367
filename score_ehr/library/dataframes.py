"""Convert pandas and Polars DataFrames to files, and results back to DataFrames."""

import io
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from score_ehr.errors import CohortError
from score_ehr.io.cohort_files import File

if TYPE_CHECKING:
    import pandas as pd

Data: TypeAlias = Union[str, os.PathLike[str], pl.DataFrame, pl.LazyFrame, "pd.DataFrame"]


def match_frame_type(original: Any, result: pl.DataFrame, *, row_for_row: bool = False) -> Any:
    """The result as pandas for pandas, with its ids of their old type so that they can be joined.

    A result that answers the original `row_for_row` also takes its index.
    """
    with suppress(pl.exceptions.PolarsError, pa.ArrowException, IndexError):
        ids = result.to_series()
        if (kind := _numeric_type(original, ids.name)) is not None:
            result = result.with_columns(ids.cast(kind))
    if not _is_pandas(original):
        return result
    frame = result.to_pandas()
    index = original.index
    if row_for_row and len(frame) == len(index):
        # Unnamed, or pandas could not tell the id column from the index in a merge.
        frame.index = index.set_names([None] * index.nlevels)
    return frame


def _numeric_type(data: Any, column: str) -> pl.DataType | None:
    kind = None
    if isinstance(data, pl.DataFrame | pl.LazyFrame):
        kind = data.collect_schema().get(column)
    elif _is_pandas(data):
        cells = (cells for name, cells in _pandas_columns(data.head(1)) if name == column)
        kind = next((pl.Series(_as_arrow(first)).dtype for first in cells), None)
    return kind if kind is not None and kind.is_numeric() else None


def _is_pandas(data: Any) -> bool:
    pandas = sys.modules.get("pandas")  # whoever has a frame has imported it
    return pandas is not None and isinstance(data, pandas.DataFrame)


def _as_file(data: Any, role: str) -> File:
    if isinstance(data, str | os.PathLike):
        return Path(data).expanduser()
    content = io.BytesIO()
    if isinstance(data, pl.DataFrame | pl.LazyFrame):
        table = data.lazy().collect().to_arrow()
    elif _is_pandas(data):
        columns = _pandas_columns(data)
        table = pa.table([_as_arrow(cells) for _, cells in columns], [name for name, _ in columns])
    else:
        kind = type(data).__name__
        raise CohortError(
            f"{role} must be a path or a pandas or Polars DataFrame, not {kind}.", role
        )
    pq.write_table(table, content, write_statistics=False)
    return content.getvalue()


def _pandas_columns(frame: "pd.DataFrame") -> list[tuple[str, Any]]:
    """A named index counts as columns, and an unnamed one of text as R's row names do."""
    index = frame.index
    levels = [(name, index.get_level_values(level)) for level, name in enumerate(index.names)]
    kept = [(name, cells) for name, cells in levels if name is not None and name not in frame]
    if index.names == [None] and index.inferred_type == "string":
        kept = [("", index)]
    # A pivot table names each column by its values and its code.
    named = (
        (name[-1] if isinstance(name, tuple) else name, cells) for name, cells in frame.items()
    )
    return [(str(name), cells) for name, cells in (*kept, *named)]


def _as_arrow(cells: Any) -> pa.Array:
    if hasattr(cells, "sparse"):
        cells = cells.sparse.to_dense()
    try:
        return pa.array(cells, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # numbers among words, as a file's text may have
        return pa.array(
            [None if blank else str(cell) for cell, blank in zip(cells, cells.isna(), strict=True)]
        )

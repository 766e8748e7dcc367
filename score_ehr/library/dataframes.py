"""Convert pandas and Polars DataFrames to files, and results back to DataFrames.

A DataFrame becomes a Parquet file in memory, so that it is read by the same rules as any file.
"""

import io
import os
import sys
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from score_ehr.errors import CohortError
from score_ehr.io.cohort_files import File
from score_ehr.io.database.address_variable import path_or_database

if TYPE_CHECKING:
    import pandas as pd

# Overloads list this type first. Without its stubs, pandas's DataFrame is `Any` to a type checker,
# and would match every argument.
PathOrPolars: TypeAlias = str | os.PathLike[str] | pl.DataFrame | pl.LazyFrame
Data: TypeAlias = Union[PathOrPolars, "pd.DataFrame"]
Frame: TypeAlias = Union[pl.DataFrame, "pd.DataFrame"]


def to_file(data: Data, role: str) -> File:
    """Return a path as a `Path`, env:VARIABLE as a `Database`, and a frame as Parquet bytes."""
    if isinstance(data, str | os.PathLike):
        return path_or_database(data, role)
    if isinstance(data, pl.DataFrame | pl.LazyFrame):
        table = data.lazy().collect().to_arrow()
    elif _is_pandas(data):
        columns = _pandas_columns(data)
        table = pa.table([_to_arrow(cells) for _, cells in columns], [name for name, _ in columns])
    else:
        type_name = type(data).__name__
        raise CohortError(
            f"{role} must be a path or a pandas or Polars DataFrame, not {type_name}.", role
        )
    content = io.BytesIO()
    pq.write_table(table, content, write_statistics=False)
    return content.getvalue()


def match_frame_type(original: Any, result: pl.DataFrame, *, row_for_row: bool = False) -> Frame:
    """Return the result as a pandas frame if the original is one, and otherwise as Polars.

    Numeric ids get their original type back, so that the two frames can be joined. `row_for_row`
    means that the result has one row for each original row. It then also gets the original's index.
    """
    with suppress(pl.exceptions.PolarsError, pa.ArrowException, IndexError):
        ids = result.to_series()
        if (id_type := _numeric_type(original, ids.name)) is not None:
            result = result.with_columns(ids.cast(id_type))
    if not _is_pandas(original):
        return result
    frame = result.to_pandas()
    index = original.index
    if row_for_row and len(frame) == len(index):
        # An index with the same name as the id column would make a merge ambiguous.
        frame.index = index.set_names([None] * index.nlevels)
    return frame


def _numeric_type(data: Any, column: str) -> pl.DataType | None:
    """Return the type of a frame's column if it is numeric, and otherwise None."""
    dtype = None
    if isinstance(data, pl.DataFrame | pl.LazyFrame):
        dtype = data.collect_schema().get(column)
    elif _is_pandas(data):
        matches = [cells for name, cells in _pandas_columns(data.head(1)) if name == column]
        if matches:
            dtype = pl.Series(_to_arrow(matches[0])).dtype
    return dtype if dtype is not None and dtype.is_numeric() else None


def _is_pandas(data: object) -> bool:
    pandas = sys.modules.get("pandas")  # optional; a caller with a pandas frame has imported it
    return pandas is not None and isinstance(data, pandas.DataFrame)


def _pandas_columns(frame: "pd.DataFrame") -> list[tuple[str, Any]]:
    """List the name and the cells of each column.

    Named levels of the index count as columns. An unnamed index of strings becomes a column with
    no name, like the row names that R writes.
    """
    index = frame.index
    levels = [(name, index.get_level_values(level)) for level, name in enumerate(index.names)]
    columns = [(name, cells) for name, cells in levels if name is not None and name not in frame]
    if index.names == [None] and index.inferred_type == "string":
        columns = [("", index)]
    for name, cells in frame.items():
        # The columns of a pivot table have names such as ("count", code).
        columns.append((name[-1] if isinstance(name, tuple) else name, cells))
    return [(str(name), cells) for name, cells in columns]


def _to_arrow(cells: Any) -> pa.Array:
    if hasattr(cells, "sparse"):
        cells = cells.sparse.to_dense()
    try:
        return pa.array(cells, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # a mix of numbers and text is passed on as text
        return pa.array(
            [None if blank else str(cell) for cell, blank in zip(cells, cells.isna(), strict=True)]
        )

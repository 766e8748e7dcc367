"""Detect a table's format from its content, and open it."""

import re

from score_ehr.errors import LimitError, file_error
from score_ehr.io.cohort_files import MAX_COLUMNS
from score_ehr.io.database.address_variable import HOW_TO_NAME
from score_ehr.io.database.table_or_query import DatabaseMember
from score_ehr.io.input_files import PARQUET, ZIP, InputFile
from score_ehr.io.read_context import ReadContext
from score_ehr.io.tables.base import Table
from score_ehr.io.tables.database import DatabaseTable
from score_ehr.io.tables.delimited import DelimitedTable
from score_ehr.io.tables.parquet import ParquetTable
from score_ehr.io.tables.sas_stata_spss import StatisticalTable, statistical_format
from score_ehr.io.tables.shards import ShardedTable, is_data, without_copies
from score_ehr.io.tables.workbook import WorkbookTable

_MAX_NON_CODE_COLUMNS = 1000
_SQLITE = b"SQLite format 3\0"
_DUCKDB = re.compile(rb"(?s).{8}DUCK..\0\0")


def open_table(file: InputFile, context: ReadContext, quoted: bool = True) -> Table:
    """Open a table. With `quoted=False`, quotation marks in a tab-separated file are literal."""
    head = file.head(32)
    signature = head[:4]
    table: Table
    if isinstance(file, DatabaseMember):
        table = DatabaseTable(file, context)
    elif head.startswith(_SQLITE) or _DUCKDB.match(head):
        scheme = "sqlite" if head.startswith(_SQLITE) else "duckdb"
        raise file.error(
            f"it is a database, whose address is {scheme}:///PATH. To read it from Python or the "
            f"command line, {HOW_TO_NAME}"
        )
    elif signature == PARQUET:
        table = ParquetTable(file, context)
    elif signature == ZIP:
        table = WorkbookTable(file, context)
    elif kind := statistical_format(head):
        table = StatisticalTable(file, context, kind)
    else:
        table = DelimitedTable(file, context, quoted)
    max_columns = max(context.limits.max_codes + _MAX_NON_CODE_COLUMNS, MAX_COLUMNS)
    if file.role != "embeddings" and len(table.header) > max_columns:
        raise LimitError(f"The table has more than {max_columns:,} columns.", file.role)
    return table


def open_shards(members: list[InputFile], role: str, context: ReadContext) -> Table:
    """Open one or more files with the same columns as a single table."""
    if len(members) > 1:
        context.account.skip(
            role, "files", [m.part for m in members if not is_data(m)], "not a table"
        )
        members = without_copies(list(filter(is_data, members)), context)
    if not members:
        raise file_error(role, "one table is expected, but it holds none.")
    if len(members) == 1:
        return open_table(members[0], context)
    return ShardedTable(members, lambda shard: open_table(shard, context))

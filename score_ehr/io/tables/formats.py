"""Tables in any supported format, told apart by their content."""

from score_ehr.errors import LimitError, file_error
from score_ehr.io.cohort_files import MOST_COLUMNS
from score_ehr.io.context import ReadContext
from score_ehr.io.input_files import PARQUET, ZIP, InputFile
from score_ehr.io.tables.base import Table
from score_ehr.io.tables.delimited import DelimitedTable
from score_ehr.io.tables.parquet import ParquetTable
from score_ehr.io.tables.sas_stata_spss import StatisticalTable, statistical_format
from score_ehr.io.tables.shards import ShardedTable, is_data, without_copies
from score_ehr.io.tables.workbook import WorkbookTable

_OTHER_COLUMNS = 1000


def open_table(source: InputFile, context: ReadContext, quoted: bool = True) -> Table:
    """`quoted=False` is for tab-separated files whose quotation marks are plain characters."""
    head = source.head(32)
    mark = head[:4]
    table: Table
    if mark == PARQUET:
        table = ParquetTable(source, context)
    elif mark == ZIP:
        table = WorkbookTable(source, context)
    elif kind := statistical_format(head):
        table = StatisticalTable(source, context, kind)
    else:
        table = DelimitedTable(source, context, quoted)
    most = max(context.limits.max_codes + _OTHER_COLUMNS, MOST_COLUMNS)
    if source.role != "embeddings" and len(table.header) > most:
        raise LimitError(f"The table has more than {most:,} columns.", source.role)
    return table


def open_shards(members: list[InputFile], role: str, context: ReadContext) -> Table:
    """The one table that these files hold between them."""
    if members[1:]:
        context.account.skip(role, "files", [m.part for m in members if not is_data(m)], "no table")
        members = without_copies(list(filter(is_data, members)), context)
    if not members:
        raise file_error(role, "one table is expected, but it holds none.")
    if not members[1:]:
        return open_table(members[0], context)
    return ShardedTable(members, lambda shard: open_table(shard, context))

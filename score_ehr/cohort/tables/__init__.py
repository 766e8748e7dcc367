"""Tables in any supported format, told apart by their content."""

from score_ehr.cohort.errors import LimitError
from score_ehr.cohort.files import MOST_COLUMNS
from score_ehr.cohort.records import Reading
from score_ehr.cohort.tables.base import Batch, Table, as_text
from score_ehr.cohort.tables.delimited import DelimitedTable
from score_ehr.cohort.tables.parquet import ParquetTable
from score_ehr.cohort.tables.source import PARQUET, ZIP, Source, open_members, open_single
from score_ehr.cohort.tables.text import Text
from score_ehr.cohort.tables.workbook import WorkbookTable

__all__ = [
    "PARQUET",
    "ZIP",
    "Batch",
    "Source",
    "Table",
    "Text",
    "as_text",
    "open_members",
    "open_single",
    "open_table",
]

_OTHER_COLUMNS = 1000


def open_table(source: Source, reading: Reading, quoted: bool = True) -> Table:
    """`quoted=False` is for tab-separated files whose quotation marks are plain characters."""
    mark = source.head(4)
    table: Table
    if mark == PARQUET:
        table = ParquetTable(source, reading)
    elif mark == ZIP:
        table = WorkbookTable(source, reading)
    else:
        table = DelimitedTable(source, reading, quoted)
    most = max(reading.limits.max_codes + _OTHER_COLUMNS, MOST_COLUMNS)
    if source.role != "embeddings" and len(table.header) > most:
        raise LimitError(f"The table has more than {most:,} columns.", source.role)
    return table

"""Group the files of a folder or archive into named tables."""

import re
from collections import Counter, defaultdict
from pathlib import PurePosixPath

from score_ehr.errors import CohortError, LimitError, file_error, quote
from score_ehr.io.database.table_or_query import DatabaseMember
from score_ehr.io.input_files import InputFile
from score_ehr.io.read_context import ReadContext
from score_ehr.io.tables.base import Table
from score_ehr.io.tables.formats import open_table
from score_ehr.io.tables.shards import TABLE_EXTENSIONS, ShardedTable, is_data, without_copies
from score_ehr.spelling import fold_column

# Spark, Hive and similar tools name the parts of a table like this, inside its folder.
_PART_NAME = re.compile(r"(?i)|data|(part|chunk|shard|batch)([-_.].*)?")
_FINAL_NUMBERS = re.compile(r"(?i)([-_. ]*(part|chunk)?[-_. ]*(?<!icd)(?<!\d)\d++)+$")


def table_name(path: str) -> str:
    """A file's name without its extension and final numbers, such as a shard number or a date."""
    parts = PurePosixPath(TABLE_EXTENSIONS.sub("", path)).parts
    names = (_FINAL_NUMBERS.sub("", part[:200]) for part in reversed(parts) if "=" not in part)
    return next(
        (name for name in names if not _PART_NAME.fullmatch(name)), parts[-1] if parts else path
    )


def open_named_tables(
    members: list[InputFile], context: ReadContext
) -> tuple[dict[str, Table], list[InputFile]]:
    """Return the tables by name, and the other files. Shards have the same name and columns."""
    shards: dict[tuple[str, tuple[str, ...]], list[InputFile]] = defaultdict(list)
    first_tables: dict[tuple[str, tuple[str, ...]], Table] = {}
    others = [member for member in members if not is_data(member) or not member.head(1)]
    skipped = set(map(id, others))
    for member in without_copies([m for m in members if id(m) not in skipped], context):
        try:
            table = open_table(member, context)
        except CohortError as error:
            if isinstance(error, LimitError) or TABLE_EXTENSIONS.search(member.part):
                raise
            others.append(member)
            continue
        # A database holds each table whole, so dx_icd9 and dx_icd10 are not shards of one table.
        name = member.part if isinstance(member, DatabaseMember) else table_name(member.part)
        key = name, tuple(table.header)
        first_tables.setdefault(key, table)
        shards[key].append(member)

    times_used = Counter(fold_column(name) for name, _ in shards)
    tables = {}
    for key, files in shards.items():
        name = (
            key[0]
            if times_used[fold_column(key[0])] == 1
            else TABLE_EXTENSIONS.sub("", files[0].part)
        )
        if name in tables:
            raise file_error(
                files[0].role, f"several different tables are named {quote(name)}. Rename one."
            )
        is_sharded = len(files) > 1
        tables[name] = (
            ShardedTable(files, lambda file: open_table(file, context))
            if is_sharded
            else first_tables[key]
        )
    return tables, others

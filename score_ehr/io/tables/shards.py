"""Read a table that is split over several files, and skip duplicate files."""

import hashlib
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import CohortError, file_error, format_examples, quote
from score_ehr.io.database.table_or_query import DatabaseMember
from score_ehr.io.input_files import InputFile
from score_ehr.io.read_context import ReadContext
from score_ehr.io.tables.base import RowBatch, Table
from score_ehr.io.tables.database import DatabaseTable

TABLE_EXTENSIONS = re.compile(r"(?i)(\.(csv|tsv|txt|parquet|xlsx|dta|sav|sas7bdat|xpt|gz))+$")
_NON_DATA_FILE = re.compile(
    r"(?i)(.*\.(md|sql|json|crc|log|pdf|html|ya?ml|toml|py|r)|(.*/)?(readme|licen[cs]e).*)"
)


class ShardedTable(Table):
    """Files with the same columns, read one after another."""

    def __init__(self, shards: list[InputFile], open_table: Callable[[InputFile], Table]) -> None:
        self._first = open_table(shards[0])
        super().__init__(shards[0], self._first.context)
        self.header, self.header_row = self._first.header, self._first.header_row
        self.origin = self._first.origin
        self._shards, self._open_table = shards, open_table
        stems: dict[str, str] = {}
        for shard in shards:
            first_with_stem = stems.setdefault(TABLE_EXTENSIONS.sub("", shard.part), shard.part)
            if first_with_stem != shard.part:
                cause = (
                    f"{quote(first_with_stem)} and {quote(shard.part)} seem to be one table "
                    "saved twice."
                )
                raise file_error(shard.role, f"{cause} Keep one.")
        self._open_shard(shards[1])

    def _open_shard(self, shard: InputFile) -> Table:
        table = self._open_table(shard)
        if table.header != self.header:
            cause = f"{quote(shard.part)} has different columns from {quote(self.file.part)}"
            raise file_error(shard.role, f"one table is expected, but {cause}.")
        return table

    def _read(self, positions: list[int]) -> Iterator[RowBatch]:
        yield from self._first._read(positions)
        for shard in self._shards[1:]:
            yield from self._open_shard(shard)._read(positions)

    def peek(self, positions: Iterable[int]) -> RowBatch | None:
        positions = list(positions)
        return self._first.peek(positions) or super().peek(positions)

    def is_scalar(self, position: int) -> bool:
        return self._first.is_scalar(position)

    def is_plain(self, position: int) -> bool:
        return self._first.is_plain(position)

    def batches(self, positions: Iterable[int | None]) -> Iterator[RowBatch]:
        positions = list(positions)
        for shard in self._shards:
            table = self._open_shard(shard)
            table.skip_reasons = self.skip_reasons
            yield from table.batches(positions)


def is_data(member: InputFile) -> bool:
    return isinstance(member, DatabaseMember) or not _NON_DATA_FILE.fullmatch(member.part)


def without_copies(members: list[InputFile], context: ReadContext) -> list[InputFile]:
    """Remove files whose decompressed content equals that of an earlier file."""
    by_first_bytes = defaultdict(list)
    for member in members:
        by_first_bytes[_digest(member, context, start_only=True)].append(member)
    copies = set()
    for group in (group for group in by_first_bytes.values() if len(group) > 1):
        originals: dict[bytes, InputFile] = {}
        for member in group:
            original = originals.setdefault(_digest(member, context), member)
            if original is not member:
                copies.add(member.part)
                context.account.skip(
                    member.role, "files", [member.part], f"a copy of {original.part}"
                )
    if copies:
        context.warn(
            CohortWarning.copies_skipped,
            "These files are copies of other files, so they are skipped: "
            f"{format_examples(sorted(copies))}.",
        )
    return [member for member in members if member.part not in copies]


def _digest(member: InputFile, context: ReadContext, start_only: bool = False) -> bytes:
    if isinstance(member, DatabaseMember):
        try:
            table = DatabaseTable(member, context)
        except CohortError:  # reported when the table is opened to be read
            return member.part.encode()
        # Two queries that the user wrote are both meant to be read.
        return member.part.encode() if member.is_named_query else table.content_digest(start_only)
    if start_only:
        return hashlib.sha256(member.head()).digest()
    with member.open() as content:
        return hashlib.file_digest(content, "sha256").digest()

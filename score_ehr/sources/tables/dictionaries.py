"""Read the descriptions of codes from a lookup table that came with the export."""

from collections import defaultdict
from collections.abc import Collection

import polars as pl

from score_ehr.io.input_usage import ALL_FILES
from score_ehr.io.tables.base import Table
from score_ehr.sources.tables.code_columns import code_positions
from score_ehr.sources.tables.codes import split_vocabulary, with_vocabulary
from score_ehr.table_mapping import TableMapping
from score_ehr.vocabularies import VOCABULARIES


def read_code_descriptions(
    table: Table, mapping: TableMapping, used: Collection[str]
) -> dict[str, str]:
    """The descriptions of the `used` codes, which still carry their vocabulary or prefix."""
    by_bare_code: dict[str, list[str]] = defaultdict(list)
    for code in used:
        by_bare_code[split_vocabulary(code)[1]].append(code)
    wanted = pl.Series(list(by_bare_code), dtype=pl.String).implode()
    description = table.require(mapping.description or "description", "set as `description`")
    version = table.named_in(mapping, "vocabulary")
    positions, descriptions = code_positions(table, mapping), {}
    for batch in table.batches([*positions, description, version]):
        for position, prefix in positions.items():
            codes = batch.column(position).text
            versions = None if version is None else batch.column(version).text
            rows = pl.DataFrame(
                {
                    "code": with_vocabulary(codes, versions, prefix),
                    "text": batch.column(description).text,
                }
            )
            for code, text in rows.filter(codes.is_in(wanted)).drop_nulls().iter_rows():
                vocabulary, bare = split_vocabulary(code)
                matches = by_bare_code[bare]
                if code in matches:
                    descriptions[code] = text
                elif len(matches) == 1 and not (
                    version is not None
                    and vocabulary in VOCABULARIES
                    and split_vocabulary(matches[0])[0] in VOCABULARIES
                ):
                    descriptions.setdefault(matches[0], text)
    table.context.account.use(ALL_FILES, "files", [table.file.place], "read as the names of codes")
    return descriptions

"""Read a table that defines the phenotypes of a panel."""

import re
from collections.abc import Mapping
from typing import Any

from score_ehr.errors import format_examples, quote
from score_ehr.io.cohort_files import File
from score_ehr.io.input_files import open_single
from score_ehr.io.read_context import ReadContext
from score_ehr.io.tables.base import Table
from score_ehr.io.tables.formats import open_table

ROLE = "phenotypes"
MAX_PHENOTYPES = 5000
# The options that each phenotype has for itself, with any other names for their columns.
LIST_FIELDS = {
    "anchors": ("anchor", "anchor_codes", "codes", "code"),
    "levels": (),
    "restrict": ("restriction",),
    "case_values": (),
    "control_values": (),
}
SINGLE_FIELDS = {
    "label": ("label_column",),
    "prevalence": (),
    "threshold": (),
    "target_ppv": (),
    "target_sensitivity": (),
    "target_specificity": (),
}
_NOTES = ("description", "note", "notes", "comment", "comments")
ANY_SEX = ("both", "all", "any")
Definitions = Mapping[str, Mapping[str, Any]]


def read_definitions(file: File, context: ReadContext) -> dict[str, dict[str, Any]]:
    """Return each phenotype's options, unchecked. Rows with the same name add to its lists."""
    definitions: dict[str, dict[str, Any]] = {}
    with open_single(file, ROLE, context.limits) as source:
        table = open_table(source, context)
        name, fields = _find_columns(table)
        for batch in table.batches([name, *fields.values()]):
            columns = {field: batch.column(position) for field, position in fields.items()}
            for row, phenotype in enumerate(batch.column(name).names("name")):
                definition = definitions.setdefault(phenotype, {})
                for field, column in columns.items():
                    if (cell := column.text[row]) and not _add(definition, field, cell):
                        raise column.error(row, f"{quote(phenotype)} already has another {field}.")
            if len(definitions) > MAX_PHENOTYPES:
                raise table.origin.error(f"it has more than {MAX_PHENOTYPES:,} phenotypes.")
    return definitions


def _find_columns(table: Table) -> tuple[int, dict[str, int]]:
    name = table.find("name", "phenotype")
    found = {
        field: table.find(field, *others) for field, others in (LIST_FIELDS | SINGLE_FIELDS).items()
    }
    fields = {
        field: p for field, p in (found | {"sex": table.find("sex")}).items() if p is not None
    }
    known = {name, *fields.values(), *map(table.find, _NOTES)}
    # A misspelt column, such as a restriction, must not be dropped in silence.
    unknown = [
        title for position, title in enumerate(table.header) if title and position not in known
    ]
    if name is None or unknown:
        cause = (
            f"the column {format_examples(unknown)} is unknown" if unknown else "it has no names"
        )
        raise table.origin.error(
            f"{cause}. It needs the column `name`, and may have {', '.join(found)}, sex and "
            "description."
        )
    return name, fields


def _add(definition: dict[str, Any], field: str, cell: str) -> bool:
    """Add a cell to a definition, and return whether it agrees with the earlier rows."""
    if cell in ("NA", "NULL", "NaN") or (field == "sex" and cell.lower() in ANY_SEX):
        return True
    if field == "sex":
        field, cell = "restrict", f"sex={cell}"
    if field in LIST_FIELDS:
        definition[field] = list(dict.fromkeys([*definition.get(field, ()), *_split(cell)]))
        return True
    value = re.sub(r"^0,(?=\d+$)", "0.", cell)
    return bool(definition.setdefault(field, value) == value)


def _split(cell: str) -> list[str]:
    """Split at semicolons or line breaks, or else at bars, or else at commas."""
    separator = next((mark for mark in (r"[;\n]", r"\|") if re.search(mark, cell)), None)
    # The comma in an anchor such as LAB:hba1c>=6,5 is a decimal mark.
    separator = separator or (r",(?!\d+\s*(?:,|$))" if re.search("[<>]", cell) else ",")
    return list(filter(None, map(str.strip, re.split(separator, cell))))

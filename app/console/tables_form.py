"""The part of the training form that corrects how each raw table is read.

The form sends back the mapping that it showed. Only a table whose controls were changed is added to
the `sources` option, so the other tables are still detected, and still warned about.
"""

import csv
import hashlib
import io
import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import count, takewhile
from typing import Any

from pydantic import BaseModel, ValidationError

from app.web.http_errors import Problem
from score_ehr.io.read_context import TableDescription
from score_ehr.table_mapping import SINGLE_TABLE, UNDECIDED, TableMapping
from score_ehr.workflows.sources_file import described_table

# The label of each field that names one column.
COLUMN_FIELDS = {
    "id": "Patient id",
    "visit": "Visit id",
    "date": "Date",
    "vocabulary": "Vocabulary",
    "description": "Description",
    "count": "Count",
    "value": "Lab value",
    "unit": "Unit",
    "text_value": "Lab value as text",
    "comparator": "Comparator (< or >)",
    "birth_date": "Date of birth",
    "sex": "Sex",
}
_TEXT_FIELDS = ("role", "separator", *COLUMN_FIELDS)
_KEY = re.compile(r"table-[0-9a-f]{12}")


class _ShownTable(BaseModel):
    name: str
    mapping: TableMapping


@dataclass(frozen=True)
class TableForm:
    name: str
    key: str  # the start of the names of the table's controls
    columns: list[str]
    patterns: list[str]  # each selects a numbered series of columns
    questions: dict[str, list[str]]
    column_fields: dict[str, str]
    has_role: bool


def table_forms(tables: Sequence[TableDescription]) -> list[TableForm]:
    # The role and the id column of a single long table are not set through `sources`.
    is_single = [table["name"] for table in tables] == [SINGLE_TABLE]
    left_out = ("id", "visit") if is_single else ()
    return [
        TableForm(
            name=table["name"],
            key=_key(table["name"]),
            columns=table["columns"],
            patterns=_patterns(table["columns"]),
            questions=table["questions"],
            column_fields={f: label for f, label in COLUMN_FIELDS.items() if f not in left_out},
            has_role=not is_single,
        )
        for table in tables
    ]


def tables_to_form(tables: Sequence[TableDescription]) -> dict[str, str]:
    """Return the text of each table's controls."""
    fields = {}
    for table in tables:
        key = _key(table["name"])
        fields[key] = json.dumps({"name": table["name"], "mapping": table["mapping"]})
        controls = _controls(TableMapping.model_construct(**table["mapping"]))
        fields |= {f"{key}-{name}": text for name, text in controls.items()}
    return fields


def without_tables(fields: Mapping[str, str]) -> dict[str, str]:
    return {name: text for name, text in fields.items() if not _KEY.match(name)}


def corrected_sources(
    fields: Mapping[str, str], stated: Mapping[str, TableMapping]
) -> dict[str, dict[str, Any]]:
    """Return the `stated` sources, with the changes that were made in the tables' controls."""
    sources = {name: mapping.as_dict() for name, mapping in stated.items()}
    shown = {key: _shown_table(fields[key]) for key in fields if _KEY.fullmatch(key)}
    names = [table.name for table in shown.values()]
    for key, table in shown.items():
        prefix = f"{key}-"
        submitted = {n.removeprefix(prefix): t for n, t in fields.items() if n.startswith(prefix)}
        if changes := _changes(table.mapping, submitted):
            mapping = table.mapping
            for section in [name for name in stated if described_table(name, names) == table.name]:
                mapping = mapping.amended_by(stated[section])
                del sources[section]
            sources[table.name] = mapping.as_dict() | changes
    return sources


def _key(table: str) -> str:
    return "table-" + hashlib.sha256(table.encode(errors="replace")).hexdigest()[:12]


def _patterns(columns: Sequence[str]) -> list[str]:
    sizes = Counter(re.sub(r"\d+(?=\D*$)", "*", column) for column in columns)
    return [pattern for pattern, size in sizes.items() if size > 1 and pattern not in columns]


def _shown_table(text: str) -> _ShownTable:
    try:
        return _ShownTable.model_validate_json(text)
    except ValidationError:
        raise Problem(422, "The form is damaged. Open the cohort's page again.") from None


def _controls(mapping: TableMapping) -> dict[str, str]:
    """Each list has one blank row at its end, in which an entry can be added."""
    controls = {field: getattr(mapping, field) or "" for field in _TEXT_FIELDS}
    for row, (code, prefix) in enumerate([*mapping.code_entries, ("", "")]):
        controls |= {f"code-{row}": code, f"prefix-{row}": prefix}
    for row, (column, values) in enumerate([*mapping.exclude.items(), ("", [])]):
        line = io.StringIO()
        csv.writer(line).writerow(values)
        controls |= {f"exclude-{row}": column, f"values-{row}": line.getvalue().strip()}
    return controls


def _changes(shown: TableMapping, submitted: Mapping[str, str]) -> dict[str, Any]:
    before = _controls(shown)
    after = before | dict(submitted)
    # A browser changes line breaks, and white space is ignored when names are matched.
    changed = {
        name.partition("-")[0]
        for name, text in before.items()
        if "".join(after[name].split()) != "".join(text.split())
    }
    changes: dict[str, Any] = {f: after[f].strip() or None for f in _TEXT_FIELDS if f in changed}
    if changed & {"code", "prefix"}:
        entries = list(_rows(after, "code", "prefix"))
        entries = [entry for entry in entries if entry[0] != UNDECIDED] or entries
        codes, prefixes = [code for code, _ in entries], [prefix for _, prefix in entries]
        changes["code"] = codes[0] if len(codes) == 1 else codes or None
        changes["prefix"] = (prefixes[0] if len(set(prefixes)) == 1 else prefixes) or None
        if shown.role == "ignore" and "code" in changed and set(codes) - {UNDECIDED}:
            changes.setdefault("role", "events")
    if changed & {"exclude", "values"}:
        changes["exclude"] = {}
        for column, text in _rows(after, "exclude", "values"):
            changes["exclude"].setdefault(column, []).extend(_split_values(column, text))
    return changes


def _rows(controls: Mapping[str, str], first: str, second: str) -> Iterator[tuple[str, str]]:
    for row in takewhile(lambda row: f"{first}-{row}" in controls, count()):
        if column := controls[f"{first}-{row}"].strip():
            yield column, controls.get(f"{second}-{row}", "").strip()


def _split_values(column: str, text: str) -> list[str]:
    try:
        cells = [cell for row in csv.reader([text], skipinitialspace=True) for cell in row]
    except csv.Error:
        cells = []
    if not (values := [cell.strip() for cell in cells if cell.strip()]):
        detail = f"Enter the values of {column!r} whose rows are left out, separated by commas."
        raise Problem(422, detail)
    return values

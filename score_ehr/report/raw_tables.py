"""Summarise how each raw table is read, for the terminal and the console."""

from collections.abc import Mapping
from typing import Any

from score_ehr.report.card import CardTable
from score_ehr.table_mapping import TableMapping

ROLES = {
    "events": "events",
    "visits": "visits",
    "patients": "patients",
    "code_names": "names of codes",
    "ignore": "not read",
}
_OTHER_FIELDS = (
    "visit",
    "vocabulary",
    "description",
    "count",
    "value",
    "unit",
    "text_value",
    "comparator",
    "birth_date",
    "sex",
)


def mappings_table(mappings: Mapping[str, Mapping[str, Any]]) -> CardTable:
    """Return a row for each table. A mapping has the form that the `sources` option takes."""
    header = ["table", "role", "patient id", "codes", "date", "other columns"]
    rows = [[name, *_cells(TableMapping.model_construct(**m))] for name, m in mappings.items()]
    return CardTable.of("How the tables were read", header, rows)


def _cells(mapping: TableMapping) -> list[str]:
    role = ROLES[mapping.role or "events"]
    if mapping.role == "ignore":
        return [role, "", "", "", ""]
    codes = [f"{code} ({prefix})" if prefix else code for code, prefix in mapping.code_entries]
    others = [
        column if column == field else f"{column} ({field.replace('_', ' ')})"
        for field in _OTHER_FIELDS
        if (column := getattr(mapping, field))
    ]
    others += [f"{column} (excludes rows)" for column in mapping.exclude]
    through_visit = "from the visit" if mapping.role == "events" and mapping.visit else ""
    return [
        role,
        mapping.id or through_visit,
        ", ".join(codes),
        mapping.date or through_visit,
        ", ".join(others),
    ]

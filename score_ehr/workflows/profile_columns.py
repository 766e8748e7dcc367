"""Guess the kind and role of each column of a table, and suggest a config from them."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal, NotRequired

import numpy as np
import polars as pl
from typing_extensions import TypedDict

from score_ehr.cohort.derived_covariates import UTILIZATION, derived_kind
from score_ehr.cohort.non_code_columns import NON_CODE_NAME, bookkeeping_columns
from score_ehr.cohort.read_patient_rows import find_index_date, find_label
from score_ehr.errors import CohortError
from score_ehr.features.covariates import MAX_LEVELS, is_numeric
from score_ehr.io.cells import MAX_COUNT, CellOrigin, Column, to_flags, to_numbers
from score_ehr.io.cohort_files import CohortFiles
from score_ehr.io.dates import DateParser
from score_ehr.io.input_usage import Account
from score_ehr.io.read_context import ReadContext
from score_ehr.io.tables.base import Table
from score_ehr.options import FileOptions
from score_ehr.sources.wide.value_columns import listed_value_columns
from score_ehr.spelling import (
    ID_NAMES,
    ROW_NUMBERS,
    SAMPLING_STRATUM,
    SAMPLING_WEIGHT,
    fold_column,
)
from score_ehr.workflows.guess_value_columns import holds_lab_values
from score_ehr.workflows.open_files import OpenFiles, open_cohort

Kind = Literal[
    "id", "label", "count", "number", "category", "date", "text", "empty", "lab_value", "unit"
]
Role = Literal[
    "id",
    "label",
    "covariate",
    "code",
    "ignored",
    "index_date",
    "sampling",
    "subgroup",
    "unused",
    "measurement",
]
_PROFILED_ROWS = 2000
_COMMON_COVARIATE_NAMES = re.compile(
    r"(?i)age(_.*)?|sex|gender|(fe)?male|race|ethnicity|.*utili[sz]ation"
)
_COMMON_LABEL_NAMES = re.compile(
    r"(?i)(.*[_ ])?label|outcome|(is.?)?case|phenotype|gold([_ ].*)?|y"
)


class ColumnProfile(TypedDict):
    name: str
    kind: Kind
    blank: int
    distinct: int
    binary: bool
    role: Role


class SuggestedConfig(TypedDict):
    id: str
    label: str
    covariates: list[str]
    log_covariates: list[str]
    ignore: list[str]
    measurements: NotRequired[list[str]]  # if a wide table has columns of lab values


def profile_columns(files: CohortFiles, context: ReadContext) -> tuple[str, list[ColumnProfile]]:
    """Return the layout, and profile the first rows of each possible label or covariate column.

    For raw tables, the context's log must already say how each table is read.
    """
    context = replace(context, log=replace(context.log, account=Account()))
    with open_cohort(files, context) as opened:
        columns: list[ColumnProfile] = []
        tables = opened.patients or opened.table, *opened.charts[:1]
        for table in filter(None, (*tables, *_raw_patients_tables(opened, context))):
            seen_names = {fold_column(column["name"]) for column in columns}
            profiles = _profile_table(table, opened, context)
            columns += [
                c
                for c in profiles
                if fold_column(c["name"]) not in seen_names
                and (c["role"] != "id" or not seen_names)
            ]
        present = {derived_kind(column["name"]) for column in columns}
        chosen = set(map(derived_kind, context.options.covariate_names))
        for name in _derivable_covariates(opened, columns, context):
            if name not in present:
                role: Role = "covariate" if name in chosen else "unused"
                columns.append(
                    ColumnProfile(
                        name=name, kind="number", blank=0, distinct=0, binary=False, role=role
                    )
                )
        return opened.layout, columns


def _raw_patients_tables(opened: OpenFiles, context: ReadContext) -> Iterator[Table]:
    for name, description in context.log.tables.items() if opened.layout == "tables" else ():
        mapping = description["mapping"]
        if mapping.get("role") == "patients" and (table := opened.cohort.tables.get(name)):
            table.id_position = table.find(mapping.get("id", ID_NAMES[0]))
            yield table


def _derivable_covariates(
    opened: OpenFiles, columns: list[ColumnProfile], context: ReadContext
) -> list[str]:
    if opened.table is not None:
        return []
    if opened.layout != "tables":
        return ["age", "female", UTILIZATION]
    mappings = [
        description["mapping"]
        for description in context.log.tables.values()
        if description["mapping"].get("role") in ("patients", "visits", "events")
    ]
    has_dates = any("date" in mapping for mapping in mappings)
    has_index_date = any(column["role"] == "index_date" for column in columns)
    of_patients = {field for mapping in mappings if "id" in mapping for field in mapping}
    is_derivable = {
        "age": "birth_date" in of_patients and (has_dates or has_index_date),
        "female": "sex" in of_patients,
        UTILIZATION: has_dates,
    }
    return [name for name in is_derivable if is_derivable[name]]


def _profile_table(table: Table, opened: OpenFiles, context: ReadContext) -> list[ColumnProfile]:
    options = context.options
    roles: dict[int | None, Role] = {table.find(name): "ignored" for name in options.ignore}
    roles |= {table.find(name): "sampling" for name in (SAMPLING_WEIGHT, SAMPLING_STRATUM)}
    roles |= {table.find(name): "subgroup" for name in options.subgroups}
    roles |= {table.find(name): "covariate" for name in options.covariate_names}
    roles[find_index_date(table)] = "index_date"
    roles[find_label(table)] = "label"
    roles[table.find(*ID_NAMES) if table.id_position is None else table.id_position] = "id"
    unassigned = [
        position for position, name in enumerate(table.header) if name and position not in roles
    ]
    roles |= {
        position: "unused"
        for position in bookkeeping_columns(table, unassigned)
        if table is opened.table
    }
    is_wide = opened.source_type.is_precounted and table is opened.table
    free = [position for position in unassigned if is_wide and position not in roles]
    for column in listed_value_columns(table, free, options.measurements):
        roles |= dict.fromkeys((column.position, column.unit_position), "measurement")
    skipped = {table.find(name) for name in options.ignore if table.header_row is None}
    if table is opened.table:
        skipped |= set(opened.source_type.event_columns(table))
    else:  # a date of birth is offered as `age`, unless the column itself has been given a role
        births = (each["mapping"].get("birth_date") for each in context.log.tables.values())
        skipped |= {table.find(name) for name in births if name} - roles.keys()
    positions = [
        p
        for p, name in enumerate(table.header)
        if name and p not in skipped and (p or not ROW_NUMBERS.fullmatch(name))
    ]
    batch = table.peek(positions) if positions else None
    if batch is None:
        return []
    default_role: Role = "code" if is_wide else "unused"
    first_rows = np.arange(min(_PROFILED_ROWS, len(batch.rows)))
    columns = {p: batch.column(p).take(first_rows) for p in positions}
    profiles = {p: _profile_column(columns[p], roles.get(p, default_role)) for p in positions}
    for column in listed_value_columns(table, [p for p in free if p in columns], ["*"]):
        if column.position in roles or holds_lab_values(column, columns[column.position]):
            profiles[column.position]["kind"] = "lab_value"
            if column.unit_position is not None:
                profiles[column.unit_position]["kind"] = "unit"
    return list(profiles.values())


def _profile_column(column: Column, role: Role) -> ColumnProfile:
    cells = column.text.filter(~column.missing())
    values = Column(column.name, cells.unique(), None, column.origin)
    flags = to_flags(values)
    binary = len(cells) > 0 and bool(flags.is_in([0.0, 1.0]).fill_null(False).all())
    return ColumnProfile(
        name=column.name,
        kind="id"
        if role == "id"
        else "label"
        if role == "label"
        else _guess_kind(values, len(cells)),
        blank=len(column.text) - len(cells),
        distinct=len(values.text),
        binary=binary,
        role=role,
    )


def _guess_kind(values: Column, rows: int) -> Kind:
    if not rows:
        return "empty"
    numbers = to_numbers(values)
    if not numbers.has_nulls():
        whole = numbers.is_between(0, MAX_COUNT) & (numbers % 1 == 0)
        return "count" if whole.all() else "number"
    if _are_dates(values.text):
        return "date"
    if is_numeric(values):
        return "number"
    return "category" if len(values.text) <= min(MAX_LEVELS, max(5, rows // 2)) else "text"


def _are_dates(text: pl.Series) -> bool:
    for options in (FileOptions(date_order="dmy"), FileOptions(date_order="mdy")):
        try:
            DateParser(options).parse(Column("", text, None, CellOrigin("cohort")))
        except CohortError:
            continue
        return True
    return False


def suggest_config(
    columns: list[ColumnProfile], context: ReadContext, layout: str | None = None
) -> SuggestedConfig:
    """Suggest a config with which the table can be read, as a starting point for the user."""
    options = context.options
    by_role = {column["role"]: column["name"] for column in columns}
    unassigned = [column for column in columns if column["role"] in ("code", "unused")]
    possible_ids = (
        c["name"] for c in unassigned if c["distinct"] and c["kind"] in ("count", "text")
    )
    id_column = by_role.get("id") or next(possible_ids, options.id)
    if layout == "tables":
        # `id` applies to every table, and one table's patient id can be another's row number.
        id_column = options.id
    unassigned = [column for column in unassigned if column["name"] != id_column]
    # Being binary is not enough: sex is binary too, and a model of sex would appear accurate.
    possible_labels = (
        c["name"] for c in unassigned if c["binary"] and _COMMON_LABEL_NAMES.fullmatch(c["name"])
    )
    label = by_role.get("label") or next(possible_labels, options.label)
    covariates = [column["name"] for column in columns if column["role"] == "covariate"]
    ignore, measurements = list(options.ignore), list(options.measurements)
    # Beside counts, a column of yes and no is more likely a label than a code.
    are_flags = all(c["binary"] for c in unassigned if c["kind"] == "count" and c["name"] != label)
    for column in (column for column in unassigned if column["name"] != label):
        name, kind = column["name"], column["kind"]
        usable = kind in ("count", "number", "category")
        is_derived = not column["distinct"]
        if is_derived and name == "female" and "sex" in map(derived_kind, covariates):
            continue  # it would repeat that column
        if usable and _COMMON_COVARIATE_NAMES.fullmatch(name):
            covariates.append(name)
        elif kind == "lab_value":
            measurements.append(name)
        elif column["role"] == "code" and (
            not (kind in ("count", "empty", "unit") or (are_flags and column["binary"]))
            or NON_CODE_NAME.fullmatch(name)
        ):
            ignore.append(name)
    count_columns = {c["name"] for c in columns if c["kind"] == "count" or not c["distinct"]}
    logged = set(map(fold_column, options.log_covariates))
    log = [
        name
        for name in covariates
        if fold_column(name) in logged
        or (name in count_columns and re.search("(?i)utili[sz]", name))
    ]
    suggested = SuggestedConfig(
        id=id_column, label=label, covariates=covariates, log_covariates=log, ignore=ignore
    )
    if measurements:
        suggested["measurements"] = measurements
    return suggested

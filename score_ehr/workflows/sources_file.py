"""Write how raw tables were understood as a TOML file, which the `sources` option reads back."""

import json
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from score_ehr.errors import CohortError, quote
from score_ehr.io.option_files import read_option_file
from score_ehr.io.read_context import TableDescription
from score_ehr.io.tables.folders import table_name
from score_ehr.io.writing import atomic_write
from score_ehr.sources.tables.code_columns import matching_columns
from score_ehr.spelling import fold_column
from score_ehr.table_mapping import SINGLE_TABLE, UNDECIDED, Sources, TableMapping, queries_in

OPTION = "write_sources"
_HEADER = f"""\
# How each table is read. Correct what is wrong, replace any "{UNDECIDED}", and pass this file as
# `sources`. A role is events, visits, patients, code_names or ignore. Most other fields name a
# column, and `code` can also be a list of columns or a pattern such as "dx*".
"""
_MAX_LISTED_COLUMNS = 30
_NOT_COLUMN_FIELDS = ("query", "role", "prefix", "separator")


def write_sources_file(
    path: Path, tables: Sequence[TableDescription], stated: Mapping[str, TableMapping] | None
) -> None:
    """Write the file. An existing one is replaced only if it holds the `stated` corrections."""
    if not tables:
        raise _error("no raw table was read, so there is nothing to write")
    text, path = format_sources(tables, stated), path.expanduser()
    try:
        tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        raise _error("the name of a file is not valid Unicode text. Rename the file") from None
    try:
        if path.is_file() and path.stat().st_size:
            existing = _parse_file(path)
            if existing is not None and existing == _parse(text):
                return  # which keeps the user's comments
            if existing is None or existing != (stated or {}):
                raise _error(
                    f"{quote(path)} already exists and may hold corrections. To keep them, also "
                    "give it as `sources`. Otherwise, delete it or choose another name"
                )
        with atomic_write(path) as stream:
            stream.write(text.encode())
    except OSError as error:
        raise _error(f"{quote(path)} cannot be written ({error.strerror})") from None


def format_sources(
    tables: Sequence[TableDescription], stated: Mapping[str, TableMapping] | None = None
) -> str:
    """Return a section for each table, followed by any `stated` section of another table."""
    remaining, sections = dict(stated or {}), [_HEADER]
    names = [table["name"] for table in tables]
    for table in tables:
        section = _section_name(table, remaining)
        own = [n for n in remaining if n == section or described_table(n, names) == table["name"]]
        given = {field: v for name in own for field, v in remaining.pop(name).as_dict().items()}
        fields = table["mapping"] | {f: v for f, v in given.items() if f not in table["mapping"]}
        sections.append(_section(section, fields, table["questions"]) + _unused_line(table))
    return "\n".join([*sections, *filter(None, [format_corrections(remaining)])])


def format_corrections(sources: Mapping[str, TableMapping]) -> str:
    """Return the value of the `sources` option as TOML, without comments."""
    return "\n".join(_section(name, mapping.as_dict(), {}) for name, mapping in sources.items())


def described_table(section: str, tables: Sequence[str]) -> str | None:
    """Return the table that a section describes. A section may be named after the table's file."""
    by_folded_name = {fold_column(name): name for name in tables}
    spellings = map(fold_column, (section, table_name(section)))
    return next((by_folded_name[name] for name in spellings if name in by_folded_name), None)


def _section_name(table: TableDescription, stated: Mapping[str, TableMapping]) -> str:
    """A lone query is read as a single table, but its section keeps the name that it was given."""
    query = table["mapping"].get("query") if table["name"] == SINGLE_TABLE else None
    names = (name for name, its_query in queries_in(stated).items() if its_query == query)
    return next(names, table["name"])


def _section(name: str, fields: Mapping[str, Any], questions: Mapping[str, list[str]]) -> str:
    lines = [f"[{_key(name)}]"]
    for field, value in fields.items():
        choices = f"  # choose from {_list(questions[field])}" if questions.get(field) else ""
        text = _query(value) if field == "query" else _value(value)
        lines.append(f"{field} = {text}{choices}")
    return "\n".join(lines) + "\n"


def _unused_line(table: TableDescription) -> str:
    role = table["mapping"].get("role")
    used = set(map(fold_column, _named_columns(table)))
    if not (unused := [column for column in table["columns"] if fold_column(column) not in used]):
        return ""
    heading = "possible labels and covariates" if role == "patients" else "other columns"
    return f"# {heading}: {_list(unused)}\n"


def _named_columns(table: TableDescription) -> Iterator[str]:
    columns = table["columns"]
    for field, value in table["mapping"].items():
        if field not in _NOT_COLUMN_FIELDS and isinstance(value, str | list | dict):
            for name in [value] if isinstance(value, str) else value:
                yield name
                if field == "code":
                    yield from (columns[position] for position in matching_columns(name, columns))


def _list(columns: Sequence[str]) -> str:
    listed = ", ".join(map(_key, columns[:_MAX_LISTED_COLUMNS]))
    more = len(columns) - _MAX_LISTED_COLUMNS
    return f"{listed} and {more:,} more" if more > 0 else listed


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def _query(sql: str) -> str:
    """Keep the lines of a query, unless a literal string cannot hold it."""
    is_plain = re.sub(r"[\n\t]", "", sql).isprintable() and "'''" not in sql
    return f"'''\n{sql}'''" if "\n" in sql and is_plain else _value(sql)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(k)} = {_value(item)}" for k, item in value.items()) + " }"
    # JSON's strings and arrays are valid TOML, but JSON leaves some control characters unescaped.
    text = json.dumps(value, ensure_ascii=False)
    return "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in text)


def _parse(text: str) -> dict[str, TableMapping] | None:
    try:
        return TypeAdapter(Sources).validate_python(text)
    except ValidationError:
        return None


def _parse_file(path: Path) -> dict[str, TableMapping] | None:
    try:
        return _parse(read_option_file(path, OPTION))
    except CohortError:
        return None


def _error(cause: str) -> CohortError:
    return CohortError(f"{OPTION}: {cause}.", OPTION)

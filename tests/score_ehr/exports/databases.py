"""Real databases for a test to fill. Each column's type follows from its values."""

import os
import tempfile
from contextlib import closing, contextmanager
from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from importlib import import_module
from pathlib import Path

import pytest

from score_ehr.io.database.address_variable import DatabaseReference

VARIABLE = "CLINIC_DATABASE"
ARGUMENT = f"env:{VARIABLE}"
KINDS = [pytest.param("postgresql", marks=pytest.mark.service), "sqlite", "duckdb"]
_TYPES = {
    bool: "boolean",
    int: "bigint",
    float: "double precision",
    Decimal: "numeric(18, 2)",
    date: "date",
    datetime: "timestamp",
    str: "text",
}


@dataclass
class FilledDatabase:
    kind: str
    location: str
    folder: Path

    @property
    def address(self):
        return self.location if self.kind == "postgresql" else f"{self.kind}:///{self.location}"

    @property
    def cohort(self):
        return DatabaseReference(VARIABLE)

    @contextmanager
    def connect(self):
        driver = import_module(
            {"postgresql": "psycopg", "sqlite": "sqlite3"}.get(self.kind, "duckdb")
        )
        with closing(driver.connect(self.location)) as connection:
            yield connection
            connection.commit()

    def execute(self, *statements):
        """Return the rows of the last statement."""
        with self.connect() as connection:
            for statement in statements:
                cursor = connection.execute(statement)
            return cursor.description and cursor.fetchall()

    def add(self, tables):
        with self.connect() as connection:
            for name, (header, *rows) in tables.items():
                columns = [f'"{c}" {_type([r[k] for r in rows])}' for k, c in enumerate(header)]
                connection.execute(f'CREATE TABLE "{name}" ({", ".join(columns)})')
                if rows:
                    values = ", ".join(f"({', '.join(map(_literal, row))})" for row in rows)
                    connection.execute(f'INSERT INTO "{name}" VALUES {values}')


def _type(values):
    value = next((value for value in values if value is not None), "")
    return "timestamptz" if getattr(value, "tzinfo", None) else _TYPES[type(value)]


def _literal(value):
    if value is None:
        return "NULL"
    if isinstance(value, int | float | Decimal):
        return str(value)
    return "'" + str(value).replace("'", "''") + "'"


@contextmanager
def new_database(kind, tables, request):
    """Create a database with these tables, and put its address in the environment."""
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        location = os.path.join(folder, "ward 7.db")
        if kind == "postgresql":
            location = request.getfixturevalue("postgres").new_database()
        database = FilledDatabase(kind, location, Path(folder))
        database.add(tables)
        patch.setenv(VARIABLE, database.address)
        yield database

"""Connect to the address in an environment variable. No error quotes any part of it."""

import os
import re
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import unquote

from score_ehr.io.database.connection import Connection, DatabaseError

# A driver's name after the scheme, as in SQLAlchemy's postgresql+psycopg://, is ignored.
_ADDRESS = re.compile(r"(?is)(postgresql|postgres|sqlite|duckdb)(?:\+\w+)?://(.*)")
# Parameters are sought after the user name and password, because these may contain a ?.
_PARAMETERS = re.compile(r"(?s)((?:[^@/]*@)?[^?]*)\??(.*)")


def connect(variable: str) -> Connection:
    """Each driver is imported only when it is needed."""
    scheme, location, schemas = _read_address(variable)
    if scheme == "sqlite":
        from score_ehr.io.database.sqlite import SqliteConnection

        if schemas:
            raise DatabaseError("SQLite has no schemas. Remove `schema` from the address.")
        return SqliteConnection(_file(scheme, location))
    if scheme == "duckdb":
        if find_spec("duckdb") is None:
            raise DatabaseError("DuckDB is not installed. Install score-ehr[duckdb].")
        from score_ehr.io.database.duckdb import DuckdbConnection

        return DuckdbConnection(_file(scheme, location), schemas)
    from score_ehr.io.database.postgresql import PostgresqlConnection

    return PostgresqlConnection(location, schemas)


def _read_address(variable: str) -> tuple[str, str, list[str]]:
    """Return the scheme, what follows it except the `schema` parameter, and the schemas."""
    if not (address := os.environ.get(variable, "").strip()):
        raise DatabaseError("this environment variable is not set.")
    if not (match := _ADDRESS.fullmatch(address)):
        raise DatabaseError("the address must start with postgresql://, sqlite:/// or duckdb:///.")
    location, parameters = _PARAMETERS.findall(match[2])[0]
    schemas, others = [], []
    for parameter in filter(None, parameters.split("&")):
        if parameter.startswith("schema="):
            schemas += unquote(parameter.removeprefix("schema=")).split(",")
        else:
            others.append(parameter)
    return match[1].lower(), f"{location}?{'&'.join(others)}" if others else location, schemas


def _file(scheme: str, location: str) -> Path:
    path = os.path.expanduser(unquote(location.partition("?")[0].removeprefix("/")))
    if not location.startswith("/") or not os.path.isfile(path):
        raise DatabaseError(
            f"there is no file at this address. Write {scheme}:///relative/path or "
            f"{scheme}:////absolute/path."
        )
    return Path(path).resolve()

"""Name a database by the environment variable that holds its address."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from score_ehr.errors import CohortError, file_error

_PREFIX = "env:"
_VARIABLE = re.compile(r"[A-Za-z_][A-Za-z0-9_]{0,199}")
# `Path` turns :// into :/, and a single letter before the colon is a Windows drive.
_ADDRESS = re.compile(r"(?i)\s*(jdbc:)?[a-z][a-z0-9+]+:[/\\]")
HOW_TO_NAME = (
    "put its address in an environment variable, such as EHR_DATABASE, and give "
    "env:EHR_DATABASE as the cohort."
)


@dataclass
class DatabaseReference:
    """A database that is a cohort. The address is looked up only to connect, and is not kept."""

    variable: str
    # The SHA-256 of the cells that were last read from it. None until it has been read.
    digest: str | None = None

    def error(self, cause: str) -> CohortError:
        return CohortError(f"The database in {self.variable}: {cause}", "cohort")


def path_or_database(argument: str | os.PathLike[str], role: str) -> Path | DatabaseReference:
    """Interpret a file argument. An error never quotes it, since it may hold a password."""
    text = os.fspath(argument)
    variable = text.removeprefix(_PREFIX)
    if variable == text and not _ADDRESS.match(text):
        return Path(text).expanduser()
    if variable == text or not _VARIABLE.fullmatch(variable):
        raise file_error(role, f"an address is not accepted. To read a database, {HOW_TO_NAME}")
    return DatabaseReference(variable)

"""Convert a caller's arguments to files and options, and diagnostics to Python warnings."""

import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TypeVar, get_origin

from pydantic import BaseModel, ValidationError

from model_core.diagnostics import Diagnostic
from score_ehr.errors import CohortError
from score_ehr.io.cohort_files import CohortFiles
from score_ehr.io.option_files import is_read_from_file, read_option_file
from score_ehr.library.dataframes import Data, to_file

Options = TypeVar("Options", bound=BaseModel)


class ScoreWarning(UserWarning):
    """A warning about the data, the model or the scores.

    Attributes
    ----------
    code : str or None
        The warning's code, as in a report and in the manual's list of warnings.
    """

    def __init__(self, message: str, code: str | None = None) -> None:
        super().__init__(message)
        self.code = code


def issue_warnings(diagnostics: Iterable[Diagnostic]) -> None:
    """Issue each diagnostic as a `ScoreWarning`.

    Call this directly from a public function, so that the warning points to the user's line.
    """
    for diagnostic in diagnostics:
        warnings.warn(ScoreWarning(diagnostic["message"], diagnostic["code"]), stacklevel=3)


def parse_options(schema: type[Options], keywords: Mapping[str, object]) -> Options:
    """Validate keyword arguments. A single string is accepted in place of a list."""
    values = dict(keywords)
    for name, field in schema.model_fields.items():
        if get_origin(field.annotation) is list and isinstance(values.get(name), str):
            values[name] = [values[name]]
        if is_read_from_file(field) and isinstance(path := values.get(name), str | os.PathLike):
            values[name] = read_option_file(Path(path), name)
    try:
        return schema(**values)
    except ValidationError as error:
        first_error = error.errors()[0]
        option = ".".join(map(str, first_error["loc"])) or "options"
        if first_error["type"] == "extra_forbidden":
            cause = "there is no such option"
        else:
            cause = first_error["msg"].removeprefix("Value error, ")
        raise CohortError(f"{option}: {cause}.", f"config.{option}") from None


def collect_files(cohort: Data, **tables: Data | None) -> CohortFiles:
    """Convert the cohort and the tables that accompany it to files."""
    files = {role: to_file(table, role) for role, table in tables.items() if table is not None}
    return CohortFiles(to_file(cohort, "cohort"), **files)

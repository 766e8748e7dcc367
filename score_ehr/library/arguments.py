"""What a Python caller passes, as the files and options that everything else takes.

A DataFrame becomes a Parquet file in memory, so it is read by the same rules as any file.
"""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar, get_origin

from pydantic import BaseModel, ValidationError

from score_ehr.errors import CohortError
from score_ehr.io.cohort_files import CohortFiles
from score_ehr.library.dataframes import Data, _as_file

Options = TypeVar("Options", bound=BaseModel)


class ScoreWarning(UserWarning):
    """Something to know before trusting an answer. `code` is the warning's name in a report."""

    def __init__(self, message: str, code: str | None = None) -> None:
        super().__init__(message)
        self.code = code


def raise_warnings(notes: Iterable[Mapping[str, Any]]) -> None:
    """As if from the line that called the caller."""
    for note in notes:
        warnings.warn(ScoreWarning(note["message"], note["code"]), stacklevel=3)


def as_options(schema: type[Options], given: Mapping[str, Any]) -> Options:
    values = dict(given)
    for name, field in schema.model_fields.items():
        if get_origin(field.annotation) is list and isinstance(values.get(name), str):
            values[name] = [values[name]]
    try:
        return schema(**values)
    except ValidationError as error:
        first = error.errors()[0]
        option = ".".join(map(str, first["loc"])) or "options"
        unknown = first["type"] == "extra_forbidden"
        cause = "there is no such option" if unknown else first["msg"].removeprefix("Value error, ")
        raise CohortError(f"{option}: {cause}.", f"config.{option}") from None


def as_files(cohort: Data, **others: Data | None) -> CohortFiles:
    given = {role: _as_file(data, role) for role, data in others.items() if data is not None}
    return CohortFiles(_as_file(cohort, "cohort"), **given)

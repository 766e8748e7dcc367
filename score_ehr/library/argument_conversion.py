"""Convert a caller's arguments to files and options, and diagnostics to Python warnings."""

import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TypeVar, get_origin

from pydantic import BaseModel, ValidationError

from model_core.diagnostics import Diagnostic
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import CohortError
from score_ehr.io.cohort_files import CohortFiles
from score_ehr.io.option_errors import first_cause
from score_ehr.io.option_files import is_read_from_file, read_option_file
from score_ehr.library.dataframes import Data, to_file
from score_ehr.options import SERVICE_OPTIONS, TrainingConfig
from score_ehr.workflows.anchors_from_file import with_listed_anchors

Options = TypeVar("Options", bound=BaseModel)
Config = TypeVar("Config", bound=TrainingConfig)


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
        location = error.errors()[0]["loc"]
        field_path = ".".join(map(str, location)) or "options"
        option = "sources" if location[:1] == ("sources",) else field_path
        raise CohortError(f"{option}: {first_cause(error)}.", f"config.{option}") from None


def parse_with_anchors_file(
    schema: type[Config], keywords: Mapping[str, object], anchors_file: Data | None
) -> tuple[Config, list[Diagnostic]]:
    """Validate keyword arguments, and add the codes of a code list to the anchors."""
    file = None if anchors_file is None else to_file(anchors_file, "anchors_file")
    return with_listed_anchors(parse_options(schema, keywords), file)


def collect_files(cohort: Data, **tables: Data | None) -> CohortFiles:
    """Convert the cohort and the tables that accompany it to files."""
    files = {role: to_file(table, role) for role, table in tables.items() if table is not None}
    return CohortFiles(to_file(cohort, "cohort"), **files)


def service_option_warnings(config: TrainingConfig) -> list[Diagnostic]:
    return [
        CohortWarning.unused_option(f"`{name}` is ignored, because only a service uses it.")
        for name in SERVICE_OPTIONS
        if getattr(config, name)
    ]

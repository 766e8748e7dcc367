"""Convert the text of a submitted form into validated options."""

import re
from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from app.console.formatting import field_label, sentence
from app.service.errors import OperationError
from app.store import Conflict, NotFound, QueueFull
from app.web.http_errors import Problem, Schema, to_problem
from score_ehr.errors import CohortError

# Errors that are shown above the form, so that the user can correct it and try again.
FORM_ERRORS = (Problem, OperationError, CohortError, Conflict, NotFound, QueueFull)


def parse_options(schema: type[Schema], fields: Mapping[str, Any], *names: str) -> Schema:
    """Validate the named fields against `schema`. A blank field takes its default."""
    values = {}
    for name in names:
        value = fields.get(name, "")
        if isinstance(value, str):
            value = value.strip().replace("\r\n", "\n")  # browsers send line breaks as CRLF
        if value != "":
            values[name] = value
    try:
        return schema.model_validate(values, strict=False)
    except ValidationError as error:
        first_error = error.errors()[0]
        name = str(first_error["loc"][0]) if first_error["loc"] else "settings"
        cause = first_error["msg"].removeprefix("Value error, ")
        raise Problem(422, sentence(f"{field_label(name)}: {cause}"), field=name) from None


def parse_percentage(fields: Mapping[str, str], name: str) -> float:
    """Read a field that holds a percentage, and return it as a fraction."""
    text = fields.get(name, "").strip().removesuffix("%").strip().replace(",", ".")
    if not re.fullmatch(r"[0-9]{1,3}(\.[0-9]{1,9})?", text) or float(text) > 100:
        raise Problem(422, f"{field_label(name)}: enter a number from 0 to 100.", field=name)
    return float(text) / 100


def form_error(error: Exception) -> dict[str, Any]:
    """Return the arguments that make a page show its form again with this error."""
    problem = to_problem(error)
    return {"status": problem.status_code, "problem": problem}

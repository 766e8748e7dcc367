"""A form's text as the options of an operation."""

import re
from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from app.console.formatting import sentence, setting
from app.service.errors import OperationError
from app.store import Conflict, NotFound, QueueFull
from app.web.problems import Problem, Schema, as_problem
from score_ehr.errors import CohortError

REFUSALS = (Problem, OperationError, CohortError, Conflict, NotFound, QueueFull)


def options_from(schema: type[Schema], fields: Mapping[str, Any], *names: str) -> Schema:
    """A blank field takes its default. A browser sends line breaks as CRLF."""
    given = {name: fields.get(name, "") for name in names}
    given |= {
        name: text.strip().replace("\r\n", "\n")
        for name, text in given.items()
        if isinstance(text, str)
    }
    try:
        return schema.model_validate(
            {name: value for name, value in given.items() if value != ""}, strict=False
        )
    except ValidationError as error:
        first = error.errors()[0]
        name = str(first["loc"][0]) if first["loc"] else "settings"
        cause = first["msg"].removeprefix("Value error, ")
        raise Problem(422, sentence(f"{setting(name)}: {cause}"), field=name) from None


def share_from(fields: Mapping[str, str], name: str) -> float:
    """People type a percentage."""
    text = fields.get(name, "").strip().removesuffix("%").strip().replace(",", ".")
    if not re.fullmatch(r"[0-9]{1,3}(\.[0-9]{1,9})?", text) or float(text) > 100:
        raise Problem(422, f"{setting(name)}: give a percentage from 0 to 100.", field=name)
    return float(text) / 100


def refused(error: Exception) -> dict[str, Any]:
    """The arguments with which a page shows its form again, and why."""
    problem = as_problem(error)
    return {"status": problem.status_code, "problem": problem}

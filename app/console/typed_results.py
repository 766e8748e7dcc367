"""Read the lab results that a user types or pastes for one patient."""

import re
from collections.abc import Callable
from itertools import islice

from app.web.http_errors import Problem
from score_ehr.errors import quote
from score_ehr.io.lab_values import ShownValue, parse_lab_value

_AFTER_CODE = re.compile(r"[\s,;]+")
# A comma before a digit is a decimal mark, unless it starts a unit such as 10*9/L.
_BEFORE_UNIT = re.compile(r"\t|;|,(?!\d)|,(?=10[*^])")
_MAX_WORDS_IN_CODE = 30
_FORMAT = "Write a code, its result and the unit."


def read_results(text: str, has_values: Callable[[str], bool]) -> dict[str, list[ShownValue]]:
    """Parse one result per line. `has_values` says whether the model uses a code's values."""
    results: dict[str, list[ShownValue]] = {}
    for number, line in enumerate(map(str.strip, text.splitlines()), 1):
        if not line:
            continue
        # A code may itself contain spaces and commas, so the longest known one is taken.
        gaps = list(islice(_AFTER_CODE.finditer(line + " "), _MAX_WORDS_IN_CODE))
        gap = next((gap for gap in reversed(gaps) if has_values(line[: gap.start()])), None)
        if gap is None:
            raise _error(number, "it does not start with a code whose values the model uses")
        code, result = line[: gap.start()], line[gap.end() :]
        value, unit = (*_BEFORE_UNIT.split(result, maxsplit=1), "")[:2]
        if parse_lab_value(value) is None:
            raise _error(number, f"{quote(code)} has no result that can be read")
        results.setdefault(code, []).append(ShownValue(value=value, unit=unit.strip() or None))
    return results


def _error(line_number: int, cause: str) -> Problem:
    detail = f"Line {line_number} of the lab results: {cause}. {_FORMAT}"
    return Problem(422, detail, field="measurements")

"""JSON in which an object has a key twice, as a template that loops over diagnoses writes it."""

import json
from typing import Any

import jiter

from app.web.problems import Problem
from score_ehr.errors import CohortError, quote
from score_ehr.features.encoding import parse_count


class _Pairs(list[tuple[str, Any]]):
    """An object as it was written."""


def has_repeats(text: bytes, parsed: Any) -> bool:
    """Looking for them costs more than parsing, so a flat request first has its keys counted."""
    if isinstance(parsed, dict):
        kept = len(parsed) + sum(len(each) for each in parsed.values() if isinstance(each, dict))
        if kept == text.translate(None, b" \t\r\n").count(b'":'):
            return False
    try:
        jiter.from_json(text, catch_duplicate_keys=True)
    except ValueError:
        return True
    return False


def parse_with_repeats(text: bytes, field: str) -> Any:
    """A repeated code's counts add up, as in a long table. Any other key must keep its value."""

    def settled(value: Any, are_counts: bool = False) -> Any:
        if not isinstance(value, _Pairs):
            return list(map(settled, value)) if isinstance(value, list) else value
        found: dict[str, Any] = {}
        for key, given in value:
            given = settled(given, key == "counts")
            if are_counts and key in found:
                given = _sum(key, found[key], given)
            elif found.get(key, given) != given:
                raise Problem(
                    422, f"{field} gives {quote(key)} twice, with different values.", field=field
                )
            found[key] = given
        return found

    return settled(json.loads(text, object_pairs_hook=_Pairs))


def _sum(code: str, first: Any, second: Any) -> Any:
    """Or else the one that is no count, for which its own patient will be refused."""
    total = 0.0
    for count in (first, second):
        try:
            total += parse_count(code, count)
        except CohortError:
            return count
    return total

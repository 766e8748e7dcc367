"""Parse JSON that repeats a key. A caller that writes one key for each diagnosis sends this."""

import json
from typing import Any

import jiter

from app.web.http_errors import Problem
from score_ehr.errors import CohortError, quote
from score_ehr.features.encoding import parse_count


class _Pairs(list[tuple[str, Any]]):
    """A JSON object as a list of its keys and values, including repeats."""


def has_repeats(text: bytes, parsed: Any) -> bool:
    """Return whether any object in the JSON text repeats a key.

    A full check costs more than parsing, so a flat request is first checked by counting its keys.
    """
    if isinstance(parsed, dict):
        parsed_keys = len(parsed) + sum(
            len(value) for value in parsed.values() if isinstance(value, dict)
        )
        if parsed_keys == text.translate(None, b" \t\r\n").count(b'":'):
            return False
    try:
        jiter.from_json(text, catch_duplicate_keys=True)
    except ValueError:
        return True
    return False


def parse_with_repeats(text: bytes, field: str) -> Any:
    """Parse JSON, summing the counts of a repeated code as a long table does.

    Any other repeated key must have the same value each time.
    """

    def merge_repeats(value: Any, are_counts: bool = False) -> Any:
        if not isinstance(value, _Pairs):
            return list(map(merge_repeats, value)) if isinstance(value, list) else value
        merged: dict[str, Any] = {}
        for key, item in value:
            item = merge_repeats(item, key == "counts")
            if are_counts and key in merged:
                item = _add_counts(key, merged[key], item)
            elif merged.get(key, item) != item:
                raise Problem(
                    422, f"{field} gives {quote(key)} twice, with different values.", field=field
                )
            merged[key] = item
        return merged

    return merge_repeats(json.loads(text, object_pairs_hook=_Pairs))


def _add_counts(code: str, first: Any, second: Any) -> Any:
    """Add two counts. If one is invalid, return it, so that only its patient is rejected."""
    total = 0.0
    for count in (first, second):
        try:
            total += parse_count(code, count)
        except CohortError:
            return count
    return total

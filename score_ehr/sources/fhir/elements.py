"""Read the elements of a FHIR resource. Any JSON gives either a value or a clear error."""

import re
import sys
from datetime import date, datetime, timedelta
from functools import lru_cache
from typing import Any
from zoneinfo import ZoneInfo

from score_ehr.errors import CohortError, quote
from score_ehr.io.cells import MAX_NAME_LENGTH
from score_ehr.io.dates import DAY, seconds
from score_ehr.vocabularies import parse_vocabulary

Resource = dict[str, Any]
Codes = tuple[str, ...]  # equivalent codings of one concept
_DATE = re.compile(r"(\d{4})(?:-(\d\d)(?:-(\d\d)(?:T(.*))?)?)?")
_TIME_OF_DAY = re.compile(r"(\d\d):(\d\d)(?::(\d\d)(?:\.\d+)?)?(Z|[+-]\d\d:\d\d)?")
_UTC = ("Z", "+00:00", "-00:00")
_MAX_DATE_LENGTH = 100
_MAX_CODINGS = 1000


def at(element: Any, path: str) -> Any:
    """Return the element at a dotted path, or None if it is absent."""
    if "." not in path:
        return element.get(path) if isinstance(element, dict) else None
    for name in path.split("."):
        element = element.get(name) if isinstance(element, dict) else None
    return element


def text(element: Any, path: str) -> str | None:
    value = at(element, path)
    return value if isinstance(value, str) and value else None


def items(element: Any, path: str) -> list[Any]:
    value = at(element, path)
    if value is not None and not isinstance(value, list):
        raise fhir_error(f"The element {quote(path)} must be an array.")
    return value or []


def each(element: Any, path: str) -> list[Any]:
    """Return the items of an array, or a single value that stands in its place."""
    value = at(element, path)
    if value is None:
        return []
    return value if isinstance(value, list) else [value]


def bare_codes(concept: Any) -> set[str | None]:
    """Return a CodeableConcept's codes without their systems. Before R4 it may be a string."""
    if isinstance(concept, str):
        return {concept}
    return {text(coding, "code") for coding in items(concept, "coding")}


def codes(concept: Any, names: dict[str, str] | None = None) -> Codes:
    """Return each coding as VOCABULARY:code, and add its display text to `names`."""
    qualified_codes, codings = [], items(concept, "coding")
    if len(codings) > _MAX_CODINGS:
        raise fhir_error(f"A concept has more than {_MAX_CODINGS:,} codings.")
    for coding in codings:
        system, code = text(coding, "system"), text(coding, "code")
        if code:
            name = sys.intern(f"{_vocabulary(system)}:{code}" if system else code)
            if len(name) > MAX_NAME_LENGTH or "\0" in name or "\n" in name:
                raise fhir_error(f"The coding {quote(name)} is too long, or holds a line break.")
            qualified_codes.append(name)
            if names is not None and name not in names and (display := text(coding, "display")):
                names[name] = display
    return tuple(qualified_codes)


@lru_cache(256)
def _vocabulary(system: str) -> str:
    return (len(system) < MAX_NAME_LENGTH and parse_vocabulary(system)) or system


def first_time(
    resource: Resource, paths: tuple[str, ...], zone: ZoneInfo | None, parent: str | None = None
) -> tuple[int | None, bool]:
    """Return the first time found at `paths`, and whether it was left in UTC (no `zone`).

    A date with only a year or a month is read as its first day. `parent` is the path of
    `resource` for an error message, if it is only a part of a resource.
    """
    for path in paths:
        if date_text := text(resource, path):
            try:
                return _parse_local_time(date_text, zone)
            except (ValueError, OverflowError):
                where = f"{parent or resource['resourceType']}.{path}"
                raise fhir_error(
                    f"{where} is {quote(date_text)}, which is not a FHIR date."
                ) from None
    return None, False


def _parse_local_time(date_text: str, zone: ZoneInfo | None) -> tuple[int, bool]:
    if len(date_text) > _MAX_DATE_LENGTH or (match := _DATE.fullmatch(date_text)) is None:
        raise ValueError
    day = date(*(int(part or 1) for part in match.groups()[:3]))
    if (clock := _TIME_OF_DAY.fullmatch(match[4] or "")) is None:
        return seconds(day), False
    seconds_of_day = min(int(clock[1]) * 3600 + int(clock[2]) * 60 + int(clock[3] or 0), DAY - 1)
    if zone is None or clock[4] is None:
        return seconds(day) + seconds_of_day, clock[4] in _UTC
    local = (
        datetime.fromisoformat(f"{day}T00:00{clock[4]}") + timedelta(seconds=seconds_of_day)
    ).astimezone(zone)
    return seconds(local.date()) + local.hour * 3600 + local.minute * 60 + local.second, False


def fhir_error(message: str) -> CohortError:
    return CohortError(message, "bundle")

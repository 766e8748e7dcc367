"""The parts of a resource. Whatever JSON stands there gives a value or a clear error."""

import re
import sys
from datetime import date, datetime, timedelta
from functools import lru_cache
from typing import Any
from zoneinfo import ZoneInfo

from score_ehr.errors import CohortError, quote
from score_ehr.io.cells import MAX_NAME
from score_ehr.io.dates import DAY, seconds
from score_ehr.vocabularies import vocabulary_named

Resource = dict[str, Any]
Codes = tuple[str, ...]  # translations of one another
_DATE = re.compile(r"(\d{4})(?:-(\d\d)(?:-(\d\d)(?:T(.*))?)?)?")
_CLOCK = re.compile(r"(\d\d):(\d\d)(?::(\d\d)(?:\.\d+)?)?(Z|[+-]\d\d:\d\d)?")
_UTC = ("Z", "+00:00", "-00:00")


def at(element: Any, path: str) -> Any:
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


def words(concept: Any) -> set[str | None]:
    """The bare codes of a CodeableConcept. Releases before R4 have a string in its place."""
    if isinstance(concept, str):
        return {concept}
    return {text(coding, "code") for coding in items(concept, "coding")}


def codes(concept: Any, names: dict[str, str] | None = None) -> Codes:
    """Each coding as VOCABULARY:code, as in OMOP. Its display is added to `names`."""
    found = []
    for coding in items(concept, "coding"):
        system, code = text(coding, "system"), text(coding, "code")
        if code:
            name = sys.intern(f"{_vocabulary(system)}:{code}" if system else code)
            if len(name) > MAX_NAME or "\0" in name or "\n" in name:
                raise fhir_error(f"The coding {quote(name)} is too long, or holds a line break.")
            found.append(name)
            if names is not None and name not in names and (display := text(coding, "display")):
                names[name] = display
    return tuple(found)


@lru_cache(256)
def _vocabulary(system: str) -> str:
    return (len(system) < MAX_NAME and vocabulary_named(system)) or system


def target(reference: str) -> str:
    """A reference as Type/id, wherever its server is and whichever version it means."""
    if reference.startswith("urn:") or "?" in reference:
        return reference
    return "/".join(reference.partition("/_history/")[0].split("/")[-2:])


def moment(
    resource: Resource, paths: tuple[str, ...], zone: ZoneInfo | None
) -> tuple[int | None, bool]:
    """The first of these times that is there, and whether it is in UTC for want of a zone.

    A year or a month alone means its first day.
    """
    for path in paths:
        if given := text(resource, path):
            try:
                return _local(given, zone)
            except (ValueError, OverflowError):
                where = f"{resource['resourceType']}.{path}"
                raise fhir_error(f"{where} is {quote(given)}, which is no FHIR date.") from None
    return None, False


def _local(given: str, zone: ZoneInfo | None) -> tuple[int, bool]:
    if (match := _DATE.fullmatch(given)) is None:
        raise ValueError
    day = date(*(int(part or 1) for part in match.groups()[:3]))
    if (clock := _CLOCK.fullmatch(match[4] or "")) is None:
        return seconds(day), False
    passed = min(int(clock[1]) * 3600 + int(clock[2]) * 60 + int(clock[3] or 0), DAY - 1)
    if zone is None or clock[4] is None:
        return seconds(day) + passed, clock[4] in _UTC
    here = (
        datetime.fromisoformat(f"{day}T00:00{clock[4]}") + timedelta(seconds=passed)
    ).astimezone(zone)
    return seconds(here.date()) + here.hour * 3600 + here.minute * 60 + here.second, False


def fhir_error(message: str) -> CohortError:
    return CohortError(message, "bundle")

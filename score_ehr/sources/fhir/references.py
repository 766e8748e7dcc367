"""Write each form of FHIR reference in one way, so that equal references are equal strings."""

import re
import sys
from collections.abc import Mapping
from typing import Any
from urllib.parse import unquote

from score_ehr.errors import quote
from score_ehr.sources.fhir.elements import Resource, at, each, fhir_error, text

_MAX_LENGTH = 2048
_SERVER = re.compile(r"(?i)https?://([^/]*)")
_TYPE = re.compile(r"[A-Z][A-Za-z]+")


def normalise_reference(reference: str) -> str:
    """Remove a reference's scheme and version. The server is part of a resource's identity."""
    _check_length(reference)
    if reference.startswith("urn:"):
        return reference.lower()
    path, is_search, query = reference.partition("?")
    if is_search:
        kind, query = path.rstrip("/").rpartition("/")[2], unquote(query)
        if query.startswith("_id="):
            return f"{kind}/{query.removeprefix('_id=')}"
        return f"{kind}?{query.replace('identifier=|', 'identifier=')}"
    if server := _SERVER.match(path):
        path = server[1].lower() + path[server.end() :]
    return path.partition("/_history/")[0].strip("/")


def split_server(reference: str) -> tuple[str | None, str]:
    """Split a normalised reference into the server's base URL, if it has one, and Type/id."""
    if reference.count("/") < 2 or "?" in reference:
        return None, reference
    server, kind, resource_id = reference.rsplit("/", 2)
    if not _TYPE.fullmatch(kind):
        return None, reference
    return sys.intern(server), f"{kind}/{resource_id}"


def referenced_type(reference: str) -> str | None:
    kind, *rest = re.split(r"[/?]", split_server(reference)[1], maxsplit=1)
    return kind if rest and _TYPE.fullmatch(kind) else None


def identifier_reference(identifier: Any, kind: str) -> str | None:
    """Write an identifier as a conditional reference."""
    system, value = text(identifier, "system"), text(identifier, "value")
    if value is None:
        return None
    return _check_length(f"{kind}?identifier={f'{system}|' if system else ''}{value}")


def read_reference(element: Any, usual_type: str) -> str | None:
    """Read a Reference, which names its target by URL or by identifier."""
    if element is None:
        return None
    if literal := (element if isinstance(element, str) else text(element, "reference")):
        return normalise_reference(literal)
    kind = (text(element, "type") or usual_type).rpartition("/")[2]
    return identifier_reference(at(element, "identifier"), kind)


def read_subject(resource: Resource, contained: Mapping[str, Resource]) -> str | None:
    """Return the reference to whom a resource is about. A contained Patient is identified."""
    subject = read_reference(resource.get("subject") or resource.get("patient"), "Patient")
    if subject and subject in contained and (kind := text(contained[subject], "resourceType")):
        identifiers = each(contained[subject], "identifier")
        identified = identifier_reference(identifiers[0], kind) if identifiers else None
        subject = identified or normalise_reference(f"{kind}/{subject[1:]}")
    return subject and sys.intern(subject)


def contained_resources(resource: Resource) -> dict[str, Resource]:
    """Return a resource's contained resources, by the reference to each."""
    return {
        f"#{text(inner, 'id')}": inner for inner in each(resource, "contained") if text(inner, "id")
    }


def _check_length(reference: str) -> str:
    if len(reference) > _MAX_LENGTH:
        raise fhir_error(f"The reference {quote(reference)} is over {_MAX_LENGTH:,} characters.")
    return reference

"""Decide which records are versions of one resource, and which version is current."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping
from datetime import UTC, datetime

from score_ehr.sources.fhir.parsed_resources import DELETED, Drug, Skipped
from score_ehr.sources.fhir.records import Record

_UNKNOWN_ORDER = (
    "Resources with the same id differ, and meta.lastUpdated does not show which is the newest. "
    "Only one of them was read, and none was counted if one was retracted. Give each version its "
    "meta.lastUpdated, and each resource its own id or fullUrl."
)
_PATIENT_CHANGED = (
    "Resources with the same id are about different patients, and only the newest was counted. If "
    "they come from different servers, give each resource its own id or fullUrl."
)
_UNKNOWN_TARGET = (
    "A resource was deleted or retracted, but others with its id were counted, because their "
    "fullUrl does not show that they are the same resource. Give all its versions one fullUrl."
)


def namesakes(records: Iterable[Record]) -> Iterable[list[Record]]:
    """Return each group of several records that have one type and id, or else one fullUrl."""
    first_with_name: dict[str, Record] = {}
    groups: dict[Record, list[Record]] = {}
    for record in records:
        name = record.name or record.url
        if name and (first := first_with_name.setdefault(name, record)) is not record:
            groups.setdefault(first, [first]).append(record)
    return groups.values()


def split_into_resources(records: list[Record], gaps: dict[str, None]) -> Iterator[list[Record]]:
    """Split records with one id into the versions of each resource.

    Records are different resources if their fullUrls differ or their patients differ.
    """
    has_moved = _moved_to_another_patient(records)
    if has_moved and not any(record.server for record in records):
        gaps[_PATIENT_CHANGED] = None
    groups: dict[tuple[str | None, Hashable], list[Record]] = defaultdict(list)
    for record in records:
        groups[record.url, None if has_moved else _holder(record)].append(record)
    # A record that lacks a fullUrl or a patient belongs to the only resource that it could be.
    matches: dict[tuple[str | None, Hashable], list[list[Record]]] = defaultdict(list)
    for key in sorted(groups, key=lambda key: key.count(None)):
        group, candidates = groups[key], matches[key]
        if len(candidates) == 1:
            candidates[0] += groups.pop(key)
            continue
        for vaguer in {(key[0], None), (None, key[1]), (None, None)} - {key}:
            matches[vaguer].append(group)
    if _has_unmatched_retraction(groups):
        gaps[_UNKNOWN_TARGET] = None
    yield from groups.values()


def keep_newest(versions: list[Record], gaps: dict[str, None]) -> None:
    """Mark all but the newest version as replaced. R4 gives `versionId` no order."""
    times = [_instant(version.last_updated) for version in versions]
    latest = max(filter(None, times), default=None)
    # A history Bundle lists the newest version first.
    first_by_history: dict[Hashable, Record] = {}
    for version, time in zip(versions, times, strict=True):
        if time in (None, latest):
            in_history = version.bundle and version.bundle.is_history
            first_by_history.setdefault(version.bundle if in_history else version, version)
    candidates = list(first_by_history.values())
    newest = max(candidates, key=lambda v: (_finality(v), (v.version_id or "").zfill(12)))
    if newest.content is not DELETED and any(v.content != newest.content for v in candidates):
        gaps[_UNKNOWN_ORDER] = None
    for version in versions:
        version.replaced_by = None if version is newest else newest


def _has_unmatched_retraction(groups: Mapping[tuple[str | None, Hashable], list[Record]]) -> bool:
    """Whether a retraction without a server may be meant for another of these resources."""
    sizes = Counter(holder for _, holder in groups)
    return any(
        (len(groups) if holder is None else sizes[holder]) > 1
        and all(_finality(record) > 0 and not record.server for record in group)
        for (_, holder), group in groups.items()
    )


def _holder(record: Record) -> Hashable:
    """Return what a record's id is unique within, if the record has no server."""
    if isinstance(record.content, Drug):
        return None if record.server else record.bundle
    return record.owner


def _moved_to_another_patient(records: list[Record]) -> bool:
    """Whether the records are one server's versions of a resource whose subject was corrected."""
    owned = [record for record in records if record.owner is not None]
    if len({record.owner for record in owned}) < 2:
        return False
    if len({record.server or record.bundle for record in owned}) > 1:
        return False
    owners: dict[str | None, object] = {}
    return all(
        (version := record.version_id or record.last_updated)
        and owners.setdefault(version, record.owner) == record.owner
        for record in owned
    )


def _finality(record: Record) -> int:
    """Order versions by the usual course of a resource: planned, done, retracted, deleted."""
    if not isinstance(record.content, Skipped):
        return 0
    if record.content is DELETED:
        return 2
    return 1 if record.content.is_final else -1


def _instant(written: str | None) -> datetime | None:
    try:
        instant = datetime.fromisoformat(written or "")
    except ValueError:
        return None
    return instant if instant.tzinfo else instant.replace(tzinfo=UTC)

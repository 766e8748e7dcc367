"""Where each resource was found, and which resource a reference means.

The rules are those of R4's "Resolving references in Bundles". Where R4 gives a reference no
meaning, as in NDJSON or between Bundles, it means the only resource with that type and id.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from score_ehr.sources.fhir.parsed_resources import Content, Drug
from score_ehr.sources.fhir.references import split_server

Item = TypeVar("Item", bound=Hashable)


@dataclass(slots=True, eq=False)
class BundleScope:
    parent: "BundleScope | None"
    is_history: bool
    patients: list["Record"] = field(default_factory=list)  # including those of nested Bundles


@dataclass(slots=True, eq=False)
class Record:
    """One version of one resource."""

    content: Content
    bundle: BundleScope | None
    name: str | None = None  # Type/id
    url: str | None = None  # the entry's fullUrl, if it is absolute
    server: str | None = None
    version_id: str | None = None
    last_updated: str | None = None
    # The Patient's record, or else the reference to a subject that is not in the data.
    owner: "Record | str | None" = None
    replaced_by: "Record | None" = None


_AMBIGUOUS = Record(Drug(()), None)


class Directory:
    """Finds the current version of the resource that a reference means."""

    def __init__(self, records: Iterable[Record]) -> None:
        self._everywhere: dict[str, Record] = {}
        self._by_bundle: dict[BundleScope, dict[str, Record]] = defaultdict(dict)
        self._by_owner: dict[Record | str | None, dict[str, Record]] = defaultdict(dict)
        for record in records:
            if record.name:
                self.add(record.name, record)
            if record.url:
                self.add(record.url, record)

    def add(self, name: str, record: Record) -> None:
        current = record.replaced_by or record
        if record.bundle:
            _register(self._by_bundle[record.bundle], name, current)
        if (earlier := self._everywhere.setdefault(name, current)) is not current:
            _register(self._everywhere, name, current)
            for claimant in (earlier, current):
                if claimant.owner is not None:
                    _register(self._by_owner[claimant.owner], name, claimant)

    def find(self, reference: str | None, origin: Record) -> Record | None:
        """Return the target of a reference in `origin`, or None if it is absent or ambiguous."""
        if reference is None:
            return None
        server, name = split_server(reference)
        if server is None and not name.startswith("urn:") and "?" not in name:
            server = origin.server
        if server and (exact := self._nearest(f"{server}/{name}", origin)):
            return exact
        found = self._nearest(name, origin)
        return None if found and server and found.server not in (None, server) else found

    def __contains__(self, name: str) -> bool:
        return name in self._everywhere

    def _nearest(self, name: str, origin: Record) -> Record | None:
        local = self._by_bundle.get(origin.bundle) if origin.bundle else None
        found = (local and local.get(name)) or self._everywhere.get(name)
        if found is _AMBIGUOUS:
            found = self._by_owner.get(origin.owner, {}).get(name)
        return None if found is _AMBIGUOUS else found


def _register(names: dict[str, Record], name: str, record: Record) -> None:
    earlier = names.setdefault(name, record)
    is_same_drug = isinstance(record.content, Drug) and record.content == earlier.content
    if earlier is not record and not is_same_drug:
        names[name] = _AMBIGUOUS


class Successors(Generic[Item]):
    """Follows chains of replacements, in nearly constant time for each look-up."""

    def __init__(self) -> None:
        self._next: dict[Item, Item] = {}

    def replace(self, old: Item, new: Item) -> None:
        """Record a replacement, unless `old` already has one or it would close a cycle."""
        if old not in self._next and self.last(new) != old:
            self._next[old] = new

    def last(self, item: Item) -> Item:
        passed = []
        while item in self._next:
            passed.append(item)
            item = self._next[item]
        self._next.update(dict.fromkeys(passed, item))
        return item

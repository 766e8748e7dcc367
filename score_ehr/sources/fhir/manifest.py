"""Check the files of a Bulk Data export against its manifest. No URL in it is ever opened."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

from score_ehr.errors import CohortError
from score_ehr.io.input_files import InputFile
from score_ehr.sources.fhir.elements import Resource, at, each, text
from score_ehr.sources.fhir.json_files import json_head, read_documents
from score_ehr.sources.fhir.resources import READ_RESOURCES

# The manifest's lists of files, and the type of resource in those that do not state it.
_FILE_LISTS = {
    "output": None,
    "deleted": "Bundle",
    "error": "OperationOutcome",
    "outcome": "OperationOutcome",
}
_RELEVANT_TYPES = {*READ_RESOURCES, *_FILE_LISTS.values()}
_FHIR_RESOURCE = re.compile(rb'"resourceType"\s*:\s*"[A-Za-z]+"')
_EXTENSIONS = re.compile(r"(\.(nd)?jsonl?)?(\.gz)?$")


@dataclass(frozen=True)
class _ListedFile:
    name: str
    kind: str | None  # None if the export is not organised by type
    count: int | None


def read_manifest(member: InputFile) -> Resource | None:
    """Return the manifest that a file holds, or None if it holds something else."""
    head = json_head(member)
    if b'"output"' not in head or _FHIR_RESOURCE.search(head):
        return None
    try:
        with closing(read_documents(member)) as documents:
            _, document = next(documents)
    except CohortError:
        if b'"transactionTime"' in head:
            raise
        return None
    is_manifest = any(text(file, "url") for file in each(document, "output"))
    return document if is_manifest else None


def manifest_warnings(
    manifests: list[Resource], types_by_file: Mapping[str, Counter[str]]
) -> Iterator[str]:
    """Compare the manifests with the number of resources of each type in each file."""
    if not manifests:
        return
    if all(_has_next_page(manifest) for manifest in manifests):
        yield "The manifest is one page of several, so the export may be incomplete."
    if all("_since=" in (text(manifest, "request") or "") for manifest in manifests):
        yield "The export was requested with `_since`, so it holds only the recent changes."
    by_url = {
        url: _listed_file(url, file, usual_type)
        for manifest in manifests
        for key, usual_type in _FILE_LISTS.items()
        for file in each(manifest, key)
        if (url := text(file, "url"))
    }
    listed = [file for file in by_url.values() if file.kind in _RELEVANT_TYPES and file.count != 0]
    # A server may write an empty file of errors or deletions. An empty output is a failed download.
    empty = {_file_name(part) for part, types in types_by_file.items() if not types}
    listed = [f for f in listed if f.count or f.kind in READ_RESOURCES or f.name not in empty]
    if shortfalls := "; ".join(_shortfalls(listed, types_by_file)):
        yield f"The export is incomplete, according to its manifest: {shortfalls}."


def _shortfalls(
    listed: list[_ListedFile], types_by_file: Mapping[str, Counter[str]]
) -> Iterator[str]:
    """Describe what is missing of each type. File names are not given, as they may hold ids."""
    by_kind = defaultdict(list)
    for file in listed:
        by_kind[file.kind].append(file)
    for kind, files in by_kind.items():
        counts = (
            (part, types[kind] if kind else types.total()) for part, types in types_by_file.items()
        )
        present = [(_file_name(part), count) for part, count in counts if count]
        label = kind or "output"
        if missing := _missing_resources(files, present):
            yield f"{missing:,} {label} resources are missing"
        elif len(present) < len(files) and any(file.count is None for file in files):
            yield f"{len(files) - len(present):,} of {len(files):,} {label} files are missing"


def _missing_resources(listed: list[_ListedFile], present: list[tuple[str, int]]) -> int:
    """Compare the files of each name, and the others in total, as clients often rename files."""
    expected, found = Counter[str](), Counter[str]()
    for file in listed:
        expected[file.name] += file.count or 0
    for name, count in present:
        found[name] += count
    in_total = expected.total() - found.total()
    if expected.keys() <= found.keys():
        return max(in_total, (expected - found).total())
    return max(in_total, 0)


def _listed_file(url: str, file: Any, usual_type: str | None) -> _ListedFile:
    count = at(file, "count")
    return _ListedFile(
        _file_name(unquote(url.partition("?")[0])),
        text(file, "type") or usual_type,
        count if type(count) is int and 0 <= count < 2**63 else None,
    )


def _file_name(path: str) -> str:
    return _EXTENSIONS.sub("", path.rpartition("/")[2].lower())


def _has_next_page(manifest: Resource) -> bool:
    return any(at(link, "relation") == "next" for link in each(manifest, "link"))

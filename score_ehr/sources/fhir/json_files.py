"""Read the JSON documents of an export's files, with a limit on the memory that each one takes."""

import codecs
import re
from collections.abc import Generator, Iterator
from typing import Any

import pydantic_core

from score_ehr.errors import LimitError, file_error
from score_ehr.io.input_files import InputFile
from score_ehr.sources.fhir.elements import Resource, text

MAX_RESOURCE_BYTES = 2**27
_PEEK_BYTES = 2**16
_JSON_FILE_NAME = re.compile(r"(?i).*\.(nd)?jsonl?(\.gz)?|[^.]*")
# Roughly the memory that each object, array and further value takes once it is parsed.
_PARSED_BYTES = {b"{": 200, b"[": 80, b",": 60}
_MAX_PARSED_BYTES = 2**30
# FHIR grows up to about tenfold when it is parsed. Only large documents are checked.
_MAX_GROWTH, _LARGE_DOCUMENT_BYTES = 32, 2**18


def json_head(member: InputFile) -> bytes:
    """Return the start of a file of JSON objects, or nothing if it is another kind of file."""
    if not _JSON_FILE_NAME.fullmatch(member.part):
        return b""
    head = member.head(_PEEK_BYTES).removeprefix(codecs.BOM_UTF8).lstrip()
    return head if head.startswith(b"{") else b""


def holds_resources(member: InputFile) -> bool:
    return b'"resourceType"' in json_head(member)


def read_resources(file: InputFile) -> Iterator[tuple[int, Resource]]:
    for row, resource in read_documents(file):
        if text(resource, "resourceType") is None:
            raise file_error("cohort", "it has no resourceType.", row, part=file.part)
        yield row, resource


def read_documents(file: InputFile) -> Generator[tuple[int, Any], None, None]:
    """Yield each document with its line number, from NDJSON or a single JSON document."""
    with file.open() as stream:
        row, is_first = 0, True
        while line := stream.readline(MAX_RESOURCE_BYTES):
            row += 1
            line = line.removeprefix(codecs.BOM_UTF8)
            if not line or line.isspace():
                ahead = stream.peek()  # a run of blank lines is skipped at once
                row += stream.read(len(ahead) - len(ahead.lstrip())).count(b"\n")
                continue
            if is_first and not line.rstrip().endswith(b"}"):
                line += stream.read(MAX_RESOURCE_BYTES - len(line))
            is_first = False
            if len(line) > _LARGE_DOCUMENT_BYTES:
                _check_size(line, file, row)
            try:
                yield row, pydantic_core.from_json(line)
            except ValueError:
                raise file_error(
                    "cohort", "it is not JSON, or is truncated.", row, part=file.part
                ) from None


def _check_size(document: bytes, file: InputFile, row: int) -> None:
    if len(document) >= MAX_RESOURCE_BYTES:
        raise LimitError(f"A FHIR resource is over {MAX_RESOURCE_BYTES:,} bytes.", "cohort")
    parsed_bytes = sum(size * document.count(mark) for mark, size in _PARSED_BYTES.items())
    if parsed_bytes > min(_MAX_PARSED_BYTES, _MAX_GROWTH * len(document)):
        cause = "the resource holds too many JSON values. If it is a Bundle, split it."
        raise LimitError(file_error("cohort", cause, row, part=file.part).message, "cohort", row)

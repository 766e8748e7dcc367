"""Write the library's data structures to a file, and read them back without executing anything.

The file is a zip archive, whose checksums reveal damage. It holds a JSON description of the value,
and a compressed member for each array and table. A field that is added to a dataclass needs no
change here.
"""

import io
import json
import zipfile
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, cast

import numpy as np
import polars as pl
import pyarrow as pa
from pydantic import BaseModel
from scipy import sparse

_DESCRIPTION = "value.json"
_COLLECTIONS = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}


class UnusableEntry(Exception):
    """The file is missing or damaged, or other software wrote it."""


def write_value(value: object, path: Path, software: str) -> None:
    """Write the value, and record the `software` that may read it."""
    with zipfile.ZipFile(path, "w") as archive:
        archive.comment = software.encode()
        archive.writestr(_DESCRIPTION, json.dumps(_encode(value, archive)), zipfile.ZIP_DEFLATED)


def read_value(path: Path, software: str) -> Any:
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.comment == software.encode():
                return _decode(json.loads(archive.read(_DESCRIPTION)), archive)
    except MemoryError:
        raise
    except Exception:  # each library has its own errors for damaged input
        raise UnusableEntry from None
    raise UnusableEntry


def _encode(value: Any, archive: zipfile.ZipFile) -> Any:
    """Return a scalar as it is, and any other value as a list that starts with its kind."""

    def encode_all(*items: Any) -> list[Any]:
        return [_encode(item, archive) for item in items]

    def add_member(content: bytes) -> str:
        name = str(len(archive.filelist))
        archive.writestr(name, content)
        return name

    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.generic):
        return value.item()
    if type(value) in _COLLECTIONS.values():
        return [type(value).__name__, *encode_all(*value)]
    if isinstance(value, Mapping):
        return ["dict", *encode_all(list(value), list(value.values()))]
    if isinstance(value, np.ndarray):
        stream = io.BytesIO()
        np.save(stream, value, allow_pickle=False)
        content = stream.getbuffer()
        return ["array", add_member(pa.compress(content, "zstd", asbytes=True)), len(content)]
    if isinstance(value, sparse.csr_array):
        return ["csr", *encode_all((value.data, value.indices, value.indptr), value.shape)]
    if isinstance(value, pl.Series):
        return ["series", *encode_all(value.to_frame("values"), value.name)]
    if isinstance(value, pl.DataFrame):
        return ["frame", add_member(value.write_ipc(None, compression="zstd").getvalue())]
    if is_dataclass(value):
        attributes = {field.name: getattr(value, field.name) for field in fields(value)}
    elif isinstance(value, BaseModel):
        attributes = {name: getattr(value, name) for name in value.model_fields_set}
    else:
        raise TypeError(f"A value of type {type(value).__name__} cannot be cached.")
    return ["record", *encode_all(type(value).__module__, type(value).__name__, attributes)]


def _decode(encoded: Any, archive: zipfile.ZipFile) -> Any:
    if not isinstance(encoded, list):
        return encoded
    kind, parts = encoded[0], [_decode(part, archive) for part in encoded[1:]]
    match kind:
        case "dict":
            return dict(zip(*parts, strict=True))
        case "array":
            content = pa.decompress(archive.read(parts[0]), parts[1], "zstd")
            return np.load(pa.BufferReader(content), allow_pickle=False)
        case "csr":
            return sparse.csr_array(*parts)
        case "series":
            return parts[0].to_series().alias(parts[1])
        case "frame":
            return pl.read_ipc(archive.read(parts[0]))
        case "record":
            return _record_type(parts[0], parts[1])(**parts[2])
    return _COLLECTIONS[kind](parts)


def _record_type(module: str, name: str) -> type:
    """Find a dataclass or pydantic model of this library. No other class is ever constructed."""
    if module.startswith("score_ehr."):
        found = getattr(import_module(module), name)
        is_own_class = isinstance(found, type) and found.__module__ == module
        if is_own_class and (is_dataclass(found) or issubclass(found, BaseModel)):
            return cast(type, found)
    raise UnusableEntry

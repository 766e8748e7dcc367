"""The zip archives in which models are stored: a JSON manifest and .npy arrays, and no code."""

import io
import json
import math
import re
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pydantic_core
from numpy.lib import format as npy
from pydantic import ValidationError

from score_ehr.errors import CohortError, LimitError, quote
from score_ehr.io.cohort_files import ReadLimits

# Each format only adds to the previous one, so the same code reads all of them.
FORMAT = 3
MAX_BYTES = 2**29
_ARRAY_PATH = re.compile(r"arrays/(\w+)\.npy")
_MAX_MEMBERS = 100
_ALLOWED_COMPRESSIONS = {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}
Arrays = Mapping[str, np.ndarray]


def damaged(cause: str) -> CohortError:
    """Build the error for a model file that cannot be loaded."""
    return CohortError(f"This is not a usable model file: {cause.rstrip('.')}.", "model")


@contextmanager
def as_damage() -> Iterator[None]:
    """Report a manifest that fails its validation as a damaged file."""
    try:
        yield
    except ValidationError as error:
        first = error.errors()[0]
        location = quote(".".join(map(str, first["loc"])) or "its manifest")
        raise damaged(f"{location}: {first['msg']}") from None


def pack(manifest_name: str, fields: Mapping[str, Any], arrays: Arrays) -> bytes:
    members = {manifest_name: json.dumps(fields, allow_nan=False).encode()}
    for name, array in sorted(arrays.items()):
        content = io.BytesIO()
        npy.write_array(content, np.asarray(array), version=(1, 0), allow_pickle=False)
        members[f"arrays/{name}.npy"] = content.getvalue()
    return write_members(members, zipfile.ZIP_DEFLATED)


def write_members(members: Mapping[str, bytes], compression: int = zipfile.ZIP_STORED) -> bytes:
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, data in members.items():
            # A new ZipInfo has a fixed timestamp, so the same model always gives the same bytes.
            archive.writestr(zipfile.ZipInfo(name), data, compression)
    return packed.getvalue()


def unpack(manifest_name: str, data: bytes, limits: ReadLimits) -> tuple[dict[str, Any], Arrays]:
    members = read_members(data, limits, _MAX_MEMBERS)
    fields, arrays = read_fields(manifest_name, members), {}
    for name in members.keys() - {manifest_name}:
        if (match := _ARRAY_PATH.fullmatch(name)) is None:
            raise damaged(f"it contains {quote(name)}, which is not part of a model")
        arrays[match[1]] = _read_array(name, members[name])
    return fields, arrays


@contextmanager
def _open_archive(data: bytes) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError):
        raise damaged("it is not the zip archive that `fit` writes, or it is damaged") from None


def has_member(data: bytes, name: str) -> bool:
    with _open_archive(data) as archive:
        return name in archive.namelist()


def read_members(data: bytes, limits: ReadLimits, max_members: int) -> dict[str, bytes]:
    with _open_archive(data) as archive:
        members = archive.infolist()
        size = sum(member.file_size for member in members)
        if size <= min(limits.max_bytes, MAX_BYTES):
            compressions = {member.compress_type for member in members}
            if len(members) > max_members or not compressions <= _ALLOWED_COMPRESSIONS:
                raise zipfile.BadZipFile
            return {m.filename: archive.open(m).read(m.file_size + 1) for m in members}
    limits.check("max_bytes", size, "model")
    raise LimitError(f"The model file is over the limit of {MAX_BYTES:,} bytes unzipped.", "model")


def read_fields(manifest_name: str, members: Mapping[str, bytes]) -> dict[str, Any]:
    if manifest_name not in members:
        raise damaged(f"it has no {manifest_name}")
    try:
        fields = pydantic_core.from_json(members[manifest_name])
        json.dumps(fields, allow_nan=False)
    except ValueError:
        raise damaged(f"{manifest_name} is not JSON with finite numbers") from None
    number = fields.get("format") if isinstance(fields, dict) else None
    if number not in range(1, FORMAT + 1):
        cause = f"its format is {quote(number)}, and this release reads formats up to {FORMAT}"
        if isinstance(number, int) and number > FORMAT:
            cause += "; a newer score-ehr wrote it"
        raise damaged(cause)
    return dict(fields)


def _read_array(name: str, content: bytes) -> np.ndarray:
    """Read a .npy array. The header is checked against the data's size before any allocation."""
    stream = io.BytesIO(content)
    try:
        if npy.read_magic(stream) != (1, 0):
            raise ValueError
        shape, fortran_order, dtype = npy.read_array_header_1_0(stream)
        size = math.prod(shape)
        if dtype.kind not in "fiub" or size * dtype.itemsize != len(content) - stream.tell():
            raise ValueError
        flat = np.frombuffer(content, dtype, size, stream.tell())
        array = flat.reshape(shape, order="F" if fortran_order else "C")
    except (ValueError, TypeError, SyntaxError, RecursionError, tokenize.TokenError):
        raise damaged(f"{quote(name)} is not an array of numbers") from None
    return np.array(array, dtype.newbyteorder("="), order="C")

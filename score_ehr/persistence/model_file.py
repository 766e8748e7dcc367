"""The model file: a zip of model.json and .npy arrays. Nothing in it is ever executed."""

import io
import json
import math
import re
import tokenize
import zipfile
import zlib
from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
import pydantic_core
from numpy.lib import format as npy
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from score_ehr.counting_rules import CountingRules
from score_ehr.errors import CohortError, LimitError, quote
from score_ehr.features.covariates import Covariate
from score_ehr.io.cohort_files import ReadLimits
from score_ehr.options import TrainingConfig
from score_ehr.persistence.lineage import Lineage
from score_ehr.report.schema import check_report
from score_ehr.review.training_overlap import ChartSketch

# Each format only adds to the one before, so one reader opens them all.
FORMAT = 3
MAX_BYTES = 2**29
_MANIFEST = "model.json"
_ARRAY = re.compile(r"arrays/(\w+)\.npy")
_MOST_ARRAYS = 100
Arrays = Mapping[str, np.ndarray]
Code = Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$")]


class Manifest(BaseModel):
    model_config = ConfigDict(extra="forbid", hide_input_in_errors=True)

    format: int
    config: TrainingConfig
    codes: list[Code] = Field(min_length=1)
    anchors: list[str]
    covariates: list[Covariate]
    code_map: dict[str, list[str]]
    score: dict[str, Any]
    report: dict[str, Any]
    lineage: Lineage
    patterns: list[str] = []
    sketches: list[ChartSketch] = []
    counting: CountingRules | None = None
    names: dict[str, Code] = {}

    @model_validator(mode="after")
    def _names_agree(self) -> Self:
        if len(set(self.codes)) < len(self.codes):
            raise ValueError("a code is listed twice")
        if not set(self.anchors) <= set(self.codes):
            raise ValueError("an anchor is not among the codes")
        if not all(each.endswith("*") and each in self.anchors for each in self.patterns):
            raise ValueError("a pattern is not among the anchors")
        if [covariate.name for covariate in self.covariates] != self.config.covariate_names:
            raise ValueError("the covariates are not those of the config")
        return self


def damaged(cause: str) -> CohortError:
    return CohortError(f"This is no usable model file: {cause.rstrip('.')}.", "model")


def pack(manifest: Manifest, arrays: Arrays) -> bytes:
    members = {_MANIFEST: json.dumps(manifest.model_dump(), allow_nan=False).encode()}
    for name, array in sorted(arrays.items()):
        content = io.BytesIO()
        npy.write_array(content, np.asarray(array), version=(1, 0), allow_pickle=False)
        members[f"arrays/{name}.npy"] = content.getvalue()
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, data in members.items():
            # A ZipInfo carries no clock time, so one model always gives the same bytes.
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return packed.getvalue()


def unpack(data: bytes, limits: ReadLimits) -> tuple[Manifest, dict[str, np.ndarray]]:
    members = _members(data, limits)
    if _MANIFEST not in members:
        raise damaged(f"it has no {_MANIFEST}")
    manifest = _manifest(members.pop(_MANIFEST))
    limits.check("max_codes", len(manifest.codes), "model")
    arrays = {}
    for name, content in members.items():
        if (match := _ARRAY.fullmatch(name)) is None:
            raise damaged(f"it holds {quote(name)}, which is no part of a model")
        arrays[match[1]] = _array(name, content)
    return manifest, arrays


def _members(data: bytes, limits: ReadLimits) -> dict[str, bytes]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.infolist()
            size = sum(member.file_size for member in members)
            if size <= min(limits.max_bytes, MAX_BYTES):
                plain = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
                if len(members) > _MOST_ARRAYS or any(
                    m.compress_type not in plain for m in members
                ):
                    raise zipfile.BadZipFile
                return {m.filename: archive.open(m).read(m.file_size + 1) for m in members}
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError):
        raise damaged("it is not the zip archive that `fit` writes, or it is damaged") from None
    limits.check("max_bytes", size, "model")
    raise LimitError(f"The model file is over the limit of {MAX_BYTES:,} bytes unzipped.", "model")


def _manifest(content: bytes) -> Manifest:
    try:
        fields = pydantic_core.from_json(content)
        json.dumps(fields, allow_nan=False)
    except ValueError:
        raise damaged(f"{_MANIFEST} is not JSON with finite numbers") from None
    number = fields.get("format") if isinstance(fields, dict) else None
    if number not in range(1, FORMAT + 1):
        advice = (
            "; a newer score-ehr wrote it" if isinstance(number, int) and number > FORMAT else ""
        )
        raise damaged(
            f"its format is {quote(number)} and this release reads up to {FORMAT}{advice}"
        )
    try:
        manifest = Manifest.model_validate(fields)
        check_report(manifest.report)
    except ValidationError as error:
        first = error.errors()[0]
        place = quote(".".join(map(str, first["loc"])) or _MANIFEST)
        raise damaged(f"{place}: {first['msg']}") from None
    return manifest


def _array(name: str, content: bytes) -> np.ndarray:
    """The header is checked against the bytes that are there before any memory is taken."""
    stream = io.BytesIO(content)
    try:
        if npy.read_magic(stream) != (1, 0):
            raise ValueError
        shape, by_columns, dtype = npy.read_array_header_1_0(stream)
        size = math.prod(shape)
        if dtype.kind not in "fiub" or size * dtype.itemsize != len(content) - stream.tell():
            raise ValueError
        flat = np.frombuffer(content, dtype, size, stream.tell())
        array = flat.reshape(shape, order="F" if by_columns else "C")
    except (ValueError, TypeError, SyntaxError, RecursionError, tokenize.TokenError):
        raise damaged(f"{quote(name)} is not an array of numbers") from None
    return np.array(array, dtype.newbyteorder("="), order="C")

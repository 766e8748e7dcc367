"""Read and write the model file, a zip of model.json and .npy arrays. It contains no code."""

import io
import json
import math
import re
import tokenize
import zipfile
import zlib
from collections.abc import Mapping
from typing import Annotated, Self

import numpy as np
import pydantic_core
from numpy.lib import format as npy
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    GetPydanticSchema,
    ValidationError,
    model_validator,
)

from score_ehr.counting_rules import CountingRules
from score_ehr.errors import CohortError, LimitError, quote
from score_ehr.features.anchor_matching import AnchorRules
from score_ehr.features.covariates import Covariate
from score_ehr.features.labs.analyte import Analyte, LabAnchor
from score_ehr.io.cohort_files import ReadLimits
from score_ehr.options import TrainingConfig
from score_ehr.persistence.lineage import Lineage
from score_ehr.report.schema import Report, check_report
from score_ehr.review.training_overlap import ChartSketch

# Each format only adds to the previous one, so the same code reads all of them.
FORMAT = 3
MAX_BYTES = 2**29
_MANIFEST = "model.json"
_ARRAY_PATH = re.compile(r"arrays/(\w+)\.npy")
_MAX_MEMBERS = 100
_ALLOWED_COMPRESSIONS = {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}
Arrays = Mapping[str, np.ndarray]
Code = Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$")]
# Pydantic would drop keys that `Report` does not declare, so `check_report` validates it instead.
_VerbatimReport = Annotated[Report, GetPydanticSchema(lambda _, handler: handler(dict))]


class Manifest(BaseModel):
    """The contents of model.json."""

    model_config = ConfigDict(extra="forbid", hide_input_in_errors=True)

    format: int
    config: TrainingConfig
    codes: list[Code] = Field(min_length=1)
    anchors: list[str]
    covariates: list[Covariate]
    code_map: dict[str, list[str]]
    score: dict[str, object]  # the values of `Score.to_state`, without the report
    report: _VerbatimReport
    lineage: Lineage
    patterns: list[str] = []
    sketches: list[ChartSketch] = []
    counting: CountingRules | None = None
    names: dict[str, Code] = {}
    anchor_rules: AnchorRules | None = None
    analytes: list[Analyte] = []
    lab_anchors: list[LabAnchor] = []

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        if len(set(self.codes)) < len(self.codes):
            raise ValueError("a code is listed twice")
        if not set(self.anchors) <= set(self.codes):
            raise ValueError("an anchor is not among the codes")
        if not all(name.endswith("*") and name in self.anchors for name in self.patterns):
            raise ValueError("a pattern is not among the anchors")
        if self.anchor_rules and not set(self.anchor_rules.columns.values()) <= set(self.codes):
            raise ValueError("an anchor is counted in a code that the model does not have")
        if not {analyte.code for analyte in self.analytes} <= set(self.codes):
            raise ValueError("an analyte is not among the codes")
        if any(anchor.analyte >= len(self.analytes) for anchor in self.lab_anchors):
            raise ValueError("a lab anchor has no analyte")
        if [covariate.name for covariate in self.covariates] != self.config.covariate_names:
            raise ValueError("the covariates do not match the config")
        return self


def damaged(cause: str) -> CohortError:
    """Build the error for a model file that cannot be loaded."""
    return CohortError(f"This is not a usable model file: {cause.rstrip('.')}.", "model")


def pack(manifest: Manifest, arrays: Arrays) -> bytes:
    members = {_MANIFEST: json.dumps(manifest.model_dump(), allow_nan=False).encode()}
    for name, array in sorted(arrays.items()):
        content = io.BytesIO()
        npy.write_array(content, np.asarray(array), version=(1, 0), allow_pickle=False)
        members[f"arrays/{name}.npy"] = content.getvalue()
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, data in members.items():
            # A new ZipInfo has a fixed timestamp, so the same model always gives the same bytes.
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return packed.getvalue()


def unpack(data: bytes, limits: ReadLimits) -> tuple[Manifest, dict[str, np.ndarray]]:
    members = _read_members(data, limits)
    if _MANIFEST not in members:
        raise damaged(f"it has no {_MANIFEST}")
    manifest = _read_manifest(members.pop(_MANIFEST))
    limits.check("max_codes", len(manifest.codes), "model")
    arrays = {}
    for name, content in members.items():
        if (match := _ARRAY_PATH.fullmatch(name)) is None:
            raise damaged(f"it contains {quote(name)}, which is not part of a model")
        arrays[match[1]] = _read_array(name, content)
    return manifest, arrays


def _read_members(data: bytes, limits: ReadLimits) -> dict[str, bytes]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.infolist()
            size = sum(member.file_size for member in members)
            if size <= min(limits.max_bytes, MAX_BYTES):
                compressions = {member.compress_type for member in members}
                if len(members) > _MAX_MEMBERS or not compressions <= _ALLOWED_COMPRESSIONS:
                    raise zipfile.BadZipFile
                return {m.filename: archive.open(m).read(m.file_size + 1) for m in members}
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError):
        raise damaged("it is not the zip archive that `fit` writes, or it is damaged") from None
    limits.check("max_bytes", size, "model")
    raise LimitError(f"The model file is over the limit of {MAX_BYTES:,} bytes unzipped.", "model")


def _read_manifest(content: bytes) -> Manifest:
    try:
        fields = pydantic_core.from_json(content)
        json.dumps(fields, allow_nan=False)
    except ValueError:
        raise damaged(f"{_MANIFEST} is not JSON with finite numbers") from None
    number = fields.get("format") if isinstance(fields, dict) else None
    if number not in range(1, FORMAT + 1):
        cause = f"its format is {quote(number)}, and this release reads formats up to {FORMAT}"
        if isinstance(number, int) and number > FORMAT:
            cause += "; a newer score-ehr wrote it"
        raise damaged(cause)
    try:
        manifest = Manifest.model_validate(fields)
        check_report(manifest.report)
    except ValidationError as error:
        first = error.errors()[0]
        location = quote(".".join(map(str, first["loc"])) or _MANIFEST)
        raise damaged(f"{location}: {first['msg']}") from None
    return manifest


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

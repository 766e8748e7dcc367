"""A model's inputs and outputs as tensors, one row a patient."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from app.api.inference.tensors import refused
from app.api.schemas.inference import Datatype, TensorMetadata
from app.settings import Settings
from app.web.patients import MAX_PATIENT_ID
from app.web.problems import Problem
from score_ehr.features.patient import Patient
from score_ehr.scoring.patient_score import PatientScore
from score_ehr.scoring.phenotype_model import PhenotypeModel

INPUTS = ("counts", "covariates", "codes", "patient_id")
OUTPUTS: dict[str, Datatype] = {
    "gamma": "FP64",
    "predicted_label": "INT64",
    "embedding": "FP64",
    "unknown_codes": "BYTES",
    "warnings": "BYTES",
}
# A count takes one byte in a tensor but about this many in JSON, and as much memory after either.
BODY_BYTES_PER_COUNT = 8


def covariate_names(model: PhenotypeModel) -> list[str]:
    return [covariate["name"] for covariate in model.expected_inputs()["covariates"]]


def required_inputs(model: PhenotypeModel) -> list[TensorMetadata]:
    inputs = [TensorMetadata(name="counts", datatype="FP64", shape=[-1, len(model.codes)])]
    if covariates := model.expected_inputs()["covariates"]:
        has_text = any(covariate["kind"] == "category" for covariate in covariates)
        datatype: Datatype = "BYTES" if has_text else "FP64"
        inputs.append(
            TensorMetadata(name="covariates", datatype=datatype, shape=[-1, len(covariates)])
        )
    return inputs


def outputs(model: PhenotypeModel) -> list[TensorMetadata]:
    return [
        TensorMetadata(name=name, datatype=datatype, shape=_shape(model, name))
        for name, datatype in OUTPUTS.items()
    ]


def counts_of(arrays: Mapping[str, np.ndarray]) -> np.ndarray:
    for name in arrays:
        if name not in INPUTS:
            raise refused(name, f"is not one of {', '.join(INPUTS)}")
    if "counts" not in arrays:
        raise refused("counts", "is missing")
    if arrays["counts"].ndim != 2 or arrays["counts"].dtype == object:
        raise refused("counts", "must be numbers in the shape [patients, codes]")
    return arrays["counts"]


def patients(
    model: PhenotypeModel, arrays: Mapping[str, np.ndarray], settings: Settings
) -> list[Patient]:
    counts = counts_of(arrays)
    if counts.shape[1] > settings.max_codes:
        detail = f"counts has more than {settings.max_codes:,} columns (SCORE_MAX_CODES)."
        raise Problem(413, detail, field="inputs.counts")
    limit = settings.max_body_bytes // BODY_BYTES_PER_COUNT
    if np.count_nonzero(counts) > limit:
        detail = f"counts has more than {limit:,} values that are not zero (SCORE_MAX_BODY_BYTES)."
        raise Problem(413, detail, field="inputs.counts")
    codes = _codes(model, arrays.get("codes"), counts.shape[1])
    covariates = _covariates(model, arrays.get("covariates"), len(counts))
    ids = _patient_ids(arrays.get("patient_id"), len(counts))
    present, mapped = map(np.flatnonzero, counts), "codes" not in arrays
    return [
        Patient(dict(zip(codes[at], row[at].tolist(), strict=True)), values, id_, mapped=mapped)
        for row, at, values, id_ in zip(counts, present, covariates, ids, strict=True)
    ]


def output(model: PhenotypeModel, name: str, scores: Sequence[PatientScore]) -> np.ndarray:
    values = [getattr(score, name) for score in scores]
    if OUTPUTS[name] == "BYTES":
        return np.array([json.dumps(texts) for texts in values], dtype=object)
    return np.array(values).reshape(_shape(model, name))


def _shape(model: PhenotypeModel, name: str) -> list[int]:
    return [-1, model.rank] if name == "embedding" else [-1]


def _codes(model: PhenotypeModel, given: np.ndarray | None, columns: int) -> np.ndarray:
    if given is None:
        if columns != len(model.codes):
            reason = f"has {columns} columns, not the model's {len(model.codes)}"
            raise refused("counts", f"{reason}; to send others, name them in the input 'codes'")
        return np.array(model.codes, dtype=object)
    if given.dtype != object or given.size != columns:
        raise refused("codes", f"must be BYTES that name the {columns} columns of counts")
    if len(set(given.flat)) < columns:
        raise refused("codes", "names a code twice")
    return given.ravel()


def _covariates(model: PhenotypeModel, given: np.ndarray | None, rows: int) -> list[dict[str, Any]]:
    names = covariate_names(model)
    if given is None:
        given = np.empty((rows, 0))
    if given.shape != (rows, len(names)):
        columns = ", ".join(names) or "none"
        raise refused("covariates", f"must have the shape {[rows, len(names)]}; columns: {columns}")
    is_missing = given == "" if given.dtype == object else np.isnan(given)
    values = given.astype(object)
    values[is_missing] = None
    return [dict(zip(names, row, strict=True)) for row in values.tolist()]


def _patient_ids(given: np.ndarray | None, rows: int) -> list[str | None]:
    if given is None:
        return [None] * rows
    if given.dtype != object or given.size != rows:
        raise refused("patient_id", f"must be BYTES, one for each of the {rows} rows of counts")
    if any(len(text) > MAX_PATIENT_ID for text in given.flat):
        raise refused("patient_id", f"has an id of more than {MAX_PATIENT_ID} characters")
    return given.ravel().tolist()

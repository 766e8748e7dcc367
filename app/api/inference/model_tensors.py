"""A model's inputs and outputs as tensors, with one row per patient."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from app.api.inference.tensors import input_error
from app.api.schemas.inference import Datatype, TensorMetadata
from app.settings import Settings
from app.web.http_errors import Problem
from app.web.patient_schema import MAX_PATIENT_ID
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
# A count takes about this many bytes in JSON, but can take just one in a tensor. Both use the same
# memory once parsed, so tensors are limited to as many counts as a JSON body.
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


def checked_counts(arrays: Mapping[str, np.ndarray]) -> np.ndarray:
    for name in arrays:
        if name not in INPUTS:
            raise input_error(name, f"is not one of {', '.join(INPUTS)}")
    if "counts" not in arrays:
        raise input_error("counts", "is missing")
    if arrays["counts"].ndim != 2 or arrays["counts"].dtype == object:
        raise input_error("counts", "must be numbers in the shape [patients, codes]")
    return arrays["counts"]


def patients(
    model: PhenotypeModel, arrays: Mapping[str, np.ndarray], settings: Settings
) -> list[Patient]:
    counts = checked_counts(arrays)
    if counts.shape[1] > settings.max_codes:
        detail = f"counts has more than {settings.max_codes:,} columns (SCORE_MAX_CODES)."
        raise Problem(413, detail, field="inputs.counts")
    limit = settings.max_body_bytes // BODY_BYTES_PER_COUNT
    if np.count_nonzero(counts) > limit:
        detail = f"counts has more than {limit:,} non-zero values (SCORE_MAX_BODY_BYTES)."
        raise Problem(413, detail, field="inputs.counts")
    codes = _codes(model, arrays.get("codes"), counts.shape[1])
    covariates = _covariates(model, arrays.get("covariates"), len(counts))
    ids = _patient_ids(arrays.get("patient_id"), len(counts))
    nonzero_columns = map(np.flatnonzero, counts)
    mapped = "codes" not in arrays  # the columns are then the model's own codes
    return [
        Patient(
            dict(zip(codes[columns], row[columns].tolist(), strict=True)),
            values,
            id_,
            mapped=mapped,
        )
        for row, columns, values, id_ in zip(counts, nonzero_columns, covariates, ids, strict=True)
    ]


def output(model: PhenotypeModel, name: str, scores: Sequence[PatientScore]) -> np.ndarray:
    values = [getattr(score, name) for score in scores]
    if OUTPUTS[name] == "BYTES":
        return np.array([json.dumps(texts) for texts in values], dtype=object)
    return np.array(values).reshape(_shape(model, name))


def _shape(model: PhenotypeModel, name: str) -> list[int]:
    return [-1, model.rank] if name == "embedding" else [-1]


def _codes(model: PhenotypeModel, tensor: np.ndarray | None, columns: int) -> np.ndarray:
    if tensor is None:
        if columns != len(model.codes):
            reason = f"has {columns} columns, not the model's {len(model.codes)}"
            raise input_error("counts", f"{reason}; to send others, name them in the input 'codes'")
        return np.array(model.codes, dtype=object)
    if tensor.dtype != object or tensor.size != columns:
        raise input_error("codes", f"must be BYTES that name the {columns} columns of counts")
    if len(set(tensor.flat)) < columns:
        raise input_error("codes", "names a code twice")
    return tensor.ravel()


def _covariates(
    model: PhenotypeModel, tensor: np.ndarray | None, rows: int
) -> list[dict[str, Any]]:
    names = covariate_names(model)
    if tensor is None:
        tensor = np.empty((rows, 0))
    if tensor.shape != (rows, len(names)):
        columns = ", ".join(names) or "none"
        raise input_error(
            "covariates", f"must have the shape {[rows, len(names)]}; columns: {columns}"
        )
    is_missing = tensor == "" if tensor.dtype == object else np.isnan(tensor)
    values = tensor.astype(object)
    values[is_missing] = None
    return [dict(zip(names, row, strict=True)) for row in values.tolist()]


def _patient_ids(tensor: np.ndarray | None, rows: int) -> list[str | None]:
    if tensor is None:
        return [None] * rows
    if tensor.dtype != object or tensor.size != rows:
        raise input_error("patient_id", f"must be BYTES, one for each of the {rows} rows of counts")
    if any(len(text) > MAX_PATIENT_ID for text in tensor.flat):
        raise input_error("patient_id", f"has an id of more than {MAX_PATIENT_ID} characters")
    return tensor.ravel().tolist()

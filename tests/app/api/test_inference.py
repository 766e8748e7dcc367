"""The Open Inference Protocol, tested with NVIDIA's unmodified client."""

import json

import numpy as np
import pytest
from tritonclient import http as triton
from tritonclient.utils import InferenceServerException, np_to_triton_dtype

from score_ehr.io.cohort_files import CohortFiles
from score_ehr.options import TrainingConfig
from score_ehr.workflows.train import train_model
from tests.app.api.support import (
    CONFIG,
    COVARIATES,
    MODEL,
    PATIENT,
    bearer,
    figures,
    install,
    ok,
    patients_of,
    problem,
    replica,
)

INFER = f"/v2/models/{MODEL}/infer"
CODES = {"name": "codes", "datatype": "BYTES", "shape": [2], "data": list(PATIENT["counts"])}
COUNTS = {"name": "counts", "datatype": "INT32", "shape": [1, 2], "data": [[3, 5]]}
VALUES = {"name": "covariates", "datatype": "FP32", "shape": [1, 3], "data": [71, 1, 4]}


def connect(service):
    return triton.InferenceServerClient("{}:{}".format(*service.address))


@pytest.fixture(scope="module")
def scorer(service):
    return bearer(service.deployment.create_key("ward", "scorer"))


def tensors(binary=True, **arrays):
    inputs = [
        triton.InferInput(name, list(array.shape), np_to_triton_dtype(array.dtype))
        for name, array in arrays.items()
    ]
    for tensor, array in zip(inputs, arrays.values(), strict=True):
        tensor.set_data_from_numpy(array, binary_data=binary)
    return inputs


def figures_of(result):
    return np.column_stack([result.as_numpy("gamma"), result.as_numpy("embedding")])


def test_tritonclient_gets_the_gamma_of_phenotype(fresh, table):
    headers = bearer(fresh.deployment.create_key("ward", "scorer"))
    rows = table.head(20)
    with connect(fresh) as client:
        metadata = client.get_model_metadata(MODEL, headers=headers)
        columns = metadata["parameters"]
        inputs = tensors(
            counts=rows.select(columns["codes"]).to_numpy().astype(np.float64),
            covariates=rows.select(columns["covariates"]).to_numpy(),
            patient_id=rows["patient_id"].to_numpy(),
        )
        result = client.infer(MODEL, inputs, request_id="42", headers=headers)
    alone = [ok(fresh.score(**patient)) for patient in patients_of(rows)]
    np.testing.assert_allclose(figures_of(result), figures(alone), rtol=0, atol=1e-6)
    assert result.as_numpy("predicted_label").tolist() == [
        each["predicted_label"] for each in alone
    ]

    answer = result.get_response()
    assert (answer["id"], answer["model_version"]) == ("42", "1")
    for declared, sent in zip(metadata["outputs"], answer["outputs"], strict=True):
        assert declared["datatype"] == sent["datatype"]
        assert [20, *declared["shape"][1:]] == sent["shape"]
    assert {entry["patient_id"] for entry in fresh.audit(actor="ward")} == set(rows["patient_id"])


@pytest.mark.parametrize(
    ("binary_in", "binary_out", "compression", "dtype"),
    [
        (False, False, None, np.int64),
        (True, False, "gzip", np.uint8),
        (False, True, "deflate", np.float32),
    ],
)
def test_every_encoding_gives_the_same_answer(
    service, scorer, binary_in, binary_out, compression, dtype
):
    counts = PATIENT["counts"] | {"NEW:é": 1}
    inputs = tensors(
        binary_in,
        codes=np.array(list(counts), dtype=object),
        counts=np.array([list(counts.values())], dtype),
        covariates=np.array([[71, 1, 4]], dtype),
    )
    names = ("unknown_codes", "gamma", "embedding")
    with connect(service) as client:
        result = client.infer(
            MODEL,
            inputs,
            model_version="2",
            outputs=[triton.InferRequestedOutput(name, binary_out) for name in names],
            headers=dict(scorer),
            request_compression_algorithm=compression,
        )
    np.testing.assert_allclose(
        figures_of(result), figures([ok(service.score(version=2))]), atol=1e-6
    )
    assert json.loads(result.as_numpy("unknown_codes")[0]) == ["NEW:é"]
    assert result.as_numpy("warnings") is None


def test_health_metadata_and_errors_read_as_the_client_expects(service, scorer):
    with connect(service) as client:
        assert client.is_server_live()
        assert client.is_server_ready()
        assert client.is_model_ready(MODEL, "2", headers=scorer)
        assert not client.is_model_ready(MODEL, "3", headers=scorer)
        assert client.get_server_metadata(headers=scorer)["extensions"] == ["binary_tensor_data"]
        assert client.get_model_metadata(MODEL, headers=scorer)["versions"] == ["1", "2"]
        with pytest.raises(InferenceServerException, match=r"^\[401\] Send the header"):
            client.get_model_metadata(MODEL)


def test_a_missing_covariate_is_imputed(service):
    inputs = [CODES, COUNTS, VALUES | {"data": [None, 1, 4]}]
    outputs = ok(service.admin.post(INFER, json={"inputs": inputs}))["outputs"]
    imputed = ok(service.score(covariates=PATIENT["covariates"] | {"age": None}))
    assert outputs[0]["data"] == [imputed["gamma"]]
    assert json.loads(outputs[-1]["data"][0]) == imputed["warnings"]


def test_a_model_with_a_category_takes_its_covariates_as_text(sqlite_deployment, table, tmp_path):
    sex = table["female"].replace_strict({1: "F", 0: "M"})
    table.with_columns(sex).write_csv(tmp_path / "cohort.csv")
    model = train_model(CohortFiles(tmp_path / "cohort.csv"), TrainingConfig(**CONFIG), threads=1)
    with replica(install(sqlite_deployment, model)) as service:
        assert ok(service.admin.get(f"/v2/models/{MODEL}"))["inputs"][1]["datatype"] == "BYTES"
        text = VALUES | {"datatype": "BYTES", "data": ["71", "F", "4"]}
        outputs = ok(service.admin.post(INFER, json={"inputs": [CODES, COUNTS, text]}))["outputs"]
        alone = ok(service.score(covariates=dict(zip(COVARIATES, (71, "F", 4), strict=True))))
    assert outputs[0]["data"] == [alone["gamma"]]


@pytest.mark.parametrize(
    ("inputs", "words"),
    [
        ([VALUES], "'counts' is missing"),
        ([COUNTS, VALUES], "2 columns"),
        ([CODES, COUNTS], "age, female, utilization"),
        ([CODES, COUNTS, COUNTS, VALUES], "twice"),
        ([CODES | {"data": ["a", "a"]}, COUNTS, VALUES], "a code twice"),
        ([CODES, COUNTS | {"data": [3]}, VALUES], "shape"),
        ([CODES, COUNTS | {"data": [[3], [5]]}, VALUES], "shape"),
        (
            [CODES, COUNTS | {"data": [3, 2.5]}, VALUES],
            "Row 0: The count of 'RXNORM:4603' is fract",
        ),
        ([CODES, COUNTS | {"data": [3, None]}, VALUES], "not a number"),
        ([CODES, COUNTS | {"data": [3, 10**400]}, VALUES], "too large"),
        ([CODES | {"shape": [0, 2**31 - 1], "data": []}, COUNTS, VALUES], "name the 2 columns"),
        ([CODES, COUNTS | {"parameters": {"binary_data_size": 8}}, VALUES], "past the end"),
        ([CODES, COUNTS, VALUES, VALUES | {"name": "age"}], "'age' is not one of"),
    ],
)
def test_a_bad_tensor_is_refused_by_name(service, inputs, words):
    assert words in problem(service.admin.post(INFER, json={"inputs": inputs}), 422)["error"]


@pytest.mark.parametrize(
    ("tensor", "content", "words"),
    [
        (COUNTS, b"\0" * 7, "whole number of INT32"),
        (CODES, b"\x09\0\0\0ab", "after its length"),
        (CODES, b"\x01\0\0\0\xff" * 2, "UTF-8"),
        (CODES, b"\x01\0\0\0a" * 3, "more elements"),
    ],
)
def test_damaged_binary_data_is_refused(service, tensor, content, words):
    head = json.dumps({"inputs": [tensor | {"parameters": {"binary_data_size": len(content)}}]})
    headers = {"Inference-Header-Content-Length": str(len(head))}
    answer = service.admin.post(INFER, content=head.encode() + content, headers=headers)
    assert words in problem(answer, 422)["error"]


def test_the_server_is_described_with_or_without_a_slash(service):
    assert ok(service.admin.get("/v2/")) == ok(service.admin.get("/v2"))

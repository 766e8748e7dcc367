"""The JSON objects of the Open Inference Protocol (KServe v2)."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field

from app.api.schemas.scoring import EXAMPLE_PATIENT

Datatype = Literal[
    "BOOL",
    "UINT8",
    "UINT16",
    "UINT32",
    "UINT64",
    "INT8",
    "INT16",
    "INT32",
    "INT64",
    "FP16",
    "FP32",
    "FP64",
    "BYTES",
]
Size = Annotated[int, Field(ge=0, lt=2**31)]

MAX_TENSORS = 16


# Unknown fields are allowed, because clients add their own parameters, such as priority.
class TensorParameters(BaseModel):
    binary_data_size: Size | None = None


class OutputParameters(BaseModel):
    binary_data: bool | None = None


class RequestParameters(BaseModel):
    binary_data_output: bool = False


class Tensor(BaseModel):
    name: str
    datatype: Datatype
    shape: list[Size] = Field(max_length=2)
    parameters: TensorParameters | None = None
    data: list[Any] | None = Field(None, description="In row-major order, flat or nested.")


class RequestedOutput(BaseModel):
    name: str
    parameters: OutputParameters | None = None


class InferenceRequest(BaseModel):
    id: str | None = None
    parameters: RequestParameters | None = None
    inputs: list[Tensor] = Field(max_length=MAX_TENSORS)
    outputs: list[RequestedOutput] | None = Field(None, max_length=MAX_TENSORS)


class InferenceResponse(BaseModel):
    model_name: str
    model_version: str
    id: str
    outputs: list[Tensor]


class TensorMetadata(BaseModel):
    name: str
    datatype: Datatype
    shape: list[int]


class ColumnOrder(BaseModel):
    codes: list[str]
    covariates: list[str]


class ModelMetadata(BaseModel):
    name: str
    versions: list[str]
    platform: str
    inputs: list[TensorMetadata]
    outputs: list[TensorMetadata]
    parameters: ColumnOrder = Field(description="The columns of `counts` and `covariates`.")


class ServerMetadata(BaseModel):
    name: str
    version: str
    extensions: list[str]


class Live(BaseModel):
    live: bool


class Ready(Live):
    ready: bool


class ModelReady(BaseModel):
    name: str
    ready: bool


_COUNTS, _COVARIATES = EXAMPLE_PATIENT["counts"], EXAMPLE_PATIENT["covariates"]
EXAMPLE_REQUEST = {
    "inputs": [
        {"name": "codes", "datatype": "BYTES", "shape": [2], "data": list(_COUNTS)},
        {"name": "counts", "datatype": "INT64", "shape": [1, 2], "data": [*_COUNTS.values()]},
        {
            "name": "covariates",
            "datatype": "FP64",
            "shape": [1, 3],
            "data": [*_COVARIATES.values()],
        },
    ]
}

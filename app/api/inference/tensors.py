"""Encode and decode tensors as JSON, or in Triton's binary format, its clients' default."""

import math
import struct
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

from app.api.schemas.inference import Tensor
from app.web.http_errors import Problem

_LENGTH = struct.Struct("<I")
# A text element takes about as much memory as a JSON object.
MAX_TEXT_ELEMENTS = 1_000_000


def input_error(name: str, reason: str) -> Problem:
    return Problem(422, f"The input {name!r} {reason}.", field=f"inputs.{name}")


def decode(tensors: Sequence[Tensor], binary: memoryview) -> dict[str, np.ndarray]:
    """Return each input as an array, by name. A BYTES input becomes an array of str objects."""
    arrays: dict[str, np.ndarray] = {}
    for tensor in tensors:
        if tensor.name in arrays:
            raise input_error(tensor.name, "was sent twice")
        if tensor.datatype == "BYTES" and math.prod(tensor.shape) > MAX_TEXT_ELEMENTS:
            raise input_error(tensor.name, f"has more than {MAX_TEXT_ELEMENTS:,} elements of text")
        size = tensor.parameters.binary_data_size if tensor.parameters else None
        if size is None:
            flat = _from_json(tensor)
        elif size > len(binary):
            raise input_error(tensor.name, "has a binary_data_size past the end of the body")
        else:
            flat, binary = _from_binary(tensor, binary[:size]), binary[size:]
        if flat.size != math.prod(tensor.shape):
            raise input_error(
                tensor.name, f"has the wrong number of elements for its shape {tensor.shape}"
            )
        arrays[tensor.name] = flat.reshape(tensor.shape)
    if binary:
        raise Problem(422, f"{len(binary)} bytes of the body belong to no input.", field="body")
    return arrays


def encode(
    name: str, datatype: str, array: np.ndarray, *, binary: bool
) -> tuple[dict[str, Any], bytes]:
    """Return the tensor's JSON object, and the bytes that follow the JSON."""
    tensor: dict[str, Any] = {"name": name, "datatype": datatype, "shape": array.shape}
    if not binary:
        return tensor | {"data": array.ravel().tolist()}, b""
    if datatype == "BYTES":
        elements = (text.encode() for text in array.ravel())
        content = b"".join(_LENGTH.pack(len(element)) + element for element in elements)
    else:
        content = array.astype(_dtype(datatype)).tobytes()
    return tensor | {"parameters": {"binary_data_size": len(content)}}, content


def _dtype(datatype: str) -> np.dtype:
    return np.dtype(datatype.lower().replace("fp", "float")).newbyteorder("<")


def _from_json(tensor: Tensor) -> np.ndarray:
    data = tensor.data
    if data is None:
        raise input_error(tensor.name, "has neither data nor a binary_data_size")
    if data and all(isinstance(row, list) and [len(row)] == tensor.shape[1:] for row in data):
        data = list(chain.from_iterable(data))
    types = set(map(type, data))
    if tensor.datatype == "BYTES":
        if not types <= {str}:
            raise input_error(tensor.name, f"must hold text in the shape {tensor.shape}")
        return np.array(data, dtype=object)
    if not types <= ({bool} if tensor.datatype == "BOOL" else {int, float, type(None)}):
        raise input_error(tensor.name, f"must hold {tensor.datatype} in the shape {tensor.shape}")
    try:
        # Do not cast to the declared type, which would silently turn a count of 2.5 into 2.
        return np.array(data, dtype=np.float64)
    except OverflowError:
        raise input_error(tensor.name, "holds a number that is too large") from None


def _from_binary(tensor: Tensor, content: memoryview) -> np.ndarray:
    if tensor.datatype != "BYTES":
        dtype = _dtype(tensor.datatype)
        if len(content) % dtype.itemsize:
            raise input_error(tensor.name, f"is not a whole number of {tensor.datatype} values")
        return np.frombuffer(content, dtype)
    elements = []
    try:
        for _ in range(math.prod(tensor.shape)):
            (length,) = _LENGTH.unpack_from(content)
            (element,) = struct.unpack_from(f"{length}s", content, _LENGTH.size)
            elements.append(element.decode())
            content = content[_LENGTH.size + length :]
    except (struct.error, UnicodeDecodeError):
        raise input_error(tensor.name, "must hold UTF-8 strings, each after its length") from None
    if content:
        raise input_error(tensor.name, f"has more elements than its shape {tensor.shape}")
    return np.array(elements, dtype=object)

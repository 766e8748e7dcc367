"""The Numba compiler settings, and two primitives that Numba does not vectorise by itself."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

LANES = 8


def compiled(*, reorder: bool = False) -> Callable[[Function], Function]:
    """Compile a function. `reorder` lets sums and maxima of finite numbers run in any order."""
    flags = {"contract", "reassoc", "nsz", "nnan"} if reorder else {"contract"}
    options = {"nogil": True, "fastmath": flags, "error_model": "numpy"}

    def compile_function(function: Function) -> Function:
        try:
            return cast(Function, numba.njit(cache=True, **options)(function))
        except RuntimeError:  # nowhere to write the cache: a read-only file system
            return cast(Function, numba.njit(**options)(function))

    return compile_function


@compiled()
def exp(x: float) -> float:
    """Return e^x to within a bit or two, clipped to stay finite. Unlike libm's, it vectorises."""
    x = min(max(x, -700.0), 300.0)
    power = np.floor(x * 1.4426950408889634 + 0.5)
    r = x - power * 0.693145751953125 - power * 1.4286068203094173e-06  # ln 2, in two parts
    series = 1 / 39916800 + r * (1 / 479001600 + r * (1 / 6227020800))
    series = 1 / 40320 + r * (1 / 362880 + r * (1 / 3628800 + r * series))
    series = 1 / 120 + r * (1 / 720 + r * (1 / 5040 + r * series))
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * series))))
    return series * np.int64((np.int32(power) + 1023) << 52).view(np.float64)


@intrinsic
def add_scaled_lanes(_: Any, target: Any, at: Any, source: Any, start: Any, factor: Any) -> Any:
    """target[at : at + LANES] += factor * source[start : start + LANES], as one instruction.

    Rows of about 20 numbers are too short for LLVM's loop vectoriser.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(ir.DoubleType(), LANES)

        def address(position: int) -> Any:
            array = context.make_array(signature.args[position])(
                context, builder, arguments[position]
            )
            element = builder.gep(array.data, [arguments[position + 1]])
            return builder.bitcast(element, vector.as_pointer())

        factors = ir.Constant(vector, ir.Undefined)
        for lane in range(LANES):
            factors = builder.insert_element(factors, arguments[4], ir.IntType(32)(lane))
        scaled = builder.fmul(factors, builder.load(address(2), align=8), flags=["contract"])
        total = builder.fadd(builder.load(address(0), align=8), scaled, flags=["contract"])
        builder.store(total, address(0), align=8)

    return numba.void(target, numba.intp, source, numba.intp, numba.float64), generate

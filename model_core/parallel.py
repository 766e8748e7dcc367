"""Run work on several threads, while limiting BLAS so that the cores are not oversubscribed."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, TypeVar

from joblib import cpu_count
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


@cache
def available_cores() -> int:
    """Return the number of usable cores, allowing for CPU affinity and container quotas."""
    return int(cpu_count())


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def single_threaded_blas() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread. The limit is checked first, because setting it is much slower."""
    if all(library.num_threads == 1 for library in _blas().lib_controllers):
        return nullcontext()
    return _blas().limit(limits=1)


def map_in_threads(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int | None
) -> list[Result]:
    workers = min(threads or available_cores(), len(items))
    with single_threaded_blas():
        if workers <= 1:
            return [function(item) for item in items]
        with ThreadPoolExecutor(workers) as pool:
            return list(pool.map(function, items))


def row_slices(n_rows: int, size: int) -> list[slice]:
    """Return consecutive slices of nearly equal length, none longer than `size`."""
    count = max(-(-n_rows // size), 1)
    return [slice(n_rows * k // count, n_rows * (k + 1) // count) for k in range(count)]

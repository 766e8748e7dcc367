"""Share work among this process's cores, without fighting BLAS for them."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from joblib import cpu_count
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_lock = threading.Lock()
_holders = 0
_original_threads: dict[Any, int] = {}


@cache
def available_cores() -> int:
    """The cores this process may use, counting its affinity and a container's CPU quota."""
    return int(cpu_count())


@cache
def _blas_libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread. The limit is process-wide, so the last one out restores it."""
    global _holders
    with _lock:
        if not _holders:  # not threadpoolctl's own `limit`, which costs as much as a patient
            for library in _blas_libraries():
                _original_threads[library] = library.get_num_threads()
                library.set_num_threads(1)
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            while _original_threads and not _holders:
                library, count = _original_threads.popitem()
                library.set_num_threads(count)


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
    """Consecutive slices of nearly equal length, none longer than `size`."""
    count = max(-(-n_rows // size), 1)
    return [slice(n_rows * k // count, n_rows * (k + 1) // count) for k in range(count)]

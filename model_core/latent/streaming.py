"""Compute a long series of results in order, on threads or on Dask, and hold only a few at once."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from model_core.latent.backends import gather
from model_core.parallel import available_cores, single_threaded_blas

Result = TypeVar("Result")


def stream(
    function: Callable[..., Result],
    shared: object,
    arguments: Iterable[tuple[Any, ...]],
    threads: int | None,
    client: Any = None,
) -> Iterator[Result]:
    """Yield `function(shared, *each)`. With a Dask `client`, each worker is sent `shared` once."""
    if client is not None:
        [remote] = client.scatter([shared], broadcast=True, hash=False)
        futures = (client.submit(function, remote, *each, pure=False) for each in arguments)
        for future in _running_ahead(futures, sum(client.nthreads().values())):
            yield gather(client, [future])[0]
        return
    workers = threads or available_cores()
    with single_threaded_blas(), ThreadPoolExecutor(workers) as pool:
        tasks = (pool.submit(function, shared, *each) for each in arguments)
        for task in _running_ahead(tasks, workers):
            yield task.result()


def _running_ahead(tasks: Iterator[Result], count: int) -> Iterator[Result]:
    """Yield each task once `count` later ones have been started."""
    started: deque[Result] = deque()
    for task in tasks:
        started.append(task)
        if len(started) > count:
            yield started.popleft()
    while started:
        yield started.popleft()

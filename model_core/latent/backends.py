"""Run the E-step over a cohort's shards, on this machine's threads or on a Dask cluster.

Both backends sum the same shards in the same order, so they give the same θ.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add, itemgetter
from typing import Any, Protocol
from uuid import uuid4

from model_core.datatypes import InputError, Progress, Theta
from model_core.latent.e_step import EStepProblem, Shard, SufficientStatistics, e_step
from model_core.parallel import map_in_threads, row_slices, single_threaded_blas
from model_core.scoring.posterior import WarmStart

WORKER_TIMEOUT_SECONDS = 30.0
SHARD_ROWS = 1024
# Above this size, solutions are not kept as warm starts for the next E-step. That is slower, but
# memory no longer grows as n × q².
WARM_START_BYTES = 400e6


class Sweep(Protocol):
    """One E-step over all shards. `starts` is what an earlier call returned, or None."""

    def __call__(self, theta: Theta, starts: Any) -> tuple[SufficientStatistics, Any]: ...


Backend = Callable[[EStepProblem, Shard], Sweep]


@contextmanager
def open_backend(threads: int | None, dask_scheduler: str | None) -> Iterator[Backend]:
    if dask_scheduler is None:
        yield partial(on_threads, threads=threads)
    else:
        with connect(dask_scheduler) as client:
            yield partial(_on_cluster, client)


@contextmanager
def connect(dask_scheduler: str) -> Iterator[Any]:
    """Return a client of a scheduler that has at least one worker."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("training on Dask needs the `cluster` extra of score-ehr") from None
    try:
        client = Client(dask_scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {dask_scheduler}") from error
    with client:
        _require_workers(client)
        yield client


def _require_workers(client: Any) -> None:
    """Raise an error if the scheduler has no worker, because tasks would then wait forever."""
    try:
        client.wait_for_workers(1, timeout=WORKER_TIMEOUT_SECONDS)
    except TimeoutError:
        raise InputError(
            f"the Dask scheduler at {client.scheduler.address} has had no worker for "
            f"{WORKER_TIMEOUT_SECONDS:g} s. Start one, or train without the scheduler"
        ) from None


def gather(client: Any, futures: list[Any]) -> list[Any]:
    from distributed import wait

    while True:
        try:
            with client.as_current():
                wait(futures, timeout=WORKER_TIMEOUT_SECONDS)
        except TimeoutError:
            _require_workers(client)
        else:
            return list(client.gather(futures))


def on_threads(problem: EStepProblem, cohort: Shard, threads: int | None = 1) -> Sweep:
    problem, shards = _split_into_shards(problem, cohort)

    def sweep(theta: Theta, starts: Any) -> tuple[SufficientStatistics, Any]:
        pairs = list(zip(shards, starts or [None] * len(shards), strict=True))
        results = map_in_threads(lambda pair: e_step(problem, theta, *pair), pairs, threads)
        return reduce(add, (sums for sums, _ in results)), [start for _, start in results]

    return sweep


def _on_cluster(client: Any, problem: EStepProblem, cohort: Shard) -> Sweep:
    """Return an E-step that runs on Dask. Only θ and the sums cross the network at each step.

    Shards and warm starts stay on the workers. They are task results instead of scattered data, so
    that the scheduler can recompute them if a worker dies.
    """
    problem, shards = _split_into_shards(problem, cohort)
    shared = client.submit(_identity, problem, pure=False)
    remote_shards = [
        client.submit(_identity, shard, key=f"shard-{uuid4().hex}") for shard in shards
    ]

    def sweep(theta: Theta, starts: Any) -> tuple[SufficientStatistics, Any]:
        results = [
            client.submit(_remote_e_step, shared, theta, shard, previous, pure=False)
            for shard, previous in zip(remote_shards, starts or [None] * len(shards), strict=True)
        ]
        return reduce(add, gather(client, client.map(itemgetter(0), results))), results

    return sweep


def _identity(value: Any) -> Any:
    return value


def _remote_e_step(
    problem: EStepProblem,
    theta: Theta,
    shard: Shard,
    previous: tuple[SufficientStatistics, WarmStart] | None,
) -> tuple[SufficientStatistics, WarmStart]:
    with single_threaded_blas():
        return e_step(problem, theta, shard, previous and previous[1])


def _split_into_shards(problem: EStepProblem, cohort: Shard) -> tuple[EStepProblem, list[Shard]]:
    n, rank = cohort.totals.shape
    entries = 2 * rank if problem.loadings.diagonal else rank * (rank + 3) // 2
    keep_warm = 8 * entries * n * (1 + problem.mixture) <= WARM_START_BYTES
    shards = [cohort.take(rows) for rows in row_slices(n, SHARD_ROWS)]
    return replace(problem, keep_warm=keep_warm), shards


@dataclass(frozen=True)
class FitRunner:
    """The backend that computes the E-steps, and the callback that receives progress."""

    backend: Backend
    progress: Progress

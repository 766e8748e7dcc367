"""The reasons why a job can fail, as shown in its `error` field."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:  # a task's process imports this module, and must not load the database layer
    from app.logs import LoggedException
    from app.store.jobs import JobFailure


class TaskFailed(Exception):
    """A task ended without an outcome. `failure` may quote the cohort, so log only its code."""

    def __init__(self, failure: JobFailure, exception: list[LoggedException] | None = None) -> None:
        super().__init__(failure["code"])
        self.failure = failure
        self.exception = exception


def failure(
    code: str,
    message: str,
    field: str | None = None,
    row: int | None = None,
    column: str | None = None,
) -> JobFailure:
    return {"code": code, "message": message, "field": field, "row": row, "column": column}


def out_of_memory() -> JobFailure:
    return failure("out_of_memory", "The job ran out of memory. Run it on a host with more memory.")


def killed() -> JobFailure:
    return failure(
        "out_of_memory",
        "The job's process was killed (SIGKILL), which usually means that the system ran out of "
        "memory. Run it on a host with more memory.",
    )


def over_memory_limit(limit: int) -> JobFailure:
    return failure(
        "out_of_memory",
        f"The job exceeded its memory limit of {limit / 2**20:,.0f} MiB (SCORE_JOB_MEMORY_BYTES).",
    )


def over_time_limit(seconds: float) -> JobFailure:
    return failure(
        "time_limit",
        f"The job was stopped at its time limit of {seconds:g} s (SCORE_JOB_TIMEOUT_SECONDS).",
    )


def workers_lost(attempts: int) -> JobFailure:
    return failure(
        "worker_lost",
        f"The job's worker died or stopped responding in each of {attempts} attempts "
        "(SCORE_JOB_MAX_ATTEMPTS).",
    )


def crashed(status: int) -> JobFailure:
    cause = f"signal {-status}" if status < 0 else f"exit status {status}"
    return failure("crashed", f"The job's process ended with {cause} and produced no result.")


def internal(error: Exception) -> JobFailure:
    # An operating system's message, such as "disk full", quotes no data. Other messages might.
    reason = error.strerror if isinstance(error, OSError) and error.errno else type(error).__name__
    return failure("crashed", f"The job failed unexpectedly ({reason}). See the worker's log.")

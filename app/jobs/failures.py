"""Why a job failed, as its `error` field tells the admin."""

from typing import Any

Failure = dict[str, Any]


def failure(code: str, message: str) -> Failure:
    return {"code": code, "message": message, "field": None, "row": None, "column": None}


def out_of_memory() -> Failure:
    return failure("out_of_memory", "The job ran out of memory. Give its host more.")


def killed() -> Failure:
    return failure(
        "out_of_memory",
        "The job's process was killed (SIGKILL), which is what the system does when it runs out "
        "of memory. Give its host more.",
    )


def over_memory_limit(limit: int) -> Failure:
    return failure(
        "out_of_memory",
        f"The job needed more than its {limit / 2**20:,.0f} MiB of memory "
        "(SCORE_JOB_MEMORY_BYTES).",
    )


def over_time_limit(seconds: float) -> Failure:
    return failure(
        "time_limit",
        f"The job was stopped at its time limit of {seconds:g} s (SCORE_JOB_TIMEOUT_SECONDS).",
    )


def workers_lost(attempts: int) -> Failure:
    return failure(
        "worker_lost",
        f"The job's worker died or stopped answering in each of {attempts} attempts "
        "(SCORE_JOB_MAX_ATTEMPTS).",
    )


def crashed(status: int) -> Failure:
    how = f"signal {-status}" if status < 0 else f"exit status {status}"
    return failure("crashed", f"The job's process ended with {how} and gave no result.")


def internal(error: Exception) -> Failure:
    # An operating system's reason, such as a full disk, quotes no data; other messages may.
    reason = error.strerror if isinstance(error, OSError) and error.errno else type(error).__name__
    return failure("crashed", f"The job failed unexpectedly ({reason}). See the worker's log.")

"""Requests to a score-ehr service: wait when it asks, and raise what it says when it refuses."""

from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from time import monotonic, sleep
from typing import Any

import httpx

_SHORTEST_PAUSE = 0.1


class ServiceError(Exception):
    """A refusal, or a failed job, in the service's own words. They may quote patient data.

    `status` is the HTTP status, and None for a job. `problem` is the whole document, with
    `field`, `row`, `column` and `request_id` where they apply.
    """

    def __init__(
        self, message: str, status: int | None = None, problem: Mapping[str, Any] | None = None
    ) -> None:
        super().__init__(message)
        self.status = status
        self.problem = dict(problem or {})


def send(http: httpx.Client, patience: float, method: str, path: str, **request: Any) -> Any:
    """The answer's JSON. A 429 or 503 is tried again as `Retry-After` says, for `patience` s."""
    deadline = monotonic() + patience
    while not (answer := http.request(method, path, **request)).is_success:
        pause = _pause_asked(answer)
        if pause is None or monotonic() + pause > deadline:
            raise _refusal(answer)
        sleep(pause)
    return answer.json()


def _pause_asked(answer: httpx.Response) -> float | None:
    asked = answer.headers.get("retry-after")
    if asked is None or answer.status_code not in (429, 503):
        return None
    if asked.isdecimal():
        return max(float(asked), _SHORTEST_PAUSE)
    with suppress(ValueError, TypeError):  # a gateway may give a date
        pause = parsedate_to_datetime(asked) - datetime.now(UTC)
        return max(pause.total_seconds(), _SHORTEST_PAUSE)
    return None


def _refusal(answer: httpx.Response) -> ServiceError:
    with suppress(ValueError, LookupError, TypeError):  # a gateway's page is no problem document
        problem = answer.json()
        return ServiceError(problem["detail"], answer.status_code, problem)
    status = f"{answer.status_code} {answer.reason_phrase}"
    return ServiceError(f"{answer.url.host} answered {status}.", answer.status_code)

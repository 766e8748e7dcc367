"""Send a request to the service, retry it if the service is busy, and raise its errors."""

from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from time import monotonic, sleep
from typing import Any

import httpx

_MIN_RETRY_SECONDS = 0.1


class ServiceError(Exception):
    """The service rejected a request, or a job failed.

    The message comes from the service. It may quote patient data, so do not log it.

    Attributes
    ----------
    status : int or None
        The HTTP status code, or None for a failed job.
    problem : dict
        The service's full description of the error, with `field`, `row`, `column` and `request_id`
        where they apply.
    """

    def __init__(
        self, message: str, status: int | None = None, problem: Mapping[str, Any] | None = None
    ) -> None:
        super().__init__(message)
        self.status = status
        self.problem = dict(problem or {})


def send(http: httpx.Client, patience: float, method: str, path: str, **request: Any) -> Any:
    """Send a request and return the JSON of the response.

    After status 429 or 503, wait as long as `Retry-After` asks and try again, for up to `patience`
    seconds in total.
    """
    deadline = monotonic() + patience
    while not (response := http.request(method, path, **request)).is_success:
        delay = _retry_delay(response)
        if delay is None or monotonic() + delay > deadline:
            raise _service_error(response)
        sleep(delay)
    return response.json()


def _retry_delay(response: httpx.Response) -> float | None:
    retry_after = response.headers.get("retry-after")
    if retry_after is None or response.status_code not in (429, 503):
        return None
    if retry_after.isdecimal():
        return max(float(retry_after), _MIN_RETRY_SECONDS)
    with suppress(ValueError, TypeError):  # a gateway may give a date instead of seconds
        delay = parsedate_to_datetime(retry_after) - datetime.now(UTC)
        return max(delay.total_seconds(), _MIN_RETRY_SECONDS)
    return None


def _service_error(response: httpx.Response) -> ServiceError:
    with suppress(ValueError, LookupError, TypeError):  # a gateway's error page may not be JSON
        problem = response.json()
        return ServiceError(problem["detail"], response.status_code, problem)
    status = f"{response.status_code} {response.reason_phrase}"
    return ServiceError(f"{response.url.host} responded with {status}.", response.status_code)

"""Steady scoring traffic that keeps every answer, for tests that break things underneath it."""

import itertools
import threading
import time
from dataclasses import dataclass

import httpx
import pytest

from tests.harness.processes import wait_until

MAX_REQUESTS = 50_000
PAUSE_SECONDS = 0.005


@dataclass
class Answer:
    patient_id: str
    row: int
    sent_at: float
    seconds: float
    status: int | None
    body: dict


class Traffic:
    """A context manager: a thread for each client, each request with a patient id of its own."""

    def __init__(self, clients, patients, pause=PAUSE_SECONDS):
        self._pause = pause
        self.answers = []
        self._patients = patients
        self._numbers = itertools.count()
        self._done = threading.Event()
        self._threads = [threading.Thread(target=self._send, args=[client]) for client in clients]

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_):
        self._done.set()
        for thread in self._threads:
            thread.join()

    def wait_for(self, status, count=30):
        """Wait until this many more requests have had this status."""
        start = len(self.answers)
        wait_until(
            lambda: sum(answer.status == status for answer in self.answers[start:]) >= count,
            f"{count} answers with status {status}",
        )

    def assert_right(self, expected):
        """Check that each γ matches the patient's score from the version named in the response."""
        scored = [answer for answer in self.answers if answer.status == 200]
        assert [a.body["patient_id"] for a in scored] == [a.patient_id for a in scored]
        wanted = [expected[answer.body["version"]][answer.row] for answer in scored]
        assert [answer.body["gamma"] for answer in scored] == pytest.approx(wanted, abs=1e-6)

    def _send(self, client):
        while not self._done.wait(self._pause) and (number := next(self._numbers)) < MAX_REQUESTS:
            row, patient_id = number % len(self._patients), f"request-{number}"
            patient = self._patients[row] | {"patient_id": patient_id}
            sent_at = time.monotonic()
            try:
                response = client.post("/phenotype", json=patient, timeout=30)
                status, body = response.status_code, response.json()
            except (httpx.TransportError, ValueError):
                status, body = None, {}
            seconds = time.monotonic() - sent_at
            self.answers.append(Answer(patient_id, row, sent_at, seconds, status, body))

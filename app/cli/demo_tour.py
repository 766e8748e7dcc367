"""The demo's side of the conversation: an ordinary HTTP client, and what it prints."""

import json
import secrets
import shlex
import threading
from contextlib import closing
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from typing import Any
from urllib.request import getproxies

import typer

from app.cli.demo_cohort import code_names, half_answered
from app.cli.terminal import progress_bar

MODEL = "heart-failure"
CONFIG = {
    "model": MODEL,
    "covariates": ["age", "female", "utilization"],
    "log_covariates": ["utilization"],
    "anchors": ["PheCode:428.1", "PheCode:428.2"],
    "promote": True,
}
PATIENT = json.dumps(
    {
        "model": MODEL,
        "patient_id": "p1",
        "counts": {"PheCode:428.1": 2, "PheCode:428.2": 3, "RXNORM:4603": 5},
        "covariates": {"age": 71, "female": 1, "utilization": 4},
    }
)
ROUND = {
    "definition": "Heart failure of any type. These patients are simulated, so go by their codes.",
    "reviewers": ["demo", "simulated-reviewer"],
    "count": 60,
}
JSON = "application/json"
POLL_SECONDS = 0.2
TIMEOUT_SECONDS = 60


class TourError(Exception):
    pass


@dataclass(frozen=True)
class Tour:
    host: str
    port: int
    key: str
    stopped: threading.Event

    def give(self, cohort: Path) -> None:
        typer.echo("Starting the service. The first start takes up to a minute.")
        self._call("GET", "/health/ready")
        typer.echo(f"Training {MODEL} on simulated patients (POST /train).")
        job = self._job(
            "/train",
            CONFIG,
            cohort=(cohort.name, cohort.read_bytes()),
            code_names=("names.csv", code_names()),
        )
        version = job["version"]
        report = self._call("GET", f"/models/{MODEL}/versions/{version}/report")
        data, auc = report["data"], report["performance"]["auc"]
        typer.echo(
            f"Version {version} is in production: {data['patients']:,} patients, "
            f"{data['labelled']} of them labelled, {data['codes']} codes. "
            f"Out-of-fold AUC {auc['value']:.2f} ({auc['low']:.2f}–{auc['high']:.2f}).\n"
            "The data is simulated, so these figures say nothing about real patients."
        )
        typer.echo("Scoring the cohort, and drawing charts for review.")
        stored = {"dataset_id": job["dataset_id"], "details": True}
        self._job(f"/models/{MODEL}/versions/{version}/score", stored)
        round_id = self._start_round(version)
        score = self._call("POST", "/phenotype", PATIENT.encode())
        typer.echo(self._directions(score, cohort, round_id))

    def _start_round(self, version: int) -> str:
        options = {"model": MODEL, "version": version, **ROUND}
        round_id = self._call("POST", "/rounds", json.dumps(options).encode())["id"]
        worksheet = self._text("GET", f"/rounds/{round_id}/worksheet").removeprefix("\ufeff")
        self._upload(
            f"/rounds/{round_id}/worksheet", {}, worksheet=("answers.csv", half_answered(worksheet))
        )
        return str(round_id)

    def _upload(self, path: str, config: dict[str, Any], **files: tuple[str, bytes]) -> Any:
        boundary = secrets.token_hex(16)
        part = f"--{boundary}\r\nContent-Disposition: form-data; name="
        body = f'{part}"config"\r\n\r\n{json.dumps(config)}\r\n'.encode()
        for name, (file_name, content) in files.items():
            body += f'{part}"{name}"; filename="{file_name}"\r\n\r\n'.encode() + content + b"\r\n"
        body += f"--{boundary}--\r\n".encode()
        return self._call("POST", path, body, f"multipart/form-data; boundary={boundary}")

    def _job(self, path: str, config: dict[str, Any], **files: tuple[str, bytes]) -> Any:
        accepted = self._upload(path, config, **files)
        with progress_bar() as progress:
            while (job := self._call("GET", f"/jobs/{accepted['job_id']}"))["finished_at"] is None:
                progress(job["stage"] or "Starting", job["progress"])
                self.stopped.wait(POLL_SECONDS)
        if job["status"] != "succeeded":
            raise TourError(job["error"]["message"] if job["error"] else "The job was cancelled.")
        return job

    def _call(self, method: str, path: str, body: bytes | None = None, kind: str = JSON) -> Any:
        return json.loads(self._text(method, path, body, kind))

    def _text(self, method: str, path: str, body: bytes | None = None, kind: str = JSON) -> str:
        """Waits for a service that is starting or busy, and gives up when it has stopped."""
        headers = {"Authorization": f"Bearer {self.key}", "Content-Type": kind}
        while not self.stopped.is_set():
            try:
                with closing(HTTPConnection(self.host, self.port, TIMEOUT_SECONDS)) as connection:
                    connection.request(method, path, body, headers)
                    answer = connection.getresponse()
                    status, content = answer.status, answer.read().decode()
            except (ConnectionError, HTTPException):
                status = 503
            if status < 300:
                return content
            if status != 503:
                raise TourError(f"{method} {path} was answered with {status}: {content}")
            self.stopped.wait(POLL_SECONDS)
        raise TourError("The service has stopped.")

    def _directions(self, score: dict[str, Any], cohort: Path, round_id: str) -> str:
        url = f"http://{self.host}:{self.port}"
        direct = f" --noproxy {self.host}" if {"http", "all"} & getproxies().keys() else ""
        return f"""
Scored a patient (POST /phenotype):
  gamma {score["gamma"]:.4f}, the probability of heart failure
  predicted_label {score["predicted_label"]}, at the threshold {score["threshold"]:.4f}

Do the same from another terminal:
  curl -s{direct} {url}/phenotype \\
    -H 'Authorization: Bearer {self.key}' \\
    -H 'Content-Type: application/json' \\
    -d {shlex.quote(PATIENT)}

Console:           {url}/console
Sign in with:      {self.key}
A review round:    {url}/console/rounds/{round_id}
API reference:     {url}/docs
Simulated cohort:  {cohort}

Serving until Ctrl-C. The demo's database, with its key and models, is then deleted."""

"""The demo's HTTP client: it trains, scores, starts a review round and prints instructions."""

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

from app.cli.demo_cohort import NT_PROBNP, NT_PROBNP_UNIT, answer_first_half, code_names
from app.cli.terminal import progress_bar

MODEL = "heart-failure"
CONFIG = {
    "model": MODEL,
    "covariates": ["age", "female", "utilization"],
    "log_covariates": ["utilization"],
    "measurements": [NT_PROBNP],
    "anchors": ["PheCode:428.1", "PheCode:428.2", f"{NT_PROBNP}:high"],
    "promote": True,
}
PATIENT = json.dumps(
    {
        "model": MODEL,
        "patient_id": "p1",
        "counts": {"PheCode:428.1": 2, "PheCode:428.2": 3, "RXNORM:4603": 5},
        "measurements": {NT_PROBNP: [{"value": 2400, "unit": NT_PROBNP_UNIT}]},
        "covariates": {"age": 71, "female": 1, "utilization": 4},
    }
)
ROUND = {
    "definition": "Heart failure of any type. The patients are simulated: judge by the record.",
    "reviewers": ["demo", "simulated-reviewer"],
    "count": 60,
}
JSON = "application/json"
POLL_SECONDS = 0.2
TIMEOUT_SECONDS = 60


class DemoError(Exception):
    pass


@dataclass(frozen=True)
class DemoClient:
    host: str
    port: int
    key: str
    stopped: threading.Event

    def run(self, cohort: Path) -> None:
        typer.echo("Starting the service. The first start takes up to a minute.")
        self._request_json("GET", "/health/ready")
        typer.echo(f"Training {MODEL} on simulated patients (POST /train).")
        job = self._run_job(
            "/train",
            CONFIG,
            cohort=(cohort.name, cohort.read_bytes()),
            code_names=("names.csv", code_names()),
        )
        version = job["version"]
        report = self._request_json("GET", f"/models/{MODEL}/versions/{version}/report")
        data, auc = report["data"], report["performance"]["auc"]
        typer.echo(
            f"Version {version} is in production: {data['patients']:,} patients, "
            f"{data['labelled']} of them labelled, {data['codes']} codes. "
            f"Out-of-fold AUC {auc['value']:.2f} ({auc['low']:.2f}–{auc['high']:.2f}).\n"
            "The data is simulated, so these figures say nothing about real patients."
        )
        typer.echo("Scoring the cohort and drawing charts for review.")
        score_options = {"dataset_id": job["dataset_id"], "details": True}
        self._run_job(f"/models/{MODEL}/versions/{version}/score", score_options)
        round_id = self._start_round(version)
        score = self._request_json("POST", "/phenotype", PATIENT.encode())
        typer.echo(self._instructions(score, cohort, round_id))

    def _start_round(self, version: int) -> str:
        options = {"model": MODEL, "version": version, **ROUND}
        round_id = self._request_json("POST", "/rounds", json.dumps(options).encode())["id"]
        worksheet_path = f"/rounds/{round_id}/worksheet"
        worksheet = self._request_text("GET", worksheet_path).removeprefix("\ufeff")
        self._upload(worksheet_path, {}, worksheet=("answers.csv", answer_first_half(worksheet)))
        return str(round_id)

    def _upload(self, path: str, config: dict[str, Any], **files: tuple[str, bytes]) -> Any:
        boundary = secrets.token_hex(16)
        part = f"--{boundary}\r\nContent-Disposition: form-data; name="
        body = f'{part}"config"\r\n\r\n{json.dumps(config)}\r\n'.encode()
        for name, (file_name, content) in files.items():
            body += f'{part}"{name}"; filename="{file_name}"\r\n\r\n'.encode() + content + b"\r\n"
        body += f"--{boundary}--\r\n".encode()
        return self._request_json("POST", path, body, f"multipart/form-data; boundary={boundary}")

    def _run_job(self, path: str, config: dict[str, Any], **files: tuple[str, bytes]) -> Any:
        job_path = "/jobs/" + self._upload(path, config, **files)["job_id"]
        with progress_bar() as progress:
            while (job := self._request_json("GET", job_path))["finished_at"] is None:
                progress(job["stage"] or "Starting", job["progress"])
                self.stopped.wait(POLL_SECONDS)
        if job["status"] != "succeeded":
            raise DemoError(job["error"]["message"] if job["error"] else "The job was cancelled.")
        return job

    def _request_json(
        self, method: str, path: str, body: bytes | None = None, content_type: str = JSON
    ) -> Any:
        return json.loads(self._request_text(method, path, body, content_type))

    def _request_text(
        self, method: str, path: str, body: bytes | None = None, content_type: str = JSON
    ) -> str:
        """Return the response body, retrying while the service is starting or unavailable."""
        headers = {"Authorization": f"Bearer {self.key}", "Content-Type": content_type}
        while not self.stopped.is_set():
            try:
                with closing(HTTPConnection(self.host, self.port, TIMEOUT_SECONDS)) as connection:
                    connection.request(method, path, body, headers)
                    response = connection.getresponse()
                    status, content = response.status, response.read().decode()
            except (ConnectionError, HTTPException):
                status = 503
            if status < 300:
                return content
            if status != 503:
                raise DemoError(f"{method} {path} returned status {status}: {content}")
            self.stopped.wait(POLL_SECONDS)
        raise DemoError("The service has stopped.")

    def _instructions(self, score: dict[str, Any], cohort: Path, round_id: str) -> str:
        url = f"http://{self.host}:{self.port}"
        has_proxy = {"http", "all"} & getproxies().keys()
        proxy_flag = f" --noproxy {self.host}" if has_proxy else ""
        return f"""
Scored a patient (POST /phenotype):
  gamma {score["gamma"]:.4f}, the probability of heart failure
  predicted_label {score["predicted_label"]}, at the threshold {score["threshold"]:.4f}

To send the same request from another terminal:
  curl -s{proxy_flag} {url}/phenotype \\
    -H 'Authorization: Bearer {self.key}' \\
    -H 'Content-Type: application/json' \\
    -d {shlex.quote(PATIENT)}

Console:           {url}/console
Sign in with:      {self.key}
A review round:    {url}/console/rounds/{round_id}
API reference:     {url}/docs
Simulated cohort:  {cohort}

Press Ctrl-C to stop. The demo's database, including its key and models, is then deleted."""

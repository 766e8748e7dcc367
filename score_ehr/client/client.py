"""A client of the HTTP service."""

import io
import secrets
import tempfile
import time
import zipfile
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from typing import IO, Any, NotRequired, Self, TypedDict
from urllib.parse import quote

import httpx
import polars as pl

from score_ehr.client.cohort_rows import read_patients
from score_ehr.client.transport import ServiceError, send
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import format_examples
from score_ehr.io.cohort_files import File
from score_ehr.library.arguments import as_files, as_options, raise_warnings
from score_ehr.library.dataframes import Data, match_frame_type
from score_ehr.options import FileOptions, TrainingConfig

_POLL_SECONDS = 0.5


class PhenotypeResult(TypedDict):
    """One patient's answer, as the API page describes it."""

    patient_id: str | None
    model: str
    version: int
    gamma: float
    predicted_label: int
    threshold: float
    embedding: list[float]
    unknown_codes: list[str]
    warnings: list[str]
    embedding_sd: NotRequired[list[float]]
    explanation: NotRequired[dict[str, Any]]
    counted: NotRequired[dict[str, Any]]


class JobStatus(TypedDict):
    """The fields of a job that a caller usually reads."""

    id: str
    status: str
    progress: float
    model: str
    version: int | None
    error: dict[str, Any] | None


class Client:
    """Calls the service at `url` with an API key or a JWT. A refusal is a `ServiceError`.

    A busy service is given `patience` seconds to take each request. Other arguments, such as
    `verify`, go to `httpx.Client`.
    """

    def __init__(
        self, url: str, key: str, *, patience: float = 300, timeout: float = 300, **http: Any
    ) -> None:
        headers = {**http.pop("headers", {}), "Authorization": f"Bearer {key.strip()}"}
        self._http = httpx.Client(base_url=url, headers=headers, timeout=timeout, **http)
        self._patience = patience

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def score(
        self,
        patients: Iterable[Mapping[str, Any]],
        model: str | None = None,
        version: int | str = "production",
        *,
        explain: bool = False,
        uncertainty: bool = False,
        counted: bool = False,
        batch_size: int = 1000,
    ) -> list[PhenotypeResult]:
        """An answer for each `{"patient_id", "counts", "covariates"}`, all from one version."""
        choice = {
            "model": model,
            "version": version,
            "explain": explain,
            "uncertainty": uncertainty,
        } | ({"counted": True} if counted else {})  # release 0.1.0 knows no such field
        rest = iter([patients] if isinstance(patients, Mapping) else patients)
        waiting: list[Mapping[str, Any]] = []
        results: list[PhenotypeResult] = []
        while waiting := waiting or list(islice(rest, max(batch_size, 1))):
            batch = waiting[:batch_size]
            try:
                answer = self._send("POST", "/phenotype/batch", json=choice | {"patients": batch})
            except ServiceError as error:
                if error.status != 413 or len(batch) == 1:
                    raise
                batch_size = len(batch) // 2
                continue
            # The alias may move before the next batch.
            served = {"model": answer["model"], "version": answer["version"]}
            choice |= served
            for result in answer["results"]:
                if problem := result.get("error"):
                    message = f"Patient {len(results)}: {problem['detail']}"
                    raise ServiceError(message, problem["status"], problem)
                results.append(served | result)
            del waiting[: len(batch)]
        return results

    def predict(
        self,
        cohort: Data,
        model: str | None = None,
        version: int | str = "production",
        *,
        patients: Data | None = None,
        **options: Any,
    ) -> Any:
        """The table that `Model.predict` gives. The cohort is read here, and sent in batches."""
        name = model or self._only_model()
        served = self._send("GET", _path("models", name, "versions", version))
        files, layout = as_files(cohort, patients=patients), as_options(FileOptions, options)
        read, context, records = read_patients(files, layout, served["inputs"])
        results = self.score(records, name, served["version"])
        for message, rows in Counter(m for result in results for m in result["warnings"]).items():
            context.warn(CohortWarning.scoring, f"{rows:,} of {len(results):,} rows: {message}")
        if unknown := {c for r in results for c in r["unknown_codes"]}.union(read.unread_columns):
            message = f"{len(unknown):,} codes are unknown to the model and ignored"
            context.warn(
                CohortWarning.unknown_codes, f"{message}: {format_examples(sorted(unknown))}."
            )
        raise_warnings(context.warnings)
        embedding = zip(*(result["embedding"] for result in results), strict=True)
        scores = read.patient_rows.keys().with_columns(
            pl.Series("gamma", [result["gamma"] for result in results]),
            pl.Series("predicted_label", [r["predicted_label"] for r in results], pl.Int8),
            *(pl.Series(f"e{k}", values) for k, values in enumerate(embedding, 1)),
        )
        return match_frame_type(cohort, scores, row_for_row=read.layout == "wide")

    def train(
        self,
        cohort: Data,
        *,
        patients: Data | None = None,
        embeddings: Data | None = None,
        code_map: Data | None = None,
        code_names: Data | None = None,
        charts: Data | None = None,
        wait: bool = True,
        **options: Any,
    ) -> JobStatus:
        """Train a version with the `options` of `config`. The finished job holds its `version`."""
        files = as_files(
            cohort,
            patients=patients,
            embeddings=embeddings,
            code_map=code_map,
            charts=charts,
            code_names=code_names,
        )
        config = as_options(TrainingConfig, options).model_dump_json(exclude_unset=True)
        with ExitStack() as opened:
            parts = {
                role: (
                    file.name if isinstance(file, Path) else role,
                    opened.enter_context(_open(file)),
                )
                for role, file in vars(files).items()
                if file is not None
            }
            once = {"Idempotency-Key": secrets.token_hex(16)}
            started = self._send(
                "POST", "/train", files=parts, data={"config": config}, headers=once
            )
        return self.wait(started["job_id"]) if wait else self.job(started["job_id"])

    def job(self, job_id: str) -> JobStatus:
        return self._send("GET", _path("jobs", job_id))

    def wait(self, job_id: str, timeout: float | None = None) -> JobStatus:
        """The job once it has succeeded. It goes on running after a `TimeoutError`."""
        started = time.monotonic()
        while (job := self.job(job_id))["status"] in ("queued", "running"):
            if timeout is not None and time.monotonic() - started > timeout:
                raise TimeoutError(f"Job {job_id} is still {job['status']} after {timeout:g} s.")
            time.sleep(_POLL_SECONDS)
        if job["status"] != "succeeded":
            error = job["error"] or {"message": f"Job {job_id} was {job['status']}."}
            raise ServiceError(error["message"], problem=error)
        return job

    def report(self, model: str, version: int | str = "production") -> dict[str, Any]:
        return self._send("GET", _path("models", model, "versions", version, "report"))

    def promote(self, model: str, version: int, alias: str = "production") -> int | None:
        """Point the alias at the version. Returns the version that it pointed at before."""
        moved = self._send(
            "PUT", _path("models", model, "aliases", alias), json={"version": version}
        )
        return moved["previous_version"]

    def _only_model(self) -> str:
        names = [model["name"] for model in self._send("GET", "/models")["models"]]
        if len(names) != 1:
            raise ServiceError(f"Name a model. The service has: {format_examples(names, 20)}.")
        return names[0]

    def _send(self, method: str, path: str, **request: Any) -> Any:
        return send(self._http, self._patience, method, path, **request)


def _path(*steps: object) -> str:
    return "".join(f"/{quote(str(step), safe='')}" for step in steps)


def _open(file: File) -> IO[bytes]:
    """A folder is sent as a zip."""
    if isinstance(file, bytes):
        return io.BytesIO(file)
    if not file.is_dir():
        return file.open("rb")
    packed = tempfile.TemporaryFile()  # noqa: SIM115
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for member in sorted(file.rglob("*")):
            archive.write(member, member.relative_to(file))
    return packed

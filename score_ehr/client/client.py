"""`Client`: train and score through the HTTP service."""

from __future__ import annotations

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
from typing import IO, TYPE_CHECKING, Any, Self, Unpack, overload
from urllib.parse import quote

import httpx
import polars as pl

from score_ehr.client.cohort_rows import read_patients
from score_ehr.client.responses import JobStatus, PhenotypeResult
from score_ehr.client.transport import ServiceError, send
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import CohortError, format_examples
from score_ehr.io.database.reference import DatabaseReference
from score_ehr.library.argument_conversion import (
    collect_files,
    issue_warnings,
    parse_options,
    parse_with_anchors_file,
)
from score_ehr.library.dataframes import Data, Frame, PathOrPolars, match_frame_type
from score_ehr.library.keyword_types import FileKeywords, TrainingKeywords
from score_ehr.options import FileOptions, TrainingConfig
from score_ehr.report.schema import Report
from score_ehr.scoring.patient_score import level_column
from score_ehr.table_mapping import queries_in

if TYPE_CHECKING:
    import pandas as pd

_POLL_SECONDS = 0.5
_NO_DATABASES = (
    "The service does not read databases or run queries. Train with `score_ehr.train` and import "
    "the model, or export the tables to files."
)


class Client:
    """A client of a score-ehr service.

    A rejected request or a failed job raises `ServiceError`. Use the client in a `with` statement,
    or call `close` when you have finished.

    Parameters
    ----------
    url
        The address of the service.
    key
        An API key or a JSON Web Token (JWT).
    patience
        For how many seconds to retry a request while the service reports that it is busy.
    timeout
        The network timeout of each request, in seconds.
    **http
        Other arguments for `httpx.Client`, such as `verify`.

    Examples
    --------
    >>> import os
    >>> import score_ehr
    >>> client = score_ehr.Client(os.environ["URL"], os.environ["KEY"])
    >>> client.report("heart-failure")["method"]
    'guarded'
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
        """Close the connections to the service."""
        self._http.close()

    def score(
        self,
        patients: Iterable[Mapping[str, Any]] | Mapping[str, Any],
        model: str | None = None,
        version: int | str = "production",
        *,
        explain: bool = False,
        uncertainty: bool = False,
        counted: bool = False,
        batch_size: int = 1000,
    ) -> list[PhenotypeResult]:
        """Score patients whose codes have already been counted.

        All results come from the same version, even if an alias moves between two batches.

        Parameters
        ----------
        patients
            One patient or several. Each is a dict with `counts` and `covariates`, and optionally
            `patient_id` and `measurements`, such as `{"LAB:hba1c": [{"value": 7.9, "unit": "%"}]}`.
        model
            The name of the model. It may be left out if the service has only one.
        version
            A version number or an alias.
        explain
            Add `explanation`, the effect of each code and covariate on the log-odds.
        uncertainty
            Add `embedding_sd`, the standard deviations of the embedding.
        counted
            Add `counted`, the counts, covariates and window that the score used.
        batch_size
            The number of patients in each request. It is halved if a request is too large.

        Returns
        -------
        list of PhenotypeResult
            One dict for each patient, in the same order, with `gamma` and `predicted_label`.

        Examples
        --------
        >>> patient = {
        ...     "patient_id": "p1",
        ...     "counts": {"PheCode:428.2": 3},
        ...     "covariates": {"age": 71, "female": 1, "utilization": 4},
        ... }
        >>> [result] = client.score([patient], "heart-failure")
        >>> result["patient_id"], 0 < result["gamma"] < 1
        ('p1', True)
        """
        request = {
            "model": model,
            "version": version,
            "explain": explain,
            "uncertainty": uncertainty,
        }
        if counted:  # a service of release 0.1.0 rejects this field, so send it only if needed
            request["counted"] = True
        remaining = iter([patients] if isinstance(patients, Mapping) else patients)
        pending: list[Mapping[str, Any]] = []
        results: list[PhenotypeResult] = []
        while pending := pending or list(islice(remaining, max(batch_size, 1))):
            batch = pending[:batch_size]
            try:
                response = self._send(
                    "POST", "/phenotype/batch", json=request | {"patients": batch}
                )
            except ServiceError as error:
                if error.status != 413 or len(batch) == 1:
                    raise
                batch_size = len(batch) // 2
                continue
            # Pin the version, because the alias may move before the next batch.
            served_by = {"model": response["model"], "version": response["version"]}
            request |= served_by
            for result in response["results"]:
                if problem := result.get("error"):
                    message = f"Patient {len(results)}: {problem['detail']}"
                    raise ServiceError(message, problem["status"], problem)
                results.append(served_by | result)
            del pending[: len(batch)]
        return results

    @overload
    def predict(
        self,
        cohort: PathOrPolars,
        model: str | None = None,
        version: int | str = "production",
        *,
        patients: Data | None = None,
        **options: Unpack[FileKeywords],
    ) -> pl.DataFrame: ...
    @overload
    def predict(
        self,
        cohort: pd.DataFrame,
        model: str | None = None,
        version: int | str = "production",
        *,
        patients: Data | None = None,
        **options: Unpack[FileKeywords],
    ) -> pd.DataFrame: ...
    def predict(
        self,
        cohort: Data,
        model: str | None = None,
        version: int | str = "production",
        *,
        patients: Data | None = None,
        **options: Unpack[FileKeywords],
    ) -> Frame:
        """Score every row of a cohort. The cohort is read on this computer and sent in batches.

        Parameters
        ----------
        cohort, patients
            The tables, as for `Model.predict`.
        model
            The name of the model. It may be left out if the service has only one.
        version
            A version number or an alias.
        **options
            How to read the files, as for `Model.predict`.

        Returns
        -------
        DataFrame
            The same table as `Model.predict` returns. It is a pandas frame if `cohort` is one, and
            otherwise a Polars frame.

        Examples
        --------
        >>> scores = client.predict("cohort.csv", "heart-failure")
        >>> scores.columns[:3]
        ['patient_id', 'gamma', 'predicted_label']
        """
        name = model or self._only_model_name()
        served = self._send("GET", _url_path("models", name, "versions", version))
        files = collect_files(cohort, patients=patients)
        file_options = parse_options(FileOptions, options)
        parsed, context, records = read_patients(files, file_options, served["inputs"])
        results = self.score(records, name, served["version"])
        messages = Counter(message for result in results for message in result["warnings"])
        for message, rows in messages.items():
            context.warn(CohortWarning.scoring, f"{rows:,} of {len(results):,} rows: {message}")
        unknown_codes = {code for result in results for code in result["unknown_codes"]}
        unknown_codes.update(parsed.unread_columns)
        if unknown_codes:
            context.warn(
                CohortWarning.unknown_codes,
                f"{len(unknown_codes):,} codes are unknown to the model and ignored: "
                f"{format_examples(sorted(unknown_codes))}.",
            )
        issue_warnings(context.warnings)
        scores = parsed.patient_rows.keys().with_columns(_score_columns(results))
        return match_frame_type(cohort, scores, row_for_row=parsed.is_precounted)

    def train(
        self,
        cohort: Data,
        *,
        patients: Data | None = None,
        embeddings: Data | None = None,
        code_map: Data | None = None,
        code_names: Data | None = None,
        charts: Data | None = None,
        anchors_file: Data | None = None,
        wait: bool = True,
        **options: Unpack[TrainingKeywords],
    ) -> JobStatus:
        """Upload a cohort, and train a new version of a model in the service.

        Parameters
        ----------
        cohort, patients, embeddings, code_map, code_names, charts, anchors_file
            The tables, as for `score_ehr.train`. The cohort cannot be a database.
        wait
            Wait until the job has finished. If false, return as soon as it has been submitted.
        **options
            The training options, as for `score_ehr.train`. `model` is the name of the model, and
            `promote=True` points the `production` alias at the new version.

        Returns
        -------
        JobStatus
            The job. When it has succeeded, `version` is the number of the new version.

        Examples
        --------
        >>> job = client.train(
        ...     "cohort.csv",
        ...     model="heart-failure",
        ...     anchors=["PheCode:428*"],
        ...     covariates=["age", "female", "utilization"],
        ... )
        >>> job["status"]
        'succeeded'
        """
        files = collect_files(
            cohort,
            patients=patients,
            embeddings=embeddings,
            code_map=code_map,
            charts=charts,
            code_names=code_names,
        )
        parsed, list_warnings = parse_with_anchors_file(TrainingConfig, options, anchors_file)
        issue_warnings(list_warnings)
        if queries_in(parsed.sources):
            raise CohortError(_NO_DATABASES, "config.sources")
        config = parsed.model_dump_json(exclude_unset=True)
        with ExitStack() as stack:
            parts = {}
            for role, file in vars(files).items():
                if isinstance(file, DatabaseReference):
                    raise CohortError(_NO_DATABASES, role)
                if file is not None:
                    file_name = file.name if isinstance(file, Path) else role
                    parts[role] = (file_name, stack.enter_context(_open_for_upload(file)))
            # With this header, a retry cannot start a second job.
            headers = {"Idempotency-Key": secrets.token_hex(16)}
            response = self._send(
                "POST", "/train", files=parts, data={"config": config}, headers=headers
            )
        return self.wait(response["job_id"]) if wait else self.job(response["job_id"])

    def job(self, job_id: str) -> JobStatus:
        """Get the current state of a job.

        Parameters
        ----------
        job_id
            The `id` of a job, such as the one that `train` returns.

        Returns
        -------
        JobStatus
            The job, with its `status` and its `progress` from 0 to 1.

        Examples
        --------
        >>> client.job(job["id"])["model"]
        'heart-failure'
        """
        return self._send("GET", _url_path("jobs", job_id))

    def wait(self, job_id: str, timeout: float | None = None) -> JobStatus:
        """Wait until a job has finished.

        Parameters
        ----------
        job_id
            The `id` of a job, such as the one that `train` returns.
        timeout
            The maximum number of seconds to wait. By default there is no limit.

        Returns
        -------
        JobStatus
            The job, after it has succeeded.

        Raises
        ------
        ServiceError
            If the job failed or was cancelled.
        TimeoutError
            If the job has not finished in time. It continues to run in the service.

        Examples
        --------
        >>> client.wait(job["id"], timeout=600)["status"]
        'succeeded'
        """
        started = time.monotonic()
        while (job := self.job(job_id))["status"] in ("queued", "running"):
            if timeout is not None and time.monotonic() - started > timeout:
                raise TimeoutError(f"Job {job_id} is still {job['status']} after {timeout:g} s.")
            time.sleep(_POLL_SECONDS)
        if job["status"] != "succeeded":
            error: Mapping[str, Any]
            error = job["error"] or {"message": f"Job {job_id} was {job['status']}."}
            raise ServiceError(error["message"], problem=error)
        return job

    def report(self, model: str, version: int | str = "production") -> Report:
        """Get the report of a version of a model.

        Parameters
        ----------
        model
            The name of the model.
        version
            A version number or an alias.

        Returns
        -------
        Report
            The same dict as `Model.report`.

        Examples
        --------
        >>> report = client.report("heart-failure", version=1)
        >>> sorted(report["performance"]["auc"])
        ['high', 'low', 'value']
        """
        return self._send("GET", _url_path("models", model, "versions", version, "report"))

    def promote(self, model: str, version: int, alias: str = "production") -> int | None:
        """Point an alias at a version of a model.

        Parameters
        ----------
        model
            The name of the model.
        version
            The number of the version.
        alias
            The alias to create or move.

        Returns
        -------
        int or None
            The version that the alias pointed at before, or None if the alias is new.

        Examples
        --------
        >>> previous = client.promote("heart-failure", job["version"])
        """
        response = self._send(
            "PUT", _url_path("models", model, "aliases", alias), json={"version": version}
        )
        return response["previous_version"]

    def _only_model_name(self) -> str:
        names = [model["name"] for model in self._send("GET", "/models")["models"]]
        if len(names) != 1:
            raise ServiceError(
                f"Give the name of a model. The service has: {format_examples(names, 20)}."
            )
        return names[0]

    def _send(self, method: str, path: str, **request: Any) -> Any:
        return send(self._http, self._patience, method, path, **request)


def _score_columns(results: list[PhenotypeResult]) -> list[pl.Series]:
    dimensions = zip(*(result["embedding"] for result in results), strict=True)
    levels = results[0].get("levels", {}) if results else {}
    return [
        pl.Series("gamma", [result["gamma"] for result in results]),
        pl.Series("predicted_label", [result["predicted_label"] for result in results], pl.Int8),
        *(pl.Series(level_column(name), [r["levels"][name] for r in results]) for name in levels),
        *(pl.Series(f"e{k}", values) for k, values in enumerate(dimensions, 1)),
    ]


def _url_path(*segments: object) -> str:
    return "".join(f"/{quote(str(segment), safe='')}" for segment in segments)


def _open_for_upload(file: Path | bytes) -> IO[bytes]:
    """Open a file for reading. A folder is first packed into a temporary zip file."""
    if isinstance(file, bytes):
        return io.BytesIO(file)
    if not file.is_dir():
        return file.open("rb")
    packed = tempfile.TemporaryFile()  # noqa: SIM115
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for member in sorted(file.rglob("*")):
            archive.write(member, member.relative_to(file))
    return packed

"""`Client`: train and score through the HTTP service."""

from __future__ import annotations

import secrets
import time
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Self, Unpack, overload
from urllib.parse import quote

import httpx
import polars as pl
from pydantic_core import to_json

from score_ehr.client.batches import add_warnings, score_columns, score_in_batches
from score_ehr.client.cohort_rows import read_patients
from score_ehr.client.responses import JobStatus, PhenotypeResult
from score_ehr.client.transport import ServiceError, send
from score_ehr.client.uploads import file_parts
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import format_examples
from score_ehr.errors import quote as quote_name
from score_ehr.io.cohort_files import CohortFiles
from score_ehr.library.argument_conversion import (
    collect_files,
    issue_warnings,
    parse_options,
    parse_with_anchors_file,
)
from score_ehr.library.dataframes import Data, Frame, PathOrPolars, match_frame_type
from score_ehr.library.keyword_types import FileKeywords, TrainingKeywords
from score_ehr.library.panel import Phenotypes, as_definitions
from score_ehr.options import FileOptions, TrainingConfig
from score_ehr.report.schema import Report

if TYPE_CHECKING:
    import pandas as pd

_POLL_SECONDS = 0.5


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
        return score_in_batches(self._send, request, patients, batch_size)

    def score_panel(
        self,
        patient: Mapping[str, Any],
        models: Iterable[str] | None = None,
        version: int | str = "production",
        *,
        explain: bool = False,
        uncertainty: bool = False,
        counted: bool = False,
    ) -> dict[str, PhenotypeResult]:
        """Score one patient for many models, in one request.

        Parameters
        ----------
        patient
            One patient, as for `score`.
        models
            The names of the models. By default, all that have the alias in `version`.
        version, explain, uncertainty, counted
            As for `score`.

        Returns
        -------
        dict
            The result of each model, by name. A model that cannot score the patient, for example
            because a covariate is missing, is left out with a `ScoreWarning`.

        Examples
        --------
        >>> covariates = {"age": 71, "female": 1, "utilization": 4}
        >>> patient = {"counts": {"PheCode:428.2": 3}, "covariates": covariates}
        >>> 0 < client.score_panel(patient)["heart-failure"]["gamma"] < 1
        True
        """
        names = [models] if isinstance(models, str) else models
        request = {"models": None if names is None else list(names), "version": version}
        details = {"explain": explain, "uncertainty": uncertainty, "counted": counted}
        response = self._send("POST", "/phenotype/panel", json={**patient, **request, **details})
        results = {result["model"]: result for result in response["results"]}
        issue_warnings(
            [
                CohortWarning.scoring(f"{quote_name(name)} gave no score. {error['detail']}")
                for name, result in results.items()
                if (error := result.get("error"))
            ]
        )
        return {name: result for name, result in results.items() if "error" not in result}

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
        add_warnings(context, results, parsed.unread_columns)
        issue_warnings(context.warnings)
        scores = parsed.patient_rows.keys().with_columns(score_columns(results))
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
        return self._start_training(files, parsed, {}, wait)

    def train_panel(
        self,
        cohort: Data,
        phenotypes: Phenotypes,
        *,
        add_to: str | None = None,
        patients: Data | None = None,
        embeddings: Data | None = None,
        code_map: Data | None = None,
        code_names: Data | None = None,
        charts: Data | None = None,
        wait: bool = True,
        **options: Unpack[TrainingKeywords],
    ) -> JobStatus:
        """Upload a cohort, and train a model for each of several phenotypes in one job.

        Parameters
        ----------
        cohort, phenotypes, patients, embeddings, code_map, code_names, charts
            As for `score_ehr.train_panel`. The cohort cannot be a database.
        add_to
            A model that is a member of a panel, whose label-free fit and options are reused.
        wait
            As for `train`.
        **options
            The training options that all the phenotypes share, as for `train`.

        Returns
        -------
        JobStatus
            The job. When it has succeeded, `phenotypes` lists each one's model and version, or its
            `error`. If this call waits, each error also gets a `ScoreWarning`.

        Examples
        --------
        >>> phenotypes = {"in-women": {"anchors": ["PheCode:428*"], "restrict": ["sex=female"]}}
        >>> covariates = ["age", "female", "utilization"]
        >>> client.train_panel("cohort.csv", phenotypes, covariates=covariates)["phenotypes"]
        [{'name': 'in-women', 'model': 'in-women', 'version': 1, 'error': None}]
        """
        files = collect_files(
            cohort,
            patients=patients,
            embeddings=embeddings,
            code_map=code_map,
            charts=charts,
            code_names=code_names,
        )
        panel = {"phenotypes": dict(as_definitions(phenotypes)), "add_to": add_to}
        job = self._start_training(files, parse_options(TrainingConfig, options), panel, wait)
        issue_warnings(
            [
                CohortWarning.phenotype_failed(f"{quote_name(each['name'])} has no model. {error}")
                for each in job.get("phenotypes") or ()
                if (error := each["error"])
            ]
        )
        return job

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

    def _start_training(
        self, files: CohortFiles, options: TrainingConfig, panel: Mapping[str, Any], wait: bool
    ) -> JobStatus:
        config = to_json({**options.model_dump(mode="json", exclude_unset=True), **panel}).decode()
        # With this header, a retry cannot start a second job.
        headers = {"Idempotency-Key": secrets.token_hex(16)}
        with file_parts(files, options) as parts:
            response = self._send(
                "POST", "/train", files=parts, data={"config": config}, headers=headers
            )
        return self.wait(response["job_id"]) if wait else self.job(response["job_id"])

    def _only_model_name(self) -> str:
        names = [model["name"] for model in self._send("GET", "/models")["models"]]
        if len(names) != 1:
            raise ServiceError(
                f"Give the name of a model. The service has: {format_examples(names, 20)}."
            )
        return names[0]

    def _send(self, method: str, path: str, **request: Any) -> Any:
        return send(self._http, self._patience, method, path, **request)


def _url_path(*segments: object) -> str:
    return "".join(f"/{quote(str(segment), safe='')}" for segment in segments)

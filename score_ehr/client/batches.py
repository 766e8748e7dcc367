"""Score patients in batches, and turn the results into a table and warnings."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from itertools import islice
from typing import Any

import polars as pl

from score_ehr.client.responses import PhenotypeResult
from score_ehr.client.transport import ServiceError
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import format_examples
from score_ehr.io.read_context import ReadContext
from score_ehr.scoring.patient_score import level_column


def score_in_batches(
    send: Callable[..., Any],
    request: dict[str, Any],
    patients: Iterable[Mapping[str, Any]] | Mapping[str, Any],
    batch_size: int,
) -> list[PhenotypeResult]:
    remaining = iter([patients] if isinstance(patients, Mapping) else patients)
    pending: list[Mapping[str, Any]] = []
    results: list[PhenotypeResult] = []
    while pending := pending or list(islice(remaining, max(batch_size, 1))):
        batch = pending[:batch_size]
        try:
            response = send("POST", "/phenotype/batch", json=request | {"patients": batch})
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


def add_warnings(
    context: ReadContext, results: list[PhenotypeResult], unread_columns: Iterable[str]
) -> None:
    messages = Counter(message for result in results for message in result["warnings"])
    for message, rows in messages.items():
        context.warn(CohortWarning.scoring, f"{rows:,} of {len(results):,} rows: {message}")
    unknown_codes = {code for result in results for code in result["unknown_codes"]}
    unknown_codes.update(unread_columns)
    if unknown_codes:
        context.warn(
            CohortWarning.unknown_codes,
            f"{len(unknown_codes):,} codes are unknown to the model and ignored: "
            f"{format_examples(sorted(unknown_codes))}.",
        )


def score_columns(results: list[PhenotypeResult]) -> list[pl.Series]:
    dimensions = zip(*(result["embedding"] for result in results), strict=True)
    levels = results[0].get("levels", {}) if results else {}
    return [
        pl.Series("gamma", [result["gamma"] for result in results]),
        pl.Series("predicted_label", [result["predicted_label"] for result in results], pl.Int8),
        *(pl.Series(level_column(name), [r["levels"][name] for r in results]) for name in levels),
        *(pl.Series(f"e{k}", values) for k, values in enumerate(dimensions, 1)),
    ]

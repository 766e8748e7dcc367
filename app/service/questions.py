"""The questions that are answered from a whole cohort at once, without a job."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from app.service.catalog import Served
from app.service.cohorts import cohort_files
from app.service.requests import Caller, CohortOptions, EvaluateOptions, SuggestOptions, Uploaded
from app.service.resources import Services
from app.store import audit
from score_ehr.model import (
    Inspection,
    TrainingConfig,
    evaluate_file,
    inspect_files,
    sample_file,
    suggest_charts,
)
from score_ehr.options import SamplingConfig

Answer = TypeVar("Answer")


async def inspect(
    services: Services, caller: Caller, uploaded: Uploaded, config: TrainingConfig
) -> Inspection:
    entry = partial(audit.Entry, caller.name, "inspect")
    question = partial(inspect_files, config=config)
    return await _ask(services, entry, question, uploaded, config.dataset_id)


async def evaluate(
    services: Services, caller: Caller, served: Served, uploaded: Uploaded, options: EvaluateOptions
) -> dict[str, Any]:
    return await _ask_version(
        services, caller, served, "evaluate", evaluate_file, uploaded, options
    )


async def suggest(
    services: Services, caller: Caller, served: Served, uploaded: Uploaded, options: SuggestOptions
) -> dict[str, Any]:
    question = partial(suggest_charts, count=options.count, seed=options.seed)
    answer = await _ask_version(services, caller, served, "suggest", question, uploaded, options)
    # The answer shows these patients' probabilities, so each of them counts as scored.
    scored = partial(audit.Entry, caller.name, "score", served.name, served.version)
    await services.audit_patients([scored(chart["patient_id"]) for chart in answer["charts"]])
    return answer


async def sample(
    services: Services,
    caller: Caller,
    served: Served | None,
    uploaded: Uploaded,
    config: SamplingConfig,
) -> dict[str, Any]:
    """In strata of a version's scores, or else of the anchors in `config`."""
    entry = partial(
        audit.Entry, caller.name, "sample", *((served.name, served.version) if served else ())
    )
    question = partial(sample_file, config=config, model=served.model if served else None)
    drawn = await _ask(services, entry, question, uploaded, config.dataset_id)
    return {"charts": drawn.table.to_dicts(), **drawn.summary()}


async def _ask_version(
    services: Services,
    caller: Caller,
    served: Served,
    action: str,
    question: Callable[..., dict[str, Any]],
    uploaded: Uploaded,
    options: CohortOptions,
) -> dict[str, Any]:
    entry = partial(audit.Entry, caller.name, action, served.name, served.version)
    question = partial(question, served.model, options=options)
    answer = await _ask(services, entry, question, uploaded, options.dataset_id)
    return {"model": served.name, "version": served.version, **answer}


async def _ask(
    services: Services,
    entry: Callable[..., audit.Entry],
    question: Callable[..., Answer],
    uploaded: Uploaded,
    dataset_id: str | None,
) -> Answer:
    """Put the question to the cohort's files, and audit which files those were."""
    async with cohort_files(services, uploaded, dataset_id) as cohort:
        answer = await services.run_on_files(question, cohort, limits=services.limits)
        digests = await services.run_on_files(cohort.digests)
    await services.write(audit.record, entry(detail={"dataset_id": dataset_id, "sha256": digests}))
    return answer

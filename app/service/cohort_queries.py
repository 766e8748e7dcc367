"""The questions that are answered from a whole cohort at once, without a job."""

from functools import partial
from typing import Any

from pydantic import BaseModel

from app.service.catalog import Served
from app.service.parameters import Caller, EvaluateOptions, SuggestOptions, Uploaded
from app.service.process_state import Services
from app.service.subprocess_tasks import computed
from app.store import audit
from score_ehr.options import SamplingConfig, TrainingConfig
from score_ehr.workflows.inspect import Inspection


async def inspect(
    services: Services, caller: Caller, uploaded: Uploaded, config: TrainingConfig
) -> Inspection:
    return await _ask(services, caller, "inspect", config, uploaded)


async def evaluate(
    services: Services, caller: Caller, served: Served, uploaded: Uploaded, options: EvaluateOptions
) -> dict[str, Any]:
    answer = await _ask(services, caller, "evaluate", options, uploaded, served)
    return {"model": served.name, "version": served.version, **answer}


async def suggest(
    services: Services, caller: Caller, served: Served, uploaded: Uploaded, options: SuggestOptions
) -> dict[str, Any]:
    answer = await _ask(services, caller, "suggest", options, uploaded, served)
    # The answer shows these patients' probabilities, so each of them counts as scored.
    scored = partial(audit.Entry, caller.name, "score", served.name, served.version)
    await services.audit_patients([scored(chart["patient_id"]) for chart in answer["charts"]])
    return {"model": served.name, "version": served.version, **answer}


async def sample(
    services: Services,
    caller: Caller,
    served: Served | None,
    uploaded: Uploaded,
    config: SamplingConfig,
) -> dict[str, Any]:
    """In strata of a version's scores, or else of the anchors in `config`."""
    return await _ask(services, caller, "sample", config, uploaded, served)


async def _ask(
    services: Services,
    caller: Caller,
    question: str,
    options: BaseModel,
    uploaded: Uploaded,
    served: Served | None = None,
) -> Any:
    """Put the question to the cohort's files, and audit which files those were."""
    name, version = (served.name, served.version) if served else (None, None)
    async with computed(services, question, options, uploaded, served) as done:
        await services.write(
            audit.record, audit.Entry(caller.name, question, name, version, detail=done.source)
        )
        return done.outcome["answer"]

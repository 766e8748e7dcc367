"""Score patients, and record them in the metrics, the drift totals and the audit trail."""

import math
from collections.abc import Sequence

from app.service.errors import InvalidRequest, RequestTooLarge
from app.service.loaded_versions import LoadedVersion
from app.service.operation_arguments import Caller
from app.service.shared_resources import Services
from app.store.audit import Entry
from score_ehr.errors import CohortError
from score_ehr.features.patient import Patient
from score_ehr.scoring.patient_score import PatientScore

# An explanation scores the patient again for each of their codes.
EXPLANATION_COST = 100


async def score_one(
    services: Services,
    caller: Caller,
    served: LoadedVersion,
    patient: Patient,
    *,
    explain: bool = False,
    uncertainty: bool = False,
    counted: bool = False,
) -> PatientScore:
    if explain or uncertainty or counted:
        (result,) = await score_all(
            services,
            caller,
            served,
            [patient],
            explain=explain,
            uncertainty=uncertainty,
            counted=counted,
        )
        if isinstance(result, CohortError):
            raise result
        return result
    result = await served.batcher.score(patient)
    await services.audit_patients([record_score(caller, served, patient, result)])
    return result


async def score_all(
    services: Services,
    caller: Caller,
    served: LoadedVersion,
    patients: Sequence[Patient],
    *,
    explain: bool = False,
    uncertainty: bool = False,
    counted: bool = False,
    all_or_none: bool = False,
) -> list[PatientScore | CohortError]:
    """Return a score or an error for each patient. With `all_or_none`, raise the first error."""

    def compute() -> tuple[list[PatientScore | CohortError], list[Entry]]:
        results = served.model.score_patients(
            patients, explain=explain, uncertainty=uncertainty, counted=counted
        )
        if all_or_none:
            _raise_first_error(results)
        return results, [
            record_score(caller, served, patient, result)
            for patient, result in zip(patients, results, strict=True)
            if isinstance(result, PatientScore)
        ]

    results, entries = await services.run_batch(compute)
    if entries:
        await services.audit_patients(entries)
    return results


def max_scores(services: Services, *, explain: bool) -> int:
    return math.ceil(services.settings.max_batch / (EXPLANATION_COST if explain else 1))


def check_batch_size(services: Services, size: int, field: str, *, explain: bool = False) -> None:
    limit = max_scores(services, explain=explain)
    if size > limit:
        detail = (
            f"The request has {size:,} patients, but one request may "
            f"{'explain' if explain else 'score'} at most {limit:,} (SCORE_MAX_BATCH). "
            "Split it into smaller requests."
        )
        raise RequestTooLarge(detail, field=field)


def record_score(
    caller: Caller, served: LoadedVersion, patient: Patient, score: PatientScore
) -> Entry:
    """Add a score to the metrics and the drift totals, and return its audit entry."""
    codes = len(patient.counts) + sum(code not in patient.counts for code in patient.measurements)
    served.metrics.observe(score.gamma, codes, len(score.unknown_codes))
    if score.drift_contribution is not None:
        served.drift_contributions.append(score.drift_contribution)
    return Entry(caller.name, "score", served.name, served.version, patient.patient_id)


def _raise_first_error(results: Sequence[PatientScore | CohortError]) -> None:
    for row, result in enumerate(results):
        if isinstance(result, CohortError):
            raise InvalidRequest(f"Row {row}: {result.message}", field=result.field, row=row)

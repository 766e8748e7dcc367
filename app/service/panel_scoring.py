"""Score one patient for many models."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from app.service.errors import RequestTooLarge, UnreadableVersion
from app.service.loaded_versions import LoadedVersion, VersionKey
from app.service.operation_arguments import Caller
from app.service.scoring import max_scores, record_score
from app.service.shared_resources import Services
from app.store.audit import Entry
from score_ehr.errors import CohortError
from score_ehr.features.patient import Patient
from score_ehr.scoring.patient_score import PatientScore
from score_ehr.scoring.phenotype_model import PhenotypeModel
from score_ehr.spelling import fold_column

# Gives the patient as one model reads them, with the covariates that are meant for that model.
PatientReader = Callable[[PhenotypeModel, Mapping[str, Any]], Patient]


@dataclass(frozen=True, slots=True)
class ModelResult:
    model: str
    version: int
    outcome: PatientScore | CohortError | UnreadableVersion


async def score_for_models(
    services: Services,
    caller: Caller,
    keys: Sequence[VersionKey],
    read_patient: PatientReader,
    covariates: Mapping[str, Any],
    *,
    explain: bool = False,
    uncertainty: bool = False,
    counted: bool = False,
) -> list[ModelResult]:
    """Return each model's score or error, in order. The scores are audited in one transaction."""
    if len(keys) > (limit := max_scores(services, explain=explain)):
        detail = (
            f"The request is for {len(keys):,} models, but one request may "
            f"{'explain' if explain else 'have'} at most {limit:,} scores (SCORE_MAX_BATCH). "
            "List fewer in `models`."
        )
        raise RequestTooLarge(detail, field="models")
    results: dict[VersionKey, ModelResult] = {}
    versions: list[LoadedVersion] = []
    for key in keys:
        try:
            versions.append(await services.catalog.loaded(key))
        except UnreadableVersion as error:
            results[key] = ModelResult(*key, error)

    def compute() -> list[Entry]:
        entries = []
        own_covariates = _covariates_for_each([served.model for served in versions], covariates)
        for served, own in zip(versions, own_covariates, strict=True):
            try:
                patient = read_patient(served.model, own)
                (outcome,) = served.model.score_patients(
                    [patient], explain=explain, uncertainty=uncertainty, counted=counted
                )
            except CohortError as error:
                outcome = error
            if isinstance(outcome, PatientScore):
                entries.append(record_score(caller, served, patient, outcome))
            results[served.name, served.version] = ModelResult(served.name, served.version, outcome)
        return entries

    if entries := await services.run_batch(compute):
        await services.audit_patients(entries)
    else:
        _raise_fault_of_record(list(results.values()))
    return [results[key] for key in keys]


def _covariates_for_each(
    models: Sequence[PhenotypeModel], sent: Mapping[str, Any]
) -> list[Mapping[str, Any]]:
    """Leave out the covariates that only other models use, so that they cause no warning.

    One that no model uses stays in, and gets its warning, because it may be misspelt.
    """
    lists = [tuple(covariate.name for covariate in m.features.covariates) for m in models]
    folded = {names: set(map(fold_column, names)) for names in set(lists)}
    used = set().union(*folded.values())
    selected = {
        names: {name: value for name, value in sent.items() if fold_column(name) not in used - own}
        for names, own in folded.items()
    }
    return [selected[names] for names in lists]


def _raise_fault_of_record(results: Sequence[ModelResult]) -> None:
    """Reject the request if no model can read the record, as for a negative count."""
    errors = [result.outcome for result in results if isinstance(result.outcome, CohortError)]
    is_common = len(errors) == len(results) and len({error.message for error in errors}) == 1
    # Which covariates are needed depends on the model.
    if is_common and not (errors[0].field or "").startswith("covariates"):
        raise errors[0]

"""The requests and responses of the scoring routes."""

from typing import Any

from pydantic import (
    BaseModel,
    Field,
    SkipValidation,
)

from app.api.schemas.errors import ProblemDocument
from app.service.operation_arguments import StrictModel
from app.store.registry import PRODUCTION
from app.web.parameters import EXAMPLE_MODEL, ModelName, VersionChoice
from app.web.patient_schema import PatientRecord
from score_ehr.scoring.patient_score import Counted, ScoreExplanation

EXAMPLE_CHOICE = {"model": EXAMPLE_MODEL, "version": PRODUCTION}
EXAMPLE_PATIENT: dict[str, Any] = {
    "patient_id": "p1",
    "counts": {"PheCode:428.2": 3, "RXNORM:4603": 5},
    "measurements": {"LOINC:33762-6": [{"value": 2400, "unit": "pg/mL"}]},
    "covariates": {"age": 71, "female": 1, "utilization": 4},
}


class ModelChoice(StrictModel):
    model: ModelName | None = Field(None, description="Optional if there is only one model.")
    version: VersionChoice = PRODUCTION


class ScoreDetails(StrictModel):
    explain: bool = Field(
        False, description="Add the codes and covariates that affect the log-odds most."
    )
    uncertainty: bool = Field(False, description="Add the embedding's standard deviations.")
    counted: bool = Field(
        False, description="Add the counts, lab values, covariates and window that were used."
    )


class ScoringOptions(ScoreDetails, ModelChoice):
    pass


class PhenotypeRequest(PatientRecord, ScoringOptions):
    pass


class BatchRequest(ScoringOptions):
    # Each patient is validated separately, so that an invalid one does not fail the others.
    patients: list[SkipValidation[PatientRecord]]


class Phenotype(BaseModel):
    patient_id: str | None
    gamma: float = Field(ge=0, le=1, description="The probability of the phenotype.")
    predicted_label: int = Field(description="1 if gamma reaches the threshold, else 0.")
    threshold: float
    embedding: list[float]
    unknown_codes: list[str] = Field(
        description="Codes that were ignored because the model does not have them."
    )
    warnings: list[str]
    levels: dict[str, float] | None = Field(
        None, description="The probability of each level, lowest first. Only for a graded model."
    )
    embedding_sd: list[float] | None = None
    explanation: ScoreExplanation | None = None
    counted: Counted | None = None


class PhenotypeResponse(Phenotype):
    model: str
    version: int


class RefusedPatient(BaseModel):
    patient_id: str | None
    error: ProblemDocument


class BatchResponse(BaseModel):
    model: str
    version: int
    results: list[Phenotype | RefusedPatient] = Field(description="In the order of `patients`.")

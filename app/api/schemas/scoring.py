"""Patients in, phenotypes out."""

from typing import Annotated, Any

from pydantic import (
    BaseModel,
    BeforeValidator,
    Field,
    PlainValidator,
    SkipValidation,
    WithJsonSchema,
)

from app.api.problems import Problem
from app.api.schemas.common import EXAMPLE_MODEL, ModelName, ProblemDocument, Strict, VersionChoice
from app.store.registry import PRODUCTION
from score_ehr.cohort import Patient
from score_ehr.model import Explanation

MAX_PATIENT_ID = 256
MAX_COVARIATES = 1000

EXAMPLE_CHOICE = {"model": EXAMPLE_MODEL, "version": PRODUCTION}
EXAMPLE_PATIENT: dict[str, Any] = {
    "patient_id": "p1",
    "counts": {"PheCode:428.2": 3, "RXNORM:4603": 5},
    "covariates": {"age": 71, "female": 1, "utilization": 4},
}


def _json_object(value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError("Input should be a JSON object")
    return value


PatientId = Annotated[
    str,
    Field(max_length=MAX_PATIENT_ID),
    BeforeValidator(lambda value: str(value) if type(value) is int else value),
]
# The values are checked by score_ehr.cohort, by the same rules as those of a file.
Counts = Annotated[
    dict[str, Any],
    PlainValidator(_json_object),  # pydantic's own would copy every entry
    WithJsonSchema({"type": "object", "additionalProperties": {"type": "integer", "minimum": 0}}),
]
Covariate = Annotated[Any, WithJsonSchema({"type": ["number", "string", "boolean", "null"]})]


class PatientRecord(Strict):
    patient_id: PatientId | None = Field(None, description="Echoed, and kept in the audit trail.")
    counts: Counts = Field(description="By code. A code left out counts zero.")
    covariates: dict[str, Covariate] = Field(
        default_factory=dict,
        max_length=MAX_COVARIATES,
        description="All of the model's. A null is imputed, with a warning.",
    )

    def patient(self, max_codes: int) -> Patient:
        if len(self.counts) > max_codes:
            detail = f"counts has more than {max_codes:,} codes (SCORE_MAX_CODES)."
            raise Problem(413, detail, field="counts")
        return Patient(self.counts, self.covariates, self.patient_id)


class ModelChoice(Strict):
    model: ModelName | None = Field(None, description="May be left out while there is only one.")
    version: VersionChoice = PRODUCTION


class ScoringOptions(ModelChoice):
    explain: bool = Field(False, description="Add what moves this patient's log-odds most.")
    uncertainty: bool = Field(False, description="Add the embedding's standard deviations.")


class PhenotypeRequest(PatientRecord, ScoringOptions):
    pass


class BatchRequest(ScoringOptions):
    # Each is validated alone, so that a bad one does not refuse the others.
    patients: list[SkipValidation[PatientRecord]]


class Phenotype(BaseModel):
    patient_id: str | None
    gamma: float = Field(ge=0, le=1, description="The probability of the phenotype.")
    predicted_label: int = Field(description="1 if gamma reaches the threshold, else 0.")
    threshold: float
    embedding: list[float]
    unknown_codes: list[str] = Field(description="Sent, but not in the model, and so ignored.")
    warnings: list[str]
    embedding_sd: list[float] | None = None
    explanation: Explanation | None = None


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

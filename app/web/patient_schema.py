"""The request schema for one patient."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PlainValidator, WithJsonSchema

from app.service.operation_arguments import StrictModel
from app.web.http_errors import Problem
from score_ehr.features.patient import Patient

MAX_PATIENT_ID = 256
MAX_COVARIATES = 1000


def _json_object(value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError("Input should be a JSON object")
    return value


PatientId = Annotated[
    str,
    Field(max_length=MAX_PATIENT_ID),
    BeforeValidator(lambda value: str(value) if type(value) is int else value),
]
# The library checks the values, by the same rules as the values in a file.
Counts = Annotated[
    dict[str, Any],
    PlainValidator(_json_object),  # pydantic's validator would copy every entry
    WithJsonSchema({"type": "object", "additionalProperties": {"type": "integer", "minimum": 0}}),
]
Covariate = Annotated[Any, WithJsonSchema({"type": ["number", "string", "boolean", "null"]})]


class PatientRecord(StrictModel):
    patient_id: PatientId | None = Field(
        None, description="Returned in the response, and recorded in the audit trail."
    )
    counts: Counts = Field(description="The count of each code. An omitted code counts as zero.")
    covariates: dict[str, Covariate] = Field(
        default_factory=dict,
        max_length=MAX_COVARIATES,
        description="A value for every covariate of the model. A null is imputed, with a warning.",
    )

    def patient(self, max_codes: int) -> Patient:
        if len(self.counts) > max_codes:
            detail = f"counts has more than {max_codes:,} codes (SCORE_MAX_CODES)."
            raise Problem(413, detail, field="counts")
        return Patient(self.counts, self.covariates, self.patient_id)

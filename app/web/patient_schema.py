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
_VALUE = {"type": ["number", "string", "boolean", "null"]}
_RESULT = {
    "type": "object",
    "properties": {"value": _VALUE, "unit": {"type": ["string", "null"]}},
    "additionalProperties": False,
}
Measurements = Annotated[
    dict[str, Any],
    PlainValidator(_json_object),
    WithJsonSchema({"type": "object", "additionalProperties": {"type": "array", "items": _RESULT}}),
]
Covariate = Annotated[Any, WithJsonSchema(_VALUE)]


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
    measurements: Measurements = Field(
        default_factory=dict,
        description="The lab results of each code, within the model's window. A value may be text "
        'such as ">60" or "positive". A code that has no count is counted once for each result.',
    )

    def patient(self, max_codes: int) -> Patient:
        for field, codes in (("counts", self.counts), ("measurements", self.measurements)):
            if len(codes) > max_codes:
                detail = f"{field} has more than {max_codes:,} codes (SCORE_MAX_CODES)."
                raise Problem(413, detail, field=field)
        return Patient(
            self.counts, self.covariates, self.patient_id, measurements=self.measurements
        )

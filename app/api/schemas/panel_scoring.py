"""The requests and responses of the route that scores one patient for many models."""

from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, Field

from app.api.openapi import json_body
from app.api.schemas import fhir
from app.api.schemas.scoring import EXAMPLE_PATIENT, PhenotypeResponse, RefusedPatient, ScoreDetails
from app.service.operation_arguments import StrictModel
from app.store.registry import PRODUCTION
from app.web.access_policies import FHIR_MEDIA_TYPE
from app.web.parameters import EXAMPLE_MODEL, ModelName, VersionChoice
from app.web.patient_schema import PatientRecord


def _check_distinct(names: list[str]) -> list[str]:
    if len(set(names)) < len(names):
        raise ValueError("A model is listed more than once")
    return names


ModelNames = Annotated[list[ModelName], Field(min_length=1), AfterValidator(_check_distinct)]


class PanelChoice(StrictModel):
    models: ModelNames | None = Field(
        None, description="Defaults to every model that has the alias in `version`."
    )
    version: VersionChoice = PRODUCTION


class PanelRequest(PatientRecord, ScoreDetails, PanelChoice):
    pass


class PanelQuery(fhir.BundleOptions, strict=False):
    models: Annotated[ModelNames, BeforeValidator(lambda text: text.split(","))] | None = None
    version: VersionChoice = PRODUCTION


class RefusingModel(RefusedPatient):
    model: str
    version: int


class PanelResponse(BaseModel):
    patient_id: str | None
    results: list[PhenotypeResponse | RefusingModel] = Field(
        description="In the order of `models`, or else of the models' names."
    )


REQUEST = json_body(PanelRequest, {"models": [EXAMPLE_MODEL]} | EXAMPLE_PATIENT)
REQUEST["requestBody"]["content"][FHIR_MEDIA_TYPE] = fhir.BUNDLE_CONTENT
RESPONSES: dict[int | str, dict[str, Any]] = {
    200: {"content": {FHIR_MEDIA_TYPE: {"schema": fhir.BUNDLE_CONTENT["schema"]}}}
}

"""The manifest of a model file: everything about a model except its arrays."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    GetPydanticSchema,
    model_validator,
)

from score_ehr.counting_rules import CountingRules
from score_ehr.features.anchor_matching import AnchorRules
from score_ehr.features.covariates import Covariate
from score_ehr.features.labs.analyte import Analyte, LabAnchor
from score_ehr.io.cohort_files import ReadLimits
from score_ehr.options import TrainingConfig
from score_ehr.persistence.archive import as_damage
from score_ehr.persistence.lineage import Lineage
from score_ehr.report.schema import Report, check_report
from score_ehr.review.training_overlap import ChartSketch

MANIFEST, PANEL_INDEX = "model.json", "panel.json"
Code = Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$")]
# Pydantic would drop keys that `Report` does not declare, so `check_report` validates it instead.
_VerbatimReport = Annotated[Report, GetPydanticSchema(lambda _, handler: handler(dict))]


class Manifest(BaseModel):
    """The contents of model.json."""

    model_config = ConfigDict(extra="forbid", hide_input_in_errors=True)

    format: int
    config: TrainingConfig
    codes: list[Code] = Field(min_length=1)
    anchors: list[str]
    covariates: list[Covariate]
    code_map: dict[str, list[str]]
    score: dict[str, object]  # the values of `Score.to_state`, without the report
    report: _VerbatimReport
    lineage: Lineage
    patterns: list[str] = []
    sketches: list[ChartSketch] = []
    counting: CountingRules | None = None
    names: dict[str, Code] = {}
    anchor_rules: AnchorRules | None = None
    analytes: list[Analyte] = []
    lab_anchors: list[LabAnchor] = []

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        if len(set(self.codes)) < len(self.codes):
            raise ValueError("a code is listed twice")
        if not set(self.anchors) <= set(self.codes):
            raise ValueError("an anchor is not among the codes")
        if not all(name.endswith("*") and name in self.anchors for name in self.patterns):
            raise ValueError("a pattern is not among the anchors")
        if self.anchor_rules and not set(self.anchor_rules.columns.values()) <= set(self.codes):
            raise ValueError("an anchor is counted in a code that the model does not have")
        if not {analyte.code for analyte in self.analytes} <= set(self.codes):
            raise ValueError("an analyte is not among the codes")
        if any(anchor.analyte >= len(self.analytes) for anchor in self.lab_anchors):
            raise ValueError("a lab anchor has no analyte")
        if [covariate.name for covariate in self.covariates] != self.config.covariate_names:
            raise ValueError("the covariates do not match the config")
        return self


def read_manifest(fields: Mapping[str, Any], limits: ReadLimits) -> Manifest:
    with as_damage():
        manifest = Manifest.model_validate(fields)
        check_report(manifest.report)
    limits.check("max_codes", len(manifest.codes), "model")
    return manifest

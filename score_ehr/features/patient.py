"""One patient of a scoring request."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from typing_extensions import TypedDict

from model_core.diagnostics import Diagnostic
from score_ehr.cohort.windows import Window


class Derivation(TypedDict):
    """How a patient's counts were derived from their FHIR resources."""

    window: Window
    resources_counted: int
    resources_not_counted: dict[str, int]  # by reason


@dataclass(slots=True)
class Patient:
    """One patient as a caller sends them; the values are checked when they are encoded."""

    counts: Mapping[str, Any]
    covariates: Mapping[str, Any] = field(default_factory=dict)
    patient_id: str | None = None
    warnings: Sequence[Diagnostic] = ()
    mapped: bool = False  # the codes are already the model's, so the code map is not applied
    derivation: Derivation | None = None
    # The lab results of each code, such as [{"value": 7.9, "unit": "%"}]. Their codes are the
    # caller's, even if `mapped` is true.
    measurements: Mapping[str, Any] = field(default_factory=dict)

"""One patient of a scoring request."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from typing_extensions import TypedDict

from model_core.diagnostics import Diagnostic
from score_ehr.cohort.windows import Window


class Derivation(TypedDict):
    """How a patient's counts came from their resources."""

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
    mapped: bool = False  # the codes are the model's own, so the code map has no say
    derivation: Derivation | None = None

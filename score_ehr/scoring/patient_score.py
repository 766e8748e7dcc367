"""The result of scoring one patient."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, NamedTuple, NotRequired

from typing_extensions import TypedDict

from score_ehr.cohort.windows import Window
from score_ehr.io.lab_values import ShownValue


class CodeEffect(TypedDict):
    code: str
    count: int
    log_odds: float
    name: NotRequired[str]
    # For a lab test, the patient's median result. The effect is that of the tests and their values.
    value: NotRequired[float | str]
    unit: NotRequired[str | None]


class CovariateEffect(TypedDict):
    name: str
    value: float | str | None
    log_odds: float


class ScoreExplanation(TypedDict):
    """The effects on the log-odds, largest first.

    Each compares the score with that for the code removed, or for the covariate at its mean.
    """

    codes: list[CodeEffect]
    covariates: list[CovariateEffect]


class CountedWindow(Window):
    """The window that was counted. Its dates are known only if the service did the counting."""

    days_before: int | None
    days_after: int | None


class Counted(TypedDict):
    """The inputs that the model received, under the model's names. An imputed covariate is null."""

    counts: dict[str, int]
    covariates: dict[str, float | str | None]
    window: CountedWindow
    measurements: NotRequired[dict[str, ShownValue]]  # the median result of each code
    resources_counted: NotRequired[int]
    resources_not_counted: NotRequired[dict[str, int]]


class DriftContribution(NamedTuple):
    """What one patient adds to the totals that are used to detect drift."""

    gamma: float
    flagged: bool
    codes: int
    unknown_codes: int
    anchor_columns: frozenset[int]
    lab_tails: Mapping[str, int] = MappingProxyType({})  # 1 for a high value, -1 for a low one


def level_column(level: str) -> str:
    """Return the name of the column that holds a level's probability."""
    return f"p_{level}"


@dataclass(slots=True)
class PatientScore:
    patient_id: str | None
    gamma: float
    predicted_label: int
    threshold: float
    embedding: list[float]
    unknown_codes: list[str]
    warnings: list[str]
    embedding_sd: list[float] | None = None
    explanation: ScoreExplanation | None = None
    counted: Counted | None = None
    drift_contribution: DriftContribution | None = field(default=None, compare=False)
    levels: dict[str, float] | None = None  # the probability of each level, if the label is graded

    def to_dict(self) -> dict[str, Any]:
        result: dict[str, Any] = {
            "patient_id": self.patient_id,
            "gamma": self.gamma,
            "predicted_label": self.predicted_label,
            "threshold": self.threshold,
            "embedding": self.embedding,
            "unknown_codes": self.unknown_codes,
            "warnings": self.warnings,
        }
        if self.levels is not None:
            result["levels"] = self.levels
        if self.embedding_sd is not None:
            result["embedding_sd"] = self.embedding_sd
        if self.explanation is not None:
            result["explanation"] = self.explanation
        if self.counted is not None:
            result["counted"] = self.counted
        return result

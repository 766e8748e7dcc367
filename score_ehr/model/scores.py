"""The answer for one patient."""

from dataclasses import dataclass
from typing import Any

from typing_extensions import TypedDict


class CodeEffect(TypedDict):
    code: str
    count: int
    log_odds: float


class CovariateEffect(TypedDict):
    name: str
    value: float | str | None
    log_odds: float


class Explanation(TypedDict):
    """Log-odds, largest first, against the code removed or the covariate at its mean."""

    codes: list[CodeEffect]
    covariates: list[CovariateEffect]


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
    explanation: Explanation | None = None

    def to_dict(self) -> dict[str, Any]:
        answer: dict[str, Any] = {
            "patient_id": self.patient_id,
            "gamma": self.gamma,
            "predicted_label": self.predicted_label,
            "threshold": self.threshold,
            "embedding": self.embedding,
            "unknown_codes": self.unknown_codes,
            "warnings": self.warnings,
        }
        if self.embedding_sd is not None:
            answer["embedding_sd"] = self.embedding_sd
        if self.explanation is not None:
            answer["explanation"] = self.explanation
        return answer

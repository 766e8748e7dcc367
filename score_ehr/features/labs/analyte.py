"""What a model remembers of an analyte: its unit, its usual values, and any anchor's limit."""

import math
from typing import Literal, NamedTuple, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, model_validator
from typing_extensions import TypedDict

from score_ehr.cohort.lab_results import NO_UNIT
from score_ehr.io.lab_values import QUALITATIVE, format_value

Direction = Literal["high", "low"]
# The normal score beyond which a value is among the highest or the lowest 10%.
OUTER_TENTH = 1.2816


class AnalyteDescription(TypedDict):
    code: str
    unit: str | None


class Limits(NamedTuple):
    """The bounds of an analyte's values, from the narrowest to the widest."""

    usual_low: float
    usual_high: float
    far_low: float  # beyond these, a value without a unit is assumed to be in another unit
    far_high: float
    possible_low: float
    possible_high: float


class Analyte(BaseModel):
    """The values of one code in one unit. A code has several if its units cannot be converted.

    `values` and `scores` are the knots of a piecewise linear function from a value to its normal
    score. Each knot is the mean of at least five patients.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)

    code: str
    unit: str = Field(pattern=r"^[^\x00]*$")
    values: list[FiniteFloat] = Field(min_length=2, max_length=100)
    scores: list[FiniteFloat]
    # False if training had a table of values, which does not say how often a patient was tested.
    counts_tests: bool = True

    @model_validator(mode="after")
    def _check_points(self) -> Self:
        is_rising = all((np.diff(points) > 0).all() for points in (self.values, self.scores))
        if len(self.values) != len(self.scores) or not is_rising:
            raise ValueError("an analyte's values and scores must rise together")
        return self

    @property
    def is_qualitative(self) -> bool:
        return self.unit == QUALITATIVE

    @property
    def shown_unit(self) -> str | None:
        return None if self.unit in (NO_UNIT, QUALITATIVE) else self.unit

    def describe(self) -> AnalyteDescription:
        return AnalyteDescription(code=self.code, unit=self.unit or None)

    def value_at(self, score: float) -> float:
        return float(np.interp(score, self.scores, self.values))

    def limits(self) -> Limits:
        return limits_around(self.values[0], self.value_at(0), self.values[-1])


def limits_around(low: float, median: float, high: float) -> Limits:
    """Extend the usual range. The more skewed an analyte is, the further its real values reach."""
    if low < 0 or median <= 0:
        width = high - low
        floor = -math.inf if low < 0 else 0.0
        far = 3 if low < 0 else 100
        lows = (max(low - widths * width, floor) for widths in (far, 10 * far))
        highs = (high + widths * width for widths in (far, 10 * far))
    else:
        up, down = min(high / median, 1e6), min(median / low if low else math.inf, 1e6)
        steps = ((2, 1.5), (8, 2.5))  # the least factor, and the power of the skew
        highs = (high * max(least, up**power) for least, power in steps)
        # An analyte that comes close to zero may also be zero.
        lows = (low / max(least, down**power) if down < 3 else 0.0 for least, power in steps)
    (far_low, possible_low), (far_high, possible_high) = lows, highs
    return Limits(low, high, far_low, far_high, possible_low, possible_high)


class LabAnchor(BaseModel):
    """An anchor such as `LAB:hba1c:high` or `LAB:hba1c>=6.5`.

    It selects the patients beyond `limit`, which is in the analyte's unit. The further a patient's
    value lies in its direction, the higher their score. Without a limit it does only the latter.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)

    name: str
    analyte: int = Field(ge=0)  # the position among the model's analytes
    direction: Direction
    limit: FiniteFloat | None
    includes_limit: bool = False
    # A stated limit is met by any one result. Otherwise the patient's median must meet it.
    any_result: bool = False

    def explain(self, analyte: Analyte) -> str:
        """Say in words which patients the anchor selects."""
        if self.limit is None:
            return f"a {self.direction} value raises the score, but selects no patient"
        if analyte.is_qualitative:
            results = "a positive result" if self.direction == "high" else "only negative results"
            return f"selects patients with {results}"
        exclusive, inclusive = ("above", "at least") if self.sign > 0 else ("below", "at most")
        limit = format_value(float(f"{self.limit:.4g}"), analyte.shown_unit)
        subject = "any result" if self.any_result else "a median result"
        relation = inclusive if self.includes_limit else exclusive
        return f"selects patients with {subject} that is {relation} {limit}"

    @property
    def sign(self) -> int:
        return 1 if self.direction == "high" else -1

"""What a fitting method hands back, and the report is made from."""

from dataclasses import dataclass, field

from model_core.model.fitted import Model
from model_core.records import Array, Theta


@dataclass(frozen=True)
class Trace:
    """θ at the end of a run, with the objective per patient at its start and after each step."""

    theta: Theta
    objective: list[float]
    converged: bool
    unconverged_patients: int


@dataclass(frozen=True)
class OutOfFold:
    """Log-odds for labelled `rows`, each from a fit that never saw the labels of its fold."""

    rows: Array
    folds: Array
    log_odds: Array
    by_steps: dict[int, Array]  # 0 is the supervised start


@dataclass(frozen=True)
class Fit:
    model: Model
    trace: Trace
    stopped: str
    out_of_fold: OutOfFold | None
    unconverged: list[str] = field(default_factory=list)  # stages that ran out of steps

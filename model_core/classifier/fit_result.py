"""What a fitting method hands back, and the report is made from."""

from dataclasses import dataclass

from model_core.classifier.prevalence import Prevalence
from model_core.datatypes import Array
from model_core.latent.em import EmTrace
from model_core.sampling.design import SamplingDesign
from model_core.scoring.fitted_model import FittedModel


@dataclass(frozen=True)
class OutOfFold:
    """Log-odds for labelled `rows`, each from a fit that never saw the labels of its fold."""

    rows: Array
    folds: Array
    log_odds: Array
    by_steps: dict[int, Array]  # 0 is the supervised start

    def shifted(self, shift: float) -> "OutOfFold":
        by_steps = {steps: log_odds + shift for steps, log_odds in self.by_steps.items()}
        return OutOfFold(self.rows, self.folds, self.log_odds + shift, by_steps)


@dataclass(frozen=True)
class FitResult:
    model: FittedModel
    trace: EmTrace
    stopped: str
    out_of_fold: OutOfFold | None
    design: SamplingDesign | None  # None with no labels
    unconverged: list[str]  # stages that ran out of steps
    level: Prevalence | None = None  # unless the labels set it
    trust: float | None = None  # the chance that the labels bear the anchors out
    without_labels: Array | None = None  # each row's log-odds from the anchors alone

"""The result of a fitting method, from which the report is built."""

from dataclasses import dataclass

from model_core.classifier.prevalence import Prevalence
from model_core.datatypes import Array
from model_core.latent.em import EmTrace
from model_core.sampling.design import SamplingDesign
from model_core.scoring.fitted_model import FittedModel


@dataclass(frozen=True)
class OutOfFold:
    """Log-odds for the labelled `rows`, each from a fit that excluded the labels of its fold."""

    rows: Array
    folds: Array
    log_odds: Array
    by_steps: dict[int, Array]  # by the number of EM steps; 0 is the supervised start

    def shifted(self, shift: float) -> "OutOfFold":
        by_steps = {steps: log_odds + shift for steps, log_odds in self.by_steps.items()}
        return OutOfFold(self.rows, self.folds, self.log_odds + shift, by_steps)


@dataclass(frozen=True)
class FitResult:
    model: FittedModel
    trace: EmTrace
    stopped: str  # why EM stopped
    out_of_fold: OutOfFold | None
    design: SamplingDesign | None  # None with no labels
    unconverged: list[str]  # stages that ran out of steps
    prevalence: Prevalence | None = None  # what mean γ is calibrated to; None if the labels decide
    trust: float | None = None  # the probability that the anchors are related to the labels
    without_labels: Array | None = None  # each row's log-odds from the anchors alone

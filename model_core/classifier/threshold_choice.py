"""The threshold that meets a target. It is chosen on the log-odds, where γ cannot saturate."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from model_core.datatypes import SMALLEST_GROUP, Array
from model_core.inputs.options import ThresholdTarget
from model_core.scoring.threshold import Threshold

# So that rounding cannot carry patients who tie with a chart to the other side of the threshold.
_MARGIN = 1e-5


def with_best_expected_f1(
    target: ThresholdTarget, log_odds: Array, weights: Array
) -> ThresholdTarget:
    """Fix an F1 target from a cohort's log-odds, taking each γ as that patient's true risk.

    This uses every patient, so it is much steadier than a choice on a hundred charts. The best
    list has everyone whose γ is at least half of its F1 (Lipton, Elkan and Naryanaswamy, 2014).
    """
    if target.kind != "f1":
        return target
    best = best_expected_f1(expit(log_odds), weights)
    return replace(target, value=best, fixed=Threshold.of_probability(best / 2))


def best_expected_f1(gamma: Array, weights: Array) -> float:
    order = np.argsort(-gamma, kind="stable")
    found, flagged = np.cumsum((weights * gamma)[order]), np.cumsum(weights[order])
    return float((2 * found / (found[-1] + flagged)).max())


def threshold_for(
    target: ThresholdTarget, log_odds: Array, cases: Array, controls: Array
) -> tuple[Threshold, bool]:
    """The threshold, and whether it meets the target, given each row's weight in each class."""
    if target.fixed is not None:
        return target.fixed, True
    if target.kind == "value":
        return Threshold.of_probability(target.value), True
    if not (controls if target.kind == "specificity" else cases).any():
        # The model's own probabilities stand in for the class that no chart has.
        weights = cases + controls
        cases, controls = (weights * expit(sign * log_odds) + 1e-300 for sign in (1, -1))
    cut, met = choose_threshold(target, log_odds, cases, controls)
    return Threshold.of_log_odds(cut), met


def choose_threshold(
    target: ThresholdTarget, scores: Array, cases: Array, controls: Array
) -> tuple[float, bool]:
    """The lowest score that is flagged, and whether that meets the target."""
    levels, level = np.unique(scores, return_inverse=True)
    cases, controls, rows = (np.bincount(level, part) for part in (cases, controls, None))
    wanted = target.value * (1 - 1e-12)
    if target.kind == "specificity":
        below = np.cumsum(controls)
        return float(levels[np.searchsorted(below, wanted * below[-1])] + _MARGIN), True
    found, wrong, flagged = (np.cumsum(part[::-1])[::-1] for part in (cases, controls, rows))
    if target.kind == "f1":
        at, met = (found / (found[0] + found + wrong)).argmax(), True
    elif target.kind == "sensitivity":
        at, met = np.flatnonzero(found >= wanted * found[0])[-1], True
    else:
        # A PPV from the top few charts is luck.
        ppv = np.where(flagged >= min(SMALLEST_GROUP, len(scores)), found / (found + wrong), 0)
        enough = (ppv >= wanted) & (cases > 0)
        at, met = (enough.argmax(), True) if enough.any() else (ppv.argmax(), False)
    return float(levels[at] - _MARGIN), met

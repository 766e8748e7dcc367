"""Choose the threshold that meets a target.

The choice is made on the log-odds, because γ can round to 0 or 1.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import expit

from model_core.datatypes import MIN_GROUP_SIZE, Array
from model_core.scoring.threshold import Threshold

if TYPE_CHECKING:  # drawing charts uses this module, and has no need of the compiled kernel
    from model_core.inputs.options import ThresholdTarget

# This margin keeps patients who tie with a chart on the same side of the threshold as that chart,
# despite rounding.
_MARGIN = 1e-5


def with_best_expected_f1(
    target: ThresholdTarget, log_odds: Array, weights: Array
) -> ThresholdTarget:
    """Fix the threshold of an F1 target from a cohort's log-odds, treating γ as the true risk.

    This uses every patient, so it varies much less than a choice made on a hundred charts. For
    calibrated probabilities, the best threshold is half of the best F1 (Lipton, Elkan and
    Narayanaswamy, 2014, "Thresholding Classifiers to Maximize F1 Score", arXiv:1402.1892).
    """
    if target.kind != "f1":
        return target
    best = best_expected_f1(expit(log_odds), weights)
    return replace(target, value=best, fixed=Threshold.of_probability(best / 2))


def best_expected_f1(gamma: Array, weights: Array) -> float:
    order = np.argsort(-gamma, kind="stable")
    true_positives, flagged = np.cumsum((weights * gamma)[order]), np.cumsum(weights[order])
    return float((2 * true_positives / (true_positives[-1] + flagged)).max())


def threshold_for(
    target: ThresholdTarget, log_odds: Array, cases: Array, controls: Array
) -> tuple[Threshold, bool]:
    """Return the threshold, and whether it meets the target.

    `cases` and `controls` give each row's weight in each class.
    """
    if target.fixed is not None:
        return target.fixed, True
    if target.kind == "value":
        return Threshold.of_probability(target.value), True
    if not (controls if target.kind == "specificity" else cases).any():
        # No chart has the class that is needed, so use the model's probabilities as labels.
        weights = cases + controls
        cases, controls = (weights * expit(sign * log_odds) + 1e-300 for sign in (1, -1))
    cut, met = choose_threshold(target, log_odds, cases, controls)
    return Threshold.of_log_odds(cut), met


def choose_threshold(
    target: ThresholdTarget, scores: Array, cases: Array, controls: Array
) -> tuple[float, bool]:
    """Return the lowest score to flag, and whether that threshold meets the target."""
    distinct_scores, score_index = np.unique(scores, return_inverse=True)
    cases, controls, rows = (np.bincount(score_index, part) for part in (cases, controls, None))
    required = target.value * (1 - 1e-12)
    if target.kind == "specificity":
        below = np.cumsum(controls)
        return float(distinct_scores[np.searchsorted(below, required * below[-1])] + _MARGIN), True
    true_positives, false_positives, flagged = (
        np.cumsum(part[::-1])[::-1] for part in (cases, controls, rows)
    )
    if target.kind == "f1":
        index, met = (
            (true_positives / (true_positives[0] + true_positives + false_positives)).argmax(),
            True,
        )
    elif target.kind == "sensitivity":
        index, met = np.flatnonzero(true_positives >= required * true_positives[0])[-1], True
    else:
        # A PPV based on only a few charts is too noisy to use.
        ppv = np.where(
            flagged >= min(MIN_GROUP_SIZE, len(scores)),
            true_positives / (true_positives + false_positives),
            0,
        )
        enough = (ppv >= required) & (cases > 0)
        index, met = (enough.argmax(), True) if enough.any() else (ppv.argmax(), False)
    return float(distinct_scores[index] - _MARGIN), met

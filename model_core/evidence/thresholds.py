"""The threshold on γ that meets a target."""

import numpy as np

from model_core.options import Target
from model_core.records import SMALLEST_GROUP, Array

# So that rounding cannot carry patients who tie with a chart to the other side of the threshold.
_MARGIN = 1e-6


def choose_threshold(
    target: Target, gamma: Array, cases: Array, controls: Array
) -> tuple[float, bool]:
    """The threshold, and whether it meets the target, given each row's weight in each class."""
    if target.kind == "value":
        return target.value, True
    if not (controls if target.kind == "specificity" else cases).any():
        # The model's own probabilities stand in for the class that no chart has.
        return choose_threshold(
            target,
            gamma,
            (cases + controls) * gamma + 1e-300,
            (cases + controls) * (1 - gamma) + 1e-300,
        )
    levels, level = np.unique(gamma, return_inverse=True)
    cases, controls, rows = (np.bincount(level, part) for part in (cases, controls, None))
    wanted = target.value * (1 - 1e-12)
    if target.kind == "specificity":
        below = np.cumsum(controls)
        return float(min(levels[np.searchsorted(below, wanted * below[-1])] + _MARGIN, 1.0)), True
    found, wrong, flagged = (np.cumsum(part[::-1])[::-1] for part in (cases, controls, rows))
    if target.kind == "sensitivity":
        at, met = np.flatnonzero(found >= wanted * found[0])[-1], True
    else:
        # A PPV from the top few charts is luck.
        ppv = np.where(flagged >= min(SMALLEST_GROUP, len(gamma)), found / (found + wrong), 0)
        enough = (ppv >= wanted) & (cases > 0)
        at, met = (enough.argmax(), True) if enough.any() else (ppv.argmax(), False)
    return float(max(levels[at] - _MARGIN, 0.0)), met

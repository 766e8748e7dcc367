"""Plot a report's curves with Matplotlib."""

from typing import TYPE_CHECKING

import numpy as np

from model_core.validation.schema import Performance, Rates

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_roc(performance: Performance | None, at_threshold: Rates, ax: "Axes | None") -> "Axes":
    performance = _require_performance(performance)
    ax = _prepare_axes(ax, "1 − specificity", "Sensitivity")
    auc, curve = performance["auc"], performance["roc"]
    label = f"AUC {auc['value']:.2f} ({auc['low']:.2f}–{auc['high']:.2f})"
    ax.plot([point["fpr"] for point in curve], [point["tpr"] for point in curve], label=label)
    specificity, sensitivity = at_threshold["specificity"], at_threshold["sensitivity"]
    if specificity is not None and sensitivity is not None:
        ax.plot(1 - specificity, sensitivity, "o", label="the threshold")
    ax.legend(loc="lower right", frameon=False)
    return ax


def plot_calibration(performance: Performance | None, ax: "Axes | None") -> "Axes":
    curve = _require_performance(performance)["calibration"]
    ax = _prepare_axes(ax, "Predicted probability", "Observed proportion of cases")
    observed = np.array([point["observed"] for point in curve], dtype=float)
    ax.plot([point["predicted"] for point in curve], observed, "o-")
    return ax


def _require_performance(performance: Performance | None) -> Performance:
    if performance is None:
        raise ValueError("This model has not been measured on labels, so it has no curves.")
    return performance


def _prepare_axes(ax: "Axes | None", x_label: str, y_label: str) -> "Axes":
    """Draw the unit square with its diagonal, in a new figure if no axes are given."""
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError:
            raise ImportError(
                "Plots need Matplotlib: install the `plots` extra of score-ehr."
            ) from None
        ax = pyplot.subplots(figsize=(4, 4), layout="constrained")[1]
    ax.plot([0, 1], [0, 1], ":", color="grey")
    ax.set(xlabel=x_label, ylabel=y_label, xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), aspect="equal")
    return ax

"""A report's curves, drawn with Matplotlib."""

from typing import Any

from score_ehr.report.card import Figures


def plot_roc(performance: Figures | None, point: Figures, ax: Any) -> Any:
    ax, measured = _axes(performance, ax, "1 − specificity", "Sensitivity")
    auc = measured["auc"]
    label = f"AUC {auc['value']:.2f} ({auc['low']:.2f}–{auc['high']:.2f})"
    ax.plot(*_columns(measured["roc"], "fpr", "tpr"), label=label)
    if None not in (point["specificity"], point["sensitivity"]):
        ax.plot(1 - point["specificity"], point["sensitivity"], "o", label="the threshold")
    ax.legend(loc="lower right", frameon=False)
    return ax


def plot_calibration(performance: Figures | None, ax: Any) -> Any:
    ax, measured = _axes(performance, ax, "Predicted probability", "Share who are cases")
    ax.plot(*_columns(measured["calibration"], "predicted", "observed"), "o-")
    return ax


def _axes(performance: Figures | None, ax: Any, x: str, y: str) -> tuple[Any, Figures]:
    if performance is None:
        raise ValueError("This model has not been measured on labels, so it has no curves.")
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError:
            raise ImportError(
                "Plots need Matplotlib: install the `plots` extra of score-ehr."
            ) from None
        ax = pyplot.subplots(figsize=(4, 4), layout="constrained")[1]
    ax.plot([0, 1], [0, 1], ":", color="grey")
    ax.set(xlabel=x, ylabel=y, xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), aspect="equal")
    return ax, performance


def _columns(points: list[Figures], *names: str) -> list[list[float]]:
    return [[point[name] for point in points] for name in names]

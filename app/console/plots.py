"""Compute the geometry of a report's plots, which the templates draw as SVG.

Positions are percentages of the plot area, so a plot can be resized without resizing its text.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from app.console.formatting import figure
from model_core.validation.schema import CalibrationPoint, Estimates, Performance, Rates
from score_ehr.report.schema import Evaluation, Report

Point = tuple[float, float]

_Z_95 = 1.96


@dataclass(frozen=True)
class Axis:
    title: str
    ticks: Sequence[float] = (0, 0.25, 0.5, 0.75, 1)
    digits: int | None = None  # None for percentages

    def position(self, value: float) -> float:
        return round(100 * (value - self.ticks[0]) / (self.ticks[-1] - self.ticks[0]), 2)

    @property
    def labels(self) -> list[tuple[float, str]]:
        return [
            (self.position(at), f"{at:.0%}" if self.digits is None else figure(at, self.digits))
            for at in self.ticks
        ]


@dataclass(frozen=True)
class Series:
    line: list[Point]
    dots: list[Point] = field(default_factory=list)
    whiskers: list[tuple[Point, Point]] = field(default_factory=list)


@dataclass(frozen=True)
class Plot:
    title: str
    caption: str
    x: Axis
    y: Axis
    series: list[Series]
    guide: list[Point] = field(default_factory=list)

    def place(self, point: Point) -> Point:
        return self.x.position(point[0]), round(100 - self.y.position(point[1]), 2)

    def path(self, points: Iterable[Point]) -> str:
        return " ".join(f"{x},{y}" for x, y in map(self.place, points))


@dataclass(frozen=True)
class _Results:
    """The parts of a report or an evaluation that the performance plots show."""

    performance: Performance
    at_threshold: Rates
    estimates: Estimates | None


def performance_plots(*reports: Report) -> list[Plot]:
    """Return plots with one series per report, or no plots if any report lacks performance."""
    results = []
    for report in reports:
        if report["performance"] is None:
            return []
        results.append(
            _Results(report["performance"], report["threshold"], report.get("estimates"))
        )
    return _performance_plots(results)


def evaluation_plots(evaluation: Evaluation) -> list[Plot]:
    return _performance_plots(
        [_Results(evaluation, evaluation["at_threshold"], evaluation["estimates"])]
    )


def _performance_plots(results: Sequence[_Results]) -> list[Plot]:
    prevalences = set(map(_prevalence, results))
    chance = [(x, share) for share in prevalences for x in (0.0, 1.0)]
    return [
        Plot(
            "ROC curve",
            "Closer to the top left is better. The dot is the threshold; the diagonal is chance.",
            Axis("1 − specificity"),
            Axis("Sensitivity"),
            [_roc(result) for result in results],
            [(0, 0), (1, 1)],
        ),
        Plot(
            "Precision and recall",
            "PPV is the share of flagged patients who are cases. The top right is best.",
            Axis("Sensitivity (recall)"),
            Axis("PPV (precision)"),
            [_precision_recall(result) for result in results],
            chance if len(prevalences) == 1 else [],
        ),
        _calibration_plot(
            "Calibration", "cases", [result.performance["calibration"] for result in results]
        ),
    ]


def level_plots(result: Report | Evaluation) -> list[Plot]:
    """Return the calibration at each cut of a graded model. The lowest cut's is that of γ."""
    cuts = result["graded"]["cuts"][1:] if "graded" in result else []
    return [
        _calibration_plot(f"Calibration: at least {cut['level']}", "patients", [cut["calibration"]])
        for cut in cuts
        if cut["calibration"]
    ]


def _calibration_plot(title: str, noun: str, curves: Iterable[Sequence[CalibrationPoint]]) -> Plot:
    return Plot(
        title,
        "A well-calibrated model has its points on the diagonal. Bars are 95% intervals.",
        Axis("Predicted probability"),
        Axis(f"Observed share of {noun}"),
        [_calibration(curve) for curve in curves],
        [(0, 0), (1, 1)],
    )


def em_plots(report: Report) -> list[Plot]:
    em = report["em"]
    traces = [
        (
            "Fit to the counts",
            "The EM objective after each step that was kept. It should never decrease.",
            "Objective",
            _points(({"x": x, "y": y} for x, y in enumerate(em["objective"])), "x", "y"),
        ),
        (
            "Error on held-out labels",
            "The cross-validated error for each number of steps tried. Lower is better.",
            "Log loss",
            sorted(_points(em["cross_validation"], "steps", "log_loss")),
        ),
    ]
    return [
        Plot(
            title,
            caption,
            _axis("EM steps", [x for x, _ in points], min_step=1),
            _axis(measure, [y for _, y in points], min_step=0.001),
            [Series(points, points if len(points) <= 30 else [])],
        )
        for title, caption, measure, points in traces
        if len(points) > 1
    ]


def density_cells(columns: Sequence[Sequence[int]]) -> list[tuple[int, int, int, float]]:
    """Return a map's non-empty cells as (column, row from the top, patients, opacity)."""
    max_patients = max((patients for column in columns for patients in column), default=0)
    return [
        (x, y, patients, round(0.1 + 0.9 * patients / max_patients, 2))
        for x, column in enumerate(columns)
        for y, patients in enumerate(reversed(column))
        if patients > 0
    ]


def bar_extents(values: Sequence[float]) -> list[tuple[float, float]]:
    """Return each bar's start and length in percent. The bars share one zero line."""
    low, high = min([0, *values]), max([0, *values])
    scale = 100 / ((high - low) or 1)
    return [(round((min(v, 0) - low) * scale, 2), round(abs(v) * scale, 2)) for v in values]


def _prevalence(results: _Results) -> float:
    """Return the estimated prevalence. Format 1 has none, so use its charts' share of cases."""
    if results.estimates and (estimated := results.estimates["prevalence"]["value"]):
        return estimated
    return results.performance["positives"] / max(results.performance["rows"], 1)


def _roc(results: _Results) -> Series:
    at_threshold = _points([results.at_threshold], "specificity", "sensitivity")
    curve = _points(results.performance["roc"], "fpr", "tpr")
    return Series(curve, [(1 - specificity, y) for specificity, y in at_threshold])


def _precision_recall(results: _Results) -> Series:
    curve = _points(results.performance["precision_recall"], "recall", "precision")
    # Draw steps: a straight line between two points would show a precision that no threshold has.
    steps = [
        corner
        for (before, _), (recall, precision) in pairwise(curve)
        if recall > before
        for corner in ((before, precision), (recall, precision))
    ]
    return Series(steps, _points([results.at_threshold], "sensitivity", "ppv"))


def _calibration(bins: Sequence[CalibrationPoint]) -> Series:
    whiskers = []
    for calibration_bin in bins:
        for x, share in _points([calibration_bin], "predicted", "observed"):
            # Format 1 stored no interval, and had no weights.
            unweighted = _wilson_interval(share, max(calibration_bin.get("rows") or 1, 1))
            low, high = next(iter(_points([calibration_bin], "low", "high")), unweighted)
            whiskers.append(((x, low), (x, high)))
    points = _points(bins, "predicted", "observed")
    return Series(points, points, whiskers)


def _wilson_interval(share: float, rows: float) -> Point:
    shrinkage = _Z_95**2 / rows
    spread = math.sqrt(max(shrinkage * share * (1 - share), 0) + shrinkage**2 / 4)
    centre = share + shrinkage / 2
    return (centre - spread) / (1 + shrinkage), (centre + spread) / (1 + shrinkage)


def _points(rows: Iterable[Mapping[str, Any]], x: str, y: str) -> list[Point]:
    """Return (x, y) pairs, skipping missing values and those too large to draw."""
    pairs = ((row.get(x), row.get(y)) for row in rows)
    return [(a, b) for a, b in pairs if a is not None and b is not None and abs(a) + abs(b) < 1e12]


def _axis(title: str, values: Sequence[float], min_step: float) -> Axis:
    """Return an axis whose ticks are round numbers that cover the values."""
    low, high = min(values), max(values)
    rough_step = max((high - low) / 4, min_step)
    power = 10 ** math.floor(math.log10(rough_step))
    step = next(power * multiple for multiple in (1, 2, 5, 10) if power * multiple >= rough_step)
    first = math.floor(low / step)
    last = max(math.ceil(high / step), first + 1)
    digits = max(0, -math.floor(math.log10(step)))
    return Axis(title, [step * index for index in range(first, last + 1)], digits)

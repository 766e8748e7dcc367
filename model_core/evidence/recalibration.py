"""A model at another level or threshold. Only b's intercept moves, so patients keep their order."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit, logit

from model_core.evidence import binned, figures, warnings
from model_core.evidence.evaluation import Review
from model_core.evidence.folds import sample_rows
from model_core.evidence.report import describe_level
from model_core.level import Level, shift_to
from model_core.model.fitted import Model
from model_core.options import Target
from model_core.records import Array, Cohort, InputError

Report = dict[str, Any]
_LEVELLED_ROWS = 20_000


def sampled_log_odds(model: Model, cohort: Cohort, seed: int, threads: int | None) -> Array:
    """Of enough rows that their mean γ is the cohort's, even for a rare phenotype."""
    rows = sample_rows(np.arange(len(cohort.labels)), _LEVELLED_ROWS, seed)
    return model.phenotype(cohort.counts[rows], cohort.covariates[rows], False, threads).log_odds


def recalibrate(
    model: Model,
    parent: Report,
    cohort: Cohort | None,
    prevalence: float | None,
    target: Target | None,
    threads: int | None,
) -> tuple[Model, Report]:
    everyone = None if cohort is None else sampled_log_odds(model, cohort, 0, threads)
    if cohort is not None and everyone is not None and len(cohort.labelled):
        review = Review.of(model, cohort, prevalence, threads)
        return _on_new_charts(model, parent, review, everyone, target)
    if prevalence is None and target is None:
        raise InputError(
            "there is nothing to go by: give labelled charts, a prevalence or a threshold"
        )
    return _without_charts(model, parent, prevalence, everyone, target)


def _on_new_charts(
    model: Model, parent: Report, review: Review, everyone: Array, target: Target | None
) -> tuple[Model, Report]:
    """Mean γ becomes the charts' share of cases. `everyone` are the log-odds of their cohort."""
    cohort, design = review.cohort, review.design
    if design.lacks_prevalence:
        raise InputError(
            "the charts look picked by their outcome, so they set no level: give prevalence"
        )
    rows, charts = review.charts()
    share = float(np.average(charts.labels, weights=charts.weights))
    shift = shift_to(share, review.log_odds[rows], charts.weights)
    is_whole = len(rows) < len(cohort.labels)
    if design.prevalence is not None and is_whole:
        shift = shift_to(design.prevalence, everyone)
    charts = review.charts(shift)[1]
    report = {
        **parent,
        **figures.measured(charts, target or _target_of(parent, 0.0)),
        "comparison": {},
    }
    threshold = report["threshold"]["value"]
    report |= figures.by_patient(cohort, rows, charts, model.anchors, threshold)
    mean = float(expit(everyone + shift).mean()) if design.conditions else share
    level = Level(mean, "labels" if design.prevalence is None else "given")
    report |= {
        "design": design.summary(),
        "level": describe_level(level, cohort, model.anchors),
        "binned": {
            "cohort": binned.bin_cohort(everyone + shift)
            if is_whole or design.prevalence is None
            else None,
            "charts": binned.bin_charts(charts, threshold),
        },
    }
    findings = [
        *review.findings(model, parent.get("level", {}).get("share_with_anchor")),
        *warnings.about_performance(report),
        *warnings.about_threshold(report),
        *warnings.about_labels(cohort),
    ]
    report = _concluded(report, "charts", shift, warnings.ABOUT_CHARTS, findings)
    return replace(model, reviewed=design.conditions).shifted(shift), report


def _without_charts(
    model: Model,
    parent: Report,
    prevalence: float | None,
    everyone: Array | None,
    target: Target | None,
) -> tuple[Model, Report]:
    """The figures come from the parent's binned charts. `everyone` is a cohort's log-odds."""
    parent = _with_bins(parent)
    bins, spread = parent["binned"]["charts"], parent["binned"]["cohort"]
    if everyone is not None:
        spread = binned.bin_cohort(everyone)
    shift, level = 0.0, parent["level"]
    if prevalence is not None:
        # Where the labels had the level right, another prevalence means another population.
        kind = (parent["design"] or {}).get("kind")
        trusted = level["source"] == "labels" and kind in ("complete", "random", "drawn")
        if everyone is None and (trusted or spread is None):
            shift, spread = float(logit(prevalence) - logit(level["prevalence"])), None
        else:
            shift = shift_to(prevalence, np.array(spread) if everyone is None else everyone)
        level = level | vars(Level(prevalence, "given"))
    spread = spread and [value + shift for value in spread]
    target = target or _target_of(parent, shift, keep_flags=True)
    if bins:
        found = _from_bins(parent, bins, shift, level, target)
    elif spread or target.kind == "value":
        found = figures.unmeasured(expit(spread or [0.0]), target)
    else:
        raise InputError(
            "this model has no figures to choose a threshold by: give charts, or threshold"
        )
    report = {**parent, **found, "level": level}
    report["binned"] = {"cohort": spread, "charts": bins and binned.shifted_bins(bins, shift)}
    renewed = {"not_validated", "target_not_met", "poorly_calibrated"}
    renewed |= {"no_better_than_chance", "missed_cases_unknown"}
    findings = [
        *warnings.about_validation(report),
        *warnings.about_performance(report),
        *warnings.about_threshold(report),
    ]
    basis = "threshold" if prevalence is None else "prevalence"
    return model.shifted(shift), _concluded(report, basis, shift, renewed, findings)


def _from_bins(
    parent: Report, bins: list[binned.Bin], shift: float, level: Mapping[str, Any], target: Target
) -> Report:
    covers_all = not parent["design"]["not_covered"]
    known = level["prevalence"] if level["source"] == "given" and covers_all else None
    lacking = parent["design"]["kind"] == "by_outcome" and known is None
    charts = replace(binned.unbinned(bins, shift), prevalence=known, lacks_prevalence=lacking)
    found = figures.measured(charts, target)
    if found["performance"] and not shift:
        found["performance"] = parent["performance"] | {
            "thresholds": found["performance"]["thresholds"]
        }
    elif found["performance"]:  # the order of the patients is as it was
        kept = "rows", "positives", "auc", "beats_chance", "roc"
        found["performance"] |= {k: v for k, v in parent["performance"].items() if k in kept}
    if not shift and parent["estimates"]:
        found["estimates"]["prevalence"] = parent["estimates"]["prevalence"]
    # These cannot be had from the bins at another threshold or level.
    return found | {"subgroups": {}} | ({"rules": {}, "comparison": {}} if shift else {})


def _target_of(parent: Report, shift: float, keep_flags: bool = False) -> Target:
    """The parent's own. With `keep_flags`, the threshold that flags the same patients."""
    chosen = parent["threshold"]
    specificity = chosen["target_specificity"]
    if keep_flags:
        return Target("value", float(expit(logit(chosen["value"]) + shift)), specificity)
    return Target(
        chosen.get("chosen_by", "specificity"), chosen.get("target", specificity), specificity
    )


def _with_bins(report: Report) -> Report:
    """A report of format 1 as later ones are. It took its charts for a random sample."""
    if "binned" in report:
        return report
    cohort, performance = report["cohort"], report["performance"]
    share = (cohort["positives"] or 0.5) / (cohort["labelled"] or 1)
    description = "The charts were taken to be a random sample of the cohort."
    design = {"kind": "random", "description": description, "not_covered": []}
    return report | {
        "level": vars(Level(share, "labels")) | {"share_with_anchor": None},
        "design": design if cohort["labelled"] else None,
        "estimates": None,
        "rules": {},
        "binned": {"cohort": None, "charts": performance and binned.bins_of_table(performance)},
    }


def _concluded(
    report: Report,
    basis: str,
    shift: float,
    renewed: frozenset[str] | set[str],
    findings: list[warnings.Finding],
) -> Report:
    kept = [warning for warning in report["warnings"] if warning["code"] not in renewed]
    leaks = [warning for warning in kept if warning["code"] == "label_leak"]
    rest = [warning for warning in kept if warning not in leaks]
    return report | {
        "recalibration": {"by": basis, "shift": float(shift)},
        "warnings": [*leaks, *warnings.as_warnings(findings), *rest],
    }

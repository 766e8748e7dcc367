"""Warnings about a model's performance and its patient list. Recalibration checks these again."""

from collections.abc import Iterator

from model_core.diagnostics import Diagnostic, ModelWarning
from model_core.report.schema import FitReport, ListSize, ThresholdReport
from model_core.validation.metrics import CHANCE_AUC
from model_core.validation.schema import RateEstimates

_CLEAR_F1_LOSS = 0.03


def performance_warnings(report: FitReport) -> Iterator[Diagnostic]:
    """Yield every warning of the scope `performance` that applies to the report."""
    yield from _validation_warnings(report)
    yield from list_warnings(report, report["patient_list"])
    yield from _metric_warnings(report)
    if not report["threshold"]["target_met"]:
        yield ModelWarning.target_not_met(
            f"No threshold gives a PPV of {report['threshold']['target']:.0%}. The model uses the "
            "threshold that comes closest."
        )


def _validation_warnings(report: FitReport) -> Iterator[Diagnostic]:
    if report["estimates"] is not None:
        return
    calibration = report["level"]
    if report["design"] is not None or calibration["source"] == "labels":
        yield ModelWarning.not_validated(
            "This model was not cross-validated, so the report does not show how well it works. "
            "Evaluate it on labelled charts before you use it."
        )
        return
    if calibration["source"] == "given":
        origin = "is the prevalence that you gave."
    else:
        origin = f"assumes that {calibration['assumption']}. Give `prevalence` if you know it."
    labels = "known cases but no controls" if report["cohort"]["positives"] else "no labels"
    yield ModelWarning.not_validated(
        f"This model had {labels}, and has not been validated: γ ranks patients, and is not yet a "
        f"risk. The mean γ of {calibration['prevalence']:.1%} {origin} Draw charts with `sample`, "
        "review them and train again."
    )


def _metric_warnings(report: ThresholdReport) -> Iterator[Diagnostic]:
    performance, estimates = report["performance"], report["estimates"]
    if performance is None or estimates is None:
        return
    auc, prevalence = performance["auc"], estimates["prevalence"]["value"]
    if auc["low"] <= CHANCE_AUC and performance.get("beats_chance"):
        yield ModelWarning.missed_cases_unknown(
            "The model finds cases, but the charts cannot show how many it misses, because some "
            f"charts represent many patients each. Its AUC of {auc['value']:.2f} and its "
            "sensitivity may be far too high. Use the lower ends of their intervals, or draw more "
            "charts with `sample`."
        )
    elif auc["low"] <= CHANCE_AUC:
        yield ModelWarning.no_better_than_chance(
            "The labels do not show that this model is better than chance: its AUC is "
            f"{auc['value']:.2f}, and could be as low as {auc['low']:.2f}. Check the labels, or "
            "review more charts."
        )
    brier = performance["brier"]["value"]
    if prevalence is not None and brier > 1.05 * prevalence * (1 - prevalence):
        yield ModelWarning.poorly_calibrated(
            "The probabilities are poorly calibrated: giving every patient the prevalence would "
            "match the labels better. Do not interpret γ as a risk."
        )


def list_warnings(report: ThresholdReport, patient_list: ListSize | None) -> Iterator[Diagnostic]:
    """Yield the warnings about the list of flagged patients."""
    if report["estimates"] is not None and _rule_is_better(report):
        model, rule = report["estimates"], report["rules"]["one_or_more"]
        yield ModelWarning.rule_is_better(
            "Listing everyone who has an anchor code is clearly better than this model's list. On "
            f"the reviewed charts, that rule has {_format_rates(rule)}, and the list has "
            f"{_format_rates(model)}. Use the rule, or choose another threshold."
        )
    expected_ppv = None if patient_list is None else patient_list["expected_ppv"]
    if evidence := _evidence_of_low_ppv(report, expected_ppv):
        yield ModelWarning.low_ppv(
            f"Most flagged patients are probably not cases: {evidence}. Use the list to choose "
            "charts for review, not as a list of cases. A higher threshold or better anchors may "
            "raise its PPV."
        )


def _rule_is_better(report: ThresholdReport) -> bool:
    gain, threshold = report["f1_gain"], report["threshold"]
    if gain is None or gain["value"] > -_CLEAR_F1_LOSS or gain["high"] >= 0:
        return False
    chosen_by = threshold["chosen_by"]
    if chosen_by == "f1" or chosen_by == "value":
        return True
    # A rule that misses the user's own target is not an alternative, whatever its F1.
    reached = report["rules"]["one_or_more"][chosen_by]["value"]
    return reached is not None and reached >= threshold["target"]


def _format_rates(rates: RateEstimates) -> str:
    values = {"PPV": rates["ppv"]["value"], "sensitivity": rates["sensitivity"]["value"]}
    parts = [f"a {name} of {value:.0%}" for name, value in values.items() if value is not None]
    return f"an F1 of {rates['f1']['value']:.0%} ({' and '.join(parts)})"


def _evidence_of_low_ppv(report: ThresholdReport, expected_ppv: float | None) -> str | None:
    """Describe the evidence that the PPV is below 50%, or return None if there is too little.

    The charts are enough if their whole interval is below 50%. Otherwise, the list's mean γ must
    be below 50%, and so must the charts' estimate if there is one.
    """
    threshold = report["threshold"]
    if threshold["chosen_by"] == "ppv" and threshold["target"] <= 0.5 and threshold["target_met"]:
        return None  # the user asked for a low PPV
    is_expected_low = expected_ppv is not None and expected_ppv < 0.5
    ppv = None if report["estimates"] is None else report["estimates"]["ppv"]
    if ppv is None or ppv["value"] is None:
        return f"their mean γ is {expected_ppv:.0%}" if is_expected_low else None
    if ppv["high"] < 0.5 or (ppv["value"] < 0.5 and is_expected_low):
        return (
            f"the reviewed charts give a PPV of {ppv['value']:.0%} (95% interval {ppv['low']:.0%} "
            f"to {ppv['high']:.0%})"
        )
    return None

"""Warnings about the list of flagged patients, which is what a user acts on."""

from collections.abc import Iterator, Mapping
from typing import Any

LIST_WARNINGS = frozenset({"rule_is_better", "low_ppv"})
_CLEAR_F1_LOSS = 0.03

Report = Mapping[str, Any]


def about_list(report: Report) -> Iterator[tuple[str, str]]:
    if _rule_is_better(report):
        model, rule = report["estimates"], report["rules"]["one_or_more"]
        yield (
            "rule_is_better",
            "Listing everyone who has an anchor code is clearly better than this model's list. On "
            f"the reviewed charts that rule has {_figures(rule)}, and the list has "
            f"{_figures(model)}. Use the rule, or choose another threshold.",
        )
    if evidence := _evidence_of_low_ppv(report):
        yield (
            "low_ppv",
            f"Most flagged patients are probably not cases: {evidence}. Use the list to choose "
            "charts for review, not as a list of cases. A higher threshold or better anchors may "
            "raise its PPV.",
        )


def _rule_is_better(report: Report) -> bool:
    gain, chosen = report.get("f1_gain"), report["threshold"]
    if gain is None or gain["value"] > -_CLEAR_F1_LOSS or gain["high"] >= 0:
        return False
    # A rule that misses the user's own target is no alternative, whatever its F1.
    if chosen["chosen_by"] in ("ppv", "sensitivity", "specificity"):
        reached = report["rules"]["one_or_more"][chosen["chosen_by"]]["value"]
        return reached is not None and reached >= chosen["target"]
    return True


def _figures(rates: Report) -> str:
    shown = [
        f"a {name} of {rates[key]['value']:.0%}"
        for key, name in (("ppv", "PPV"), ("sensitivity", "sensitivity"))
        if rates[key]["value"] is not None
    ]
    return f"an F1 of {rates['f1']['value']:.0%} ({' and '.join(shown)})"


def _evidence_of_low_ppv(report: Report) -> str | None:
    """The charts decide where they can. Otherwise γ must point the same way as they do."""
    chosen = report["threshold"]
    if chosen["chosen_by"] == "ppv" and chosen["target"] <= 0.5 and chosen["target_met"]:
        return None  # the user asked for it
    expected = (report.get("patient_list") or {}).get("expected_ppv")
    is_expected_low = expected is not None and expected < 0.5
    ppv = report["estimates"] and report["estimates"]["ppv"]
    if not ppv or ppv["value"] is None:
        return f"their mean γ is {expected:.0%}" if is_expected_low else None
    if ppv["high"] < 0.5 or (ppv["value"] < 0.5 and is_expected_low):
        return (
            f"the reviewed charts give a PPV of {ppv['value']:.0%} (95% interval {ppv['low']:.0%} "
            f"to {ppv['high']:.0%})"
        )
    return None

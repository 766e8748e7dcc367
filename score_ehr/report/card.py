"""The model card: a report as lines and tables of text, for a terminal or a notebook."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING

from score_ehr.errors import format_examples
from score_ehr.spelling import CODE_LIST

# The command line imports this module at start-up, so it must not load NumPy or Polars.
if TYPE_CHECKING:
    from typing_extensions import TypeIs

    from model_core.diagnostics import Diagnostic
    from model_core.report.schema import (
        ChosenThreshold,
        EmbeddingCoverage,
        GradedPerformance,
        MatchedAnchor,
        RuleName,
        SubgroupMetrics,
    )
    from model_core.validation.schema import (
        Estimate,
        Estimates,
        Interval,
        RateEstimates,
        RateName,
        Rates,
        ScoreMetrics,
    )
    from score_ehr.report.data_summary import AnswerCounts, DataSummary
    from score_ehr.report.schema import Evaluation, Report, SampleSummary

_RATE_LABELS: dict[RateName, str] = {
    "sensitivity": "sensitivity",
    "specificity": "specificity",
    "ppv": "PPV",
    "npv": "NPV",
}
RULES: dict[RuleName, str] = {
    "one_or_more": "one or more anchor codes",
    "two_or_more": "two or more anchor codes",
}
COMPARED = {
    "supervised_start": "this model before EM",
    "without_labels": "the anchors alone, with no labels",
    "ridge": "ridge logistic regression",
}
_MAX_CODES = 10


@dataclass(frozen=True)
class CardTable:
    title: str
    header: Sequence[str]
    rows: list[list[str]]

    @classmethod
    def of(cls, title: str, header: Sequence[str], rows: Iterable[Iterable[object]]) -> CardTable:
        """Build a table, and format each value as text."""
        return cls(title, header, [[_format_cell(value) for value in row] for row in rows])


@dataclass(frozen=True)
class Card:
    lines: list[str]
    tables: list[CardTable]
    warnings: Sequence[Diagnostic]
    last_line: str | None = None

    def to_html(self, title: str) -> str:
        """Render the card with the warnings above the tables. It uses the notebook's own theme."""
        parts = [_html_element("h3", title), *(_html_element("p", line) for line in self.lines)]
        if self.warnings:
            items = "".join(_html_element("li", warning["message"]) for warning in self.warnings)
            style = "border-left: 4px solid #c77700; padding-left: 1em"
            parts.append(f'<div style="{style}"><strong>Warnings</strong><ul>{items}</ul></div>')
        for table in self.tables:
            if not table.rows:
                continue
            head = "".join(_html_element("th", name) for name in table.header)
            rows = ("".join(_html_element("td", cell) for cell in row) for row in table.rows)
            body = "".join(f"<tr>{row}</tr>" for row in rows)
            parts.append(_html_element("h4", table.title))
            parts.append(f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>")
        return f"<div>{''.join(parts)}</div>"


def report_card(report: Report) -> Card:
    lines = [
        *describe_data(report["data"], report["embedding_coverage"]),
        *describe_answers(report["data"], "graded" in report),
        *describe_anchors(report.get("anchors", [])),
        f"Method {report['method']}, rank {report['cohort']['rank']}.",
        f"EM steps kept: {report['em']['steps']} ({report['em']['stopped']}).",
        *describe_recalibration(report),
    ]
    if design := report.get("design"):
        lines.append(design["description"])
    lines += [describe_threshold(report["threshold"]), *describe_list(report)]
    tables = []
    if report["performance"] is not None:
        models: dict[str, ScoreMetrics] = {"this model": report["performance"]}
        for name, metrics in report["comparison"].items():
            models[COMPARED.get(name, name)] = metrics
        title = "Performance" if "recalibration" in report else "Out of fold"
        tables.append(_metrics_table(title, models))
    if estimates := report.get("estimates"):
        lines.append(_describe_prevalence(estimates["prevalence"]))
        tables += _estimate_tables(estimates, report)
    elif report["performance"] is not None:  # model format 1 has rates without intervals
        threshold = report["threshold"]
        tables.append(_threshold_table("At the threshold", [(threshold["value"], threshold)]))
    if "graded" in report:
        lines += describe_levels(report["graded"])
        tables += _cut_tables(report["graded"])
    rows = [
        [code["code"], code["weight"], "anchor" if code["anchor"] else "", code.get("name") or ""]
        for code in report["top_codes"][:_MAX_CODES]
    ]
    tables.append(CardTable.of("Most influential codes", ["code", "weight", "", "name"], rows))
    return Card(lines, tables, report["warnings"])


def evaluation_card(evaluation: Evaluation) -> Card:
    lines = [
        f"{evaluation['rows']:,} labelled rows, of which {evaluation['positives']:,} are cases.",
        *describe_answers(evaluation, "graded" in evaluation),
        evaluation["design"]["description"],
        f"The model's threshold is {evaluation['at_threshold']['threshold']:.3f}.",
        *describe_list(evaluation),
        _describe_prevalence(evaluation["estimates"]["prevalence"]),
    ]
    points = [(point["threshold"], point) for point in evaluation["thresholds"]]
    tables = [
        _metrics_table("Performance", {"this model": evaluation}),
        *_estimate_tables(evaluation["estimates"], evaluation),
        _threshold_table("At other thresholds", points),
    ]
    if "graded" in evaluation:
        lines += describe_levels(evaluation["graded"])
        tables += _cut_tables(evaluation["graded"])
    return Card(lines, tables, evaluation["warnings"])


def sample_card(summary: SampleSummary) -> Card:
    drawn = f"Drew {summary['new']:,} charts"
    if summary["earlier"]:
        drawn += f", and carried {summary['earlier']:,} over"
    advice = "Hide the two sampling columns from reviewers. Keep every row, even if it stays blank."
    rows = []
    for review in summary["precision"]:
        widths = [review["prevalence"], *(review[name] for name in _RATE_LABELS)]
        margins = [f"±{50 * width:.2g}" for width in widths]  # half the width, as a percentage
        rows.append([review["charts"], round(review["cases"]), *margins])
    table = CardTable.of(
        "Expected cases and 95% intervals (in percentage points), if γ is the true risk",
        ["charts", "cases", "prevalence", *_RATE_LABELS.values()],
        rows,
    )
    return Card([f"{drawn}. {advice}"], [table], summary["warnings"])


def describe_data(data: DataSummary | None, coverage: EmbeddingCoverage | None) -> list[str]:
    lines = []
    if data is not None:
        labels = "no labels yet"
        if data["labelled"]:
            labels = f"{data['labelled']:,} labelled, of which {data['positives']:,} are cases"
        lines.append(
            f"{data['rows']:,} rows of {data['patients']:,} patients, {data['codes']:,} codes "
            f"({data['layout']}); {labels}."
        )
        if analytes := data.get("analytes"):
            lines.append(f"The lab values of {analytes:,} of the codes are used.")
        if data.get("rare_codes"):
            lines.append(f"{data['rare_codes']:,} codes are too rare to be kept.")
    if coverage is not None:
        lines.append(
            f"The embeddings cover {coverage['covered']:,} of {coverage['codes']:,} codes."
        )
    return lines


def describe_answers(answers: AnswerCounts, is_graded: bool = False) -> list[str]:
    """Describe the charts that gave no label, and the agreement between reviewers."""
    lines = []
    unsure, unanswered = answers.get("unsure", 0), answers.get("unanswered", 0)
    if unsure or unanswered:
        lines.append(
            f"Left out: {unsure:,} charts marked unsure, and {unanswered:,} drawn but blank."
        )
    if agreement := answers.get("agreement"):
        name = "weighted κ" if is_graded else "κ"
        kappa = "" if agreement["kappa"] is None else f" ({name} = {agreement['kappa']:.2f})"
        lines.append(
            f"Reviewers agree on {agreement['agreed']:,} of {agreement['charts']:,} charts with "
            f"several labels{kappa}."
        )
    return lines


def describe_levels(graded: GradedPerformance) -> list[str]:
    """Say what a case is for a graded model, and how well it predicts the level."""
    levels = graded["levels"]
    lines = [
        f"The levels are {format_examples(levels, len(levels))}. A case is a patient above the "
        "lowest level, and γ is the probability of that."
    ]
    if kappa := graded["kappa"]:
        lines.append(
            f"The predicted level agrees with the reviewed one with a weighted κ of "
            f"{kappa['value']:.2f} (95% interval {kappa['low']:.2f} to {kappa['high']:.2f})."
        )
    return lines


def _cut_tables(graded: GradedPerformance) -> list[CardTable]:
    if not any(cut["auc"] for cut in graded["cuts"]):
        return []
    rows = [
        [
            cut["level"],
            "too few charts" if cut["auc"] is None else _format_interval(cut["auc"]),
            None if cut["predicted"] is None else f"{100 * cut['predicted']:.0f}",
            _format_percentage(cut["observed"]),
        ]
        for cut in graded["cuts"]
    ]
    header = ["at least", "AUC", "predicted %", "observed %"]
    return [CardTable.of("By level, with 95% intervals", header, rows)]


def describe_anchors(anchors: Sequence[MatchedAnchor]) -> list[str]:
    """List the codes of each anchor that is a pattern, and say what each lab anchor means."""
    lines = []
    for anchor in anchors:
        if "meaning" in anchor:
            lines.append(f"{anchor['anchor']}: {anchor['meaning']}.")
        elif anchor["anchor"] == CODE_LIST:
            lines.append(
                "The listed codes are added up as one anchor: "
                f"{format_examples(anchor['codes'], 20)}, and any rarer code of the list."
            )
        elif anchor["codes"] != [anchor["anchor"]]:
            codes = [*anchor["codes"], "any rarer code with the same prefix"]
            lines.append(f"{anchor['anchor']} adds up {', '.join(codes)}.")
    if any("meaning" in anchor for anchor in anchors):
        lines.append("A patient whom a lab anchor selects counts as having an anchor code.")
    return lines


def describe_threshold(threshold: ChosenThreshold) -> str:
    chosen_by = threshold.get("chosen_by", "specificity")
    if chosen_by == "value":
        reason = ""
    elif chosen_by == "f1":
        reason = ", set for the best balance of PPV and sensitivity (the highest F1)"
    else:
        target = threshold.get("target", threshold["target_specificity"])
        reason = f", set for a {_RATE_LABELS[chosen_by]} of {100 * target:.3g}%"
    value = f"{threshold['value']:.3f}"
    if value in ("0.000", "1.000") and "log_odds" in threshold:
        value += f" (log-odds {threshold['log_odds']:.1f})"
    return f"The threshold is {value}{reason}."


def describe_list(result: Report | Evaluation) -> list[str]:
    """Compare the patient list with the code rule, in at most one sentence."""
    accuracy = _compare_rates_with_rule(result)
    if not _is_report(result) or not (counts := result.get("patient_list")):
        if accuracy is None:
            return []
        return [f"Compared with listing everyone who has an anchor code, {accuracy}."]
    unit = "rows" if result["data"]["rows"] > result["data"]["patients"] else "patients"
    size = f"The list has about {counts['flagged']:,} {unit}"
    if counts["with_anchor"] is None:
        return [f"{size}."]
    change = (
        f"{size}: compared with listing the {counts['with_anchor']:,} who have an anchor code, it "
        f"adds {counts['added']:,} and drops {counts['dropped']:,}"
    )
    if accuracy:
        return [f"{change}, and {accuracy}."]
    if counts["added"] or counts["dropped"]:
        return [f"{change}, and there are no reviewed charts yet to show whether that is better."]
    return [f"{change}."]


def _is_report(result: Report | Evaluation) -> TypeIs[Report]:
    return "data" in result


def _compare_rates_with_rule(result: Report | Evaluation) -> str | None:
    model, rule = result.get("estimates"), result.get("rules", {}).get("one_or_more")
    if not model or not rule:
        return None
    changes = [
        _describe_change(
            _RATE_LABELS[name], f"{rule[name]['value']:.0%}", f"{model[name]['value']:.0%}"
        )
        for name in ("sensitivity", "ppv")
        if rule[name]["value"] is not None and model[name]["value"] is not None
    ]
    if not changes:
        return None
    where = "on the reviewed charts"
    if result["design"] and result["design"]["not_covered"]:
        where = "in the part of the cohort that the charts cover"
    return f"{where} {' and '.join(changes)}"


def _describe_change(rate: str, before: str, after: str) -> str:
    return (
        f"{rate} stays at {after}" if before == after else f"{rate} goes from {before} to {after}"
    )


def describe_recalibration(report: Report) -> list[str]:
    recalibration = report.get("recalibration")
    if not recalibration:
        return []
    if recalibration["by"] == "charts":
        changed = "γ and of the levels," if "graded" in report else "γ"
        return [
            f"Recalibrated on {recalibration.get('labelled', 0):,} new charts, which give the "
            f"results below. They changed only the calibration of {changed} and the threshold."
        ]
    line = f"Recalibrated to another {recalibration['by']}."
    if report.get("estimates"):
        line += " The results are estimated from the earlier charts."
    return [line]


def _describe_prevalence(prevalence: Estimate) -> str:
    if prevalence["value"] is None:
        return "The prevalence cannot be estimated from these charts."
    if prevalence["low"] == prevalence["high"]:
        return f"The prevalence is {prevalence['value']:.1%}, as given."
    return (
        f"The prevalence is {prevalence['value']:.1%} (95% interval {prevalence['low']:.1%} to "
        f"{prevalence['high']:.1%})."
    )


def _estimate_tables(estimates: Estimates, result: Report | Evaluation) -> list[CardTable]:
    """Build the table of the model's and the code rules' rates, and a table for each subgroup."""
    lists: dict[str, RateEstimates] = {"this model": estimates}
    for rule, rates in result.get("rules", {}).items():
        lists[RULES[rule]] = rates
    labels: dict[RateName, str] = {**_RATE_LABELS, "f1": "F1"}
    rows = [
        [name, *(_format_percentage(rates.get(rate)) for rate in labels)]
        for name, rates in lists.items()
    ]
    title = "At the threshold, in percent, with 95% intervals"
    tables = [CardTable.of(title, ["", *labels.values()], rows)]
    header = ["", "charts", "AUC", "prevalence", "sensitivity", "PPV"]
    for name, levels in result.get("subgroups", {}).items():
        tables.append(CardTable.of(f"By {name}", header, map(_subgroup_row, levels)))
    return tables


def _subgroup_row(subgroup: SubgroupMetrics) -> list[object]:
    estimates = subgroup["estimates"]
    if subgroup["withheld"] or estimates is None:
        return [subgroup["level"], "too few", "", "", "", ""]
    return [
        subgroup["level"],
        subgroup["charts"],
        None if subgroup["auc"] is None else _format_interval(subgroup["auc"]),
        *(_format_percentage(estimates[name]) for name in ("prevalence", "sensitivity", "ppv")),
    ]


def _metrics_table(title: str, models: Mapping[str, ScoreMetrics]) -> CardTable:
    rows = [
        [model, *(_format_interval(metrics[name]) for name in ("auc", "pr_auc", "brier"))]
        for model, metrics in models.items()
    ]
    return CardTable.of(title, ["", "AUC", "PR-AUC", "Brier"], rows)


def _threshold_table(title: str, points: Iterable[tuple[float, Rates]]) -> CardTable:
    rows = [[threshold, *(rates[name] for name in _RATE_LABELS)] for threshold, rates in points]
    return CardTable.of(title, ["threshold", *_RATE_LABELS.values()], rows)


def _format_percentage(estimate: Estimate | None) -> str | None:
    if estimate is None or estimate["value"] is None:
        return None
    value, low, high = 100 * estimate["value"], 100 * estimate["low"], 100 * estimate["high"]
    return f"{value:.0f} ({low:.0f}–{high:.0f})"


def _format_interval(metric: Interval) -> str:
    return f"{_format_cell(metric['value'])} ({metric['low']:.2f}–{metric['high']:.2f})"


def _format_cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.3f}"
    if isinstance(value, int):
        return f"{value:,}"
    return "–" if value is None else str(value)


def _html_element(name: str, text: str) -> str:
    # Jupyter would render the text between two dollar signs as mathematics.
    return f"<{name}>{escape(text).replace('$', '<span>$</span>')}</{name}>"

"""A report as lines and tables of text, which a terminal and a notebook each lay out."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

Figures = Mapping[str, Any]
_METRICS = {"auc": "AUC", "pr_auc": "PR-AUC", "brier": "Brier"}
_RATES = {"sensitivity": "sensitivity", "specificity": "specificity", "ppv": "PPV", "npv": "NPV"}
_LIST_RATES = {**_RATES, "f1": "F1"}
RULES = {"one_or_more": "one or more anchor codes", "two_or_more": "two or more anchor codes"}
COMPARED = {
    "supervised_start": "this model before EM",
    "without_labels": "the anchors alone, with no labels",
    "ridge": "ridge logistic regression",
}
MOST_CODES = 10


@dataclass(frozen=True)
class CardTable:
    title: str
    header: Sequence[str]
    rows: list[list[str]]

    @classmethod
    def of(cls, title: str, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> "CardTable":
        return cls(title, header, [[_cell(value) for value in row] for row in rows])


@dataclass(frozen=True)
class Card:
    lines: list[str]
    tables: list[CardTable]
    warnings: Sequence[Figures]
    last_line: str | None = None

    def to_html(self, title: str) -> str:
        """With the warnings first, and no style that a notebook's theme could clash with."""
        parts = [_tag("h3", title), *(_tag("p", line) for line in self.lines)]
        if self.warnings:
            items = "".join(_tag("li", warning["message"]) for warning in self.warnings)
            style = "border-left: 4px solid #c77700; padding-left: 1em"
            parts.append(f'<div style="{style}"><strong>Warnings</strong><ul>{items}</ul></div>')
        for table in filter(lambda table: table.rows, self.tables):
            head = "".join(_tag("th", name) for name in table.header)
            rows = ("".join(_tag("td", cell) for cell in row) for row in table.rows)
            body = "".join(f"<tr>{row}</tr>" for row in rows)
            parts.append(_tag("h4", table.title))
            parts.append(f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>")
        return f"<div>{''.join(parts)}</div>"


def report_card(report: Figures) -> Card:
    lines = [
        *describe_data(report["data"], report["embedding_coverage"]),
        *describe_answers(report["data"]),
        *describe_anchors(report.get("anchors", [])),
        f"Method {report['method']}, rank {report['cohort']['rank']}.",
        f"EM steps kept: {report['em']['steps']} ({report['em']['stopped']}).",
        *describe_recalibration(report),
        *([report["design"]["description"]] if report.get("design") else []),
        describe_threshold(report["threshold"]),
        *describe_list(report),
    ]
    tables = []
    if report["performance"] is not None:
        others = {COMPARED.get(name, name): m for name, m in report["comparison"].items()}
        title = "Performance" if "recalibration" in report else "Out of fold"
        tables.append(_metrics(title, {"this model": report["performance"], **others}))
    if report.get("estimates"):
        lines.append(_prevalence(report))
        tables += _estimates(report)
    elif report["performance"] is not None:
        tables.append(_thresholds("At the threshold", [report["threshold"]]))
    codes = report["top_codes"][:MOST_CODES]
    rows = [
        [c["code"], c["weight"], "anchor" if c["anchor"] else "", c.get("name") or ""]
        for c in codes
    ]
    tables.append(CardTable.of("Codes that weigh most", ["code", "weight", "", "name"], rows))
    return Card(lines, tables, report["warnings"])


def evaluation_card(figures: Figures) -> Card:
    lines = [
        f"{figures['rows']:,} labelled rows, of which {figures['positives']:,} cases.",
        *describe_answers(figures),
        figures["design"]["description"],
        f"The model's threshold is {figures['at_threshold']['threshold']:.3f}.",
        *describe_list(figures),
        _prevalence(figures),
    ]
    tables = [
        _metrics("Performance", {"this model": figures}),
        *_estimates(figures),
        _thresholds("At other thresholds", figures["thresholds"]),
    ]
    return Card(lines, tables, figures["warnings"])


def sample_card(summary: Figures) -> Card:
    earlier = f", and carried {summary['earlier']:,} over" * bool(summary["earlier"])
    lines = [
        f"Drew {summary['new']:,} charts{earlier}. Hide the two sampling columns from reviewers, "
        "and keep every row, even one that is left blank."
    ]
    names = {"prevalence": "prevalence", **_RATES}
    rows = (
        [each["charts"], round(each["cases"]), *(f"±{50 * each[name]:.2g}" for name in names)]
        for each in summary["precision"]
    )
    title = "If the score is right: the cases, and the 95% intervals in percentage points"
    return Card(
        lines,
        [CardTable.of(title, ["charts", "cases", *names.values()], rows)],
        summary["warnings"],
    )


def describe_data(data: Figures | None, coverage: Figures | None) -> list[str]:
    lines = []
    if data is not None:
        labels = f"{data['labelled']:,} labelled, of which {data['positives']:,} cases"
        lines.append(
            f"{data['rows']:,} rows of {data['patients']:,} patients, {data['codes']:,} codes "
            f"({data['layout']}); {labels if data['labelled'] else 'no labels yet'}."
        )
        if data.get("rare_codes"):
            lines.append(f"{data['rare_codes']:,} codes are too rare to be kept.")
    if coverage is not None:
        lines.append(
            f"The embeddings cover {coverage['covered']:,} of {coverage['codes']:,} codes."
        )
    return lines


def describe_answers(data: Figures) -> list[str]:
    lines = []
    if data.get("unsure") or data.get("unanswered"):
        lines.append(
            f"Left out: {data.get('unsure', 0):,} charts marked unsure, and "
            f"{data.get('unanswered', 0):,} drawn but blank."
        )
    if agreement := data.get("agreement"):
        kappa = "" if agreement["kappa"] is None else f" (κ = {agreement['kappa']:.2f})"
        lines.append(
            f"Reviewers agree on {agreement['agreed']:,} of {agreement['charts']:,} charts with "
            f"several labels{kappa}."
        )
    return lines


def describe_anchors(anchors: Iterable[Figures]) -> list[str]:
    return [
        f"{each['anchor']} adds up {', '.join([*each['codes'], 'any rarer code that starts so'])}."
        for each in anchors
        if each["codes"] != [each["anchor"]]
    ]


def describe_threshold(chosen: Figures) -> str:
    kind, target = (
        chosen.get("chosen_by", "specificity"),
        chosen.get("target", chosen["target_specificity"]),
    )
    reason = ""
    if kind == "f1":
        reason = ", set for the best balance of PPV and sensitivity (the highest F1)"
    elif kind != "value":
        reason = f", set for a {_RATES[kind]} of {100 * target:.3g}%"
    value = f"{chosen['value']:.3f}"
    if value in ("0.000", "1.000") and "log_odds" in chosen:
        value += f" (log-odds {chosen['log_odds']:.1f})"
    return f"The threshold is {value}{reason}."


def describe_list(figures: Figures) -> list[str]:
    """What the list gains and loses against the code rule, in one sentence."""
    counts, accuracy = figures.get("patient_list"), _list_against_rule(figures)
    if not counts:
        opening = "Compared with listing everyone who has an anchor code"
        return [f"{opening}, {accuracy}."] if accuracy else []
    data = figures.get("data")
    unit = "rows" if data and data["rows"] > data["patients"] else "patients"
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
        return [f"{change}, and no reviewed charts show yet whether that is better."]
    return [f"{change}."]


def _list_against_rule(figures: Figures) -> str | None:
    model, rule = figures.get("estimates"), figures.get("rules", {}).get("one_or_more")
    if not model or not rule:
        return None
    changes = [
        f"{_RATES[rate]} goes from {rule[rate]['value']:.0%} to {model[rate]['value']:.0%}"
        for rate in ("sensitivity", "ppv")
        if rule[rate]["value"] is not None and model[rate]["value"] is not None
    ]
    where = "on the reviewed charts"
    if figures["design"]["not_covered"]:
        where = "in the part of the cohort that the charts cover"
    return f"{where} {' and '.join(changes)}" if changes else None


def describe_recalibration(report: Figures) -> list[str]:
    if not (done := report.get("recalibration")):
        return []
    if done["by"] == "charts":
        return [
            f"Recalibrated on {done.get('labelled', 0):,} new charts, which give the figures "
            "below. They set only the level of γ and the threshold."
        ]
    change = "to another prevalence" if done["by"] == "prevalence" else "to another threshold"
    source = " The figures are read from the earlier charts." * bool(report.get("estimates"))
    return [f"Recalibrated {change}.{source}"]


def _prevalence(figures: Figures) -> str:
    found = figures["estimates"]["prevalence"]
    if found["value"] is None:
        return "These charts cannot tell the prevalence."
    if found["low"] == found["high"]:
        return f"The prevalence is {found['value']:.1%}, as given."
    return (
        f"The prevalence is {found['value']:.1%} (95% interval {found['low']:.1%} to "
        f"{found['high']:.1%})."
    )


def _estimates(figures: Figures) -> list[CardTable]:
    flags = {
        "this model": figures["estimates"],
        **{RULES[k]: v for k, v in figures.get("rules", {}).items()},
    }
    rows = [[name, *(_share(found.get(k)) for k in _LIST_RATES)] for name, found in flags.items()]
    title = "At the threshold, in percent, with 95% intervals"
    tables = [CardTable.of(title, ["", *_LIST_RATES.values()], rows)]
    shown = ("prevalence", "sensitivity", "ppv")
    for name, levels in figures.get("subgroups", {}).items():
        rows = [
            [each["level"], "too few", "", "", "", ""]
            if each["withheld"]
            else [
                each["level"],
                each["charts"],
                each["auc"] and _interval(each["auc"]),
                *(_share(each["estimates"][k]) for k in shown),
            ]
            for each in levels
        ]
        tables.append(
            CardTable.of(
                f"By {name}", ["", "charts", "AUC", "prevalence", "sensitivity", "PPV"], rows
            )
        )
    return tables


def _share(estimate: Figures | None) -> str | None:
    if estimate is None or estimate["value"] is None:
        return None
    return "{:.0f} ({:.0f}–{:.0f})".format(
        *(100 * estimate[part] for part in ("value", "low", "high"))
    )


def _interval(metric: Figures) -> str:
    return f"{_cell(metric['value'])} ({metric['low']:.2f}–{metric['high']:.2f})"


def _metrics(title: str, models: Mapping[str, Figures]) -> CardTable:
    rows = [[name, *(_interval(figures[m]) for m in _METRICS)] for name, figures in models.items()]
    return CardTable.of(title, ["", *_METRICS.values()], rows)


def _thresholds(title: str, rows: Iterable[Figures]) -> CardTable:
    cells = [[row.get("threshold", row.get("value")), *map(row.get, _RATES)] for row in rows]
    return CardTable.of(title, ["threshold", *_RATES.values()], cells)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.3f}"
    if isinstance(value, int):
        return f"{value:,}"
    return "–" if value is None else str(value)


def _tag(name: str, text: str) -> str:
    # Jupyter would set whatever stands between two dollar signs as mathematics.
    return f"<{name}>{escape(text).replace('$', '<span>$</span>')}</{name}>"

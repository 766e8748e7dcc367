"""A report as lines and tables of text, which a terminal and a notebook each lay out."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

Figures = Mapping[str, Any]
_METRICS = {"auc": "AUC", "pr_auc": "PR-AUC", "brier": "Brier"}
_RATES = {"sensitivity": "sensitivity", "specificity": "specificity", "ppv": "PPV", "npv": "NPV"}
MOST_CODES = 10


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: list[list[str]]

    @classmethod
    def of(cls, title: str, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> "Table":
        return cls(title, header, [[_cell(value) for value in row] for row in rows])


@dataclass(frozen=True)
class Card:
    lines: list[str]
    tables: list[Table]
    warnings: Sequence[Figures]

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
        f"Method {report['method']}, rank {report['cohort']['rank']}.",
        f"EM steps kept: {report['em']['steps']} ({report['em']['stopped']}).",
    ]
    tables = []
    if report["performance"] is not None:
        others = {name.replace("_", " "): m for name, m in report["comparison"].items()}
        tables.append(_metrics("Out of fold", {"this model": report["performance"], **others}))
    chosen = report["threshold"]
    title = f"Threshold, for a specificity of {chosen['target_specificity']:g}"
    tables.append(_thresholds(title, [chosen]))
    codes = report["top_codes"][:MOST_CODES]
    rows = [[code["code"], code["weight"], "anchor" if code["anchor"] else ""] for code in codes]
    tables.append(Table.of("Codes that weigh most", ["code", "weight", ""], rows))
    return Card(lines, tables, report["warnings"])


def evaluation_card(figures: Figures) -> Card:
    lines = [f"{figures['rows']:,} labelled rows, of which {figures['positives']:,} cases."]
    tables = [
        _metrics("Performance", {"this model": figures}),
        _thresholds("At the model's threshold", [figures["at_threshold"]]),
        _thresholds("At other thresholds", figures["thresholds"]),
    ]
    return Card(lines, tables, figures["warnings"])


def describe_data(data: Figures | None, coverage: Figures | None) -> list[str]:
    lines = []
    if data is not None:
        lines.append(
            f"{data['rows']:,} rows of {data['patients']:,} patients, {data['codes']:,} codes "
            f"({data['layout']}); {data['labelled']:,} labelled, of which "
            f"{data['positives']:,} cases."
        )
    if coverage is not None:
        lines.append(
            f"The embeddings cover {coverage['covered']:,} of {coverage['codes']:,} codes."
        )
    return lines


def _metrics(title: str, models: Mapping[str, Figures]) -> Table:
    rows = [[name, *(_interval(figures[m]) for m in _METRICS)] for name, figures in models.items()]
    return Table.of(title, ["", *_METRICS.values()], rows)


def _thresholds(title: str, rows: Iterable[Figures]) -> Table:
    cells = [[row.get("threshold", row.get("value")), *map(row.get, _RATES)] for row in rows]
    return Table.of(title, ["threshold", *_RATES.values()], cells)


def _interval(metric: Figures) -> str:
    return f"{_cell(metric['value'])} ({metric['low']:.2f}–{metric['high']:.2f})"


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.3f}"
    if isinstance(value, int):
        return f"{value:,}"
    return "–" if value is None else str(value)


def _tag(name: str, text: str) -> str:
    # Jupyter would set whatever stands between two dollar signs as mathematics.
    return f"<{name}>{escape(text).replace('$', '<span>$</span>')}</{name}>"

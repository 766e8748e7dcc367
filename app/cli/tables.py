"""Reports as tables for a terminal."""

import shlex
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from app.cli.terminal import printable, warn

Figures = Mapping[str, Any]
_METRICS = {"auc": "AUC", "pr_auc": "PR-AUC", "brier": "Brier"}
_RATES = {"sensitivity": "sensitivity", "specificity": "specificity", "ppv": "PPV", "npv": "NPV"}
_MOST_CODES = 10


def _say(text: str) -> None:
    Console(markup=False, highlight=False, emoji=False).print(printable(text), soft_wrap=True)


def _table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 1, 0, 0))
    for name in header:
        table.add_column(name, overflow="fold")
    for row in rows:
        table.add_row(*map(_cell, row))
    if table.row_count:
        console = Console(markup=False, highlight=False, emoji=False)
        console.print(f"\n{title}", style="bold")
        console.print(table)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.3f}"
    if isinstance(value, int):
        return f"{value:,}"
    return "–" if value is None else printable(value)


def _metrics(title: str, models: Mapping[str, Figures]) -> None:
    def interval(metric: Figures) -> str:
        return f"{_cell(metric['value'])} ({metric['low']:.2f}–{metric['high']:.2f})"

    rows = [[name, *(interval(figures[m]) for m in _METRICS)] for name, figures in models.items()]
    _table(title, ["", *_METRICS.values()], rows)


def _thresholds(title: str, rows: Iterable[Figures]) -> None:
    cells = [[row.get("threshold", row.get("value")), *map(row.get, _RATES)] for row in rows]
    _table(title, ["threshold", *_RATES.values()], cells)


def _cohort(data: Figures) -> None:
    _say(
        f"{data['rows']:,} rows of {data['patients']:,} patients, {data['codes']:,} codes "
        f"({data['layout']}); {data['labelled']:,} labelled, of which {data['positives']:,} cases."
    )


def _coverage(coverage: Figures | None) -> None:
    if coverage is not None:
        _say(f"The embeddings cover {coverage['covered']:,} of {coverage['codes']:,} codes.")


def show_report(report: Figures) -> None:
    _cohort(report["data"])
    _coverage(report["embedding_coverage"])
    _say(f"Method {report['method']}, rank {report['cohort']['rank']}.")
    _say(f"EM steps kept: {report['em']['steps']} ({report['em']['stopped']}).")
    if report["performance"] is not None:
        others = {name.replace("_", " "): m for name, m in report["comparison"].items()}
        _metrics("Out of fold", {"this model": report["performance"], **others})
    chosen = report["threshold"]
    _thresholds(f"Threshold, for a specificity of {chosen['target_specificity']:g}", [chosen])
    codes = report["top_codes"][:_MOST_CODES]
    rows = [[code["code"], code["weight"], "anchor" if code["anchor"] else ""] for code in codes]
    _table("Codes that weigh most", ["code", "weight", ""], rows)
    warn(report["warnings"])


def show_evaluation(figures: Figures) -> None:
    _say(f"{figures['rows']:,} labelled rows, of which {figures['positives']:,} cases.")
    _metrics("Performance", {"this model": figures})
    _thresholds("At the model's threshold", [figures["at_threshold"]])
    _thresholds("At other thresholds", figures["thresholds"])
    warn(figures["warnings"])


def show_suggestions(suggestions: Figures) -> None:
    charts = suggestions["charts"]
    header = [name for name, value in charts[0].items() if value is not None]
    title = f"Charts to review next, of {suggestions['unlabelled']:,} unlabelled"
    _table(title, header, ([chart[name] for name in header] for chart in charts))
    warn(suggestions["warnings"])


def show_inspection(found: Figures) -> None:
    if found["summary"] is not None:
        _cohort(found["summary"])
    _coverage(found["embedding_coverage"])
    files = (
        [
            f["role"],
            f["format"],
            f["encoding"],
            f["delimiter"] and repr(f["delimiter"]),
            f["header_row"],
        ]
        for f in found["files"]
    )
    _table("Files", ["file", "format", "encoding", "delimiter", "header row"], files)
    notable = [c for c in found["columns"] if c["role"] != "code" or c["kind"] != "count"]
    columns = ([c["name"], c["role"], c["kind"], c["blank"]] for c in notable[:40])
    _table(
        "Columns other than counts (first rows)", ["column", "used as", "holds", "blank"], columns
    )
    covariates = (
        [c["name"], "log(1 + value)" if c["log"] else c["kind"], ", ".join(c["levels"])]
        for c in found["covariates"]
    )
    _table("Covariates", ["covariate", "read as", "levels"], covariates)
    codes = ([c["code"], c["rows"], c["total"]] for c in found["codes"][:_MOST_CODES])
    _table("Commonest codes", ["code", "rows", "total"], codes)
    if found["columns"]:
        flags = [
            f"--{name.replace('_', '-')} " + shlex.quote(",".join(v) if isinstance(v, list) else v)
            for name, v in found["suggested_config"].items()
            if v
        ]
        _say("Suggested flags: " + " ".join(flags))
    warn(found["warnings"])

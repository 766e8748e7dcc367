"""Reports as tables for a terminal."""

import shlex

from rich import box
from rich.console import Console
from rich.table import Table as Grid

from app.cli.terminal import printable, warn
from score_ehr.report.card import (
    MOST_CODES,
    Card,
    CardTable,
    Figures,
    describe_anchors,
    describe_answers,
    describe_data,
)


def show(card: Card) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    for line in card.lines:
        console.print(printable(line), soft_wrap=True)
    for table in filter(lambda table: table.rows, card.tables):
        grid = Grid(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 1, 0, 0))
        for name in table.header:
            grid.add_column(printable(name), overflow="fold")
        for row in table.rows:
            grid.add_row(*map(printable, row))
        console.print(f"\n{printable(table.title)}", style="bold")
        console.print(grid)
    if card.last_line:
        console.print(printable(card.last_line), soft_wrap=True)
    warn(card.warnings)


def suggestions_card(suggestions: Figures) -> Card:
    charts = suggestions["charts"]
    header = [name for name, value in charts[0].items() if value is not None]
    title = f"Charts to review next, of {suggestions['unlabelled']:,} unlabelled"
    table = CardTable.of(title, header, ([chart[name] for name in header] for chart in charts))
    return Card([suggestions["advice"]], [table], suggestions["warnings"])


def _first_names(entry: Figures, most: int = 5) -> str:
    names = [name or "(no name)" for name in entry["names"][:most]]
    return ", ".join(names) + ", …" * (0 < len(names) < entry["number"])


def inspection_card(found: Figures) -> Card:
    lines = describe_data(found["summary"], found["embedding_coverage"])
    lines += [*describe_answers(found["summary"] or {}), *describe_anchors(found["anchors"])]
    suggested = None
    if found["columns"]:
        flags = [
            f"--{name.replace('_', '-')} " + shlex.quote(",".join(v) if isinstance(v, list) else v)
            for name, v in found["suggested_config"].items()
            if v
        ]
        suggested = "Suggested flags: " + " ".join(flags)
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
    notable = [c for c in found["columns"] if c["role"] != "code" or c["kind"] != "count"]
    columns = ([c["name"], c["role"], c["kind"], c["blank"]] for c in notable[:40])
    covariates = (
        [c["name"], "log(1 + value)" if c["log"] else c["kind"], ", ".join(c["levels"])]
        for c in found["covariates"]
    )
    codes = (
        [c["code"], c["rows"], c["total"], c["name"] or ""] for c in found["codes"][:MOST_CODES]
    )
    account = (
        [
            e["file"],
            f"{e['number']:,} {e['unit']}",
            e["fate"] if e["used"] else f"left out: {e['fate']}",
            _first_names(e),
        ]
        for e in found["account"]
    )
    tables = [
        CardTable.of("Files", ["file", "format", "encoding", "delimiter", "header row"], files),
        CardTable.of(
            "Columns other than counts (first rows)",
            ["column", "used as", "holds", "blank"],
            columns,
        ),
        CardTable.of("Covariates", ["covariate", "read as", "levels"], covariates),
        CardTable.of("Commonest codes", ["code", "rows", "total", "name"], codes),
        CardTable.of("What became of everything", ["in", "what", "fate", "which"], account),
    ]
    return Card(lines, tables, found["warnings"], suggested)

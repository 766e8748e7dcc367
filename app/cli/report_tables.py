"""Format and print reports as tables for a terminal."""

import csv
import io
import json
import shlex
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar, cast

import typer
from rich import box
from rich.console import Console
from rich.table import Table as Grid

from app.cli.flags import flag_name
from app.cli.terminal import printable, warn
from score_ehr.errors import format_examples
from score_ehr.report.card import (
    Card,
    CardTable,
    describe_anchors,
    describe_answers,
    describe_data,
)
from score_ehr.report.raw_tables import mappings_table

if TYPE_CHECKING:
    from model_core.diagnostics import Diagnostic
    from score_ehr.report.data_summary import DataSummary
    from score_ehr.workflows.inspect import Inspection

MAX_CODES = 10
MAX_COLUMNS = 40
MAX_EXAMPLES = 5


Result = TypeVar("Result")


def print_result(result: Result, make_card: Callable[[Result], Card], as_json: bool) -> None:
    if as_json:
        typer.echo(json.dumps(result, indent=2))
    else:
        print_card(make_card(result))


def print_card(card: Card) -> None:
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
    warn(cast("Iterable[Diagnostic]", card.warnings))


def suggestions_card(suggestions: Mapping[str, Any]) -> Card:
    charts = suggestions["charts"]
    header = [name for name, value in charts[0].items() if value is not None]
    title = f"Charts to review next, of {suggestions['unlabelled']:,} unlabelled"
    table = CardTable.of(title, header, ([chart[name] for name in header] for chart in charts))
    return Card([suggestions["advice"]], [table], suggestions["warnings"])


def inspection_card(inspection: "Inspection") -> Card:
    lines = [*_describe_counts(inspection), *describe_anchors(inspection["anchors"])]
    tables = [
        _files_table(inspection),
        mappings_table({table["name"]: table["mapping"] for table in inspection["tables"]}),
        _questions_table(inspection),
        _columns_table(inspection),
        _covariates_table(inspection),
        _analytes_table(inspection),
        _codes_table(inspection),
        _account_table(inspection),
    ]
    return Card(lines, tables, inspection["warnings"], _suggested_flags(inspection))


def _describe_counts(inspection: "Inspection") -> list[str]:
    """Describe the cohort's size. For rejected files, only some of the counts may be known."""
    summary = inspection["summary"]
    if summary["codes"] is not None:
        coverage = inspection["embedding_coverage"]
        return [*describe_data(cast("DataSummary", summary), coverage), *describe_answers(summary)]
    if summary["rows"] is not None and summary["patients"] is not None:
        return [f"{summary['rows']:,} rows of {summary['patients']:,} patients were read."]
    return []


def _suggested_flags(inspection: "Inspection") -> str | None:
    if not inspection["columns"]:
        return None
    flags = []
    for name, value in inspection["suggested_config"].items():
        is_absent_label = name == "label" and all(c["name"] != value for c in inspection["columns"])
        if value and not is_absent_label:
            text = _comma_separated(value) if isinstance(value, list) else str(value)
            flags.append(f"{flag_name(name)} {shlex.quote(text)}")
    return "Suggested flags: " + " ".join(flags)


def _comma_separated(names: list[str]) -> str:
    """Quote a name that has a comma, such as `Glucose, serum`, as the flags expect."""
    line = io.StringIO()
    csv.writer(line).writerow(names)
    return line.getvalue().removesuffix("\r\n")


def _files_table(inspection: "Inspection") -> CardTable:
    rows = []
    for file in inspection["files"]:
        delimiter = repr(file["delimiter"]) if file["delimiter"] else None
        rows.append([file["role"], file["format"], file["encoding"], delimiter, file["header_row"]])
    return CardTable.of("Files", ["file", "format", "encoding", "delimiter", "header row"], rows)


def _questions_table(inspection: "Inspection") -> CardTable:
    rows = [
        [table["name"], field, format_examples(columns, MAX_COLUMNS)]
        for table in inspection["tables"]
        for field, columns in table["questions"].items()
    ]
    title = "Questions to answer in --sources (--write-sources writes a file to start from)"
    return CardTable.of(title, ["table", "which column is its", "it could be"], rows)


def _columns_table(inspection: "Inspection") -> CardTable:
    rows = [
        [column["name"], column["role"], column["kind"].replace("_", " "), column["blank"]]
        for column in inspection["columns"]
        if column["role"] != "code" or column["kind"] != "count"
    ]
    title = "Columns other than code counts (based on the first rows)"
    return CardTable.of(title, ["column", "used as", "contains", "blank"], rows[:MAX_COLUMNS])


def _covariates_table(inspection: "Inspection") -> CardTable:
    rows = []
    for covariate in inspection["covariates"]:
        read_as = "log(1 + value)" if covariate["log"] else covariate["kind"]
        rows.append([covariate["name"], read_as, ", ".join(covariate["levels"])])
    return CardTable.of("Covariates", ["covariate", "read as", "categories"], rows)


def _analytes_table(inspection: "Inspection") -> CardTable:
    names = {code["code"]: code["name"] for code in inspection["codes"]}
    rows = [
        [analyte["code"], analyte["unit"] or "not stated", names.get(analyte["code"]) or ""]
        for analyte in inspection["measurements"]
    ]
    title = "Codes whose lab values are used"
    if len(rows) > MAX_COLUMNS:
        title += f" (the first {MAX_COLUMNS}; --json lists all)"
    return CardTable.of(title, ["code", "unit", "name"], rows[:MAX_COLUMNS])


def _codes_table(inspection: "Inspection") -> CardTable:
    rows = [
        [code["code"], code["rows"], code["total"], code["name"] or ""]
        for code in inspection["codes"][:MAX_CODES]
    ]
    return CardTable.of("Most common codes", ["code", "rows", "total", "name"], rows)


def _account_table(inspection: "Inspection") -> CardTable:
    rows = []
    for entry in inspection["account"]:
        outcome = entry["fate"] if entry["used"] else f"left out: {entry['fate']}"
        examples = [name or "(no name)" for name in entry["names"][:MAX_EXAMPLES]]
        if 0 < len(examples) < entry["number"]:
            examples.append("…")
        amount = f"{entry['number']:,} {entry['unit']}"
        rows.append([entry["file"], amount, outcome, ", ".join(examples)])
    title = "How each file, column and row was used"
    return CardTable.of(title, ["file", "amount", "outcome", "examples"], rows)

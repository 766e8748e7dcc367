"""Print the results of a benchmark, and save them with a description of the machine."""

import json
import os
import platform
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.table import Table

CACHE = Path(__file__).parent / ".cache"


def save(name: str, figures: dict[str, Any]) -> None:
    machine = {"cores": os.cpu_count(), "system": platform.platform()}
    CACHE.mkdir(exist_ok=True)
    (CACHE / f"{name}.json").write_text(
        json.dumps({"machine": machine, **figures}, indent=1, default=float)
    )


def show(title: str, rows: list[dict[str, Any]]) -> None:
    """Print rows as a table, with the first row's keys as its header."""
    table = Table(*rows[0], title=title)
    for row in rows:
        table.add_row(*(_format_cell(row.get(column)) for column in rows[0]))
    Console(width=200, markup=False).print(table)


def _format_cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.3f}" if abs(value) < 100 else f"{value:,.0f}"
    return "" if value is None else str(value)

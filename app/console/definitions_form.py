"""The form fields for a panel's definitions: a file, and a table typed as CSV."""

import csv
import io
from collections.abc import Mapping
from typing import Any

from anyio import to_thread
from fastapi import Request

from app.service.stored_cohorts import scratch_folder
from app.web.uploaded_options import PHENOTYPES, read_phenotypes
from app.web.uploads import save_file
from score_ehr.io.definitions import LIST_FIELDS, SINGLE_FIELDS

PHENOTYPES_FILE = "phenotypes_file"


async def definitions_from_form(request: Request, fields: Mapping[str, str]) -> dict[str, Any]:
    """Return the typed definitions with those of the file, which replace any of the same name."""
    definitions: dict[str, Any] = {}
    async with scratch_folder() as folder:
        if text := fields.get(PHENOTYPES, "").strip():
            typed = folder / PHENOTYPES
            await to_thread.run_sync(typed.write_bytes, text.encode(errors="replace"))
            definitions |= await read_phenotypes(typed)
        if file := await save_file(await request.form(), PHENOTYPES_FILE, folder):
            definitions |= await read_phenotypes(file)
    return definitions


def definitions_to_form(definitions: Mapping[str, Any]) -> str:
    """Return the text of the typed table. A browser does not keep a chosen file."""
    # A job that was sent to the API may hold invalid definitions.
    rows = {name: d if isinstance(d, Mapping) else {} for name, d in definitions.items()}
    if not rows:
        return ""
    fields = [f for f in LIST_FIELDS | SINGLE_FIELDS if any(f in row for row in rows.values())]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["name", *fields])
    writer.writerows([name, *(_cell(row.get(f)) for f in fields)] for name, row in rows.items())
    return text.getvalue()


def _cell(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    cell = ";".join(map(str, value))
    # Without a semicolon, the cell would be split at its commas or bars.
    return f"{cell};" if len(value) == 1 and {",", "|"} & set(cell) else cell

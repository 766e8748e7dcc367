"""Form parts that set an option from a file: `sources`, `anchors_file` and `phenotypes`."""

from collections.abc import Collection
from pathlib import Path
from typing import Any, TypeVar

from anyio import to_thread
from pydantic import BaseModel

from app.web.http_errors import Problem
from score_ehr.diagnostics import CohortWarning
from score_ehr.io.cohort_files import ReadLimits
from score_ehr.io.definitions import read_definitions
from score_ehr.io.input_files import PARQUET, open_single
from score_ehr.io.read_context import ReadContext
from score_ehr.io.tables.sas_stata_spss import statistical_format
from score_ehr.options import CohortOptions
from score_ehr.workflows.anchors_from_file import with_listed_anchors

SOURCES, ANCHORS_FILE, PHENOTYPES = "sources", "anchors_file", "phenotypes"
MAX_CODE_LIST_BYTES = 2**20
# Unlike a cohort, these tables are read in the process that serves requests.
_SMALL_TABLE_LIMITS = ReadLimits(max_bytes=4 * 2**20, max_rows=100_000, max_counts=1_000_000)

Options = TypeVar("Options", bound=CohortOptions)


def option_parts(file_parts: Collection[str], schema: type[BaseModel] | None) -> list[str]:
    """Return the parts that a route accepts besides its files and `config`."""
    options = schema.model_fields if schema and "cohort" in file_parts else {}
    option_of_part = {SOURCES: "sources", ANCHORS_FILE: "anchors", PHENOTYPES: "phenotypes"}
    return [part for part, option in option_of_part.items() if option in options]


async def add_anchors(options: Options, code_list: Path | None) -> Options:
    """Return the options with the codes of an uploaded list among their anchors."""
    if code_list is None:
        return options
    return await to_thread.run_sync(_add_anchors, options, code_list)


async def read_phenotypes(table: Path) -> dict[str, dict[str, Any]]:
    """Return the definitions in an uploaded table."""
    return await to_thread.run_sync(_read_phenotypes, table)


def _read_phenotypes(table: Path) -> dict[str, dict[str, Any]]:
    _check_small(table, PHENOTYPES, "table of phenotypes")
    if not (definitions := read_definitions(table, ReadContext(limits=_SMALL_TABLE_LIMITS))):
        raise Problem(422, "The table of phenotypes has only a header.", field=PHENOTYPES)
    return definitions


def _check_small(table: Path, part: str, description: str) -> None:
    if table.stat().st_size > MAX_CODE_LIST_BYTES:
        detail = f"The {description} is larger than {MAX_CODE_LIST_BYTES:,} bytes."
        raise Problem(413, detail, field=part)
    with open_single(table, part, _SMALL_TABLE_LIMITS) as file:
        head = file.head(32)
    # In these formats, even a small file can need a lot of memory.
    if head.startswith(PARQUET) or statistical_format(head):
        raise Problem(422, f"Send the {description} as text, CSV or xlsx.", field=part)


def _add_anchors(options: Options, code_list: Path) -> Options:
    _check_small(code_list, ANCHORS_FILE, "list of anchors")
    options, warnings = with_listed_anchors(options, code_list, _SMALL_TABLE_LIMITS)
    for warning in warnings:
        # A job receives only the codes, so its report could not warn that they are wrong.
        if warning["code"] == CohortWarning.numeric_codes.name:
            raise Problem(422, warning["message"], field=ANCHORS_FILE)
    return options

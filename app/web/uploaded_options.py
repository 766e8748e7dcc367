"""Form parts that set an option from a file: `sources` and `anchors_file`."""

from collections.abc import Collection
from pathlib import Path
from typing import TypeVar

from anyio import to_thread
from pydantic import BaseModel

from app.web.http_errors import Problem
from score_ehr.diagnostics import CohortWarning
from score_ehr.io.cohort_files import ReadLimits
from score_ehr.io.input_files import PARQUET, open_single
from score_ehr.io.tables.sas_stata_spss import statistical_format
from score_ehr.options import CohortOptions
from score_ehr.workflows.listed_anchors import with_listed_anchors

SOURCES, ANCHORS_FILE = "sources", "anchors_file"
MAX_CODE_LIST_BYTES = 2**20
# Unlike a cohort, a code list is read in the process that serves requests.
_CODE_LIST_LIMITS = ReadLimits(max_bytes=4 * 2**20, max_rows=100_000, max_counts=1_000_000)

Options = TypeVar("Options", bound=CohortOptions)


def option_parts(file_parts: Collection[str], schema: type[BaseModel] | None) -> list[str]:
    """Return the parts that a route accepts besides its files and `config`."""
    options = schema.model_fields if schema and "cohort" in file_parts else {}
    option_of_part = {SOURCES: "sources", ANCHORS_FILE: "anchors"}
    return [part for part, option in option_of_part.items() if option in options]


async def add_anchors(options: Options, code_list: Path | None) -> Options:
    """Return the options with the codes of an uploaded list among their anchors."""
    if code_list is None:
        return options
    return await to_thread.run_sync(_add_anchors, options, code_list)


def _add_anchors(options: Options, code_list: Path) -> Options:
    if code_list.stat().st_size > MAX_CODE_LIST_BYTES:
        detail = f"The list of anchors is larger than {MAX_CODE_LIST_BYTES:,} bytes."
        raise Problem(413, detail, field=ANCHORS_FILE)
    with open_single(code_list, ANCHORS_FILE, _CODE_LIST_LIMITS) as file:
        head = file.head(32)
    # In these formats, even a small file can need a lot of memory.
    if head.startswith(PARQUET) or statistical_format(head):
        raise Problem(422, "Send the list of anchors as text, CSV or xlsx.", field=ANCHORS_FILE)
    options, warnings = with_listed_anchors(options, code_list, _CODE_LIST_LIMITS)
    for warning in warnings:
        # A job receives only the codes, so its report could not warn that they are wrong.
        if warning["code"] == CohortWarning.numeric_codes.name:
            raise Problem(422, warning["message"], field=ANCHORS_FILE)
    return options

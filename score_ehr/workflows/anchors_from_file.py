"""Add the codes of a code list to the anchors, so that no later step needs the file."""

from typing import TypeVar

from pydantic import ValidationError

from model_core.diagnostics import Diagnostic
from score_ehr.errors import file_error
from score_ehr.io.code_list import ROLE, read_code_list
from score_ehr.io.cohort_files import File, ReadLimits
from score_ehr.io.read_context import ReadContext
from score_ehr.options import CohortOptions

Options = TypeVar("Options", bound=CohortOptions)


def with_listed_anchors(
    options: Options,
    file: File | None,
    limits: ReadLimits = ReadLimits(),  # noqa: B008
) -> tuple[Options, list[Diagnostic]]:
    """Return the options with the list's codes after their own anchors, and any warnings."""
    if file is None:
        return options, []
    context = ReadContext(CohortOptions(encoding=options.encoding), limits)
    anchors = list(dict.fromkeys([*options.anchors, *read_code_list(file, context)]))
    stated = {name: getattr(options, name) for name in options.model_fields_set}
    try:
        return type(options)(**stated | {"anchors": anchors}), context.warnings
    except ValidationError as error:
        cause = error.errors()[0]["msg"]
        raise file_error(ROLE, f"its codes cannot be added to `anchors`. {cause}.") from None

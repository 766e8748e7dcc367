"""Find the human-readable name of each code."""

from collections.abc import Sequence

from score_ehr.cohort.cohort import Cohort
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import format_examples
from score_ehr.features.icd_names import icd_name
from score_ehr.io.cohort_files import File
from score_ehr.io.context import ReadContext
from score_ehr.io.input_files import open_single
from score_ehr.io.tables.formats import open_table
from score_ehr.spelling import Spellings

_MAX_NAME_LENGTH = 300
_CODE_COLUMNS = ("code", "concept_code", "phecode", "icd_code")
_DESCRIPTION_COLUMNS = (
    "name",
    "description",
    "concept_name",
    "display",
    "long_title",
    "phenotype",
    "label",
)


def find_code_names(
    codes: Sequence[str], file: File | None, cohort: Cohort, context: ReadContext
) -> dict[str, str]:
    """Take each name from `file`, or else the cohort's files, or else the ICD code lists."""
    listed = Spellings({} if file is None else _read_names(file, context))
    from_file = {
        code: listed.get_loosely(code) or listed.get(code.partition(":")[2]) for code in codes
    }
    if file is not None and not any(from_file.values()):
        context.warn(
            CohortWarning.code_names_unused,
            f"The code names file has no name for any of the codes, "
            f"such as {format_examples(codes, 3)}.",
        )
    names = {
        code: from_file[code] or cohort.code_names.get(code) or icd_name(code) for code in codes
    }
    return {
        code: " ".join(name.replace("\0", "").split())[:_MAX_NAME_LENGTH]
        for code, name in names.items()
        if name
    }


def _read_names(file: File, context: ReadContext) -> dict[str, str]:
    with open_single(file, "code_names", context.limits) as source:
        table = open_table(source, context)
        code, description = table.find(*_CODE_COLUMNS), table.find(*_DESCRIPTION_COLUMNS)
        if code is None or description is None:
            named = [position for position, name in enumerate(table.header) if name]
            if len(named) != 2:
                raise table.origin.error(
                    f"its columns are {format_examples(table.header)}. It needs exactly two "
                    "columns, the code and then its name, or columns named `code` and `name`."
                )
            code, description = named
        names: dict[str, str] = {}
        for batch in table.batches([code, description]):
            pairs = zip(batch.column(code).text, batch.column(description).text, strict=True)
            names.update(pair for pair in pairs if all(pair))
            context.limits.check("max_rows", len(names), "code_names")
        return names

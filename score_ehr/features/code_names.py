"""What codes mean, in words."""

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

MAX_NAME = 300
_CODE_NAMES = ("code", "concept_code", "phecode", "icd_code")
_TITLE_NAMES = (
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
    """From the file, else from the cohort's own files, else from the lists of ICD codes."""
    listed = Spellings({} if file is None else _read(file, context))
    given = {code: listed.get_loosely(code) or listed.get(code.partition(":")[2]) for code in codes}
    if file is not None and not any(given.values()):
        context.warn(
            CohortWarning.code_names_unused,
            f"The code names file names none of the codes, such as {format_examples(codes, 3)}.",
        )
    names = {code: given[code] or cohort.code_names.get(code) or icd_name(code) for code in codes}
    return {
        code: " ".join(name.replace("\0", "").split())[:MAX_NAME]
        for code, name in names.items()
        if name
    }


def _read(file: File, context: ReadContext) -> dict[str, str]:
    with open_single(file, "code_names", context.limits) as source:
        table = open_table(source, context)
        code, title = table.find(*_CODE_NAMES), table.find(*_TITLE_NAMES)
        if code is None or title is None:
            named = [position for position, name in enumerate(table.header) if name]
            if len(named) != 2:
                raise table.origin.error(
                    f"its columns are {format_examples(table.header)}. Give it two, the code "
                    f"and then its "
                    "name, or call those two `code` and `name`."
                )
            code, title = named
        names: dict[str, str] = {}
        for batch in table.batches([code, title]):
            pairs = zip(batch.column(code).text, batch.column(title).text, strict=True)
            names.update(pair for pair in pairs if all(pair))
            context.limits.check("max_rows", len(names), "code_names")
        return names

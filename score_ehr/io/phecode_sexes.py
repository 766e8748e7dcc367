"""Read which phecodes apply to one sex, from a table of information about them."""

import re

from score_ehr.io.cells import MISSING
from score_ehr.io.cohort_files import File
from score_ehr.io.definitions import ANY_SEX
from score_ehr.io.input_files import open_single
from score_ehr.io.read_context import ReadContext
from score_ehr.io.tables.formats import open_table
from score_ehr.spelling import fold_code

_SEXES = {"female": "female", "f": "female", "male": "male", "m": "male"}


def phecode_key(phecode: str) -> str:
    """Fold a phecode. A table that was read as numbers has 8.0 for 008, and 8.5 for 008.5."""
    return re.sub(r"^0+(?=\d)|\.0$", "", fold_code(phecode))


def read_sexes(file: File, context: ReadContext) -> dict[str, str]:
    """Return `female` or `male` by `phecode_key`. A table with no column `sex` gives none."""
    sexes = {}
    with open_single(file, "code_names", context.limits) as source:
        table = open_table(source, context)
        code, sex = table.find("phecode", "code"), table.find("sex")
        if code is None or sex is None:
            return {}
        for batch in table.batches([code, sex]):
            column = batch.column(sex)
            for row, phecode in enumerate(batch.column(code).text):
                word = (column.text[row] or "both").lower()
                if phecode and word in _SEXES:
                    sexes[phecode_key(phecode)] = _SEXES[word]
                elif phecode and word not in ANY_SEX and word not in MISSING:
                    raise column.error(row, "the sex must be Female, Male, Both or blank.")
    return sexes

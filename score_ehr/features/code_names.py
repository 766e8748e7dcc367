"""Find the human-readable name of each code."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cache
from itertools import chain

from score_ehr.cohort.cohort import Cohort
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import format_examples
from score_ehr.features.code_vocabularies import NONE, stripped_vocabularies
from score_ehr.features.encoding import Features
from score_ehr.features.icd_names import icd9_lists, icd_name
from score_ehr.io.cohort_files import File
from score_ehr.io.input_files import open_single
from score_ehr.io.read_context import ReadContext
from score_ehr.io.tables.formats import open_table
from score_ehr.spelling import Spellings
from score_ehr.vocabularies import VOCABULARY_COLUMN_NAMES, parse_vocabulary_cell

_MAX_NAME_LENGTH = 300
_CODE_COLUMNS = ("code", "concept_code", "phecode", "icd_code")
_DESCRIPTION_COLUMNS = (
    "name",
    "description",
    "concept_name",
    "display",
    "long_title",
    "phenotype",
    "phecode_string",
    "label",
)


def find_code_names(
    codes: Sequence[str], file: File | None, cohort: Cohort, context: ReadContext
) -> dict[str, str]:
    """Take each name from `file`, or else the cohort's files, or else the ICD code lists."""
    listed = Spellings({} if file is None else _read_names(file, context))
    qualified = _qualified_codes(cohort)
    uses = Counter(code.partition(":")[2] for code in cohort.codes)

    def listed_name(code: str) -> str | None:
        name = listed.get_loosely(qualified.get(code, code)) or listed.get_loosely(code)
        bare = code.partition(":")[2]
        # If several vocabularies have a code, a name for the bare code is wrong for some of them.
        return name or (listed.get(bare) if uses[bare] < 2 else None)

    from_file = {code: listed_name(code) for code in codes}
    if file is not None and not any(from_file.values()):
        context.warn(
            CohortWarning.code_names_unused,
            f"The code names file has no name for any of the codes, "
            f"such as {format_examples(codes, 3)}.",
        )
    icd9 = icd9_lists(qualified.values())
    names = {
        code: from_file[code]
        or cohort.code_names.get(code)
        or icd_name(qualified.get(code, code), icd9)
        for code in codes
    }
    return {
        code: " ".join(name.replace("\0", "").split())[:_MAX_NAME_LENGTH]
        for code, name in names.items()
        if name
    }


def column_descriptions(features: Features, names: Mapping[str, str]) -> dict[str, str]:
    """Add to the names of the codes those of the columns that describe their values."""
    codes = (features.codes[j] for j in features.code_of_each_column())
    return {
        column: names[code] + column.removeprefix(code)
        if column.startswith(f"{code} ")
        else names[code]
        for column, code in zip(features.columns, codes, strict=True)
        if code in names
    }


def _qualified_codes(cohort: Cohort) -> dict[str, str]:
    """Return each code with its vocabulary as a prefix, where that is known."""
    targets = set(chain.from_iterable(cohort.code_map.values()))
    codes = [code for code in cohort.codes if code not in targets]
    stripped = stripped_vocabularies(codes, cohort.counting.aliases)
    return {
        code: f"{min(stripped[code])}:{code}" if len(stripped.get(code, NONE)) == 1 else code
        for code in codes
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
        version = table.find(*VOCABULARY_COLUMN_NAMES) if len(table.header) > 2 else None
        parse_vocabulary = cache(parse_vocabulary_cell)
        for batch in table.batches([code, description, version]):
            pairs = list(zip(batch.column(code).text, batch.column(description).text, strict=True))
            names.update(pair for pair in pairs if all(pair))
            if version is not None:
                names.update(
                    (f"{vocabulary}:{bare}", name)
                    for (bare, name), cell in zip(pairs, batch.column(version).text, strict=True)
                    if bare and name and cell and (vocabulary := parse_vocabulary(cell))
                )
            context.limits.check("max_rows", len(names), "code_names")
        return names

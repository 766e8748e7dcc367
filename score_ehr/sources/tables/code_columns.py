"""Find the columns of a table that hold codes, from their names and their content."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np

from score_ehr.io.tables.base import Table
from score_ehr.sources.tables.sample import TableSample
from score_ehr.spelling import fold_column
from score_ehr.table_mapping import TableMapping
from score_ehr.vocabularies import kind_of, parse_vocabulary

CODE_NAMES = ("code", "concept_code", "concept_cd", "event_code")
# The generic prefixes, with the words that reveal them in the name of a column or a table.
_KINDS = {
    "PX": r"proc|prcdr|^p[rx]\d*$|cpt|hcpcs|opcs|^oper|treatment|surg|pcs",
    "RX": r"drug|medic(at|ine)|^meds?(name|code$|$)|^rx|ndc|^atc|prescri|pharm|prodcode|dispens",
    "LAB": r"loinc|^lab(?!el)|measure|vital|analyte|^test",
    "DX": r"^dx|dx(code|cd)?\d*$|diag|dgns|condition|problem",
}
# Patterns for a column's name, without case, punctuation or a final number.
_STANDARD_VOCABULARY = (
    r".*(icd|snomed|loinc|rxnorm|rxcui|ndc|cpt|hcpcs|opcs|phecode|ctv3).*|atc.*|read(v|code)?"
)
_CLINICAL_CODE = (
    r".*(dgns|prcdr|medcode|prodcode|itemid).*"
    r"|(\w*(prim|princ|sec|other|admit|disch)\w*)?(dx|p[rx]|diag|diagnos[ie]s|proc|procedure|oper|opertn)\d*s?"
    r"|.*(dx|px|diag|diagnosis|proc|procedure|drug|med|medication|lab|test|concept)(code|cd|id)s?"
)
TEST_NAMES = r"(lab|test|labtest|analyte|component|measurement)(name)?"
_DRUG_OR_TEST_NAME = rf"drug|medication|ingredient|(drug|med|medication|generic)name|{TEST_NAMES}"
_ANY_CODE = r".*(code|cd)s?"
DESCRIPTION_NAMES = r"(?!reason).*(desc|description|display|title|term|string)|(code|concept)name"
_SUGGESTIVE_NAME = "|".join(
    (_STANDARD_VOCABULARY, _CLINICAL_CODE, _DRUG_OR_TEST_NAME, _ANY_CODE, DESCRIPTION_NAMES)
)
_NOT_A_CODE = re.compile(
    r"version|vrsn|system|vocab|type|flag|ind$|status|seq|rank|priority|poa|desc|title|text"
    r"|date|time|dt$|unit|route|dose|qty|quantity|amount|amt|cost|zip|post|reason|modif|mdfr|value"
    r"|count|cnt|provider|payer|race|sex|gender|state|room|bed|ward|site"
)
# How strongly a column's name or content indicates codes.
_EXACT, _STANDARD, STRONG, _NAME, _CONTENT, _WEAK, _DESCRIPTION = 7, 6, 5, 4, 3, 2, 1


@dataclass(frozen=True)
class CodeColumns:
    """One column of codes, or a numbered series of them such as dx1 to dx25."""

    columns: tuple[str, ...]
    evidence: int
    prefix: str

    def as_entries(self, header: Sequence[str]) -> list[str]:
        """The columns for a mapping: a pattern if one selects exactly these."""
        pattern = re.sub(r"\d+(?=\D*$)", "*", self.columns[0])
        matches = tuple(header[position] for position in matching_columns(pattern, header))
        return (
            [pattern] if len(self.columns) > 2 and matches == self.columns else list(self.columns)
        )


def matching_columns(pattern: str, header: Sequence[str]) -> list[int]:
    """The positions that a pattern selects. Its `*` stands for a number if any column fits that."""
    if "*" not in pattern:
        return []
    numbered = re.compile(re.escape(pattern).replace(r"\*", r"[-_. ]?\d+"), re.IGNORECASE)
    return [p for p, name in enumerate(header) if numbered.fullmatch(name)] or [
        p for p, name in enumerate(header) if fnmatchcase(name.lower(), pattern.lower())
    ]


def code_positions(table: Table, mapping: TableMapping) -> dict[int, str]:
    """The position of each column of codes, with its prefix."""
    positions: dict[int, str] = {}
    for entry, prefix in mapping.code_entries:
        matches = [] if table.find(entry) is not None else matching_columns(entry, table.header)
        positions |= dict.fromkeys(matches or [table.require(entry, "set as `code`")], prefix)
    return positions


def sampled_columns(entry: str, sample: TableSample) -> list[str]:
    """The columns of the sample that an entry of `code` selects. There may be none."""
    header = sample.table.header
    return sample.named(re.escape(fold_column(entry))) or [
        header[p] for p in matching_columns(entry, header) if header[p] in sample.columns
    ]


def candidate_code_columns(sample: TableSample, taken: Collection[str | None]) -> list[CodeColumns]:
    """The columns that may hold codes, with the strongest evidence first."""
    series: dict[str, list[str]] = defaultdict(list)
    for column in sample.columns:
        if column not in taken:
            series[_without_number(column)].append(column)
    candidates = [
        CodeColumns(tuple(columns), evidence, prefix_for(sample, columns))
        for name, columns in series.items()
        if (evidence := _evidence(sample, name, columns))
    ]
    return sorted(candidates, key=lambda candidate: -candidate.evidence)


def choose_code_columns(
    sample: TableSample, candidates: list[CodeColumns]
) -> tuple[list[CodeColumns], list[CodeColumns]]:
    """Return the columns to count; or none, and the columns among which the user must choose."""
    if not candidates:
        return [], []
    best = candidates[0].evidence
    if best == _EXACT:
        return candidates[:1], []
    by_kind: dict[str, list[CodeColumns]] = defaultdict(list)
    candidates = [candidate for candidate in candidates if candidate.evidence >= min(best, STRONG)]
    # SNOMED has codes of every kind, so it may be a translation of any other column.
    are_comparable = best >= STRONG and all(c.prefix != "SNOMED" for c in candidates)
    for candidate in candidates:
        by_kind[kind_of(candidate.prefix) if are_comparable else ""].append(candidate)
    chosen = []
    for rivals in by_kind.values():
        # A principal or admitting diagnosis is usually repeated in the numbered columns.
        rivals = [rival for rival in rivals if len(rival.columns) > 1] or rivals
        if not _are_alternatives(sample, rivals):
            rivals = [rival for rival in rivals if rival.evidence == rivals[0].evidence]
        if not _are_alternatives(sample, rivals):
            return [], rivals
        chosen += rivals
    return chosen, []


def numbered_like(sample: TableSample, column: str) -> list[str]:
    """The series that this column starts, or else the column alone."""
    series = [
        other for other in sample.columns if _without_number(other) == _without_number(column)
    ]
    return series if series[:1] == [column] else [column]


def prefix_for(sample: TableSample, columns: Sequence[str]) -> str:
    column, table = fold_column(columns[0]), fold_column(sample.name)
    named = re.match(r"snomed|loinc|rxnorm|ndc|atc|cpt|cvx", column.replace("rxcui", "rxnorm"))
    if named and (vocabulary := parse_vocabulary(named[0])):
        return vocabulary
    kinds = (kind for name in (column, table) for kind in _KINDS if re.search(_KINDS[kind], name))
    kind = next(kinds, "DX" if "icd" in column or sample.holds_icd10(*columns) else None)
    revision = re.search(r"icd(9|10)", f"{column} {table}") if kind == "DX" else None
    # In some exports, the column named icd9 holds codes of both revisions.
    if revision and sample.holds_icd10(*columns) == (revision[1] == "10"):
        return f"ICD{revision[1]}CM"
    is_specific = re.fullmatch(f"{_STANDARD_VOCABULARY}|{_CLINICAL_CODE}", column)
    name = _without_number(columns[0]) if is_specific else sample.name
    return kind or re.sub(r"[^A-Za-z0-9_.-]", "", name)[:64].upper()


def _without_number(column: str) -> str:
    """The folded name, without the number that gives its place in a series."""
    folded = re.sub(r"(?i)icd[-_ ]?(9|10)", r"icd\1#", column)
    folded = re.sub(r"(?<!\d)\d+(?![\d#])(?=\D*$)", "", folded)
    return fold_column(folded).replace("#", "")


def _evidence(sample: TableSample, name: str, columns: list[str]) -> int:
    if name in map(fold_column, CODE_NAMES) and len(columns) == 1:
        return _EXACT
    is_named = re.fullmatch(_SUGGESTIVE_NAME, name)
    if not is_named and all(map(sample.starts_with_small_numbers, columns)):
        return 0
    is_key = name.endswith(("id", "key")) and sample.is_row_key(columns[0])
    if is_key or sample.values(*columns).is_empty() or sample.holds_small_numbers(*columns):
        return 0
    if re.fullmatch(_DRUG_OR_TEST_NAME, name):
        return _NAME
    if re.fullmatch(DESCRIPTION_NAMES, name):
        return _DESCRIPTION
    if _NOT_A_CODE.search(name) or name.endswith("name") or sample.holds_dates(columns[0]):
        return 0
    if re.fullmatch(_STANDARD_VOCABULARY, name):
        return _STANDARD
    if re.fullmatch(_CLINICAL_CODE, name):
        return STRONG
    is_named_code = bool(re.fullmatch(_ANY_CODE, name))
    if sample.holds_icd10(*columns) and not name.endswith(("id", "key")):
        return STRONG if is_named_code or len(columns) > 1 else _CONTENT
    return _WEAK if is_named_code and sample.values(*columns).n_unique() > 2 else 0


def _are_alternatives(sample: TableSample, rivals: list[CodeColumns]) -> bool:
    """Whether no row has a code in two of them, so that no event would be counted twice."""
    filled = [sample.cells(rival.columns[0]).is_not_null().to_numpy() for rival in rivals]
    return bool(np.sum(filled, axis=0).max(initial=0) <= 1)

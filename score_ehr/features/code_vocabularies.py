"""Work out which vocabulary a code belongs to. The prefix of a table, such as DX, counts as one."""

import re
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache

from score_ehr.features.icd_names import has_codes_under, is_billable
from score_ehr.spelling import Spellings, fold_code, icd_category, without_dot
from score_ehr.vocabularies import parse_vocabulary

# The vocabularies that a code may belong to. The set is empty if that is unknown.
Vocabularies = frozenset[str]
NONE: Vocabularies = frozenset()

_TABLE_VOCABULARIES = {
    "DX": ("ICD9CM", "ICD10CM", "ICD10", "SNOMED"),
    "PX": ("ICD9Proc", "ICD10PCS", "CPT4", "HCPCS"),
    "RX": ("RxNorm", "NDC", "ATC", "CVX"),
    "LAB": ("LOINC",),
}
DIAGNOSES, PROCEDURES, _DRUGS, _LABS = (
    frozenset({table, *vocabularies}) for table, vocabularies in _TABLE_VOCABULARIES.items()
)
DRUGS_AND_LABS = _DRUGS | _LABS
STANDARD = DIAGNOSES | PROCEDURES | DRUGS_AND_LABS
ICD9, ICD10, ICD9_PROCEDURES = (frozenset({name}) for name in ("ICD9CM", "ICD10CM", "ICD9Proc"))
ICD = ICD9 | ICD10 | ICD9_PROCEDURES | {"ICD10", "ICD10PCS"}
_OVERLAPPING = {
    frozenset({"ICD10", "ICD10CM"}),
    *(frozenset({table, name}) for table, names in _TABLE_VOCABULARIES.items() for name in names),
}
_IN_BOTH_REVISIONS = re.compile(r"[ev]\d{2,4}")


@lru_cache(1024)
def vocabulary_name(prefix: str) -> str:
    """Return the standard spelling of a prefix. One that is not standard is put in upper case."""
    name = None if prefix.isdigit() else parse_vocabulary(prefix)
    return name or prefix.strip().upper()


def agree(first: Vocabularies, second: Vocabularies) -> bool:
    """Whether a code could belong to both, as a code of ICD9CM can be in the table DX."""
    return any(a == b or frozenset({a, b}) in _OVERLAPPING for a in first for b in second)


def stripped_vocabularies(
    codes: Collection[str], aliases: Mapping[str, Sequence[str]]
) -> dict[str, Vocabularies]:
    """Return the vocabularies of the codes that a source has named without their prefix."""
    stripped = [
        (prefix, bare)
        for alias, targets in aliases.items()
        for prefix, _, bare in [alias.rpartition(":")]
        if prefix and bare in targets
    ]
    if not stripped:
        return {}
    # The source may since have merged a code with another spelling of it.
    spellings = Spellings.of(codes)
    found: dict[str, Vocabularies] = {}
    for prefix, bare in stripped:
        code = spellings.get(bare)
        if code is None and not without_dot(bare).isdigit():
            code = spellings.get_other_dot_form(bare)
        if code is not None:
            found[code] = found.get(code, NONE) | {vocabulary_name(prefix)}
    return found


def vocabularies_by_dot(code: str) -> Vocabularies:
    """Return the ICD vocabularies that the position of a code's dot allows."""
    category = icd_category(code) if "." in code else None
    if category is None:
        return NONE
    if len(category) == 2:
        return ICD9_PROCEDURES
    if category.isdigit() or len(category) == 4:
        return ICD9
    return ICD9 | ICD10 if category.startswith("v") else ICD10


def likely_vocabularies(code: str, stated: Vocabularies) -> Vocabularies:
    """Narrow down the vocabulary of a bare code by its form, if the cohort does not state it."""
    by_dot = vocabularies_by_dot(code)
    if by_dot == ICD9_PROCEDURES and stated:
        return stated | by_dot if stated == ICD9 else stated  # ICD-9-CM also has procedures
    if not stated <= {"DX"}:
        return stated
    if _IN_BOTH_REVISIONS.fullmatch(fold_code(code)):
        is_icd9, is_icd10 = is_billable("icd9", code), has_codes_under("icd10", code)
        if is_icd9 != is_icd10:
            return ICD9 if is_icd9 else ICD10
    return by_dot or stated

"""The patterns that stand for the ICD categories above a code, such as I50* above I50.22."""

from collections.abc import Sequence

from score_ehr.features.code_vocabularies import vocabularies_by_dot
from score_ehr.features.icd_names import icd_system
from score_ehr.spelling import icd_category


def parent_codes(code: str, icd9: Sequence[str]) -> list[str]:
    """Return the code's category and subcategories, the widest first, spelt as the code is.

    A code that is itself a category is its own parent. Phecodes have the form of ICD-9 codes, so
    they have parents too.
    """
    start = max(code.rfind(":"), code.rfind("/")) + 1
    bare, system = code[start:], icd_system(code, icd9)
    if vocabularies_by_dot(bare):
        length = len(icd_category(bare) or "")
    elif system == "icd9proc":
        length = 2
    elif system in ("icd9", "icd10") and icd_category(bare):
        length = 4 if system == "icd9" and bare[0] in "Ee" else 3
    else:
        return []
    ends = range(start + length, max(len(code), start + length + 1))
    return [code[:end] for end in ends if code[end - 1] != "."]

"""When two spellings name the same column, code or category."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Generic, TypeVar

T = TypeVar("T")

# The likeliest first. The last two are as often the key of a row as that of a patient.
ROW_KEY_NAMES = ("id", "record_id")
ID_NAMES = (
    *("patient_id", "person_id", "subject_id", "patient", "patient_num", "mrn", "patid"),
    *("patient_nbr", "patient_key", "pat_mrn_id", "participant_id", "member_id", "usubjid"),
    *ROW_KEY_NAMES,
)
SAMPLING_WEIGHT, SAMPLING_STRATUM = "sampling_weight", "sampling_stratum"
# What R, readr and pandas call the row numbers that they write, once or after several savings.
ROW_NUMBERS = re.compile(
    r"|X(\.\d+)?|\.\.\.\d+|Unnamed: \d+(\.\d+)*|index|level_0|__index_level_\d+__"
    r"|(?i:row[._ ]?(names?|num|number))"
)
# A folded ICD code in its parts: any prefix, the category, the dot, and the rest.
_ICD = re.compile(
    r"(icd[\w-]*[:_/]+|)([a-z]\d[\da-z]|\d{3}|e\d{3}(?=\.)|\d\d(?=\.))(\.?)([\da-z]{0,4})"
)
# Without a prefix or a dot, these may as well be CPT, HCPCS or a local number.
_MAYBE_NO_ICD = re.compile(r"\d+|[a-eghj-mp-v]\d{4}")


def fold_code(text: str) -> str:
    """Without case or spaces. Punctuation stays: 250.1 is not 2501."""
    return "".join(unicodedata.normalize("NFKC", text).casefold().split())


def fold_column(text: str) -> str:
    """`Patient ID`, `patient-id` and `PatientId` are one header."""
    return re.sub(r"[_\-.]", "", fold_code(text))


def without_dot(code: str) -> str:
    """Folded, and if it has the form of an ICD code, undotted as claims and some EHRs write it."""
    folded = fold_code(code)
    if "." not in folded or (parts := _ICD.fullmatch(folded)) is None:
        return folded
    is_procedure = len(parts[2]) == 2  # 42.80 is not 428.0, so only a prefix can vouch for it
    return folded if is_procedure and "proc" not in parts[1] else folded.replace(".", "")


def may_be_no_icd(code: str) -> bool:
    return bool(_MAYBE_NO_ICD.fullmatch(fold_code(code)))


def starts_with(code: str, pattern: str) -> bool:
    """Whether a pattern such as I50.2* takes the code in."""
    start = fold_code(pattern)[:-1]
    return fold_code(code).startswith(start) or (
        "." in start
        and "." not in code
        and not may_be_no_icd(start.replace(".", ""))
        and fold_code(code).startswith(without_dot(start))
    )


def commonest_spellings(
    frequency: Mapping[str, float], fold: Callable[[str], str] = fold_code
) -> dict[str, str]:
    """For each name, the commonest of those that fold alike."""
    commonest: dict[str, str] = {}
    ranked = sorted(frequency, key=lambda name: (-frequency[name], name))
    return {name: commonest.setdefault(fold(name), name) for name in ranked}


class Spellings(Generic[T]):
    """Looks a code up as written, or else by its folded form if that is unambiguous."""

    def __init__(self, exact: Mapping[str, T]) -> None:
        self._exact = exact
        self._folded = _unambiguous((fold_code(code), value) for code, value in exact.items())

    @staticmethod
    def of(codes: Iterable[str]) -> "Spellings[str]":
        return Spellings({code: code for code in codes})

    def get(self, code: str) -> T | None:
        found = self._exact.get(code)
        if found is None:
            found = self._exact.get(code.strip())
        return self._folded.get(fold_code(code)) if found is None else found

    def get_loosely(self, code: str) -> T | None:
        found = self.get(code)
        return self.across_dot(code) if found is None else found

    def across_dot(self, code: str) -> T | None:
        """I50.9 for I509, and I509 for I50.9."""
        if "." in code:
            return self._folded.get(without_dot(code))
        return self._dotted.get(fold_code(code))

    @cached_property
    def _dotted(self) -> dict[str, T | None]:
        dotted = _unambiguous((without_dot(c), v) for c, v in self._exact.items() if "." in c)
        # Beside dotted codes, one like J1100 shows that there are procedures too.
        if any(len(code) == 5 and may_be_no_icd(code) for code in self._folded):
            return {code: value for code, value in dotted.items() if not may_be_no_icd(code)}
        return dotted


def _unambiguous(pairs: Iterable[tuple[str, T]]) -> dict[str, T | None]:
    found: dict[str, T | None] = {}
    for key, value in pairs:
        found[key] = value if found.get(key, value) == value else None
    return found

"""Decide whether two spellings mean the same column, code or category.

To fold a name is to remove the differences that do not matter, such as case and spaces.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Generic, TypeVar

T = TypeVar("T")

# These column names identify a row as often as they identify a patient.
ROW_KEY_NAMES = ("id", "record_id")
# The usual names of the patient id column, the most likely first.
ID_NAMES = (
    *("patient_id", "person_id", "subject_id", "patient", "patient_num", "mrn", "patid"),
    *("patient_nbr", "patient_key", "pat_mrn_id", "participant_id", "member_id", "usubjid"),
    *ROW_KEY_NAMES,
    *("pat_id", "bene_id", "desynpuf_id", "enrolid", "eid", "uniquepid"),
)
CODE_LIST = "listed codes*"
SAMPLING_WEIGHT, SAMPLING_STRATUM = "sampling_weight", "sampling_stratum"
# The names that R, readr and pandas give to a column of row numbers, also after repeated saving.
ROW_NUMBERS = re.compile(
    r"|X(\.\d+)?|\.\.\.\d+|Unnamed: \d+(\.\d+)*|index|level_0|__index_level_\d+__"
    r"|(?i:row[._ ]?(names?|num|number))"
)
# The groups of a folded ICD code: an optional prefix, the category, the dot and the remainder.
_ICD = re.compile(
    r"(icd[\w-]*[:_/]+|)([a-z]\d[\da-z]|\d{3}|e\d{3}(?=\.)|\d\d(?=\.))(\.?)([\da-z]{0,4})"
)
# Without a prefix or a dot, a code of this form could also be a CPT, HCPCS or local code.
_POSSIBLY_NOT_ICD = re.compile(r"\d+|[a-eghj-mp-v]\d{4}")
# The NHS pads an ICD-10 category with X, which a digit for the site may follow, and pads a code of
# four characters with a dash. J09.X1 and the like are ordinary codes of ICD-10-CM.
_PADDED = re.compile(
    r"(?P<code>(?:icd[\w-]*[:_/]+|dx:)?(?!j09\.?x\d)[a-z]\d\d(?:\.?\d(?=-))?)"
    r"(?:\.?x(?:(?P<site>\d)|-)?|(?<=\d\d\d)-|(?<=\.\d)-)"
)


def fold_code(text: str) -> str:
    """Remove case and spaces. Punctuation is kept, because 250.1 and 2501 are different codes."""
    return "".join(unicodedata.normalize("NFKC", text).casefold().split())


def fold_answer(text: str) -> str | float:
    """Fold a reviewer's answer, or the name of a level. A number is compared as a number.

    The apostrophe that escapes a formula in CSV is dropped. A hyphen is dropped only inside a word,
    because 1-2 and 12 are different levels.
    """
    folded = fold_code(text).removeprefix("'").replace("_", "")
    if re.fullmatch(r"[+-]?[0-9]+(\.[0-9]*)?", folded):
        return float(folded)
    return re.sub(r"(?<=[^\W\d])-(?=[^\W\d])", "", folded)


def fold_column(text: str) -> str:
    """Remove case, spaces and separators, so that `Patient ID` and `patient-id` are equal."""
    return re.sub(r"[_\-.]", "", fold_code(text))


def without_dot(code: str) -> str:
    """Fold a code, and remove its dot if it looks like an ICD code, as claims and some EHRs do."""
    folded = fold_code(code)
    if "." not in folded or (parts := _ICD.fullmatch(folded)) is None:
        return folded
    # Without its dot, the procedure 42.80 would equal the diagnosis 428.0. So a procedure keeps its
    # dot unless its prefix shows that it is a procedure.
    prefix, category = parts[1], parts[2]
    is_procedure = len(category) == 2
    return folded if is_procedure and "proc" not in prefix else folded.replace(".", "")


def icd_category(code: str) -> str | None:
    """Return the folded category of a code that looks like ICD, such as i50 for I50.9 or I509."""
    parts = _ICD.fullmatch(fold_code(code))
    return parts[2] if parts else None


def without_padding(code: str, keep_site: bool = False) -> str:
    """Fold a code, and remove NHS padding: I10X is I10, and M45X9 is M45 unless `keep_site`."""
    folded = fold_code(code)
    padded = _PADDED.fullmatch(folded)
    return folded if padded is None or (keep_site and padded["site"]) else padded["code"]


def may_be_non_icd(code: str) -> bool:
    """Return whether a code without a dot could belong to a vocabulary other than ICD."""
    return bool(_POSSIBLY_NOT_ICD.fullmatch(fold_code(code)))


def starts_with(code: str, pattern: str) -> bool:
    """Return whether a code matches a pattern such as `I50.2*`, in model formats 1 and 2."""
    start = fold_code(pattern)[:-1]
    return fold_code(code).startswith(start) or (
        "." in start
        and "." not in code
        and not may_be_non_icd(start.replace(".", ""))
        and fold_code(code).startswith(without_dot(start))
    )


def most_common_spellings(
    frequency: Mapping[str, float], fold: Callable[[str], str] = fold_code
) -> dict[str, str]:
    """Map each name to the most common spelling that has the same folded form."""
    most_common: dict[str, str] = {}
    ranked = sorted(frequency, key=lambda name: (-frequency[name], name))
    return {name: most_common.setdefault(fold(name), name) for name in ranked}


class Spellings(Generic[T]):
    """Looks up a code by its exact spelling, or else by its folded form if that is unambiguous."""

    def __init__(self, exact: Mapping[str, T], case_sensitive: bool = False) -> None:
        self._exact = exact
        self._foldable = {} if case_sensitive else exact
        self._folded = _unambiguous(
            (fold_code(code), value) for code, value in self._foldable.items()
        )

    @staticmethod
    def of(codes: Iterable[str], case_sensitive: bool = False) -> "Spellings[str]":
        return Spellings({code: code for code in codes}, case_sensitive)

    def get(self, code: str) -> T | None:
        value = self._exact.get(code)
        if value is None:
            value = self._exact.get(code.strip())
        return self._folded.get(fold_code(code)) if value is None else value

    def get_loosely(self, code: str) -> T | None:
        """Look up a code as `get` does, and then also with or without its ICD dot or padding."""
        value = self.get(code)
        if value is None:
            value = self.get_other_dot_form(code)
        return self.get_other_padding(code) if value is None else value

    def get_other_padding(self, code: str) -> T | None:
        """Look up I10 for I10X, or I10X for I10."""
        unpadded = without_padding(code)
        if unpadded != fold_code(code) and (value := self.get_loosely(unpadded)) is not None:
            return value
        return self._padded.get(without_dot(unpadded)) if self._padded else None

    def get_other_dot_form(self, code: str) -> T | None:
        """Look up the other form of an ICD code: I50.9 for I509, or I509 for I50.9."""
        if "." in code:
            return self._folded.get(without_dot(code))
        return self._dotted.get(fold_code(code))

    @cached_property
    def _padded(self) -> dict[str, T | None]:
        return _unambiguous(
            (without_dot(unpadded), value)
            for code, value in self._folded.items()
            if value is not None and (unpadded := without_padding(code, keep_site=True)) != code
        )

    @cached_property
    def _dotted(self) -> dict[str, T | None]:
        dotted = _unambiguous(
            (without_dot(code), value) for code, value in self._foldable.items() if "." in code
        )
        # A code such as J1100 among dotted codes shows that procedure codes are present too. Codes
        # of that form must then not be matched to an ICD code such as J11.00.
        if any(len(code) == 5 and may_be_non_icd(code) for code in self._folded):
            return {code: value for code, value in dotted.items() if not may_be_non_icd(code)}
        return dotted


def _unambiguous(pairs: Iterable[tuple[str, T]]) -> dict[str, T | None]:
    """Build a dict in which a key that has conflicting values maps to None."""
    lookup: dict[str, T | None] = {}
    for key, value in pairs:
        lookup[key] = value if lookup.get(key, value) == value else None
    return lookup

"""When two spellings name the same column, code or category."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Generic, TypeVar

T = TypeVar("T")

ID_NAMES = ("patient_id", "person_id", "subject_id", "id", "patient", "patient_num", "mrn")
SAMPLING_WEIGHT, SAMPLING_STRATUM = "sampling_weight", "sampling_stratum"
# What R, readr and pandas call the row numbers that they write before the first column.
ROW_NUMBER_NAMES = {"", "X", "...1", "Unnamed: 0", "index", "row.names"}


def fold_code(text: str) -> str:
    """Without case or spaces. Punctuation stays: 250.1 is not 2501."""
    return "".join(unicodedata.normalize("NFKC", text).casefold().split())


def fold_column(text: str) -> str:
    """`Patient ID`, `patient-id` and `PatientId` are one header."""
    return re.sub(r"[_\-.]", "", fold_code(text))


def commonest_spellings(frequency: Mapping[str, float]) -> dict[str, str]:
    """For each name, the commonest of those that differ from it only in case or spaces."""
    commonest: dict[str, str] = {}
    ranked = sorted(frequency, key=lambda name: (-frequency[name], name))
    return {name: commonest.setdefault(fold_code(name), name) for name in ranked}


class Spellings(Generic[T]):
    """Looks a code up as written, or else by its folded form if that is unambiguous."""

    def __init__(self, exact: Mapping[str, T]) -> None:
        self._exact = exact
        self._folded: dict[str, T | None] = {}
        for code, value in exact.items():
            key = fold_code(code)
            self._folded[key] = value if self._folded.get(key, value) == value else None

    @staticmethod
    def of(codes: Iterable[str]) -> "Spellings[str]":
        return Spellings({code: code for code in codes})

    def get(self, code: str) -> T | None:
        found = self._exact.get(code)
        if found is None:
            found = self._exact.get(code.strip())
        return self._folded.get(fold_code(code)) if found is None else found

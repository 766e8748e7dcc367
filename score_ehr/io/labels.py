"""Read the answers of a chart review as labels."""

import re

import numpy as np
import polars as pl
from numpy.typing import NDArray

from score_ehr.errors import CohortError, format_examples, quote
from score_ehr.io.cells import (
    BOOLEAN_WORDS,
    MISSING,
    SETTLED,
    UNLABELLED,
    UNSURE,
    Column,
    to_numbers,
)
from score_ehr.options import CohortOptions
from score_ehr.spelling import fold_answer

_CASE_WORDS = (
    *("case", "cases", "positive", "pos", "present", "affected", "confirmed", "definite"),
    *("ja", "oui", "si", "sí", "sì", "sim", "wahr", "vrai", "verdadero"),
)
_CONTROL_WORDS = (
    *("control", "controls", "negative", "neg", "absent", "unaffected", "ruled out"),
    *("non case", "noncase", "not a case", "not case", "no case", "not present"),
    *("nein", "nee", "nej", "non", "não", "falsch", "faux", "falso"),
)
_UNSURE_WORDS = (
    *("unsure", "not sure", "uncertain", "unclear", "unknown", "don't know", "possible", "maybe"),
    *("indeterminate", "equivocal", "inconclusive", "?"),
)
_WORDS = {
    **BOOLEAN_WORDS,
    **dict.fromkeys(_CASE_WORDS, 1),
    **dict.fromkeys(_CONTROL_WORDS, 0),
    **dict.fromkeys(_UNSURE_WORDS, UNSURE),
    **dict.fromkeys((*MISSING, "not reviewed", "unreviewed", "pending"), UNLABELLED),
}
_SETTLED_PREFIX = re.compile(r"(?i)settled[\s_-](?=.)")
# Survey tools write a choice with its number, as in "2 - No" or "No (2)". The word decides.
_CHOICE_NUMBER = re.compile(r"^(\d+\s*[-.,:=)]|[(\[]\d+[)\]])\s*(?=\D)|(?<=\D)\s*\(\d+\)$")


def word_label(text: str) -> int | None:
    """Return the label that a common word stands for, or None for any other text."""
    word = _CHOICE_NUMBER.sub("", text.lower())
    return _WORDS.get(re.sub(r"[\s_-]+", " ", word))


class LabelCoding:
    """The meaning of each answer of a binary label, as `case_values` and `control_values` say."""

    def __init__(self, options: CohortOptions) -> None:
        self._options = options
        cases, controls = (
            {_normalise(value): value for value in values}
            for values in (options.case_values, options.control_values)
        )
        if both := [value for key, value in cases.items() if key in controls]:
            raise CohortError(
                f"{quote(both[0])} is in both `case_values` and `control_values`.",
                "config.control_values",
            )
        self._declared = dict.fromkeys(cases, 1) | dict.fromkeys(controls, 0)
        # If 2 is declared to mean a case, then 1 must not be assumed to mean one too.
        renumbered = {label for key, label in self._declared.items() if isinstance(key, float)}
        self._usual_numbers = {UNLABELLED, 0, 1} - renumbered

    def declared(self, text: str) -> int | None:
        return self._declared.get(_normalise(text))

    def read(self, column: Column) -> NDArray[np.int8]:
        text = column.text.fill_null("")
        distinct = column.take(text.arg_unique().to_numpy())
        answers = distinct.text.fill_null("")
        labels = pl.Series(map(self._answer, answers, to_numbers(distinct)), dtype=pl.Int8)
        distinct.reject(labels.is_null(), self._explain_invalid_label())
        return text.replace_strict(answers, labels).cast(pl.Int8).to_numpy()

    def _answer(self, text: str, number: float | None) -> int | None:
        """Return the label. One that was settled, as in "settled yes", has `SETTLED` added."""
        label = self.label(text, number)
        if label is not None or not (prefix := _SETTLED_PREFIX.match(text)):
            return label
        label = self.label(text[prefix.end() :].strip(), None)
        return None if label is None or label == UNLABELLED else SETTLED + label

    def label(self, text: str, number: float | None) -> int | None:
        if (label := self.declared(text)) is not None:
            return label
        if number is None:
            return word_label(text)
        return int(number) if number in self._usual_numbers else self._declared.get(number)

    def _explain_invalid_label(self) -> str:
        if self._declared:
            return (
                "is not a label. Add it to `case_values` "
                f"({format_examples(self._options.case_values)}) or `control_values` "
                f"({format_examples(self._options.control_values)}), or leave it blank."
            )
        return (
            "is not a label. Use 1/0, yes/no, case/control or unsure, and a blank for an "
            "unreviewed chart. For another coding, set `case_values` and `control_values`. For a "
            "graded label, set `levels`."
        )


class LevelCoding(LabelCoding):
    """The meaning of each answer of a graded label: a level's name, or its number from 0."""

    def __init__(self, options: CohortOptions) -> None:
        if options.case_values or options.control_values:
            raise CohortError(
                "`levels` names the labels, so leave out `case_values` and `control_values`.",
                "config.levels",
            )
        super().__init__(options)
        self._declared = {fold_answer(name): level for level, name in enumerate(options.levels)}
        # If the levels are named 1, 2 and 3, then 0 must not be taken to mean the lowest.
        self._is_numbered = all(
            key == level for key, level in self._declared.items() if isinstance(key, float)
        )
        self._is_yes_or_no = len(options.levels) == 2 and all(
            word_label(name) in (None, level) for level, name in enumerate(options.levels)
        )

    def declared(self, text: str) -> int | None:
        names = fold_answer(text), fold_answer(_CHOICE_NUMBER.sub("", text))
        return next((self._declared[name] for name in names if name in self._declared), None)

    def label(self, text: str, number: float | None) -> int | None:
        if (level := self.declared(text)) is not None:
            return level
        if number is None:
            label = word_label(text)
            return label if self._is_yes_or_no or label in (UNLABELLED, UNSURE) else None
        if number in self._declared:
            return self._declared[number]
        is_position = self._is_numbered and number in range(len(self._declared))
        return int(number) if is_position or number == UNLABELLED else None

    def _explain_invalid_label(self) -> str:
        levels = self._options.levels
        numbers = f", a number from 0 to {len(levels) - 1}" if self._is_numbered else ""
        return (
            f"is not one of the `levels` ({format_examples(levels, len(levels))}). Use a level's "
            f"name{numbers} or unsure, and a blank for an unreviewed chart."
        )


def label_coding(options: CohortOptions) -> LabelCoding:
    return LevelCoding(options) if options.levels else LabelCoding(options)


def _normalise(value: str) -> str | float:
    word = " ".join(value.casefold().split())
    return float(word) if re.fullmatch(r"[+-]?[0-9]+(\.[0-9]*)?", word) else word

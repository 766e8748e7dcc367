"""Decide whether a Stata or SPSS column is read as its values or as their value labels."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import polars as pl

from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import quote
from score_ehr.io.cells import BOOLEAN_WORDS
from score_ehr.io.labels import LabelCoding, LevelCoding, word_label
from score_ehr.io.read_context import ReadContext

_MISSING_LABEL = re.compile(
    r"(?i)[\W\d]*((.* )?missing( data| values?)?|unknown|refus(ed|al)|declined|do ?n.?t know|dk"
    r"|n/?a|no (answer|data|response)|inapplicable|not (applicable|answered|ascertained|asked"
    r"|assessed|available|done|known|measured|recorded|reported|stated))(\s*[/,(].*|\W*)"
)
_NEGATION = re.compile(r"(?i)\b(no|not|non|none|never|without|absent|negative|controls?|healthy)\b")


@dataclass(frozen=True)
class LabelledColumn:
    """A column's values as text, and the value label of each value that has one."""

    values: pl.Series
    labels: Mapping[str, str]

    @cached_property
    def _missing_codes(self) -> set[str]:
        return {value for value, label in self.labels.items() if _MISSING_LABEL.fullmatch(label)}

    @cached_property
    def _answers(self) -> dict[str, str]:
        """The value labels, except those that mark missing data."""
        return {v: label for v, label in self.labels.items() if v not in self._missing_codes}

    @cached_property
    def _unlabelled(self) -> set[str]:
        return set(self.values.drop_nulls().unique()) - self.labels.keys()

    def values_by_label(self) -> dict[str, str | None]:
        """Return the value that each label stands for, or None if it marks missing data."""
        return {
            label: value if value in self._answers else None
            for value, label in self.labels.items()
            # Text that is a number, or a yes or a no, already says what it means.
            if not re.fullmatch(r"[-\d.]+", label) and label.lower() not in BOOLEAN_WORDS
        }

    def as_review_answers(self, context: ReadContext) -> pl.Series:
        """Read the label column, in which 1 means a case only if the value labels agree."""
        if context.options.levels:
            return self._as_levels(LevelCoding(context.options))
        coding = LabelCoding(context.options)
        meanings = {value: _yes_or_no(label) for value, label in self._answers.items()}
        is_usual = all(meaning is None or str(meaning) == v for v, meaning in meanings.items())

        def answer(value: str) -> str | None:
            label = self.labels.get(value)
            if coding.declared(value) is not None:
                return value
            if label is None:
                return value if is_usual or value == "-1" else f"{value} (no value label)"
            if coding.declared(label) is not None or word_label(label) is not None:
                return label
            if value in self._missing_codes:
                return None
            return value if is_usual and value in ("0", "1") else label

        answers = {value: answer(value) for value in (*self.labels, *self._unlabelled)}
        is_assumed = answers.get("1") == "1" and coding.declared("1") is None
        if is_assumed and "1" in meanings and set(meanings.values()) == {None}:
            context.warn(
                CohortWarning.value_labels,
                f"In the column {quote(self.values.name)}, 1 has the value label "
                f"{quote(self.labels['1'])}, and was read as a case. To confirm or change this, "
                "set `case_values` and `control_values`.",
            )
        return self._replace(answers)

    def _as_levels(self, coding: LevelCoding) -> pl.Series:
        """Read a graded label by its value labels, or by its values if they are levels' names."""
        is_usual = all(
            coding.declared(label) in (None, coding.label(value, float(value)))
            for value, label in self._answers.items()
            if value.isdigit()
        )

        def answer(value: str) -> str | None:
            label = self.labels.get(value)
            if label is None:
                return value if is_usual or value == "-1" else f"{value} (no value label)"
            if coding.declared(label) is None and coding.declared(value) is not None:
                return value
            is_missing = value in self._missing_codes and coding.label(label, None) is None
            return None if is_missing else label

        return self._replace({value: answer(value) for value in (*self.labels, *self._unlabelled)})

    def as_data(self, is_covariate: bool, context: ReadContext) -> pl.Series:
        """Read a column of numbers: as text if they stand for categories, and else as they are."""
        if context.counting_version < 2:
            is_text = not self._unlabelled and not self.labels.keys() <= {"0", "1"}
            return self._replace(self.labels if is_text else {})
        blanks = dict.fromkeys(self._missing_codes)
        flags = {value: word_label(label) for value, label in self._answers.items()}
        if set(flags.values()) == {0, 1}:
            # Beside 1 = yes and 2 = no, a value without a label has no meaning.
            if unknown := set() if flags == {"0": 0, "1": 1} else self._unlabelled:
                self._warn_of_unlabelled("Those values were read as missing.", context)
            numbers = {value: str(flag) for value, flag in flags.items()}
            return self._replace(numbers | blanks | dict.fromkeys(unknown))
        if self._answers.keys() <= {"0", "1"} or self._is_top_coded():
            return self._replace(blanks)
        if not self._unlabelled:
            return self._replace(self.labels)
        if not is_covariate:
            has_known_codes = context.trained and any(
                map(context.trained.is_known, self._answers.values())
            )
            return self._replace(self.labels if has_known_codes else blanks)
        is_scale = self._is_scale()
        if context.is_training and len(self._answers) > 1:
            self._warn_of_unlabelled(
                "It was read as numbers. If it holds categories, list it in `text_covariates`."
                if is_scale
                else "It was read as categories, and each such value as a category of its own.",
                context,
            )
        return self._replace(blanks if is_scale else self.labels)

    def _is_top_coded(self) -> bool:
        """Whether the labels only repeat their values, as in 90 = "90 or older"."""
        return all(re.match(rf"{re.escape(v)}(\+|$| or )", t) for v, t in self._answers.items())

    def _is_scale(self) -> bool:
        """Whether only some points of a scale or a measurement are labelled, such as its ends."""
        points = sorted(map(float, self._answers))
        are_apart = all(high - low > 1 for low, high in pairwise(points))
        fill_gaps = any(points[0] < float(value) < points[-1] for value in self._unlabelled)
        return len(self._unlabelled) >= len(points) or (are_apart and fill_gaps)

    def _warn_of_unlabelled(self, consequence: str, context: ReadContext) -> None:
        context.warn(
            CohortWarning.value_labels,
            f"The column {quote(self.values.name)} has values without a value label, in "
            f"{self.values.is_in(self._unlabelled).sum():,} rows. {consequence}",
        )

    def _replace(self, replacements: Mapping[str, str | None]) -> pl.Series:
        return self.values.replace(dict(replacements)) if replacements else self.values


def _yes_or_no(label: str) -> int | None:
    """Return 1 or 0 if a value label affirms or denies, as "No heart failure" does."""
    if (meaning := word_label(label)) is not None:
        return meaning if meaning in (0, 1) else None
    return 0 if _NEGATION.search(label) else None

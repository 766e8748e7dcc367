"""Encode covariates as numbers, in the same way for training, files and single patients."""

import math
import re
from collections import Counter
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, model_validator
from typing_extensions import TypedDict

from model_core.datatypes import MIN_GROUP_SIZE, TINY_COHORT
from model_core.diagnostics import Diagnostic
from score_ehr.cohort.derived_covariates import MAX_AGE
from score_ehr.cohort.patient_rows import PatientRows
from score_ehr.cohort.placeholder_values import LONG_MISSING_CODES, outlying_missing_codes
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import CohortError, quote
from score_ehr.io.cells import BOOLEAN_WORDS, MISSING, Column, explain_invalid_number, to_numbers
from score_ehr.io.read_context import ReadContext
from score_ehr.spelling import fold_code, fold_column, most_common_spellings

MAX_LEVELS = 50
MAX_VALUE = 1e15
_IMPLAUSIBLE_RATIO = 10
_NEGATIVE = "is negative, and this covariate is used as log(1 + value)."
_TOO_LARGE = "is too large for a covariate."
_NUMBER_LIKE = r"^[<>≤≥$€£]?\s*[+−-]?[0-9][0-9.,]*(\s*%|\s+\p{L}+)?$"
_AGE_COLUMN = re.compile(r"(?<![A-Za-z])(?:age|AGE)|Age(?![a-z])")
_TOP_CODED = re.compile(
    r"(?:>|over|above)\s*(?P<over>\d{2,3})|(?:>=|≥)\s*(?P<least>\d{2,3})"
    r"|(?P<plus>\d{2,3})\s*(?:\+|(?:years )?(?:or|and) (?:older|over|above))"
)
# HIPAA's Safe Harbor rule puts all ages from this one up into a single group.
_SAFE_HARBOR_AGE = 90
_SEXES = {
    "f": "female",
    "female": "female",
    "woman": "female",
    "m": "male",
    "male": "male",
    "man": "male",
}
_SEX_COLUMN = re.compile(r"(?i)sex|gender|male|wom[ae]n")
_SEX_INDICATOR_COLUMN = re.compile(
    r"(?:is|sex|gender)?(f|female|woman|m|male|man)(?:sex|gender|flag|ind)?"
)


class CovariateDescription(TypedDict):
    name: str
    kind: Literal["number", "category"]
    log: bool
    levels: list[str]


class Covariate(BaseModel):
    """A numeric or categorical covariate, with the encoding that was learned in training.

    A category has an indicator column for each level except the first, which is the most common.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    name: str = Field(min_length=1)
    log: bool = False
    levels: list[str] = Field([], max_length=MAX_LEVELS)
    # The training mean of each encoded column, which replaces a missing value.
    means: list[Annotated[float, Field(ge=-MAX_VALUE, le=MAX_VALUE)]]
    derived: bool = False

    @model_validator(mode="after")
    def _has_a_mean_for_each_column(self) -> Self:
        if len(self.means) != len(self.column_names):
            raise ValueError("needs one mean for each encoded column")
        return self

    @property
    def column_names(self) -> list[str]:
        return [f"{self.name}={level}" for level in self.levels[1:]] if self.levels else [self.name]

    @property
    def derivation_warning(self) -> str:
        return (
            f"Covariate {quote(self.name)} was derived from the events, but was a column in "
            "training. Check that the two mean the same."
        )

    def describe(self) -> CovariateDescription:
        kind: Literal["number", "category"] = "category" if self.levels else "number"
        return {"name": self.name, "kind": kind, "log": self.log, "levels": self.levels}

    @cached_property
    def _indicators(self) -> dict[str, list[float]]:
        rows = np.eye(len(self.levels))[:, 1:].tolist()
        indicators = {fold_code(level): row for level, row in zip(self.levels, rows, strict=True)}
        if not _SEX_COLUMN.search(self.name):
            return indicators
        by_sex = {_SEXES[key]: row for key, row in indicators.items() if key in _SEXES}
        words = dict(_SEXES)
        if flagged := _indicated_sex(self.name):
            words |= {"1": flagged, "0": "male" if flagged == "female" else "female"}
        return {word: by_sex[sex] for word, sex in words.items() if sex in by_sex} | indicators

    def encode_value(self, value: Any, warnings: list[Diagnostic]) -> list[float]:
        """Encode one patient's value, and append any warnings to `warnings`."""
        if value is None or (isinstance(value, str) and value.strip().lower() in MISSING):
            warnings.append(
                CohortWarning.covariate_imputed(
                    f"Covariate {quote(self.name)} is null; its training mean was used."
                )
            )
            return self.means
        if not self.levels:
            number = self._number(value)
            if self._is_implausible(number):
                warnings.append(
                    CohortWarning.placeholder_values(
                        f"Covariate {quote(self.name)} is impossible, or appears to mark missing "
                        "data, but was used as it is. If it is unknown, send null."
                    )
                )
            return [math.log1p(number) if self.log else number]
        if not isinstance(value, str | int | float):
            raise self._error(value, "is not one of its levels.")
        level = f"{value:g}" if isinstance(value, float) else str(value)
        indicators = self._indicators.get(fold_code(level))
        if indicators is None:
            warnings.append(
                CohortWarning.unseen_level(
                    f"Covariate {quote(self.name)} has a level that training did not see, or "
                    "saw too rarely; its training mean was used."
                )
            )
        return self.means if indicators is None else indicators

    def decode(self, encoded: list[float]) -> float | str | None:
        """Return the original value of an encoding, or None if it was imputed."""
        # A mean that is a whole number, or a category's only level, may be the real value.
        is_whole = not self.levels and not self.log and encoded[0] % 1 == 0
        if encoded and encoded == self.means and not is_whole:
            return None
        if self.levels:
            return self.levels[1 + encoded.index(1) if any(encoded) else 0]
        return float(f"{math.expm1(encoded[0]):.12g}") if self.log else encoded[0]

    @cached_property
    def _word_values(self) -> dict[str, int]:
        return _number_words(self.name)

    def _number(self, value: Any) -> float:
        try:
            raw = value
            if isinstance(value, str):
                word = value.strip().lower()
                raw = self._word_values.get(word, _top_coded_age(word, self.name) or value)
            number = float(raw)
        except OverflowError:
            raise self._error("the value", _TOO_LARGE) from None
        except (TypeError, ValueError):
            raise self._error(value, "is not a number.") from None
        if not abs(number) <= MAX_VALUE:
            raise self._error(value, _TOO_LARGE if math.isfinite(number) else "is not finite.")
        if self.log and number < 0:
            raise self._error(value, _NEGATIVE)
        return number

    @cached_property
    def _is_age_in_years(self) -> bool:
        # An age in days has a larger mean, and a standardised age has a mean near zero.
        is_in_other_units = re.search("(?i)day|week|month|hour", self.name)
        is_age = _AGE_COLUMN.search(self.name) and not (self.log or is_in_other_units)
        return bool(is_age) and 1 < self.means[0] <= MAX_AGE

    def _is_implausible(self, number: float) -> bool:
        if self._is_age_in_years:
            return not 0 <= number <= MAX_AGE
        if number not in LONG_MISSING_CODES:
            return False
        typical = math.expm1(min(self.means[0], 50)) if self.log else abs(self.means[0])
        return abs(number) > _IMPLAUSIBLE_RATIO * typical

    def _warn_of_placeholders(self, numbers: NDArray[np.float64], context: ReadContext) -> None:
        distinct = np.unique(numbers[~np.isnan(numbers)])
        suspects = outlying_missing_codes(distinct)
        if self._is_age_in_years or len(distinct) == 1:
            suspects += filter(self._is_implausible, distinct.tolist())
        if suspects:
            context.warn(
                CohortWarning.placeholder_values,
                f"Covariate {quote(self.name)} is impossible, or has a value such as 999 that "
                f"appears to mark missing data, in {np.isin(numbers, suspects).sum():,} rows. "
                "These values were used as they are. If they are unknown, leave them blank.",
            )

    def _error(self, value: Any, cause: str) -> CohortError:
        message = f"Covariate {quote(self.name)}: {quote(value)} {cause}"
        return CohortError(message, f"covariates.{self.name}")

    def encode_column(self, column: Column, context: ReadContext) -> NDArray[np.float64]:
        """Encode a file's column as an array of shape (rows, encoded columns)."""
        if not self.levels:
            column = column.without_value_labels()
        missing = column.missing().to_numpy()
        if missing.any():
            context.warn(
                CohortWarning.covariate_imputed,
                f"Covariate {quote(self.name)} is blank in {missing.sum():,} rows; "
                "its training mean was used.",
            )
        if not self.levels:
            values = _encode_numbers(column, self.log)
            self._warn_of_placeholders(np.expm1(values).round(6) if self.log else values, context)
            return np.where(missing, self.means[0], values)[:, None]
        spellings = column.text.fill_null("").unique().sort()
        indicators = self._indicators_with_value_labels(column)
        encodings = [indicators.get(fold_code(spelling)) for spelling in spellings]
        rows = column.text.fill_null("").rank("dense").to_numpy().astype(np.int64) - 1
        unseen = np.array([encoding is None for encoding in encodings])[rows] & ~missing
        if unseen.any():
            context.warn(
                CohortWarning.unseen_level,
                f"Covariate {quote(self.name)} has a new or very rare level in "
                f"{unseen.sum():,} rows; its training mean was used.",
            )
        return np.array([self.means if row is None else row for row in encodings])[rows]

    def _indicators_with_value_labels(self, column: Column) -> dict[str, list[float]]:
        """Let a value and its value label match the same level, whichever one training saw."""
        known = self._indicators
        synonyms: dict[str, list[float]] = {}
        for label, value in column.origin.values_by_label.get(column.name, {}).items():
            spellings = fold_code(label), fold_code(value or label)
            synonyms |= {a: known[b] for a, b in (spellings, spellings[::-1]) if b in known}
        return synonyms | known


def _indicated_sex(name: str) -> str | None:
    """Return the sex that 1 represents in a column named like `female`, `is_male` or `sex_f`."""
    match = _SEX_INDICATOR_COLUMN.fullmatch(fold_column(name))
    return _SEXES[match[1]] if match and _SEX_COLUMN.search(name) else None


def _number_words(name: str) -> dict[str, int]:
    """Return the words that are read as 0 or 1. In a column about sex, F does not mean false."""
    if flagged := _indicated_sex(name):
        return BOOLEAN_WORDS | {word: int(sex == flagged) for word, sex in _SEXES.items()}
    return {
        word: value
        for word, value in BOOLEAN_WORDS.items()
        if word != "f" or not _SEX_COLUMN.search(name)
    }


def _top_coded_age(word: str, name: str) -> int | None:
    """Return the lowest age of an open group such as `> 89` or `90+`, or None for other text."""
    if (match := _TOP_CODED.fullmatch(word)) is None:
        return None
    age = int(match["over"]) + 1 if match["over"] else int(match["least"] or match["plus"])
    return age if age == _SAFE_HARBOR_AGE or _AGE_COLUMN.search(name) else None


def covariate_numbers(column: Column) -> pl.Series:
    """Read a column as numbers, including yes, no and top-coded ages. Other cells become null."""
    column = column.without_value_labels()
    numbers, words = to_numbers(column), column.text.str.to_lowercase()
    # R writes booleans as T and F, so F means false in any column that also has T.
    word_values = BOOLEAN_WORDS if (words == "t").any() else _number_words(column.name)
    ages = {word: age for word in _words(column) if (age := _top_coded_age(word, column.name))}
    return numbers.fill_null(
        words.replace_strict(word_values | ages, default=None, return_dtype=pl.Float64)
    )


def _encode_numbers(column: Column, log: bool, advice: str = "") -> NDArray[np.float64]:
    """Return a numeric column's encoded values, or raise an error at the first invalid cell."""
    numbers = covariate_numbers(column)
    column.reject(
        numbers.is_null() & ~column.missing(), lambda c: explain_invalid_number(c) + advice
    )
    values = numbers.to_numpy()
    column.reject(np.abs(values) > MAX_VALUE, _TOO_LARGE)
    if log:
        column.reject(values < 0, _NEGATIVE)
    return np.log1p(values) if log else values


def is_numeric(column: Column) -> bool:
    """Whether the column is intended to be numeric, even if a few cells hold other text."""
    cells = column.text.filter(~column.missing())
    words = set(cells.str.to_lowercase().unique())
    if words <= BOOLEAN_WORDS.keys():
        return words != {"f"}  # a column of only F more likely means female
    is_number = to_numbers(column).is_not_null()
    # Without plain numbers beside it, 65+ is one of several age bands.
    if is_number.any() and all(_top_coded_age(word, column.name) for word in _words(column)):
        return True
    looks_numeric = column.text.str.contains(_NUMBER_LIKE) | is_number
    return 2 * int(looks_numeric.sum()) > len(cells)


def _words(column: Column) -> pl.Series:
    """Return the distinct cells that are neither numbers nor missing, in lower case."""
    is_word = to_numbers(column).is_null() & ~column.missing()
    return column.text.filter(is_word).str.to_lowercase().unique()


def learn_covariate(name: str, patient_rows: PatientRows, context: ReadContext) -> Covariate:
    """Determine a covariate's kind, levels and means from the training cohort."""
    options, column = context.options, patient_rows.covariates[name]
    derived = name in patient_rows.derived
    log = fold_column(name) in map(fold_column, options.log_covariates)
    as_text = fold_column(name) in map(fold_column, options.text_covariates)
    cells = column.text.filter(~column.missing())
    if cells.is_empty():
        raise column.origin.error("this covariate is blank in every row.", column=name)
    if log or (not as_text and is_numeric(column)):
        advice = " Correct or blank it; or, for categories, list the column in `text_covariates`."
        values = _encode_numbers(column.without_value_labels(), log, advice)
        values = values[~np.isnan(values)]
        mean = math.fsum(values) / len(values)
        return Covariate(name=name, log=log, means=[mean], derived=derived)
    levels = _level_sizes(cells)
    # Levels are stored with the model, so a column of names or dates must not become levels.
    if len(levels) > min(MAX_LEVELS, max(5, len(cells) // 2)):
        raise column.origin.error(
            f"it has {len(levels):,} different values in {len(cells):,} rows, too many for a "
            "category. Turn it into a number or a few groups, or list it in `ignore`.",
            column=name,
        )
    if patient_rows.ids.n_unique() >= TINY_COHORT:
        levels = _common_levels(levels, column, patient_rows.ids) or levels
    means = [size / sum(levels.values()) for size in levels.values()][1:]
    return Covariate(name=name, levels=list(levels), means=means, derived=derived)


def _common_levels(levels: dict[str, int], column: Column, ids: pl.Series) -> dict[str, int]:
    """Keep only the levels that enough patients have for them to be stored in a model file."""
    pairs = pl.DataFrame({"text": column.text, "id": ids}).drop_nulls()
    folded = pl.col("text").replace({text: fold_code(text) for text in pairs["text"].unique()})
    patients = dict(pairs.group_by(folded).agg(pl.col("id").n_unique()).rows())
    return {
        text: rows for text, rows in levels.items() if patients[fold_code(text)] >= MIN_GROUP_SIZE
    }


def _level_sizes(cells: pl.Series) -> dict[str, int]:
    """Count the rows of each level, under its most common spelling, largest level first."""
    sizes: dict[str, int] = dict(cells.alias("text").value_counts().rows())
    levels: Counter[str] = Counter()
    for text, level in most_common_spellings(sizes).items():
        levels[level] += sizes[text]
    return dict(sorted(levels.items(), key=lambda level: (-level[1], fold_code(level[0]))))

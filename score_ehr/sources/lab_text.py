"""Write lab results as text, where a standard keeps numbers, comparators and words apart."""

import re

import polars as pl

from score_ehr.io.lab_values import QUALITATIVE, parse_lab_value

POSITIVE, NEGATIVE = "positive", "negative"
# A fourth decimal shows that the point in 1.234 does not separate thousands.
_THREE_DECIMALS = re.compile(r"(\.[0-9]{3})$")
_CENSORED = r"^([<>≤≥])=? *([0-9.]+)"


def number_text(number: float) -> str:
    return _THREE_DECIMALS.sub(r"\g<1>0", repr(number))


def numbers_as_text(numbers: pl.Expr, texts: pl.Expr) -> pl.Expr:
    """Write each number, with the comparator that its text has, as in 60 and ">60"."""
    bound = texts.str.extract(_CENSORED, 2).cast(pl.Float64, strict=False)
    comparator = pl.when(bound == numbers).then(texts.str.extract(_CENSORED, 1))
    digits = numbers.cast(pl.String).str.replace(_THREE_DECIMALS.pattern, "${1}0")
    return comparator.fill_null("") + digits


def qualitative_result(name: str | None) -> str | None:
    """Return POSITIVE or NEGATIVE for the name of an answer such as "Not detected"."""
    value = parse_lab_value(name) if name else None
    if value is None or value.unit != QUALITATIVE:
        return None
    return POSITIVE if value.number else NEGATIVE

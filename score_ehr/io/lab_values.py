"""Parse the results of lab tests as laboratories write them."""

import math
import re
from functools import lru_cache
from typing import NamedTuple

from typing_extensions import TypedDict

# The unit of a result that is positive (1) or negative (0).
QUALITATIVE = "positive or negative"
BELOW, EXACT, ABOVE = -1, 0, 1
MAX_VALUE_LENGTH, MAX_UNIT_LENGTH = 100, 60

_POSITIVE = re.compile(
    r"(?:(?:weak|strong)(?:ly)? )?(?:pos|positi(?:ve?|f|vo)|detected|reactive|present)"
    r"|\+{1,4}|[1-4] ?\+|\+ve|\(\+\)"
)
_NEGATIVE = re.compile(
    r"neg|n[eé]gati(?:ve?|f|vo)|(?:not|none|un) ?detected|undetectable|no[nt][ -]?reactive|absent"
    r"|-ve|\(-\)"
)
_COMPARATORS = {
    **dict.fromkeys(("<", "<=", "=<", "≤", "less than", "below", "under"), BELOW),
    **dict.fromkeys((">", ">=", "=>", "≥", "greater than", "more than", "above", "over"), ABOVE),
    **dict.fromkeys(("=", "~"), EXACT),
}
_RESULT = re.compile(
    rf"(?P<comparator>{'|'.join(_COMPARATORS)})? ?"
    r"(?P<number>[+-]?[.,]?\d(?:\d|[.,'’]\d| \d{3}(?![\d*^/]))*\.?(?:e[+-]?\d+)?)"
    # The laboratory's flag for a high, low or critical result.
    r"(?: ?(?:[*!]+|\(?(?:hh?|ll?|high|low)\)?(?= |$)))?"
    r"(?: ?(?P<unit>(?:[^\W\d]|[%°\[{]|/\D|(?<= )10[*^e]).*?))??"
    r"(?: (?:[*!]+|\(?(?:hh?|ll?|high|low)\)?))?",
    re.IGNORECASE,
)
# In a number such as 1,234 the mark may separate either thousands or decimals.
AMBIGUOUS_NUMBER = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"


class LabValue(NamedTuple):
    """A parsed result. If it is ambiguous, `number` takes `mark` to be the decimal mark."""

    number: float
    comparator: int = EXACT  # BELOW for "<0.01", and ABOVE for ">60"
    unit: str | None = None  # if the text includes one
    mark: str | None = None  # the decimal mark that the text has or implies
    is_ambiguous: bool = False


class ShownValue(TypedDict):
    value: float | str  # text for a result such as ">60" or "positive"
    unit: str | None


def show_value(number: float, comparator: int, unit: str) -> ShownValue:
    if unit == QUALITATIVE:
        return ShownValue(value="positive" if number else "negative", unit=None)
    text = f"{number:.10g}"
    sign = {BELOW: "<", ABOVE: ">"}.get(comparator)
    return ShownValue(value=sign + text if sign else float(text), unit=unit or None)


def format_value(value: float | str, unit: str | None) -> str:
    """Write a value with its unit, as in "7.9 %"."""
    return " ".join(filter(None, [value if isinstance(value, str) else f"{value:.10g}", unit]))


@lru_cache(maxsize=4096)
def parse_lab_value(text: str) -> LabValue | None:
    """Return the result, or None for text such as "haemolysed" that gives no value."""
    if len(text) > MAX_VALUE_LENGTH:
        return None
    text = " ".join(text.replace("−", "-").split())
    if _POSITIVE.fullmatch(word := text.lower().rstrip(".")):
        return LabValue(1.0, unit=QUALITATIVE)
    if _NEGATIVE.fullmatch(word):
        return LabValue(0.0, unit=QUALITATIVE)
    if not (parts := _RESULT.fullmatch(text)) or not (parsed := _parse_number(parts["number"])):
        return None
    comparator = _COMPARATORS[(parts["comparator"] or "=").lower()]
    return parsed._replace(comparator=comparator, unit=parts["unit"])


def _parse_number(text: str) -> LabValue | None:
    if re.match(AMBIGUOUS_NUMBER, text):
        return LabValue(float(text.replace(",", ".")), mark=text[-4], is_ambiguous=True)
    for mark, separator in ((".", ","), (",", ".")):
        whole = rf"(?:\d*|[1-9]\d{{0,2}}(?:[{separator} '’]\d{{3}})+)"
        if re.fullmatch(rf"[+-]?{whole}(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?", text):
            number = float(re.sub(f"[{separator} '’]", "", text).replace(mark, "."))
            shows_mark = mark in text or separator in text
            return (
                LabValue(number, mark=mark if shows_mark else None)
                if math.isfinite(number)
                else None
            )
    return None

"""Guess whether a column of a wide table holds lab values, so that `inspect` can suggest it."""

import re
from statistics import median

from score_ehr.io.cells import Column
from score_ehr.io.lab_values import EXACT, parse_lab_value
from score_ehr.sources.wide.value_columns import ValueColumn

# Fractions alone are not enough: a cost or a risk score has them too, and may give the label away.
_LAB_NAME = re.compile(
    r"(?i)(?<![a-z])(labs?|loinc|serum|plasma|urine|(hb|hgb)?a1c|glucose|creatinine|e?gfr|bun|urea"
    r"|sodium|potassium|calcium|albumin|bilirubin|alt|ast|cholesterol|ldl|hdl|triglycerides?"
    r"|ha?emoglobin|hgb|platelets?|wbc|ferritin|crp|tsh|inr|lactate|troponin|(nt.?)?(pro)?bnp)"
    r"(?![a-z])"
)
# Brackets in a name may also hold a drug's strength, as in (2%), or words, as in (w/o coma).
_UNIT = re.compile(r"10[*^eE]\S+|[^\s\d]\S*( ?m[2²])?")
_MIN_READABLE_SHARE = 0.8
# Whole numbers are taken for values only if there are enough of them, and none is a likely count.
_MIN_CELLS, _MIN_VALUE, _MIN_MEDIAN = 20, 3, 10


def holds_lab_values(candidate: ValueColumn, column: Column) -> bool:
    has_unit_column = candidate.unit_position is not None
    has_unit_in_name = bool(_UNIT.fullmatch(candidate.unit or ""))
    if not (has_unit_column or has_unit_in_name or _LAB_NAME.search(candidate.code)):
        return False
    cells = column.text.filter(~column.missing()).to_list()
    values = list(filter(None, map(parse_lab_value, cells)))
    if not values or len(values) < _MIN_READABLE_SHARE * len(cells):
        return False
    if has_unit_column or any(
        # A count of 1,234 is ambiguous, and would be parsed as a fraction.
        v.unit or v.comparator != EXACT or (v.number % 1 and not v.is_ambiguous)
        for v in set(values)
    ):
        return True
    numbers = [value.number for value in values]
    if has_unit_in_name:
        return median(numbers) >= _MIN_VALUE
    return (
        _MIN_CELLS <= len(cells) < len(column.text)
        and min(numbers) >= _MIN_VALUE
        and median(numbers) >= _MIN_MEDIAN
    )

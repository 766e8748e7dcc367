"""Parsing results, and converting units."""

import pytest

from score_ehr.features.labs.units import find_conversion
from score_ehr.io.lab_values import ABOVE, BELOW, EXACT, QUALITATIVE, parse_lab_value


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (">60", (60, ABOVE, None)),
        ("≥ 90", (90, ABOVE, None)),
        ("< 0,01", (0.01, BELOW, None)),
        ("less than 5", (5, BELOW, None)),
        ("7,9", (7.9, EXACT, None)),
        ("1.234,5", (1234.5, EXACT, None)),
        ("1,234.5", (1234.5, EXACT, None)),
        ("12 000", (12000, EXACT, None)),
        ("−3.2", (-3.2, EXACT, None)),
        ("7.9 H", (7.9, EXACT, None)),
        ("7.9 (L)", (7.9, EXACT, None)),
        ("7.9%", (7.9, EXACT, "%")),
        ("110 mg/dL H", (110, EXACT, "mg/dL")),
        ("250 10*9/L", (250, EXACT, "10*9/L")),
        ("Positive", (1, EXACT, QUALITATIVE)),
        ("2+", (1, EXACT, QUALITATIVE)),
        ("NOT DETECTED", (0, EXACT, QUALITATIVE)),
        ("non-reactive", (0, EXACT, QUALITATIVE)),
    ],
)
def test_results_are_read_as_laboratories_write_them(text, expected):
    assert parse_lab_value(text)[:3] == expected


@pytest.mark.parametrize(
    "text",
    ["haemolysed", "see note", "120/80", "1:160", "5-10", "2024-01-01", "1e999", "1.2.3", ""],
)
def test_other_text_gives_no_value(text):
    assert parse_lab_value(text) is None


@pytest.mark.parametrize(
    ("source", "target", "value", "expected"),
    [
        ("g/L", "g/dL", 140, 14),
        ("MG/DL", "mg/L", 1.1, 11),
        ("µmol/L", "mmol/l", 88, 0.088),
        ("mcg/dL", "ng/mL", 2, 20),
        ("K/uL", "10*9/L", 7, 7),
        ("x10³/µL", "/mm3", 7, 7000),
        ("cells/uL", "10^9/L", 500, 0.5),
        ("M/uL", "10*12/L", 4.5, 4.5),
        ("mIU/L", "u[IU]/mL", 2, 2),
        ("ukat/L", "U/L", 1, 60),
        ("kPa", "mmHg", 1, 7.50062),
        ("°F", "Cel", 98.6, 37),
        ("lbs", "kg", 100, 45.359237),
        ("mL/min/1.73m2", "mL/min/{1.73_m2}", 60, 60),
        ("mg/g", "ug/mg", 30, 30),
        ("10*-3.eq/L", "mEq/L", 4, 4),
        ("[U]/L", "U/L", 30, 30),
        ("10*-3.[iU]/L", "uIU/mL", 2, 2),
        ("mL/min/(173.10*-2.m2)", "mL/min/1.73 m2", 60, 60),
        ("mEq/L", "meq/l", 4, 4),
    ],
)
def test_exact_conversions(source, target, value, expected):
    factor, offset = find_conversion(source, target)
    assert value * factor + offset == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("umol/L", "mg/dL"),  # needs the molar mass
        ("mmol/mol", "%"),  # HbA1c: both are ratios, but 48 mmol/mol is 6.5%
        ("mmol/mol", "mg/g"),
        ("meq/L", "mmol/L"),  # needs the valence
        ("ng{FEU}/mL", "ng{DDU}/mL"),
        ("[IU]/L", "/L"),
        ("%", "10*3/uL"),
        ("G/L", "g/L"),  # the first may be 10⁹ per litre
        ("mM", "mm"),
        ("{titer}", "{ratio}"),
        ("haemolysed", "mg/dL"),
        ("10*99999999/L", "/L"),
    ],
)
def test_other_units_are_not_converted(source, target):
    assert find_conversion(source, target) is None
    assert find_conversion(target, source) is None

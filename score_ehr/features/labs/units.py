"""Convert between the units of a lab value, where UCUM makes that exact for every analyte."""

import re
import threading
import unicodedata
from functools import cache, lru_cache
from typing import Any, NamedTuple

# How laboratories write units, and how UCUM does. In UCUM, K is kelvin and MG is megagauss.
_SPELLINGS = [
    (r"\s*/\s*|\s+per\s+", "/"),
    (r"[/ ]\{?1[.,]73[ _]?(m\^?2|sq ?m)?\}?(\.?m2)?$", "/{1.73_m2}"),
    (r"^[x×]? ?10[*^e]{1,2}(\d+)( ?cells)?", r"10*\1"),
    (r"^(k|thous?|1000)( cells)?/", "10*3/"),
    (r"^(m|mill?|million)( cells)?/(?=ul|mcl|mm\^?3|cu ?mm)", "10*6/"),
    (r"^(cells|#|1)/", "/"),
    (r"\bmc(?=g|l|mol|iu)", "u"),
    (r"\bcu ?mm\b", "mm3"),
    (r"\bgms?\b", "g"),
    (r"\^", ""),
    (r"^percent$", "%"),
    (r"^10\*-3\.(?=eq|\[iu)", "m"),  # OMOP's spellings
    (r"\[u\]", "u"),
    (r"/\(173\.10\*-2\.m2\)$", "/{1.73_m2}"),
    (r"^(seconds?|secs?)$", "s"),
    (r"\bhr\b", "h"),
    (r"^mm ?\[?hg\]?$", "mm[Hg]"),
    (r"^kpa$", "kPa"),
    (r"^(cel|°c|deg ?c)$", "Cel"),
    (r"^(°f|\[?deg ?f\]?)$", "[degF]"),
    (r"^(lbs?|\[lb_us\])$", "[lb_av]"),
    (r"\b([mku]?)(?:\[iu\]|iu\b)", r"\1[IU]"),
    (r"\b([mku]?)(?:u|units?)(?=/)", r"\1U"),
]
_ANNOTATION = re.compile(r"\{[^{}]*\}")
# A capital G or M may mean giga, mega or molar, or only that the unit is written in capitals.
_AMBIGUOUS_CAPITALS = re.compile(r"[GTM]/[lL]|[munpµμ]?M")
# The parser's time grows with the length of a unit, and the arithmetic's with its exponents.
_PARSEABLE = re.compile(r"(?!.*[^/\d]\d{3})[\w%*./\[\]'+-]{1,30}")
# These units depend on the analyte or the assay: 1 meq of calcium is 0.5 mmol.
_ANALYTE_SPECIFIC = re.compile(r"eq|osm|%|\[(?!Hg|deg|lb|oz|in|ft)[^\]]*\]")
_parsing = threading.Lock()


class Conversion(NamedTuple):
    factor: float = 1.0
    offset: float = 0.0


@lru_cache(maxsize=4096)
def ucum_spelling(unit: str) -> str:
    """Return the unit as UCUM would write it, if it is one of the usual other spellings."""
    if _AMBIGUOUS_CAPITALS.fullmatch(unit := unit.strip()):
        return unit
    unit = re.sub(r"(?<=10)(?=[²³⁶⁹¹])", "*", unit)
    unit = unicodedata.normalize("NFKC", unit).lower().replace("μ", "u")
    for pattern, replacement in _SPELLINGS:
        unit = re.sub(pattern, replacement, unit)
    return unit


@lru_cache(maxsize=4096)
def find_conversion(source: str, target: str) -> Conversion | None:
    """Return how to convert a value, or None if that would need knowledge of the analyte.

    The numerators must be of one kind, and so must the denominators. So HbA1c in mmol/mol is not
    converted to %, although both are ratios.
    """
    source, target = ucum_spelling(source), ucum_spelling(target)
    if source == target:
        return Conversion()
    notes = [set(_ANNOTATION.findall(unit)) - {"{cells}"} for unit in (source, target)]
    if all(notes) and notes[0] != notes[1]:
        return None
    source, target = (_ANNOTATION.sub("", unit).rstrip("/") for unit in (source, target))
    if source == target:
        return Conversion() if source or notes[0] == notes[1] else None
    if not all(map(_PARSEABLE.fullmatch, (source, target))):
        return None
    if _ANALYTE_SPECIFIC.findall(source) != _ANALYTE_SPECIFIC.findall(target):
        return None
    with _parsing:
        registry = _registry()
        try:
            return _convert(registry, source, target)
        except Exception:  # the parser and Pint have many kinds of error for text that is no unit
            return None


def _convert(registry: Any, source: str, target: str) -> Conversion | None:
    old, new = (registry.from_ucum(unit) for unit in (source, target))
    quantity = type(old)
    numerators = (registry.from_ucum(unit.partition("/")[0] or "1") for unit in (source, target))
    if len({quantity(numerator).dimensionality for numerator in numerators}) > 1:
        return None
    zero, one = (
        quantity(number * old.magnitude, old.units).m_as(new.units) / new.magnitude
        for number in (0, 1)
    )
    return Conversion(float(f"{one - zero:.12g}"), float(f"{zero:.12g}"))


@cache
def _registry() -> Any:
    """Loading the definitions takes about a second, so it waits until two units differ."""
    from ucumvert import PintUcumRegistry

    return PintUcumRegistry()

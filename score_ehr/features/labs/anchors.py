"""Find the lab anchors in a training cohort, and compare them with the code anchors."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from model_core.datatypes import MIN_GROUP_SIZE
from score_ehr.cohort.cohort import Cohort
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import CohortError, format_examples, quote
from score_ehr.features.labs.analyte import Direction, LabAnchor
from score_ehr.features.labs.encoder import EncodedValues, LabEncoder
from score_ehr.features.labs.learning import MIN_PATIENTS
from score_ehr.features.labs.units import find_conversion
from score_ehr.io.lab_values import EXACT, QUALITATIVE, parse_lab_value
from score_ehr.io.read_context import ReadContext
from score_ehr.spelling import Spellings, fold_code

_SIDE = re.compile(r"(?P<code>.+):\s*(?P<side>high|low|positive)", re.IGNORECASE)
_COMPARISON = re.compile(r"(?P<code>.+?)\s*(?P<operator>[<>]=?|[≤≥])\s*(?P<limit>[^<>=]+)")
# An anchor selects patients only if the odds of having a code anchor are this many times higher for
# them. With few patients to compare, the odds ratio is assumed to be twice this.
_MIN_ODDS_RATIO = 3.0
_ASSUMED_OVERLAP = 0.5
_SELECTED_SHARE = 0.1


@dataclass(frozen=True)
class AnchorRequest:
    """A lab anchor as the user wrote it."""

    name: str
    code: str
    direction: Direction
    limit: float | None = None
    unit: str | None = None
    includes_limit: bool = False


def split_anchors(anchors: Sequence[str], cohort: Cohort) -> tuple[list[str], list[AnchorRequest]]:
    """Separate the code anchors from the lab anchors. The name of a code is always a code."""
    requests = {name: found for name in anchors if (found := _parse(name.strip()))}
    if requests:
        targets = (target for targets in cohort.code_map.values() for target in targets)
        codes = Spellings.of([*cohort.codes, *targets])
        requests = {name: found for name, found in requests.items() if codes.get(name) is None}
    distinct = {request.name: request for request in requests.values()}
    return [name for name in anchors if name not in requests], list(distinct.values())


def _parse(name: str) -> AnchorRequest | None:
    if parts := _SIDE.fullmatch(name):
        side = parts["side"].lower()
        unit = QUALITATIVE if side == "positive" else None
        return AnchorRequest(name, parts["code"], "low" if side == "low" else "high", unit=unit)
    if not (parts := _COMPARISON.fullmatch(name)):
        return None
    limit, operator = parse_lab_value(parts["limit"]), parts["operator"]
    if limit is None or limit.comparator != EXACT or limit.unit == QUALITATIVE:
        return None
    if limit.is_ambiguous and limit.mark == ",":
        message = f"Write the limit of the anchor {quote(name)} without a comma."
        raise CohortError(message, "config.anchors")
    direction: Direction = "high" if operator[0] in ">≥" else "low"
    return AnchorRequest(
        name, parts["code"], direction, limit.number, limit.unit, operator not in "<>"
    )


def select_lab_anchors(
    requests: Sequence[AnchorRequest],
    encoder: LabEncoder,
    cohort: Cohort,
    has_code_anchor: NDArray[np.bool_],
    context: ReadContext,
) -> list[LabAnchor]:
    """`encoder` has the analytes and no anchors. `has_code_anchor` has an entry for each row."""
    analytes = [_find_analyte(request, encoder, context) for request in requests]
    if not requests:
        return []
    assert cohort.lab_results is not None  # or no analyte would have been found
    values = encoder.encode_cohort(cohort.lab_results).values
    measured = [values.rows[values.analytes == analyte] for analyte in analytes]
    anchors = [
        _with_limit(request, analyte, encoder, has_code_anchor[rows])
        for request, analyte, rows in zip(requests, analytes, measured, strict=True)
    ]
    encoded = encoder.with_anchors(anchors).encode_cohort(cohort.lab_results)
    first_column = len(encoder.column_names)
    selections = [
        np.isin(rows, _rows_with(column, encoded))
        for column, rows in enumerate(measured, first_column)
    ]
    if not (has_code_anchor.any() or any(s.sum() >= MIN_GROUP_SIZE for s in selections)):
        raise CohortError(_selects_too_few(anchors[0], encoder), "config.anchors")
    return [
        _checked(anchor, selected, has_code_anchor[rows], encoder, context)
        for anchor, selected, rows in zip(anchors, selections, measured, strict=True)
    ]


def _rows_with(column: int, encoded: EncodedValues) -> NDArray[np.intp]:
    rows, columns = encoded.cells[1]
    return rows[columns == column]


def _find_analyte(request: AnchorRequest, encoder: LabEncoder, context: ReadContext) -> int:
    subject = f"The anchor {quote(request.name)}"
    if not context.options.lab_values:
        raise CohortError(f"{subject} needs lab values, but `lab_values` is off.", "config.anchors")
    without_prefix = [
        positions
        for code, positions in encoder.by_code.items()
        if fold_code(code.partition(":")[2]) == fold_code(request.code)
        or fold_code(request.code.partition(":")[2]) == fold_code(code)
    ]
    found = encoder.analytes_of(request.code) or (
        without_prefix[0] if len(without_prefix) == 1 else []
    )
    if not found:
        raise CohortError(
            f"{subject} needs varying values of {quote(request.code)} for at least {MIN_PATIENTS} "
            f"patients. The codes with values are: {format_examples(encoder.by_code, 20)}. In a "
            "wide table, list the columns of values in `measurements`.",
            "config.anchors",
        )
    units = {encoder.analytes[position].unit: position for position in found}
    if request.limit is not None:
        units.pop(QUALITATIVE, None)
    wanted = request.unit
    usable = [u for u in units if not wanted or u == wanted or (u and find_conversion(wanted, u))]
    if not usable and list(units) == [""] and wanted != QUALITATIVE:
        usable = [""]  # the cohort states no unit, so the anchor's cannot be checked
    if not usable:
        have = format_examples(encoder.analytes[position].unit or "no unit" for position in found)
        message = f"{subject} cannot be compared with the cohort's values, which are in: {have}."
        raise CohortError(message, "config.anchors")
    if others := [unit or "no unit" for unit in units if unit != usable[0]]:
        context.warn(
            CohortWarning.anchor_misses_patients,
            f"{subject} applies to values in {quote(usable[0] or 'no unit')}, and not to those in "
            f"{format_examples(others)}. To include them, add an anchor with a limit and that "
            "unit, as in `LAB:hba1c>=48 mmol/mol`.",
        )
    return units[usable[0]]


def _with_limit(
    request: AnchorRequest, position: int, encoder: LabEncoder, has_code: NDArray[np.bool_]
) -> LabAnchor:
    """Without a stated limit, select the outer 10%, or as many as have a code anchor if fewer."""
    analyte, limit = encoder.analytes[position], request.limit
    anchor = LabAnchor(name=request.name, analyte=position, direction=request.direction, limit=0)
    if analyte.is_qualitative:
        return anchor.model_copy(update={"limit": 0.5})
    if limit is None:
        share = min(has_code.mean() or _SELECTED_SHARE, _SELECTED_SHARE)
        share = max(share, min(MIN_PATIENTS / len(has_code), 0.5))
        limit = analyte.value_at(-anchor.sign * ndtri(share))
        # At the end of the line, many patients may have the same value.
        is_last = limit == analyte.values[-1 if anchor.sign > 0 else 0] != analyte.value_at(0)
        return anchor.model_copy(update={"limit": limit, "includes_limit": is_last})
    if (
        request.unit
        and analyte.unit
        and (conversion := find_conversion(request.unit, analyte.unit))
    ):
        limit = float(f"{limit * conversion.factor + conversion.offset:.10g}")
    stated = {"limit": limit, "includes_limit": request.includes_limit, "any_result": True}
    return anchor.model_copy(update=stated)


def _checked(
    anchor: LabAnchor,
    selected: NDArray[np.bool_],
    has_code: NDArray[np.bool_],
    encoder: LabEncoder,
    context: ReadContext,
) -> LabAnchor:
    """Remove the limit of an anchor that selects too few, or that disagrees with the codes."""
    (neither, only_code), (only_value, both) = np.bincount(
        2 * selected + has_code, minlength=4
    ).reshape(2, 2)
    overlap_by_chance = only_code * only_value / max(neither, 1)
    assumed = 2 * _MIN_ODDS_RATIO * _ASSUMED_OVERLAP
    odds_ratio = (both + assumed) / (overlap_by_chance + _ASSUMED_OVERLAP)
    if selected.sum() < MIN_GROUP_SIZE:
        context.warn(CohortWarning.absent_anchors, _selects_too_few(anchor, encoder))
    elif odds_ratio >= _MIN_ODDS_RATIO:
        return anchor
    else:
        context.warn(
            CohortWarning.weak_lab_anchor,
            f"The patients whom {quote(anchor.name)} selects are not much more likely than others "
            "to have a code anchor. So it raises their scores a little, but does not make them "
            "likely cases. This is expected if treatment brings the value back to normal.",
        )
    return anchor.model_copy(update={"limit": None})


def _selects_too_few(anchor: LabAnchor, encoder: LabEncoder) -> str:
    analyte = encoder.analytes[anchor.analyte]
    unit = f" {analyte.shown_unit}" if analyte.shown_unit else ""
    return (
        f"Fewer than {MIN_GROUP_SIZE} patients meet the anchor {quote(anchor.name)}, so it cannot "
        "select any. Most values are between "
        f"{analyte.values[0]:.3g} and {analyte.values[-1]:.3g}{unit}."
    )

"""Warn of the lab values that screening found to be unusable or extreme."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from model_core.diagnostics import Diagnostic
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import format_examples, quote
from score_ehr.features.labs.analyte import Analyte
from score_ehr.features.labs.encoder import EncodedValues, LabEncoder
from score_ehr.features.labs.screening import Finding
from score_ehr.io.input_usage import ALL_FILES
from score_ehr.io.read_context import ReadContext

# Any large cohort has a few values that are extreme or mistyped. The account still lists them.
_TOLERATED_SHARES = {Finding.EXTREME: 0.01, Finding.IMPOSSIBLE: 0.001, Finding.UNIT_IN_DOUBT: 0.001}


def warn_of_findings(
    encoded: EncodedValues | None, labs: LabEncoder | None, context: ReadContext
) -> None:
    if encoded is None or labs is None:
        return
    patients = np.bincount(encoded.values.analytes, minlength=len(labs.analytes))
    numbers = encoded.findings
    left_out = sum(n for (finding, _), n in numbers.items() if finding != Finding.EXTREME)
    reason = "read, but impossible or in a unit that cannot be used"
    context.account.skip(ALL_FILES, "values", left_out, reason)
    notable = {
        (finding, analyte): number
        for (finding, analyte), number in numbers.items()
        if number > _TOLERATED_SHARES.get(Finding(finding), 0) * patients[analyte]
    }
    context.log.warnings.extend(describe_findings(notable, labs.analytes))


def describe_findings(
    numbers: Mapping[tuple[int, int], int], analytes: Sequence[Analyte]
) -> Iterator[Diagnostic]:
    """`numbers` gives the number of values for each finding and analyte."""
    for finding in sorted({finding for finding, _ in numbers}):
        found = {analyte: n for (kind, analyte), n in sorted(numbers.items()) if kind == finding}
        total, codes = sum(found.values()), format_examples(analytes[k].code for k in found)
        subject = f"1 value of {codes} is" if total == 1 else f"{total:,} values of {codes} are"
        if finding == Finding.EXTREME:
            yield CohortWarning.extreme_lab_values(
                f"{subject} far outside the range in training, and counted as very high or very "
                "low. Check the unit."
            )
        elif finding == Finding.IMPOSSIBLE:
            yield CohortWarning.lab_values_left_out(
                f"{subject} left out as impossible, or as a placeholder such as 9999."
            )
        else:
            cause = (
                "the unit cannot be converted exactly"
                if finding == Finding.OTHER_UNIT
                else "such a value is far outside the range in training, and may be in another unit"
            )
            expected = _expected_units([analytes[k] for k in found])
            yield CohortWarning.lab_units(f"{subject} left out, because {cause}.{expected}")


def _expected_units(analytes: Sequence[Analyte]) -> str:
    units = [f"{quote(a.unit)} for {quote(a.code)}" for a in analytes[:5] if a.unit]
    return f" The model expects {', '.join(units)}." if units else ""

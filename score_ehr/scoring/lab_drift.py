"""Watch the analytes that affect a model's scores: how many patients have a high or low value."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from model_core.datatypes import MIN_GROUP_SIZE
from model_core.report.schema import CodeWeight
from score_ehr.features.labs.encoder import EncodedValues, LabEncoder

# The least change in log-odds, for one standard deviation of a column, that is worth watching.
_MIN_WEIGHT = 0.08
# For each analyte's name, the number of patients with a value, with a high one and with a low one.
ValueTotals = dict[str, list[int]]


def influential_analytes(labs: LabEncoder, weights: Iterable[CodeWeight]) -> dict[int, str]:
    """Return the position and name of each analyte that is an anchor or has a large weight."""
    large = {entry["code"] for entry in weights if abs(entry["weight"]) >= _MIN_WEIGHT}
    pairs = zip(labs.column_names, labs.analyte_of_column.tolist(), strict=True)
    positions = {analyte for column, analyte in pairs if column in large}
    positions.update(anchor.analyte for anchor in labs.anchors)
    return {position: labs.names[position] for position in sorted(positions)}


def cohort_totals(
    encoded: EncodedValues | None, watched: Mapping[int, str], is_included: np.ndarray
) -> ValueTotals:
    if encoded is None:
        return {name: [0, 0, 0] for name in watched.values()}
    is_kept = is_included[encoded.values.rows]
    analytes, tails = encoded.values.analytes[is_kept], encoded.values.tails[is_kept]
    return {name: count_tails(tails[analytes == k]) for k, name in watched.items()}


def count_tails(tails: Sequence[int] | np.ndarray) -> list[int]:
    low, _, high = np.bincount(np.asarray(tails, int) + 1, minlength=3).tolist()
    return [len(tails), high, low]


def without_small_groups(totals: ValueTotals) -> ValueTotals:
    """A model stores no number that describes fewer than five patients."""
    return {
        name: [n if n >= MIN_GROUP_SIZE else 0 for n in numbers] for name, numbers in totals.items()
    }

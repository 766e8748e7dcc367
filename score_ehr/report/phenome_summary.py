"""The table of a phenome's phenotypes, and the measured error of its first-order scores."""

from collections.abc import Sequence

from typing_extensions import TypedDict

from score_ehr.report.card import Card, CardTable

DEFAULT_MIN_CASES = 50
# These have no meaning for a phenome, which has no labels and takes its anchors from the map.
UNUSED_OPTIONS = ("anchors", "label", "levels", "prevalence", "case_values", "control_values")
_MAX_SHOWN = 20


class PhenotypeRow(TypedDict):
    """A phenotype that failed has only a name and a warning."""

    phenotype: str
    name: str | None
    restrict: str | None
    with_anchor: int | None  # patients, among those who meet the restriction
    threshold: float | None
    flagged: int | None  # rows
    warnings: str | None


class FirstOrderError(TypedDict):
    """How the first-order γ differs from the exact one, in a sample of phenotypes and rows."""

    phenotypes: int
    scores: int
    largest: float
    mean: float
    changed_flags: int


def describe_error(error: FirstOrderError) -> str:
    return (
        f"In a sample of {error['scores']:,} scores for {error['phenotypes']:,} phenotypes, the "
        f"first-order γ differs from the exact one by at most {error['largest']:.1g}, and by "
        f"{error['mean']:.1g} on average. {error['changed_flags']:,} flags differ."
    )


def phenome_card(rows: Sequence[PhenotypeRow], error: FirstOrderError | None) -> Card:
    shown = sorted(rows, key=lambda row: -(row["with_anchor"] or 0))[:_MAX_SHOWN]
    title = f"{len(rows):,} phenotypes"
    if len(shown) < len(rows):
        title = f"The {len(shown)} most common of {title}"
    cells = (
        [row["phenotype"], row["name"], row["with_anchor"], row["threshold"], row["flagged"]]
        for row in shown
    )
    table = CardTable.of(title, ["phenotype", "name", "anchored", "threshold", "flagged"], cells)
    return Card([], [table], [], describe_error(error) if error else None)

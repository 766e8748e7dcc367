"""Compare the models of a panel in one table."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from typing_extensions import TypedDict

from score_ehr.report.card import Card, CardTable

if TYPE_CHECKING:
    from score_ehr.report.schema import Report


class MemberSummary(TypedDict):
    phenotype: str
    labelled: int
    cases: int
    with_anchor: int | None
    flagged: int | None
    auc: float | None
    ppv: float | None
    sensitivity: float | None
    warnings: str  # their codes


def summarise_panel(reports: Mapping[str, Report]) -> list[MemberSummary]:
    return [_summarise(name, report) for name, report in reports.items()]


def _summarise(name: str, report: Report) -> MemberSummary:
    listed, performance = report.get("patient_list"), report["performance"]
    return MemberSummary(
        phenotype=name,
        labelled=report["data"]["labelled"],
        cases=report["data"]["positives"],
        with_anchor=listed["with_anchor"] if listed else None,
        flagged=listed["flagged"] if listed else None,
        auc=performance["auc"]["value"] if performance else None,
        ppv=report["threshold"]["ppv"],
        sensitivity=report["threshold"]["sensitivity"],
        warnings=", ".join(warning["code"] for warning in report["warnings"]),
    )


def panel_card(reports: Mapping[str, Report]) -> Card:
    header = ["phenotype", "labels", "cases", "anchored", "flagged", "AUC", "PPV", "sensitivity"]
    rows = (list(summary.values())[: len(header)] for summary in summarise_panel(reports))
    note = "The numbers flagged are estimates. A model's own card gives the confidence intervals."
    return Card([], [CardTable.of(f"{len(reports):,} phenotypes", header, rows)], [], note)

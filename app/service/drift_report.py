"""Compare the patients that a version has scored with its training cohort."""

from dataclasses import dataclass
from datetime import date

import sqlalchemy as sa

from app.store import registry, score_totals
from model_core.diagnostics import Diagnostic
from score_ehr.scoring.drift import ScoreRates, training_rates


@dataclass(frozen=True)
class Week:
    monday: date
    rates: ScoreRates


@dataclass(frozen=True)
class Monitoring:
    training: ScoreRates | None
    weeks: list[Week]
    warnings: list[Diagnostic]


def monitoring(connection: sa.Connection, name: str, version: int) -> Monitoring:
    return Monitoring(
        training_rates(registry.describe(connection, name, version).report),
        [
            Week(monday, week_totals.rates())
            for monday, week_totals in score_totals.weeks(connection, name, version)
        ],
        score_totals.warnings(connection).get((name, version), []),
    )

"""Keep sums over the patients that this process scores, away from the requests' path."""

import asyncio
import threading
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date

import sqlalchemy as sa

from app.store import Database, StoreError, registry, score_totals
from model_core.diagnostics import Diagnostic
from score_ehr.scoring.drift import ScoreRates, ScoreTotals, training_rates
from score_ehr.scoring.patient_score import DriftContribution
from score_ehr.scoring.phenotype_model import PhenotypeModel

FLUSH_SECONDS = 2.0
# Through a long outage, older blocks are joined so that they take no more room.
MOST_BLOCKS = 100


@dataclass
class _Version:
    anchors: dict[str, list[int]]
    training: ScoreRates | None
    traces: deque[DriftContribution] = field(default_factory=deque)
    unsaved: list[ScoreTotals] = field(default_factory=list)


class Watch:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._versions: dict[tuple[str, int], _Version] = {}
        self._flushing = threading.Lock()

    def traces_for(
        self, name: str, version: int, model: PhenotypeModel
    ) -> deque[DriftContribution]:
        """Where a request leaves each patient's trace. Any thread may append."""
        fresh = _Version(model.anchor_columns, training_rates(model.report))
        return self._versions.setdefault((name, version), fresh).traces

    async def keep_flushing(self) -> None:
        while True:
            await asyncio.sleep(FLUSH_SECONDS)
            if any(each.traces or each.unsaved for each in self._versions.values()):
                await asyncio.to_thread(self.flush)

    def flush(self) -> None:
        with self._flushing:
            for key, version in list(self._versions.items()):
                _sum_up(version)
                if version.unsaved:
                    # Kept for the next time. Scoring must not fail for the sake of its statistics.
                    with suppress(StoreError, sa.exc.SQLAlchemyError):
                        with self._database.write() as connection:
                            score_totals.add(connection, *key, version.unsaved, version.training)
                        version.unsaved = []


def _sum_up(version: _Version) -> None:
    waiting = len(version.traces)
    for start in range(0, waiting, score_totals.BLOCK_PATIENTS):
        size = min(score_totals.BLOCK_PATIENTS, waiting - start)
        version.unsaved.append(
            ScoreTotals.of_patients(
                [version.traces.popleft() for _ in range(size)], version.anchors
            )
        )
    if len(version.unsaved) > MOST_BLOCKS:
        version.unsaved[:-MOST_BLOCKS] = [ScoreTotals.total(version.unsaved[:-MOST_BLOCKS])]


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
            Week(monday, each.rates())
            for monday, each in score_totals.weeks(connection, name, version)
        ],
        score_totals.warnings(connection).get((name, version), []),
    )

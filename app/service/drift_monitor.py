"""Accumulate totals over the patients that this process scores, and save them in the background."""

import asyncio
import threading
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field

import sqlalchemy as sa

from app.store import Database, StoreError, score_totals
from score_ehr.scoring.drift import ScoreRates, ScoreTotals, training_rates
from score_ehr.scoring.patient_score import DriftContribution
from score_ehr.scoring.phenotype_model import PhenotypeModel

FLUSH_SECONDS = 2.0
# During a long outage, older blocks are merged to keep memory use bounded.
MAX_BLOCKS = 100


@dataclass
class _VersionTotals:
    anchors: dict[str, list[int]]
    training: ScoreRates | None
    contributions: deque[DriftContribution] = field(default_factory=deque)
    unsaved: list[ScoreTotals] = field(default_factory=list)


class DriftMonitor:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._versions: dict[tuple[str, int], _VersionTotals] = {}
        self._flushing = threading.Lock()

    def queue_for(self, name: str, version: int, model: PhenotypeModel) -> deque[DriftContribution]:
        """Return the queue for each scored patient's contribution. Any thread may append to it."""
        totals = _VersionTotals(model.anchor_columns, training_rates(model.report))
        return self._versions.setdefault((name, version), totals).contributions

    async def keep_flushing(self) -> None:
        while True:
            await asyncio.sleep(FLUSH_SECONDS)
            if any(version.contributions or version.unsaved for version in self._versions.values()):
                await asyncio.to_thread(self.flush)

    def flush(self) -> None:
        with self._flushing:
            for key, version in list(self._versions.items()):
                _sum_into_blocks(version)
                if version.unsaved:
                    # On failure, keep the totals for the next flush. Monitoring must never make
                    # scoring fail.
                    with suppress(StoreError, sa.exc.SQLAlchemyError):
                        with self._database.write() as connection:
                            score_totals.add(connection, *key, version.unsaved, version.training)
                        version.unsaved = []


def _sum_into_blocks(version: _VersionTotals) -> None:
    waiting = len(version.contributions)
    for start in range(0, waiting, score_totals.BLOCK_PATIENTS):
        size = min(score_totals.BLOCK_PATIENTS, waiting - start)
        version.unsaved.append(
            ScoreTotals.of_patients(
                [version.contributions.popleft() for _ in range(size)], version.anchors
            )
        )
    if len(version.unsaved) > MAX_BLOCKS:
        version.unsaved[:-MAX_BLOCKS] = [ScoreTotals.total(version.unsaved[:-MAX_BLOCKS])]

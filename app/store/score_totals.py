"""Totals over the patients that each version has scored: by week, and for the latest thousand."""

from collections.abc import Sequence
from dataclasses import asdict
from datetime import date, timedelta
from typing import Any

import sqlalchemy as sa

from app.store.column_types import now
from app.store.database import lock, upsert
from app.store.tables import recent_sums, weekly_sums
from model_core.diagnostics import Diagnostic
from score_ehr.scoring.drift import ScoreRates, ScoreTotals, drift_warnings

# Drift is measured on the latest patients only, because a whole week's would dilute a shift.
RECENT_PATIENTS, BLOCK_PATIENTS = 1000, 100
MAX_WEEKS = 26


def add(
    connection: sa.Connection,
    model: str,
    version: int,
    blocks: Sequence[ScoreTotals],
    training: ScoreRates | None,
) -> None:
    """Add totals, given in the order of scoring, and update the version's drift warnings."""
    lock(connection, f"sums:{model}")
    key, today = {"model": model, "version": version}, now().date()
    week = key | {"week": today - timedelta(today.weekday())}
    week_totals = connection.scalar(sa.select(weekly_sums.c.sums).filter_by(**week)) or {}
    _upsert_row(
        connection,
        weekly_sums,
        week,
        sums=asdict(ScoreTotals.total([ScoreTotals(**week_totals), *blocks])),
    )
    stored = connection.scalar(sa.select(recent_sums.c.blocks).filter_by(**key)) or []
    recent = _recent_blocks([*(ScoreTotals(**block) for block in stored), *blocks])
    warnings = drift_warnings(training, ScoreTotals.total(recent))
    _upsert_row(connection, recent_sums, key, blocks=list(map(asdict, recent)), warnings=warnings)


def weeks(connection: sa.Connection, model: str, version: int) -> list[tuple[date, ScoreTotals]]:
    """Return each week's Monday and totals, newest first."""
    query = sa.select(weekly_sums.c.week, weekly_sums.c.sums).filter_by(
        model=model, version=version
    )
    rows = connection.execute(query.order_by(weekly_sums.c.week.desc()).limit(MAX_WEEKS))
    return [(week, ScoreTotals(**sums)) for week, sums in rows]


def warnings(connection: sa.Connection) -> dict[tuple[str, int], list[Diagnostic]]:
    """Return the drift warnings of every version that has scored a patient."""
    rows = connection.execute(
        sa.select(recent_sums.c.model, recent_sums.c.version, recent_sums.c.warnings)
    )
    return {(model, version): diagnostics for model, version, diagnostics in rows}


def _recent_blocks(blocks: list[ScoreTotals]) -> list[ScoreTotals]:
    merged: list[ScoreTotals] = []
    for block in blocks:
        if merged and merged[-1].patients + block.patients <= BLOCK_PATIENTS:
            block = ScoreTotals.total([merged.pop(), block])
        merged.append(block)
    patients = sum(block.patients for block in merged)
    # Keep a large block until enough later patients have been scored to measure drift without it.
    while patients > RECENT_PATIENTS and patients - merged[0].patients >= 3 * BLOCK_PATIENTS:
        patients -= merged.pop(0).patients
    return merged


def _upsert_row(
    connection: sa.Connection, table: sa.Table, key: dict[str, Any], **values: Any
) -> None:
    insert = upsert(connection, table).values(**key, **values)
    connection.execute(insert.on_conflict_do_update(index_elements=list(key), set_=values))

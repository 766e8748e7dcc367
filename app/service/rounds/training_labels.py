"""Write a round's answers as the charts file that training reads."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

import polars as pl

from app.service.operation_arguments import UploadedFiles
from app.service.rounds.verdicts import levels_of
from app.service.stored_cohorts import scratch_folder
from app.store.rounds import Chart, Round
from score_ehr.options import TrainingConfig
from score_ehr.spelling import SAMPLING_STRATUM, SAMPLING_WEIGHT

# Release 0.2.0 stored the settlements of an earlier round as these numbers.
_NUMBERED_SETTLEMENTS = {"8": "settled unsure", "10": "settled no", "11": "settled yes"}


@asynccontextmanager
async def charts_file(round_: Round, charts: Sequence[Chart]) -> AsyncIterator[UploadedFiles]:
    """Write the round as a temporary charts file in `sample`'s format, with a row per answer."""
    label = TrainingConfig(**round_.config).label
    rows = [
        (chart.patient_id, chart.index_date, chart.stratum, chart.weight, answer)
        for chart in charts
        for answer in _labels(round_, chart) or [None]
    ]
    schema = {
        round_.id_column: str,
        "index_date": str,
        SAMPLING_STRATUM: str,
        SAMPLING_WEIGHT: float,
        label: str,
    }
    table = pl.DataFrame(rows, schema, orient="row")
    if not charts[0].index_date:
        table = table.drop("index_date")
    async with scratch_folder() as folder:
        table.write_parquet(folder / "charts")
        yield UploadedFiles({"charts": folder / "charts"})


def _labels(round_: Round, chart: Chart) -> Sequence[str | None]:
    earlier = chart.earlier_labels
    if not levels_of(round_):
        earlier = [_NUMBERED_SETTLEMENTS.get(label, label) for label in earlier]
    settled = [f"settled {chart.settlement.answer}"] if chart.settlement else []
    return [*earlier, *(answer.answer for answer in chart.answers.values()), *settled]

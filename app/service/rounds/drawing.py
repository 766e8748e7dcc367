"""Draw a round's charts, share them out, and hand its answers to a training."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import Any

import polars as pl

from app.service.catalog import Served
from app.service.cohorts import scratch_folder
from app.service.errors import Invalid
from app.service.parameters import Caller, RoundOptions, Uploaded
from app.service.process_state import Services
from app.service.subprocess_tasks import computed
from app.store import registry, rounds
from app.store.rounds import Chart, Round
from score_ehr.options import SamplingConfig, TrainingConfig
from score_ehr.spelling import SAMPLING_STRATUM, SAMPLING_WEIGHT

_OF_ONE_REQUEST = {"dataset_id": None, "round_id": None, "promote": False}


async def create(services: Services, caller: Caller, options: RoundOptions) -> Round:
    if (options.version is None) == (options.config is None):
        raise Invalid("Give either a version, or a config that names the anchors.", field="version")
    served, config, dataset_id = None, options.config, options.dataset_id
    if options.version is not None:
        served = await services.catalog.served(options.model, options.version, latest=True)
        trained = await services.read(registry.get_version, served.name, served.version)
        config, dataset_id = served.model.config, dataset_id or trained.dataset_id
    if config is None or dataset_id is None:
        raise Invalid("Name the stored cohort to draw from.", field="dataset_id")
    config = config.model_copy(update=_OF_ONE_REQUEST | {"model": options.model})
    reviewers = list(dict.fromkeys(options.reviewers))
    drawn = await _draw(services, config, dataset_id, options.count, served, Uploaded())
    charts = _new_charts(drawn, 1, reviewers, options.double_share)
    charts += _earlier_charts(drawn, len(charts) + 1)
    return await services.write(
        rounds.add,
        charts,
        dataset_id=dataset_id,
        config=config.model_dump(mode="json", exclude_defaults=True),
        id_column=drawn["id_column"],
        reviewers=reviewers,
        precision=drawn["precision"],
        created_by=caller.name,
        **options.model_dump(include={"model", "version", "definition", "link", "double_share"}),
    )


async def extend(services: Services, caller: Caller, round_id: str, count: int) -> None:
    """Draw further charts. Those drawn before get new weights, so that all stand for the cohort."""
    round_ = await services.read(rounds.get, round_id)
    charts = await services.read(rounds.charts, round_id)
    served = (
        None
        if round_.version is None
        else await services.catalog.served(round_.model, round_.version)
    )
    async with charts_file(round_, charts) as uploaded:
        drawn = await _draw(
            services, TrainingConfig(**round_.config), round_.dataset_id, count, served, uploaded
        )
    renewed = {_key(row): row[-2] for row in drawn["rows"][drawn["new"] :]}
    weights = {chart.number: renewed.get((chart.patient_id, chart.index_date)) for chart in charts}
    new = _new_charts(drawn, len(charts) + 1, round_.reviewers, round_.double_share)
    await services.write(
        rounds.extend, round_, len(charts), new, weights, drawn["precision"], actor=caller.name
    )


@asynccontextmanager
async def charts_file(round_: Round, charts: Sequence[Chart]) -> AsyncIterator[Uploaded]:
    """The round as the file that `sample` would have written, with a row for each answer."""
    label = TrainingConfig(**round_.config).label
    rows = [
        (chart.patient_id, chart.index_date, chart.stratum, chart.weight, answer)
        for chart in charts
        for answer in _labels(chart) or [None]
    ]
    schema = {
        round_.id_column: str,
        "index_date": str,
        SAMPLING_STRATUM: str,
        SAMPLING_WEIGHT: float,
        label: str,
    }
    table = pl.DataFrame(rows, schema, orient="row")
    async with scratch_folder() as folder:
        (table if charts[0].index_date else table.drop("index_date")).write_parquet(
            folder / "charts"
        )
        yield Uploaded({"charts": folder / "charts"})


def _labels(chart: Chart) -> Sequence[str | None]:
    settled = [f"settled {chart.settlement.answer}"] if chart.settlement else []
    return [*chart.earlier_labels, *(each.answer for each in chart.answers.values()), *settled]


async def _draw(
    services: Services,
    config: TrainingConfig,
    dataset_id: str,
    count: int,
    served: Served | None,
    uploaded: Uploaded,
) -> dict[str, Any]:
    sampling = SamplingConfig(**dict(config) | {"dataset_id": dataset_id, "count": count})
    async with computed(services, "sample_with_records", sampling, uploaded, served) as done:
        return done.outcome


def _key(row: Sequence[Any]) -> tuple[str, str | None]:
    """A row has the id, any index date, the stratum, the weight and the label."""
    return row[0], row[1] if len(row) == 5 else None


def _chart(number: int, row: Sequence[Any]) -> dict[str, Any]:
    patient_id, index_date = _key(row)
    drawn = {
        "patient_id": patient_id,
        "index_date": index_date,
        "stratum": row[-3],
        "weight": row[-2],
    }
    return {"number": number, **drawn, "reviewers": [], "earlier_labels": [], "record": None}


def _new_charts(
    drawn: dict[str, Any], first: int, reviewers: list[str], double_share: float
) -> list[dict[str, Any]]:
    """They come shuffled, so taking turns gives each reviewer a random share."""
    charts, doubled = [], 0
    for position, (row, record) in enumerate(zip(drawn["rows"], drawn["records"], strict=False)):
        turns = [position]
        if reviewers[1:] and doubled < round((position + 1) * double_share):
            turns.append(position + 1 + doubled % (len(reviewers) - 1))
            doubled += 1
        assigned = [reviewers[turn % len(reviewers)] for turn in turns]
        charts.append(_chart(first + position, row) | {"reviewers": assigned, "record": record})
    return charts


def _earlier_charts(drawn: dict[str, Any], first: int) -> list[dict[str, Any]]:
    """Those of the cohort's own charts file, whose place the round takes."""
    charts: dict[tuple[str, str | None], dict[str, Any]] = {}
    for row in drawn["rows"][drawn["new"] :]:
        chart = charts.setdefault(_key(row), _chart(first + len(charts), row))
        chart["earlier_labels"] += [str(row[-1])] * (row[-1] is not None)
    return list(charts.values())

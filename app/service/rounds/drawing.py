"""Draw a round's charts, and assign them to reviewers."""

from collections.abc import Sequence
from dataclasses import replace

from app.jobs.task_definitions import DrawRoundTask
from app.jobs.task_outputs import DrawnRow, RoundDraw
from app.service.errors import InvalidRequest
from app.service.operation_arguments import Caller, RoundOptions, UploadedFiles
from app.service.registry_cache import LoadedVersion
from app.service.shared_resources import Services
from app.service.subprocess_tasks import run_task
from app.store import registry, rounds
from app.store.rounds import Chart, NewChart, Round
from score_ehr.options import SamplingConfig, TrainingConfig

_PER_REQUEST_DEFAULTS = {"dataset_id": None, "round_id": None, "promote": False}


async def create(services: Services, caller: Caller, options: RoundOptions) -> Round:
    if (options.version is None) == (options.config is None):
        raise InvalidRequest(
            "Give either a version, or a config that names the anchors.", field="version"
        )
    served, config, dataset_id = None, options.config, options.dataset_id
    if options.version is not None:
        served = await services.catalog.served(options.model, options.version, latest=True)
        trained = await services.read(registry.get_version, served.name, served.version)
        config, dataset_id = served.model.config, dataset_id or trained.dataset_id
    if config is None or dataset_id is None:
        raise InvalidRequest(
            "Set dataset_id to the stored cohort to draw from.", field="dataset_id"
        )
    config = config.model_copy(update=_PER_REQUEST_DEFAULTS | {"model": options.model})
    reviewers = list(dict.fromkeys(options.reviewers))
    drawn = await _draw(services, config, dataset_id, options.count, served)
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
    """Draw more charts, and reweight the earlier ones so that all represent the cohort."""
    round_ = await services.read(rounds.get, round_id)
    charts = await services.read(rounds.charts, round_id)
    served = None
    if round_.version is not None:
        served = await services.catalog.served(round_.model, round_.version)
    config = TrainingConfig(**round_.config)
    drawn = await _draw(services, config, round_.dataset_id, count, served, charts)
    new_weights = {_key(row): row["weight"] for row in drawn["earlier_rows"]}
    weights = {
        chart.number: new_weights.get((chart.patient_id, chart.index_date)) for chart in charts
    }
    new = _new_charts(drawn, len(charts) + 1, round_.reviewers, round_.double_share)
    await services.write(
        rounds.extend, round_, len(charts), new, weights, drawn["precision"], actor=caller.name
    )


async def _draw(
    services: Services,
    config: TrainingConfig,
    dataset_id: str,
    count: int,
    served: LoadedVersion | None,
    earlier: Sequence[Chart] = (),
) -> RoundDraw:
    sampling = SamplingConfig(**dict(config) | {"dataset_id": dataset_id, "count": count})
    drawn = [
        (chart.patient_id, chart.index_date, chart.stratum, chart.weight)
        for chart in earlier
        if chart.weight is not None
    ]
    task = DrawRoundTask(options=sampling, drawn=drawn)
    async with run_task(services, task, UploadedFiles(), dataset_id, served) as finished:
        return finished.outcome


def _key(row: DrawnRow) -> tuple[str, str | None]:
    return row["patient_id"], row["index_date"]


def _chart(number: int, row: DrawnRow) -> NewChart:
    return NewChart(number, row["patient_id"], row["index_date"], row["stratum"], row["weight"])


def _new_charts(
    drawn: RoundDraw, first_number: int, reviewers: list[str], double_share: float
) -> list[NewChart]:
    """Assign the new charts to reviewers in turn. They are shuffled, so each share is random."""
    charts, doubled = [], 0
    for position, (row, record) in enumerate(zip(drawn["new_rows"], drawn["records"], strict=True)):
        turns = [position]
        if len(reviewers) > 1 and doubled < round((position + 1) * double_share):
            turns.append(position + 1 + doubled % (len(reviewers) - 1))
            doubled += 1
        assigned = [reviewers[turn % len(reviewers)] for turn in turns]
        chart = _chart(first_number + position, row)
        charts.append(replace(chart, reviewers=assigned, record=record))
    return charts


def _earlier_charts(drawn: RoundDraw, first_number: int) -> list[NewChart]:
    """Return the charts of the cohort's own charts file, which the round replaces."""
    charts: dict[tuple[str, str | None], NewChart] = {}
    for row in drawn["earlier_rows"]:
        chart = charts.setdefault(_key(row), _chart(first_number + len(charts), row))
        if row["label"] is not None:
            chart.earlier_labels.append(str(row["label"]))
    return list(charts.values())

"""A task reaches its process unchanged, and a queued job's stored config keeps its format."""

import subprocess
import sys
import threading

import pytest

from app.jobs import task_definitions, task_runners
from app.jobs.attempt import Attempt
from app.jobs.queue import JobQueue
from app.logs import JsonFormatter
from app.service.operation_arguments import EvaluateOptions
from app.store import jobs, leases
from score_ehr.io.cohort_files import ReadLimits
from score_ehr.options import EvaluationOptions, TrainingConfig


def round_trip(task):
    limits = ReadLimits(max_rows=7, name_setting_in_errors=True)
    sent = task_definitions.TaskRequest(
        task=task, files={}, limits=limits, threads=1, dask_scheduler=None
    )
    received = task_definitions.TaskRequest.model_validate_json(sent.to_json())
    assert received.limits == limits
    return received.task


def test_every_task_has_a_function():
    assert set(task_definitions.TASK_TYPES) == set(task_runners.FUNCTIONS)


def test_only_the_options_that_were_set_arrive_as_set():
    task = round_trip(task_definitions.InspectTask(options=TrainingConfig(seed=0, anchors=["é*"])))

    assert isinstance(task, task_definitions.InspectTask)
    assert task.options.model_dump(exclude_unset=True) == {"seed": 0, "anchors": ["é*"]}


def test_options_that_only_the_service_uses_are_not_sent():
    task = task_definitions.EvaluateTask(options=EvaluateOptions(dataset_id="d", prevalence=0.1))

    assert round_trip(task).options == EvaluationOptions(prevalence=0.1)


@pytest.mark.parametrize(
    ("kind", "config"),
    [
        ("train", {"model": "m", "seed": 0, "rank": None, "promote": True}),
        ("score", {"format": "csv", "options": {}}),
        ("score", {"format": "parquet", "options": {"id": "mrn"}, "details": True}),
    ],
)
def test_a_stored_config_is_written_back_unchanged(kind, config):
    assert task_definitions.stored_config(task_definitions.stored_task(kind, config)) == config


def test_an_invalid_stored_config_fails_the_job_without_being_quoted(database, submit, caplog):
    job = submit(config={"covariates": ["MRN-4711"], "ignore": ["MRN-4711"]})
    with database.write() as connection:
        job = leases.claim(connection, job.id, 1)

    Attempt(database, JobQueue(database), job, threading.Event()).run()

    with database.read() as connection:
        error = jobs.get(connection, job.id).error
    log = "".join(map(JsonFormatter().format, caplog.records))
    assert error["code"] == "crashed"
    assert "ValidationError" in log
    assert "MRN-4711" not in log + error["message"]


def test_drawing_from_a_cached_cohort_loads_no_reader_and_no_model():
    script = (
        "import sys, app.jobs.task_runners, score_ehr.workflows.chart_draw, "
        "score_ehr.workflows.chart_records; from model_core import sample_charts; "
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()

    assert not {"numba", "sklearn", "scipy.stats", "score_ehr.sources"} & set(loaded)


def test_a_task_process_loads_nothing_heavy_before_it_lowers_its_priority():
    script = "import sys, app.jobs.task_process; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()

    assert not {"numpy", "polars", "pydantic", "sqlalchemy"} & set(loaded)

"""Measure the CPU time to draw more charts from a stored cohort, here and in the last release.

python -m benchmarks.stored_cohort [--patients 100000] [--events 100] [--by anchors model]

Each release runs as a server on SQLite. The time is that of the server and its child processes.
"""

import argparse
import json
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np
import polars as pl
import psutil

from benchmarks.peers import RELEASE, release_source
from benchmarks.results import save, show
from model_core import simulate_ehr
from tests.harness.deployment import FINISHED, PROGRAM, Deployment, Server

CONFIG = {
    "anchors": ["PheCode:428.1", "PheCode:428.2"],
    "log_covariates": ["utilization"],
    "window_days_before": 730,
    "window_days_after": 0,
}
SCORES: dict[str, dict[str, Any]] = {"anchors": {"config": CONFIG}, "model": {"version": 1}}
_INDEX_DAY = 19_000


def write_cohort(folder: Path, patients: int, events_per_patient: int) -> None:
    """Write a patients file and a file of events, whose codes are drawn from simulated counts."""
    ehr, rng = simulate_ehr(patients), np.random.default_rng(0)
    ids = "P" + pl.Series(np.arange(patients)).cast(pl.String).str.zfill(8)
    rows, columns = np.nonzero(ehr.counts)
    shares = ehr.counts[rows, columns] / ehr.counts.sum()
    events = np.repeat(np.arange(len(rows)), rng.multinomial(patients * events_per_patient, shares))
    pl.DataFrame(
        {
            "patient_id": ids.gather(rows[events]),
            "code": pl.Series(ehr.codes).gather(columns[events]),
            "date": pl.Series(_INDEX_DAY - rng.integers(800, size=len(events))).cast(pl.Date),
        }
    ).write_csv(folder / "cohort")
    pl.DataFrame({"patient_id": ids}).with_columns(
        index_date=pl.lit(_INDEX_DAY).cast(pl.Date)
    ).write_csv(folder / "patients")


def release_program(folder: Path) -> Path:
    """Write a `score-ehr` command that runs the last release, also in its child processes."""
    program = folder / "score-ehr"
    program.write_text(
        f"#!/bin/sh\nPYTHONPATH='{release_source()}' exec '{sys.executable}' -c "
        "'import sys; from app.cli import main; sys.exit(main())' \"$@\"\n"
    )
    program.chmod(0o755)
    return program


def cpu_seconds(server: Server, action: Callable[[], Any]) -> float:
    process = psutil.Process(server.pid)
    before = sum(process.cpu_times()[:4])  # user and system time, with that of ended children
    action()
    return sum(process.cpu_times()[:4]) - before


def measure(program: Path, folder: Path, kinds: list[str], repeats: int) -> dict[str, float]:
    """Return the mean CPU time to draw ten more charts, for each kind of round."""
    with (
        tempfile.TemporaryDirectory() as name,
        Deployment(name, program=program) as deployment,
        (folder / "cohort").open("rb") as cohort,
        (folder / "patients").open("rb") as patients,
    ):
        # The release cannot open a database that the current code has migrated.
        key = deployment.run("keys", "create", "admin", "--role", "admin").stdout.strip()
        server = deployment.serve()
        client = server.client(key)

        def post(path: str, **content: Any) -> Any:
            return client.post(path, **content).raise_for_status().json()

        dataset_id = post("/datasets", files={"cohort": cohort, "patients": patients})["id"]
        if "model" in kinds:
            # The model is trained on the first patients only, because training is not measured.
            files = {part: _first_patients(folder / part) for part in ("cohort", "patients")}
            config = {"config": json.dumps(CONFIG | {"model": "m"})}
            job = f"/jobs/{post('/train', files=files, data=config)['job_id']}"
            server.wait_for(lambda: client.get(job).json()["status"] in FINISHED, "training")

        results = {}
        for kind in kinds:
            options = {"model": "m", "dataset_id": dataset_id, "definition": "Heart failure"}
            round_id = post("/rounds", json={**options, **SCORES[kind], "reviewers": ["ana"]})["id"]
            path = f"/rounds/{round_id}/charts"
            extend = partial(post, path, json={"count": 10})
            results[kind] = mean(cpu_seconds(server, extend) for _ in range(repeats))
        return results


def _first_patients(path: Path) -> bytes:
    return (
        pl.scan_csv(path).filter(pl.col("patient_id") < "P00003000").collect().write_csv().encode()
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patients", type=int, default=100_000)
    parser.add_argument("--events", type=int, default=100, help="the mean for a patient")
    parser.add_argument("--by", nargs="+", choices=SCORES, default=list(SCORES))
    parser.add_argument("--repeats", type=int, default=2)
    sizes = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_cohort(folder, sizes.patients, sizes.events)
        released = measure(release_program(folder), folder, sizes.by, sizes.repeats)
        current = measure(PROGRAM, folder, sizes.by, sizes.repeats)
    events = sizes.patients * sizes.events
    runs = [
        {
            "stratified by": kind,
            f"{RELEASE}, CPU seconds": released[kind],
            "now, CPU seconds": current[kind],
            "ratio": current[kind] / released[kind],
        }
        for kind in current
    ]
    show(f"Ten more charts from {sizes.patients:,} patients with {events:,} events", runs)
    save("stored_cohort", {"patients": sizes.patients, "events": events, "runs": runs})


if __name__ == "__main__":
    main()

"""Compare the throughput and latency of `/phenotype` with those of MLServer.

score-ehr runs with an API key, the audit trail and PostgreSQL.
MLServer serves a logistic regression on the same 400 counts, with no authentication, audit or log.
Each server is one process; wrk and PostgreSQL (commits synced to disk) share the machine with it.
Needs wrk and PostgreSQL. MLServer is installed into benchmarks/.cache on the first run.
"""

import argparse
import json
import os
import shutil
import subprocess
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from statistics import median
from typing import Any

import httpx
import joblib
import numpy as np
import polars as pl
import psutil
import sqlalchemy as sa
from sklearn.linear_model import LogisticRegression

from app.settings import Settings
from app.store import tables
from benchmarks.peers import peer_environment
from benchmarks.results import save, show
from model_core import simulate
from tests.harness.deployment import TEST_SETTINGS, Deployment, Server
from tests.harness.postgres import PostgresCluster
from tests.harness.processes import free_port

CODES = [f"SIM:{number:03d}" for number in range(400)]
CONFIG = {"covariates": ["utilization"], "rank": 20}
DISTINCT_PATIENTS = 200
# A default installation of MLServer, and one with the faster HTTP parser that score-ehr uses.
PEERS = {"MLServer": [], "MLServer + httptools": ["httptools"]}
# The test harness overrides these settings, so restore their defaults.
DEFAULTS = {name: Settings.model_fields[name].default for name in TEST_SETTINGS}

WRK_SCRIPT = """
local requests, at = {}, 0
function init(args)
  local headers = {["Content-Type"] = "application/json", ["Authorization"] = os.getenv("BEARER")}
  for body in io.lines(args[1]) do
    requests[#requests + 1] = wrk.format("POST", nil, headers, body)
  end
end
function request()
  at = at % #requests + 1
  return requests[at]
end
function done(summary, latency)
  local e = summary.errors
  print(string.format("[%d, %d, %d, %d, %d]", summary.requests, summary.duration,
    e.connect + e.read + e.write + e.status + e.timeout,
    latency:percentile(50), latency:percentile(99)))
end
"""


@dataclass(frozen=True)
class LoadTarget:
    url: str
    bodies: Path
    pid: int
    key: str | None = None


def run_load(target: LoadTarget, connections: int, seconds: int) -> dict[str, float]:
    script = target.bodies.with_suffix(".lua")
    script.write_text(WRK_SCRIPT)
    process = psutil.Process(target.pid)
    cpu_before = sum(process.cpu_times()[:2])
    options = ["-t1", f"-c{connections}", f"-d{seconds}s", "--timeout=30s", f"-s{script}"]
    output = subprocess.run(
        ["wrk", *options, target.url, "--", target.bodies],
        env=os.environ | ({"BEARER": f"Bearer {target.key}"} if target.key else {}),
        capture_output=True,
        text=True,
        check=True,
    ).stdout
    requests, microseconds, errors, p50, p99 = json.loads(output.splitlines()[-1])
    if errors:
        raise RuntimeError(f"{errors} of {requests} requests to {target.url} failed")
    return {
        "requests": requests,
        "requests/s": requests / microseconds * 1e6,
        "p50 ms": p50 / 1000,
        "p99 ms": p99 / 1000,
        "server CPU ms/request": (sum(process.cpu_times()[:2]) - cpu_before) / requests * 1000,
    }


def write_cohort(path: Path, patients: int) -> pl.DataFrame:
    simulation = simulate(patients, 100, len(CODES), 20, setting="script")
    cohort = pl.DataFrame(simulation.counts, CODES, orient="row").with_columns(
        patient_id=np.arange(patients),
        utilization=simulation.covariates[:, 0],
        label=simulation.labels,
    )
    cohort = cohort.with_columns(pl.col("label").replace(-1, None))
    cohort.write_parquet(path)
    return cohort


def write_bodies(path: Path, bodies: list[dict[str, Any]]) -> Path:
    path.write_text("".join(json.dumps(body, separators=(",", ":")) + "\n" for body in bodies))
    return path


def start_score(
    deployment: Deployment, cohort: pl.DataFrame, file: Path
) -> tuple[Server, LoadTarget]:
    server = deployment.serve()
    job = server.train(file, model="served", promote=True, **CONFIG)
    if job["status"] != "succeeded":
        raise RuntimeError(f"training failed: {job['error']}")
    bodies = [
        {
            "model": "served",
            "patient_id": str(row["patient_id"]),
            "counts": {code: row[code] for code in CODES if row[code]},
            "covariates": {"utilization": row["utilization"]},
        }
        for row in cohort.tail(DISTINCT_PATIENTS).iter_rows(named=True)
    ]
    path = write_bodies(deployment.folder / "phenotype.jsonl", bodies)
    key = deployment.create_key("benchmark", "scorer")
    return server, LoadTarget(f"{server.url}/phenotype", path, server.pid, key)


def install_mlserver(extras: list[str]) -> Path:
    packages = ["mlserver", "mlserver-sklearn", "uvloop<0.22", *extras]
    packages.append(f"scikit-learn=={version('scikit-learn')}")
    return peer_environment("-".join(["mlserver", *extras]), packages) / "mlserver"


def start_mlserver(deployment: Deployment, cohort: pl.DataFrame, extras: list[str]) -> LoadTarget:
    port = free_port()
    folder = deployment.folder / f"mlserver-{port}"
    folder.mkdir()
    labelled = cohort.drop_nulls("label")
    regression = LogisticRegression(max_iter=2000)
    regression.fit(labelled.select(CODES).to_numpy(), labelled["label"].to_numpy())
    joblib.dump(regression, folder / "model.joblib")
    ports = {"http_port": port, "grpc_port": free_port(), "metrics_port": free_port()}
    settings = {"host": "127.0.0.1", "debug": False, "parallel_workers": 0, **ports}
    (folder / "settings.json").write_text(json.dumps(settings))
    model = {"name": "logistic", "implementation": "mlserver_sklearn.SKLearnModel"}
    (folder / "model-settings.json").write_text(json.dumps(model))
    process = deployment.start([install_mlserver(extras), "start", folder], dict(os.environ))
    url = f"http://127.0.0.1:{port}/v2/models/logistic"

    def is_ready() -> bool:
        with suppress(httpx.TransportError):
            return httpx.get(f"{url}/ready", trust_env=False).is_success
        return False

    process.wait_for(is_ready, "MLServer")
    tensor = {"name": "counts", "datatype": "FP64", "shape": [1, len(CODES)]}
    bodies = [
        {"inputs": [tensor | {"data": row}], "outputs": [{"name": "predict_proba"}]}
        for row in cohort.tail(DISTINCT_PATIENTS).select(CODES).iter_rows()
    ]
    return LoadTarget(f"{url}/infer", write_bodies(folder / "infer.jsonl", bodies), process.pid)


def load_while_training(
    server: Server, target: LoadTarget, file: Path, connections: int, seconds: int
) -> dict[str, float]:
    job_id = server.submit(file, model="training", **CONFIG)

    def job() -> dict[str, Any]:
        return server.admin.get(f"/jobs/{job_id}").json()

    server.wait_for(lambda: job()["progress"] > 0 or job()["finished_at"], "the job to compute")
    figures = run_load(target, connections, seconds)
    if (status := job()["status"]) != "running":
        raise RuntimeError(f"the job {status} during the run; increase --training-patients")
    server.admin.post(f"/jobs/{job_id}/cancel").raise_for_status()
    return figures


def count_audited_scores(deployment: Deployment) -> int:
    query = sa.select(sa.func.count()).where(tables.audit.c.action == "score")
    with deployment.database.read() as connection:
        return connection.execute(query).scalar_one()


def measure(folder: Path, options: argparse.Namespace) -> dict[tuple[str, int], list[dict]]:
    cohort = write_cohort(folder / "cohort.parquet", options.patients)
    training_file = folder / "training.parquet"
    write_cohort(training_file, options.training_patients)
    runs: dict[tuple[str, int], list[dict]] = {}
    with (
        PostgresCluster(durable=True) as postgres,
        Deployment(folder / "service", database_url=postgres.new_database(), **DEFAULTS) as service,
    ):
        server, score_target = start_score(service, cohort, folder / "cohort.parquet")
        peers = {name: start_mlserver(service, cohort, extras) for name, extras in PEERS.items()}
        targets = {"score-ehr": score_target, **peers}
        for target in targets.values():
            run_load(target, 16, 2)
        before = count_audited_scores(service)
        # Alternate the servers, so that a change in the machine's speed affects them all equally.
        for connections in (1, 16) * options.rounds:
            for name, target in targets.items():
                figures = run_load(target, connections, options.seconds)
                runs.setdefault((name, connections), []).append(figures)
        for connections in (1, 16) * options.rounds:
            figures = load_while_training(
                server, score_target, training_file, connections, options.seconds
            )
            runs.setdefault(("score-ehr, training", connections), []).append(figures)
        answered = [run["requests"] for key in runs if key[0] not in PEERS for run in runs[key]]
        if count_audited_scores(service) - before < sum(answered):
            raise RuntimeError("some responses have no audit row")
    return runs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=5, help="duration of each run")
    parser.add_argument("--rounds", type=int, default=3, help="runs to take the median of")
    parser.add_argument("--patients", type=int, default=5000, help="served model's cohort size")
    parser.add_argument(
        "--training-patients",
        type=int,
        default=60_000,
        help="cohort size of the concurrent training job",
    )
    options = parser.parse_args()
    if shutil.which("wrk") is None:
        parser.error("wrk is not installed. On Debian, run: apt-get install wrk")
    with tempfile.TemporaryDirectory() as folder:
        runs = measure(Path(folder), options)

    medians = {
        key: {figure: median(run[figure] for run in repeats) for figure in repeats[0]}
        for key, repeats in runs.items()
    }
    rows = [{"server": name, "connections": n, **medians[name, n]} for name, n in sorted(medians)]
    ratios = {
        f"requests/s over those of {peer}, 16 connections": (
            medians["score-ehr", 16]["requests/s"] / medians[peer, 16]["requests/s"]
        )
        for peer in PEERS
    }
    for n in (1, 16):
        ratios[f"p99 while training over idle, {n} connections"] = (
            medians["score-ehr, training", n]["p99 ms"] / medians["score-ehr", n]["p99 ms"]
        )
    show("Serving one patient per request", rows)
    show("Ratios", [{"ratio": name, "value": value} for name, value in ratios.items()])
    save("serving", {"options": vars(options), "rows": rows, "ratios": ratios})


if __name__ == "__main__":
    main()

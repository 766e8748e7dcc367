"""Compare one request to `/phenotype/panel` with a request to `/phenotype` for each phenotype.

The server is that of `benchmarks.serving`: one process, with an API key, the audit trail and
PostgreSQL. Each request is sent after the previous one was answered. Needs wrk and PostgreSQL.
"""

import argparse
import shutil
import tempfile
from pathlib import Path
from statistics import median

from benchmarks.results import save, show
from benchmarks.serving import (
    CODES,
    CONFIG,
    DEFAULTS,
    DISTINCT_PATIENTS,
    LoadTarget,
    count_audited_scores,
    run_load,
    write_bodies,
    write_cohort,
)
from tests.harness.deployment import Deployment
from tests.harness.postgres import PostgresCluster

FIGURES = ("server CPU ms/request", "p50 ms")


def start(service: Deployment, options: argparse.Namespace) -> tuple[LoadTarget, LoadTarget]:
    """Train the panel, and return the requests for one phenotype and for all."""
    file = service.folder / "cohort.parquet"
    cohort = write_cohort(file, options.patients)
    definitions = {f"p{k}": {"anchors": [CODES[k]]} for k in range(options.phenotypes)}
    server = service.serve()
    job = server.train(file, phenotypes=definitions, promote=True, **CONFIG)
    if job["status"] != "succeeded" or any(each["error"] for each in job["phenotypes"]):
        raise RuntimeError(f"training failed: {job['error'] or job['phenotypes']}")
    patients = [
        {
            "patient_id": str(row["patient_id"]),
            "counts": {code: row[code] for code in CODES if row[code]},
            "covariates": {"utilization": row["utilization"]},
        }
        for row in cohort.tail(DISTINCT_PATIENTS).iter_rows(named=True)
    ]
    singles = [patient | {"model": name} for patient in patients for name in definitions]
    key = service.create_key("benchmark", "scorer")

    def target(route: str, bodies: list[dict]) -> LoadTarget:
        path = write_bodies(service.folder / f"{Path(route).name}.jsonl", bodies)
        return LoadTarget(server.url + route, path, server.pid, key)

    return target("/phenotype", singles), target("/phenotype/panel", patients)


def measure(folder: Path, options: argparse.Namespace) -> list[dict[str, str | float]]:
    with (
        PostgresCluster(durable=True) as postgres,
        Deployment(folder / "service", database_url=postgres.new_database(), **DEFAULTS) as service,
    ):
        targets = start(service, options)
        for target in targets:
            run_load(target, 1, 2)
        before = count_audited_scores(service)
        # Alternate the routes, so that a change in the machine's speed affects both equally.
        rounds = [[run_load(t, 1, options.seconds) for t in targets] for _ in range(options.rounds)]
        n = options.phenotypes
        answered = sum(single["requests"] + n * panel["requests"] for single, panel in rounds)
        if count_audited_scores(service) - before < answered:
            raise RuntimeError("some scores have no audit row")
    return [
        {
            "figure": figure.removesuffix("/request"),
            f"{n} requests": n * median(single[figure] for single, _ in rounds),
            "one request": median(panel[figure] for _, panel in rounds),
            "ratio": median(panel[figure] / (n * single[figure]) for single, panel in rounds),
        }
        for figure in FIGURES
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--phenotypes", type=int, default=20)
    parser.add_argument("--seconds", type=int, default=3, help="duration of each run")
    parser.add_argument("--rounds", type=int, default=5, help="runs to take the median of")
    parser.add_argument("--patients", type=int, default=2000, help="the panel's cohort size")
    options = parser.parse_args()
    if shutil.which("wrk") is None:
        parser.error("wrk is not installed. On Debian, run: apt-get install wrk")
    with tempfile.TemporaryDirectory() as folder:
        rows = measure(Path(folder), options)
    show(f"One patient, {options.phenotypes} phenotypes", rows)
    save("panel_serving", {"options": vars(options), "rows": rows})


if __name__ == "__main__":
    main()

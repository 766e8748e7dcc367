"""Time a phenome of simulated patients, beside separate fits and PheTK's plain counts.

Each step runs in a process of its own, so that its time and peak memory include everything.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import typer

from benchmarks import results
from benchmarks.peers import peer_environment
from score_ehr.features.phecodes import with_ancestors

_FAMILY = ("", ".1", ".11", ".2", ".3")  # a phecode and its descendants
_DIAGNOSES_PER_PHECODE, _RELATED_CODES = 6, 12
_COMMAND = [sys.executable, "-c", "from app.cli import main; main()"]


def simulate(folder: Path, n_patients: int, n_phenotypes: int, n_codes: int) -> int:
    """Write the events, patients and code map, and return the number of events.

    A case has its phecode's diagnoses, and some of the drugs and tests that go with its family.
    """
    rng = np.random.default_rng(0)
    n_families, n_diagnoses = n_phenotypes // len(_FAMILY), n_phenotypes * _DIAGNOSES_PER_PHECODE
    phecodes = [f"XX_{100 + k}{child}" for k in range(n_families) for child in _FAMILY]
    diagnoses = [f"{'ABCDFGH'[j // 1000]}{j // 10 % 100:02}.{j % 10}" for j in range(n_diagnoses)]
    codes = pl.Series("code", [*diagnoses, *map(str, range(10**5, 10**5 + n_codes - n_diagnoses))])
    use = rng.lognormal(-0.18, 0.6, n_patients)
    prevalence = rng.permutation(np.geomspace(0.001, 0.04, n_phenotypes))
    related = rng.integers(n_diagnoses, n_codes, (n_families, _RELATED_CODES))
    patients, columns = [], []
    for k, share in enumerate(prevalence):
        cases = np.flatnonzero(rng.random(n_patients) < share * use)
        own = k * _DIAGNOSES_PER_PHECODE + np.arange(_DIAGNOSES_PER_PHECODE)
        for choices in (own, related[k // len(_FAMILY)]):
            patients.append(np.repeat(cases, rng.poisson(1.6, len(cases))))
            columns.append(rng.choice(choices, len(patients[-1])))
    popularity = rng.permutation(1 / np.arange(20, n_codes + 20))
    popularity[:n_diagnoses] /= 10
    patients.append(np.repeat(np.arange(n_patients), 1 + rng.poisson(25 * use)))
    columns.append(rng.choice(n_codes, len(patients[-1]), p=popularity / popularity.sum()))
    patient, column = np.concatenate(patients), np.concatenate(columns)
    events = pl.DataFrame(
        {
            "person_id": patient,
            "date": pl.Series(rng.integers(15_000, 20_000, len(patient), np.int32)).cast(pl.Date),
            "code": codes[column],
            "vocabulary_id": pl.Series(["RxNorm", "ICD10CM"])[(column < n_diagnoses).astype(int)],
        }
    ).sort("person_id")
    events.write_parquet(folder / "events.parquet")
    # PheTK reads only text, and needs only the diagnoses.
    is_diagnosis = pl.col("vocabulary_id") == "ICD10CM"
    events.filter(is_diagnosis).rename({"code": "ICD"}).write_csv(folder / "diagnoses.csv")
    ages = rng.integers(18, 90, n_patients)
    people = {"person_id": range(n_patients), "age": ages, "female": rng.integers(0, 2, n_patients)}
    pl.DataFrame(people).write_parquet(folder / "patients.parquet")
    pairs = [
        (phecode, code, 10, "ICD10CM")
        for j, code in enumerate(diagnoses)
        for phecode in with_ancestors(phecodes[j // _DIAGNOSES_PER_PHECODE])
    ]
    code_map = pl.DataFrame(pairs, ["phecode", "ICD", "flag", "vocabulary_id"], orient="row")
    code_map.drop("flag").write_csv(folder / "map.csv")
    code_map.drop("vocabulary_id").with_columns(code_val=0.0).write_csv(folder / "phetk_map.csv")
    return len(events)


def run(command: list[Any], folder: Path) -> tuple[dict[str, float], str]:
    """Return the command's times and peak memory, and its output."""
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
    with tempfile.TemporaryFile("w+") as output:
        start = time.perf_counter()
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=output)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        figures = {
            "seconds": time.perf_counter() - start,
            "CPU seconds": usage.ru_utime + usage.ru_stime,
            "peak GB": usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9,
        }
        output.seek(0)
        return figures, output.read()


def main(
    patients: int = 200_000,
    phenotypes: int = 1000,
    codes: int = 20_000,
    separate: int = 2,
    phetk: bool = True,
) -> None:
    load = os.getloadavg()[0]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # A child's peak memory includes that of its parent, so this process must stay small.
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            n_events = pool.submit(simulate, folder, patients, phenotypes, codes).result()
        cohort = ["events.parquet", "--patients", "patients.parquet"]
        inputs = [*cohort, "--code-map", "map.csv", "--covariates", "age,female"]
        flags = ["--first-order", "--json", "--out", "scores.parquet"]
        whole, printed = run([*_COMMAND, "phenome", *inputs, *flags], folder)
        result = json.loads(printed)
        fitted = [row["phenotype"] for row in result["phenotypes"] if row["threshold"]]
        rows: list[dict[str, Any]] = [{"step": f"a phenome of {len(fitted):,}", **whole}]
        results.show("Phenome", rows)
        seconds = []
        for anchor in fitted[:: len(fitted) // separate][:separate]:
            steps = {
                "fit": [*inputs, "--anchors", anchor, "--out", "one.model"],
                "predict": ["one.model", *cohort, "--out", "one.parquet"],
            }
            for step, arguments in steps.items():
                figures = run([*_COMMAND, step, *arguments], folder)[0]
                rows.append({"step": f"{step} {anchor}", **figures})
                seconds.append(figures["seconds"])
        if phetk:
            # PheTK does not run with later releases of these two.
            python = (
                peer_environment("phetk", ["phetk==0.3.6", "pyarrow<21", "duckdb<2"]) / "python"
            )
            script = Path(__file__).with_name("peers") / "phetk_counts.py"
            arguments = ["diagnoses.csv", "phetk_map.csv", "counts.tsv"]
            rows.append({"step": "PheTK's counts", **run([python, script, *arguments], folder)[0]})
        summary = {
            "events": n_events,
            "file GB": (folder / "scores.parquet").stat().st_size / 1e9,
            "times faster": sum(seconds) / separate * len(fitted) / whole["seconds"],
            "load before": load,
            "load after": os.getloadavg()[0],
        }
    results.show("Steps", rows)
    results.show("Summary", [summary])
    print(result["error"])
    results.save("phenome", {"steps": rows, "error": result["error"], **summary})


if __name__ == "__main__":
    typer.run(main)

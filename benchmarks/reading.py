"""Measure the time and peak memory to read simulated files, each in a separate process.

python -m benchmarks.reading [--rows 10000000] [--wide-rows 1000000] [--resources 1000000]
"""

import argparse
import json
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, cast

import numpy as np
import polars as pl

from benchmarks.results import save, show
from score_ehr.io.cohort_files import CohortFiles
from score_ehr.io.context import ReadContext
from score_ehr.options import TrainingConfig
from score_ehr.workflows.read_cohort import read_cohort
from score_ehr.workflows.training_input import prepare_training_input

CODES = [f"PheCode:{number / 10:05.1f}" for number in range(1000)]
EVENTS_PER_PATIENT = 40
_CHUNK_ROWS = 500_000
_WINDOW = {"window_days_before": 183, "window_days_after": 183, "covariates": ["utilization"]}


def write_long(folder: Path, rows: int) -> tuple[CohortFiles, int, int]:
    """Write events in random order, which is the hardest case.

    Returns the files, the total count, and the total count inside the window.
    """
    rng, n_patients = np.random.default_rng(0), rows // EVENTS_PER_PATIENT
    ids = "P" + pl.Series(np.arange(n_patients)).cast(pl.String).str.zfill(8)
    files = CohortFiles(folder / "events.csv", folder / "patients.csv")
    index_day, total, in_window = 19_000, 0, 0
    with (folder / "events.csv").open("wb") as stream:
        for start in range(0, rows, _CHUNK_ROWS):
            size = min(_CHUNK_ROWS, rows - start)
            counts, offsets = rng.integers(1, 5, size), rng.integers(-400, 400, size)
            events = {
                "patient_id": ids.gather(rng.integers(n_patients, size=size)),
                "code": pl.Series(CODES).gather((rng.random(size) ** 3 * len(CODES)).astype(int)),
                "count": counts,
                "date": pl.Series(index_day + offsets).cast(pl.Date),
            }
            pl.DataFrame(events).write_csv(stream, include_header=start == 0)
            total += int(counts.sum())
            in_window += int(counts[abs(offsets) <= 183].sum())
    patients = pl.DataFrame({"patient_id": ids, "label": rng.integers(2, size=n_patients)})
    patients.with_columns(index_date=pl.lit(index_day).cast(pl.Date)).write_csv(
        folder / "patients.csv"
    )
    return files, total, in_window


def write_wide(folder: Path, rows: int) -> tuple[CohortFiles, int]:
    """Write a table of 1,000 codes in which 97% of the cells are zero."""
    rng, path, total = np.random.default_rng(0), folder / "wide.csv", 0
    with path.open("wb") as stream:
        stream.write(",".join(["patient_id", "label", *CODES]).encode() + b"\n")
        for start in range(0, rows, 10_000):
            counts = (rng.random((min(10_000, rows - start), len(CODES))) < 0.03).astype(np.uint8)
            cells = np.full((len(counts), 2 * len(CODES)), ord(","), np.uint8)
            cells[:, 1::2] = counts + ord("0")
            stream.writelines(
                b"P%d,%d%s\n" % (row, row % 2, line.tobytes())
                for row, line in enumerate(cells, start)
            )
            total += int(counts.sum())
    return CohortFiles(path), total


def write_ndjson(folder: Path, resources: int) -> tuple[CohortFiles, int]:
    """Write Conditions that take their dates from Encounters in a later file."""
    rng, export = np.random.default_rng(0), folder / "export"
    export.mkdir()
    patients, visits = resources // EVENTS_PER_PATIENT, resources // 4
    subjects = [{"reference": f"Patient/{p}"} for p in rng.integers(patients, size=visits)]
    conditions = (
        {
            "subject": subjects[visit],
            "encounter": {"reference": f"Encounter/{visit}"},
            "code": {"coding": [{"system": "http://snomed.info/sct", "code": str(visit % 1000)}]},
        }
        for visit in rng.integers(visits, size=resources - visits).tolist()
    )
    kinds: dict[str, Iterable[dict[str, Any]]] = {
        "Condition": conditions,
        "Encounter": (
            {"subject": s, "period": {"start": "2024-01-15T10:00:00-05:00"}} for s in subjects
        ),
        "Patient": [{"birthDate": "1960-01-01"}] * patients,
    }
    for kind, contents in kinds.items():
        with (export / f"{kind}.ndjson").open("w") as stream:
            for number, fields in enumerate(contents):
                print(json.dumps({"resourceType": kind, "id": str(number), **fields}), file=stream)
    return CohortFiles(export), resources - visits


def _read(files: CohortFiles, config: dict[str, Any]) -> tuple[float, float, int, int]:
    start, cpu_start = time.perf_counter(), time.process_time()
    reading = ReadContext(TrainingConfig(**config))
    counts = prepare_training_input(read_cohort(files, reading), files, reading).encoded.counts
    seconds, cpu = time.perf_counter() - start, time.process_time() - cpu_start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, cpu, peak * (1 if sys.platform == "darwin" else 1024), int(counts.sum())


def measure(name: str, rows: int, files: CohortFiles, total: int, **config: Any) -> dict[str, Any]:
    # A fork server's children do not inherit this process's peak memory.
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        seconds, cpu, peak, counted = pool.apply(_read, (files, config))
    if counted != total:
        raise AssertionError(f"{name}: counted {counted:,}, but the file holds {total:,}")
    path = cast(Path, files.cohort)
    return {
        "file": name,
        "rows": rows,
        "MB": sum(file.stat().st_size for file in [*path.glob("*")] or [path]) / 1e6,
        "seconds": seconds,
        "CPU seconds": cpu,
        "peak GB": peak / 1e9,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--wide-rows", type=int, default=1_000_000)
    parser.add_argument("--resources", type=int, default=1_000_000)
    sizes = parser.parse_args()
    runs = []
    for divisor in (10, 1):
        with tempfile.TemporaryDirectory() as folder:
            rows = sizes.rows // divisor
            files, total, in_window = write_long(Path(folder), rows)
            runs.append(measure("long", rows, files, total))
            runs.append(measure("long, windowed", rows, files, in_window, **_WINDOW))
            rows = sizes.wide_rows // divisor
            runs.append(measure("wide, 1,000 codes", rows, *write_wide(Path(folder), rows)))
            rows = sizes.resources // divisor
            runs.append(measure("FHIR NDJSON", rows, *write_ndjson(Path(folder), rows)))
    growth = [
        {"file": big["file"], **{key: big[key] / small[key] for key in ("seconds", "peak GB")}}
        for small, big in zip(runs[:4], runs[4:], strict=True)
    ]
    show("Reading (peak memory includes the interpreter and its libraries)", runs)
    show("Growth factor for ten times as many rows", growth)
    save("reading", {"runs": runs, "growth": growth})


if __name__ == "__main__":
    main()

"""Measure the time and peak memory to read simulated files, each in a separate process.

python -m benchmarks.reading [--rows 10000000] [--wide-rows 1000000] [--resources 1000000]

Long files are also read with plain Polars, which checks nothing, and the CPU times are compared.
A size of 0 leaves that kind of file out.
"""

import argparse
import json
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import polars as pl
from scipy import sparse

from benchmarks.results import save, show
from score_ehr.io.cohort_files import CohortFiles
from score_ehr.io.read_context import ReadContext
from score_ehr.options import TrainingConfig
from score_ehr.workflows.read_cohort import read_cohort

CODES = [f"PheCode:{number / 10:05.1f}" for number in range(1000)]
EVENTS_PER_PATIENT = 40
_INDEX_DAY, _WINDOW_DAYS = 19_000, 183
_WINDOW = {
    "window_days_before": _WINDOW_DAYS,
    "window_days_after": _WINDOW_DAYS,
    "covariates": ["utilization"],
}


@dataclass(frozen=True)
class Case:
    name: str
    rows: int
    files: CohortFiles
    total: int  # of the counts that a correct read finds
    options: dict[str, Any] = field(default_factory=dict)
    plain_files: list[Path] = field(default_factory=list)  # what plain Polars reads to compare


class Run(NamedTuple):
    cpu_seconds: float
    seconds: float
    peak_bytes: int


def write_long(folder: Path, rows: int) -> Iterator[Case]:
    """Write the same events in each format and order, and as a folder of tables."""
    rng, n_patients = np.random.default_rng(0), rows // EVENTS_PER_PATIENT
    ids = "P" + pl.Series(np.arange(n_patients)).cast(pl.String).str.zfill(8)
    counts, offsets = rng.integers(1, 5, rows), rng.integers(-400, 400, rows)
    events = pl.DataFrame(
        {
            "patient_id": ids.gather(rng.integers(n_patients, size=rows)),
            "code": pl.Series(CODES).gather((rng.random(rows) ** 3 * len(CODES)).astype(int)),
            "count": counts,
            "date": pl.Series(_INDEX_DAY + offsets).cast(pl.Date),
        }
    )
    total, in_window = int(counts.sum()), int(counts[abs(offsets) <= _WINDOW_DAYS].sum())
    by_patient = events.sort("patient_id", maintain_order=True)
    for order, table in (("sorted", by_patient), ("random", events)):
        csv, parquet = folder / f"{order}.csv", folder / f"{order}.parquet"
        table.write_csv(csv)
        table.write_parquet(parquet)
        for kind, path in (("CSV", csv), ("Parquet", parquet)):
            yield Case(f"long {kind}, {order}", rows, CohortFiles(path), total, {}, [path])

    patients = pl.DataFrame({"patient_id": ids, "label": rng.integers(2, size=n_patients)})
    index_dates = patients.with_columns(index_date=pl.lit(_INDEX_DAY).cast(pl.Date))
    index_dates.write_csv(folder / "patients.csv")
    files = CohortFiles(csv, folder / "patients.csv")
    yield Case("long CSV, random, windowed", rows, files, in_window, _WINDOW, [csv])

    export = folder / "tables"
    export.mkdir()
    patients.write_csv(export / "patients.csv")
    is_diagnosis = pl.col("code") < CODES[len(CODES) // 4]
    tables = {export / "diagnoses.csv": is_diagnosis, export / "procedures.csv": ~is_diagnosis}
    for path, is_in_table in tables.items():
        by_patient.filter(is_in_table).write_csv(path)
    yield Case("folder of CSV tables, sorted", rows, CohortFiles(export), total, {}, [*tables])


def write_wide(folder: Path, rows: int) -> Iterator[Case]:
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
    yield Case("wide, 1,000 codes", rows, CohortFiles(path), total)


def write_ndjson(folder: Path, resources: int) -> Iterator[Case]:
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
    yield Case("FHIR NDJSON", resources, CohortFiles(export), resources - visits)


def read_with_score_ehr(case: Case) -> sparse.csr_array:
    return read_cohort(case.files, ReadContext(TrainingConfig(**case.options))).counts


def read_with_polars(case: Case) -> sparse.csr_array:
    """Read only the columns that are needed, and number the ids and codes as categories."""
    names = {"patient_id": pl.String, "code": pl.String}
    if case.plain_files[0].suffix == ".csv":
        events = pl.scan_csv(case.plain_files, schema_overrides={**names, "date": pl.Date})
    else:
        events = pl.scan_parquet(case.plain_files)
    if case.options:  # every patient has the same index date, so a filter can replace a join
        events = events.filter((pl.col("date").cast(pl.Int32) - _INDEX_DAY).abs() <= _WINDOW_DAYS)
    table = events.select(*names, "count").collect()
    rows, columns = (
        table[name].cast(pl.Categorical(pl.Categories.random())).to_physical().cast(pl.Int32)
        for name in names
    )
    cells = table["count"].cast(pl.Float64).to_numpy(), (rows.to_numpy(), columns.to_numpy())
    return sparse.coo_array(cells).tocsr()


Reader = Callable[[Case], sparse.csr_array]


def _timed(read: Reader, case: Case) -> Run:
    start, cpu_start = time.perf_counter(), time.process_time()
    counts = read(case)
    seconds, cpu = time.perf_counter() - start, time.process_time() - cpu_start
    if (counted := int(counts.sum())) != case.total:
        raise AssertionError(f"{case.name}: counted {counted:,}, but the file holds {case.total:,}")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return Run(cpu, seconds, peak * (1 if sys.platform == "darwin" else 1024))


def _in_new_process(read: Reader, case: Case) -> Run:
    # A fork server's children do not inherit this process's peak memory.
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        return pool.apply(_timed, (read, case))


def measure(case: Case, repeats: int) -> dict[str, Any]:
    """The readers take turns, and the run with the least CPU time counts for each."""
    readers = [read_with_score_ehr, read_with_polars] if case.plain_files else [read_with_score_ehr]
    turns = [[_in_new_process(read, case) for read in readers] for _ in range(repeats)]
    own, *plain = map(min, zip(*turns, strict=True))
    path = cast(Path, case.files.cohort)
    return {
        "file": case.name,
        "rows": case.rows,
        "MB": sum(file.stat().st_size for file in [*path.glob("*")] or [path]) / 1e6,
        "seconds": own.seconds,
        "CPU seconds": own.cpu_seconds,
        "peak GB": own.peak_bytes / 1e9,
        "Polars CPU seconds": plain[0].cpu_seconds if plain else None,
        "Polars peak GB": plain[0].peak_bytes / 1e9 if plain else None,
        "CPU ratio": own.cpu_seconds / plain[0].cpu_seconds if plain else None,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--wide-rows", type=int, default=1_000_000)
    parser.add_argument("--resources", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3, help="of each read of a long file")
    given = parser.parse_args()
    sizes = {write_long: given.rows, write_wide: given.wide_rows, write_ndjson: given.resources}
    small: list[dict[str, Any]] = []
    large: list[dict[str, Any]] = []
    for divisor, runs in ((10, small), (1, large)):
        for write, size in sizes.items():
            with tempfile.TemporaryDirectory() as folder:
                for case in write(Path(folder), size // divisor) if size else ():
                    runs.append(measure(case, given.repeats if case.plain_files else 1))
    growth = [
        {"file": after["file"]}
        | {key: after[key] / before[key] for key in ("seconds", "CPU seconds", "peak GB")}
        for before, after in zip(small, large, strict=True)
    ]
    show("Reading (peak memory includes the interpreter and its libraries)", small + large)
    show("Growth factor for ten times as many rows", growth)
    save("reading", {"runs": small + large, "growth": growth})


if __name__ == "__main__":
    main()

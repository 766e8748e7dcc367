"""Compare a panel with separate fits of its phenotypes: their mean AUC, and the time to train."""

import os
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import polars as pl
import typer
from sklearn.metrics import roc_auc_score

import score_ehr
from benchmarks import results
from benchmarks.panel_tables import CONFIG, PANELS, describe_panel, panel_table

Result = TypeVar("Result")
OPTIONS: dict[str, Any] = CONFIG.model_dump(exclude_unset=True)
LABELS = 100


def timed(function: Callable[[], Result]) -> tuple[Result, np.ndarray]:
    """Return the result, with the elapsed and the CPU seconds."""
    start = np.array([time.perf_counter(), time.process_time()])
    return function(), np.array([time.perf_counter(), time.process_time()]) - start


def compare(name: str, folder: Path, has_labels: bool, threads: int | None) -> dict[str, Any]:
    table, anchors = panel_table(name), describe_panel(name)["anchors"]
    truth = table.select("patient_id").join(
        pl.read_csv(PANELS / f"{name}.labels.csv.gz", infer_schema_length=None),
        "patient_id",
        how="left",
        maintain_order="left",
    )
    labels = {phenotype: truth[phenotype].cast(float).to_numpy() for phenotype in anchors}
    definitions = {phenotype: {"anchors": codes} for phenotype, codes in anchors.items()}
    tested = {phenotype: ~np.isnan(column) for phenotype, column in labels.items()}
    cohort, options = folder / f"{name}.parquet", {**OPTIONS, "threads": threads}
    table.write_parquet(cohort)
    if has_labels:
        rng, charts = np.random.default_rng(0), table.select("patient_id")
        for phenotype, column in labels.items():
            rows = rng.choice(np.flatnonzero(tested[phenotype]), LABELS, replace=False)
            tested[phenotype][rows], definitions[phenotype]["label"] = False, phenotype
            reviewed = np.where(np.isin(np.arange(len(column)), rows), column, np.nan)
            charts = charts.with_columns(pl.Series(phenotype, reviewed, nan_to_null=True))
        charts.write_parquet(folder / "charts.parquet")
        options["charts"] = folder / "charts.parquet"

    trainers = {p: partial(score_ehr.train, cohort, **d, **options) for p, d in definitions.items()}
    if not has_labels:
        next(iter(trainers.values()))()  # so that neither side pays for loading the compiled code
    panel, panel_time = timed(partial(score_ehr.train_panel, cohort, definitions, **options))
    models, separate_time = timed(lambda: {p: train() for p, train in trainers.items()})

    def mean_auc(gammas: dict[str, pl.Series]) -> float:
        pairs = ((labels[p][tested[p]], gammas[p].to_numpy()[tested[p]]) for p in definitions)
        return float(np.mean([roc_auc_score(*pair) for pair in pairs]))

    panel_auc = mean_auc(panel.predict(cohort, layout="wide").to_dict())
    separate_auc = mean_auc(
        {p: model.predict(cohort, layout="wide")["gamma"] for p, model in models.items()}
    )
    return {
        "panel": name,
        "phenotypes": len(panel),
        "labels": LABELS if has_labels else 0,
        "panel AUC": f"{panel_auc:.4f}",
        "separate AUC": f"{separate_auc:.4f}",
        "panel s": panel_time[0],
        "separate s": separate_time[0],
        "times faster": separate_time[0] / panel_time[0],
        "times faster, by CPU": separate_time[1] / panel_time[1],
        "load": os.getloadavg()[0],
    }


def main(
    only: str = "",
    without_labels: bool = True,
    with_labels: bool = True,
    threads: int | None = None,
) -> None:
    warnings.simplefilter("ignore", score_ehr.ScoreWarning)
    settings = [False] * without_labels + [True] * with_labels
    with tempfile.TemporaryDirectory() as folder:
        rows = [
            compare(name, Path(folder), has_labels, threads)
            for has_labels in settings
            for name in ("eicu_panel", "nhanes_labs")
            if only in name
        ]
    results.show("A panel and separate fits", rows)
    results.save("panel", {"rows": rows})


if __name__ == "__main__":
    typer.run(main)

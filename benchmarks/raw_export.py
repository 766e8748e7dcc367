"""Compare models from the raw eICU export with models from the same data as prepared counts.

Both are trained with no labels, through the public library, and judged on the same patients.
"""

import json
import warnings
from pathlib import Path

import polars as pl
import typer
from sklearn.metrics import roc_auc_score

import score_ehr
from benchmarks import results
from benchmarks.comparison import Figures, in_parallel, mean_figures
from benchmarks.tasks import DATA

RAW, PANEL = DATA / "formats" / "eicu_raw", DATA / "panels"


def score_without_labels(cohort: Path, anchors: list[str]) -> pl.DataFrame:
    with warnings.catch_warnings(action="ignore", category=score_ehr.ScoreWarning):
        model = score_ehr.train(
            cohort,
            anchors=anchors,
            covariates=["age", "female"],
            log_covariates=["utilization"],
            lab_values=False,  # the prepared counts have none
            threads=1,
        )
        return model.predict(cohort).select("patient_id", "gamma")


def run_task(task: str, raw_anchors: list[str], panel_anchors: list[str]) -> Figures:
    figures, scores = (
        {},
        {
            "raw export": (
                RAW / "labels.csv.gz",
                score_without_labels(RAW / "export", raw_anchors),
            ),
            "prepared counts": (
                PANEL / "eicu_panel.labels.csv.gz",
                score_without_labels(PANEL / "eicu_panel.csv.gz", panel_anchors),
            ),
        },
    )
    in_both = set.intersection(*(set(frame["patient_id"]) for _, frame in scores.values()))
    for name, (path, frame) in scores.items():
        labels = pl.read_csv(
            path, columns=["patient_id", task], schema_overrides={"patient_id": pl.String}
        )
        judged = (
            frame.join(labels, "patient_id")
            .filter(pl.col("patient_id").is_in(in_both))
            .drop_nulls()
        )
        figures[name] = roc_auc_score(judged[task], judged["gamma"])
    return figures


def main() -> None:
    raw = json.loads((RAW / "eicu_raw.json").read_text())["anchors"]
    panel = json.loads((PANEL / "eicu_panel.json").read_text())["anchors"]
    cases = [
        (task, [code for codes in by_column.values() for code in codes], panel[task])
        for task, by_column in raw.items()
    ]
    runs = in_parallel(run_task, cases)
    by_task = {**dict(zip(raw, runs, strict=True)), "mean": mean_figures(runs)}
    results.show("AUC with no labels", [{"task": task, **run} for task, run in by_task.items()])
    results.save("raw_export", by_task)


if __name__ == "__main__":
    typer.run(main)

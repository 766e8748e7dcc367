"""Measure how many of a task's other anchors are among the first ten suggestions for one anchor.

The start is the first anchor that the task lists. Because that choice is arbitrary, the mean over
every start is also given. As in the service, a code needs five patients to be suggested.
"""

from functools import cache
from typing import Any

import numpy as np
import polars as pl
import typer

from benchmarks import results
from benchmarks.panel_tables import CONFIG, PANELS, panel_files
from benchmarks.tasks import COHORTS, CONFIRMATION, DATA, DEVELOPMENT
from model_core.datatypes import MIN_GROUP_SIZE
from score_ehr.features.anchor_search.catalogue import Catalogue
from score_ehr.io.cohort_files import CohortFiles
from score_ehr.io.read_context import ReadContext
from score_ehr.options import TrainingConfig
from score_ehr.workflows.anchor_query import AnchorQuery
from score_ehr.workflows.find_anchors import answer_query, read_catalogue

SUGGESTIONS = 10
FIGURES = ("from the first", "from each", "best possible")


@cache
def _catalogue(source: str) -> Catalogue:
    """Read a cohort with the names of its codes and its lab values, where it has them."""
    path = DATA / ("cohorts" if source in COHORTS else "panels") / f"{source}.csv.gz"
    names = PANELS / f"{source}.names.csv.gz"
    if (PANELS / f"{source}.labs.csv.gz").exists():
        cohort, config = panel_files(source).cohort, CONFIG
    else:
        header = pl.read_csv(path, n_rows=0).columns
        covariates = [c for c in header if c in ("age", "female") or c.endswith("utilization")]
        cohort, config = path, TrainingConfig(covariates=covariates)
    files = CohortFiles(cohort, code_names=names if names.exists() else None)
    return read_catalogue(files, ReadContext(config, labels="unread"))


def _share_found(catalogue: Catalogue, start: str, anchors: list[str]) -> float:
    query = AnchorQuery(like=[start], limit=SUGGESTIONS, min_patients=MIN_GROUP_SIZE)
    found = answer_query(catalogue, query, ReadContext(), smallest_group=1)["anchors"]
    return sum(row["anchor"] in anchors for row in found) / (len(anchors) - 1)


def run_task(name: str, anchors: list[str]) -> dict[str, Any]:
    sources = [*COHORTS, *(path.stem for path in PANELS.glob("*.json"))]
    catalogue = _catalogue(next(source for source in sources if name.startswith(source)))
    shares = [_share_found(catalogue, start, anchors) for start in anchors]
    figures = shares[0], np.mean(shares), min(SUGGESTIONS / (len(anchors) - 1), 1.0)
    return {"task": name, "anchors": len(anchors), **dict(zip(FIGURES, figures, strict=True))}


def main(confirm: bool = True) -> None:
    """Use `--no-confirm` while choosing settings, so that the confirmation tasks stay unseen."""
    groups: dict[str, list[dict[str, Any]]] = {}
    for title, tasks in {"development": DEVELOPMENT, "confirmation": CONFIRMATION}.items():
        if confirm or tasks is DEVELOPMENT:
            loaded = {name: load() for name, load in tasks.items()}
            groups[title] = [
                run_task(name, [task.codes[j] for j in task.anchors])
                for name, task in loaded.items()
                if len(task.anchors) > 1
            ]
            results.show(title, groups[title])
    everything = [row for rows in groups.values() for row in rows]
    means = [
        {"tasks": title, "number": len(rows)} | {f: np.mean([r[f] for r in rows]) for f in FIGURES}
        for title, rows in (groups | {"all": everything}).items()
    ]
    results.show("Mean share of the other anchors among the first ten suggestions", means)
    results.save("finding_anchors", {**groups, "means": means})


if __name__ == "__main__":
    typer.run(main)

"""Phenotyping tasks: the public cohorts, tasks made from their codes, and simulated ones."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import polars as pl
from scipy.special import expit

from model_core.datatypes import UNLABELLED, Array

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
MAX_ROWS = 2500
MAX_HELD_OUT = 2000


@dataclass(frozen=True)
class Task:
    counts: Array
    codes: list[str]
    covariates: Array
    labels: Array
    anchors: tuple[int, ...] = ()
    embeddings: Array | None = None
    default_n_labels: int = 100

    @property
    def labelled(self) -> Array:
        return np.flatnonzero(self.labels != UNLABELLED)

    @property
    def anchored(self) -> Array:
        """Whether each patient has any anchor, which is the code rule."""
        return np.asarray(self.counts[:, list(self.anchors)].any(axis=1))

    @property
    def prevalence(self) -> float:
        return float(self.labels[self.labelled].mean())

    def take(self, rows: Array) -> "Task":
        return replace(
            self,
            counts=self.counts[rows],
            covariates=self.covariates[rows],
            labels=self.labels[rows],
        )

    def with_labels_only_for(self, rows: Array) -> "Task":
        """Return a copy in which all other rows are unlabelled."""
        labels = np.full(len(self.labels), UNLABELLED)
        labels[rows] = self.labels[rows]
        return replace(self, labels=labels)


@dataclass(frozen=True)
class Split:
    """`task.labels` holds only the training labels. The held-out labels are in `truth`."""

    task: Task
    held_out: Array
    truth: Array


def split(task: Task, n_labels: int, seed: int) -> Split:
    """Keep `n_labels` labels for training, drawn at random and stratified by class."""
    rng = np.random.default_rng(seed)
    rows = rng.permutation(task.labelled)
    by_class = rows[np.argsort(task.labels[rows], kind="stable")]
    steps = (np.arange(n_labels) + rng.random()) / max(n_labels, 1)
    training_rows = by_class[(steps * len(rows)).astype(int)]
    held_out = rows[~np.isin(rows, training_rows)][:MAX_HELD_OUT]
    return Split(task.with_labels_only_for(training_rows), held_out, task.labels[held_out])


def limit_rows(task: Task) -> Task:
    """Keep at most MAX_ROWS rows, and prefer the labelled ones."""
    rows = np.random.default_rng(0).permutation(len(task.labels))
    return task.take(rows[np.argsort(task.labels[rows] == UNLABELLED, kind="stable")][:MAX_ROWS])


@cache
def _read_task(path: Path) -> Task:
    """Read a cohort. Its covariates are age, sex and log(1 + utilization), where present."""
    table = pl.read_csv(path, null_values="NA", infer_schema_length=None)
    names = [c for c in table.columns if c in ("age", "female") or c.endswith("utilization")]
    codes = [c for c in table.columns if c not in ("patient_id", "label", *names)]
    covariates = table.select(pl.col(names).cast(float).fill_null(strategy="mean")).to_numpy()
    labels = table.get_column("label", default=pl.repeat(UNLABELLED, len(table), eager=True))
    return Task(
        counts=table[codes].to_numpy(),
        codes=codes,
        covariates=np.column_stack([covariates[:, :-1], np.log1p(covariates[:, -1])]),
        labels=labels.fill_null(UNLABELLED).to_numpy(),
    )


@cache
def _panel_task(panel: str, phenotype: str) -> Task:
    task = _read_task(DATA / "panels" / f"{panel}.csv.gz")
    anchors = json.loads((DATA / "panels" / f"{panel}.json").read_text())["anchors"][phenotype]
    labels = pl.read_csv(DATA / "panels" / f"{panel}.labels.csv.gz", infer_schema_length=None)
    return replace(
        task,
        labels=labels[phenotype].fill_null(UNLABELLED).to_numpy(),
        anchors=tuple(map(task.codes.index, anchors)),
    )


@cache
def _cohort_task(name: str, anchors: tuple[str, ...], default_n_labels: int = 100) -> Task:
    task = _read_task(DATA / "cohorts" / f"{name}.csv.gz")
    return replace(
        task,
        anchors=tuple(map(task.codes.index, anchors)),
        embeddings=_read_embeddings(task.codes) if name.startswith("nhds") else None,
        default_n_labels=default_n_labels,
    )


def _read_embeddings(codes: list[str]) -> Array:
    table = pl.read_csv(DATA / "embeddings" / "nhds_ppmi_50d.csv.gz")
    vectors = dict(zip(table["code"], table.drop("code").to_numpy(), strict=True))
    return np.array([vectors[code] for code in codes])


COHORTS: dict[str, Callable[[], Task]] = {
    "eicu_heart_failure": partial(
        _cohort_task, "eicu_heart_failure", ("PheCode:428.1", "PheCode:428.2", "PheCode:428.3")
    ),
    "eicu_diabetes": partial(_cohort_task, "eicu_diabetes", ("PheCode:250.1", "PheCode:250.2")),
    "nhds_heart_failure": partial(_cohort_task, "nhds_heart_failure", ()),
    "phecap_cad": partial(_cohort_task, "phecap_cad", ("main_ICD", "main_NLP"), 50),
}


def _panel_tasks(*panels: str) -> dict[str, Callable[[], Task]]:
    """Return the panels' tasks. Missing panels are skipped, so the module imports without data."""
    paths = (DATA / "panels" / f"{panel}.json" for panel in panels)
    return {
        f"{path.stem}_{phenotype}": partial(_panel_task, path.stem, phenotype)
        for path in paths
        if path.exists()
        for phenotype in json.loads(path.read_text())["anchors"]
    }


# The slower benchmarks use only these 16 tasks.
ANCHORED_TASKS: dict[str, Callable[[], Task]] = {
    **{name: load for name, load in COHORTS.items() if name != "nhds_heart_failure"},
    **_panel_tasks("meps", "diabetes130", "codiesp"),
}
# The priors were chosen on the development tasks. No setting may be chosen on the others.
DEVELOPMENT = ANCHORED_TASKS | _panel_tasks("eicu_panel")
CONFIRMATION = _panel_tasks("nhanes_labs")


def without_anchors(cohort: str) -> Task:
    return limit_rows(replace(COHORTS[cohort](), anchors=()))


def code_as_label(cohort: str, code: str) -> Task:
    """Predict whether `code` occurs, from the codes outside its family (428 for 428.2)."""
    task = COHORTS[cohort]()
    family = code.split(".")[0]
    columns = [j for j, other in enumerate(task.codes) if other.split(".")[0] != family]
    labels = (task.counts[:, task.codes.index(code)] > 0).astype(int)
    codes = [task.codes[j] for j in columns]
    return limit_rows(Task(task.counts[:, columns], codes, task.covariates, labels))


@cache
def negative_binomial(shape: float, n_affected: int, effect: float, seed: int) -> Task:
    """Simulate counts that are mostly zero and sometimes in the tens of thousands."""
    rng = np.random.default_rng(seed)
    n, p, q = MAX_ROWS, 300, 8
    covariates = rng.standard_normal((n, 2))
    labels = rng.binomial(1, expit(-0.8 + 0.4 * covariates[:, 0]))
    log_means = rng.normal(0, 2, p) + 0.5 * covariates[:, 1:]
    log_means += rng.standard_normal((n, q)) @ rng.normal(0, 0.4, (q, p))
    log_means[:, :n_affected] += np.outer(labels, rng.normal(0, effect, n_affected))
    counts = rng.poisson(np.exp(log_means) * rng.gamma(shape, 1 / shape, (n, p)))
    return Task(counts, [f"SIM:{j}" for j in range(p)], covariates, labels)


@cache
def two_rare_codes(seed: int = 0) -> Task:
    """Simulate a task with two codes that each occur in 3% of patients and in 20% of cases."""
    rng = np.random.default_rng(seed)
    n, p, q = MAX_ROWS, 300, 8
    labels = rng.binomial(1, 0.14, n)
    log_means = rng.normal(-3, 1, p) + rng.standard_normal((n, q)) @ rng.normal(0, 0.3, (q, p))
    counts = rng.poisson(np.exp(log_means))
    counts[:, :2] = rng.binomial(1, np.where(labels, 0.2, 0.0025)[:, None], (n, 2))
    return Task(counts, [f"SIM:{j}" for j in range(p)], rng.standard_normal((n, 2)), labels)

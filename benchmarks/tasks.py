"""Phenotyping tasks: the public cohorts, tasks made from their codes, and simulated ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import polars as pl
from scipy.special import expit

from model_core.records import UNLABELLED, Array

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
MAX_ROWS = 2500


@dataclass(frozen=True)
class Task:
    counts: Array
    codes: list[str]
    covariates: Array
    labels: Array
    anchors: tuple[int, ...] = ()
    embeddings: Array | None = None
    usual_labels: int = 100


@dataclass(frozen=True)
class Split:
    """`task.labels` holds the training labels alone; the held-out ones are in `truth`."""

    task: Task
    held_out: Array
    truth: Array


def split(task: Task, n_labels: int, seed: int) -> Split:
    """Keep at most MAX_ROWS rows, labelled ones first, and show `n_labels` labels at random."""
    rng = np.random.default_rng(seed)
    rows = rng.permutation(len(task.labels))
    rows = rows[np.argsort(task.labels[rows] == UNLABELLED, kind="stable")][:MAX_ROWS]
    labels = task.labels[rows]
    held_out = np.flatnonzero(labels != UNLABELLED)[n_labels:]
    shown = labels.copy()
    shown[held_out] = UNLABELLED
    training = replace(
        task, counts=task.counts[rows], covariates=task.covariates[rows], labels=shown
    )
    return Split(training, held_out, labels[held_out])


@cache
def _cohort(name: str, anchors: tuple[str, ...], usual_labels: int = 100) -> Task:
    table = pl.read_csv(
        DATA / "cohorts" / f"{name}.csv.gz", null_values="NA", infer_schema_length=None
    )
    names = [c for c in table.columns if c in ("age", "female") or c.endswith("utilization")]
    codes = [c for c in table.columns if c not in ("patient_id", "label", *names)]
    covariates = table.select(pl.col(names).cast(float).fill_null(strategy="mean")).to_numpy()
    return Task(
        counts=table[codes].to_numpy(),
        codes=codes,
        covariates=np.column_stack([covariates[:, :-1], np.log1p(covariates[:, -1])]),
        labels=table["label"].fill_null(UNLABELLED).to_numpy(),
        anchors=tuple(codes.index(code) for code in anchors),
        embeddings=_embeddings(codes) if name.startswith("nhds") else None,
        usual_labels=usual_labels,
    )


def _embeddings(codes: list[str]) -> Array:
    table = pl.read_csv(DATA / "embeddings" / "nhds_ppmi_50d.csv.gz")
    vectors = dict(zip(table["code"], table.drop("code").to_numpy(), strict=True))
    return np.array([vectors[code] for code in codes])


COHORTS: dict[str, Callable[[], Task]] = {
    "eicu_heart_failure": partial(
        _cohort, "eicu_heart_failure", ("PheCode:428.1", "PheCode:428.2", "PheCode:428.3")
    ),
    "eicu_diabetes": partial(_cohort, "eicu_diabetes", ("PheCode:250.1", "PheCode:250.2")),
    "nhds_heart_failure": partial(_cohort, "nhds_heart_failure", ()),
    "phecap_cad": partial(_cohort, "phecap_cad", ("main_ICD", "main_NLP"), 50),
}


def without_anchors(cohort: str) -> Task:
    return replace(COHORTS[cohort](), anchors=())


def code_as_label(cohort: str, code: str) -> Task:
    """Predict whether `code` occurs, from the codes outside its family (428 for 428.2)."""
    task = COHORTS[cohort]()
    family = code.split(".")[0]
    kept = [j for j, other in enumerate(task.codes) if other.split(".")[0] != family]
    return Task(
        counts=task.counts[:, kept],
        codes=[task.codes[j] for j in kept],
        covariates=task.covariates,
        labels=(task.counts[:, task.codes.index(code)] > 0).astype(int),
    )


@cache
def negative_binomial(shape: float, n_affected: int, effect: float, seed: int) -> Task:
    """Simulated counts that are mostly zero and sometimes in the tens of thousands."""
    rng = np.random.default_rng(seed)
    n, p, q = MAX_ROWS, 300, 8
    covariates = rng.standard_normal((n, 2))
    labels = rng.binomial(1, expit(-0.8 + 0.4 * covariates[:, 0]))
    log_means = rng.normal(0, 2, p) + 0.5 * covariates[:, 1:]
    log_means += rng.standard_normal((n, q)) @ rng.normal(0, 0.4, (q, p))
    log_means[:, :n_affected] += np.outer(labels, rng.normal(0, effect, n_affected))
    counts = rng.poisson(np.exp(log_means) * rng.gamma(shape, 1 / shape, (n, p)))
    return Task(counts, [f"SIM:{j}" for j in range(p)], covariates, labels)

"""Measure how well the embedding Ê recovers the true factors in simulated cohorts."""

import numpy as np
import typer
from scipy import sparse
from sklearn.decomposition import TruncatedSVD
from sklearn.linear_model import LinearRegression
from sklearn.metrics import roc_auc_score

from benchmarks import results
from benchmarks.comparison import Figures, in_parallel, mean_figures
from model_core import Score
from model_core.counts import column_sds, map_entries
from model_core.datatypes import UNLABELLED, Array

PATIENTS, CODES, FACTORS, EVENTS, LABELS = 6000, 10_000, 15, 60, 100
ANCHORS = [55, 56]  # each occurs in about one of nine controls


def simulate_cohort(seed: int) -> tuple[sparse.csr_array, Array, Array]:
    """Return counts, labels and factors. The label raises only the rates of the anchors."""
    rng = np.random.default_rng(seed)
    truth, factors = rng.binomial(1, 0.15, PATIENTS), rng.standard_normal((PATIENTS, FACTORS))
    log_rates = factors @ rng.normal(0, 0.25, (FACTORS, CODES)) - np.log(np.arange(CODES) + 10)
    log_rates[:, ANCHORS] += 2.5 * truth[:, None]
    rates = np.exp(log_rates)
    rates *= EVENTS / rates.sum(axis=1).mean()
    return sparse.csr_array(rng.poisson(rates), dtype=float), truth, factors


def run_cohort(seed: int) -> Figures:
    counts, truth, factors = simulate_cohort(seed)
    labels = np.where(np.arange(PATIENTS) < LABELS, truth, UNLABELLED)
    scored = Score(anchors=ANCHORS, threads=1).fit(counts, labels).phenotype(counts)
    logs = map_entries(np.log1p, counts)
    weighted = logs @ sparse.diags_array((column_sds(logs) + 0.03) ** -0.5)
    svd = TruncatedSVD(scored.embedding.shape[1], n_iter=7, random_state=0).fit_transform(weighted)
    embeddings = {"R² of Ê": scored.embedding, "R² of an SVD": svd}
    scores = {"AUC of γ": scored.gamma, "AUC of the anchors' count": counts[:, ANCHORS].sum(axis=1)}
    return {
        **{k: LinearRegression().fit(v, factors).score(v, factors) for k, v in embeddings.items()},
        **{k: roc_auc_score(truth[LABELS:], v[LABELS:]) for k, v in scores.items()},
    }


def main(cohorts: int = 6) -> None:
    runs = in_parallel(run_cohort, [(seed,) for seed in range(cohorts)])
    rows_by_seed = {**{str(seed): run for seed, run in enumerate(runs)}, "mean": mean_figures(runs)}
    results.show("Simulated cohorts", [{"seed": name, **run} for name, run in rows_by_seed.items()])
    results.save("embedding", {"runs": runs, "means": mean_figures(runs)})


if __name__ == "__main__":
    typer.run(main)

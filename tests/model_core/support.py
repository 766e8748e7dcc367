"""A simulated cohort in which every true label is known, and helpers for fast fits to it."""

from functools import cache

import numpy as np

from model_core import Score, simulate_ehr

QUICK = {"rank": 5, "max_em_steps": 0, "threads": 1}


@cache
def population():
    ehr = simulate_ehr(1500, 0, seed=11)
    return ehr.counts[:, :60].toarray(), ehr.true_labels, ehr.covariates


def anchored():
    """Return whether each patient has an anchor code."""
    return population()[0][:, :2].any(axis=1)


def showing(*rows):
    """Return labels in which only these rows are labelled."""
    truth = population()[1]
    return np.where(np.isin(np.arange(len(truth)), np.concatenate(rows)), truth, -1)


def pick(among, count, seed=0):
    """Draw `count` random rows from those where `among` is true."""
    return np.random.default_rng(seed).choice(np.flatnonzero(among), count, replace=False)


def fit_to(labels, given=None, **options):
    counts, _, covariates = population()
    names = {"covariate_names": ["age", "female", "utilization"]}
    return Score(**{"anchors": [0, 1], **QUICK, **options}).fit(
        counts, labels, covariates, **names | (given or {})
    )


def gamma_of(fit):
    return fit.phenotype(population()[0], population()[2]).gamma


def warnings_of(report):
    return {warning["code"]: warning["message"] for warning in report["warnings"]}

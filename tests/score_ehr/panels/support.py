"""A simulated cohort with three phenotypes, and more codes than a model gives rows of their own."""

from functools import cache

import numpy as np
import polars as pl

import score_ehr
from tests.score_ehr.labs.support import with_warnings

N = 400
OPTIONS = {"covariates": ["age", "sex"], "measurements": ["LAB:*"], "rank": 4, "max_em_steps": 0}
DEFINITIONS = {
    "Heart failure": {"anchors": ["I50*"], "label": "hf"},
    "diabetes": {"anchors": ["E11.9", "LAB:hba1c>=6.5"]},
    "breast_cancer": {"anchors": "C50*", "restrict": "sex=female", "label": "bc", "threshold": 0.4},
}


@cache
def cohort(seed=0):
    rng = np.random.default_rng(seed)
    is_female = rng.random(N) < 0.5
    hf, dm, bc = rng.random((3, N)) < 0.25
    bc &= is_female
    is_reviewed = np.arange(N) < 80
    rates = 0.05 * np.exp(np.outer(hf, np.arange(280) < 20) + rng.normal(0, 0.4, (N, 1)))
    columns = {
        "patient_id": [f"p{k}" for k in range(N)],
        "hf": np.where(is_reviewed, hf, np.nan),
        "bc": np.where(is_reviewed, bc, np.nan),
        "age": rng.integers(20, 90, N),
        "sex": np.where(is_female, "F", "M"),
        "I50.9": rng.poisson(0.02 + hf),
        "I50.1": (np.cumsum(hf) < 3) * hf.astype(int),  # too rare for a column of its own
        "E11.9": rng.poisson(0.02 + dm),
        "C50.9": rng.poisson(0.03 + 1.5 * bc),
        "LAB:hba1c": rng.normal(5.4 + 2 * dm, 0.5).round(1),
        **{f"RX:{k}": counts for k, counts in enumerate(rng.poisson(rates).T)},
    }
    return pl.DataFrame(columns).fill_nan(None)


def train_panel(definitions, table=None, **options):
    table = cohort() if table is None else table
    return with_warnings(score_ehr.train_panel, table, definitions, **OPTIONS | options)


def gammas(model, table):
    return with_warnings(model.predict, table)[0]["gamma"].to_numpy()

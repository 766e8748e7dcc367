"""Drift warnings on a real population: one part is for training, and the rest is scored."""

import numpy as np
import polars as pl
import pytest

import score_ehr
from score_ehr.features.patient import Patient
from score_ehr.scoring.drift import ScoreTotals, drift_warnings, training_rates
from tests.shared_data import shared_file

pytestmark = pytest.mark.filterwarnings("ignore::score_ehr.ScoreWarning")
COVARIATES, ANCHORS = ["age", "female", "utilization"], ["ICD9:493", "RXFOR:493"]


@pytest.fixture(scope="module")
def halves():
    table = pl.read_csv(shared_file("panels/meps.csv.gz")).sample(fraction=1, shuffle=True, seed=0)
    model = score_ehr.train(
        table[:3000],
        anchors=ANCHORS,
        covariates=COVARIATES,
        log_covariates="utilization",
        threads=1,
    )
    codes = [name for name in table.columns if ":" in name]
    patients = [
        Patient(
            {code: row[code] for code in codes if row[code]},
            {name: row[name] for name in COVARIATES},
        )
        for row in table[3000:].iter_rows(named=True)
    ]
    return model._trained, patients, codes


def warns(model, contributions):
    return bool(
        drift_warnings(
            training_rates(model.report),
            ScoreTotals.of_patients(contributions, model.anchor_columns),
        )
    )


def contributions_of(model, patients, rename=None):
    rename = rename or {}
    changed = [
        Patient(
            {rename.get(c, c): n for c, n in p.counts.items() if rename.get(c, c)}, p.covariates
        )
        for p in patients
    ]
    return [score.drift_contribution for score in model.score_patients(changed)]


@pytest.mark.parametrize("size", [100, 300, 1000])
@pytest.mark.slow
def test_fresh_patients_seldom_warn(halves, size):
    model, patients, _ = halves
    contributions, rng = contributions_of(model, patients), np.random.default_rng(0)
    draws = ([contributions[k] for k in rng.choice(len(contributions), size)] for _ in range(200))
    assert sum(warns(model, draw) for draw in draws) <= 10


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_a_lost_anchor_or_a_fifth_of_the_codes_renamed_warns(halves, seed):
    model, patients, codes = halves
    rng = np.random.default_rng(seed)
    sample = [patients[k] for k in rng.choice(len(patients), 1000, replace=False)]
    fifth = rng.choice(
        [code for code in codes if code not in ANCHORS], len(codes) // 5, replace=False
    )
    assert warns(model, contributions_of(model, sample, {ANCHORS[seed % 2]: None}))
    assert warns(model, contributions_of(model, sample, {code: f"new {code}" for code in fifth}))

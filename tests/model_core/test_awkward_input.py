"""Each case gives a finite, converged answer or an error that names the cause."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import sparse

from model_core import InputError, Score, simulate

pytestmark = pytest.mark.filterwarnings("error")
METHODS = [
    {"method": "guarded", "rank": 6},
    {"method": "paper", "rank": 6},
    {"method": "paper", "rank": 6, "covariance": "full"},
]


def cohort():
    drawn = simulate(150, 40, n_codes=25, rank=3, setting="script", seed=9)
    return {"X": drawn.counts.astype(float), "y": drawn.labels, "covariates": drawn.covariates}


def changed(name, index, value):
    data = cohort()
    data[name] = data[name].astype(float)
    data[name][index] = value
    return data


def with_covariates(change):
    data = cohort()
    return data | {"covariates": change(data["covariates"])}


def few_labels(*labels):
    return cohort() | {"y": np.r_[labels, np.full(150 - len(labels), -1)]}


AWKWARD = {
    "patients with no counts": changed("X", slice(0, 150, 3), 0),
    "a huge labelled count": changed("X", (0, 4), 1e7),
    "a huge unlabelled count": changed("X", (100, 4), 1e7),
    "a count in the trillions": changed("X", (100, 4), 1e12),
    "a code never seen": changed("X", (slice(None), 4), 0),
    "a constant code": changed("X", (slice(None), 4), 3),
    "no covariates": cohort() | {"covariates": None},
    "a constant covariate": with_covariates(lambda u: np.column_stack([u, np.full(150, 0.1)])),
    "a covariate of zeros": with_covariates(lambda u: np.column_stack([u, np.zeros(150)])),
    "a duplicated covariate": with_covariates(lambda u: np.column_stack([u, u])),
    "a covariate in huge units": with_covariates(lambda u: 1e9 * u),
    "a covariate that is the label": with_covariates(lambda _: cohort()["y"] == 1),
    "fewer labels than dimensions": few_labels(0, 1, 1, 0),
    "one label of each class": few_labels(0, 1),
    "one code": cohort() | {"X": cohort()["X"][:, :1]},
    "two rows": {"X": cohort()["X"][:2], "y": [0, 1], "covariates": None},
}


@pytest.mark.parametrize("options", METHODS, ids=str)
@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.slow
def test_awkward_cohorts_train_and_score(case, options):
    data = AWKWARD[case]
    fit = Score(max_em_steps=2, cross_validate=True, **options).fit(**data)
    scored = fit.phenotype(data["X"], data["covariates"], uncertainty=True)
    assert scored.converged.all()
    assert np.isfinite([scored.embedding, scored.embedding_sd]).all()
    assert json.loads(json.dumps(fit.report_, allow_nan=False)) == fit.report_
    assert Score.from_state(*fit.to_state()).threshold_ == fit.threshold_


@pytest.fixture(scope="module", params=METHODS, ids=str)
def fitted(request):
    data = changed("X", (slice(None), 4), 0)
    return Score(anchors=[4], max_em_steps=2, cross_validate=False, **request.param).fit(**data)


@given(
    counts=arrays(
        float, (2, 25), elements=st.sampled_from([0, 0, 1, 7, 1e3, 1e7]), fill=st.just(0)
    ),
    covariate=st.floats(-1e6, 1e6),
)
def test_any_patient_gets_a_finite_converged_answer(fitted, counts, covariate):
    scored = fitted.phenotype(counts, [covariate, 1.0])
    alone = fitted.phenotype(counts[1:], [1.0])
    assert scored.converged.all()
    assert np.isfinite(scored.embedding).all()
    assert scored.gamma[1] == pytest.approx(alone.gamma[0], abs=1e-6)
    np.testing.assert_allclose(scored.embedding[1], alone.embedding[0], atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (changed("X", (3, 2), -1), "row 3, column 2, is negative"),
        (changed("X", (3, 2), 0.5), "row 3, column 2, is fractional"),
        (changed("X", (3, 2), np.nan), "row 3, column 2, is NaN"),
        (changed("X", (3, 2), np.inf), "row 3, column 2, is NaN or infinite"),
        (cohort() | {"X": sparse.csc_array(changed("X", (3, 2), -1)["X"])}, "row 3, column 2"),
        (changed("X", slice(None), 0), "no counts at all"),
        (changed("X", slice(None), 1), "the same for every patient"),
        (changed("y", slice(0, 40), 0), "one class only"),
        (changed("y", slice(None), 1), "one class only"),
        (changed("y", 5, 2), "label in row 5"),
        (changed("y", slice(None), -1), "no row has a label.*Name a few codes"),
        (changed("covariates", 6, np.nan), "covariate 0 in row 6"),
        (cohort() | {"y": [0, 1]}, "labels have shape"),
        (cohort() | {"X": [["a"]]}, "real numbers"),
    ],
)
def test_bad_cohorts_are_rejected_with_the_cause(data, cause):
    with pytest.raises(InputError, match=cause):
        Score().fit(**data)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"anchors": [25]}, "anchor 25 is not a column"),
        ({"anchors": ["x"]}, "anchor 'x' is not a column"),
        ({"method": "paper", "anchors": [1, 2, 3], "rank": 2}, "3 anchors"),
        ({"anchors": [[1, 2], [2, 3]]}, "part of two anchors"),
        ({"prevalence": 5}, "prevalence must be a number above 0 and below 1"),
        ({"threshold": 0.3, "target_ppv": 0.9}, "give only one of"),
        ({"method": "best"}, "method"),
        ({"covariance": "banded"}, "covariance must be 'full' or 'diagonal'"),
        ({"rank": 0}, "rank"),
        ({"rank": 2.5}, "rank must be a whole number from 1 and below 201"),
        ({"seed": None}, "seed must be a whole number from 0"),
        ({"k_m": np.nan}, "k_m must be a number above 0"),
        ({"max_em_steps": -1}, "max_em_steps"),
        ({"target_specificity": 1}, "target_specificity"),
        ({"basis": np.ones((25, 2))}, "linearly dependent"),
        ({"basis": np.eye(25, 2), "anchors": [1]}, "leave out anchors"),
        ({"embeddings": np.full((25, 3), np.nan)}, "cover none"),
        ({"embeddings": np.ones((3, 25))}, "a row for each of 25 codes"),
    ],
)
def test_bad_options_are_rejected_with_the_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        Score(**options).fit(**cohort())


def test_patients_of_the_wrong_shape_are_rejected(fitted):
    with pytest.raises(InputError, match="24 codes, but the model has 25"):
        fitted.predict_proba(np.ones((1, 24)), [1.0])
    with pytest.raises(InputError, match="0 covariates, but the model has 1"):
        fitted.predict_proba(np.ones((1, 25)))

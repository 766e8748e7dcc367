"""Standard classifiers for comparison, each tuned on the same labels as SCORE."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from joblib import Memory
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale
from xgboost import XGBClassifier

from benchmarks.peers import run_peer_cached
from benchmarks.results import CACHE
from benchmarks.tasks import Split
from model_core.datatypes import Array


def _tune_by_cross_validation(
    model: Any, grid: dict[str, Any], features: Array, labels: Array, max_folds: int = 5
) -> Any:
    n_folds = min(max_folds, np.bincount(labels).min())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the weakest penalties of a grid do not converge
        if n_folds < 2:
            return model.fit(features, labels)
        folds = StratifiedKFold(n_folds, shuffle=True, random_state=0)
        return GridSearchCV(model, grid, scoring="neg_log_loss", cv=folds).fit(features, labels)


def _penalised_logistic(l1_ratio: float, c_values: Array, features: Array, labels: Array) -> Any:
    # liblinear penalises the intercept unless it is scaled up.
    model = LogisticRegression(
        l1_ratio=l1_ratio, solver="liblinear", intercept_scaling=20, random_state=0
    )
    return _tune_by_cross_validation(model, {"C": c_values}, features, labels)


def _standardised_lasso(features: Array, labels: Array) -> Any:
    """Fit a lasso to standardised features, like glmnet. Rare codes are then penalised less."""
    scaler = StandardScaler().fit(features)
    lasso = _penalised_logistic(1.0, np.logspace(-2, 0.5, 8), scaler.transform(features), labels)
    return make_pipeline(scaler, lasso)


def _forest(features: Array, labels: Array) -> Any:
    forests = [
        RandomForestClassifier(
            200, max_features=share, min_samples_leaf=leaf, oob_score=True, random_state=0
        ).fit(features, labels)
        for share in ("sqrt", 0.3)
        for leaf in (1, 3)
    ]
    return min(forests, key=lambda forest: log_loss(labels, forest.oob_decision_function_))


def _xgboost(features: Array, labels: Array) -> Any:
    model = XGBClassifier(learning_rate=0.1, subsample=0.8, colsample_bytree=0.5, n_jobs=1)
    grid = {"max_depth": [1, 3], "n_estimators": [20, 60]}
    return _tune_by_cross_validation(model, grid, features, labels)


def _logistic(features: Array, labels: Array) -> Any:
    return LogisticRegression().fit(features, labels)


def _neural_network(features: Array, labels: Array) -> Any:
    model = MLPClassifier((32,), solver="lbfgs", max_iter=60, random_state=0)
    return _tune_by_cross_validation(model, {"alpha": [1.0, 5.0, 20.0]}, features, labels, 3)


_ridge = partial(_penalised_logistic, 0.0, np.logspace(-3, 1.5, 8))
BASELINES: dict[str, Callable[[Array, Array], Any]] = {
    "lasso": partial(_penalised_logistic, 1.0, np.logspace(-1.5, 1.5, 8)),
    "ridge": _ridge,
    "forest": _forest,
    "xgboost": _xgboost,
    "network": _neural_network,
    "VAE": _ridge,
    "anchors": _logistic,
}
_FITTERS = BASELINES | {"standardised lasso": _standardised_lasso}


def predict(baseline: str, split: Split) -> Array:
    """Return P(y = 1) for the held-out rows, from log1p counts and standardised covariates."""
    task, training_rows = split.task, split.task.labelled
    rows = np.r_[training_rows, split.held_out]
    if baseline == "VAE":
        inputs = run_peer_cached("vae", counts=task.counts)["means"][rows]
    else:
        columns = (
            list(task.anchors) if baseline == "anchors" else task.counts[training_rows].any(axis=0)
        )
        inputs = np.log1p(task.counts[rows][:, columns])
    features = np.hstack([inputs, scale(task.covariates)[rows]])
    return np.asarray(_fit_and_predict(baseline, features, task.labels[training_rows]))


# Baselines do not change with the product, so their predictions are cached between runs.
@Memory(CACHE, verbose=0).cache
def _fit_and_predict(baseline: str, features: Array, labels: Array) -> Array:
    training, held_out = features[: len(labels)], features[len(labels) :]
    if labels.min() == labels.max():
        return np.full(len(held_out), labels.mean())
    return np.asarray(_FITTERS[baseline](training, labels).predict_proba(held_out)[:, 1])

"""The usual classifiers, each tuned on the same labels that SCORE gets."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.preprocessing import scale
from xgboost import XGBClassifier

from benchmarks.tasks import Task
from model_core.records import UNLABELLED, Array


def _by_cross_validation(model: Any, grid: dict[str, Any], features: Array, labels: Array) -> Any:
    folds = StratifiedKFold(5, shuffle=True, random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the weakest penalties of a grid do not converge
        return GridSearchCV(model, grid, scoring="neg_log_loss", cv=folds).fit(features, labels)


def _penalised(l1_ratio: float, strengths: Array, features: Array, labels: Array) -> Any:
    # liblinear penalises the intercept unless it is scaled up.
    model = LogisticRegression(
        l1_ratio=l1_ratio, solver="liblinear", intercept_scaling=20, random_state=0
    )
    return _by_cross_validation(model, {"C": strengths}, features, labels)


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
    return _by_cross_validation(model, grid, features, labels)


def _logistic(features: Array, labels: Array) -> Any:
    return LogisticRegression().fit(features, labels)


BASELINES: dict[str, Callable[[Array, Array], Any]] = {
    "lasso": partial(_penalised, 1.0, np.logspace(-1.5, 1.5, 8)),
    "ridge": partial(_penalised, 0.0, np.logspace(-3, 1.5, 8)),
    "forest": _forest,
    "xgboost": _xgboost,
    "anchors": _logistic,
}


def predict(baseline: str, task: Task, rows: Array) -> Array:
    """P(y = 1) for `rows`, from log1p counts and standardised covariates."""
    counts = task.counts[:, list(task.anchors)] if baseline == "anchors" else task.counts
    features = np.hstack([np.log1p(counts), scale(task.covariates)])
    labelled = task.labels != UNLABELLED
    model = BASELINES[baseline](features[labelled], task.labels[labelled])
    return np.asarray(model.predict_proba(features[rows])[:, 1])

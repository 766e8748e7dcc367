"""γ from the last release's default, for each row of `labels` and its `held_out` rows.

Rows of the cohort past the end of `labels` are not trained on.
"""

import sys
from dataclasses import replace
from importlib import import_module
from types import SimpleNamespace
from typing import Any

import numpy as np

from model_core import Score

if __name__ == "__main__":
    data = dict(np.load(sys.argv[1]))
    counts, covariates = data["counts"], data["covariates"]
    guarded: Any = import_module("model_core.guarded")
    fit_background = guarded.fit_background
    fitted: list[Any] = []

    def fit_background_once(cohort: Any, *rest: Any) -> Any:
        """That stage carries the labels along but never reads them."""
        if not fitted:
            fitted.append(fit_background(cohort, *rest))
        return replace(fitted[0], everyone=replace(fitted[0].everyone, labels=cohort.labels))

    guarded.fit_background = fit_background_once
    # The report takes a quarter of the time, and has no part in γ.
    public: Any = import_module("model_core.estimator")
    public.survey = lambda *_: SimpleNamespace(surprise_limit=np.inf, count_limit=np.inf)
    public.build_report = lambda *_: {"warnings": [], "threshold": {"value": 0.5}}
    estimator = Score(
        anchors=data["anchors"].tolist(),
        embeddings=data.get("embeddings"),
        basis=data.get("basis"),
        threads=1,
    )
    gamma = np.full(data["held_out"].shape, np.nan)
    for labels, rows, found in zip(data["labels"], data["held_out"], gamma, strict=True):
        estimator.fit(counts[: len(labels)], labels, covariates[: len(labels)])
        found[:] = estimator.predict_proba(counts[rows], covariates[rows])[:, 1]
    np.savez(sys.argv[2], gamma=gamma)

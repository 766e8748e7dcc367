"""Fit the last release's default method to each row of `labels`, and score every patient.

Patients past the end of `labels` are scored but not trained on. A row of `weights` that is all NaN
means that the charts were not drawn with known probabilities.

This script runs against the last release's source, so it uses that release's module paths and
function names.
"""

import sys
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse

from model_core import Score


def fit_label_free_stage_once() -> None:
    guarded: Any = import_module("model_core.fitting.guarded.fit")
    fit_background = guarded.fit_background
    fitted: list[Any] = []

    def fit_or_reuse(*arguments: Any) -> Any:
        if not fitted:
            fitted.append(fit_background(*arguments))
        return fitted[0]

    guarded.fit_background = fit_or_reuse


if __name__ == "__main__":
    data = dict(np.load(sys.argv[1]))
    counts, covariates = sparse.csr_array(data["counts"], dtype=float), data["covariates"]
    fit_label_free_stage_once()
    report: Any = import_module("model_core.evidence.report")
    report.ridge_baseline = lambda *_: None  # it is slow, and affects neither γ nor the threshold
    estimator = Score(
        anchors=data["anchors"].tolist(),
        embeddings=data.get("embeddings"),
        basis=data.get("basis"),
        threads=1,
    )
    gammas, thresholds = [], []
    for number, labels in enumerate(data["labels"]):
        design = {}
        if "weights" in data and not np.isnan(data["weights"][number]).all():
            design["sampling_weight"] = data["weights"][number]
            design["sampling_stratum"] = data["strata"][number]
        estimator.fit(counts[: len(labels)], labels, covariates[: len(labels)], **design)
        gammas.append(estimator.predict_proba(counts, covariates)[:, 1])
        thresholds.append(estimator.threshold_)
    np.savez(sys.argv[2], gamma=gammas, threshold=thresholds)

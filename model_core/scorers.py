"""A scorer for scikit-learn's searches. Its own pass on no covariates, and take -1 for a class."""

from typing import Any

from sklearn.metrics import roc_auc_score
from sklearn.utils.metadata_routing import MetadataRequest

from model_core.datatypes import UNLABELLED
from model_core.inputs.checks import check_labels


class _AucScorer:
    """The AUC of γ on the labelled rows."""

    def __call__(self, estimator: Any, X: Any, y: Any, **metadata: Any) -> float:
        gamma = estimator.predict_proba(X, **metadata)[:, 1]
        labels = check_labels(y, len(gamma), estimator.classes_)
        known = labels != UNLABELLED
        return float(roc_auc_score(labels[known], gamma[known]))

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner="auc_scorer")
        request.score.add_request(param="covariates", alias=True)
        return request


auc_scorer = _AucScorer()

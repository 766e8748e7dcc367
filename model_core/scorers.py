"""An AUC scorer for scikit-learn's model selection tools."""

from statistics import fmean
from typing import Any, TypedDict, Unpack

from numpy.typing import ArrayLike
from sklearn.metrics import roc_auc_score
from sklearn.utils.metadata_routing import MetadataRequest

from model_core.datatypes import UNLABELLED, CountsLike
from model_core.inputs.checks import class_numbers


class _ScorerMetadata(TypedDict, total=False):
    covariates: ArrayLike | None


class _AucScorer:
    """Compute the AUC of γ on the labelled rows. Pass it as `scoring` to a scikit-learn search.

    scikit-learn's own scorers do not pass covariates to the model, and treat -1 as a class. For a
    model with `levels`, the result is the mean AUC over the cuts that have labels on both sides.

    Parameters
    ----------
    estimator : Score or Pipeline
        A fitted model.
    X : array-like or sparse matrix of shape (n, p)
        The code counts.
    y : array-like of shape (n,)
        The labels, with -1 or NaN for an unlabelled row.
    **metadata
        `covariates`, if the model was fitted with them.

    Returns
    -------
    float
        The area under the ROC curve.

    Examples
    --------
    >>> from model_core import Score, auc_scorer, simulate_ehr
    >>> ehr = simulate_ehr(n_patients=300, n_labelled=100)
    >>> model = Score(anchors=[0, 1], rank=4).fit(ehr.counts)
    >>> auc_scorer(model, ehr.counts, ehr.labels) > 0.7
    True
    """

    def __call__(
        self, estimator: Any, X: CountsLike, y: ArrayLike, **metadata: Unpack[_ScorerMetadata]
    ) -> float:
        gamma = estimator.predict_proba(X, **metadata)[:, 1:].sum(axis=1)
        levels = class_numbers(y, len(gamma), estimator.classes_)
        levels, gamma = levels[levels != UNLABELLED], gamma[levels != UNLABELLED]
        cuts = range(levels.min(), levels.max()) or [0]
        return fmean(roc_auc_score(levels > cut, gamma) for cut in cuts)

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner="auc_scorer")
        request.score.add_request(param="covariates", alias=True)
        return request


auc_scorer = _AucScorer()

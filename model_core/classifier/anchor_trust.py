"""Whether the labels confirm that the anchors mark the phenotype."""

import numpy as np
from scipy.special import expit

from model_core.classifier.anchor_score import AnchorScore
from model_core.classifier.priors import PRIORS, Normal
from model_core.datatypes import Array
from model_core.latent.logistic_regression import fit_logistic


def trust_in_anchors(score: AnchorScore, rows: Array, labels: Array) -> float:
    """The posterior probability that the anchor score is related to the labels of these rows."""
    return probability_related(score.anchored[rows], _within_groups(score)[rows], labels)


def _within_groups(score: AnchorScore) -> Array:
    """Each row's log-odds, less the mean of the patients with an anchor or of those without."""
    groups = score.anchored.astype(int)
    means = np.bincount(groups, score.log_odds) / np.maximum(np.bincount(groups), 1)
    return np.asarray(score.log_odds - means[groups])


def probability_related(anchored: Array, rest: Array, labels: Array) -> float:
    """Compare three logistic models, each with a jump for `anchored` rows and a slope on `rest`."""
    features = np.column_stack([np.ones(len(rest)), anchored - anchored.mean(), rest - rest.mean()])
    related, unrelated, reversed_labels = (
        _log_evidence(features, labels, (Normal(0.0, PRIORS.intercept), *priors))
        for priors in (PRIORS.if_related, PRIORS.if_unrelated, PRIORS.if_reversed)
    )
    otherwise = np.logaddexp(unrelated, reversed_labels + np.log(PRIORS.odds_of_reversal))
    return float(expit(related - otherwise + np.log(PRIORS.odds_of_trust)))


def _log_evidence(features: Array, labels: Array, priors: tuple[Normal, ...]) -> float:
    """The marginal likelihood, by Laplace's approximation."""
    means, sds = np.array([(prior.mean, prior.sd) for prior in priors]).T
    moves = fit_logistic(
        features, np.ones(len(labels)), labels @ features, sds**-2, features @ means
    )
    log_odds = features @ (means + moves)
    curvature = expit(log_odds) * expit(-log_odds)
    information = (features * sds).T * curvature @ (features * sds) + np.eye(len(sds))
    likelihood = labels @ log_odds - np.logaddexp(0, log_odds).sum()
    return float(
        likelihood - ((moves / sds) ** 2).sum() / 2 - np.linalg.slogdet(information)[1] / 2
    )

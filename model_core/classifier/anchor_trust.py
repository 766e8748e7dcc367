"""Estimate whether the labels confirm that the anchors indicate the phenotype."""

import numpy as np
from scipy.special import expit

from model_core.classifier.anchor_score import AnchorScore
from model_core.classifier.priors import PRIORS, Normal
from model_core.datatypes import Array
from model_core.latent.logistic_regression import fit_logistic


def trust_in_anchors(score: AnchorScore, rows: Array, labels: Array) -> float:
    """Return the posterior probability that the anchor score is related to these rows' labels."""
    return probability_related(score.anchored[rows], _centre_within_groups(score)[rows], labels)


def _centre_within_groups(score: AnchorScore) -> Array:
    """Centre the log-odds separately for patients with an anchor and for those without."""
    groups = score.anchored.astype(int)
    means = np.bincount(groups, score.log_odds) / np.maximum(np.bincount(groups), 1)
    return np.asarray(score.log_odds - means[groups])


def probability_related(anchored: Array, centred_score: Array, labels: Array) -> float:
    """Return the posterior probability that the anchors are positively related to the labels.

    Three logistic models are compared: related, unrelated and reversed. Each has a jump for
    `anchored` rows and a slope on `centred_score`.
    """
    features = np.column_stack(
        [
            np.ones(len(centred_score)),
            anchored - anchored.mean(),
            centred_score - centred_score.mean(),
        ]
    )
    related, unrelated, reversed_labels = (
        _log_evidence(features, labels, (Normal(0.0, PRIORS.intercept), *priors))
        for priors in (PRIORS.if_related, PRIORS.if_unrelated, PRIORS.if_reversed)
    )
    alternatives = np.logaddexp(unrelated, reversed_labels + np.log(PRIORS.odds_of_reversal))
    return float(expit(related - alternatives + np.log(PRIORS.odds_of_trust)))


def _log_evidence(features: Array, labels: Array, priors: tuple[Normal, ...]) -> float:
    """Return the log marginal likelihood, by Laplace's approximation."""
    means, sds = np.array([(prior.mean, prior.sd) for prior in priors]).T
    deviations = fit_logistic(
        features, np.ones(len(labels)), labels @ features, sds**-2, features @ means
    )
    log_odds = features @ (means + deviations)
    curvature = expit(log_odds) * expit(-log_odds)
    information = (features * sds).T * curvature @ (features * sds) + np.eye(len(sds))
    likelihood = labels @ log_odds - np.logaddexp(0, log_odds).sum()
    return float(
        likelihood - ((deviations / sds) ** 2).sum() / 2 - np.linalg.slogdet(information)[1] / 2
    )

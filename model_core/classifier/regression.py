"""Bayesian logistic regression of the labels."""

import numpy as np
from scipy.special import expit

from model_core.classifier.predictors import RegressionPrior, Rows
from model_core.classifier.prevalence import shift_to_prevalence
from model_core.classifier.priors import PRIORS
from model_core.counts import dense
from model_core.datatypes import Array
from model_core.kernel import gibbs

SWEEPS = 1000
# A group with no case among its charts, or no control, is levelled as if it had up to this many.
_FEWEST_OF_A_CLASS = 0.5


def regress(
    charts: Rows,
    labels: Array,
    stands_for: Array,
    reference: Rows,
    prior: RegressionPrior,
    seed: int,
) -> Array:
    """Weights that give about the posterior's mean probability.

    `reference` is a sample of each group's patients. The charts' sampling weights, `stands_for`,
    set each group's level.
    """
    mean, draws = _sample(charts, labels, reference, prior, seed)
    say = stands_for**PRIORS.weight_power if stands_for.any() else np.ones(len(labels))
    of_charts, of_reference = charts @ draws, reference @ draws
    # The intercepts' own uncertainty is left out here, because each is set again below.
    groups = [reference.general[:, column] > 0 for column in prior.intercepts]
    deviations = [
        of_reference[rows] - of_reference[rows].mean(axis=0) for rows in groups if rows.any()
    ]
    weights = mean / np.sqrt(1 + np.pi / 8 * np.vstack(deviations).var(axis=1).mean())
    log_odds = reference @ weights
    for column, rows in zip(prior.intercepts, groups, strict=True):
        if rows.any():
            own = (charts.general[:, column] > 0) & (say > 0)
            shift = _shift_to_labels(of_charts[own], labels[own], say[own])
            weights[column] += shift_to_prevalence(
                expit(of_reference[rows] + shift).mean(), log_odds[rows]
            )
    return np.asarray(weights)


def _shift_to_labels(log_odds: Array, labels: Array, say: Array) -> float:
    """What makes the charts' probabilities, over all draws, add up to their number of cases.

    The prior pulls a rare group's probabilities up, and the labels' own total undoes that.
    """
    if not len(labels):
        return 0.0
    expected = np.average(expit(log_odds).mean(axis=1), weights=say)
    fewest = _FEWEST_OF_A_CLASS * say.min() / say.sum()
    share = np.clip(
        np.average(labels, weights=say), min(fewest, expected), max(1 - fewest, expected)
    )
    return shift_to_prevalence(share, log_odds.ravel(), np.repeat(say, log_odds.shape[1]))


def _sample(
    charts: Rows, labels: Array, reference: Rows, prior: RegressionPrior, seed: int
) -> tuple[Array, Array]:
    """The posterior mean (d,) and draws (d, k). A code that no chart has keeps its prior mean."""
    n_general, whole = charts.general.shape[1], prior.weights
    seen = np.bincount(charts.codes.indices, minlength=charts.codes.shape[1])
    general = np.flatnonzero(whole.sd[:n_general])
    # Centring in each group helps the sampler to mix, and only common codes need it.
    common = np.flatnonzero(4 * seen > len(labels))
    rare = np.setdiff1d(np.flatnonzero(seen), common)
    block, of_reference = (
        np.hstack([rows.general[:, general], dense(rows.codes[:, common])])
        for rows in (charts, reference)
    )
    intercepts = np.searchsorted(general, prior.intercepts)
    members = of_reference[:, intercepts]
    centres = members.T @ of_reference / np.maximum(members.sum(axis=0), 1)[:, None]
    centres[:, intercepts] = 0
    features = gibbs.SparseFeatures.of(
        block - block[:, intercepts] @ centres, charts.codes[:, rare]
    )
    used = np.concatenate([general, n_general + common, n_general + rare])
    own = gibbs.GibbsPrior(*(field[used] for field in whole))
    own.mean[intercepts] += centres @ own.mean[: block.shape[1]]
    # More labels make a sweep dearer and the posterior narrower, so fewer sweeps do.
    sweeps = int(np.clip(1e6 / len(labels), 300, SWEEPS))
    mean, draws = gibbs.sample(features, 2.0 * labels - 1, own, sweeps, np.random.default_rng(seed))

    expected = whole.mean + whole.strong_mean * whole.strong_odds / (1 + whole.strong_odds)
    weights = np.tile(expected[:, None], 1 + len(draws))
    weights[used] = np.column_stack([mean, (draws - draws.mean(axis=0) + mean).T])
    weights[prior.intercepts] -= centres @ weights[used[: block.shape[1]]]
    return weights[:, 0], weights[:, 1:]

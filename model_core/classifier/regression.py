"""Bayesian logistic regression of the labels, with proportional odds if they are graded."""

import numpy as np
from scipy import sparse
from scipy.special import expit

from model_core.classifier.predictors import (
    PredictorRows,
    RegressionPrior,
    block_prior,
    join_priors,
)
from model_core.classifier.prevalence import shift_to_prevalence
from model_core.classifier.priors import PRIORS
from model_core.counts import dense
from model_core.datatypes import Array
from model_core.kernel import gibbs

SWEEPS = 1000
# If a group's charts include no case, or no control, it is calibrated as if they had up to this
# many.
_MIN_CLASS_COUNT = 0.5


def regress(
    charts: PredictorRows,
    levels: Array,
    n_levels: int,
    sampling_weights: Array,
    reference: PredictorRows,
    prior: RegressionPrior,
    seed: int,
) -> Array:
    """Return weights whose predicted probabilities approximate the posterior mean probabilities.

    The probability is that of any level above 0, but the slopes are fitted to all the levels.
    `reference` is a sample of the patients in each intercept's group. The intercepts are calibrated
    to the labels, using the charts' `sampling_weights`.
    """
    mean, draws = _sample_posterior(charts, levels, n_levels, reference, prior, seed)
    labels = np.minimum(levels, 1)
    chart_weights = (
        sampling_weights**PRIORS.weight_power if sampling_weights.any() else np.ones(len(labels))
    )
    chart_draws, reference_draws = charts @ draws, reference @ draws
    # The intercepts' uncertainty is ignored here, because each is calibrated below.
    groups = [reference.general[:, column] > 0 for column in prior.intercepts]
    deviations = [
        reference_draws[rows] - reference_draws[rows].mean(axis=0) for rows in groups if rows.any()
    ]
    weights = mean / np.sqrt(1 + np.pi / 8 * np.vstack(deviations).var(axis=1).mean())
    log_odds = reference @ weights
    for column, rows in zip(prior.intercepts, groups, strict=True):
        if rows.any():
            in_group = (charts.general[:, column] > 0) & (chart_weights > 0)
            shift = _shift_to_labels(
                chart_draws[in_group], labels[in_group], chart_weights[in_group]
            )
            weights[column] += shift_to_prevalence(
                expit(reference_draws[rows] + shift).mean(), log_odds[rows]
            )
    return np.asarray(weights)


def _shift_to_labels(log_odds: Array, labels: Array, chart_weights: Array) -> float:
    """Return the shift that makes the charts' mean probabilities sum to their number of cases.

    This corrects for the prior, which raises the probabilities of a group in which cases are rare.
    """
    if not len(labels):
        return 0.0
    expected = np.average(expit(log_odds).mean(axis=1), weights=chart_weights)
    min_share = _MIN_CLASS_COUNT * chart_weights.min() / chart_weights.sum()
    share = np.clip(
        np.average(labels, weights=chart_weights),
        min(min_share, expected),
        max(1 - min_share, expected),
    )
    return shift_to_prevalence(share, log_odds.ravel(), np.repeat(chart_weights, log_odds.shape[1]))


def _sample_posterior(
    charts: PredictorRows,
    levels: Array,
    n_levels: int,
    reference: PredictorRows,
    prior: RegressionPrior,
    seed: int,
) -> tuple[Array, Array]:
    """Return the posterior mean (d,) and draws (d, k).

    The weight of a code that occurs in no chart stays at its prior mean.
    """
    n_general, full_prior = charts.general.shape[1], prior.weights
    charts_per_code = np.bincount(charts.codes.indices, minlength=charts.codes.shape[1])
    general = np.flatnonzero(full_prior.sd[:n_general])
    # Centring in each group helps the sampler to mix, and only common codes need it.
    common = np.flatnonzero(4 * charts_per_code > len(levels))
    rare = np.setdiff1d(np.flatnonzero(charts_per_code), common)
    block, reference_block = (
        np.hstack([rows.general[:, general], dense(rows.codes[:, common])])
        for rows in (charts, reference)
    )
    intercepts = np.searchsorted(general, prior.intercepts)
    members = reference_block[:, intercepts]
    centres = members.T @ reference_block / np.maximum(members.sum(axis=0), 1)[:, None]
    centres[:, intercepts] = 0
    centred = block - block[:, intercepts] @ centres
    used = np.concatenate([general, n_general + common, n_general + rare])
    used_prior = gibbs.GibbsPrior(*(field[used] for field in full_prior))
    used_prior.mean[intercepts] += centres @ used_prior.mean[: block.shape[1]]
    mean, draws = sample_slopes(centred, charts.codes[:, rare], levels, n_levels, used_prior, seed)

    expected = full_prior.mean + full_prior.strong_mean * full_prior.strong_odds / (
        1 + full_prior.strong_odds
    )
    weights = np.tile(expected[:, None], 1 + len(draws))
    weights[used] = np.column_stack([mean, (draws - draws.mean(axis=0) + mean).T])
    weights[prior.intercepts] -= centres @ weights[used[: block.shape[1]]]
    return weights[:, 0], weights[:, 1:]


def sample_slopes(
    general: Array,
    codes: sparse.csr_array,
    levels: Array,
    n_levels: int,
    prior: gibbs.GibbsPrior,
    seed: int,
) -> tuple[Array, Array]:
    """Return the posterior mean (d,) and draws (k, d) of a proportional odds regression's weights.

    The lowest cut point is zero. The others are sampled too, but are not returned.
    """
    # Each chart gives a binary label at the cut below its level, and at the cut above it.
    n_distances, all_cuts = n_levels - 2, np.arange(n_levels - 1)
    rows, cuts = np.nonzero(np.isin(levels[:, None] - all_cuts, (0, 1)))
    on_distances = -1.0 * (cuts[:, None] > np.arange(n_distances))
    mean, draws = gibbs.sample(
        gibbs.SparseFeatures.of(np.hstack([on_distances, general[rows]]), codes[rows]),
        np.where(levels[rows] > cuts, 1.0, -1.0),
        join_priors(block_prior(n_distances, **vars(PRIORS.cut_distance)), prior),
        np.bincount(levels, minlength=n_levels)[1:-1],
        # With more labels each sweep is slower and the posterior is narrower, so fewer are used.
        int(np.clip(1e6 / len(levels), 300, SWEEPS)),
        np.random.default_rng(seed),
    )
    return mean[n_distances:], draws[:, n_distances:]

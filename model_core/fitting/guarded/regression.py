"""Bayesian probit regression of the labels, and how far they bear the anchors out."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, log_expit, logsumexp, ndtr
from scipy.stats import norm

from model_core.counts import dense
from model_core.fitting.guarded.predictors import Rows
from model_core.fitting.guarded.priors import PRIORS, Normal
from model_core.level import shift_to
from model_core.model.kernel import gibbs
from model_core.records import Array

SWEEPS = 1500
_SLOPES, _INTERCEPTS = np.linspace(-1.0, 3.5, 46), np.linspace(-8.0, 6.0, 57)
_SCORE_BINS = 50
# With no case among the labels, or no control, the level is set as if there were this many.
_FEWEST_OF_A_CLASS = 0.5


@dataclass(frozen=True)
class Regression:
    """Weights that give about the posterior's mean probability, and its mean over the cohort."""

    weights: Array
    prevalence: float

    def mixed_with(self, other: "Regression", share: float) -> "Regression":
        """`share` is the other's."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Regression(*(own + share * (theirs - own) for own, theirs in pairs))

    def at_its_level(self, reference: Rows) -> Array:
        weights = self.weights.copy()
        weights[0] += shift_to(self.prevalence, reference @ weights)
        return weights


def regress(
    charts: Rows, labels: Array, stands_for: Array, reference: Rows, prior: gibbs.Prior, seed: int
) -> Regression:
    """`reference` is a sample of the cohort. The charts' weights, `stands_for`, set the level."""
    mean, draws = _sample(charts, labels, prior, seed)
    log_odds, doubts = reference @ mean, (reference @ draws).var(axis=1)
    fitted, spread = charts @ mean, np.sqrt(gibbs.NOISE_SD**2 + (charts @ draws).var(axis=1))
    # The prior pulls every probability towards one half; the labels' own total undoes that.
    say = stands_for**PRIORS.weight_power if stands_for.any() else np.ones(len(labels))
    fewest = _FEWEST_OF_A_CLASS * say[say > 0].min()
    cases = np.clip(say @ labels, fewest, say.sum() - fewest)
    reach = np.abs(fitted).max() + 10 * spread.max()
    shift = brentq(lambda shift: say @ ndtr((fitted + shift) / spread) - cases, -reach, reach)
    prevalence = ndtr((log_odds + shift) / np.sqrt(gibbs.NOISE_SD**2 + doubts)).mean()
    return Regression(mean / np.sqrt(1 + doubts.mean() / gibbs.NOISE_SD**2), float(prevalence))


def _sample(charts: Rows, labels: Array, prior: gibbs.Prior, seed: int) -> tuple[Array, Array]:
    """The posterior mean (d,) and draws (d, k). A code that no chart has keeps its prior mean."""
    n_general = charts.general.shape[1]
    seen = np.bincount(charts.codes.indices, minlength=charts.codes.shape[1])
    general = np.flatnonzero(prior.sd[:n_general])
    # Centring helps the sampler to mix, and only common codes need it.
    common = np.flatnonzero(4 * seen > len(labels))
    rare = np.setdiff1d(np.flatnonzero(seen), common)
    block = np.hstack([charts.general[:, general], dense(charts.codes[:, common])])
    centre = np.r_[0, block.mean(axis=0)[1:]]
    features = gibbs.Features.of(block - centre, charts.codes[:, rare])
    used = np.concatenate([general, n_general + common, n_general + rare])
    # More labels make a sweep dearer and the posterior narrower, so fewer sweeps do.
    sweeps = int(np.clip(1e6 / len(labels), 300, SWEEPS))
    own = gibbs.Prior(*(field[used] for field in prior))
    mean, draws = gibbs.sample(features, 2.0 * labels - 1, own, sweeps, np.random.default_rng(seed))

    expected = prior.mean + prior.strong_mean * prior.strong_odds / (1 + prior.strong_odds)
    weights = np.tile(expected[:, None], 1 + len(draws))
    weights[used] = np.column_stack([mean, draws.T])
    weights[0] -= centre @ weights[used[: len(centre)]]
    return weights[:, 0], weights[:, 1:]


def trust_in_anchors(scores: Array, labels: Array) -> float:
    """The chance that the anchor score has about the slope expected of it, rather than none."""
    # Charts with nearly the same score are taken together, so that 20,000 cost what 100 do.
    edges = np.linspace(scores.min(), scores.max(), _SCORE_BINS)
    bins = np.unique(np.searchsorted(edges, scores), return_inverse=True)[1]
    sizes, cases = np.bincount(bins), np.bincount(bins, labels)
    centres = np.bincount(bins, scores) / sizes - scores.mean()
    log_odds = _INTERCEPTS[:, None, None] + np.outer(_SLOPES, centres)
    fits = log_expit(log_odds) @ cases + log_expit(-log_odds) @ (sizes - cases)
    by_slope = logsumexp(fits + norm.logpdf(_INTERCEPTS, 0, PRIORS.intercept)[:, None], axis=0)

    def evidence(slope: Normal) -> float:
        return float(logsumexp(by_slope + norm.logpdf(_SLOPES, slope.mean, slope.sd)))

    log_ratio = evidence(PRIORS.trusting.score) - evidence(PRIORS.unrelated_slope)
    return float(expit(log_ratio + np.log(PRIORS.odds_of_trust)))

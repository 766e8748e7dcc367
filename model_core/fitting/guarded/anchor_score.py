"""A score from the anchors alone: their counts, the codes that go with them, and who has them.

It is the whole model when there are no labels, and the centre of the prior when there are.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from model_core.evidence.folds import sample_rows
from model_core.fitting.guarded.priors import PRIORS
from model_core.fitting.guarded.taming import Tamed, code_weights
from model_core.level import Level, shift_to
from model_core.options import Options
from model_core.records import Array

_RIDGE_ROWS = 50_000
# A covariate that follows the size of the record this closely measures care, not illness.
_LIKE_UTILISATION = 0.5
# A list of this many known cases has half the weight of a long one.
_SHORT_LIST = 30


@dataclass(frozen=True)
class AnchorScore:
    """`values` = x · `on_codes` + (1, u) · `on_design`, for each row: centred, and of unit scale.

    `proxy` is the part of `on_codes` that the other codes give, at unit scale itself.
    """

    on_codes: Array
    on_design: Array
    proxy: Array
    values: Array
    level: Level

    @property
    def log_odds(self) -> Array:
        """With no labels."""
        scaled = PRIORS.trusting.score.mean * self.values
        return np.asarray(scaled + shift_to(self.level.prevalence, scaled))


def anchor_score(tamed: Tamed, options: Options, known_cases: Array) -> AnchorScore | None:
    """None with neither anchors nor `known_cases`, the rows of a list of cases with no controls."""
    values, anchors = tamed.values, list(options.anchors)
    if not anchors and not len(known_cases):
        return None
    rows = np.union1d(
        sample_rows(np.arange(values.shape[0]), _RIDGE_ROWS, options.seed), known_cases
    )
    weights = code_weights(tamed.sds)
    on_codes, proxy = np.zeros((2, len(weights)))
    on_design = np.zeros(tamed.design.shape[1])
    if anchors:
        on_codes[anchors] = weights[anchors] / weights[anchors].mean()
        target = values @ on_codes
        others = weights * tamed.may_act * (on_codes == 0)
        proxy = _predict_from_codes(tamed, rows, others, target)
        on_codes *= PRIORS.anchors / max(target.std(), PRIORS.least_sd)
        on_codes += PRIORS.proxy * proxy
        on_design += PRIORS.covariates * _predict_from_covariates(tamed, target)
    if len(known_cases):
        listed = np.bincount(known_cases, minlength=values.shape[0]).astype(float)
        length = len(known_cases) / (len(known_cases) + _SHORT_LIST * bool(anchors))
        weight = PRIORS.known_cases * length
        on_codes += weight * _predict_from_codes(tamed, rows, weights * tamed.may_act, listed)
        on_design += (
            weight * PRIORS.covariates / PRIORS.proxy * _predict_from_covariates(tamed, listed)
        )
    score = values @ on_codes + tamed.design @ on_design
    scale = max(score.std(), PRIORS.anchors) if anchors else max(score.std(), 1e-6)
    on_design[0] -= score.mean()
    level = _level(tamed, options, known_cases)
    centred = (score - score.mean()) / scale
    return AnchorScore(on_codes / scale, on_design / scale, proxy, centred, level)


def _predict_from_codes(tamed: Tamed, rows: Array, weights: Array, target: Array) -> Array:
    """A strong ridge regression on the codes × `weights`, scaled to predictions of unit scale."""
    values, target = tamed.values[rows], target[rows] - target[rows].mean()
    variances = (tamed.sds * weights) ** 2
    if variances.sum() < 1e-12:
        return np.zeros(len(weights))
    # The variance of a typical code, as no number of rare ones can lower it.
    penalty = PRIORS.ridge * (variances @ variances) / variances.sum()
    means = values.sum(axis=0) / len(rows)

    def normal_equations(slopes: Array) -> Array:
        on_codes = weights * slopes
        product = (values @ on_codes) @ values / len(rows) - means * (means @ on_codes)
        return np.asarray(weights * product + penalty * slopes)

    system = LinearOperator((len(weights), len(weights)), normal_equations, dtype=float)
    on_codes = weights * cg(system, weights * (target @ values) / len(rows), rtol=1e-6)[0]
    return np.asarray(on_codes / max((values @ on_codes).std(), 0.02 * target.std() + 1e-12))


def _predict_from_covariates(tamed: Tamed, target: Array) -> Array:
    """The part of a regression on (1, u) that is not utilisation's, at about unit scale."""
    design, sizes = tamed.design, np.log1p(tamed.values.sum(axis=1))
    slopes = np.linalg.lstsq(design.T @ design, target @ design, rcond=1e-9)[0]
    follows_size = np.abs((sizes - sizes.mean()) @ design) / (len(sizes) * sizes.std() + 1e-12)
    slopes[follows_size > _LIKE_UTILISATION] = slopes[0] = 0
    return np.asarray(slopes / max((design @ slopes).std(), 0.05 * target.std() + 1e-12))


def _level(tamed: Tamed, options: Options, known_cases: Array) -> Level:
    if options.prevalence is not None:
        return Level(options.prevalence, "given")
    n_rows = len(tamed.design)
    anchored = float((tamed.values[:, list(options.anchors)].sum(axis=1) > 0).mean())
    listed = len(known_cases) / n_rows
    guess, basis = anchored, "as many patients have the phenotype as have an anchor code"
    if listed > anchored or not options.anchors:
        guess = listed / PRIORS.listed_share
        basis = f"the known cases are {PRIORS.listed_share:.0%} of all cases"
    if guess > PRIORS.highest_level:
        basis += f", up to {PRIORS.highest_level:.0%} of the cohort"
    return Level(float(np.clip(guess, 0.5 / n_rows, PRIORS.highest_level)), "assumed", basis)

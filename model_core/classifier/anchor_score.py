"""Log-odds from the anchors alone: who has one, how often, and which patients resemble them.

This is the whole model when there are no labels, and the centre of the prior when there are.
"""

from dataclasses import dataclass, replace

import numpy as np

from model_core.classifier.anchor_proxy import fit_proxy, predict_from_covariates, proxy_reliability
from model_core.classifier.anchored_model import AnchoredData
from model_core.classifier.prevalence import Prevalence, shift_to_prevalence
from model_core.classifier.priors import PRIORS
from model_core.datatypes import Array
from model_core.inputs.options import FitOptions
from model_core.scoring.anchor_terms import AnchorTerms
from model_core.validation.folds import sample_rows

_PROXY_ROWS = 25_000  # of the marked patients, and of the others
# A list of this many known cases has half the weight of a long one.
_SHORT_LIST = 30
# The assumed share of cases that have an anchor counts for this many known cases.
_ASSUMED_CASES = 5
_HIGHEST_SHARE_OF_CASES = 0.9  # among patients with an anchor, or among those without


@dataclass(frozen=True)
class AnchorScore:
    """Each row's `log_odds` is x · `on_codes` + (1, u) · `on_design` + the `terms`.

    `count` (on x) and `covariate_part` (on the design) are two of its parts, before weighting.
    With a list of known cases and no anchors, there are no `terms` and nobody is `anchored`.
    """

    on_codes: Array
    on_design: Array
    terms: AnchorTerms | None
    count: Array
    covariate_part: Array
    anchored: Array
    log_odds: Array
    level: Prevalence


def anchor_score(data: AnchoredData, options: FitOptions, known_cases: Array) -> AnchorScore | None:
    """None if no patient has an anchor and there are no `known_cases`, a list with no controls."""
    values, design = data.values, data.design
    is_anchor = np.isin(np.arange(values.shape[1]), options.anchors)
    totals = values @ is_anchor.astype(float)
    anchored = totals > 0
    if not anchored.any() and not len(known_cases):
        return None
    terms, count, covariate_part = None, np.zeros(len(is_anchor)), np.zeros(design.shape[1])
    if anchored.any():
        # Where most patients have an anchor, having many is what marks the likely cases.
        marked = totals > np.median(totals) if totals.max() > np.median(totals) else anchored
        terms = _proxy_terms(data, marked, data.common & ~is_anchor, options)
        count = is_anchor / max(totals[anchored].std() / 2, 1.0)
        covariate_part = predict_from_covariates(data, marked)
    on_codes = PRIORS.anchor_count.mean * count
    on_design = PRIORS.covariate_part.mean * covariate_part
    if len(known_cases):
        listed = np.isin(np.arange(len(design)), known_cases)
        share = len(known_cases) / (len(known_cases) + _SHORT_LIST * anchored.any())
        rows = _proxy_rows(listed, options.seed)
        proxy = fit_proxy(values[rows], listed[rows], data.sds, data.allows_class_effect)
        on_codes += share * PRIORS.known_cases * proxy.weights
        on_design += share * PRIORS.covariate_part.mean * predict_from_covariates(data, listed)

    log_odds = values @ on_codes + design @ on_design + (terms.log_odds(values) if terms else 0)
    level = _assumed_level(anchored, known_cases)
    if terms is not None:
        jump = _assumed_jump(log_odds, anchored, known_cases, level.prevalence)
        terms = replace(terms, weights=np.r_[jump, terms.weights[1:]])
        log_odds += jump * anchored
    if options.prevalence is not None:
        level = Prevalence(options.prevalence, "given")
    on_design[0] = shift_to_prevalence(level.prevalence, log_odds)
    log_odds += on_design[0]
    return AnchorScore(on_codes, on_design, terms, count, covariate_part, anchored, log_odds, level)


def _proxy_rows(marked: Array, seed: int) -> Array:
    parts = (sample_rows(np.flatnonzero(part), _PROXY_ROWS, seed) for part in (marked, ~marked))
    return np.sort(np.concatenate(list(parts)))


def _proxy_terms(
    data: AnchoredData, marked: Array, usable: Array, options: FitOptions
) -> AnchorTerms:
    """The terms with no jump yet."""
    rows = _proxy_rows(marked, options.seed)
    inputs = data.values[rows], marked[rows], data.sds, usable
    proxy, reliability = fit_proxy(*inputs), proxy_reliability(*inputs, options.seed)
    weights = reliability * np.array([0.0, PRIORS.proxy.mean, PRIORS.proxy_if_anchored.mean])
    return AnchorTerms(options.anchors, proxy.weights, proxy.centre, weights)


def _assumed_jump(log_odds: Array, anchored: Array, known_cases: Array, prevalence: float) -> float:
    """What to add to anchored patients' log-odds, so that they hold their share of the cases."""
    if anchored.all():
        return PRIORS.least_jump
    found = anchored[known_cases].sum() + _ASSUMED_CASES * PRIORS.anchored_share
    share = found / (len(known_cases) + _ASSUMED_CASES)
    with_anchor, without = (
        shift_to_prevalence(
            min(part * prevalence / rows.mean(), _HIGHEST_SHARE_OF_CASES), log_odds[rows]
        )
        for rows, part in ((anchored, share), (~anchored, 1 - share))
    )
    least = PRIORS.least_jump * _ASSUMED_CASES / (len(known_cases) + _ASSUMED_CASES)
    # The first anchor code brings its count too, which is why the jump itself may be small.
    gap = log_odds[anchored].mean() - log_odds[~anchored].mean()
    return float(max(with_anchor - without, least - gap, 0.0))


def _assumed_level(anchored: Array, known_cases: Array) -> Prevalence:
    n_rows = len(anchored)
    listed = len(known_cases) / n_rows
    guess, basis = anchored.mean(), "as many patients have the phenotype as have an anchor code"
    if listed > guess:
        guess = listed / PRIORS.listed_share
        basis = f"the known cases are {PRIORS.listed_share:.0%} of all cases"
    if guess > PRIORS.highest_level:
        basis += f", up to {PRIORS.highest_level:.0%} of the cohort"
    return Prevalence(float(min(guess, PRIORS.highest_level)), "assumed", basis)

"""Compute log-odds from the anchors alone, without labels.

The score uses whether a patient has an anchor, how often, and how much the patient resembles those
who have one. With no labels it is the whole model. With labels it is the mean of the prior.
"""

from dataclasses import dataclass, replace

import numpy as np

from model_core.classifier.anchor_proxy import fit_proxy, predict_from_covariates
from model_core.classifier.anchored_latent_model import AnchoredData
from model_core.classifier.prevalence import Prevalence, shift_to_prevalence
from model_core.classifier.priors import PRIORS
from model_core.datatypes import Array
from model_core.inputs.options import FitOptions
from model_core.scoring.anchor_terms import AnchorTerms
from model_core.validation.folds import sample_rows

_PROXY_ROWS = 25_000  # the limit for the patients in the group, and again for the others
# A list of this many known cases has half the weight of a long one.
_SHORT_LIST = 30
# The assumed share of cases that have an anchor counts for this many known cases.
_ASSUMED_CASES = 5
_MAX_SHARE_OF_CASES = 0.9  # among patients with an anchor, or among those without


@dataclass(frozen=True)
class AnchorWeights:
    """The weights of the log-odds x · `on_codes` + (1, u) · `on_design` + `terms`.

    `count` holds the weights on x that give the anchor count, and `covariate_part` the weights on
    (1, u) that give the covariates' prediction. Both are before the prior's weights are applied.
    With a list of known cases and no anchors, `terms` is None.
    """

    on_codes: Array
    on_design: Array
    terms: AnchorTerms | None
    count: Array
    covariate_part: Array


@dataclass(frozen=True)
class AnchorScore(AnchorWeights):
    """Calibrated weights, with the `log_odds` that they give to each row of the cohort.

    `calibration` is the prevalence that mean γ equals. `graded` are the columns of the graded
    anchors.
    """

    anchored: Array
    log_odds: Array
    calibration: Prevalence
    graded: tuple[int, ...]


def anchor_score(data: AnchoredData, options: FitOptions, known_cases: Array) -> AnchorScore | None:
    """Compute the score. Return None if no patient has an anchor and there are no known cases."""
    values = data.values
    totals = values @ np.isin(np.arange(values.shape[1]), options.anchors).astype(float)
    if not totals.any() and not len(known_cases):
        return None
    weights = anchor_weights(data, options, totals, known_cases)
    log_odds = values @ weights.on_codes + data.design @ weights.on_design
    if weights.terms is not None:
        log_odds += weights.terms.log_odds(values)
    return calibrate(weights, log_odds, totals > 0, options, known_cases)


def anchor_weights(
    data: AnchoredData, options: FitOptions, totals: Array, known_cases: Array
) -> AnchorWeights:
    """Fit all the weights but the jump and the intercept. Only a sample of the counts is read.

    `totals` is each row's sum of the anchors' transformed counts.
    """
    values, design, anchored = data.values, data.design, totals > 0
    is_anchor = np.isin(np.arange(values.shape[1]), options.anchors)
    is_graded = np.isin(np.arange(values.shape[1]), options.graded_anchors)
    terms, count, covariate_part = None, np.zeros(len(is_anchor)), np.zeros(design.shape[1])
    if anchored.any():
        # If most patients have an anchor, the likely cases are those with a high anchor count.
        median = np.median(totals)
        in_group = totals > median if totals.max() > median else anchored
        usable = data.common & ~is_anchor
        # A code that counts an anchor's own events would predict the anchor trivially.
        usable[data.overlaps[is_anchor[data.overlaps[:, 0]], 1]] = False
        if is_anchor[list(options.value_columns)].any():
            usable &= ~is_graded  # so would a value that defines an anchor
        terms = _proxy_terms(data, in_group, usable, options)
        count = is_anchor / max(totals[anchored].std() / 2, 1.0)
        covariate_part = predict_from_covariates(data, in_group)
    on_codes = PRIORS.anchor_count.mean * count + PRIORS.graded_anchor.mean * is_graded
    on_design = PRIORS.covariate_part.mean * covariate_part
    if len(known_cases):
        listed = np.isin(np.arange(len(design)), known_cases)
        share = len(known_cases) / (len(known_cases) + _SHORT_LIST * anchored.any())
        rows = _proxy_rows(listed, options.seed)
        proxy = fit_proxy(values[rows], listed[rows], data.sds, data.allows_class_effect)
        on_codes += share * PRIORS.known_cases * proxy.weights
        on_design += share * PRIORS.covariate_part.mean * predict_from_covariates(data, listed)
    return AnchorWeights(on_codes, on_design, terms, count, covariate_part)


def calibrate(
    weights: AnchorWeights,
    log_odds: Array,
    anchored: Array,
    options: FitOptions,
    known_cases: Array,
) -> AnchorScore:
    """Set the jump and the intercept, from the log-odds that the rows have without them."""
    calibration, terms = _assumed_prevalence(anchored, known_cases), weights.terms
    if terms is not None:
        jump = _assumed_jump(log_odds, anchored, known_cases, calibration.prevalence)
        terms = replace(terms, weights=np.r_[jump, terms.weights[1:]])
        log_odds = log_odds + jump * anchored
    if options.prevalence is not None:
        calibration = Prevalence(options.prevalence, "given")
    intercept = shift_to_prevalence(calibration.prevalence, log_odds)
    return AnchorScore(
        weights.on_codes,
        np.r_[intercept, weights.on_design[1:]],
        terms,
        weights.count,
        weights.covariate_part,
        anchored,
        log_odds + intercept,
        calibration,
        options.graded_anchors,
    )


def _proxy_rows(in_group: Array, seed: int) -> Array:
    parts = (sample_rows(np.flatnonzero(part), _PROXY_ROWS, seed) for part in (in_group, ~in_group))
    return np.sort(np.concatenate(list(parts)))


def _proxy_terms(
    data: AnchoredData, in_group: Array, usable: Array, options: FitOptions
) -> AnchorTerms:
    """Return the anchor terms, with the weight of having any anchor (the jump) still zero."""
    rows = _proxy_rows(in_group, options.seed)
    proxy = fit_proxy(data.values[rows], in_group[rows], data.sds, usable, options.seed)
    weights = proxy.reliability * np.array([0.0, PRIORS.proxy.mean, PRIORS.proxy_if_anchored.mean])
    return AnchorTerms(options.anchors, proxy.weights, proxy.centre, weights)


def _assumed_jump(log_odds: Array, anchored: Array, known_cases: Array, prevalence: float) -> float:
    """Return the log-odds to add for having an anchor.

    It is chosen so that patients with an anchor make up the assumed share of all cases.
    """
    if anchored.all():
        return PRIORS.min_jump
    anchored_cases = anchored[known_cases].sum() + _ASSUMED_CASES * PRIORS.anchored_share
    share = anchored_cases / (len(known_cases) + _ASSUMED_CASES)
    with_anchor, without = (
        shift_to_prevalence(
            min(part * prevalence / rows.mean(), _MAX_SHARE_OF_CASES), log_odds[rows]
        )
        for rows, part in ((anchored, share), (~anchored, 1 - share))
    )
    min_gap = PRIORS.min_jump * _ASSUMED_CASES / (len(known_cases) + _ASSUMED_CASES)
    # The anchor count already separates the two groups, so the jump itself may be small.
    gap = log_odds[anchored].mean() - log_odds[~anchored].mean()
    return float(max(with_anchor - without, min_gap - gap, 0.0))


def _assumed_prevalence(anchored: Array, known_cases: Array) -> Prevalence:
    n_rows = len(anchored)
    listed = len(known_cases) / n_rows
    estimate, assumption = (
        anchored.mean(),
        "as many patients have the phenotype as have an anchor code",
    )
    if listed > estimate:
        estimate = listed / PRIORS.listed_share
        assumption = f"the known cases are {PRIORS.listed_share:.0%} of all cases"
    if estimate > PRIORS.max_assumed_prevalence:
        assumption += f", up to {PRIORS.max_assumed_prevalence:.0%} of the cohort"
    return Prevalence(float(min(estimate, PRIORS.max_assumed_prevalence)), "assumed", assumption)

"""Detect columns that leak the label, and so make a model look better than it is."""

import numpy as np
from scipy import sparse
from scipy.stats import hypergeom

from model_core.counts import dense, map_entries
from model_core.datatypes import UNLABELLED, Array, CohortArrays, count_patients

_SIGNIFICANCE = 1e-3  # for all columns together, with a Bonferroni correction
_COPY_CORRELATION = 0.9  # a column this correlated with the label counts as a copy of it
# A good anchor often agrees closely with a hundred charts, so it needs stronger evidence.
_ANCHOR_COPY_CORRELATION, _ANCHOR_MIN_PER_CLASS = 0.99, 50
# A column is filled "only" in the labelled rows if it is this many times more common there.
_MIN_ENRICHMENT = 50


def filled_only_where_labelled(
    cohort: CohortArrays, anchors: tuple[int, ...]
) -> tuple[set[int], set[int]]:
    """Find the codes and the covariates that have a value almost only in labelled rows.

    Blank covariates have already been imputed, so the unlabelled rows' median counts as blank.
    The test allows for the sampling weights: if a whole stratum was drawn, its rare codes occur
    only in labelled rows without being leaks.
    """
    labelled = cohort.labels != UNLABELLED
    if labelled.all() or not labelled.any():
        return set(), set()
    blanks = np.median(cohort.covariates[~labelled], axis=0)
    tables = map_entries(np.sign, sparse.csr_array(cohort.counts)), cohort.covariates != blanks
    n_charts, n_rest = labelled.sum(), (~labelled).sum()
    weights, leaks = _rows_represented(cohort), []
    for filled in tables:
        in_charts, in_rest = labelled.astype(float) @ filled, (~labelled).astype(float) @ filled
        expected = in_charts / n_charts * n_rest if weights is None else (weights - 1) @ filled
        columns = np.flatnonzero((in_charts >= 3) & (expected > _MIN_ENRICHMENT * in_rest))
        p_values = _overlap_p_values(
            in_charts[columns], in_charts[columns] + in_rest[columns], labelled, cohort.groups
        )
        if weights is not None:
            probability_all_drawn = np.exp(-np.log(weights) @ filled)
            p_values = np.maximum(p_values, probability_all_drawn[columns])
        leaks.append(set(columns[p_values < _SIGNIFICANCE / max(len(in_charts), 1)].tolist()))
    codes, covariates = leaks
    return codes - set(anchors), covariates


def _rows_represented(cohort: CohortArrays) -> Array | None:
    """Return how many rows each drawn, labelled row represents, and 1 for every other row.

    Weights that add up to less than the size of the cohort are scaled up to it.
    """
    if cohort.weights is None:
        return None
    scale = max(len(cohort.weights) / np.nansum(cohort.weights), 1)
    return np.where(cohort.labels == UNLABELLED, 1, np.fmax(scale * cohort.weights, 1))


def copies_of_the_label(
    cohort: CohortArrays, anchors: tuple[int, ...]
) -> tuple[set[int], set[int]]:
    """Find the codes and the covariates that almost equal the label or its opposite.

    A graded label is tested at each cut that has charts on both sides.
    """
    levels = cohort.levels[cohort.labelled]
    copies = [_copies_at_cut(cohort, levels > cut, anchors) for cut in np.unique(levels)[:-1]]
    return {j for codes, _ in copies for j in codes}, {k for _, others in copies for k in others}


def _copies_at_cut(
    cohort: CohortArrays, is_case: Array, anchors: tuple[int, ...]
) -> tuple[set[int], set[int]]:
    charts = cohort.labelled
    groups = cohort.groups[charts]
    counts = sparse.csr_array(cohort.counts[charts])
    present = map_entries(np.sign, counts)
    limits = np.full(counts.shape[1], _COPY_CORRELATION)
    # In charts that were drawn in strata of the anchors, the anchors agree with the label far
    # more closely than they do in the cohort.
    can_test_anchors = cohort.weights is None and min(np.bincount(is_case)) >= _ANCHOR_MIN_PER_CLASS
    limits[list(anchors)] = _ANCHOR_COPY_CORRELATION if can_test_anchors else np.inf
    codes = _correlated_columns(present, is_case, groups, limits)
    # A copy may be coded as 1 and 2, and so be present in every row.
    common = np.flatnonzero(present.sum(axis=0) > 0.9 * len(charts))
    is_high = _above_midpoint(dense(counts[:, common]), is_case)
    codes = np.union1d(codes, common[_correlated_columns(is_high, is_case, groups, limits[common])])
    covariates = _correlated_columns(
        _above_midpoint(cohort.covariates[charts], is_case), is_case, groups, _COPY_CORRELATION
    )
    return set(codes.tolist()), set(covariates.tolist())


def _above_midpoint(values: Array, is_case: Array) -> Array:
    """Turn each column into 0s and 1s, split halfway between the medians of the two classes."""
    midpoints = (np.median(values[is_case], axis=0) + np.median(values[~is_case], axis=0)) / 2
    return (values > midpoints).astype(float)


def _correlated_columns(
    indicators: Array, is_case: Array, groups: Array, limits: Array | float
) -> Array:
    """Find the columns whose correlation with the label is significant and at least ±`limits`."""
    n, totals, in_cases = len(is_case), indicators.sum(axis=0), is_case.astype(float) @ indicators
    spread = np.sqrt(totals * (n - totals) * is_case.var()) + 1e-12
    correlations = (in_cases - totals * is_case.mean()) / spread
    columns = np.flatnonzero(np.abs(correlations) >= limits)
    is_positive = correlations[columns] > 0
    overlaps = np.where(is_positive, in_cases[columns], is_case.sum() - in_cases[columns])
    sizes = np.where(is_positive, totals[columns], n - totals[columns])
    p_values = _overlap_p_values(overlaps, sizes, is_case, groups)
    return columns[p_values < _SIGNIFICANCE / max(int((totals > 0).sum()), 1)]


def _overlap_p_values(overlaps: Array, sizes: Array, marked: Array, groups: Array) -> Array:
    """Return the probability that `sizes` random rows include at least `overlaps` marked rows.

    All counts are scaled from rows to patients, because a patient's rows are not independent.
    """
    scale = count_patients(groups) / len(groups)
    n_total, n_marked = round(scale * len(marked)), int(np.ceil(scale * marked.sum()))
    return np.asarray(
        hypergeom.sf(np.floor(scale * overlaps) - 1, n_total, n_marked, np.ceil(scale * sizes))
    )

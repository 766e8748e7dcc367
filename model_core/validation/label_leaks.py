"""Columns that give the label away, and so make a model look better than it is."""

import numpy as np
from scipy import sparse
from scipy.stats import hypergeom

from model_core.counts import dense, map_entries
from model_core.datatypes import UNLABELLED, Array, CohortArrays

_LEVEL = 1e-3  # for all columns together
_NEAR_COPY = 0.9  # a correlation with the label
# A good anchor agrees with a hundred charts quite often, so more is asked of it.
_ANCHOR_COPY, _ANCHOR_CASES = 0.99, 50
# How many times commoner among the labelled rows a column is, if "only" there.
_ONLY = 50


def filled_only_where_labelled(
    cohort: CohortArrays, anchors: tuple[int, ...]
) -> tuple[set[int], set[int]]:
    """Codes, and covariates. A blank covariate has been given one value, the commonest.

    Where a stratum was drawn whole, its rare codes are bound to be among the charts alone.
    """
    labelled = cohort.labels != UNLABELLED
    if labelled.all() or not labelled.any():
        return set(), set()
    blanks = np.median(cohort.covariates[~labelled], axis=0)
    tables = map_entries(np.sign, sparse.csr_array(cohort.counts)), cohort.covariates != blanks
    n_charts, n_rest = labelled.sum(), (~labelled).sum()
    weights, found = _rows_stood_for(cohort), []
    for filled in tables:
        among, rest = labelled.astype(float) @ filled, (~labelled).astype(float) @ filled
        expected = among / n_charts * n_rest if weights is None else (weights - 1) @ filled
        columns = np.flatnonzero((among >= 3) & (expected > _ONLY * rest))
        chances = _chance_of_overlap(
            among[columns], among[columns] + rest[columns], labelled, cohort.groups
        )
        if weights is not None:
            all_drawn = np.exp(-np.log(weights) @ filled)
            chances = np.maximum(chances, all_drawn[columns])
        found.append(set(columns[chances < _LEVEL / max(len(among), 1)].tolist()))
    return found[0] - set(anchors), found[1]


def _rows_stood_for(cohort: CohortArrays) -> Array | None:
    """By each drawn and labelled row, whatever the weights' scale; 1 for the other rows."""
    if cohort.weights is None:
        return None
    scale = max(len(cohort.weights) / np.nansum(cohort.weights), 1)
    return np.where(cohort.labels == UNLABELLED, 1, np.fmax(scale * cohort.weights, 1))


def copies_of_the_label(
    cohort: CohortArrays, anchors: tuple[int, ...]
) -> tuple[set[int], set[int]]:
    """Codes, and covariates, that all but equal the label or its opposite."""
    charts = cohort.labelled
    is_case, groups = cohort.labels[charts] == 1, cohort.groups[charts]
    if is_case.all() or not is_case.any():
        return set(), set()
    counts = sparse.csr_array(cohort.counts[charts])
    present = map_entries(np.sign, counts)
    limits = np.full(counts.shape[1], _NEAR_COPY)
    # Charts drawn in strata of the anchors agree with them far better than the cohort does.
    can_tell = cohort.weights is None and min(np.bincount(is_case)) >= _ANCHOR_CASES
    limits[list(anchors)] = _ANCHOR_COPY if can_tell else np.inf
    codes = _agreeing(present, is_case, groups, limits)
    # A copy may be written as 1 and 2, and so be present everywhere.
    usual = np.flatnonzero(present.sum(axis=0) > 0.9 * len(charts))
    high = _above_midpoint(dense(counts[:, usual]), is_case)
    codes = np.union1d(codes, usual[_agreeing(high, is_case, groups, limits[usual])])
    covariates = _agreeing(
        _above_midpoint(cohort.covariates[charts], is_case), is_case, groups, _NEAR_COPY
    )
    return set(codes.tolist()), set(covariates.tolist())


def _above_midpoint(values: Array, is_case: Array) -> Array:
    midpoints = (np.median(values[is_case], axis=0) + np.median(values[~is_case], axis=0)) / 2
    return (values > midpoints).astype(float)


def _agreeing(marks: Array, is_case: Array, groups: Array, limits: Array | float) -> Array:
    """The columns of 0s and 1s that agree or disagree with the label closely, and not by luck."""
    n, totals, both = len(is_case), marks.sum(axis=0), is_case.astype(float) @ marks
    spread = np.sqrt(totals * (n - totals) * is_case.var()) + 1e-12
    correlations = (both - totals * is_case.mean()) / spread
    columns = np.flatnonzero(np.abs(correlations) >= limits)
    same = correlations[columns] > 0
    overlaps = np.where(same, both[columns], is_case.sum() - both[columns])
    sizes = np.where(same, totals[columns], n - totals[columns])
    chances = _chance_of_overlap(overlaps, sizes, is_case, groups)
    return columns[chances < _LEVEL / max(int((totals > 0).sum()), 1)]


def _chance_of_overlap(overlaps: Array, sizes: Array, chosen: Array, groups: Array) -> Array:
    """That `sizes` random rows hold so many of the `chosen`. A patient's rows count as one."""
    share = len(np.unique(groups)) / len(groups)
    total, marked = round(share * len(chosen)), int(np.ceil(share * chosen.sum()))
    return np.asarray(
        hypergeom.sf(np.floor(share * overlaps) - 1, total, marked, np.ceil(share * sizes))
    )

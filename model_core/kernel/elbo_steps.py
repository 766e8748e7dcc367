"""The two steps that increase the ELBO of a block of patients: one in the means, one in S.

Each step records its gain as a sum of small terms, not as a difference of two ELBOs. With counts in
the millions an ELBO is about 1e8, so a difference would lose precision.
"""

from typing import NamedTuple

import numpy as np

from model_core.datatypes import Array
from model_core.kernel.compiler import compiled, exp
from model_core.kernel.matrix_products import product
from model_core.kernel.packed_matrices import copy, dot, invert, largest, multiply

# A step that changes no log rate by more than this cannot overshoot. It is always accepted, because
# its computed gain is only rounding error.
SAFE_CHANGE = 1e-4
MAX_HALVINGS = 60


class Constants(NamedTuple):
    """The arrays that all patients share.

    A packed q × q matrix has m = q(q+1)/2 entries. S has s = m entries, or s = q if it is diagonal.
    The kernel treats codes that share a row of V as one code.
    """

    basis: Array  # V, (p, q)
    basis_t: Array  # (q, p)
    offset: Array  # o, (p,)
    class_shift: Array  # what y = 1 adds to o, (p,)
    outer: Array  # row j is V_j V_jᵀ packed, (p, m)
    spread: Array  # S @ spread = ½ V_jᵀ S V_j, (s, p)
    precision: Array  # Λ⁻¹, (q, q)
    packed_precision: Array  # (m,)
    trace_weights: Array  # S · trace_weights = tr(Λ⁻¹ S), (s,)
    log_det_precision: float
    diagonal: bool


class Block(NamedTuple):
    """The current solutions for a block of patients, with one row for each patient."""

    means: Array  # ξ
    covariances: Array  # S
    log_dets: Array  # log det S
    log_rates: Array  # o + Vξ + ½ VᵀSV
    rates: Array  # a
    inverses: Array  # H⁻¹ packed, as of the last covariance step
    gains: Array  # the increase in the ELBO so far
    changes: Array  # the largest move in the current round
    by_code: Array  # scratch, p wide
    by_pair: Array  # scratch, m wide
    trial: Array  # scratch, (p,)
    work: Array  # scratch for `invert`


@compiled(reorder=True)
def _try_step(log_rates: Array, rates: Array, change: Array, length: float, trial: Array) -> float:
    """Write the rates after a step to `trial`. Return their total increase beyond first order."""
    excess = 0.0
    for j in range(len(rates)):
        d = length * change[j]
        trial[j] = exp(log_rates[j] + d)
        series = d * d * (1 / 2 + d * (1 / 6 + d * (1 / 24 + d * (1 / 120 + d * (1 / 720)))))
        direct = trial[j] - rates[j] * (1 + d)
        excess += rates[j] * series if abs(d) < 0.01 else direct
    return excess


@compiled()
def _advance(values: Array, change: Array, length: float) -> None:
    for j in range(len(values)):
        values[j] += length * change[j]


@compiled()
def _shorten(length: float, log_rates: Array, change: Array) -> float:
    """Return a step length that is at most half of the current one.

    If the step would raise a log rate by a large d, the increase is limited to about log d.
    """
    length /= 2
    for j in range(len(change)):
        if change[j] * length > 1:
            length = min(length, (max(-log_rates[j], 0.0) + np.log1p(change[j])) / change[j])
    return length


@compiled()
def _gather_rates(block: Block, active: Array) -> Array:
    if len(active) == len(block.rates):
        return block.rates
    for k, i in enumerate(active):
        copy(block.rates[i], block.by_code[k])
    return block.by_code[: len(active)]


@compiled()
def mean_step(c: Constants, block: Block, active: Array, totals: Array, priors: Array) -> None:
    """ξ ← ξ + t H⁻¹g for the active patients, with t halved until the ELBO rises."""
    n, rank = len(active), totals.shape[1]
    means, log_rates, rates = block.means, block.log_rates, block.rates
    directions = np.empty((n, rank))
    for k, i in enumerate(active):
        for j in range(rank):
            directions[k, j] = means[i, j] - priors[i, j]
    prior_terms = np.dot(directions, c.precision)
    gradients = np.dot(_gather_rates(block, active), c.basis)
    for k, i in enumerate(active):
        for j in range(rank):
            gradients[k, j] = totals[i, j] - gradients[k, j] - prior_terms[k, j]
        multiply(block.inverses[i], gradients[k], directions[k])
    changes = np.dot(directions, c.basis_t, block.by_code[:n])
    np.dot(directions, c.precision, prior_terms)

    for k, i in enumerate(active):
        direction, change = directions[k], changes[k]
        slope, curvature = dot(gradients[k], direction), dot(prior_terms[k], direction)
        size, length = largest(change), 1.0
        block.changes[i] = max(block.changes[i], size, largest(direction))
        for _ in range(MAX_HALVINGS):
            excess = _try_step(log_rates[i], rates[i], change, length, block.trial)
            gain = length * slope - excess - 0.5 * length * length * curvature
            if gain >= 0.1 * length * slope or length * size < SAFE_CHANGE:
                _advance(means[i], direction, length)
                _advance(log_rates[i], change, length)
                copy(block.trial, rates[i])
                block.gains[i] += gain
                break
            length = _shorten(length, log_rates[i], change)


@compiled()
def log_det(c: Constants, covariance: Array, work: Array) -> float:
    rank = len(c.precision)
    if not c.diagonal:
        return invert(covariance, np.empty(len(covariance)), rank, work)
    total = 0.0
    for variance in covariance:
        total += np.log(variance)
    return total


@compiled()
def _best_covariance(c: Constants, block: Block, i: int, hessian: Array, best: Array) -> float:
    """Update patient i's H⁻¹, write the optimal S to `best`, and return its log determinant."""
    rank = len(c.precision)
    log_det_hessian = invert(hessian, block.inverses[i], rank, block.work)
    # Rounding can make an ill-conditioned H indefinite. A damped H still gives an ascent step.
    damping = 1e-14
    while np.isnan(log_det_hessian) and damping < 1e3:
        for j in range(rank):
            hessian[j * (j + 3) // 2] *= 1 + damping
        log_det_hessian = invert(hessian, block.inverses[i], rank, block.work)
        damping *= 100
    if not c.diagonal:
        copy(block.inverses[i], best)
        return -log_det_hessian
    for j in range(rank):
        best[j] = 1 / hessian[j * (j + 3) // 2]
    return log_det(c, best, block.work)


@compiled()
def covariance_step(c: Constants, block: Block, active: Array) -> None:
    """Move S towards H⁻¹ (or 1 / diag H) for the active patients, as far as the ELBO rises."""
    n = len(active)
    covariances, log_rates, rates = block.covariances, block.log_rates, block.rates
    hessians = product(_gather_rates(block, active), c.outer, block.by_pair[:n])
    directions = np.empty((n, covariances.shape[1]))
    best_log_dets = np.empty(n)
    for k, i in enumerate(active):
        _advance(hessians[k], c.packed_precision, 1.0)
        best_log_dets[k] = _best_covariance(c, block, i, hessians[k], directions[k])
        _advance(directions[k], covariances[i], -1.0)
    changes = product(directions, c.spread, block.by_code[:n])

    for k, i in enumerate(active):
        direction, change = directions[k], changes[k]
        cost = dot(rates[i], change) + 0.5 * dot(c.trace_weights, direction)
        size, length, new_log_det = largest(change), 1.0, best_log_dets[k]
        block.changes[i] = max(block.changes[i], size)
        for _ in range(MAX_HALVINGS):
            excess = _try_step(log_rates[i], rates[i], change, length, block.trial)
            rise = 0.5 * (new_log_det - block.log_dets[i]) - length * cost
            # Requiring a third of the increase to remain stops S from oscillating.
            if excess <= rise * (2 / 3) or length * size < SAFE_CHANGE:
                _advance(covariances[i], direction, length)
                _advance(log_rates[i], change, length)
                copy(block.trial, rates[i])
                block.log_dets[i] = new_log_det
                block.gains[i] += rise - excess
                break
            length = _shorten(length, log_rates[i], change)
            shortened = covariances[i].copy()
            _advance(shortened, direction, length)
            new_log_det = log_det(c, shortened, block.work)

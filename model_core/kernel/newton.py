"""Solve patients' variational problems in blocks, iterating only on those not yet converged."""

import numpy as np

from model_core.datatypes import Array
from model_core.kernel.compiler import compiled, exp
from model_core.kernel.elbo_steps import Block, Constants, covariance_step, log_det, mean_step
from model_core.kernel.packed_matrices import copy, dot, largest, workspace

MAX_ROUNDS = 400
# The gradient is a difference from Vᵀx, so its rounding error is about this fraction of Vᵀx. That
# matters for counts in the billions.
ROUNDING = 4e-15
START_VARIANCE = 1e-8
# A Newton step lowers a log rate by only about 1, so starting log rates are limited to this.
START_LOG_RATE = 8.0


@compiled()
def _new_block(c: Constants, means: Array, covariances: Array) -> Block:
    n, n_codes, n_pairs = len(means), len(c.offset), len(c.packed_precision)
    return Block(
        means,
        covariances,
        np.empty(n),
        np.empty((n, n_codes)),
        np.empty((n, n_codes)),
        np.zeros((n, n_pairs)),
        np.zeros(n),
        np.zeros(n),
        np.empty((n, n_codes)),
        np.empty((n, n_pairs)),
        np.empty(n_codes),
        workspace(len(c.precision)),
    )


@compiled()
def _start(c: Constants, block: Block, priors: Array, y: int, warm: bool) -> None:
    """Initialise the rates from the block's means and S if `warm`, or else from the prior mean."""
    rank = len(c.precision)
    linear = np.dot(block.means if warm else priors, c.basis_t, block.log_rates)
    if warm:
        np.dot(block.covariances, c.spread, block.by_code)
    else:
        variance = np.zeros(len(c.trace_weights))
        for j in range(rank):
            variance[j if c.diagonal else j * (j + 3) // 2] = START_VARIANCE
        spread = np.zeros(len(c.offset))
        for j in range(rank):
            for code in range(len(spread)):
                spread[code] += 0.5 * START_VARIANCE * c.basis_t[j, code] ** 2
    for i in range(len(priors)):
        if warm:
            share, spread = 1.0, block.by_code[i]
            block.log_dets[i] = log_det(c, block.covariances[i], block.work)
        else:
            share = START_LOG_RATE / max(largest(linear[i]), START_LOG_RATE)
            for j in range(rank):
                block.means[i, j] = share * priors[i, j]
            copy(variance, block.covariances[i])
            block.log_dets[i] = rank * np.log(START_VARIANCE)
        log_rates, rates = linear[i], block.rates[i]
        for j in range(len(rates)):
            log_rates[j] = c.offset[j] + y * c.class_shift[j] + share * log_rates[j] + spread[j]
            rates[j] = exp(log_rates[j])


@compiled()
def _ascend(
    c: Constants, block: Block, totals: Array, priors: Array, tolerance: float, converged: Array
) -> None:
    """Alternate the steps until each patient is within about `tolerance` of the optimum."""
    active = np.arange(len(totals))
    previous = np.zeros(len(totals))
    for _ in range(MAX_ROUNDS):
        block.changes[:] = 0.0
        covariance_step(c, block, active)
        mean_step(c, block, active, totals, priors)
        n_active = 0
        for i in active:
            # Steps shrink geometrically, so their last ratio estimates the remaining error.
            change = block.changes[i]
            ratio = max(change / previous[i], 0.05) if change < previous[i] else 1.0
            previous[i] = change
            if not change * ratio <= max(tolerance, ROUNDING * largest(totals[i])):
                active[n_active] = i
                n_active += 1
        if n_active == 0:
            return
        active = active[:n_active]
        mean_step(c, block, active, totals, priors)  # cheap, and it makes the next H better
    for i in active:
        converged[i] = False


@compiled()
def _prior_penalty(c: Constants, mean: Array, prior: Array) -> float:
    """½ (ξ - μ)ᵀ Λ⁻¹ (ξ - μ)"""
    total = 0.0
    for j in range(len(mean)):
        row = 0.0
        for k in range(len(mean)):
            row += c.precision[j, k] * (mean[k] - prior[k])
        total += row * (mean[j] - prior[j])
    return 0.5 * total


@compiled(reorder=True)
def _shift_rates(c: Constants, log_rates: Array, rates: Array) -> float:
    """Change a patient's rates from y = 0 to y = 1, and return their total increase."""
    rise = 0.0
    for j in range(len(rates)):
        log_rates[j] += c.class_shift[j]
        shifted = exp(log_rates[j]) if c.class_shift[j] else rates[j]
        rise += shifted - rates[j]
        rates[j] = shifted
    return rise


@compiled(reorder=True)
def _elbo(c: Constants, block: Block, i: int, total: Array, prior: Array) -> float:
    expected = 0.0
    for rate in block.rates[i]:
        expected += rate
    spread = block.log_dets[i] + c.log_det_precision - dot(c.trace_weights, block.covariances[i])
    penalty = _prior_penalty(c, block.means[i], prior)
    return dot(total, block.means[i]) - expected - penalty + 0.5 * (spread + len(prior))


@compiled()
def solve(
    c: Constants,
    totals: Array,
    priors: Array,
    means: Array,
    covariances: Array,
    warm: bool,
    tolerance: float,
    block_size: int,
) -> tuple[Array, Array, Array]:
    """Maximise the ELBO for n patients under k classes, writing to `means` and `covariances`.

    `totals` is Vᵀx, (n, q). `priors` and `means` are (k, n, q), and `covariances` is (k, n, s).
    Unless `warm`, each class starts from the solution for the previous one.

    Returns the ELBOs (k, n) without the terms in x and y alone, the last class's ELBO minus the
    first's (n,), and whether each patient converged.
    """
    n_priors, n = priors.shape[:2]
    elbos, differences, converged = np.empty((n_priors, n)), np.zeros(n), np.ones(n, np.bool_)
    size = min(n, block_size)
    block = _new_block(c, means[0, :size].copy(), covariances[0, :size].copy())
    for low in range(0, n, block_size):
        high = min(low + block_size, n)
        if high - low < size:
            block = _new_block(c, means[0, low:high].copy(), covariances[0, low:high].copy())
        for k in range(n_priors):
            prior, total = priors[k, low:high], totals[low:high]
            if warm:
                copy(means[k, low:high].ravel(), block.means.ravel())
                copy(covariances[k, low:high].ravel(), block.covariances.ravel())
            if warm or k == 0:
                _start(c, block, prior, k, warm)
            else:
                for i, mean in enumerate(block.means):
                    before = _prior_penalty(c, mean, priors[k - 1, low + i])
                    block.gains[i] = before - _prior_penalty(c, mean, prior[i])
                    block.gains[i] -= _shift_rates(c, block.log_rates[i], block.rates[i])
                for _ in range(2):
                    mean_step(c, block, np.arange(high - low), total, prior)
            _ascend(c, block, total, prior, tolerance, converged[low:high])
            copy(block.means.ravel(), means[k, low:high].ravel())
            copy(block.covariances.ravel(), covariances[k, low:high].ravel())
            for i in range(high - low):
                elbos[k, low + i] = _elbo(c, block, i, total[i], prior[i])
                if k > 0:
                    step = elbos[k, low + i] - elbos[k - 1, low + i] if warm else block.gains[i]
                    differences[low + i] += step
    return elbos, differences, converged

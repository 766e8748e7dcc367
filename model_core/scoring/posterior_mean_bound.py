"""The paper's optional bound K_M on each patient's m."""

from dataclasses import replace

import numpy as np

from model_core.datatypes import Array
from model_core.kernel.elbo_steps import Constants
from model_core.kernel.packed_matrices import pack, unpack
from model_core.scoring.loadings import Loadings
from model_core.scoring.variational_approximation import Posterior, expected_counts

_BARRIER_WEIGHTS = 10.0 ** np.arange(0, -11, -1)
_MAX_STEPS = 200


def bound_scale(basis: Array) -> float:
    """Return √log(p/q), the factor that multiplies both K_M and K_B."""
    return float(np.sqrt(np.log(basis.shape[0] / basis.shape[1])))


def bound_means(
    loadings: Loadings, constants: Constants, totals: Array, priors: Array, unbounded: Posterior
) -> Posterior:
    """Solve again, subject to |V_j · m| ≤ bound, the problems whose solutions violate it."""
    if loadings.mean_bound is None:
        return unbounded
    log_rate_shifts = np.abs((unbounded.means - priors) @ loadings.rows.T).max(axis=-1)
    outside = np.nonzero(log_rate_shifts > loadings.mean_bound)
    if not len(outside[0]):
        return unbounded
    problem = _BarrierProblem(
        constants, loadings.mean_bound, totals[outside[1]], priors[outside], outside[0]
    )
    means, covariances, elbos = (
        unbounded.means.copy(),
        unbounded.covariances.copy(),
        unbounded.elbos.copy(),
    )
    means[outside], covariances[outside], elbos[outside], solved = problem.solve()
    converged = unbounded.converged.copy()
    converged[outside[1][~solved]] = False
    return replace(
        unbounded,
        means=means,
        covariances=covariances,
        elbos=elbos,
        log_ratios=elbos[-1] - elbos[0],
        converged=converged,
    )


class _BarrierProblem:
    """Maximises the ELBO plus a logarithmic barrier of decreasing weight, by Newton steps."""

    def __init__(
        self, constants: Constants, bound: float, totals: Array, priors: Array, classes: Array
    ) -> None:
        self.classes = classes
        self.c, self.bound, self.totals, self.priors = constants, bound, totals, priors
        self.rank = priors.shape[1]
        self.shifts = np.zeros_like(priors)  # m
        start = np.full(self.rank, 1e-8)
        stored = start if constants.diagonal else pack(np.diag(start))
        self.covariances = np.tile(stored, (len(priors), 1))

    def solve(self) -> tuple[Array, Array, Array, Array]:
        all_rows = np.arange(len(self.priors))
        for weight in _BARRIER_WEIGHTS:
            active = all_rows
            tolerance = 1e-8 if weight == _BARRIER_WEIGHTS[-1] else 1e-3
            for _ in range(_MAX_STEPS):
                active = active[self._step(active, weight) > tolerance]
                if not len(active):
                    break
        elbos = self._objective(all_rows, self.shifts, self.covariances, 0.0)
        return self.priors + self.shifts, self.covariances, elbos, ~np.isin(all_rows, active)

    def _rates(self, rows: Array, shifts: Array, covariances: Array) -> Array:
        return expected_counts(self.c, self.priors[rows] + shifts, covariances, self.classes[rows])

    def _objective(self, rows: Array, shifts: Array, covariances: Array, weight: float) -> Array:
        c = self.c
        if c.diagonal:
            log_det = np.log(covariances).sum(axis=1)
        else:
            log_det = np.linalg.slogdet(unpack(covariances, self.rank))[1]
        slack = self.bound**2 - (shifts @ c.basis_t) ** 2
        value = (
            ((self.priors[rows] + shifts) * self.totals[rows]).sum(axis=1)
            - self._rates(rows, shifts, covariances).sum(axis=1)
            - 0.5 * ((shifts @ c.precision) * shifts).sum(axis=1)
            + 0.5 * (log_det + c.log_det_precision + self.rank - covariances @ c.trace_weights)
            + weight * np.log(np.maximum(slack, 1e-300)).sum(axis=1)
        )
        return np.where((slack > 0).all(axis=1), value, -np.inf)

    def _step(self, rows: Array, weight: float) -> Array:
        """Take one damped step for `rows`; return the size of the full step."""
        c, shifts, covariances = self.c, self.shifts[rows], self.covariances[rows]
        rates, log_rate_shifts = self._rates(rows, shifts, covariances), shifts @ c.basis_t
        upper, lower = 1 / (self.bound - log_rate_shifts), 1 / (self.bound + log_rate_shifts)
        hessians = unpack(rates @ c.outer, self.rank) + c.precision
        barrier_hessians = unpack(weight * (upper**2 + lower**2) @ c.outer, self.rank)
        gradients = self.totals[rows] - (rates + weight * (upper - lower)) @ c.basis
        gradients -= shifts @ c.precision
        moves = np.linalg.solve(hessians + barrier_hessians, gradients[..., None])[..., 0]
        best = 1 / hessians.diagonal(0, 1, 2) if c.diagonal else pack(np.linalg.inv(hessians))

        before = self._objective(rows, shifts, covariances, weight)
        pending, length = np.arange(len(rows)), 1.0
        while len(pending) and length > 1e-15:
            new_shifts = shifts[pending] + length * moves[pending]
            new_covariances = (1 - length) * covariances[pending] + length * best[pending]
            after = self._objective(rows[pending], new_shifts, new_covariances, weight)
            improved = after >= before[pending] - 1e-13 * (1 + np.abs(before[pending]))
            self.shifts[rows[pending[improved]]] = new_shifts[improved]
            self.covariances[rows[pending[improved]]] = new_covariances[improved]
            pending, length = pending[~improved], length / 2
        return np.maximum(np.abs(moves).max(axis=1), np.abs(best - covariances).max(axis=1))

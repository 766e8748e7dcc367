"""EM with a Gaussian variational approximation, and optional Anderson acceleration."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from scipy import linalg

from model_core.datatypes import Array, Theta
from model_core.latent.backends import Backend, on_threads
from model_core.latent.e_step import EStepProblem, Shard, SufficientStatistics
from model_core.latent.logistic_regression import fit_logistic
from model_core.scoring.paper_coefficient_bound import CoefficientBound

_HISTORY = 6


@dataclass(frozen=True)
class EmTrace:
    """θ at the end of a run, with the objective per patient at its start and after each step."""

    theta: Theta
    objective: list[float]
    converged: bool
    unconverged_patients: int


@dataclass(frozen=True)
class EmPoint:
    """A value of θ, with the result of its E-step."""

    theta: Theta
    sums: SufficientStatistics
    starts: Any


class EM:
    """Maximises the mixture's ELBO over θ for one cohort."""

    def __init__(
        self,
        problem: EStepProblem,
        cohort: Shard,
        backend: Backend = on_threads,
        bound: CoefficientBound | None = None,
    ) -> None:
        self._problem, self._design, self._bound = problem, cohort.design, bound
        self._prior_offsets = cohort.prior_offsets
        self._weights = problem.row_weights(cohort.labels)
        self._sweep = backend(problem, cohort)
        # With fewer patients than dimensions the likelihood would drive Λ to a singular matrix.
        self._variance_floor = 1e-4 * _unit_variance(problem.loadings.basis)

    def run(
        self,
        theta: Theta,
        max_steps: int,
        tolerance: float,
        *,
        accelerate: bool = False,
        on_step: Callable[[float], None] = lambda _: None,
    ) -> EmTrace:
        """Take steps until the objective per patient increases by less than `tolerance`.

        The objective never decreases.
        """
        objective: list[float] = []
        # Accelerated steps vary in size, so convergence is judged over several.
        window = 3 if accelerate else 1
        for step, point in enumerate(self.iterate(theta, accelerate)):
            objective.append(point.sums.objective / float(self._weights.sum()))
            converged = (
                step >= window and objective[-1] - objective[-1 - window] < window * tolerance
            )
            if converged or step == max_steps:
                break
            on_step(step / max_steps)
        return EmTrace(point.theta, objective, bool(converged), point.sums.unconverged)

    def iterate(self, theta: Theta, accelerate: bool = False) -> Iterator[EmPoint]:
        """Yield the starting point, then the point after each step, indefinitely."""
        point = self._e_step(theta, None)
        history: list[tuple[Array, Array]] = []
        while True:
            yield point
            proposal = self.m_step(point.theta, point.sums)
            extrapolation = self._extrapolate(point, proposal, history) if accelerate else None
            point = extrapolation or self._advance(point, proposal)

    def steps(self, theta: Theta) -> Iterator[Theta]:
        """Yield θ after each unaccelerated step. Each E-step runs only when it is needed."""
        points = self.iterate(theta)
        if self._problem.loadings.mean_bound is not None:  # a step may then have to be shortened
            return (point.theta for point in islice(points, 1, None))
        return (self.m_step(point.theta, point.sums) for point in points)

    def _e_step(self, theta: Theta, starts: Any) -> EmPoint:
        return EmPoint(theta, *self._sweep(theta, starts))

    def m_step(self, theta: Theta, sums: SufficientStatistics) -> Theta:
        """Return the θ that maximises the objective with every ξ̂, S and γ held fixed."""
        scale = np.sqrt(sums.gram.diagonal()) + 1e-300
        balanced = sums.gram / scale / scale[:, None]
        coefficients = sums.cross / scale @ linalg.pinvh(balanced, rtol=1e-11) / scale
        coefficients[:, sums.gram.diagonal() == 0] = 0
        if self._bound is not None:
            coefficients = self._bound.project(coefficients, sums.gram, theta.Lambda)
        explained = coefficients @ (2 * sums.cross - coefficients @ sums.gram).T
        residual = (sums.second_moment - (explained + explained.T) / 2) / sums.gram[0, 0]
        covariance = _map_eigenvalues(residual, lambda v: np.maximum(v, self._variance_floor))
        if not self._problem.mixture:
            return Theta(coefficients, covariance, theta.b)
        # A weak prior at the previous b keeps it finite if the covariates separate the classes.
        prior_precision = np.full(len(theta.b), 1e-3)
        offset = self._design @ theta.b + self._prior_offsets
        move = fit_logistic(
            self._design, self._weights, sums.gram[-1, :-1], prior_precision, offset
        )
        return Theta(coefficients, covariance, theta.b + move)

    def _advance(self, point: EmPoint, proposal: Theta) -> EmPoint:
        """Accept the M-step, or shorten it if it lowers the objective, as it can under K_M."""
        for _ in range(4):
            candidate = self._e_step(proposal, point.starts)
            if candidate.sums.objective >= point.sums.objective:
                return candidate
            pairs = zip(vars(point.theta).values(), vars(proposal).values(), strict=True)
            proposal = Theta(*(old + (new - old) / 3 for old, new in pairs))
        return point

    def _extrapolate(
        self, point: EmPoint, proposal: Theta, history: list[tuple[Array, Array]]
    ) -> EmPoint | None:
        """Apply Anderson acceleration to recent M-steps. Return None if the objective falls."""
        target = _flatten(proposal)
        history.append((target, target - _flatten(point.theta)))
        del history[:-_HISTORY]
        if len(history) < 2 or self._bound is not None:
            return None
        targets, residuals = (np.diff(part, axis=0).T for part in zip(*history, strict=True))
        extrapolation = -targets @ linalg.lstsq(residuals, history[-1][1], cond=1e-6)[0]
        extrapolation /= max(np.abs(extrapolation).max() / 2, 1.0)
        theta = _unflatten(target + extrapolation, proposal, self._variance_floor)
        candidate = self._e_step(theta, point.starts)
        if candidate.sums.objective >= point.sums.objective:
            return candidate
        del history[:-1]
        return None


def flat_start(basis: Array, n_columns: int) -> Theta:
    """Return a starting θ with no effects, under which the log rates have unit variance."""
    rank = basis.shape[1]
    covariance = _unit_variance(basis) * np.eye(rank)
    return Theta(np.zeros((rank, n_columns + 1)), covariance, np.zeros(n_columns))


def _unit_variance(basis: Array) -> float:
    return float(basis.any(axis=1).sum() / max((basis**2).sum(), 1e-300))


def _map_eigenvalues(matrix: Array, function: Callable[[Array], Array]) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    mapped = (vectors * function(values)) @ vectors.T
    return (mapped + mapped.T) / 2


def _flatten(theta: Theta) -> Array:
    """Return θ as a vector. It holds log Λ, so any linear combination gives a valid Λ."""
    log_covariance = _map_eigenvalues(theta.Lambda, np.log)
    return np.concatenate([theta.B.ravel(), log_covariance.ravel(), theta.b])


def _unflatten(vector: Array, template: Theta, floor: float) -> Theta:
    coefficients, log_covariance, prior = np.split(vector, [template.B.size, -template.b.size])
    covariance = _map_eigenvalues(
        log_covariance.reshape(template.Lambda.shape), lambda v: np.maximum(np.exp(v), floor)
    )
    return Theta(coefficients.reshape(template.B.shape), covariance, prior)

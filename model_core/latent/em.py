"""EM-GVA: the closed-form M-step, the plain loop, and an accelerated run to convergence."""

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
from model_core.scoring.coefficient_bound import CoefficientBound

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
    """θ with its E-step done."""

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
        """Step until the objective gains less than `tolerance` a patient. It never falls."""
        objective: list[float] = []
        window = 3 if accelerate else 1  # one leap may be short while the next is long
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
        """The start, then the point after each step, without end."""
        point = self._e_step(theta, None)
        history: list[tuple[Array, Array]] = []
        while True:
            yield point
            proposal = self.m_step(point.theta, point.sums)
            leap = self._extrapolate(point, proposal, history) if accelerate else None
            point = leap or self._advance(point, proposal)

    def steps(self, theta: Theta) -> Iterator[Theta]:
        """θ after each plain step. No E-step is done until the step after it is asked for."""
        points = self.iterate(theta)
        if self._problem.loadings.mean_bound is not None:  # a step may then have to be shortened
            return (point.theta for point in islice(points, 1, None))
        return (self.m_step(point.theta, point.sums) for point in points)

    def _e_step(self, theta: Theta, starts: Any) -> EmPoint:
        return EmPoint(theta, *self._sweep(theta, starts))

    def m_step(self, theta: Theta, sums: SufficientStatistics) -> Theta:
        """The best θ with every ξ̂, S and γ held fixed."""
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
        # A faint pull towards the last b keeps it finite when the covariates separate the classes.
        pull = np.full(len(theta.b), 1e-3)
        offset = self._design @ theta.b + self._prior_offsets
        move = fit_logistic(self._design, self._weights, sums.gram[-1, :-1], pull, offset)
        return Theta(coefficients, covariance, theta.b + move)

    def _advance(self, point: EmPoint, proposal: Theta) -> EmPoint:
        """Take the M-step. Under K_M it can push an m out of bounds and lose; then go part way."""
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
        """Anderson acceleration over the last few M-steps; None unless the objective rises."""
        target = _flatten(proposal)
        history.append((target, target - _flatten(point.theta)))
        del history[:-_HISTORY]
        if len(history) < 2 or self._bound is not None:
            return None
        targets, residuals = (np.diff(part, axis=0).T for part in zip(*history, strict=True))
        leap = -targets @ linalg.lstsq(residuals, history[-1][1], cond=1e-6)[0]
        leap /= max(np.abs(leap).max() / 2, 1.0)
        theta = _unflatten(target + leap, proposal, self._variance_floor)
        candidate = self._e_step(theta, point.starts)
        if candidate.sums.objective >= point.sums.objective:
            return candidate
        del history[:-1]
        return None


def flat_start(basis: Array, n_columns: int) -> Theta:
    """No effects, and log rates of unit variance, for a design of `n_columns`."""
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
    """θ as a vector, with log Λ in place of Λ so that any combination stays positive definite."""
    log_covariance = _map_eigenvalues(theta.Lambda, np.log)
    return np.concatenate([theta.B.ravel(), log_covariance.ravel(), theta.b])


def _unflatten(vector: Array, like: Theta, floor: float) -> Theta:
    coefficients, log_covariance, prior = np.split(vector, [like.B.size, -like.b.size])
    covariance = _map_eigenvalues(
        log_covariance.reshape(like.Lambda.shape), lambda v: np.maximum(np.exp(v), floor)
    )
    return Theta(coefficients.reshape(like.B.shape), covariance, prior)

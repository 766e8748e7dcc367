"""Compute the E-step for one shard of patients, and the sums that the M-step needs."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, log_expit

from model_core.datatypes import UNLABELLED, Array, Counts, Theta
from model_core.scoring.loadings import Loadings
from model_core.scoring.posterior import WarmStart, class_priors, posterior, with_code_effects
from model_core.scoring.variational_approximation import Posterior

# Q is flat at its maximum, so this error in the log rates leaves about 1e-4 in Q.
TRAINING_TOLERANCE = 0.02


@dataclass(frozen=True)
class Shard:
    """The input to EM for a subset of the patients."""

    totals: Array  # Vᵀx, (n, q)
    design: Array  # (1, u)
    labels: Array
    effects: Array  # β · x
    prior_offsets: Array  # added to the prior log-odds

    @classmethod
    def of(cls, values: Counts, loadings: Loadings, design: Array, labels: Array) -> "Shard":
        effects = values @ loadings.effects
        return cls(loadings.project(values), design, labels, effects, np.zeros(len(design)))

    def take(self, rows: Array | slice) -> "Shard":
        return Shard(*(part[rows] for part in vars(self).values()))

    def hide_labels(self, rows: Array) -> "Shard":
        labels = self.labels.copy()
        labels[rows] = UNLABELLED
        return replace(self, labels=labels)


@dataclass(frozen=True)
class SufficientStatistics:
    """Sums over patients and classes, weighted by 1 - γ and γ, with z = (1, u, y)."""

    gram: Array  # Σ z zᵀ
    cross: Array  # Σ ξ̂ zᵀ
    second_moment: Array  # Σ ξ̂ ξ̂ᵀ + S
    objective: float
    unconverged: int

    def __add__(self, other: "SufficientStatistics") -> "SufficientStatistics":
        return SufficientStatistics(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )


@dataclass(frozen=True)
class EStepProblem:
    """The settings that are fixed during one run of EM. If `mixture` is false, there is no y."""

    loadings: Loadings
    mixture: bool
    unlabelled_weight: float = 1.0
    keep_warm: bool = True

    def row_weights(self, labels: Array) -> Array:
        return np.where(labels == UNLABELLED, self.unlabelled_weight, 1.0)


def e_step(
    problem: EStepProblem, theta: Theta, shard: Shard, start: WarmStart
) -> tuple[SufficientStatistics, WarmStart]:
    """Solve the shard's variational problems under θ. Return their sums and a warm start."""
    loadings, design = problem.loadings, shard.design
    priors = class_priors(theta, design)[: 2 if problem.mixture else 1]
    constants = loadings.constants(theta.Lambda)
    solved = posterior(loadings, constants, shard.totals, priors, TRAINING_TOLERANCE, start)
    if problem.mixture:
        solved = with_code_effects(solved, shard.effects)
        prior_log_odds = design @ theta.b + shard.prior_offsets
        weights, objective = _class_weights(solved, prior_log_odds, shard.labels)
    else:
        weights, objective = np.ones((1, len(design))), solved.elbos[0]

    rows = np.vstack([np.insert(design, design.shape[1], y, axis=1) for y in range(len(priors))])
    row_weights = problem.row_weights(shard.labels)
    means, weights = solved.means.reshape(len(rows), -1), (weights * row_weights).reshape(-1, 1)
    spread = loadings.matrices(weights[:, 0] @ solved.covariances.reshape(len(rows), -1))
    sums = SufficientStatistics(
        gram=rows.T @ (weights * rows),
        cross=means.T @ (weights * rows),
        second_moment=means.T @ (weights * means) + spread,
        objective=float(objective @ row_weights),
        unconverged=int((~solved.converged).sum()),
    )
    return sums, (solved.means, solved.covariances) if problem.keep_warm else None


def _class_weights(solved: Posterior, prior_log_odds: Array, labels: Array) -> tuple[Array, Array]:
    """Return (1 - γ, γ), with γ = y for labelled rows, and each row's term of the objective."""
    joint = solved.elbos + log_expit([-prior_log_odds, prior_log_odds])
    unlabelled = labels == UNLABELLED
    gamma = np.where(unlabelled, expit(solved.log_ratios + prior_log_odds), labels)
    objective = np.where(unlabelled, np.logaddexp(*joint), np.where(labels == 1, *joint[::-1]))
    return np.stack([1 - gamma, gamma]), objective

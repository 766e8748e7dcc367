"""The paper's optional bound K_B on B."""

import numpy as np
from scipy import linalg
from scipy.optimize import nnls

from model_core.datatypes import Array
from model_core.scoring.posterior_mean_bound import bound_scale

_MAX_STEPS = 200


class CoefficientBound:
    """Ω_B: ‖B‖₂ ≤ K_B √q, and |V_j B (1, u, y)| ≤ K_B √log(p/q) for every row and code."""

    def __init__(self, k_b: float, basis: Array, design: Array) -> None:
        distinct = np.unique(design, axis=0)
        self.rows = np.vstack([np.insert(distinct, design.shape[1], y, axis=1) for y in (0, 1)])
        self.basis = basis
        self.norm_bound = k_b * np.sqrt(basis.shape[1])
        self.rate_bound = k_b * bound_scale(basis)

    def project(self, unbounded: Array, gram: Array, covariance: Array) -> Array:
        """Project `unbounded` onto Ω_B in the metric of the M-step, by the cutting-plane method."""
        ridge = 1e-10 * np.trace(gram) * np.eye(len(gram))
        left = linalg.cholesky(covariance, lower=True)
        right = linalg.inv(linalg.cholesky((gram + ridge) / gram[0, 0], lower=True))
        coefficients, planes = unbounded, []
        for _ in range(_MAX_STEPS):
            cut = self._worst_cut(coefficients)
            if (cut * coefficients).sum() <= 1 + 1e-10:
                break
            # With B = unbounded + left Z right this is a least-distance problem in Z, dual to NNLS.
            planes.append(np.append(-(left.T @ cut @ right.T).ravel(), (cut * unbounded).sum() - 1))
            system, target = np.transpose(planes), np.eye(unbounded.size + 1)[-1]
            residual = system @ nnls(system, target)[0] - target
            coefficients = (
                unbounded - left @ (residual[:-1] / residual[-1]).reshape(unbounded.shape) @ right
            )
        return coefficients / max((self._worst_cut(coefficients) * coefficients).sum(), 1.0)

    def _worst_cut(self, coefficients: Array) -> Array:
        """Return the matrix C of the most violated constraint <C, B> ≤ 1."""
        left, _, right = linalg.svd(coefficients, full_matrices=False)
        cuts = [np.outer(left[:, 0], right[0]) / self.norm_bound]
        for rows in np.array_split(self.rows, len(self.rows) // 4096 + 1):
            log_rates = self.basis @ coefficients @ rows.T
            code, row = np.unravel_index(np.abs(log_rates).argmax(), log_rates.shape)
            sign = np.sign(log_rates[code, row])
            cuts.append(sign * np.outer(self.basis[code], rows[row]) / self.rate_bound)
        return max(cuts, key=lambda cut: (cut * coefficients).sum())

"""An independent implementation of the paper's ELBO, maximised by SciPy.

It shares no code with model_core.
"""

import numpy as np
from scipy import optimize, stats
from scipy.special import expit, gammaln, logsumexp


def elbo(m, covariance, x, u, y, basis, offset, theta, pooled_basis=None):
    """`pooled_basis` takes the place of V in the sum of the rates."""
    rank, rows = len(m), basis if pooled_basis is None else pooled_basis
    mean = theta.B @ np.r_[1, u, y] + m
    rates = np.exp(offset + rows @ mean + 0.5 * np.diag(rows @ covariance @ rows.T))
    precision = np.linalg.inv(theta.Lambda)
    prior = expit(theta.b @ np.r_[1, u])
    return (
        x @ (offset + basis @ mean)
        - rates.sum()
        - gammaln(x + 1).sum()
        - 0.5 * np.linalg.slogdet(theta.Lambda)[1]
        - 0.5 * m @ precision @ m
        - 0.5 * np.trace(precision @ covariance)
        + 0.5 * np.linalg.slogdet(covariance)[1]
        + rank / 2
        + np.log(prior if y else 1 - prior)
    )


def maximise(x, u, y, basis, offset, theta, diagonal, bound=None, pooled_basis=None):
    """Return Q_y, with the mean of ξ and the covariance S that attain it."""
    rank = basis.shape[1]
    below = np.tril_indices(rank, -1)

    def parts(free):
        factor = np.diag(np.exp(free[rank : 2 * rank]))
        if not diagonal:
            factor[below] = free[2 * rank :]
        return free[:rank], factor @ factor.T

    def loss(free):
        with np.errstate(over="ignore"):
            return min(-elbo(*parts(free), x, u, y, basis, offset, theta, pooled_basis), 1e12)

    start = np.r_[np.zeros(rank), np.full(rank, -1.0), np.zeros(0 if diagonal else len(below[0]))]
    if bound is None:
        result = optimize.minimize(loss, start, method="BFGS", jac="3-point", tol=1e-7)
    else:
        reach = np.pad(basis, ((0, 0), (0, len(start) - rank)))
        result = optimize.minimize(
            loss,
            start,
            method="SLSQP",
            jac="3-point",
            constraints=optimize.LinearConstraint(reach, -bound, bound),
            options={"ftol": 1e-13, "maxiter": 500},
        )
    m, covariance = parts(result.x)
    return -result.fun, theta.B @ np.r_[1, u, y] + m, covariance


def exact_log_joint(x, u, y, basis, offset, theta, points=120):
    """log P(x, y | u) by quadrature on a grid; for rank 2."""
    _, centre, covariance = maximise(x, u, y, basis, offset, theta, diagonal=False)
    axis = np.linspace(-9, 9, points)
    factor = np.linalg.cholesky(covariance)
    grid = centre + np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2) @ factor.T
    density = stats.poisson.logpmf(x, np.exp(offset + grid @ basis.T)).sum(axis=1)
    density += stats.multivariate_normal.logpdf(grid, theta.B @ np.r_[1, u, y], theta.Lambda)
    prior = expit(theta.b @ np.r_[1, u])
    cell = (axis[1] - axis[0]) ** 2 * np.linalg.det(factor)
    return logsumexp(density) + np.log(cell) + np.log(prior if y else 1 - prior)


def sampled_log_joint(x, u, y, basis, theta, centre, covariance, rng, draws=40_000):
    """Estimate log P(x, y | u), without the log x! term, by importance sampling."""
    proposal = stats.multivariate_normal(centre, 1.05 * covariance)
    points = proposal.rvs(draws // 2, random_state=rng)
    points = np.vstack([points, 2 * centre - points])
    log_rates = points @ basis.T
    density = log_rates @ x - np.exp(log_rates).sum(axis=1) - proposal.logpdf(points)
    density += stats.multivariate_normal.logpdf(points, theta.B @ np.r_[1, u, y], theta.Lambda)
    prior = expit(theta.b @ np.r_[1, u])
    return logsumexp(density) - np.log(draws) + np.log(prior if y else 1 - prior)

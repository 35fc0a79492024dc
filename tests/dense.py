"""Slow, plain versions of the models, with explicit Kronecker products, to test against."""

import numpy as np
from scipy.interpolate import BSpline


def basis(x, low, high, segments, degree=3):
    step = (high - low) / segments
    knots = low + step * np.arange(-degree, segments + degree + 1)
    return BSpline.design_matrix(np.asarray(x, float), knots, degree, extrapolate=True).toarray()


def roughness(size, order=2):
    differences = np.diff(np.eye(size), order, axis=0)
    return differences.T @ differences


def penalty(shape, rho, order=2):
    """For coefficients flattened row by row."""
    cu, cs = shape
    along_u, along_s = roughness(cu, order), roughness(cs, order)
    return rho[0] * np.kron(along_u, np.eye(cs)) + rho[1] * np.kron(np.eye(cu), along_s)


def sd_to_rho(shape, sd):
    """The smoothing sd is the typical departure from a straight line."""
    typical = [np.exp(np.log(np.diag(np.linalg.pinv(roughness(c)))).mean()) for c in shape]
    return np.array(typical) / np.array(shape[::-1]) / np.asarray(sd) ** 2


def prior_precision(shape, rho, unpenalized_sd=5.0):
    """The walks, and a normal prior on the root mean square of each trend that they leave free."""
    walks = penalty(shape, rho)
    null = np.linalg.eigh(penalty(shape, (1, 1)))[1][:, :4]
    return walks + null @ null.T / (unpenalized_sd**2 * len(walks))


def poisson_fit(design, counts, weights, precision, composition=None, mean=0.0):
    """Penalized Fisher scoring for ``counts ~ Poisson(composition @ (weights * exp(design @ x)))``.

    Returns the mode, its covariance, the effective dimension and the deviance. With a rho of 1e9,
    rounding in the penalty's gradient moves the mode by 1e-6, unless ``precision`` is a longdouble.
    """
    exact, precision = precision, precision.astype(float)
    pool = (lambda rows: rows) if composition is None else (lambda rows: composition @ rows)
    start = np.full(len(design), np.log(counts.sum() / pool(weights).sum()))
    x = np.linalg.solve(design.T @ design + precision, design.T @ start)
    for _ in range(200):
        fine = weights * np.exp(design @ x)
        means = pool(fine)
        rows = pool(fine[:, None] * design) / means[:, None]
        information = (rows.T * means) @ rows
        score = rows.T @ (counts - means) - (exact @ (x - mean)).astype(float)
        step = np.linalg.solve(information + precision, score)
        x = x + step / max(1, np.abs(step).max())
        if score @ step < 1e-15:
            break
    covariance = np.linalg.inv(information + precision)
    seen = counts > 0
    deviance = 2 * (counts[seen] @ np.log(counts[seen] / means[seen]) - (counts - means).sum())
    return x, covariance, np.trace(covariance @ information), deviance

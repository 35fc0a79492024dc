"""Posterior draws from Gaussians at penalized modes."""

import numpy as np

from .lattice import Lattice
from .newton import Mode

SWEEPS = 15


def plug_in(mode: Mode, count: int, rng: np.random.Generator, refine: bool) -> np.ndarray:
    """Draws with the papers' covariance, ``(B'WB + P)^-1``: (count, parameters)."""
    z = rng.standard_normal((count, len(mode.parameters)))
    draws = mode.parameters + mode.factor.colour(z)
    return _refine([(mode, np.arange(count))], mode.parameters, z, draws, rng) if refine else draws


def mixture(
    lattice: Lattice, count: int, rng: np.random.Generator, refine: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of the parameters and of log rho, which carry the uncertainty of the latter."""
    log_rho, nodes = lattice.sample(count, rng)
    modes = list(lattice.modes.values())
    z = rng.standard_normal((count, len(modes[0].parameters)))
    used = [(modes[node], np.flatnonzero(nodes == node)) for node in np.unique(nodes)]
    means = np.empty_like(z)
    for mode, rows in used:
        means[rows] = _mean(mode)
    deviations = _colour(used, z)
    if refine:
        return _refine(used, means, z, means + deviations, rng), log_rho
    return means + deviations + _skews(used, means, deviations), log_rho


def _skews(
    used: list[tuple[Mode, np.ndarray]], means: np.ndarray, deviations: np.ndarray
) -> np.ndarray:
    """Bend Gaussian draws into the Poisson posterior's shape, whose upper tail is the shorter.

    To first order, a deviation d moves by ``-Cov B'(mu (B d)^2) / 6``. On average that is a third
    of the shift that the means already have, so it is taken off.
    """
    skews = np.empty_like(deviations)
    for mode, rows in used:
        step = max(1, 100_000 // mode.point.means.size)
        for some in np.split(rows, range(step, len(rows), step)):
            pull = mode.point.third_derivative(deviations[some])
            move = mode.factor.solve(pull)
            length = np.sqrt(np.maximum(np.vecdot(move, pull), 0))[:, None] / 6
            skews[some] = -move / 6 / np.maximum(1.0, length / np.sqrt(max(mode.ed, 2.0)))
        skews[rows] -= (means[rows] - mode.parameters) / 3
    return skews - skews.mean(axis=0)


def _mean(mode: Mode) -> np.ndarray:
    """A Poisson posterior's mean lies below its mode, by half the variance where there are data."""
    shift = -0.5 * mode.factor.solve(mode.skewness[1])
    # With almost no events the expansion overshoots, so it is held to a few sds.
    length = np.sqrt(max(-0.5 * float(shift @ mode.skewness[1]), 0.0))
    return mode.parameters + shift / max(1.0, length / np.sqrt(max(mode.ed, 2.0)))


def _colour(used: list[tuple[Mode, np.ndarray]], z: np.ndarray) -> np.ndarray:
    coloured = np.empty_like(z)
    for mode, rows in used:
        coloured[rows] = mode.factor.colour(z[rows])
    return coloured


def _refine(
    used: list[tuple[Mode, np.ndarray]],
    means: np.ndarray,
    z: np.ndarray,
    draws: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Move every draw toward the exact posterior at its rho, by Crank-Nicolson Metropolis steps.

    With few events a Gaussian's upper tail holds hazards that the data rule out. Those draws
    would spoil the other causes' probabilities too.
    """
    likelihood, penalty = used[0][0].likelihood, used[0][0].penalty
    precisions = np.empty_like(z)
    for mode, rows in used:
        precisions[rows] = penalty.precisions(mode.rho)

    def log_weight(x: np.ndarray, z: np.ndarray) -> np.ndarray:
        rotated = np.hstack([penalty.surface.to_eigen(x[:, : penalty.n]), x[:, penalty.n :]])
        return likelihood.values(x) + (np.vecdot(z, z) - np.vecdot(precisions, rotated**2)) / 2

    weight = log_weight(draws, z)
    for sweep in range(SWEEPS):
        fresh = (1.0, 0.7, 0.4)[sweep % 3]
        new_z = np.sqrt(1 - fresh**2) * z + fresh * rng.standard_normal(z.shape)
        proposal = means + _colour(used, new_z)
        new_weight = log_weight(proposal, new_z)
        take = new_weight - weight > -rng.standard_exponential(len(z))
        draws[take], z[take], weight[take] = proposal[take], new_z[take], new_weight[take]
    return draws

"""Straighten the curved ridge of a composite link's posterior, so that NUTS can follow it."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from ..inference.algebra.newton import Mode
from ..inference.draws.whitening import Whitening
from ..likelihoods.links import bounded_exp
from ..likelihoods.poisson import PoissonState
from .terms import on_grid

NEWTON_STEPS = 4
# A ridge's direction must bend by this many posterior sds to be followed.
MIN_BEND, MAX_DIRECTIONS = 0.2, 24
# Beyond this many, a step along it changes the bend itself, and the ridge's width varies.
SHARP_BEND = 5.0


@dataclass(frozen=True)
class Ridge:
    """Where a composite link's posterior is curved: the data fix a wide group's total, but not
    the slope inside it.

    The rows of ``directions`` (k, entries) are the changes, one posterior sd long, that move such
    totals, and ``duals @ directions.T`` is the identity. A change e in the log-rates of the cells
    that pool bins is undone by a step of ``-loads @ e`` along them.

    The rest has an item for each of those cells' ``bins``: its ``cell``, its ``share`` of that
    cell at the mode, and how each direction changes its log-rate (``slopes``).
    """

    directions: np.ndarray
    duals: np.ndarray
    loads: np.ndarray
    bins: np.ndarray
    cell: np.ndarray
    share: np.ndarray
    slopes: np.ndarray
    sharp: bool


def find_ridge(mode: Mode, w: Whitening) -> Ridge | None:
    """The directions in which Gaussian draws stray furthest from the groups' totals."""
    if not mode.likelihood.is_composite or len(mode.likelihood.groups) > 1:
        return None
    units, duals = np.linalg.inv(w.root).T, w.root  # independent changes of one posterior sd
    likelihood, state = mode.likelihood.groups[0], cast(PoissonState, mode.state)
    n, changes = likelihood.n, mode.penalty.log_hazard.from_eigen(units)
    # Wider than at the mode, as the draws will be when they smooth less.
    z = 1.5 * np.random.default_rng(0).standard_normal((200, len(units)))
    responses = state.score_change(state.nonlinearity(mode.parameters + z @ changes)) @ changes.T
    _, sizes, axes = np.linalg.svd(responses / np.sqrt(len(z)), full_matrices=False)
    axes = axes[sizes > MIN_BEND][:MAX_DIRECTIONS]
    if not len(axes):
        return None
    design, composition, moves = likelihood.design, likelihood.composition, axes @ changes
    assert composition is not None
    pairs = sparse.kron(sparse.coo_array(composition.u), sparse.coo_array(composition.s), "coo")
    rates = composition.weights * bounded_exp(design.times(mode.parameters[:n]))
    parts = pairs.data * rates.take(pairs.col) * (state.means.take(pairs.row) > 0)
    summed = (parts > 0) & (np.bincount(pairs.row, parts > 0)[pairs.row] > 1)
    (cells, cell), bins = np.unique(pairs.row[summed], return_inverse=True), pairs.col[summed]
    loads = (state.link.times(moves[:, :n]) * state.means).reshape(len(axes), -1)[:, cells]
    share = parts[summed] / np.bincount(cell, parts[summed])[cell]
    slopes = design.times(moves[:, :n]).reshape(len(axes), -1)[:, bins]
    return Ridge(
        axes @ units, axes @ duals, loads, bins, cell, share, slopes, sizes[0] > SHARP_BEND
    )


def onto_curve(mode: Mode, w: Whitening, ridge: Ridge | None, straight: Any) -> tuple[Any, Any]:
    """The entries at a point of the straightened ridge, and the log of that map's Jacobian."""
    if ridge is None:
        return straight, 0.0
    across, step, steepness = _section(mode, w, ridge, straight)
    if steepness is None:
        return straight - step @ ridge.directions, 0.0
    move = pt.linalg.solve(steepness, across) - step - across
    # A step that overflows must count as a divergence, but Numba's determinant would raise.
    finite = pt.where(pt.isnan(steepness), np.eye(len(ridge.loads)), steepness)
    return straight + move @ ridge.directions, -pt.log(abs(pt.linalg.det(finite)))


def straighten(mode: Mode, w: Whitening, ridge: Ridge | None, entries: Any) -> Any:
    """The inverse of ``onto_curve``."""
    if ridge is None:
        return entries
    across, step, steepness = _section(mode, w, ridge, entries)
    move = step if steepness is None else steepness @ (across + step) - across
    return entries + move @ ridge.directions


def _section(mode: Mode, w: Whitening, ridge: Ridge, entries: Any) -> tuple[Any, Any, Any]:
    """How far ``entries`` lie from the tangent along the ridge's directions, the step by which the
    ridge has curved away there, and for a sharp ridge the factor (k, k) by which it has narrowed.

    The step and the factor depend only on the other directions. So the map is triangular, and its
    Jacobian is exact whether or not Newton's method has converged.
    """
    change = entries - w.centre
    across = ridge.duals @ change
    change -= across @ ridge.directions
    likelihood = mode.likelihood.groups[0]
    beside = on_grid(likelihood.design, change[: likelihood.n]).ravel()[ridge.bins]
    loads, step = ridge.loads[:, ridge.cell], np.zeros(len(ridge.loads))
    tangent = loads * ridge.share
    for _ in range(NEWTON_STEPS):  # the step solves step = curvature(step)
        eta = beside - step @ ridge.slopes
        parts = ridge.share * pt.exp(eta)
        totals = pt.zeros(ridge.loads.shape[1])[ridge.cell].inc(parts)
        curvature = ridge.loads @ pt.log(totals) - tangent @ eta
        if not ridge.sharp:
            return across, curvature, None
        slope = (loads * (parts / totals[ridge.cell]) - tangent) @ ridge.slopes.T
        steepness = np.eye(len(loads)) + slope
        step = step + pt.linalg.solve(steepness, curvature - step)
    return across, step, steepness

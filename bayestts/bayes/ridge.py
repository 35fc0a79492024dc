"""Straighten the curved ridge of a composite link's posterior, so that NUTS can follow it."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from ..inference.algebra.newton import Mode
from ..inference.draws.whitening import Whitening
from ..likelihoods.poisson import PoissonState
from .terms import on_grid

NEWTON_STEPS = 3
# A ridge's direction must bend by this many posterior sds to be followed.
MIN_BEND, MAX_DIRECTIONS = 0.2, 24
# Beyond this many, a step along it changes the bend itself.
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
    rates = composition.weights * np.exp(np.clip(design.times(mode.parameters[:n]), -200, 200))
    parts = pairs.data * rates.take(pairs.col) * (state.means.take(pairs.row) > 0)
    summed = (parts > 0) & (np.bincount(pairs.row, parts > 0)[pairs.row] > 1)
    (cells, cell), bins = np.unique(pairs.row[summed], return_inverse=True), pairs.col[summed]
    loads = (state.link.times(moves[:, :n]) * state.means).reshape(len(axes), -1)[:, cells]
    share = parts[summed] / np.bincount(cell, parts[summed])[cell]
    slopes = design.times(moves[:, :n]).reshape(len(axes), -1)[:, bins]
    return Ridge(
        axes @ units, axes @ duals, loads, bins, cell, share, slopes, sizes[0] > SHARP_BEND
    )


def bend(mode: Mode, w: Whitening, ridge: Ridge | None, entries: Any) -> Any:
    """How far a composite link's ridge has curved away from its tangent, beside ``entries``.

    The bend lies along the ridge's directions, and depends only on the others. So taking it off
    is a shear, whose Jacobian is 1 whether or not Newton's method has converged.
    """
    if ridge is None:
        return 0.0
    change = entries - w.centre
    change -= (ridge.duals @ change) @ ridge.directions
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
            return curvature @ ridge.directions
        slope = (loads * (parts / totals[ridge.cell]) - tangent) @ ridge.slopes.T
        step = step + pt.linalg.solve(np.eye(len(loads)) + slope, curvature - step)
    return step @ ridge.directions

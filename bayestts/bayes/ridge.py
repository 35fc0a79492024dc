"""Straighten the curved ridge of a composite link's posterior, so that NUTS can follow it.

Under a composite link, a count is observed for a *cell* that adds up several bins. The data fix a
wide cell's total, but not the slope inside it. Since the total is a sum of exponentials, the
entries that keep it fixed lie on a curve, and the posterior is a narrow ridge along that curve.

The sampler moves along the ridge's tangent at the mode, and ``Ridge.bend`` carries each point from
there onto the curve. The change of variables is exact, so a poor ridge costs only speed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse

from ..inference.algebra.newton import Mode
from ..inference.draws.whitening import Whitening
from ..likelihoods.links import bounded_exp
from ..likelihoods.poisson import PoissonLikelihood, PoissonState
from .terms import SurfaceBasis
from .variables import add_up, as_data

# The bend is measured on this many Gaussian draws around the mode.
TRIAL_DRAWS = 200
# Their sd is this multiple of that at the mode, since the draws are wider when they smooth less.
TRIAL_WIDTH = 1.5
# A direction in which the ridge bends by fewer posterior sds than this is left as it is.
MIN_BEND = 0.2
# At most this many directions are followed, those that bend most.
MAX_DIRECTIONS = 24
# Beyond this many posterior sds, a step across the ridge changes the bend itself, and the ridge's
# width varies. Such a ridge is called sharp.
SHARP_BEND = 5.0
# How many steps of Newton's method look for the crest of a sharp ridge.
NEWTON_STEPS = 4


class WideCells(NamedTuple):
    """The cells that add up several bins, and a list of the bins in them.

    ``cells`` are flat positions among the counts. Each listed bin has its flat position in the grid
    (``bins``), its ``cell`` as a position in ``cells``, and its ``share`` of that cell at the mode.
    """

    cells: np.ndarray
    bins: np.ndarray
    cell: np.ndarray
    share: np.ndarray


class Section(NamedTuple):
    """A cut across the ridge through one point, along the ridge's k directions.

    Attributes
    ----------
    across : (k,)
        How far the point lies from the tangent.
    step : (k,)
        How far the ridge has curved away there: its crest is where ``across = -step``.
    narrowing : (k, k)
        The factor by which a sharp ridge is narrower there than at the mode. None for any other.
    """

    across: TensorVariable
    step: TensorVariable
    narrowing: TensorVariable | None


@dataclass(frozen=True)
class Ridge:
    """The k directions in which a posterior's ridge bends, held as data of the model.

    Attributes
    ----------
    centre : (entry,)
        The mode, in the solver's units.
    directions : (k, entry)
        The changes, each one posterior sd long, that move the wide cells' totals.
    duals : (k, entry)
        These measure a change along the directions: ``duals @ directions.T`` is the identity.
    loads : (k, cell)
        A change e in the wide cells' log-rates is undone by a step of ``-loads @ e``.
    bins, cell, share : (bin,)
        As in ``WideCells``.
    bin_loads, tangent : (k, bin)
        The load of each bin's cell, and that times the bin's share.
    slopes : (k, bin)
        How a step along each direction changes each bin's log-rate.
    identity : (k, k)
        The identity matrix.
    """

    basis: SurfaceBasis
    surface_size: int
    centre: TensorVariable
    directions: TensorVariable
    duals: TensorVariable
    loads: TensorVariable
    bins: TensorVariable
    cell: TensorVariable
    share: TensorVariable
    bin_loads: TensorVariable
    tangent: TensorVariable
    slopes: TensorVariable
    identity: TensorVariable
    sharp: bool

    def bend(self, straight: TensorVariable) -> tuple[TensorVariable, TensorVariable | float]:
        """Return the entries at a point of the straightened ridge, and the map's log-Jacobian.

        Along the directions, ``across`` becomes ``narrowing^-1 across - step``. The step and the
        narrowing depend only on the other coordinates. So the map is triangular, and its Jacobian
        is ``1 / det(narrowing)`` whether or not Newton's method has converged.
        """
        across, step, narrowing = self._section(straight)
        if narrowing is None:
            return straight - step @ self.directions, 0.0
        move = pt.linalg.solve(narrowing, across) - step - across
        # A step that overflows must count as a divergence, but Numba's determinant would raise.
        without_nan = pt.where(pt.isnan(narrowing), self.identity, narrowing)
        return straight + move @ self.directions, -pt.log(abs(pt.linalg.det(without_nan)))

    def straighten(self, entries: TensorVariable) -> TensorVariable:
        """Return the point of the straightened ridge that ``bend`` carries to these entries."""
        across, step, narrowing = self._section(entries)
        move = step if narrowing is None else narrowing @ (across + step) - across
        return entries + move @ self.directions

    def _section(self, entries: TensorVariable) -> Section:
        """Find the ridge's crest, beside the point of the tangent that ``entries`` lie across from.

        The crest's step solves ``step = curvature(on_tangent - step @ slopes)``. Unless the ridge
        is sharp, the curvature at a step of 0 is close enough.
        """
        change = entries - self.centre
        across = self.duals @ change
        along = change - across @ self.directions
        on_tangent = self.basis.on_grid(along[: self.surface_size]).ravel()[self.bins]
        if not self.sharp:
            curvature, _ = self._curvature(on_tangent)
            return Section(across=across, step=curvature, narrowing=None)

        step = pt.zeros_like(across)
        for _ in range(NEWTON_STEPS):
            curvature, shares = self._curvature(on_tangent - step @ self.slopes)
            # This is the derivative of step - curvature in the step.
            narrowing = self.identity + (self.bin_loads * shares - self.tangent) @ self.slopes.T
            step = step + pt.linalg.solve(narrowing, curvature - step)
        return Section(across=across, step=step, narrowing=narrowing)

    def _curvature(self, change: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        """Return what a ``change`` in the bins' log-rates does to the cells beyond its linear part.

        A cell's log-rate changes by ``log(sum share * exp(change))``, of which the linear part is
        ``sum share * change``. The first result is ``loads`` times the difference, and the second
        is each bin's share of its cell after the change.
        """
        rates = self.share * pt.exp(change)
        totals = add_up(rates, places=self.cell, length=self.loads.shape[1])
        curvature = self.loads @ pt.log(totals) - self.tangent @ change
        return curvature, rates / totals[self.cell]


def find_ridge(mode: Mode, whitening: Whitening, basis: SurfaceBasis) -> Ridge | None:
    """Return the ridge of one group's composite link, or None if it has none that bends."""
    likelihood = mode.likelihood.groups[0]
    if likelihood.composition is None or len(mode.likelihood.groups) > 1:
        return None
    state = mode.state
    assert isinstance(state, PoissonState)

    # The rows of both are independent changes of one posterior sd.
    entry_changes = np.linalg.inv(whitening.root).T
    parameter_changes = mode.penalty.log_hazard.from_eigen(entry_changes)
    bends, axes = _principal_bends(mode, state, parameter_changes)
    axes = axes[bends > MIN_BEND][:MAX_DIRECTIONS]
    count = len(axes)
    if not count:
        return None

    wide = _wide_cells(likelihood, state, mode.parameters)
    surface_moves = (axes @ parameter_changes)[:, : likelihood.n]
    loads = (state.link.times(surface_moves) * state.means).reshape(count, -1)[:, wide.cells]
    slopes = likelihood.design.times(surface_moves).reshape(count, -1)[:, wide.bins]
    return Ridge(
        basis=basis,
        surface_size=likelihood.n,
        centre=as_data("ridge_centre", whitening.centre, fixed_axes=[0]),
        directions=as_data("ridge_directions", axes @ entry_changes, fixed_axes=[1]),
        duals=as_data("ridge_duals", axes @ whitening.root, fixed_axes=[1]),
        loads=as_data("ridge_loads", loads),
        bins=as_data("ridge_bins", wide.bins),
        cell=as_data("ridge_cell", wide.cell),
        share=as_data("ridge_share", wide.share),
        bin_loads=as_data("ridge_bin_loads", loads[:, wide.cell]),
        tangent=as_data("ridge_tangent", loads[:, wide.cell] * wide.share),
        slopes=as_data("ridge_slopes", slopes),
        identity=as_data("ridge_identity", np.eye(count)),
        sharp=bool(bends[0] > SHARP_BEND),
    )


def _principal_bends(
    mode: Mode, state: PoissonState, parameter_changes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find the directions in which Gaussian draws stray furthest from the cells' totals.

    Each draw has the Newton step that would undo the part of its cells' log-rates that is not
    linear. Returns the root mean squares of those steps' principal components, in posterior sds and
    the largest first, and their axes as combinations of the ``parameter_changes``.
    """
    rng = np.random.default_rng(0)
    z = TRIAL_WIDTH * rng.standard_normal((TRIAL_DRAWS, len(parameter_changes)))
    nonlinearity = state.nonlinearity(mode.parameters + z @ parameter_changes)
    steps = state.score_change(nonlinearity) @ parameter_changes.T
    _, bends, axes = np.linalg.svd(steps / np.sqrt(TRIAL_DRAWS), full_matrices=False)
    return bends, axes


def _wide_cells(
    likelihood: PoissonLikelihood, state: PoissonState, parameters: np.ndarray
) -> WideCells:
    """List the bins of the observed cells to which more than one bin contributes."""
    composition = likelihood.composition
    assert composition is not None
    # A row of this matrix is a cell, and a column is a bin.
    pairs = sparse.kron(sparse.coo_array(composition.u), sparse.coo_array(composition.s), "coo")
    surface = likelihood.design.times(parameters[: likelihood.n])
    rates = composition.weights * bounded_exp(surface)
    is_observed = state.means.take(pairs.row) > 0
    contributions = np.where(is_observed, pairs.data * rates.take(pairs.col), 0.0)

    contributes = contributions > 0
    bins_per_cell = np.bincount(pairs.row, contributes)
    in_wide_cell = contributes & (bins_per_cell[pairs.row] > 1)
    cells, cell = np.unique(pairs.row[in_wide_cell], return_inverse=True)
    contributions = contributions[in_wide_cell]
    share = contributions / np.bincount(cell, contributions)[cell]
    return WideCells(cells=cells, bins=pairs.col[in_wide_cell], cell=cell, share=share)

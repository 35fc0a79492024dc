"""A change of variables that makes a posterior close to standard normal at every rho.

Order the eigenbasis entries c from those that the data know best to those that they know least,
and factor the posterior precision at the mode as ``U' diag(U)^-1 U`` with U upper triangular.
Each diagonal entry d of U is some information plus that entry's prior precision. Hold the
information and the rest of U fixed, and let the prior precision follow rho. Then c solves

    U(rho) c = shift + sqrt(d(rho)) z.

An entry is thus centred where the data decide it, non-centred where the prior does, and freed of
its correlations in the ``top`` rows, outside which U is diagonal. The map is triangular, so its
Jacobian is ``prod(d) ** -0.5``.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, solve_triangular

from .newton import Mode

TOP_PER_DIMENSION, MIN_TOP = 4, 40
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


@dataclass(frozen=True)
class Whitening:
    """``coupling`` holds the ``top`` rows of U without their diagonal; ``centre`` is the mode."""

    centre: np.ndarray
    information: np.ndarray
    shift: np.ndarray
    top: np.ndarray
    coupling: np.ndarray
    ridge: Ridge | None


def _ridge(mode: Mode, units: np.ndarray, duals: np.ndarray) -> Ridge | None:
    """The directions in which Gaussian draws stray furthest from the groups' totals.

    The rows of ``units`` are independent changes of one posterior sd.
    """
    n, state, changes = mode.likelihood.n, mode.state, mode.penalty.log_hazard.from_eigen(units)
    # Wider than at the mode, as the draws will be when they smooth less.
    z = 1.5 * np.random.default_rng(0).standard_normal((200, len(units)))
    responses = state.score_change(state.nonlinearity(mode.parameters + z @ changes)) @ changes.T
    _, sizes, axes = np.linalg.svd(responses / np.sqrt(len(z)), full_matrices=False)
    axes = axes[sizes > MIN_BEND][:MAX_DIRECTIONS]
    if not len(axes):
        return None
    design, composition, moves = mode.likelihood.design, mode.likelihood.composition, axes @ changes
    assert composition is not None
    pairs = sparse.kron(sparse.coo_array(composition.u), sparse.coo_array(composition.s), "coo")
    rates = composition.weights * np.exp(np.clip(design.times(mode.parameters[:n]), -200, 200))
    parts = pairs.data * rates.take(pairs.col) * (state.means.take(pairs.row) > 0)
    pooled = (parts > 0) & (np.bincount(pairs.row, parts > 0)[pairs.row] > 1)
    (cells, cell), bins = np.unique(pairs.row[pooled], return_inverse=True), pairs.col[pooled]
    loads = (state.link.times(moves[:, :n]) * state.means).reshape(len(axes), -1)[:, cells]
    share = parts[pooled] / np.bincount(cell, parts[pooled])[cell]
    slopes = design.times(moves[:, :n]).reshape(len(axes), -1)[:, bins]
    return Ridge(
        axes @ units, axes @ duals, loads, bins, cell, share, slopes, sizes[0] > SHARP_BEND
    )


def whiten(mode: Mode, follow_ridge: bool = True) -> Whitening:
    to_eigen = mode.penalty.log_hazard.to_eigen
    information = to_eigen(to_eigen(mode.information.dense()).T)
    prior, centre = mode.penalty.precisions(mode.rho), to_eigen(mode.parameters)
    order = np.argsort(-information.diagonal() / prior, kind="stable")
    back = np.argsort(order)
    root = cholesky((information + np.diag(prior))[np.ix_(order, order)])
    top = order[: max(MIN_TOP, round(TOP_PER_DIMENSION * mode.ed))]
    coupling = np.triu(root * root.diagonal()[:, None], 1)[: len(top), back]
    diagonal = root.diagonal()[back] ** 2
    shift = diagonal * centre
    shift[top] += coupling @ centre
    ridge = None
    if follow_ridge and mode.likelihood.is_composite and len(mode.likelihood.groups) == 1:
        ridge = _ridge(mode, solve_triangular(root, np.eye(len(root))).T[:, back], root[:, back])
    return Whitening(centre, np.maximum(diagonal - prior, 0), shift, top, coupling, ridge)

"""A log-hazard for a model to share: the same function, from terms that hold nobody's values.

Each kind of term that is listed in ``_TERMS`` is built anew from what is known to be safe. What
that takes away is put into the coefficients, so that predictions stay as they were.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._errors import DataError
from ..data.grid import round_step, to_step
from ..terms.basis import FLAT, Axis
from ..terms.bin_effects import BinEffects
from ..terms.departures import Departures
from ..terms.linear import Linear
from ..terms.log_hazard import LogHazard
from ..terms.random_intercepts import RandomIntercepts
from ..terms.smooth import Smooth
from ..terms.surfaces import make_surface
from ..terms.term import Term
from ..terms.varying import Varying


class Recoding(NamedTuple):
    """The fit's columns are ``offset + x @ matrix`` in the shared ones, x. ``levels`` has the
    positions of the levels that stay, by the column of their codes.
    """

    offset: np.ndarray
    matrix: np.ndarray
    levels: dict[int, np.ndarray]

    def of(self, term: Term) -> tuple[np.ndarray, np.ndarray]:
        columns = list(term.columns)
        return self.offset[columns], self.matrix[np.ix_(columns, columns)]


class _Shared(NamedTuple):
    """The old coefficients times ``to_own`` are the new term's, and times ``to_surface`` are what
    the surface gains.
    """

    term: Term
    to_own: Any
    to_surface: np.ndarray | None = None


def shared_log_hazard(
    model: LogHazard, recoding: Recoding, flat: tuple[float, ...]
) -> tuple[LogHazard, sparse.csr_array]:
    """It, and the matrix (old, new) that converts parameters. Its axes of s get ``flat``."""
    model = model.on_scale(model.surface.s.shift, flat)
    surface = make_surface(model.surface.kind, _axis(model.surface.u), _axis(model.surface.s))
    model, parts = LogHazard(surface, model.terms), []
    for term in model.terms:
        if type(term) not in _TERMS:
            raise DataError(f"The term {term.name!r} cannot be saved with data=False.")
        parts.append(_TERMS[type(term)](term, model, recoding))
    blocks = [sparse.eye_array(surface.size), *(sparse.csr_array(x.to_own) for x in parts)]
    change = sparse.block_diag(blocks, "lil")
    for part, (_, place, _) in zip(parts, model.placed(Term), strict=True):
        if part.to_surface is not None:
            change[place, : surface.size] = part.to_surface
    return LogHazard(surface, tuple(x.term for x in parts)), sparse.csr_array(change)


def _axis(axis: Axis) -> Axis:
    """Its ends and its shift were chosen as round numbers."""
    return Axis(axis.low, axis.high, axis.segments, axis.degree, axis.order, axis.shift, axis.flat)


def _linear(term: Linear, model: LogHazard, recoding: Recoding) -> _Shared:
    """A figure of s(x) is drawn against a round value near the mean; no other mean is needed."""
    smooths = {x.columns[0]: x for x, _, _ in model.placed(Smooth)}
    centre = tuple(
        smooths[k].rounded(mean) if k in smooths else 0.0
        for k, mean in zip(term.columns, term.centre, strict=True)
    )
    offset, matrix = recoding.of(term)
    bare = Linear(term.name, term.columns, term.names, term.owners, centre, (1.0,) * term.size)
    return _Shared(bare, matrix.T, np.outer(offset, model.surface.constant))


def _smooth(term: Smooth, model: LogHazard, recoding: Recoding) -> _Shared:
    """The splines' means would give away whoever lies alone under the last of them."""
    scale = term.pivot, term.width, term.tangent
    bare = Smooth(term.name, term.columns, _axis(term.axis), (0.0,) * term.size, *scale)
    return _Shared(bare, np.eye(term.size), -np.outer(term.centre, model.surface.constant))


def _varying(term: Varying, model: LogHazard, recoding: Recoding) -> _Shared:
    """Rounding the centre leaves over a little of each curve, which the surface nearly spans."""
    (offset, matrix), scale = recoding.of(term), np.array(term.scale)
    exact = np.linalg.lstsq(matrix.T, term.centre - offset)[0]
    centre = tuple(to_step(x, round_step(sd / 50)) for x, sd in zip(exact, scale, strict=True))
    left_over = (offset + centre @ matrix - term.centre) / scale
    grids = _points(model.surface.u, term.u), _points(model.surface.s, term.s)
    u, s = (x.ravel() for x in np.meshgrid(*grids))
    curves = np.linalg.lstsq(model.surface.rows(u, s), term.basis(u, s), 1e-6)[0].T
    bare = Varying(
        term.name, term.columns, _axis(term.u), _axis(term.s), centre, (1.0,) * len(scale)
    )
    to_own = np.kron((matrix / scale).T, np.eye(len(curves)))
    return _Shared(bare, to_own, np.kron(left_over[:, None], curves))


def _points(axis: Axis, other: Axis) -> np.ndarray:
    """Enough to fix the splines of both, spaced as the knots are, with one in each flat bin."""
    if axis == FLAT:
        return np.zeros(1)
    positions = np.linspace(0, axis.segments, 2 * max(axis.size, other.size))
    return np.append(np.interp(positions, np.arange(axis.segments + 1), axis.knots), axis.flat)


def _random(term: RandomIntercepts, model: LogHazard, recoding: Recoding) -> _Shared:
    kept = recoding.levels[term.columns[0]]
    bare = RandomIntercepts(term.name, term.columns, len(kept))
    return _Shared(bare, sparse.eye_array(term.size, format="csc")[:, kept])


def _departures(term: Departures, model: LogHazard, recoding: Recoding) -> _Shared:
    bare = Departures(term.name, term.columns, model.surface, term.groups)
    return _Shared(bare, sparse.eye_array(term.size))


def _bin_effects(term: BinEffects, model: LogHazard, recoding: Recoding) -> _Shared:
    bare = BinEffects(term.name, term.columns, term.u_edges, term.s_edges)
    return _Shared(bare, sparse.eye_array(term.size))


_TERMS: dict[type, Callable[[Any, LogHazard, Recoding], _Shared]] = {
    Linear: _linear,
    Smooth: _smooth,
    Varying: _varying,
    RandomIntercepts: _random,
    Departures: _departures,
    BinEffects: _bin_effects,
}

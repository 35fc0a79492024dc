"""``tv(x)``: the departure of a covariate's effect from a constant, along s, u or both."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from .._errors import DataError
from .._numbers import round_step, to_step
from .._saved_names import saved_as
from .basis import FLAT, Axis
from .surfaces import Surface, Tensor
from .term import Curve, ParsedTerm, Recoding, Shared, Term, Times

# The slope's prior variance over that of the gentlest bend: the walk's own spectrum, continued.
SLOPE_VARIANCE = 5.0
# By default: along either axis, and along u when the effect varies along both.
SEGMENTS, U_SEGMENTS_OF_BOTH = 7, 3


@saved_as("Varying")
@dataclass(frozen=True)
class Varying(Term):
    """Each column, less ``centre`` and over ``scale``, times a P-spline without its constant.

    The constant is among the linear effects. The slope is penalized with the bends, so that one
    small sd shrinks a needless term to proportional hazards. The columns share that sd.
    """

    u: Axis
    s: Axis
    centre: tuple[float, ...]
    scale: tuple[float, ...]
    prior = "sd_tv"
    options: ClassVar[Mapping[str, Any]] = {"along": ("s", "u", "both"), "segments": SEGMENTS}
    varies = True

    @classmethod
    def build(cls, parsed: ParsedTerm) -> Self:
        along, segments = parsed.options["along"], parsed.options.get("segments")
        u, s = parsed.surface.u, parsed.surface.s
        if along != "s" and u == FLAT:
            raise DataError(f"{parsed.name} needs two time scales: give the data u= too.")
        u = Axis(u.low, u.high, segments or (U_SEGMENTS_OF_BOTH if along == "both" else SEGMENTS))
        s = Axis(s.low, s.high, segments or SEGMENTS)
        axes = FLAT if along == "s" else u, FLAT if along == "u" else s
        return cls(parsed.name, parsed.columns, *axes, (), parsed.scales)

    @cached_property
    def _splines(self) -> Tensor:
        return Tensor(self.u, self.s)

    @property
    def size(self) -> int:
        return len(self.columns) * (self._splines.size - 1)

    @property
    def axes(self) -> tuple[str, ...]:
        along = self._splines.axes
        return (self.name,) if len(along) == 1 else tuple(f"{self.name}, {x}" for x in along)

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        rows = []
        for name in self._splines.axes:
            along = _eigenvalues(getattr(self, name))
            grid = np.broadcast_to(along[:, None] if name == "u" else along, self._splines.shape)
            rows.append(self._splines.flatten(grid)[1:])
        return np.tile(rows, len(self.columns))

    @cached_property
    def variances(self) -> np.ndarray:
        walks = [axis for axis in (self.u, self.s) if axis != FLAT]
        diagonals = [x.spectrum.vectors[:, 1:] ** 2 @ (1 / _eigenvalues(x)[1:]) for x in walks]
        return np.array([np.exp(np.log(x).mean()) * len(x) for x in diagonals]) / self._splines.size

    def basis(self, u: np.ndarray, s: np.ndarray) -> np.ndarray:
        """One column's functions at points that broadcast: (..., size / columns)."""
        left, right = (x.basis(at) @ x.spectrum.vectors for x, at in ((self.u, u), (self.s, s)))
        return self._splines.flatten(left[..., :, None] * right[..., None, :])[..., 1:]

    def _standard(self, x: np.ndarray) -> np.ndarray:
        return (x[:, self.columns] - self.centre) / self.scale

    def rows(self, x: np.ndarray, u: np.ndarray, s: np.ndarray) -> np.ndarray:
        return (self._standard(x)[:, :, None] * self.basis(u, s)[:, None]).reshape(len(x), -1)

    def along(
        self, draws: np.ndarray, sds: np.ndarray, x: np.ndarray, u: np.ndarray, s: np.ndarray
    ) -> np.ndarray:
        by_column = draws.reshape(len(self.columns), -1, draws.shape[1])
        u, s = (at[:1] if axis == FLAT else at for at, axis in ((u, self.u), (s, self.s)))
        if self.u == FLAT and len(s) < min(self.s.size, len(x)):  # then s is quicker to take first
            return np.tensordot(self._standard(x), self.basis(u[:, None], s) @ by_column, 1)
        return self.basis(u[:, None], s) @ np.tensordot(self._standard(x), by_column, 1)

    @property
    def varies_along_s(self) -> bool:
        return self.s != FLAT

    def centred(self, x: np.ndarray, weight: np.ndarray) -> Self:
        mean = weight / weight.sum() @ x
        return replace(self, centre=tuple(mean[list(self.columns)].tolist()))

    def varying_effects(self, u: np.ndarray, s: np.ndarray) -> list[tuple[int, np.ndarray]]:
        basis = self.basis(u[:, None], s)
        return [(column, basis) for column in self.columns]

    def curve(self, mean: float, times: Times) -> Curve:
        return Curve(times(self.u != FLAT, self.s != FLAT), 1.0, 0.0)

    def shared(self, surface: Surface, terms: tuple[Term, ...], recoding: Recoding) -> Shared:
        """Rounding the centre leaves a little of each curve, which the surface nearly spans."""
        (offset, matrix), scale = recoding.of(self.columns), np.array(self.scale)
        exact = np.linalg.lstsq(matrix.T, self.centre - offset)[0]
        centre = tuple(to_step(x, round_step(sd / 50)) for x, sd in zip(exact, scale, strict=True))
        left_over = (offset + centre @ matrix - self.centre) / scale
        u, s = (
            x.ravel() for x in np.meshgrid(_points(surface.u, self.u), _points(surface.s, self.s))
        )
        curves = np.linalg.lstsq(surface.rows(u, s), self.basis(u, s), 1e-6)[0].T
        axes = self.u.shared(), self.s.shared()
        bare = Varying(self.name, self.columns, *axes, centre, (1.0,) * len(scale))
        to_own = np.kron((matrix / scale).T, np.eye(len(curves)))
        return Shared(bare, to_own, np.kron(left_over[:, None], curves))


def _points(axis: Axis, other: Axis) -> np.ndarray:
    """Enough to fix the splines of both, spaced as the knots are, with one in each flat bin."""
    if axis == FLAT:
        return np.zeros(1)
    positions = np.linspace(0, len(axis.knots) - 1, 2 * max(axis.size, other.size))
    return np.append(np.interp(positions, range(len(axis.knots)), axis.knots), axis.flat)


def _eigenvalues(axis: Axis) -> np.ndarray:
    values = axis.spectrum.values.copy()
    values[1] = values[2] / SLOPE_VARIANCE
    return values

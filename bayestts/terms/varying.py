"""The term ``tv(x)``: the departure of a covariate's effect from a constant, along s, u or both.

The constant is among the linear effects. The slope over time is penalized along with the bends, so
that one small smoothing sd shrinks a needless term to proportional hazards.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from .._errors import DataError
from .._numbers import round_step, to_step
from .._saved_names import saved_as
from .basis import FLAT, Axis
from .surfaces import Surface, Tensor
from .term import Curve, OptionExample, ParsedTerm, Recoding, Shared, Term, Times

# The slope's prior variance over that of the gentlest bend: the walk's own spectrum, continued.
SLOPE_VARIANCE = 5.0
# The default number of segments along either axis.
SEGMENTS = 7
# The default number along u when the effect varies along both axes.
U_SEGMENTS_OF_BOTH = 3
# A published centre is a multiple of a round step, of at most the column's scale divided by this.
STEPS_IN_SCALE = 50


@saved_as("Varying")
@dataclass(frozen=True)
class Varying(Term):
    """The sum over the columns of ``(x - centre) / scale * f(u, s)``.

    Each column has its own f, a tensor product of P-splines without its constant. The axis ``u`` or
    ``s`` is ``FLAT`` if the effect does not vary along it. The coefficients are those of each f in
    turn, in the eigenbasis, and the columns share the smoothing sds.
    """

    u: Axis
    s: Axis
    centre: tuple[float, ...]
    scale: tuple[float, ...]
    prior = "sd_tv"
    options: ClassVar[Mapping[str, OptionExample]] = {
        "along": ("s", "u", "both"),
        "segments": SEGMENTS,
    }
    varies = True

    @classmethod
    def build(cls, parsed: ParsedTerm) -> Self:
        """Lay splines over the surface's range, along the axes that the formula asks for."""
        along = parsed.options["along"]
        surface = parsed.surface
        if along != "s" and surface.u == FLAT:
            raise DataError(f"{parsed.name} needs two time scales: give the data u= too.")

        def axis_over(of_surface: Axis, default_segments: int) -> Axis:
            segments = int(parsed.options.get("segments", default_segments))
            return Axis(of_surface.low, of_surface.high, segments)

        u = FLAT
        if along == "u":
            u = replace(axis_over(surface.u, SEGMENTS), shift=surface.u.shift)
        elif along == "both":
            u = replace(axis_over(surface.u, U_SEGMENTS_OF_BOTH), shift=surface.u.shift)
        s = FLAT if along == "u" else axis_over(surface.s, SEGMENTS)
        return cls(parsed.name, parsed.columns, u=u, s=s, centre=(), scale=parsed.scales)

    def centred(self, x: np.ndarray, weight: np.ndarray) -> Self:
        means = weight / weight.sum() @ x
        return replace(self, centre=tuple(means[list(self.columns)].tolist()))

    def on_scale(self, shift: float | None, flat: tuple[float, ...]) -> Self:
        if not self.varies_along_s:
            return self
        return replace(self, s=replace(self.s, shift=shift, flat=flat))

    @cached_property
    def _tensor(self) -> Tensor:
        """The splines of one column's f, still with the constant: entry 0 of their eigenbasis."""
        return Tensor(self.u, self.s)

    @property
    def size(self) -> int:
        return len(self.columns) * (self._tensor.size - 1)

    @property
    def axes(self) -> tuple[str, ...]:
        if len(self._tensor.axes) == 1:
            return (self.name,)
        return tuple(f"{self.name}, {axis}" for axis in self._tensor.axes)

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        of_one_column = [
            self._tensor.repeat_along_other_axis(name, _eigenvalues_with_slope(axis))[1:]
            for name, axis in self._tensor.penalized_axes.items()
        ]
        return np.tile(of_one_column, len(self.columns))

    @cached_property
    def variances(self) -> np.ndarray:
        """As ``Tensor.variances``, but for the departure from a constant and not from a line."""
        variances = []
        for axis in self._tensor.penalized_axes.values():
            eigenvalues = _eigenvalues_with_slope(axis)[1:]
            marginal_variances = axis.spectrum.vectors[:, 1:] ** 2 @ (1 / eigenvalues)
            geometric_mean = np.exp(np.log(marginal_variances).mean())
            variances.append(geometric_mean * axis.size / self._tensor.size)
        return np.array(variances)

    def basis(self, u: np.ndarray, s: np.ndarray) -> np.ndarray:
        """The basis functions of one column's f at points that broadcast: (..., size / columns)."""
        along_u = self.u.basis(u) @ self.u.spectrum.vectors
        along_s = self.s.basis(s) @ self.s.spectrum.vectors
        with_constant = self._tensor.flatten(along_u[..., :, None] * along_s[..., None, :])
        return with_constant[..., 1:]

    def _standardized(self, x: np.ndarray) -> np.ndarray:
        return (x[:, self.columns] - self.centre) / self.scale

    def rows(self, x: np.ndarray, u: np.ndarray, s: np.ndarray) -> np.ndarray:
        by_column = self._standardized(x)[:, :, None] * self.basis(u, s)[:, None]
        return by_column.reshape(len(x), -1)

    def varying_effects(self, u: np.ndarray, s: np.ndarray) -> list[tuple[int, np.ndarray]]:
        basis = self.basis(u[:, None], s)
        return [(column, basis) for column in self.columns]

    def along(
        self, draws: np.ndarray, sds: np.ndarray, x: np.ndarray, u: np.ndarray, s: np.ndarray
    ) -> np.ndarray:
        # Along an axis on which nothing depends, one point serves for all.
        if self.u == FLAT:
            u = u[:1]
        if self.s == FLAT:
            s = s[:1]
        basis = self.basis(u[:, None], s)  # (lines or 1, s, functions)
        by_column = draws.reshape(len(self.columns), -1, draws.shape[1])
        standardized = self._standardized(x)
        if self.u == FLAT and len(s) < min(self.s.size, len(x)):
            # With so few times, it is quicker to find each column's f first.
            return np.tensordot(standardized, basis @ by_column, 1)
        return basis @ np.tensordot(standardized, by_column, 1)

    @property
    def varies_along_s(self) -> bool:
        return self.s != FLAT

    def curve(self, mean: float, times: Times) -> Curve:
        """The hazard ratio per unit of the covariate, over time."""
        varies_along_u = self.u != FLAT
        return Curve(times(varies_along_u, self.varies_along_s), values=1.0, reference=0.0)

    def shared(self, surface: Surface, terms: tuple[Term, ...], recoding: Recoding) -> Shared:
        """Publish a round centre, and a scale of 1.

        As the old columns are ``offset + new @ matrix``, their standardized values are
        ``(new - round centre) @ matrix / scale + left_over``. So the rounding leaves a little of
        each f for everybody. That moves to the surface, which nearly spans it.
        """
        offset, matrix = recoding.of(self.columns)
        scale = np.array(self.scale)
        exact_centre = np.linalg.lstsq(matrix.T, self.centre - offset)[0]
        round_centre = tuple(
            to_step(mean, round_step(sd / STEPS_IN_SCALE))
            for mean, sd in zip(exact_centre, scale, strict=True)
        )
        left_over = (offset + round_centre @ matrix - self.centre) / scale
        public = Varying(
            self.name,
            self.columns,
            u=self.u.shared(),
            s=self.s.shared(),
            centre=round_centre,
            scale=(1.0,) * len(scale),
        )
        projected = self._projected_on(surface)
        return Shared(
            public,
            to_term=np.kron((matrix / scale).T, np.eye(len(projected))),
            to_surface=np.kron(left_over[:, None], projected),
        )

    def _projected_on(self, surface: Surface) -> np.ndarray:
        """The surface's least-squares fit to each basis function: (functions, surface size)."""
        u_grid, s_grid = np.meshgrid(
            _fitting_points(surface.u, self.u), _fitting_points(surface.s, self.s)
        )
        u = u_grid.ravel()
        s = s_grid.ravel()
        return np.linalg.lstsq(surface.rows(u, s), self.basis(u, s), rcond=1e-6)[0].T


def _fitting_points(of_surface: Axis, of_term: Axis) -> np.ndarray:
    """Enough points to fix the splines of both axes.

    They are spaced as the surface's knots are, and each of its flat bins has one too.
    """
    if of_surface == FLAT:
        return np.zeros(1)
    knots = of_surface.knots
    positions = np.linspace(0, len(knots) - 1, 2 * max(of_surface.size, of_term.size))
    return np.append(np.interp(positions, range(len(knots)), knots), of_surface.flat)


def _eigenvalues_with_slope(axis: Axis) -> np.ndarray:
    """The eigenvalues of a walk of order 2, with a penalty on the slope, which it leaves free.

    Entry 0 is the constant, entry 1 the slope, and entry 2 the gentlest bend.
    """
    eigenvalues = axis.spectrum.values.copy()
    eigenvalues[1] = eigenvalues[2] / SLOPE_VARIANCE
    return eigenvalues

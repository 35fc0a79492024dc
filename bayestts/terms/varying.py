"""``tv(x)``: the departure of a covariate's effect from a constant, along s, u or both."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._saved_names import saved_as
from .basis import FLAT, Axis
from .surfaces import Tensor
from .term import Term

# The slope's prior variance over that of the gentlest bend: the walk's own spectrum, continued.
SLOPE_VARIANCE = 5.0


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
        return self.basis(u[:, None], s) @ np.tensordot(self._standard(x), by_column, 1)


def _eigenvalues(axis: Axis) -> np.ndarray:
    values = axis.spectrum.values.copy()
    values[1] = values[2] / SLOPE_VARIANCE
    return values

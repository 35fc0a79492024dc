"""``s(x)``: the departure of a covariate's effect from a straight line."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._saved_names import saved_as
from .basis import Axis
from .term import Term


@saved_as("Smooth")
@dataclass(frozen=True)
class Smooth(Term):
    """The penalized part of a P-spline in x, less its mean ``centre`` over the people.

    The line is among the linear effects. With a ``width``, the ``axis`` is that of
    ``asinh((x - pivot) / width)``, which is like a logarithm far from the pivot, and a line on that
    scale is unpenalized too. Beyond the knots the effect follows its ``tangent``, except in fits
    that were saved in format 2, whose bends stay level there.
    """

    axis: Axis
    centre: tuple[float, ...] = ()
    pivot: float = 0.0
    width: float | None = None
    tangent: bool = True
    prior = "sd_smooth"

    @property
    def _entries(self) -> slice:
        """Those of the axis's eigenbasis."""
        return slice(self.axis.order if self.width is None else 1, self.axis.size)

    @property
    def size(self) -> int:
        return self._entries.stop - self._entries.start

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        return self.axis.spectrum.values[None, self._entries]

    @cached_property
    def variances(self) -> np.ndarray:
        return np.array([self.axis.spectrum.variance])

    def scaled(self, values: Any) -> Any:
        """The covariate on the scale of the ``axis``."""
        return values if self.width is None else np.arcsinh((values - self.pivot) / self.width)

    def grid(self, count: int) -> np.ndarray:
        """Values of the covariate from the first knot to the last, spaced as the knots are."""
        even = np.linspace(self.axis.low, self.axis.high, count)
        return even if self.width is None else self.pivot + self.width * np.sinh(even)

    def rounded(self, value: float) -> float:
        """To between a hundredth and a tenth of what ten segments span at that value."""
        span = self.axis.high - self.axis.low
        span *= 1.0 if self.width is None else np.hypot(self.width, value - self.pivot)
        return round(value, 1 - int(np.floor(np.log10(span))))

    def _splines(self, values: np.ndarray) -> np.ndarray:
        return self.axis.basis(self.scaled(values)) @ self.axis.spectrum.vectors[:, self._entries]

    def rows(self, x: np.ndarray, u: np.ndarray, s: np.ndarray) -> np.ndarray:
        values, grid = x[:, self.columns[0]], self.grid(10_001)
        rows = self._splines(values) - (self.centre or 0.0)
        for edge, inside in (grid[:2], grid[:-3:-1]) if self.tangent else ():
            steps = (values - edge) / (edge - inside)
            beyond = np.flatnonzero(steps > 0)
            rows[beyond] += np.outer(
                steps[beyond], np.subtract(*self._splines(np.r_[edge, inside]))
            )
        return rows

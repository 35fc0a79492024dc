"""``s(x)``: the departure of a covariate's effect from a straight line."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import entr

from .._errors import DataError
from .._numbers import round_step
from .._saved_names import saved_as
from .basis import FLAT, Axis
from .surfaces import Surface
from .term import Curve, ParsedTerm, Recoding, Shared, Term, Times

SEGMENTS = 10
# A covariate keeps its own scale unless another puts this many times as many segments to use.
MIN_GAIN = 1.5
CURVE_POINTS = 121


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
    options: ClassVar[Mapping[str, Any]] = {"segments": SEGMENTS}

    @classmethod
    def build(cls, parsed: ParsedTerm) -> Self:
        values = parsed.x[:, parsed.columns[0]]
        if len(parsed.columns) > 1 or len(np.unique(values)) < 4:
            raise DataError(
                f"{parsed.name} needs one column of numbers with at least 4 different values. "
                "Give anything else as a plain term."
            )
        term = cls(parsed.name, parsed.columns, FLAT, (), *_even_scale(values, parsed.weight))
        first, last = term.scaled(np.array([values.min(), values.max()]))
        step = round_step((last - first) / 50)  # so that the outer knots are nobody's own value
        low, high = np.ceil(first / step - 1.001), np.floor(last / step + 1.001)
        segments = parsed.options.get("segments", SEGMENTS)
        return replace(term, axis=Axis(float(low * step), float(high * step), segments))

    @property
    def _entries(self) -> slice:
        """The eigenvectors of the penalty that the term has: not the constant, nor x itself."""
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

    @cached_property
    def _last_steps(self) -> list[tuple[float, float, np.ndarray]]:
        """At each end: its value, and the length of the last fine step and the splines' change."""
        grid = self.grid(10_001)
        return [
            (x[0], x[0] - x[1], np.subtract(*self._splines(x))) for x in (grid[:2], grid[:-3:-1])
        ]

    def rows(self, x: np.ndarray, u: np.ndarray, s: np.ndarray) -> np.ndarray:
        values = x[:, self.columns[0]]
        rows = self._splines(values) - (self.centre or 0.0)
        for edge, length, change in self._last_steps if self.tangent else ():
            steps = (values - edge) / length
            beyond = np.flatnonzero(steps > 0)
            rows[beyond] += np.outer(steps[beyond], change)
        return rows

    def centred(self, x: np.ndarray, weight: np.ndarray) -> Self:
        return replace(self, centre=tuple((weight / weight.sum() @ self.solver_rows(x)).tolist()))

    def curve(self, mean: float, times: Times) -> Curve:
        x, reference = self.grid(CURVE_POINTS), self.rounded(mean)
        scale = None if self.width is None else (self.pivot, self.width)
        return Curve({"x": x}, x, reference, f"{reference:g}", scale)

    def shared(self, surface: Surface, terms: tuple[Term, ...], recoding: Recoding) -> Shared:
        """If one person alone lies in the last segment, the splines' means reveal their value."""
        scale = self.pivot, self.width, self.tangent
        bare = Smooth(self.name, self.columns, self.axis.shared(), (0.0,) * self.size, *scale)
        return Shared(bare, np.eye(self.size), -np.outer(self.centre, surface.constant))


def _even_scale(values: np.ndarray, weight: np.ndarray) -> tuple[float, float | None]:
    """The pivot and width of the scale on which equal segments share the people most equally.

    A crowd at one value, such as 0, is left out of that: no scale can spread it.
    """
    distinct, place = np.unique(values, return_inverse=True)
    shares = np.bincount(place, weight) / weight.sum()
    middle = distinct[np.searchsorted(np.cumsum(shares), 0.5)]
    if shares.max() > 1 / 3:
        shares[shares.argmax()] = 0

    some = np.unique(np.searchsorted(np.cumsum(shares), np.linspace(0, shares.sum(), 2000)[:-1]))
    some = np.union1d(some, len(shares) - 1)  # enough values to count them by
    distinct, shares = distinct[some], np.diff(np.cumsum(shares)[some], prepend=0)

    def segments_in_use(scale: tuple[float, float | None]) -> float:
        at = Smooth("", (), FLAT, (), *scale).scaled(distinct)
        position = (at - at[0]) / (at[-1] - at[0]) * SEGMENTS
        held = np.bincount(np.minimum(position + 1e-9, SEGMENTS - 1).astype(int), shares)
        return float(np.exp(entr(held / held.sum()).sum()))

    scales, span = [], distinct[-1] - distinct[0]
    for width in (round_step(span / 3**k) for k in range(2, 16)):
        ends = np.floor(distinct[0] / width), np.ceil(distinct[-1] / width)
        scales += [(float(width * x), width) for x in (*ends, np.rint(middle / width))]
    used = np.array([*map(segments_in_use, scales)])
    if used.max() < MIN_GAIN * segments_in_use((0.0, None)):
        return 0.0, None
    return scales[int(np.argmax(used > used.max() / 1.05))]  # the gentlest that does as well

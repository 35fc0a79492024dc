"""The term ``s(x)``: the departure of a covariate's effect from a straight line.

The line itself is among the linear effects, so a large rho shrinks the effect to that line. A
skewed covariate would leave most of equally spaced knots without people, so its knots may be spaced
on another scale, which is chosen from the covariate alone.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import entr

from .._errors import DataError
from .._numbers import round_step
from .._saved_names import saved_as
from .basis import Axis
from .surfaces import Surface
from .term import Curve, OptionExample, ParsedTerm, Recoding, Shared, Term, Times

# The default number of segments. Scales are compared with this many, whatever the user's number.
SEGMENTS = 10
# A covariate keeps its own scale unless another puts this many times as many segments to use.
MIN_GAIN = 1.5
# A scale that uses this factor fewer segments than the best one counts as just as good.
AS_GOOD = 1.05
# More than this share of the people at one value is a crowd, which no scale can spread.
CROWD = 1 / 3
# Scales are compared on at most this many quantiles of the covariate.
MAX_QUANTILES = 2000
# The outer knots are multiples of a round step, which is at most the range divided by this.
STEPS_IN_RANGE = 50
# The tangent at an end is the slope over the last step of a grid of this many points.
TANGENT_GRID_POINTS = 10_001
# The points of the curve in ``plot.effects()``.
CURVE_POINTS = 121


class _Scale(NamedTuple):
    """The scale ``asinh((x - pivot) / width)``, or without a ``width`` that of x itself.

    It is nearly linear within a width of the pivot, and like a logarithm far from it. Unlike a
    logarithm, it takes zeros and negative values.
    """

    pivot: float = 0.0
    width: float | None = None

    def apply(self, values: np.ndarray) -> np.ndarray:
        if self.width is None:
            return values
        return np.arcsinh((values - self.pivot) / self.width)

    def undo(self, scaled: np.ndarray) -> np.ndarray:
        if self.width is None:
            return scaled
        return self.pivot + self.width * np.sinh(scaled)


class _Tangent(NamedTuple):
    """The straight line that continues the basis functions beyond one end of the knots."""

    end: float  # the covariate's value there
    step: float  # a short step of the covariate outward, which is negative at the lower end
    change: np.ndarray  # (size,) what that step adds to the functions


@saved_as("Smooth")
@dataclass(frozen=True)
class Smooth(Term):
    """A P-spline in one covariate, without its constant and its straight line.

    The basis functions are ``B(x) V - centre``, where B has the B-splines of the ``axis``, and V
    those eigenvectors of its penalty that the term keeps.

    Attributes
    ----------
    centre
        Each basis function's mean over the people.
    pivot, width
        With a ``width``, the axis is that of ``asinh((x - pivot) / width)``. A line on that scale
        is not a line in x, so the term then keeps it, unpenalized.
    tangent
        Whether the effect follows its tangent beyond the knots. It does, except in fits that were
        saved in format 2, whose bends stay level there.
    """

    axis: Axis
    centre: tuple[float, ...] = ()
    pivot: float = 0.0
    width: float | None = None
    tangent: bool = True
    prior = "sd_smooth"
    options: ClassVar[Mapping[str, OptionExample]] = {"segments": SEGMENTS}

    @classmethod
    def build(cls, parsed: ParsedTerm) -> Self:
        """Choose the covariate's scale, and round outer knots that enclose its values."""
        values = parsed.x[:, parsed.columns[0]]
        if len(parsed.columns) > 1 or len(np.unique(values)) < 4:
            raise DataError(
                f"{parsed.name} needs one column of numbers with at least 4 different values. "
                "Give anything else as a plain term."
            )
        scale = _most_even_scale(values, parsed.weight)
        lowest, highest = scale.apply(np.array([values.min(), values.max()]))
        # Each outer knot is the next multiple of the step outward, and at least a thousandth of a
        # step beyond the data, so that it is nobody's own value.
        step = round_step((highest - lowest) / STEPS_IN_RANGE)
        low = float(np.ceil(lowest / step - 1.001) * step)
        high = float(np.floor(highest / step + 1.001) * step)
        axis = Axis(low, high, segments=int(parsed.options.get("segments", SEGMENTS)))
        return cls(parsed.name, parsed.columns, axis=axis, pivot=scale.pivot, width=scale.width)

    @property
    def _scale(self) -> _Scale:
        return _Scale(self.pivot, self.width)

    @property
    def _eigenvectors(self) -> slice:
        """Which of the penalty's eigenvectors the term has: not the constant, nor x itself."""
        first = self.axis.order if self.width is None else 1
        return slice(first, self.axis.size)

    @property
    def size(self) -> int:
        return self._eigenvectors.stop - self._eigenvectors.start

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        return self.axis.spectrum.values[None, self._eigenvectors]

    @cached_property
    def variances(self) -> np.ndarray:
        return np.array([self.axis.spectrum.variance])

    def scaled(self, values: np.ndarray) -> np.ndarray:
        """The covariate on the scale of the ``axis``."""
        return self._scale.apply(values)

    def grid(self, count: int) -> np.ndarray:
        """Values of the covariate from the first knot to the last, spaced as the knots are."""
        return self._scale.undo(np.linspace(self.axis.low, self.axis.high, count))

    def rounded(self, value: float) -> float:
        """Round to between a hundredth and a tenth of the axis's length, as it is at that value."""
        length = self.axis.high - self.axis.low
        if self.width is not None:
            # The derivative of x with respect to its scaled value turns that into units of x.
            length *= np.hypot(self.width, value - self.pivot)
        return round(value, 1 - int(np.floor(np.log10(length))))

    def _functions(self, values: np.ndarray) -> np.ndarray:
        """``B(x) V``, (values, size). Beyond the knots it stays level."""
        eigenvectors = self.axis.spectrum.vectors[:, self._eigenvectors]
        return self.axis.basis(self.scaled(values)) @ eigenvectors

    @cached_property
    def _tangents(self) -> list[_Tangent]:
        """The tangents at the lower and at the upper end."""
        grid = self.grid(TANGENT_GRID_POINTS)
        tangents = []
        for end, just_inside in ((grid[0], grid[1]), (grid[-1], grid[-2])):
            at_end, at_inside = self._functions(np.array([end, just_inside]))
            tangents.append(_Tangent(end, step=end - just_inside, change=at_end - at_inside))
        return tangents

    def rows(self, x: np.ndarray, u: np.ndarray, s: np.ndarray) -> np.ndarray:
        values = x[:, self.columns[0]]
        rows = self._functions(values)
        if self.centre:  # empty until the term is centred
            rows -= self.centre
        if self.tangent:
            for tangent in self._tangents:
                steps_outward = (values - tangent.end) / tangent.step
                beyond = np.flatnonzero(steps_outward > 0)
                rows[beyond] += np.outer(steps_outward[beyond], tangent.change)
        return rows

    def centred(self, x: np.ndarray, weight: np.ndarray) -> Self:
        means = weight / weight.sum() @ self.solver_rows(x)
        return replace(self, centre=tuple(means.tolist()))

    def curve(self, mean: float, times: Times) -> Curve:
        """The hazard ratio along the covariate, against a round value near its mean."""
        grid = self.grid(CURVE_POINTS)
        reference = self.rounded(mean)
        return Curve(
            {"x": grid},
            values=grid,
            reference=reference,
            against=f"{reference:g}",
            x_scale=None if self.width is None else (self.pivot, self.width),
        )

    def shared(self, surface: Surface, terms: tuple[Term, ...], recoding: Recoding) -> Shared:
        """Drop the ``centre``, and move the constant that it made to the surface's level.

        If one person alone lies in the last segment, the functions' means reveal their value.
        """
        public = Smooth(
            self.name,
            self.columns,
            axis=self.axis.shared(),
            centre=(0.0,) * self.size,
            pivot=self.pivot,
            width=self.width,
            tangent=self.tangent,
        )
        to_surface = -np.outer(self.centre, surface.constant)
        return Shared(public, to_term=np.eye(self.size), to_surface=to_surface)


def _most_even_scale(values: np.ndarray, weight: np.ndarray) -> _Scale:
    """The scale on which equal segments share the people most equally.

    A crowd at one value, such as 0, is left out of the comparison.
    """
    distinct, position = np.unique(values, return_inverse=True)
    shares = np.bincount(position, weight) / weight.sum()
    median = distinct[np.searchsorted(np.cumsum(shares), 0.5)]
    if shares.max() > CROWD:
        shares[shares.argmax()] = 0
    distinct, shares = _thin_to_quantiles(distinct, shares)

    candidates = _candidate_scales(lowest=distinct[0], highest=distinct[-1], median=median)
    in_use = np.array([_segments_in_use(scale.apply(distinct), shares) for scale in candidates])
    if in_use.max() < MIN_GAIN * _segments_in_use(distinct, shares):
        return _Scale()
    gentlest_of_the_best = int(np.argmax(in_use > in_use.max() / AS_GOOD))
    return candidates[gentlest_of_the_best]


def _thin_to_quantiles(distinct: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fewer of the sorted values, with both ends. Each takes the shares of those left out below."""
    cumulative = np.cumsum(shares)
    probabilities = np.linspace(0, shares.sum(), MAX_QUANTILES)[:-1]
    kept = np.union1d(np.searchsorted(cumulative, probabilities), len(shares) - 1)
    return distinct[kept], np.diff(cumulative[kept], prepend=0)


def _candidate_scales(lowest: float, highest: float, median: float) -> list[_Scale]:
    """Scales with round widths and pivots, from the gentlest to the most like a logarithm.

    Each width is about a third of the last. Its pivots lie at the lowest value, at the highest and
    at the median, for a long tail to the right, to the left and on both sides.
    """
    candidates = []
    for power in range(2, 16):
        width = round_step((highest - lowest) / 3**power)
        multiples = (np.floor(lowest / width), np.ceil(highest / width), np.rint(median / width))
        candidates += [_Scale(float(width * multiple), width) for multiple in multiples]
    return candidates


def _segments_in_use(scaled: np.ndarray, shares: np.ndarray) -> float:
    """The effective number of equal segments that hold people, from 1 to ``SEGMENTS``.

    It is ``exp(-sum(p log p))``, where p is each segment's part of the ``shares`` of the people at
    the sorted values ``scaled``.
    """
    position = (scaled - scaled[0]) / (scaled[-1] - scaled[0]) * SEGMENTS
    # A value on a knot goes to the segment above, whatever its rounding error.
    segment = np.minimum(position + 1e-9, SEGMENTS - 1).astype(int)
    by_segment = np.bincount(segment, shares)
    return float(np.exp(entr(by_segment / by_segment.sum()).sum()))

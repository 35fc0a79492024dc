"""The P-spline of one axis: its B-splines, and the difference penalty on their coefficients.

A curve is ``B(x) a``, where B has the B-splines on equally spaced knots. Its penalty is
``rho |D a|^2``, where D takes differences of neighbouring coefficients (Eilers and Marx, 1996). As
a prior, that makes the coefficients a Gaussian random walk whose steps have the precision rho.
Surfaces and terms are built from these axes.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from .._numbers import midpoints_of
from .._saved_names import saved_as

# A value within this share of a bin's edge counts as on the edge, whatever its rounding errors.
EDGE_TOLERANCE = 1e-10


class Walk(NamedTuple):
    """All that an axis's penalty depends on, which makes it the key of caches."""

    size: int
    order: int
    has_peak: bool

    def differences(self) -> np.ndarray:
        """The matrix D, (differences, size). It leaves out the coefficient of a peak."""
        first_spline = int(self.has_peak)
        return np.diff(np.eye(self.size)[first_spline:], self.order, axis=0)


class Spectrum(NamedTuple):
    """The eigendecomposition of a penalty: ``D'D = vectors @ diag(values) @ vectors.T``.

    The columns of ``vectors`` are the *eigenbasis*. In it the penalty is diagonal, so the prior's
    entries are independent, with the precisions ``rho * values``. The values increase. The first
    are exactly 0: those of the level, the other polynomials below the walk's order, and any peak.

    ``variance`` is the geometric mean of the diagonal of the pseudo-inverse of ``D'D``: the
    typical squared departure of the walk from a polynomial when rho is 1. It turns rho into an sd
    whose meaning does not depend on the number of knots.
    """

    differences: np.ndarray  # D, (differences, size)
    values: np.ndarray  # (size,)
    vectors: np.ndarray  # (size, size)
    variance: float


def fewest_segments(degree: int, order: int) -> int:
    """The fewest segments whose splines have at least one difference of this ``order``."""
    return max(1, order + 1 - degree)


@saved_as("Axis")
@dataclass(frozen=True)
class Axis:
    """``segments + degree`` B-splines over [low, high], with a penalty on their differences.

    Beyond that range, the splines keep their values at its ends.

    Attributes
    ----------
    segments, degree, order
        The number of intervals between the knots, the degree of the splines, and the order of the
        differences.
    shift
        If given, the knots are equally spaced in ``log(x + shift)``, and otherwise in x.
    flat
        The edges of the first bins, if the curve is held constant within each of them, at its
        value at the midpoint. ``inference.time_scale`` chooses them, and says why.
    peak
        If given, the curve up to this x is a level of its own, as for deaths on the first day. It
        is the first coefficient, and no penalty ties it to the splines. Those then have one
        segment fewer, so that the size stays the same.
    """

    low: float
    high: float
    segments: int
    degree: int = 3
    order: int = 2
    shift: float | None = None
    flat: tuple[float, ...] = ()
    peak: float | None = None

    @cached_property
    def size(self) -> int:
        """The number of coefficients."""
        return self.segments + self.degree

    @cached_property
    def walk(self) -> Walk:
        return Walk(self.size, self.order, has_peak=self.peak is not None)

    @cached_property
    def spectrum(self) -> Spectrum:
        return _spectrum(self.walk)

    @property
    def can_peak(self) -> bool:
        """Whether the splines can spare a segment for the coefficient of a peak."""
        return self.segments > fewest_segments(self.degree, self.order)

    @cached_property
    def _spline_segments(self) -> int:
        return self.segments if self.peak is None else self.segments - 1

    @cached_property
    def knots(self) -> np.ndarray:
        """The knots from ``low`` to ``high``, in the unit of x."""
        count = self._spline_segments + 1
        if self.shift is None:
            return np.linspace(self.low, self.high, count)
        log_distances = np.linspace(0, self._log_distance(self.high), count)
        return self.low + (self.low + self.shift) * np.expm1(log_distances)

    def shared(self) -> "Axis":
        """The axis for ``save(data=False)``, which must reveal nobody's own value.

        Its ends and its shift were chosen as round numbers, so all stays. The fields are named one
        by one so that a new field is not published unawares.
        """
        return Axis(
            low=self.low,
            high=self.high,
            segments=self.segments,
            degree=self.degree,
            order=self.order,
            shift=self.shift,
            flat=self.flat,
            peak=self.peak,
        )

    def basis(self, x: np.ndarray) -> np.ndarray:
        """The basis functions at ``x``, as an array of shape ``(*x.shape, size)``.

        With a peak, the first is 1 up to the peak's end and 0 after it, and the splines are 0
        within the peak.
        """
        splines = self._splines_at(x)
        if self.peak is None:
            return splines
        end_of_peak = self.peak + EDGE_TOLERANCE * abs(self.peak)
        in_peak = (np.asarray(x) <= end_of_peak)[..., None]
        return np.concatenate([in_peak.astype(float), np.where(in_peak, 0.0, splines)], axis=-1)

    def _splines_at(self, x: np.ndarray) -> np.ndarray:
        if self.flat:
            x = self._to_midpoints_of_flat_bins(x)
        if self.shift is None:
            share_of_range = (x - self.low) / (self.high - self.low)
        else:
            share_of_range = self._log_distance(x) / self._log_distance(self.high)
        segments = self._spline_segments
        splines = _splines_on_whole_knots(segments, self.degree)
        return splines(np.clip(share_of_range, 0, 1) * segments)

    def _to_midpoints_of_flat_bins(self, x: np.ndarray) -> np.ndarray:
        """Move each x that lies in a flat bin (a, b] to its midpoint, and leave the others."""
        midpoints = midpoints_of(self.flat)
        bin_index = np.searchsorted(self.flat[1:], x * (1 - EDGE_TOLERANCE))
        return np.where(bin_index < len(midpoints), midpoints.take(bin_index, mode="clip"), x)

    def _log_distance(self, x: np.ndarray | float) -> np.ndarray:
        """``log(x + shift) - log(low + shift)``, or 0 below ``low``."""
        assert self.shift is not None
        return np.log1p(np.maximum(x - self.low, 0) / (self.low + self.shift))


# The missing axis of a one-dimensional problem: one constant function, never penalized.
FLAT = Axis(0.0, 1.0, segments=1, degree=0, order=1)


@lru_cache(maxsize=64)
def _splines_on_whole_knots(segments: int, degree: int) -> BSpline:
    """A function that gives all the B-splines over [0, segments], with a knot at each integer."""
    knots = np.arange(-degree, segments + degree + 1, dtype=float)
    return BSpline(knots, np.eye(segments + degree), degree)


@lru_cache(maxsize=64)
def _spectrum(walk: Walk) -> Spectrum:
    """Decompose a walk's penalty. Each eigenvector gets the sign that makes it end above 0."""
    differences = walk.differences()
    unpenalized = _null_space(walk)
    if not len(differences):
        vectors = unpenalized * np.sign(unpenalized[-1])
        return Spectrum(differences, np.zeros(walk.size), vectors, variance=np.nan)

    # The singular values of D resolve the smallest eigenvalues far better than D'D does.
    _, singular_values, right_vectors = np.linalg.svd(differences, full_matrices=False)
    positive_values = singular_values[::-1] ** 2
    penalized = right_vectors[::-1].T

    # The diagonal of the pseudo-inverse of D'D. A peak is no part of the walk.
    first_spline = int(walk.has_peak)
    marginal_variances = penalized[first_spline:] ** 2 @ (1 / positive_values)
    variance = float(np.exp(np.log(marginal_variances).mean()))

    values = np.append(np.zeros(unpenalized.shape[1]), positive_values)
    vectors = np.hstack([unpenalized, penalized])
    return Spectrum(differences, values, vectors * np.sign(vectors[-1]), variance)


def _null_space(walk: Walk) -> np.ndarray:
    """Orthonormal columns that span what D leaves free: the level, the trends, and any peak.

    An eigensolver would give any rotation of these. Building them from the polynomials, in order,
    keeps the level apart from the trends.
    """
    free = np.vander(np.linspace(-1, 1, walk.size), walk.order, increasing=True)
    if walk.has_peak:
        free = np.hstack([free, np.eye(walk.size, 1)])
    return np.linalg.qr(free).Q

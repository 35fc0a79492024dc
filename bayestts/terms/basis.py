"""B-splines on equal knots in x or in log(x + c), and the random walk on their coefficients."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from .._numbers import midpoints_of
from .._saved_names import saved_as


class Spectrum(NamedTuple):
    """``D'D = vectors @ diag(values) @ vectors.T``; the first values are exactly 0: those of
    the level, the other polynomials of the walk's order, and any peak.

    ``variance`` is the geometric mean of the diagonal of the pseudo-inverse of ``D'D``: the
    typical squared departure of the walk from a polynomial when rho is 1.
    """

    differences: np.ndarray
    values: np.ndarray
    vectors: np.ndarray
    variance: float


@saved_as("Axis")
@dataclass(frozen=True)
class Axis:
    """``segments + degree`` B-splines over [low, high], with a difference penalty.

    The knots are equally spaced in x or, with a ``shift``, in ``log(x + shift)``. Between the
    edges ``flat``, each bin is taken at its midpoint: see ``inference.time_scale``.

    Up to a ``peak``, the first coefficient is a level of its own, which no penalty ties to the
    splines. Those then have one segment fewer, so that the size stays the same.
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
        return self.segments + self.degree

    @cached_property
    def spectrum(self) -> Spectrum:
        return _spectrum(self.size, self.order, self.peak is not None)

    @property
    def can_peak(self) -> bool:
        """Whether the splines can spare a segment."""
        return self.segments > max(1, self.order + 1 - self.degree)

    @cached_property
    def _spline_segments(self) -> int:
        return self.segments - (self.peak is not None)

    @cached_property
    def knots(self) -> np.ndarray:
        """From ``low`` to ``high``."""
        if self.shift is None:
            return np.linspace(self.low, self.high, self._spline_segments + 1)
        return self.low + (self.low + self.shift) * np.expm1(
            np.linspace(0, self._log_distance(self.high), self._spline_segments + 1)
        )

    def shared(self) -> "Axis":
        """For a model to share. Its ends and its shift were chosen as round numbers."""
        walk = self.segments, self.degree, self.order
        return Axis(self.low, self.high, *walk, self.shift, self.flat, self.peak)

    def _log_distance(self, x: Any) -> Any:
        return np.log1p(np.maximum(x - self.low, 0) / (self.low + (self.shift or 0.0)))

    def basis(self, x: np.ndarray) -> np.ndarray:
        """The splines at ``x``, as an array of shape ``(*x.shape, size)``."""
        splines = self._splines_at(x)
        if self.peak is None:
            return splines
        in_peak = (np.asarray(x) <= self.peak + 1e-10 * abs(self.peak))[..., None]
        return np.concatenate([1.0 * in_peak, splines * ~in_peak], axis=-1)

    def _splines_at(self, x: np.ndarray) -> np.ndarray:
        if self.flat:
            middles = midpoints_of(self.flat)
            bin = np.searchsorted(self.flat[1:], x * (1 - 1e-10))
            x = np.where(bin < len(middles), middles.take(bin, mode="clip"), x)
        if self.shift is None:
            position = (x - self.low) / (self.high - self.low)
        else:
            position = self._log_distance(x) / self._log_distance(self.high)
        segments = self._spline_segments
        return _splines(segments, self.degree)(np.clip(position, 0, 1) * segments)


# The missing axis of a one-dimensional problem: one constant function, never penalized.
FLAT = Axis(0.0, 1.0, segments=1, degree=0, order=1)


@lru_cache(maxsize=64)
def _splines(segments: int, degree: int) -> BSpline:
    knots = np.arange(-degree, segments + degree + 1, dtype=float)
    return BSpline(knots, np.eye(segments + degree), degree)


@lru_cache(maxsize=64)
def _spectrum(size: int, order: int, has_peak: bool) -> Spectrum:
    differences = differences_of(size, order, has_peak)
    # Polynomials span the null space. Naming them keeps the level apart from the trends.
    free = np.vander(np.linspace(-1, 1, size), order, increasing=True)
    null = np.linalg.qr(np.hstack([free, np.eye(size, int(has_peak))]))[0]
    if not len(differences):
        return Spectrum(differences, np.zeros(size), null * np.sign(null[-1]), np.nan)
    # The singular values of D resolve the smallest eigenvalues far better than D'D does.
    _, singular, rows = np.linalg.svd(differences, full_matrices=False)
    values, rough = singular[::-1] ** 2, rows[::-1].T
    vectors = np.hstack([null, rough])
    variance = float(np.exp(np.log(rough[int(has_peak) :] ** 2 @ (1 / values)).mean()))
    values = np.append(np.zeros(null.shape[1]), values)
    return Spectrum(differences, values, vectors * np.sign(vectors[-1]), variance)


def differences_of(size: int, order: int, has_peak: bool) -> np.ndarray:
    """The matrix D of a random walk, which leaves out the coefficient of a peak."""
    return np.diff(np.eye(size)[int(has_peak) :], order, axis=0)

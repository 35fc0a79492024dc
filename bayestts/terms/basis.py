"""B-splines on equal knots in x or in log(x + c), and the random walk on their coefficients."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from .._numbers import midpoints_of
from .._saved_names import saved_as


class Spectrum(NamedTuple):
    """``D'D = vectors @ diag(values) @ vectors.T``; the first ``order`` values are exactly 0.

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
    """

    low: float
    high: float
    segments: int
    degree: int = 3
    order: int = 2
    shift: float | None = None
    flat: tuple[float, ...] = ()

    @cached_property
    def size(self) -> int:
        return self.segments + self.degree

    @cached_property
    def spectrum(self) -> Spectrum:
        return _spectrum(self.size, self.order)

    @cached_property
    def knots(self) -> np.ndarray:
        """From ``low`` to ``high``."""
        if self.shift is None:
            return np.linspace(self.low, self.high, self.segments + 1)
        return self.low + (self.low + self.shift) * np.expm1(
            np.linspace(0, self._log_distance(self.high), self.segments + 1)
        )

    def shared(self) -> "Axis":
        """For a model to share. Its ends and its shift were chosen as round numbers."""
        return Axis(
            self.low, self.high, self.segments, self.degree, self.order, self.shift, self.flat
        )

    def _log_distance(self, x: Any) -> Any:
        return np.log1p(np.maximum(x - self.low, 0) / (self.low + (self.shift or 0.0)))

    def basis(self, x: np.ndarray) -> np.ndarray:
        """The splines at ``x``, as an array of shape ``(*x.shape, size)``."""
        if self.flat:
            middles = midpoints_of(self.flat)
            bin = np.searchsorted(self.flat[1:], x * (1 - 1e-10))
            x = np.where(bin < len(middles), middles.take(bin, mode="clip"), x)
        if self.shift is None:
            position = (x - self.low) / (self.high - self.low)
        else:
            position = self._log_distance(x) / self._log_distance(self.high)
        return _splines(self.segments, self.degree)(np.clip(position, 0, 1) * self.segments)


# The missing axis of a one-dimensional problem: one constant function, never penalized.
FLAT = Axis(0.0, 1.0, segments=1, degree=0, order=1)


@lru_cache(maxsize=64)
def _splines(segments: int, degree: int) -> BSpline:
    knots = np.arange(-degree, segments + degree + 1, dtype=float)
    return BSpline(knots, np.eye(segments + degree), degree)


@lru_cache(maxsize=64)
def _spectrum(size: int, order: int) -> Spectrum:
    differences = np.diff(np.eye(size), order, axis=0)
    # Polynomials span the null space. Naming them keeps the level apart from the trends.
    null = np.linalg.qr(np.vander(np.linspace(-1, 1, size), order, increasing=True))[0]
    if size == order:
        return Spectrum(differences, np.zeros(size), null * np.sign(null[-1]), np.nan)
    # The singular values of D resolve the smallest eigenvalues far better than D'D does.
    _, singular, rows = np.linalg.svd(differences, full_matrices=False)
    values, rough = singular[::-1] ** 2, rows[::-1].T
    vectors = np.hstack([null, rough])
    variance = float(np.exp(np.log(rough**2 @ (1 / values)).mean()))
    return Spectrum(
        differences, np.append(np.zeros(order), values), vectors * np.sign(vectors[-1]), variance
    )

"""Bins over the two time scales, and the open group among them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..._errors import DataError
from ..._saved_names import restored, saved_as, saved_fields

MAX_BINS_PER_AXIS = 2_000
MAX_BINS = 250_000
MAX_CELLS = 20_000_000
# A value this close to an edge, in bin widths, is on it.
ON_EDGE = 1e-9


def snapped(position: Any) -> Any:
    """Positions in bin widths, moved onto an edge where they miss it only by rounding."""
    nearest = np.rint(position)
    return np.where(np.abs(position - nearest) < ON_EDGE, nearest, position)


@saved_as("Bins")
@dataclass(frozen=True)
class Bins:
    """Equal bins from ``low`` that cover the range up to ``limit``; the last may reach past it."""

    low: float
    limit: float
    width: float

    @cached_property
    def reach(self) -> float:
        """The range in bin widths."""
        return float(self.position(self.limit))

    @property
    def count(self) -> int:
        return max(1, int(np.ceil(self.reach)))

    @property
    def high(self) -> float:
        return self.limit if self.reach == self.count else self.low + self.count * self.width

    @property
    def edges(self) -> np.ndarray:
        return _tidy(np.linspace(self.low, self.high, self.count + 1))

    @property
    def midpoints(self) -> np.ndarray:
        return _tidy(self.low + self.width * (np.arange(self.count) + 0.5))

    @property
    def widths(self) -> np.ndarray:
        return np.full(self.count, self.width)

    def position(self, x: Any) -> Any:
        """How many bin widths ``x`` lies above ``low``."""
        return snapped((x - self.low) / self.width)

    def at(self, position: Any) -> Any:
        """The inverse of ``position``."""
        return self.low + position * self.width

    def __str__(self) -> str:
        return f"{self.low:g} to {self.high:g} in {self.count} bins of {self.width:g}"


@saved_as("UnequalBins")
@dataclass(frozen=True)
class UnequalBins:
    """Bins between any increasing ``breaks``, with the interface of ``Bins``."""

    breaks: tuple[float, ...]

    @property
    def low(self) -> float:
        return self.breaks[0]

    @property
    def high(self) -> float:
        return self.breaks[-1]

    @property
    def count(self) -> int:
        return len(self.breaks) - 1

    limit, reach = high, count

    @property
    def edges(self) -> np.ndarray:
        return np.array(self.breaks)

    @property
    def midpoints(self) -> np.ndarray:
        return _tidy(self.edges[:-1] + self.widths / 2)

    @property
    def widths(self) -> np.ndarray:
        return np.diff(self.breaks)

    def position(self, x: Any) -> Any:
        """The number of bins below ``x``, with a fraction. The outer bins repeat beyond them."""
        edges = self.edges
        bin = np.searchsorted(edges[1:-1], x)
        return snapped(bin + (x - edges[bin]) / self.widths[bin])

    def at(self, position: Any) -> Any:
        bin = np.clip(position, 0, self.count - 1).astype(np.intp)
        return self.edges[bin] + (position - bin) * self.widths[bin]

    def __str__(self) -> str:
        widths = dict.fromkeys(f"{x:.3g}" for x in (self.widths[0], self.widths.max()))
        return f"{self.low:g} to {self.high:g} in {self.count} bins of {' up to '.join(widths)}"


TimeBins = Bins | UnequalBins


def within(values: np.ndarray, bins: TimeBins) -> np.ndarray:
    """Which values lie in the range that the basis spans."""
    position = bins.position(values)
    return (position >= 0) & (position <= bins.count)


def _tidy(values: np.ndarray) -> np.ndarray:
    """Round off the last digits, so that a midpoint can be selected as 0.15."""
    return np.round(values, 12 - int(np.floor(np.log10(np.abs(values).max() or 1.0))))


@dataclass(frozen=True)
class Grid:
    """The fine bins. Data on one time scale have no ``u``, and their arrays have a single row.

    ``open`` is the range of fine rows that the data know only as one row, their last. The people in
    a row lie on average ``u_offset`` from its midpoint: exact ages of 70 in the bin [70, 71) have
    an offset of -0.5.
    """

    u: Bins | None
    s: TimeBins
    open: tuple[int, int] | None = None
    u_offset: float = 0.0

    @property
    def shape(self) -> tuple[int, int]:
        """Of the observed arrays."""
        return (self.open[0] + 1 if self.open else len(self.fine_u)), self.s.count

    @property
    def fine_u(self) -> np.ndarray:
        """The u at which each fine row's hazard is taken."""
        return np.zeros(1) if self.u is None else self.u.midpoints + self.u_offset

    @property
    def u_edges(self) -> np.ndarray:
        """Of the observed rows."""
        assert self.u is not None
        edges = self.u.edges
        return np.append(edges[: self.open[0] + 1], edges[self.open[1]]) if self.open else edges

    @property
    def observed_u(self) -> np.ndarray:
        if self.open is None:
            return self.fine_u
        return np.append(self.fine_u[: self.open[0]], self.u_edges[-2:].mean())

    @property
    def grouping(self) -> np.ndarray:
        """The 0/1 matrix that adds fine rows up to observed rows."""
        matrix = np.eye(self.shape[0], len(self.fine_u))
        if self.open:
            matrix[-1, slice(*self.open)] = 1
        return matrix

    def coords(self) -> dict[str, np.ndarray]:
        """The observed bins' midpoints."""
        return {**({} if self.u is None else {"u": self.observed_u}), "s": self.s.midpoints}

    def check_size(self, layers: int) -> None:
        """Refuse, before anything is allocated, a grid too large for ``layers`` arrays."""
        counts = [1.0 if bins is None else float(np.ceil(bins.reach)) for bins in (self.u, self.s)]
        size = counts[0] * counts[1]
        if max(counts) > MAX_BINS_PER_AXIS or not size <= min(MAX_BINS, MAX_CELLS / layers):
            raise DataError(
                f"The grid would have {counts[0]:,.8g} x {counts[1]:,.8g} bins, for {layers} "
                f"causes and groups. The limits are {MAX_BINS_PER_AXIS:,} bins along an axis, "
                f"{MAX_BINS:,} in the grid and {MAX_CELLS:,} over all causes and groups. Use a "
                "larger width, in the unit of the data, or narrower ranges."
            )

    def to_spec(self) -> dict[str, Any]:
        axes = {"u": self.u and saved_fields(self.u), "s": saved_fields(self.s)}
        return axes | {"open": self.open, "u_offset": self.u_offset}

    @classmethod
    def from_spec(cls, spec: dict[str, Any]) -> Self:
        u, s, rows = spec["u"], spec["s"], spec["open"]
        s = UnequalBins(tuple(s["breaks"])) if "breaks" in s else restored("Bins", s)
        return cls(u and restored("Bins", u), s, rows and (rows[0], rows[1]), spec["u_offset"])

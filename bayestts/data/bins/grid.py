"""Bins along one time scale, and the grid that the bins of u and of s make together.

Much of the package measures a time by its *position*: the number of bins below it, with a
fraction. Position 2.5 is the middle of the third bin, whether or not the bins are equally wide.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..._errors import DataError
from ..._saved_names import restored, saved_as, saved_fields
from ..._types import Spec

# Limits on the grid, so that a width in the wrong unit is refused before it exhausts the memory.
# They count the bins along u or s, those of the grid, and those over all causes and groups.
MAX_BINS_PER_AXIS = 2_000
MAX_BINS = 250_000
MAX_CELLS = 20_000_000
# A value this close to an edge, in bin widths, is on it.
ON_EDGE = 1e-9


def snapped(position: np.ndarray | float) -> np.ndarray:
    """Positions in bin widths, moved onto an edge where they miss it only by a rounding error."""
    nearest = np.rint(position)
    return np.where(np.abs(position - nearest) < ON_EDGE, nearest, position)


@saved_as("Bins")
@dataclass(frozen=True)
class Bins:
    """Equal bins from ``low`` that cover the range up to ``limit``.

    If the width does not go evenly into that range, the last bin reaches past ``limit``, to
    ``high``. The data are still cut at ``limit``.
    """

    low: float
    limit: float
    width: float

    @cached_property
    def reach(self) -> float:
        """The position of ``limit``, which is the length of the range in bin widths."""
        return float(self.position(self.limit))

    @property
    def count(self) -> int:
        return max(1, int(np.ceil(self.reach)))

    @property
    def high(self) -> float:
        """The upper edge of the last bin."""
        return self.limit if self.reach == self.count else self.low + self.count * self.width

    @property
    def edges(self) -> np.ndarray:
        return _without_rounding_errors(np.linspace(self.low, self.high, self.count + 1))

    @property
    def midpoints(self) -> np.ndarray:
        return _without_rounding_errors(self.low + self.width * (np.arange(self.count) + 0.5))

    @property
    def widths(self) -> np.ndarray:
        return np.full(self.count, self.width)

    def position(self, x: np.ndarray | float) -> np.ndarray:
        """How many bin widths ``x`` lies above ``low``."""
        return snapped((x - self.low) / self.width)

    def at(self, position: np.ndarray) -> np.ndarray:
        """The times at some positions: the inverse of ``position``."""
        return self.low + position * self.width

    def __str__(self) -> str:
        return f"{self.low:g} to {self.high:g} in {self.count} bins of width {self.width:g}"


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
    def limit(self) -> float:
        """Where the data are cut. Unequal bins never reach past that."""
        return self.high

    @property
    def count(self) -> int:
        return len(self.breaks) - 1

    @property
    def reach(self) -> int:
        """The position of ``limit``."""
        return self.count

    @property
    def edges(self) -> np.ndarray:
        return np.array(self.breaks)

    @property
    def midpoints(self) -> np.ndarray:
        return _without_rounding_errors(self.edges[:-1] + self.widths / 2)

    @property
    def widths(self) -> np.ndarray:
        return np.diff(self.breaks)

    def position(self, x: np.ndarray | float) -> np.ndarray:
        """The number of bins below ``x``, with a fraction. The outer bins repeat beyond them."""
        edges = self.edges
        bin = np.searchsorted(edges[1:-1], x)
        return snapped(bin + (x - edges[bin]) / self.widths[bin])

    def at(self, position: np.ndarray) -> np.ndarray:
        """The times at some positions: the inverse of ``position``."""
        bin = np.clip(position, 0, self.count - 1).astype(np.intp)
        return self.edges[bin] + (position - bin) * self.widths[bin]

    def __str__(self) -> str:
        first = f"{self.widths[0]:.3g}"
        widest = f"{self.widths.max():.3g}"
        narrow = f"{self.widths.min():.3g}" if first == widest else first
        widths = f"width {narrow}" if narrow == widest else f"widths from {narrow} to {widest}"
        return f"{self.low:g} to {self.high:g} in {self.count} bins of {widths}"


TimeBins = Bins | UnequalBins


def within(values: np.ndarray, bins: TimeBins) -> np.ndarray:
    """Which values lie between the outer edges, and so in the range that the splines span."""
    position = bins.position(values)
    return (position >= 0) & (position <= bins.count)


def _without_rounding_errors(values: np.ndarray) -> np.ndarray:
    """Round to 13 digits of the largest value, so that a midpoint can be selected as 0.15."""
    largest = np.abs(values).max()
    exponent = int(np.floor(np.log10(largest))) if largest else 0
    return np.round(values, 12 - exponent)


@dataclass(frozen=True)
class Grid:
    """The bins of both time scales. Each bin of ``u`` is a row, and each bin of ``s`` a column.

    Data on one time scale have no ``u``, and their arrays have a single row.

    The hazard is modelled on the *fine* rows, which are the bins of ``u``. The data are counted
    on the *observed* rows. These differ only if there is an open group, such as "90 or older":
    ``open`` is then the (start, stop) of the fine rows that the data know as one row, their last.

    The people in a row lie on average ``u_offset`` from its midpoint: exact ages of 70 in the bin
    [70, 71) have an offset of -0.5.

    With a ``u_shift``, the bins of u are equal in ``log(u + u_shift)``, and so will its knots be.
    """

    u: TimeBins | None
    s: TimeBins
    open: tuple[int, int] | None = None
    u_offset: float = 0.0
    u_shift: float | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of observed rows and of bins of s."""
        rows = self.open[0] + 1 if self.open else len(self.fine_u)
        return rows, self.s.count

    @property
    def fine_u(self) -> np.ndarray:
        """The u at which each fine row's hazard is taken."""
        return np.zeros(1) if self.u is None else self.u.midpoints + self.u_offset

    @property
    def u_edges(self) -> np.ndarray:
        """The edges of the observed rows. The last two are those of any open group."""
        assert self.u is not None
        edges = self.u.edges
        if self.open is None:
            return edges
        start, stop = self.open
        return np.append(edges[: start + 1], edges[stop])

    @property
    def observed_u(self) -> np.ndarray:
        """The u that labels each observed row. An open group gets the middle of its range."""
        if self.open is None:
            return self.fine_u
        return np.append(self.fine_u[: self.open[0]], self.u_edges[-2:].mean())

    @property
    def grouping(self) -> np.ndarray:
        """The 0/1 matrix (observed rows, fine rows) that adds fine rows up to observed ones."""
        matrix = np.eye(self.shape[0], len(self.fine_u))
        if self.open:
            start, stop = self.open
            matrix[-1, start:stop] = 1
        return matrix

    def coords(self) -> dict[str, np.ndarray]:
        """The coordinates that label the observed bins."""
        if self.u is None:
            return {"s": self.s.midpoints}
        return {"u": self.observed_u, "s": self.s.midpoints}

    def check_size(self, layers: int) -> None:
        """Refuse a grid that is too large, before anything is allocated.

        ``layers`` is the number of causes times that of groups.
        """
        # As floats, because an absurd width can make them infinite.
        rows = 1.0 if self.u is None else float(np.ceil(self.u.reach))
        columns = float(np.ceil(self.s.reach))
        is_small_enough = rows * columns <= min(MAX_BINS, MAX_CELLS / layers)
        if max(rows, columns) > MAX_BINS_PER_AXIS or not is_small_enough:
            raise DataError(
                f"The grid would have {rows:,.8g} x {columns:,.8g} bins, for {layers} "
                f"causes and groups. The limits are {MAX_BINS_PER_AXIS:,} bins along an axis, "
                f"{MAX_BINS:,} in the grid and {MAX_CELLS:,} over all causes and groups. Use a "
                "larger width, in the unit of the data, or narrower ranges."
            )

    def to_spec(self) -> Spec:
        """The grid as it is saved."""
        return {
            "u": None if self.u is None else saved_fields(self.u),
            "s": saved_fields(self.s),
            "open": self.open,
            "u_offset": self.u_offset,
            "u_shift": self.u_shift,
        }

    @classmethod
    def from_spec(cls, spec: Spec) -> Self:
        """The reverse of ``to_spec``."""
        open_rows = spec["open"]
        return cls(
            u=None if spec["u"] is None else _bins_from_spec(spec["u"]),
            s=_bins_from_spec(spec["s"]),
            open=None if open_rows is None else (open_rows[0], open_rows[1]),
            u_offset=spec["u_offset"],
            u_shift=spec.get("u_shift"),  # older files have none
        )


def _bins_from_spec(spec: Spec) -> TimeBins:
    if "breaks" in spec:
        return UnequalBins(tuple(spec["breaks"]))
    bins: Bins = restored("Bins", spec)
    return bins

"""Counts in groups with any edges, and the fine bins that they are to be spread over.

``Grouping`` is one axis, and ``Grouped`` all of a PCLM's data. The functions after them check a
user's arguments. The first axis is always called u, and the second, if there is one, s.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._arguments import as_list, finite_number
from .._errors import DataError
from .._numbers import midpoints_of
from .._saved_names import restored, saved_as, saved_fields
from .._types import Spec
from ..data.bins.grid import Bins, Grid

# The most numbers in an array that the solver makes with a row for each group.
MAX_GROUP_ENTRIES = 50_000_000

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


@saved_as("Grouping")
@dataclass(frozen=True)
class Grouping:
    """One axis: the groups' ``edges``, and fine bins of one ``width`` that span them."""

    edges: tuple[float, ...]
    width: float
    name: str | None = None  # the user's name for the axis, such as "age"

    @classmethod
    def checked(
        cls, edges: ArrayLike, width: float | None, *, edges_name: str, width_name: str
    ) -> Self:
        """Check a user's edges and width, whose arguments have these names.

        Without a ``width``, the fine bins are as wide as the narrowest group.
        """
        values = _finite_array(edges, edges_name)
        if values.ndim != 1 or len(values) < 3 or not (np.diff(values) > 0).all():
            raise DataError(
                f"{edges_name} must be three or more increasing numbers, not {edges!r}."
            )
        if width is None:
            width = float(f"{np.diff(values).min():.12g}")  # without the difference's rounding
        grouping = cls(tuple(values.tolist()), finite_number(width, width_name, positive=True))
        if not grouping.bins.reach.is_integer():
            raise DataError(
                f"{width_name}={width:g} does not go evenly into the range of {edges_name}, "
                f"{values[0]:g} to {values[-1]:g}. Change it, or the last edge."
            )
        return grouping

    @cached_property
    def bins(self) -> Bins:
        """The fine bins."""
        return Bins(self.edges[0], self.edges[-1], self.width)

    @property
    def centres(self) -> np.ndarray:
        """The midpoints of the groups."""
        return midpoints_of(self.edges)

    def matrix(self) -> np.ndarray:
        """The composition matrix (groups, bins): the share of each fine bin in each group."""
        edges_in_bins = self.bins.position(np.array(self.edges))
        share_below_edge = np.clip(edges_in_bins[:, None] - np.arange(self.bins.count), 0, 1)
        return np.diff(share_below_edge, axis=0)


@dataclass(frozen=True)
class Grouped:
    """A PCLM's data. In one dimension there is no ``s``, and the arrays have a single column."""

    counts: np.ndarray  # (u groups, s groups)
    u: Grouping
    s: Grouping | None
    exposure: np.ndarray | None = None  # (u bins, s bins), so already ungrouped

    @property
    def axes(self) -> dict[str, Grouping]:
        """The axes that there are, by the names of their dimensions."""
        return {"u": self.u} if self.s is None else {"u": self.u, "s": self.s}

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of fine bins along u and s."""
        along_s = 1 if self.s is None else self.s.bins.count
        return self.u.bins.count, along_s

    @property
    def midpoints(self) -> tuple[np.ndarray, np.ndarray]:
        """The fine bins' midpoints along u and s."""
        along_s = np.zeros(1) if self.s is None else self.s.bins.midpoints
        return self.u.bins.midpoints, along_s

    @property
    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """The composition matrices of u and s."""
        along_s = np.eye(1) if self.s is None else self.s.matrix()
        return self.u.matrix(), along_s

    @property
    def fine_coords(self) -> dict[str, np.ndarray]:
        """The coordinates of a result on the fine bins."""
        return {dim: axis.bins.midpoints for dim, axis in self.axes.items()}

    def labelled(self, result: Labelled) -> Labelled:
        """Put the user's names of the axes on the coordinates of ``result``, and return it."""
        for dim, axis in self.axes.items():
            if axis.name is not None:
                result[dim].attrs["long_name"] = axis.name
        return result

    def to_stored(self) -> tuple[Spec, xr.Dataset]:
        """For a saved fit: the axes in types that JSON keeps, and the arrays."""
        spec = {dim: saved_fields(axis) for dim, axis in self.axes.items()}
        arrays = {"counts": (("u_group", "s_group"), self.counts)}
        if self.exposure is not None:
            arrays["exposure"] = (("u", "s"), self.exposure)
        return spec, xr.Dataset(arrays, self.fine_coords)

    @classmethod
    def from_stored(cls, spec: Spec, arrays: xr.Dataset) -> Self:
        """The inverse of ``to_stored``."""
        axes = {
            dim: restored("Grouping", fields | {"edges": tuple(fields["edges"])})
            for dim, fields in spec.items()
        }
        exposure = arrays["exposure"].values if "exposure" in arrays else None
        return cls(arrays["counts"].values, u=axes["u"], s=axes.get("s"), exposure=exposure)


def read_grouped(
    counts: ArrayLike,
    edges: ArrayLike,
    width: float,
    s_edges: ArrayLike | None,
    s_width: float | None,
) -> Grouped:
    """Check a user's grouped counts. The arguments are those of ``PCLM``."""
    values = amounts(counts, "counts")
    if values.ndim not in (1, 2):
        raise DataError(f"counts must have one or two dimensions, not the shape {values.shape}.")
    if values.ndim == 1 and (s_edges is not None or s_width is not None):
        raise DataError("s_edges and s_width need counts in two dimensions, (groups, s groups).")
    u = Grouping.checked(edges, width, edges_name="edges", width_name="width")
    s = None
    if values.ndim == 2:
        if s_edges is None:
            s_edges = np.arange(values.shape[1] + 1)
        s = Grouping.checked(s_edges, s_width, edges_name="s_edges", width_name="s_width")

    grouped = Grouped(values.reshape(len(values), -1), u, s)
    expected_shape = tuple(len(axis.edges) - 1 for axis in grouped.axes.values())
    if values.shape != expected_shape:
        raise DataError(
            f"counts has the shape {values.shape}, but the edges make {expected_shape} groups. "
            "Give one more edge than groups, closing an open last group at a value that nobody "
            "exceeds."
        )
    # The fine bins have the same limit on their number as those of a hazard model.
    s_bins = Bins(0, 1, 1) if s is None else s.bins
    Grid(u.bins, s_bins).check_size(1)
    if not values.any():
        raise DataError("All the counts are 0, so there is nothing to ungroup.")
    return grouped


def named(
    data: Grouped,
    names: str | Sequence[str] | None,
    counts: ArrayLike,
    edges: tuple[ArrayLike, ArrayLike | None],
) -> Grouped:
    """``data`` with a user's ``names`` for its axes.

    By default they are those that the user's ``counts``, or else their ``edges`` of u and s, carry
    as pandas or xarray objects.
    """
    if names is None:
        axis_names = [
            of_counts if of_counts else getattr(axis_edges, "name", None)
            for of_counts, axis_edges in zip(_names_of_axes(counts), edges, strict=False)
        ]
    else:
        axis_names = as_list(names)
        if len(axis_names) != len(data.axes):
            raise DataError(
                f"names must have one name for each dimension of counts, not {names!r}."
            )
    axes = data.axes
    for dim, name in zip(data.axes, axis_names, strict=False):
        if name is not None:
            axes[dim] = replace(axes[dim], name=str(name))
    return replace(data, u=axes["u"], s=axes.get("s"))


def _names_of_axes(counts: ArrayLike) -> list[Hashable]:
    """What a pandas or xarray object calls its axes; None for each axis of a plain array."""
    if isinstance(counts, (pd.Series, pd.DataFrame)):
        return [axis.name for axis in counts.axes]
    if isinstance(counts, xr.DataArray):
        return [counts[dim].attrs.get("long_name", dim) for dim in counts.dims]
    return [None, None]


def amounts(values: ArrayLike, name: str) -> np.ndarray:
    """A copy of a user's counts or exposures, which must be finite and not negative."""
    array = _finite_array(values, name)
    if (array < 0).any():
        raise DataError(f"{name} is negative at {_first_position(array < 0)}.")
    return array


def _finite_array(values: ArrayLike, name: str) -> np.ndarray:
    """A copy of the user's argument of this ``name``, as finite floats."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"{name} must be an array of numbers, without missing values.") from None
    if not np.isfinite(array).all():
        message = f"{name} is missing or infinite at {_first_position(~np.isfinite(array))}."
        if "edges" in name:
            message += " Close an open last group at a value that nobody exceeds."
        raise DataError(message)
    return array


def _first_position(faulty: np.ndarray) -> str:
    """Words for where a mask is first true, such as "position [2, 0]"."""
    return f"position {np.argwhere(np.atleast_1d(faulty))[0].tolist()}"

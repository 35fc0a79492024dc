"""Counts in groups with any edges, and the fine bins that they are to be spread over."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from .._arguments import as_list, finite_number
from .._errors import DataError
from .._numbers import midpoints_of
from .._saved_names import restored, saved_as, saved_fields
from ..data.bins.grid import Bins, Grid

MAX_GROUP_ENTRIES = 50_000_000

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


@saved_as("Grouping")
@dataclass(frozen=True)
class Grouping:
    """One axis: the groups' ``edges``, and equally wide fine bins that span them."""

    edges: tuple[float, ...]
    width: float
    name: str | None = None

    @classmethod
    def of(cls, edges: Any, width: Any, names: tuple[str, str]) -> Self:
        """Check a user's edges and width, whose arguments have these ``names``."""
        values = _numbers(edges, names[0])
        if values.ndim != 1 or len(values) < 3 or not (np.diff(values) > 0).all():
            raise DataError(f"{names[0]} must be three or more increasing numbers, not {edges!r}.")
        if width is None:
            width = float(f"{np.diff(values).min():.12g}")
        result = cls(tuple(values.tolist()), finite_number(width, names[1], positive=True))
        if not result.bins.reach.is_integer():
            raise DataError(
                f"{names[1]}={width:g} does not go evenly into the range of {names[0]}, "
                f"{values[0]:g} to {values[-1]:g}. Change it, or the last edge."
            )
        return result

    @cached_property
    def bins(self) -> Bins:
        return Bins(self.edges[0], self.edges[-1], self.width)

    @property
    def centres(self) -> np.ndarray:
        return midpoints_of(self.edges)

    def matrix(self) -> np.ndarray:
        """The share of each fine bin that lies in each group: (groups, bins)."""
        position = self.bins.position(np.array(self.edges))
        return np.diff(np.clip(position[:, None] - np.arange(self.bins.count), 0, 1), axis=0)


@dataclass(frozen=True)
class Grouped:
    """``counts`` is (u groups, s groups) and ``exposure`` (u bins, s bins), if there is any.

    In one dimension there is no ``s``, and the arrays have a single column.
    """

    counts: np.ndarray
    u: Grouping
    s: Grouping | None
    exposure: np.ndarray | None = None

    @property
    def axes(self) -> dict[str, Grouping]:
        return {"u": self.u} if self.s is None else {"u": self.u, "s": self.s}

    @property
    def shape(self) -> tuple[int, int]:
        """Of the fine bins."""
        return self.u.bins.count, 1 if self.s is None else self.s.bins.count

    @property
    def midpoints(self) -> tuple[np.ndarray, np.ndarray]:
        return self.u.bins.midpoints, np.zeros(1) if self.s is None else self.s.bins.midpoints

    def labelled(self, result: Labelled) -> Labelled:
        """``result`` with the user's names on its coordinates."""
        for dim, axis in self.axes.items():
            if axis.name is not None:
                result[dim].attrs["long_name"] = axis.name
        return result

    @property
    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        return self.u.matrix(), np.eye(1) if self.s is None else self.s.matrix()

    def to_stored(self) -> tuple[dict[str, Any], xr.Dataset]:
        arrays = {"counts": (("u_group", "s_group"), self.counts)}
        if self.exposure is not None:
            arrays["exposure"] = ("u", "s"), self.exposure
        coords = {name: axis.bins.midpoints for name, axis in self.axes.items()}
        spec = {name: saved_fields(axis) for name, axis in self.axes.items()}
        return spec, xr.Dataset(arrays, coords)

    @classmethod
    def from_stored(cls, spec: dict[str, Any], arrays: xr.Dataset) -> Self:
        axes = {
            name: restored("Grouping", x | {"edges": tuple(x["edges"])}) for name, x in spec.items()
        }
        exposure = arrays["exposure"].values if "exposure" in arrays else None
        return cls(arrays["counts"].values, axes["u"], axes.get("s"), exposure)


def read_grouped(counts: Any, edges: Any, width: Any, s_edges: Any, s_width: Any) -> Grouped:
    """Check a user's grouped counts."""
    values = amounts(counts, "counts")
    if values.ndim not in (1, 2):
        raise DataError(f"counts must have one or two dimensions, not the shape {values.shape}.")
    if values.ndim == 1 and (s_edges is not None or s_width is not None):
        raise DataError("s_edges and s_width need counts in two dimensions, (groups, s groups).")
    u, s = Grouping.of(edges, width, ("edges", "width")), None
    if values.ndim == 2:
        s_edges = np.arange(values.shape[1] + 1) if s_edges is None else s_edges
        s = Grouping.of(s_edges, s_width, ("s_edges", "s_width"))
    grouped = Grouped(values.reshape(len(values), -1), u, s)
    expected = tuple(len(axis.edges) - 1 for axis in grouped.axes.values())
    if values.shape != expected:
        raise DataError(
            f"counts has the shape {values.shape}, but the edges make {expected} groups. Give one "
            "more edge than groups, closing an open last group at a value that nobody exceeds."
        )
    Grid(u.bins, Bins(0, 1, 1) if s is None else s.bins).check_size(1)
    if not values.any():
        raise DataError("All the counts are 0, so there is nothing to ungroup.")
    return grouped


def named(data: Grouped, names: Any, counts: Any, edges: tuple[Any, Any]) -> Grouped:
    """``data`` with the axes' ``names``, or else with those that the counts or edges carry."""
    if names is None:
        own: list[Any] = [None, None]
        if isinstance(counts, (pd.Series, pd.DataFrame)):
            own = [axis.name for axis in counts.axes]
        elif isinstance(counts, xr.DataArray):
            own = [counts[dim].attrs.get("long_name", dim) for dim in counts.dims]
        found = [x or getattr(y, "name", None) for x, y in zip(own, edges, strict=False)]
    elif len(found := as_list(names)) != len(data.axes):
        raise DataError(f"names must have one name for each dimension of counts, not {names!r}.")
    pairs = zip(data.axes.items(), found, strict=False)
    axes: Any = {dim: replace(axis, name=str(x)) for (dim, axis), x in pairs if x is not None}
    return replace(data, **axes)


def _numbers(values: Any, name: str) -> np.ndarray:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"{name} must be an array of numbers, without missing values.") from None
    if not np.isfinite(array).all():
        advice = " Close an open last group at a value that nobody exceeds." * ("edges" in name)
        raise DataError(f"{name} is missing or infinite at {_first(~np.isfinite(array))}.{advice}")
    return array


def amounts(values: Any, name: str) -> np.ndarray:
    """A copy of counts or exposures, which must be finite and not negative."""
    array = _numbers(values, name)
    if (array < 0).any():
        raise DataError(f"{name} is negative at {_first(array < 0)}.")
    return array


def _first(faulty: np.ndarray) -> str:
    return f"position {np.argwhere(np.atleast_1d(faulty))[0].tolist()}"

"""Binned data with their labels: all that a model without covariates needs.

``BinnedData`` is what the rest of the package calls the *table*. ``prepare`` and ``from_counts``
make it, models fit it, and every fit keeps and saves it. Users see it through ``LexisData``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Literal, Self, TypedDict

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._errors import DataError, DataWarning, warn
from .._saved_names import NAMES, restored, saved_as, saved_fields
from .._types import Coords, Spec
from ..io.columns import Label, label_array, listing
from ..records.groups import Groups
from ..records.rounding import Rounding
from .background import Background
from .bins.grid import Grid
from .incomplete import Incomplete
from .steps.counts import StepCounts
from .weighting import Weighting

EVENT_DIMS = ("group", "cause", "u", "s")
EXPOSURE_DIMS = ("group", "u", "s")
# The dimensions of the arrays of ``OpenCounts``, by their saved names.
_OPEN_DIMS = {
    "entrants": ("group", "u"),
    "at_risk": ("group", "u", "s_edge"),
    "waiting": ("group", "s"),
}


class Roles(TypedDict, total=False):
    """How the records were read, so that a frame given to the fit later is read in the same way.

    It is saved with these keys. A table from counts has at most ``own_bins``.
    """

    # The name of the column that had each role: "s", "event", "u", "entry" and so on.
    columns: dict[str, str]
    # The labels that the user gave for the censored, with "" for a blank. None is the default.
    censored: list[Label] | None
    # Those for an unknown cause, if there were any.
    unknown: list[Label]
    causes: list[Label]
    # Whether the user set the range of s, by ``s_range`` or ``s_edges``.
    own_bins: bool
    # Whether the bins within that range are the default ones, which grow.
    default_bins: bool
    # Whether the weights are sampling weights.
    sampled: bool
    # Ages in completed years have gained half a year.
    ages: Literal["completed", "exact"]
    # For a later state of a multi-state model: the covariate that holds ages in completed years.
    completed_covariate: str
    # For a fit that was saved without its data: that it keeps no single person's values.
    coarse: bool


@dataclass(frozen=True)
class FineCounts:
    """Events and exposure between finer ``edges`` of s, to check a fit inside its own bins."""

    edges: np.ndarray
    events: np.ndarray
    exposure: np.ndarray

    def of_groups(self, rows: list[int]) -> Self:
        return replace(self, events=self.events[rows], exposure=self.exposure[rows])


@saved_as("OpenCounts")
@dataclass(frozen=True)
class OpenCounts:
    """What is needed to share an open group, such as "90 or older", out among its ages.

    Attributes
    ----------
    entrants : (group, u)
        The number of people in each row of the grid. The open group is the last.
    at_risk : (group, u, edge of s)
        The number at risk just after each edge.
    waiting : (group, s)
        The mean time that the open group's people spend in each bin before their late entry.
    """

    entrants: np.ndarray
    at_risk: np.ndarray
    waiting: np.ndarray

    def of_groups(self, rows: list[int]) -> Self:
        return type(self)(self.entrants[rows], self.at_risk[rows], self.waiting[rows])


@dataclass(frozen=True)
class BinnedData:
    """Events and time at risk on the observed bins of a grid.

    Every array has all its dimensions, even if there is one group or no u.

    Attributes
    ----------
    names
        The user's words for "u", "s" and "t".
    events : (group, cause, u, s)
    exposure : (group, u, s)
        The time at risk. A fit that was saved without its data has NaN here and for the events.
    report
        The rows that were dropped, cut or adjusted: a ``ReportLine`` for each reason.
    opening
        The counts for an open group, if there is one.
    fine
        The counts on finer bins, or on the same bins if there are no finer ones.
    censored
        What was taken as censored, in words. Counts and files of format 1 lack it.
    background
        The general population's mortality, for a model of the excess hazard.
    roles
        How the records were read. ``Roles`` has the keys.
    spread : (group, u)
        After two-step ungrouping, marks the rows that were in the open group.
    on_round_times : (group, time)
        The numbers at risk at the ``RoundTimes``, if the table was made from records.
    incomplete
        Set if any event lies in an interval or has an unknown cause. ``events`` and ``exposure``
        then have those events spread evenly over their intervals, and over the causes as the
        known ones are. They only describe the data, and are not fitted.
    rounding, steps
        How the times were read, and the events that are known only to a step.
    weighting
        Whom the counts stand for, if the records had weights, clusters or strata.
    """

    grid: Grid
    causes: tuple[Label, ...]
    groups: Groups
    names: dict[str, str]
    events: np.ndarray
    exposure: np.ndarray
    report: list[Spec] = field(default_factory=list)
    opening: OpenCounts | None = None
    fine: FineCounts | None = None
    censored: str | None = None
    background: Background | None = None
    roles: Spec = field(default_factory=dict)
    spread: np.ndarray | None = None
    on_round_times: np.ndarray | None = None
    incomplete: Incomplete | None = None
    rounding: Rounding = field(default_factory=Rounding)
    steps: StepCounts | None = None
    weighting: Weighting | None = None

    def usable(self) -> Self:
        """Refuse a table that has nothing to fit, and leave out any group that has nobody."""
        losses = "".join(f" {line['rows']:,} rows: {line['reason']}." for line in self.report)
        if not self.exposure.any():
            raise DataError(f"Nobody has time at risk inside the ranges.{losses}")
        if not self.events.any():
            raise DataError(f"There are no events inside the ranges.{losses}")
        has_people = np.asarray(self.exposure.any(axis=(1, 2)))
        if has_people.all():
            return self
        empty = list(compress(self.groups.labels, ~has_people))
        warn(f"Left out, as nobody in them is at risk: the groups {listing(empty)}.", DataWarning)
        return self.of_groups(np.flatnonzero(has_people).tolist())

    def of_groups(self, positions: Sequence[int]) -> Self:
        """Only the groups at these positions."""
        rows = list(positions)
        return replace(
            self,
            groups=replace(self.groups, keys=tuple(self.groups.keys[row] for row in rows)),
            events=self.events[rows],
            exposure=self.exposure[rows],
            opening=None if self.opening is None else self.opening.of_groups(rows),
            fine=None if self.fine is None else self.fine.of_groups(rows),
            background=None if self.background is None else self.background.of_groups(rows),
            spread=None if self.spread is None else self.spread[rows],
            on_round_times=None if self.on_round_times is None else self.on_round_times[rows],
            incomplete=None if self.incomplete is None else self.incomplete.of_groups(rows),
            rounding=self.rounding.of_groups(rows),
            steps=None if self.steps is None else self.steps.of_groups(rows),
            weighting=None if self.weighting is None else self.weighting.of_groups(rows),
        )

    @property
    def has_design(self) -> bool:
        """Whether the records had sampling weights, clusters or strata."""
        return self.weighting is not None and self.weighting.has_design

    @property
    def has_poisson_counts(self) -> bool:
        """Whether a model takes the events in the bins for independent Poisson counts.

        If not, a fit is checked by its ``RecordedCounts``, and has no likelihood by bin.
        """
        return self.incomplete is None and not self.has_design

    @property
    def weight_unit(self) -> float:
        """What a count of 1 in this table is in the user's weighted totals."""
        if self.weighting is None or self.weighting.unit is None:
            return 1.0
        return self.weighting.unit

    @property
    def has_counts(self) -> bool:
        """False for the table of a fit that was saved without its data."""
        return not np.isnan(self.exposure.flat[0])

    def require_counts(self, what: str = "This") -> None:
        """Refuse a table without its data. The message says ``what`` needs them."""
        if not self.has_counts:
            raise DataError(
                f"{what} needs the data, but this fit was saved without them (data=False). Use "
                "the original fit, or validate this one on other people."
            )

    def require_complete(self, what: str, remedy: str) -> None:
        """Refuse a table with incomplete events. The message says ``what`` cannot use them."""
        if self.incomplete is not None:
            raise DataError(
                f"{what} needs exact times and known causes, but some of these events lie in an "
                f"interval or have an unknown cause. {remedy}"
            )

    def coords(self) -> Coords:
        """The coordinates of the groups and the causes."""
        return {**self.groups.coords(), "cause": label_array(self.causes)}

    def labelled(
        self, values: np.ndarray, dims: Sequence[str], **coords: ArrayLike | tuple[str, ArrayLike]
    ) -> xr.DataArray:
        """An array over ``dims`` with its labels, for users. ``coords`` add to the table's own.

        It loses the dimension ``group`` if the data have no groups, and ``u`` if they have one
        time scale.
        """
        known = {**self.coords(), **self.grid.coords(), **coords}
        absent = {"group", "u"} - set(known)
        values = values[tuple(0 if dim in absent else slice(None) for dim in dims)]
        kept_dims = [dim for dim in dims if dim not in absent]
        kept_coords = {}
        for name, labels in known.items():
            dim = labels[0] if isinstance(labels, tuple) else name
            if dim in kept_dims:
                kept_coords[name] = labels
        array = xr.DataArray(values, coords=kept_coords, dims=kept_dims)
        for name in self.names.keys() & array.coords.keys():
            array[name].attrs["long_name"] = self.names[name]
        return array

    def to_stored(self) -> tuple[Spec, xr.Dataset]:
        """The description and the arrays to save. docs/file-format.md lists them."""
        spec: Spec = {
            "grid": self.grid.to_spec(),
            "causes": self.causes,
            "by": self.groups.columns,
            "groups": self.groups.keys,
            "names": self.names,
            "report": self.report,
            "censored": self.censored,
            "roles": self.roles,
            "rounding": saved_fields(self.rounding),
        }
        if not self.has_counts:
            spec["without_data"] = True
        if self.fine is not None:
            spec["fine"] = {"edges": self.fine.edges.tolist()}
        if self.incomplete is not None:
            spec["incomplete"] = self.incomplete.to_spec()
        if self.weighting is not None:
            spec["weighting"] = self.weighting.to_spec()
        arrays = self._stored_counts()
        if self.background is not None:
            spec["background"], background_arrays = self.background.to_stored()
            arrays |= background_arrays
        labels = {"group": label_array(self.groups.labels), "cause": label_array(self.causes)}
        return spec, xr.Dataset(arrays, coords={**labels, **self.grid.coords()})

    def _stored_counts(self) -> dict[str, xr.DataArray]:
        """Each array that this table has, under its saved name."""
        arrays = {}

        def store(name: str, values: np.ndarray, dims: tuple[str, ...]) -> None:
            arrays[name] = xr.DataArray(values, dims=dims)

        if self.has_counts:
            store("events", self.events, EVENT_DIMS)
            store("exposure", self.exposure, EXPOSURE_DIMS)
            if self.opening is not None:
                for name, values in saved_fields(self.opening).items():
                    store(name, values, _OPEN_DIMS[name])
            if self.spread is not None:
                store("spread", self.spread, ("group", "u"))
        if self.on_round_times is not None:
            store("on_round_times", self.on_round_times, ("group", "round_time"))
        if self.fine is not None:
            store("fine_events", self.fine.events, ("group", "cause", "u", "fine_s"))
            store("fine_exposure", self.fine.exposure, ("group", "u", "fine_s"))
        if self.steps is not None:
            for name, values in saved_fields(self.steps).items():
                store(name, values, EXPOSURE_DIMS)
        return arrays

    @classmethod
    def from_stored(cls, spec: Spec, arrays: xr.Dataset) -> Self:
        """The reverse of ``to_stored``."""
        grid = Grid.from_spec(spec["grid"])
        causes = tuple(spec["causes"])
        groups = Groups(tuple(spec["by"]), tuple(map(tuple, spec["groups"])))
        shape = (len(groups), len(causes), *grid.shape)
        if spec.get("without_data"):
            events = np.full(shape, np.nan)
            exposure = events[:, 0]
        else:
            events = arrays["events"].values
            exposure = arrays["exposure"].values
        if events.shape != shape or exposure.shape != (len(groups), *grid.shape):
            raise ValueError("the counts do not match their groups, causes and bins")
        background = None
        if "background" in spec:
            background = Background.from_stored(spec["background"], arrays)
        opening = _saved_arrays("OpenCounts", arrays)
        steps = _saved_arrays("StepCounts", arrays)
        return cls(
            grid=grid,
            causes=causes,
            groups=groups,
            names=spec["names"],
            events=events,
            exposure=exposure,
            report=spec["report"],
            opening=restored("OpenCounts", opening) if opening else None,
            fine=_restored_fine_counts(spec, arrays),
            censored=spec.get("censored"),
            background=background,
            roles=spec.get("roles", {}),
            spread=arrays["spread"].values if "spread" in arrays else None,
            on_round_times=arrays["on_round_times"].values if "on_round_times" in arrays else None,
            incomplete=Incomplete(**spec["incomplete"]) if "incomplete" in spec else None,
            rounding=_restored_rounding(spec["rounding"]),
            steps=restored("StepCounts", steps) if steps else None,
            weighting=Weighting.from_spec(spec["weighting"]) if "weighting" in spec else None,
        )


def _saved_arrays(kind: str, arrays: xr.Dataset) -> dict[str, np.ndarray]:
    """The fields of the class that is saved as ``kind``, if a file has them."""
    return {name: arrays[name].values for name in NAMES[kind] if name in arrays}


def _restored_fine_counts(spec: Spec, arrays: xr.Dataset) -> FineCounts | None:
    if spec.get("fine") is None:
        return None
    return FineCounts(
        edges=np.array(spec["fine"]["edges"]),
        events=arrays["fine_events"].values,
        exposure=arrays["fine_exposure"].values,
    )


def _restored_rounding(saved: Spec) -> Rounding:
    """A ``Rounding``, with tuples again in place of JSON's lists."""
    tuples = {
        "shared": tuple(map(tuple, saved.get("shared", ()))),
        "group_ends": tuple(saved.get("group_ends", ())),
    }
    return restored("Rounding", saved | tuples)

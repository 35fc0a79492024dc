"""Binned data with their labels: all that a model without covariates needs."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from .._errors import DataError, DataWarning, warn
from .._saved_names import NAMES, restored, saved_as, saved_fields
from ..io.columns import Label, label_array, listing
from ..records.groups import Groups
from ..records.rounding import Rounding
from .background import Background
from .bins.grid import Grid
from .incomplete import Incomplete
from .steps.counts import StepCounts

REPORT_COLUMNS = ("reason", "action", "rows", "events", "person_time")
_OPEN_DIMS = {"entrants": ("u",), "at_risk": ("u", "s_edge"), "waiting": ("s",), "spread": ("u",)}


@dataclass(frozen=True)
class FineCounts:
    """Events and exposure between finer ``edges`` of s, to check a fit inside its own bins."""

    edges: np.ndarray
    events: np.ndarray
    exposure: np.ndarray


@saved_as("OpenCounts")
@dataclass(frozen=True)
class OpenCounts:
    """What is needed to ungroup an open group, by group: the ``entrants`` (u), those ``at_risk``
    (u, edges of s), and ``waiting`` (s), its mean time in each bin before late entry.
    """

    entrants: np.ndarray
    at_risk: np.ndarray
    waiting: np.ndarray


@dataclass(frozen=True)
class BinnedData:
    """``events`` is (group, cause, u, s) and ``exposure`` (group, u, s), on the observed bins.

    ``names`` has the user's words for u, s and t. After two-step ungrouping, ``spread``
    (group, u) marks the rows that were in the open group. From records, ``on_round_times``
    (group, time) has the numbers at risk at the ``RoundTimes``.

    ``roles`` says how records were read: their ``columns``, the labels for ``censored`` and for the
    ``causes``, whether the user set the range (``own_bins``) of s or kept its ``default_bins``, and
    whether the ``ages`` were "completed". A fit that was saved without its data has NaN for the
    counts.

    ``rounding`` says how their times were read, and ``steps`` counts the events that are known only
    to a step. If events are ``incomplete``, the counts have them spread evenly over their intervals
    and over the causes as the known ones are. They then describe the data, and are not fitted.
    """

    grid: Grid
    causes: tuple[Label, ...]
    groups: Groups
    names: dict[str, str]
    events: np.ndarray
    exposure: np.ndarray
    report: list[dict[str, Any]] = field(default_factory=list)
    opening: OpenCounts | None = None
    fine: FineCounts | None = None
    censored: str | None = None  # for printing; counts and files of format 1 lack it
    background: Background | None = None
    roles: dict[str, Any] = field(default_factory=dict)
    spread: np.ndarray | None = None
    on_round_times: np.ndarray | None = None
    incomplete: Incomplete | None = None
    rounding: Rounding = field(default_factory=Rounding)
    steps: StepCounts | None = None

    def usable(self) -> Self:
        """Refuse a table that has nothing to fit, and leave out any group that has nobody."""
        losses = "".join(f" {line['rows']:,} rows: {line['reason']}." for line in self.report)
        if not self.exposure.any():
            raise DataError(f"Nobody has time at risk inside the ranges.{losses}")
        if not self.events.any():
            raise DataError(f"There are no events inside the ranges.{losses}")
        present = np.asarray(self.exposure.any(axis=(1, 2)))
        if present.all():
            return self
        gone = [label for label, here in zip(self.groups.labels, present, strict=True) if not here]
        warn(f"Left out, as nobody in them is at risk: the groups {listing(gone)}.", DataWarning)
        return self.of_groups(np.flatnonzero(present).tolist())

    def of_groups(self, positions: Sequence[int]) -> Self:
        """Only some of the groups."""
        rows, fine = list(positions), self.fine
        return replace(
            self,
            groups=replace(self.groups, keys=tuple(self.groups.keys[i] for i in rows)),
            events=self.events[rows],
            exposure=self.exposure[rows],
            opening=self.opening and OpenCounts(*(x[rows] for x in vars(self.opening).values())),
            spread=None if self.spread is None else self.spread[rows],
            on_round_times=None if self.on_round_times is None else self.on_round_times[rows],
            fine=fine and replace(fine, events=fine.events[rows], exposure=fine.exposure[rows]),
            background=self.background and self.background.of_groups(rows),
            incomplete=self.incomplete and self.incomplete.of_groups(rows),
            rounding=self.rounding.of_groups(rows),
            steps=self.steps and self.steps.of_groups(rows),
        )

    @property
    def has_counts(self) -> bool:
        return not np.isnan(self.exposure.flat[0])

    def require_counts(self, what: str = "This") -> None:
        if not self.has_counts:
            raise DataError(
                f"{what} needs the data, but this fit was saved without them (data=False). Use "
                "the original fit, or validate this one on other people."
            )

    def require_complete(self, what: str, remedy: str) -> None:
        if self.incomplete is not None:
            raise DataError(
                f"{what} needs exact times and known causes, but some of these events lie in an "
                f"interval or have an unknown cause. {remedy}"
            )

    def coords(self) -> dict[str, Any]:
        """The coordinates of the groups and the causes."""
        return {**self.groups.coords(), "cause": label_array(self.causes)}

    def labelled(self, values: np.ndarray, dims: Sequence[str], **coords: Any) -> xr.DataArray:
        """An array with its labels, less the ``group`` and ``u`` that these data do not have."""
        known = {**self.coords(), **self.grid.coords(), **coords}
        absent = {"group", "u"} - set(known)
        values = values[tuple(0 if dim in absent else slice(None) for dim in dims)]
        dims = [dim for dim in dims if dim not in absent]
        along = {name: x[0] if isinstance(x, tuple) else name for name, x in known.items()}
        array = xr.DataArray(values, {n: x for n, x in known.items() if along[n] in dims}, dims)
        for name in self.names.keys() & array.coords.keys():
            array[name].attrs["long_name"] = self.names[name]
        return array

    def to_stored(self) -> tuple[dict[str, Any], xr.Dataset]:
        """The description and the arrays to save."""
        spec: dict[str, Any] = {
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
        opening = {} if self.opening is None else saved_fields(self.opening)
        opening |= {} if self.spread is None else {"spread": self.spread}
        arrays: dict[str, Any] = {
            "events": (("group", "cause", "u", "s"), self.events),
            "exposure": (("group", "u", "s"), self.exposure),
            **{name: (("group", *_OPEN_DIMS[name]), x) for name, x in opening.items()},
        }
        if not self.has_counts:
            spec["without_data"], arrays = True, {}
        if self.on_round_times is not None:
            arrays["on_round_times"] = ("group", "round_time"), self.on_round_times
        if self.fine is not None:
            spec["fine"] = {"edges": self.fine.edges.tolist()}
            arrays["fine_events"] = ("group", "cause", "u", "fine_s"), self.fine.events
            arrays["fine_exposure"] = ("group", "u", "fine_s"), self.fine.exposure
        if self.steps is not None:
            arrays |= {k: (("group", "u", "s"), x) for k, x in saved_fields(self.steps).items()}
        if self.incomplete is not None:
            spec["incomplete"] = self.incomplete.to_spec()
        if self.background is not None:
            spec["background"], more = self.background.to_stored()
            arrays |= more
        labels = {"group": label_array(self.groups.labels), "cause": label_array(self.causes)}
        return spec, xr.Dataset(arrays, {**labels, **self.grid.coords()})

    @classmethod
    def from_stored(cls, spec: dict[str, Any], arrays: xr.Dataset) -> Self:
        if spec.get("without_data"):
            grid = Grid.from_spec(spec["grid"])
            events = np.full((len(spec["groups"]), len(spec["causes"]), *grid.shape), np.nan)
            dims = "group", "cause", "u", "s"
            arrays = arrays.assign(
                events=(dims, events), exposure=(dims[:1] + dims[2:], events[:, 0])
            )
        if (fine := spec.get("fine")) is not None:
            counts = arrays["fine_events"].values, arrays["fine_exposure"].values
            fine = FineCounts(np.array(fine["edges"]), *counts)
        opening = {name: arrays[name].values for name in _OPEN_DIMS if name in arrays}
        spread = opening.pop("spread", None)
        rounding = spec["rounding"] | {
            "shared": tuple(map(tuple, spec["rounding"].get("shared", ()))),
            "group_ends": tuple(spec["rounding"].get("group_ends", ())),
        }
        steps = {name: arrays[name].values for name in NAMES["StepCounts"] if name in arrays}
        table = cls(
            Grid.from_spec(spec["grid"]),
            tuple(spec["causes"]),
            Groups(tuple(spec["by"]), tuple(map(tuple, spec["groups"]))),
            spec["names"],
            arrays["events"].values,
            arrays["exposure"].values,
            spec["report"],
            restored("OpenCounts", opening) if opening else None,
            fine,
            spec.get("censored"),
            Background.from_stored(spec["background"], arrays) if "background" in spec else None,
            spec.get("roles", {}),
            spread,
            arrays["on_round_times"].values if "on_round_times" in arrays else None,
            Incomplete(**spec["incomplete"]) if "incomplete" in spec else None,
            restored("Rounding", rounding),
            restored("StepCounts", steps) if steps else None,
        )
        shape = len(table.groups), len(table.causes), *table.grid.shape
        if table.events.shape != shape or table.exposure.shape != (shape[0], *shape[2:]):
            raise ValueError("the counts do not match their groups, causes and bins")
        return table

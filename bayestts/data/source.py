"""Bin a pandas or Dask frame, in two passes: one to settle labels and bins, one to count."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd

from .._arguments import as_list
from .._errors import DataError, DataWarning, warn
from .._numbers import batches
from ..io.columns import column, plain, require_frame
from ..io.notes import earlier_report, is_dask
from ..records import ages
from ..records.censoring import is_blank
from ..records.follow_up import FollowUp
from ..records.rows import Columns, Records, read_records, warn_of_fractions
from . import excess
from .binned import REPORT_COLUMNS, BinnedData, FineCounts, OpenCounts
from .binning import REASONS, Binner
from .bins.choice import BinChoice
from .bins.grid import TimeBins
from .bins.summaries import ColumnSummary
from .incomplete import Incomplete
from .plan import plan
from .steps.counts import StepCounts
from .tally import Tally
from .time_checks import warn_of_late_start, warn_of_mixed_units

# Rows are checked this many at a time, so that the cost of a row does not grow with the frame.
SLICE = 131_072


@dataclass(frozen=True)
class Source:
    """The records behind a table, kept for covariates and for the Lexis diagram."""

    frame: pd.DataFrame
    binner: Binner

    @property
    def columns(self) -> Columns:
        return self.binner.columns

    def follow_up(self, table: BinnedData, *, join: bool = True) -> FollowUp:
        """Those who count in ``table``, as cut to its ranges, with their times as recorded."""
        records = read_records(self.frame, self.columns, join=join)
        placed, bins = self.binner.place(records)[0], self.binner.grid.s
        records = records.take(np.searchsorted(records.position, placed.position))
        people = FollowUp.of(records, placed.cause, table.causes, table.groups)
        times = placed.entry, placed.event_free().recorded, placed.recorded
        entry, left, exit = map(bins.at, times)
        people = replace(people, entry=entry, left=left, exit=exit)
        return people.take(people.group >= 0)

    def entrants(self, table: BinnedData) -> np.ndarray:
        """The people (group, u) in each row of ``table``."""
        placed = self.binner.place(read_records(self.frame, self.columns))[0]
        people = np.zeros((len(self.binner.groups), self.binner.grid.shape[0]))
        np.add.at(people, (placed.group, placed.row), placed.people)
        return people[[self.binner.groups.keys.index(key) for key in table.groups.keys]]


def bin_frame(
    frame: Any, columns: Columns, layout: BinChoice, causes: Any, completed_age: Any = None
) -> tuple[BinnedData, Source | None]:
    """The binned table, and its source unless that is spread over Dask partitions.

    The source's frame has the exact ages.
    """
    lazy = is_dask(frame)
    exact = frame if lazy else require_frame(frame)
    age = (columns.u,) if columns.t is None else (columns.t, columns.s)
    if completed := ages.is_completed(completed_age, exact, *age):
        exact = ages.at_mid_year(exact, *age)
    over_partitions = (_dask_sum if lazy else _pandas_sum)(exact, columns)
    summary: ColumnSummary = over_partitions(_summarize)
    binner = plan(frame, columns, layout, causes, summary)
    tally = over_partitions(partial(Tally.of, binner))
    roles = _roles(columns, layout, binner.causes)
    roles["ages"] = "completed" if completed else "exact"
    table = replace(tabulate(binner, tally, frame), roles=roles)

    _warn_of_strays(tally, binner, layout, table.names)
    if summary.fractional_weights:
        warn_of_fractions(columns.weights)
    if columns.entry is not None:
        first = np.array([summary.first_entry[key] for key in table.groups.keys])
        warn_of_late_start(table, binner.rounding.entries(first))
    if columns.t is not None or columns.matching:
        warn_of_mixed_units(table)
    excess.warn_of_background(table)
    if binner.grid.u and layout.open_group is None and summary.u.high <= binner.grid.u.limit:
        summary.warn_of_pile(table.names["u"], 0.5 * completed)
    # From pandas 3, a shallow copy is safe from the caller's later changes.
    shallow = int(pd.__version__.split(".")[0]) >= 3
    return table, None if lazy else Source(exact.copy(deep=not shallow), binner)


def tabulate(binner: Binner, tally: Tally, frame: Any) -> BinnedData:
    """The table of a finished tally. Its report starts with that of whatever read the ``frame``."""
    binner.censoring.warn_of_uneven_loss(tally.by_status)
    grid, opening = binner.grid, None
    if grid.open:
        rows = tally.entries[0, :, -1].sum(axis=-1, keepdims=True)
        waiting = tally.waiting()[:, -1] * grid.s.widths / np.maximum(rows, 1e-300)
        opening = OpenCounts(tally.entrants, tally.at_risk(), waiting)
    exposure = tally.exposure() * grid.s.widths
    fine = FineCounts(grid.s.edges, tally.events, exposure)
    if binner.fine is not None and tally.fine is not None:
        times = tally.fine.exposure() * binner.fine.widths
        fine = FineCounts(binner.fine.edges, tally.fine.events, times)
    table = BinnedData(
        grid=grid,
        causes=tuple(binner.causes),
        groups=binner.groups,
        names=_names(binner.columns),
        events=tally.events,
        exposure=exposure,
        report=_report(tally, frame),
        opening=opening,
        fine=fine,
        censored=str(binner.censoring),
        on_round_times=tally.on_round_times,
        rounding=binner.rounding,
        steps=StepCounts(*tally.steps) if tally.steps.any() else None,
    )
    if binner.incomplete:
        layers = len(binner.causes), binner.groups
        listed, events, exposure = Incomplete.of(tally.listed, exposure, grid.s, *layers)
        table = replace(table, events=events, exposure=exposure, fine=None, incomplete=listed)
    if tally.background is not None:
        table = excess.with_background(table, tally.background, binner.columns, frame)
    return table.usable()


def _report(tally: Tally, frame: Any) -> list[dict[str, Any]]:
    lines: list[tuple[Any, ...]] = [
        (str(x["reason"]), str(x["action"]), int(x["rows"])) for x in earlier_report(frame)
    ]
    for name, rows in sorted(tally.incomplete.items()):
        lines.append((f"missing value in {name!r}", "dropped", rows))
    for (reason, action), (rows, *amounts) in zip(REASONS.items(), tally.report, strict=True):
        if rows:
            lines.append((reason, action, int(rows), *map(float, amounts)))
    return [dict(zip(REPORT_COLUMNS, line, strict=False)) for line in lines]


def _summarize(*parts: Records) -> ColumnSummary:
    return reduce(add, map(ColumnSummary.of, parts))


def _warn_of_strays(tally: Tally, binner: Binner, layout: BinChoice, names: dict[str, str]) -> None:
    """A code such as 999 stretches a default range until everyone else is in a few bins."""
    people, grid = tally.exits[2].sum(axis=0), binner.grid
    axes: list[tuple[str, TimeBins, np.ndarray]] = []
    if layout.s_range is None:
        axes.append(("s", grid.s, people.sum(axis=0)))
    if layout.u_range is None and grid.u is not None and not grid.open:
        axes.append(("u", grid.u, people.sum(axis=1)))
    for axis, bins, counts in axes:
        used = np.flatnonzero(counts)
        if len(used) < 2:
            continue
        low, high = used[np.diff(bins.edges[used]).argmax() :][:2]
        below, above = counts[: low + 1].sum(), counts[high:].sum()
        gap = (bins.edges[high] - bins.edges[low + 1]) / (bins.high - bins.low)
        if gap > 0.7 and min(below, above) <= 0.05 * (below + above):
            side, edge = ("above", high) if above < below else ("below", low + 1)
            warn(
                f"{names[axis]!r} is {side} {bins.edges[edge]:g} in {min(below, above):,.0f} of "
                f"the rows, far from all the others, so the bins run from {bins}. If that is a "
                f"code for 'unknown', set it to missing; otherwise give {axis}_range.",
                DataWarning,
            )


def _roles(columns: Columns, layout: BinChoice, causes: list[Any]) -> dict[str, Any]:
    named, unknown = (
        ["" if is_blank(x) else plain(x) for x in as_list(labels)]
        for labels in (columns.censored, columns.unknown)
    )
    return ({"unknown": unknown} if unknown else {}) | {
        "columns": {
            role: str(name) for role, name in columns.named() if role not in ("by", "year")
        },
        "censored": None if columns.censored is None else named,
        "causes": [*map(plain, causes)],
        "own_bins": layout.s_range is not None,
        "default_bins": not layout.has_own_s_bins,
    }


def _names(columns: Columns) -> dict[str, str]:
    s = columns.time_name
    if columns.u is not None:
        return {"u": str(columns.u), "s": s, "t": f"{columns.u} + {s}"}
    if columns.t is not None:
        return {"u": f"{columns.t} - {s}", "s": s, "t": str(columns.t)}
    return {"s": s}


# Takes a function of any number of ``Records``, and adds up its results over the whole frame.
Summer = Callable[[Callable[..., Any]], Any]


def _slices(frame: pd.DataFrame, columns: Columns) -> list[Records]:
    if len(frame) > SLICE and columns.id is None:
        with suppress(DataError):  # read again as a whole, so that the message counts every row
            parts = (frame.iloc[rows] for rows in batches(len(frame), SLICE))
            return [_compact(read_records(part, columns)) for part in parts]
    return [read_records(frame, columns)]


def _compact(records: Records) -> Records:
    """Only what counting needs, in little memory."""
    group = None if records.group is None else records.group.astype(np.int16)
    nowhere = np.broadcast_to(-1, len(records.s))
    return replace(records, status=records.status.astype(np.int16), group=group, position=nowhere)


def _pandas_sum(frame: Any, columns: Columns) -> Summer:
    parts = _slices(frame, columns)
    return lambda work: work(*parts)


def _on_partition(work: Callable[..., Any], columns: Columns, part: Any, number: int) -> Any:
    try:
        parts = _slices(part, columns)
    except DataError as error:
        raise DataError(f"In partition {number}: {error}") from None
    return work(*parts)


def _dask_sum(frame: Any, columns: Columns) -> Summer:
    from dask.delayed import delayed

    if columns.id is not None:
        raise DataError(
            "id= needs a pandas DataFrame, as a person's rows may lie in several partitions. "
            "Without covariates or an open group, leaving it out gives the same bins."
        )
    for role, name in columns.named():
        column(pd.DataFrame(columns=frame.columns), name, role)
    names = [name for _, name in columns.named()]
    names += columns.matching.columns(frame).values() if columns.matching else []
    partitions = frame[list(dict.fromkeys(names))].to_delayed()

    def total(work: Callable[..., Any]) -> Any:
        task = delayed(partial(_on_partition, work, columns))
        sums = [task(part, number) for number, part in enumerate(partitions)]
        while len(sums) > 1:  # a fixed tree, so that the rounding does not depend on the workers
            sums = [delayed(reduce)(add, sums[i : i + 8]) for i in range(0, len(sums), 8)]
        return sums[0].compute()

    return total

"""Bin a pandas or Dask frame, in two passes: one to settle labels and bins, and one to count.

``bin_frame`` runs those steps for ``prepare``. Beside the table it returns the ``Source``, which
keeps the records for whatever needs single people later. ``bin_records`` does the same for records
that have been read and checked already.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add

import numpy as np
import pandas as pd

from .._arguments import as_list
from .._types import ColumnName
from ..io.columns import Label, plain, require_frame
from ..io.notes import earlier_report, is_dask
from ..records import ages
from ..records.censoring import is_blank
from ..records.follow_up import FollowUp
from ..records.rows import Columns, Records, joined, read_records
from ..records.sampling import refuse_dask
from ..records.states.histories import time_name
from . import excess
from .binned import BinnedData, FineCounts, OpenCounts, Roles
from .bins.choice import BinChoice
from .bins.grid import TimeBins
from .bins.summaries import ColumnSummary
from .incomplete import spread_events, warn_of_events_between_visits
from .partitions import DaskRecords, Frame, PandasRecords
from .placing.binner import Binner
from .placing.placed import Placed
from .placing.report import ReportLine
from .placing.tally import Tally
from .plan import plan
from .time_checks import warn_of_late_start, warn_of_mixed_units, warn_of_strays
from .weighting import Weighting


@dataclass(frozen=True)
class Source:
    """The records behind a table, kept for covariates and for the Lexis diagram.

    The ``frame`` has exact ages: half a year has been added to any in completed years. If the
    records were ``checked`` elsewhere, it need only have their covariates.
    """

    frame: pd.DataFrame
    binner: Binner
    checked: Records | None = None

    def records(self, *, join: bool = True) -> Records:
        """All the records. With ``join``, a person's consecutive rows become one."""
        if self.checked is None:
            return read_records(self.frame, self.columns, join=join)
        return joined(self.checked) if join else self.checked

    @property
    def columns(self) -> Columns:
        return self.binner.columns

    def group_codes(self, table: BinnedData) -> list[int]:
        """The binner's code for each group of a ``table``, which may have only some of them."""
        return [self.binner.groups.keys.index(key) for key in table.groups.keys]

    def follow_up(
        self, table: BinnedData, *, join: bool = True, whole_steps: bool = True
    ) -> FollowUp:
        """Those who count in ``table``, as cut to its ranges, with their times as recorded.

        With ``join``, a person's consecutive rows become one. With ``whole_steps``, the range of s
        is narrowed to the whole steps of any rounded times, as it is for a fit.
        """
        records = self.records(join=join)
        placed, _ = self.binner.place(records)
        if not whole_steps:
            placed = self.binner.to_ends_of_range(records, placed)
        counted = records.take(np.searchsorted(records.position, placed.position))
        bins = self.binner.grid.s
        people = replace(
            FollowUp.of(counted, placed.cause, table.causes, table.groups, self.columns.design),
            entry=bins.at(placed.entry),
            left=bins.at(placed.event_free().recorded),
            exit=bins.at(placed.recorded),
        )
        return people.take(people.group >= 0)

    def entrants(self, table: BinnedData) -> np.ndarray:
        """The number of people (group, u) in each row of ``table``."""
        placed, _ = self.binner.place(self.records())
        people = np.zeros((len(self.binner.groups), self.binner.grid.shape[0]))
        np.add.at(people, (placed.group, placed.row), placed.people)
        return people[self.group_codes(table)]


def bin_frame(
    frame: Frame,
    columns: Columns,
    choice: BinChoice,
    *,
    cause_order: Sequence[Label] | None,
    completed_age: bool | None,
) -> tuple[BinnedData, Source | None]:
    """The binned table, and its source unless that is spread over Dask's partitions."""
    is_lazy = is_dask(frame)
    checked = frame if is_lazy else require_frame(frame)
    exact, has_completed_ages = _with_exact_ages(checked, columns, completed_age)
    records = DaskRecords(exact, columns) if is_lazy else PandasRecords.read(exact, columns)
    table, binner = _binned(records, frame, columns, choice, cause_order, has_completed_ages)
    if is_lazy:
        return table, None
    # From pandas 3, even a shallow copy is safe from the caller's later changes.
    needs_deep_copy = int(pd.__version__.split(".")[0]) < 3
    return table, Source(exact.copy(deep=needs_deep_copy), binner)


def bin_records(
    records: Records,
    covariates: pd.DataFrame,
    columns: Columns,
    choice: BinChoice,
    *,
    cause_order: Sequence[Label],
    completed_ages: ColumnName | None,
) -> tuple[BinnedData, Source]:
    """The table of some checked ``records``, which have a row of ``covariates`` each.

    The ``columns`` only name their roles. Their ages are exact, but the user's column
    ``completed_ages``, which is u or a covariate, had completed years.
    """
    in_memory = PandasRecords([joined(records)])
    is_u_completed = completed_ages is not None and completed_ages == columns.u
    table, binner = _binned(in_memory, covariates, columns, choice, cause_order, is_u_completed)
    if completed_ages is not None and not is_u_completed:
        table = replace(table, roles=table.roles | {"completed_covariate": str(completed_ages)})
    return table, Source(covariates, binner, checked=records)


def _binned(
    records: PandasRecords | DaskRecords,
    frame: Frame,
    columns: Columns,
    choice: BinChoice,
    cause_order: Sequence[Label] | None,
    has_completed_ages: bool,
) -> tuple[BinnedData, Binner]:
    """Make both passes over the records."""
    summary = records.total(_summarize)
    if is_dask(frame) and summary.fractional_weights:
        refuse_dask()
    binner = plan(frame, columns, choice, cause_order, summary)
    tally = records.total(partial(Tally.of, binner))
    roles = _roles(columns, choice, binner.causes, has_completed_ages=has_completed_ages)
    table = replace(tabulate(binner, tally, frame), roles=dict(roles))
    _warn_of_doubtful_records(table, binner, choice, summary, tally)
    return table, binner


def tabulate(binner: Binner, tally: Tally, frame: Frame) -> BinnedData:
    """The table of a finished tally. Its report starts with that of whatever read the ``frame``."""
    binner.censoring.warn_of_uneven_loss(tally.by_status)
    columns = binner.columns
    grid = binner.grid
    events = tally.sums.events()
    exposure = tally.sums.exposure() * grid.s.widths
    if binner.fine is None or tally.fine_sums is None:
        fine = FineCounts(grid.s.edges, events, exposure)
    else:
        fine_exposure = tally.fine_sums.exposure() * binner.fine.widths
        fine = FineCounts(binner.fine.edges, tally.fine_sums.events(), fine_exposure)
    table = BinnedData(
        grid=grid,
        causes=tuple(binner.causes),
        groups=binner.groups,
        names=_names_of_time_scales(columns),
        events=events,
        exposure=exposure,
        report=_report(tally, frame),
        opening=_open_counts(tally, grid.s) if grid.open else None,
        fine=fine,
        censored=str(binner.censoring),
        on_round_times=tally.on_round_times,
        rounding=binner.rounding,
        steps=tally.steps if tally.steps.events.any() else None,
        weighting=Weighting.of(columns, tally.weights) if columns.is_weighted else None,
    )
    if binner.incomplete:
        spread = spread_events(
            Placed.concatenate(tally.listed_events),
            exposure,
            bins=grid.s,
            cause_count=len(binner.causes),
            groups=binner.groups,
        )
        table = replace(
            table,
            events=spread.events,
            exposure=spread.exposure,
            fine=None,
            incomplete=spread.incomplete,
        )
        if columns.right is not None:
            warn_of_events_between_visits(spread.incomplete, binner.causes)
    if tally.background is not None:
        table = excess.with_background(table, tally.background, columns, frame)
    return table.usable()


def _with_exact_ages(
    frame: Frame, columns: Columns, completed_age: bool | None
) -> tuple[Frame, bool]:
    """The frame with half a year added to any ages in completed years, and whether there were."""
    age = columns.u if columns.t is None else columns.t
    # An age at exit comes with the time since the origin, as the age then may be the whole one.
    s = None if columns.t is None else columns.s
    if ages.is_completed(completed_age, frame, age, s):
        return ages.at_mid_year(frame, age, s), True
    return frame, False


def _summarize(slices: Sequence[Records]) -> ColumnSummary:
    return reduce(add, map(ColumnSummary.of, slices))


def _open_counts(tally: Tally, bins: TimeBins) -> OpenCounts:
    """What ungrouping needs. The open group is the last row of the grid."""
    entries = tally.sums.entries
    entering = entries.weight[:, -1].sum(axis=-1, keepdims=True)
    time_before_entry = entries.time_before()[:, -1] * bins.widths
    return OpenCounts(
        entrants=tally.entrants,
        at_risk=tally.sums.at_risk(),
        waiting=time_before_entry / np.maximum(entering, 1e-300),
    )


def _report(tally: Tally, frame: Frame) -> list[ReportLine]:
    """The lines of the file's reader, then those on missing values, and then those of binning."""
    of_reader = [
        ReportLine(reason=str(note["reason"]), action=str(note["action"]), rows=int(note["rows"]))
        for note in earlier_report(frame)
    ]
    of_missing = [
        ReportLine(reason=f"missing value in {name!r}", action="dropped", rows=rows)
        for name, rows in sorted(tally.missing.items())
    ]
    return [*of_reader, *of_missing, *tally.losses.lines()]


def _roles(
    columns: Columns, choice: BinChoice, causes: list[Label], *, has_completed_ages: bool
) -> Roles:
    """How these records were read, in a form that can be saved."""
    roles = Roles(
        columns={role: str(name) for role, name in columns.named() if role not in ("by", "year")},
        censored=None if columns.censored is None else _plain_labels(as_list(columns.censored)),
        causes=[plain(cause) for cause in causes],
        own_bins=choice.s_range is not None,
        default_bins=not choice.has_own_s_bins,
        ages="completed" if has_completed_ages else "exact",
    )
    unknown = _plain_labels(as_list(columns.unknown))
    if unknown:
        roles["unknown"] = unknown
    if columns.weight_unit is not None:
        roles["sampled"] = True
    return roles


def _plain_labels(labels: list[Label]) -> list[Label]:
    """Labels as JSON keeps them, with "" for a blank."""
    return ["" if is_blank(label) else plain(label) for label in labels]


def _names_of_time_scales(columns: Columns) -> dict[str, str]:
    """The user's words for s, and for u and t if there are two time scales."""
    s = time_name(columns.time_name)
    if s != columns.time_name and s in (columns.u, columns.t):
        s = "follow-up"
    if columns.u is not None:
        return {"u": str(columns.u), "s": s, "t": f"{columns.u} + {s}"}
    if columns.t is not None:
        return {"u": f"{columns.t} - {s}", "s": s, "t": str(columns.t)}
    return {"s": s}


def _warn_of_doubtful_records(
    table: BinnedData, binner: Binner, choice: BinChoice, summary: ColumnSummary, tally: Tally
) -> None:
    """Warn of records that could be binned, but that probably do not mean what was intended."""
    columns = binner.columns
    grid = binner.grid
    exits = tally.sums.exits.rows.sum(axis=0)  # (u, s)
    if choice.s_range is None:
        warn_of_strays(grid.s, exits.sum(axis=0), axis="s", name=table.names["s"])
    has_default_u_bins = choice.u_range is None and choice.u_bins is None
    if has_default_u_bins and grid.u is not None and not grid.open:
        warn_of_strays(grid.u, exits.sum(axis=1), axis="u", name=table.names["u"])
    if columns.entry is not None and choice.start is None:
        first_entries = np.array([summary.first_entry[key] for key in table.groups.keys])
        warn_of_late_start(table, binner.rounding.entries(first_entries))
    if columns.t is not None or columns.matching is not None:  # then u and s have been added
        warn_of_mixed_units(table)
    excess.warn_of_background(table)
    includes_highest_u = grid.u is not None and summary.u.high <= grid.u.limit
    if includes_highest_u and choice.open_group is None and choice.u_bins is None:
        added = 0.5 if table.roles["ages"] == "completed" else 0.0
        summary.warn_of_pile(table.names["u"], added)

"""Put each record on the grid, by the rules that drop it, cut it or adjust it.

``plan`` makes the ``Binner``. The tally, the covariates and the Lexis diagram all place records
through it, so that they agree on who counts and for how long.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._errors import DataError
from ...io.columns import Label
from ...records.censoring import CensoredRows
from ...records.groups import Groups
from ...records.intervals import RIGHT_UNUSED, STATUS_UNUSED
from ...records.outcomes import cause_codes
from ...records.rounding import Rounding, Timing
from ...records.rows import Columns, Records
from ..bins.grid import ON_EDGE, Grid, UnequalBins
from .placed import CENSORED, Placed
from .report import Ledger, Losses, Reason


class _AlongU(NamedTuple):
    """Each record's ``row`` of the grid, and whether its u lies outside the grid's range, or above
    the upper limit of the open group.
    """

    row: np.ndarray
    is_outside: np.ndarray
    is_above_open_group: np.ndarray


@dataclass(frozen=True)
class _AlongS:
    """Each record's time at risk, set against the range of s.

    Attributes
    ----------
    recorded_entry
        The entry as the frame has it, or 0.
    timing
        The entry and the interval of exit, as the ``Rounding`` reads them.
    low, high
        The range of follow-up: that of the bins, narrowed to whole steps.
    entry, exit
        The time at risk before it is cut to that range. Unlike the fields above, these and the
        next two are positions among the bins.
    start, stop
        Each record's entry once it is cut, and the position of ``high``.
    is_cut_to_visit
        Which records are censored at their last visit, before their recorded time.
    """

    recorded_entry: np.ndarray
    timing: Timing
    low: float
    high: float
    entry: np.ndarray
    exit: np.ndarray
    start: np.ndarray
    stop: float
    is_cut_to_visit: np.ndarray

    @property
    def outlasts_range(self) -> np.ndarray:
        return self.exit > self.stop


@dataclass(frozen=True)
class Binner:
    """The grid and the labels that the records in some ``columns`` are binned to.

    Attributes
    ----------
    open_from
        The start of any open group. If ``u_range`` ends there, the people in the group are left
        out, although the last bin otherwise includes its upper edge.
    fine
        Finer bins of s for a second tally, which the checks of a fit use.
    incomplete
        Whether any event has an unknown cause, or may lie in several bins.
    """

    columns: Columns
    grid: Grid
    causes: list[Label]
    censoring: CensoredRows
    groups: Groups
    open_from: float | None
    fine: UnequalBins | None
    rounding: Rounding
    incomplete: bool

    def place(self, records: Records) -> tuple[Placed, Losses]:
        """The records that count, as they lie on the grid, and what was lost on the way."""
        cause = cause_codes(records.status, records.labels, self.causes, self.columns.unknown)
        is_event = cause >= 0
        weight = np.ones(len(records.s)) if records.weight is None else records.weight
        group = self.groups.codes(records)
        along_u = self._along_u(records)
        along_s = self._along_s(records, is_event, group)

        ledger = Ledger(weight, is_event)
        self._drop_rows(ledger, records, weight, along_u, along_s)
        self._note_cuts(ledger, records, along_s)
        ledger.note(Reason.ABOVE_OPEN_GROUP, along_u.is_above_open_group)

        timing = along_s.timing
        cause[along_s.outlasts_range | timing.is_cut_to_censored] = CENSORED
        exit = np.minimum(along_s.exit, along_s.stop)
        if self.incomplete:
            left = np.clip(self.grid.s.position(timing.earliest), along_s.start, exit)
            step = np.zeros(len(exit))
        else:
            left = None
            step = np.where(along_s.outlasts_range, 0.0, timing.latest - timing.earliest)
        placed = Placed(
            position=records.position,
            group=group,
            row=along_u.row,
            entry=along_s.start,
            exit=exit,
            cause=cause,
            weight=weight,
            people=weight if records.share is None else weight * records.share,
            step=step,
            recorded=self._recorded_exit(records, along_s, exit),
            left=left,
        )
        if not ledger.kept.all():
            placed = placed.take(ledger.kept)
        return placed, ledger.losses

    def as_sampled(self, placed: Placed) -> Placed:
        """The records without any sampling weights, for counts of the people who were seen."""
        if self.columns.weight_unit is None:
            return placed
        return replace(
            placed, weight=np.ones(len(placed.row)), people=placed.people / placed.weight
        )

    def to_ends_of_range(self, records: Records, placed: Placed) -> Placed:
        """The ``placed`` records, cut to the range of s itself, for counts of those at risk.

        ``place`` cuts them to the whole steps within the range, which would leave nobody at risk
        at either end of it.
        """
        bins = self.grid.s
        _, high = self.rounding.whole_steps_within(bins.low, bins.limit)
        stop = bins.position(high)
        rows = np.searchsorted(records.position, placed.position)

        def not_cut_short(cut: np.ndarray, times: np.ndarray) -> np.ndarray:
            within_range = np.clip(bins.position(times[rows]), stop, bins.reach)
            return np.where(cut >= stop, within_range, cut)

        last_seen = records.s if records.left is None else records.left
        entry_time = 0.0 if records.entry is None else records.entry[rows]
        return replace(
            placed,
            entry=np.where(bins.position(entry_time) < 0, 0.0, placed.entry),
            recorded=not_cut_short(placed.recorded, last_seen),
            left=None if placed.left is None else not_cut_short(placed.left, last_seen),
        )

    def _along_u(self, records: Records) -> _AlongU:
        bins = self.grid.u
        nobody = np.zeros(len(records.s), dtype=bool)
        if records.u is None or bins is None:
            only_row = np.zeros(len(records.s), dtype=np.intp)
            return _AlongU(only_row, is_outside=nobody, is_above_open_group=nobody)
        position = bins.position(records.u)
        row = np.clip(position, 0, self.grid.shape[0] - 1).astype(np.intp)
        if self.grid.open:
            _, stop = self.grid.open
            return _AlongU(row, is_outside=position < 0, is_above_open_group=position > stop)
        is_outside = (position < 0) | (position > bins.reach)
        if self.open_from is not None:
            is_outside |= position >= bins.position(self.open_from)
        return _AlongU(row, is_outside=is_outside, is_above_open_group=nobody)

    def _along_s(self, records: Records, is_event: np.ndarray, group: np.ndarray) -> _AlongS:
        bins = self.grid.s
        recorded_entry = np.zeros(len(records.s)) if records.entry is None else records.entry
        timing = self.rounding.timing(
            entry=recorded_entry,
            left=records.s if records.left is None else records.left,
            exit=records.s,
            is_event=is_event,
            links=records.links,
            ends=self.rounding.ends_of(group),
        )
        self._refuse_exit_before_entry(entry=recorded_entry, exit=records.s)

        low, high = self.rounding.whole_steps_within(bins.low, bins.limit)
        first_edge, stop = bins.position(np.array([low, high]))
        entry = bins.position(timing.entry)
        exit_time = timing.latest if self.incomplete else timing.middle
        if self.rounding.visits:
            is_cut_to_visit = ~is_event & (exit_time < records.s)
        else:
            is_cut_to_visit = np.zeros(len(records.s), dtype=bool)
        return _AlongS(
            recorded_entry=recorded_entry,
            timing=timing,
            low=low,
            high=high,
            entry=entry,
            exit=bins.position(exit_time),
            start=np.where(entry < 0, first_edge, entry),
            stop=stop,
            is_cut_to_visit=is_cut_to_visit,
        )

    def _refuse_exit_before_entry(self, *, entry: np.ndarray, exit: np.ndarray) -> None:
        """A rounded exit may come before an exact entry, but its whole step may not."""
        columns = self.columns
        if not columns.may_round_down:
            return  # any exit before its entry was refused when the records were read
        _, end_of_step = self.rounding.step_around(exit)
        faulty = end_of_step < entry
        if faulty.any():
            raise DataError(
                f"Exit ({columns.s!r}) comes before entry ({columns.entry!r}) by more than "
                f"rounding explains, as at {exit[faulty][0]:g} after {entry[faulty][0]:g}. Both "
                "must be times since the origin; correct or remove those rows."
            )

    def _drop_rows(
        self,
        ledger: Ledger,
        records: Records,
        weight: np.ndarray,
        along_u: _AlongU,
        along_s: _AlongS,
    ) -> None:
        """Drop the rows with no time on the grid, each for the first reason that applies."""
        time = np.maximum(records.s - along_s.recorded_entry, 0)
        had_no_time = time <= ON_EDGE * self.grid.s.widths.min()  # as recorded
        has_no_time = along_s.exit - along_s.entry < ON_EDGE  # once the rounding is allowed for
        ledger.drop(Reason.ZERO_WEIGHT, weight == 0, time)
        ledger.drop(Reason.NEVER_AT_RISK, has_no_time & had_no_time, time)
        ledger.drop(Reason.LEFT_IN_STEP_OF_ENTRY, has_no_time & ~along_s.is_cut_to_visit, time)
        ledger.drop(Reason.BEFORE_FIRST_VISIT, has_no_time, time)
        ledger.drop(Reason.OUTSIDE_U_RANGE, along_u.is_outside, time)
        ledger.drop(Reason.ENTRY_AFTER_RANGE, along_s.start >= along_s.stop, time)
        ledger.drop(Reason.EXIT_BEFORE_RANGE, along_s.exit <= along_s.start, time)

    def _note_cuts(self, ledger: Ledger, records: Records, along_s: _AlongS) -> None:
        """Report the rows that stay, but whose times or status are not those that were recorded."""
        timing = along_s.timing
        has_width = timing.earliest < timing.latest
        exit_time = timing.middle
        if records.left is not None:
            is_interval = records.left < records.s
            exit_time = np.where(is_interval, records.s, exit_time)
            is_shortened = is_interval & has_width & (timing.latest < records.s)
            ledger.note(Reason.INTERVAL_PAST_END, is_shortened)
        if records.changed is not None:
            ledger.note(Reason.RIGHT_END_UNUSED, records.changed == RIGHT_UNUSED)
            ledger.note(Reason.NO_RIGHT_END, records.changed == STATUS_UNUSED)

        # What the ends of the range and of follow-up cut off.
        outlasts = along_s.outlasts_range
        is_after_survivors = timing.is_cut_to_censored & ~outlasts
        ledger.note(Reason.ENTRY_BEFORE_RANGE, along_s.entry < 0, along_s.low - timing.entry)
        ledger.note(Reason.EXIT_AFTER_RANGE, outlasts, exit_time - along_s.high, loses_events=True)
        ledger.note(Reason.AFTER_LAST_SURVIVOR, is_after_survivors, loses_events=True)

        # What the rounding changed. The time lost is negative where a row gains time at risk.
        time_lost = records.s - exit_time + timing.entry - along_s.recorded_entry
        ledger.note(Reason.BETWEEN_VISITS, along_s.is_cut_to_visit, time_lost)
        is_moved = (np.abs(time_lost) > ON_EDGE * records.s) & ~along_s.is_cut_to_visit
        if self.rounding.instant is not None:
            is_at_once = (records.s == 0) & has_width
            ledger.note(Reason.EVENT_AT_ZERO, is_at_once, time_lost)
            is_moved &= ~is_at_once
        ledger.note(Reason.KNOWN_TO_STEP, is_moved, time_lost)

    def _recorded_exit(self, records: Records, along_s: _AlongS, exit: np.ndarray) -> np.ndarray:
        """The position of each exit as the frame has it, or of where its follow-up was cut.

        ``exit`` is the one that is counted, which may have been moved within its step.
        """
        if self.incomplete or self.rounding == Rounding():
            return exit
        as_recorded = np.clip(self.grid.s.position(records.s), along_s.start, along_s.stop)
        return np.where(along_s.is_cut_to_visit, exit, as_recorded)

"""What the first pass over the records settles: the causes, how times are read, and the bins."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import DataError
from ..io.columns import Label, check_label_count
from ..records.censoring import MAX_STATUS_LABELS, CensoredRows, named_labels
from ..records.groups import Groups
from ..records.outcomes import require_one_cause, resolve_causes
from ..records.rounding import ON_STEP, Rounding
from ..records.rows import Columns, require_known_cause
from . import excess
from .binning import Binner
from .bins.choice import BinChoice, finer_bins, round_start
from .bins.grid import MAX_CELLS, TimeBins
from .bins.spacing import Step
from .bins.summaries import ColumnSummary
from .steps.reading import RecordedTimes, end_of_follow_up, instant_of, read_rounding

# In a bin that holds this many steps, it hardly matters that its edges cut through two of them.
WIDE_BIN = 3


def plan(
    frame: Any, columns: Columns, layout: BinChoice, order: Any, summary: ColumnSummary
) -> Binner:
    """``order`` is the user's for the causes. The ``frame`` serves only to name rows at fault."""
    censoring = CensoredRows(columns.event, columns.censored, summary.offered)
    causes = _causes(frame, columns, order, summary, censoring)
    unknown = named_labels([*summary.weighed_labels], columns.unknown)
    groups = Groups.found(columns.by, summary.keys)
    rounding, step = _rounding(columns, layout, summary, [*causes, *unknown], censoring.labels)
    group_ends = _group_ends(summary, groups, rounding, [*causes, *unknown], censoring.labels)
    rounding = replace(rounding, group_ends=group_ends)
    finest = summary.finest_bins([*causes, *unknown])
    with np.errstate(over="ignore", invalid="ignore"):  # an absurd width is refused just below
        grid = layout.grid(summary, rounding, step, finest, _start(summary, rounding))
        grid.check_size(len(causes) * len(groups))
    if rounding.instant is not None:
        # If the bins start later, those events only have to lie before them.
        first_bin = float(grid.s.low / 2 or grid.s.edges[1])
        is_short = not layout.has_own_s_bins
        rounding = replace(rounding, first_bin=first_bin, is_first_bin_short=is_short)

    incomplete = bool(unknown or summary.has_intervals)
    splits_steps = layout.has_own_s_bins and _splits_steps(grid.s, rounding)
    if columns.matching or columns.background is not None:
        _check_background(columns, causes, incomplete, rounding.step * splits_steps)
    incomplete = incomplete or splits_steps
    fine = finer_bins(grid.s, rounding, step)
    is_small = len(causes) * len(groups) * grid.shape[0] * fine.count <= MAX_CELLS / 4
    return Binner(
        columns=excess.settled(columns, grid, not summary.fractional_years),
        grid=grid,
        causes=causes,
        censoring=censoring,
        groups=groups,
        open_from=layout.open_group[0] if layout.open_group else None,
        fine=fine if is_small and not incomplete else None,
        rounding=rounding,
        incomplete=incomplete,
    )


def _causes(
    frame: Any, columns: Columns, order: Any, summary: ColumnSummary, censoring: CensoredRows
) -> list[Label]:
    if not summary.labels:
        raise DataError("No rows are left: the data are empty, or every row has a missing value.")
    if not summary.weighed_labels:
        raise DataError(f"Nobody is left: every weight in column {columns.weights!r} is 0.")
    check_label_count(len(summary.labels), columns.event, "event", MAX_STATUS_LABELS)
    require_known_cause(frame, columns, summary.weighed_labels)
    labels = {*summary.labels, *censoring.labels}
    causes = resolve_causes(labels, columns.event, columns.censored, order, columns.unknown)
    if order is not None:
        return causes
    return [cause for cause in causes if cause in summary.weighed_labels] or causes


def _rounding(
    columns: Columns,
    layout: BinChoice,
    summary: ColumnSummary,
    events: list[Label],
    censored: list[Label],
) -> tuple[Rounding, Step]:
    """How the times are read, and the step that every default bin holds whole."""
    times = RecordedTimes(
        events=summary.exact_times(events),
        censored=summary.exact_times(censored),
        entries=summary.entries,
        exits=summary.s,
        people=summary.people,
        name=columns.s,
        has_id=columns.id is not None,
        last_event=summary.last_seen(events).known,
        last_censored=summary.last_seen(censored).known,
        changes=summary.changes,
    )
    if summary.has_intervals:
        end = summary.last_seen([*events, *censored]).end_of_study()
        return Rounding(instant=instant_of(times), end=end), times.events.step()
    reading = columns.rounding if columns.right is None else "exact"
    rounding = read_rounding(times, reading, keep_if_harmless=layout.has_own_s_bins)
    return rounding, Step(rounding.step, rounding.first_edge) if rounding.step else times.step()


def _group_ends(
    summary: ColumnSummary,
    groups: Groups,
    rounding: Rounding,
    events: list[Label],
    censored: list[Label],
) -> tuple[float | None, ...]:
    """The field ``group_ends`` of a ``Rounding``."""
    ends = []
    for key in groups.keys:
        of_events, of_censored = summary.last_seen(events, key), summary.last_seen(censored, key)
        if summary.has_intervals:
            of_all = of_events + of_censored
            end = of_all.end_of_study() or of_all.end_of_survivors()
        else:
            end = end_of_follow_up(rounding, of_censored.known, of_events.known)
        ends.append(end)
    return tuple(ends) if any(ends) else ()


def _start(summary: ColumnSummary, rounding: Rounding) -> float:
    """Where people are first at risk."""
    first, entries = min(summary.first_entry.values(), default=0.0), summary.entries
    if not len(entries.times):
        return 0.0
    median = entries.times[np.cumsum(entries.counts).searchsorted(entries.counts.sum() / 2)]
    first, median = rounding.entries(np.array([first, median])).tolist()
    return round_start(first, median, summary.s.high)


def _splits_steps(bins: TimeBins, rounding: Rounding) -> bool:
    """Whether a step's events would count in the wrong bin if they were put at its middle."""
    if not rounding.step:
        return False
    turns = (bins.edges[1:-1] - rounding.first_edge) / rounding.step
    is_inside = np.abs(turns - np.rint(turns)) > ON_STEP
    is_narrow = np.minimum(bins.widths[:-1], bins.widths[1:]) < WIDE_BIN * rounding.step
    return bool((is_inside & is_narrow).any())


def _check_background(
    columns: Columns, causes: list[Label], incomplete: bool, split_step: float
) -> None:
    require_one_cause(causes, columns.event)
    if incomplete:
        raise DataError(
            "Against a background rate, every death needs an exact or a rounded time, and no "
            "cause. Give one column of times, and leave out unknown=."
        )
    if split_step:
        raise DataError(
            f"The times come in steps of {split_step:.4g}, which these bins of s would split. "
            "Against a background rate each bin must hold whole steps: leave out the width of s, "
            "or s_edges."
        )

"""What the first pass over the records settles: the causes, how times are read, and the bins.

``plan`` takes the summary of the columns and returns a ``Binner``, which holds every decision that
the second pass needs to put a record on the grid.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._errors import DataError
from ..io.columns import Label, check_label_count
from ..records.censoring import MAX_STATUS_LABELS, CensoredRows, named_labels
from ..records.groups import Groups
from ..records.outcomes import require_one_cause, resolve_causes
from ..records.rounding import ON_STEP, Rounding
from ..records.rows import Columns, require_known_cause
from . import excess
from .bins.choice import BinChoice, round_start
from .bins.grid import MAX_CELLS, TimeBins
from .bins.growing import finer_bins
from .bins.spacing import Step
from .bins.summaries import ColumnSummary
from .partitions import Frame
from .placing.binner import Binner
from .steps.reading import read_rounding
from .steps.recorded_times import RecordedTimes
from .steps.study_end import end_of_study_with_intervals, group_ends

# In a bin that holds this many steps, it hardly matters that its edges cut through two of them.
WIDE_BIN = 3
# The finer bins for the checks are left out if, over all causes and groups, they exceed this.
MAX_FINE_CELLS = MAX_CELLS / 4


def plan(
    frame: Frame,
    columns: Columns,
    choice: BinChoice,
    cause_order: Sequence[Label] | None,
    summary: ColumnSummary,
) -> Binner:
    """Settle the labels, the rounding and the bins.

    ``cause_order`` is the user's argument ``causes``. The ``frame`` serves only to name rows at
    fault.
    """
    censoring = CensoredRows(columns.event, columns.censored, summary.offered)
    causes = _causes(frame, columns, cause_order, summary, censoring)
    unknown = named_labels(list(summary.weighed_labels), columns.unknown)
    event_labels = [*causes, *unknown]
    groups = Groups.found(columns.by, summary.keys)

    rounding, step = _rounding_and_step(
        columns, choice, summary, event_labels=event_labels, censored_labels=censoring.labels
    )
    ends = group_ends(
        summary, groups, rounding, event_labels=event_labels, censored_labels=censoring.labels
    )
    rounding = replace(rounding, group_ends=ends)

    layers = len(causes) * len(groups)
    least = summary.least_widths(event_labels)
    with np.errstate(over="ignore", invalid="ignore"):  # check_size refuses an absurd width
        grid = choice.grid(summary, rounding, step, least, _start_of_bins(summary, rounding))
        grid.check_size(layers)
    rounding = _with_first_bin(rounding, grid.s, is_default=not choice.has_own_s_bins)

    has_incomplete_records = bool(unknown) or summary.has_intervals
    splits_steps = choice.has_own_s_bins and _splits_steps(grid.s, rounding)
    if columns.matching is not None or columns.background is not None:
        require_one_cause(causes, columns.event)
        _refuse_incomplete_deaths(has_incomplete_records, splits_steps, rounding.step)
    # A step that lies in two bins is treated as any other interval.
    incomplete = has_incomplete_records or splits_steps

    fine = finer_bins(grid.s, rounding, step)
    is_fine_small = layers * grid.shape[0] * fine.count <= MAX_FINE_CELLS
    return Binner(
        columns=excess.with_final_matching(columns, grid, whole_years=not summary.fractional_years),
        grid=grid,
        causes=causes,
        censoring=censoring,
        groups=groups,
        open_from=choice.open_group[0] if choice.open_group else None,
        fine=fine if is_fine_small and not incomplete and columns.design is None else None,
        rounding=rounding,
        incomplete=incomplete,
    )


def _causes(
    frame: Frame,
    columns: Columns,
    cause_order: Sequence[Label] | None,
    summary: ColumnSummary,
    censoring: CensoredRows,
) -> list[Label]:
    """The causes' labels in order. One with no weight is left out, unless the user listed it."""
    if not summary.labels:
        raise DataError("No rows are left: the data are empty, or every row has a missing value.")
    if not summary.weighed_labels:
        raise DataError(f"Nobody is left: every weight in column {columns.weights!r} is 0.")
    check_label_count(len(summary.labels), columns.event, "event", MAX_STATUS_LABELS)
    require_known_cause(frame, columns, summary.weighed_labels)
    labels = {*summary.labels, *censoring.labels}
    causes = resolve_causes(labels, columns.event, columns.censored, cause_order, columns.unknown)
    with_weight = [cause for cause in causes if cause in summary.weighed_labels]
    if cause_order is not None or not with_weight:
        return causes
    return with_weight


def _rounding_and_step(
    columns: Columns,
    choice: BinChoice,
    summary: ColumnSummary,
    *,
    event_labels: list[Label],
    censored_labels: list[Label],
) -> tuple[Rounding, Step]:
    """How the times are read, and the step that every default bin holds whole.

    Times that are read as exact may still lie on steps, which the bins then respect.
    """
    times = RecordedTimes(
        events=summary.exact_times(event_labels),
        censored=summary.exact_times(censored_labels),
        entries=summary.entries,
        exits=summary.s,
        people=summary.people,
        name=columns.s,
        has_id=columns.id is not None,
        last_event=summary.last_seen(event_labels).known,
        last_censored=summary.last_seen(censored_labels).known,
        changes=summary.changes,
    )
    if summary.has_intervals:
        end = end_of_study_with_intervals(summary, [*event_labels, *censored_labels])
        return Rounding(instant=times.instant(), end=end), times.events.step()
    # Two columns of times with equal ends say that the times are exact.
    reading = columns.rounding if columns.right is None else "exact"
    rounding = read_rounding(times, reading, keep_if_harmless=choice.has_own_s_bins)
    if rounding.step:
        return rounding, Step(size=rounding.step, slack=rounding.first_edge)
    return rounding, times.with_true_zero.step()


def _start_of_bins(summary: ColumnSummary, rounding: Rounding) -> float:
    """Where people are first at risk: at the origin, unless everyone enters late."""
    entries = summary.entries
    if not len(entries.times):
        return 0.0
    first = min(summary.first_entry.values(), default=0.0)
    median = entries.times[np.cumsum(entries.counts).searchsorted(entries.counts.sum() / 2)]
    first_entry, median_entry = rounding.entries(np.array([first, median])).tolist()
    return round_start(first_entry=first_entry, median_entry=median_entry, last_exit=summary.s.high)


def _with_first_bin(rounding: Rounding, bins: TimeBins, *, is_default: bool) -> Rounding:
    """The ``rounding``, told of the bin in which any events that happened at once will lie."""
    if rounding.instant is None:
        return rounding
    # If the bins start after the origin, those events only have to lie before them.
    first_bin = bins.low / 2 if bins.low else bins.edges[1]
    return replace(rounding, first_bin=float(first_bin), is_first_bin_short=is_default)


def _splits_steps(bins: TimeBins, rounding: Rounding) -> bool:
    """Whether a step's events would count in the wrong bin if they were put at its middle."""
    if not rounding.step:
        return False
    edges_in_steps = (bins.edges[1:-1] - rounding.first_edge) / rounding.step
    is_inside_step = np.abs(edges_in_steps - np.rint(edges_in_steps)) > ON_STEP
    borders_narrow_bin = np.minimum(bins.widths[:-1], bins.widths[1:]) < WIDE_BIN * rounding.step
    return bool((is_inside_step & borders_narrow_bin).any())


def _refuse_incomplete_deaths(
    has_incomplete_records: bool, splits_steps: bool, step: float
) -> None:
    """A model of the excess hazard needs each death in one bin, with its background rate there."""
    if has_incomplete_records:
        raise DataError(
            "Against a background rate, every death needs an exact or a rounded time, and no "
            "cause. Give one column of times, and leave out unknown=."
        )
    if splits_steps:
        raise DataError(
            f"The times come in steps of {step:.4g}, which these bins of s would split. "
            "Against a background rate each bin must hold whole steps: leave out the width of s, "
            "or s_edges."
        )

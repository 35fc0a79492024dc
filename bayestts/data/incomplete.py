"""What the bins keep of *incomplete* events: those in an interval, or whose cause is unknown.

Such an event cannot be counted in one cell. The model fits its ``Candidates``, which are the bins
and the causes that it may have. For printing and for figures, it is also spread evenly over them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Self, TypeVar

import numpy as np

from .._arguments import require_size
from .._display import amount, events_by_cause
from .._errors import DataError, DataWarning, warn
from .._types import Spec
from ..io.columns import Label, listing
from ..likelihoods.candidates import Candidates
from ..records.groups import Groups
from .bins.blind import blind_stretches
from .bins.grid import TimeBins
from .placing.placed import Placed

OfGroup = TypeVar("OfGroup")
# A cause counts as seen in one way only if more than this share of its events are.
MOSTLY = 0.95


@dataclass(frozen=True)
class Incomplete:
    """Each field has an entry for each group, or is empty.

    Attributes
    ----------
    blind
        The stretches (start, end) of s of which the visits tell nothing.
    recorded
        The number of events of each cause, and then that of unknown cause.
    in_intervals
        How many of the events lie in intervals. A fit that was saved without its data lacks
        these two counts.
    candidates
        All the events, the exact ones too. They are not saved.
    """

    blind: Sequence[Sequence[Sequence[float]]]
    recorded: Sequence[Sequence[float]] = ()
    in_intervals: Sequence[float] = ()
    candidates: Sequence[Candidates] = ()

    def of_groups(self, positions: Sequence[int]) -> Self:
        """Only the groups at these positions."""

        def chosen(by_group: Sequence[OfGroup]) -> Sequence[OfGroup]:
            return [by_group[group] for group in positions] if by_group else ()

        return type(self)(
            blind=chosen(self.blind),
            recorded=chosen(self.recorded),
            in_intervals=chosen(self.in_intervals),
            candidates=chosen(self.candidates),
        )

    def to_spec(self) -> Spec:
        """The fields that are saved."""
        return {"blind": self.blind, "recorded": self.recorded, "in_intervals": self.in_intervals}

    def is_blind(self, group: int, s: np.ndarray | float) -> np.ndarray:
        """Which times lie inside a blind stretch of the group. Its ends do not."""
        is_inside = np.zeros(np.shape(s), dtype=bool)
        for start, end in self.blind[group]:
            is_inside |= (s > start * (1 + 1e-9)) & (s < end * (1 - 1e-9))
        return is_inside

    def in_words(self, causes: Sequence[Label], unit: float) -> str:
        """The numbers of events, for printing. Each stands for ``unit`` of the user's."""
        *known, unknown = np.sum(self.recorded, axis=0) * unit
        words = events_by_cause(causes, known)
        if unknown:
            words += f", of unknown cause: {amount(unknown)}"
        in_intervals = sum(self.in_intervals) * unit
        if in_intervals:
            words += f" ({amount(in_intervals)} known only to an interval)"
        return words


@dataclass(frozen=True)
class SpreadEvents:
    """The ``events`` (group, cause, u, s) and the ``exposure`` (group, u, s) if each event is
    spread evenly over its candidates, and what is kept of the ``incomplete`` events themselves.
    """

    events: np.ndarray
    exposure: np.ndarray
    incomplete: Incomplete


def spread_events(
    events: Placed, event_free: np.ndarray, *, bins: TimeBins, cause_count: int, groups: Groups
) -> SpreadEvents:
    """Turn all the ``events`` into candidates, and spread them over the bins and the causes.

    ``event_free`` (group, u, s) is the time at risk up to the start of each person's interval.
    """
    u_bins, s_bins = event_free.shape[1:]
    size = (u_bins + s_bins) * u_bins * s_bins
    require_size(size, "Incomplete events on so many bins", "Use a larger width.")

    # The last layer of causes is the unknown one.
    by_label = np.zeros((len(groups), cause_count + 1, u_bins, s_bins))
    exposure = event_free.copy()
    by_group = []
    blind = []
    for group in range(len(groups)):
        in_group = events.take(events.group == group)
        one_pattern = np.zeros_like(in_group.row)
        candidates = candidates_of(in_group, one_pattern, event_free[group], bins.widths)
        by_group.append(candidates)
        blind.append(blind_stretches(candidates, bins, start_together=_start_together(in_group)))
        has_label = np.equal.outer(range(cause_count + 1), candidates.each(candidates.cause))
        shares = candidates.spread * candidates.frequency
        by_label[group] = candidates.by_cell(np.where(has_label, shares, 0.0))
        exposure[group] += candidates.by_cell(_time_inside_intervals(candidates))

    incomplete = Incomplete(
        blind=blind,
        recorded=by_label.sum(axis=(2, 3)).tolist(),
        in_intervals=[float(candidates.weight @ ~candidates.exact) for candidates in by_group],
        candidates=by_group,
    )
    return SpreadEvents(_with_unknown_shared_out(by_label, groups), exposure, incomplete)


def warn_of_events_between_visits(incomplete: Incomplete, causes: Sequence[Label]) -> None:
    """Warn if one cause is found only at visits, while another is always known exactly.

    Someone with the second may have had the first since their last visit. Competing risks cannot
    allow for that, as they end a person's follow-up at the first event.
    """
    in_intervals = np.zeros(len(causes) + 1)
    exact = np.zeros(len(causes) + 1)
    for events in incomplete.candidates:
        in_intervals += np.bincount(events.cause, events.weight * ~events.exact, len(exact))
        exact += np.bincount(events.cause, events.weight * events.exact, len(exact))
    at_visits = list(compress(causes, in_intervals > MOSTLY * (in_intervals + exact)))
    known_exactly = list(compress(causes, exact > MOSTLY * (in_intervals + exact)))
    if at_visits and known_exactly:
        warn(
            f"{listing(at_visits)} is found at visits, but {listing(known_exactly)} is known "
            f"exactly. Whoever had {listing(at_visits)} after their last visit is then missed, so "
            "a HazardModel makes its risk too low. To allow for them, use bt.stays with (left, "
            "right, flag), and bt.MultiStateModel.",
            DataWarning,
        )


def candidates_of(
    placed: Placed, pattern: np.ndarray, exposure: np.ndarray, widths: np.ndarray
) -> Candidates:
    """The events of one group's people, who have these covariate patterns. Equal ones are merged.

    ``exposure`` (u, s) is the group's event-free time, and ``widths`` are those of the bins of s.
    """
    assert placed.left is not None
    is_event = placed.is_event
    candidates = Candidates(
        row=placed.row[is_event],
        left=placed.left[is_event],
        right=placed.exit[is_event],
        cause=placed.cause[is_event],
        pattern=pattern[is_event],
        weight=placed.weight[is_event],
        exposure=exposure,
        widths=widths,
    )
    return candidates.merged()


def _with_unknown_shared_out(by_label: np.ndarray, groups: Groups) -> np.ndarray:
    """Share each group's events of unknown cause out as its known ones are.

    ``by_label`` (group, cause + 1, u, s) has them as its last layer, which the result lacks.
    """
    totals = by_label.sum(axis=(2, 3))
    known = totals[:, :-1].sum(axis=1)
    has_only_unknown = (known == 0) & (totals[:, -1] > 0)
    if has_only_unknown.any():
        labels = list(compress(groups.labels, has_only_unknown))
        where = f" in the groups {listing(labels)}" if groups.columns else ""
        raise DataError(
            f"No event{where} has a known cause, so those of unknown cause cannot be shared "
            "out. Merge the groups or widen the ranges."
        )
    shares = totals[:, :-1] / np.maximum(known, 1e-300)[:, None]
    return by_label[:, :-1] + shares[..., None, None] * by_label[:, -1:]


def _time_inside_intervals(events: Candidates) -> np.ndarray:
    """The mean time at risk in each candidate bin, of an event that is spread evenly.

    A moment in an interval of length L is passed event-free with the chance that the event lies
    after it. Over a bin's overlap w with the interval, with a time a of the interval after it,
    that adds up to (w / L) (a + w / 2).
    """
    rest_after_middle = events.after(events.overlap) + events.overlap / 2
    return events.spread * rest_after_middle * events.frequency


def _start_together(events: Placed) -> bool:
    """Whether at least half of these people came under observation in one bin."""
    by_bin = np.bincount(events.entry_bin, events.weight, minlength=1)
    return bool(by_bin.max() >= by_bin.sum() / 2)

"""Decide how the recorded times are to be read, from the argument ``rounding`` and their ties.

A time that was rounded to whole months says only that the event lies in a certain month, its
*step*. The *reading* says which: "up", "down" or "nearest". This file finds the step from the
events. It then asks of the other times (censoring, late entry, changes of a covariate) whether
they were rounded too. The answers make a ``Rounding``, which ``records/rounding`` applies.

An argument called ``steps`` is a ``Rounding`` that is not yet complete, but has the events' step.
"""

from dataclasses import replace

import numpy as np

from ..._errors import DataError
from ..._types import ColumnName
from ...records.intervals import SEVERAL
from ...records.rounding import AT_VISIT, ON_STEP, SAME_TIME, Rounding
from ...records.spells import FIRST_CHANGES, Changes
from ..bins.spacing import MAX_DISTINCT, MIN_TIED, Ties
from .recorded_times import MOSTLY, RecordedTimes, lie_mostly_on
from .study_end import end_of_follow_up as end_of_follow_up  # multistate imports it from here
from .study_end import end_of_study

# Censoring between the events' times is read as lying between visits, if the follow-up holds
# fewer steps than this.
MOST_VISITS = 80
# Two readings differ enough to matter if they move a risk by this many standard errors,
AMBIGUOUS_SE = 0.5
# and either by this share of itself,
AMBIGUOUS_SHARE = 0.05
# or by this much.
AMBIGUOUS_RISK = 0.0025
# They are compared from this share of the follow-up on,
FIRST_SHARE_COMPARED = 0.05
# or from this step if that is sooner.
FIRST_STEP_COMPARED = 12
# Rounding that moves no risk by this many standard errors is harmless.
HARMLESS_SE = 0.25
# A time is crowded if it has more people than this many times its neighbours' count,
CROWD_RATIO = 1.5
# plus this many Poisson sds.
CROWD_SDS = 3


def read_rounding(times: RecordedTimes, reading: str | None, *, keep_if_harmless: bool) -> Rounding:
    """How the ``times`` are to be read. ``reading`` is the user's argument ``rounding``.

    Where that is left out, times on steps are taken as rounded up, unless the choice matters too
    much. ``keep_if_harmless`` then takes them as recorded if that changes next to nothing, so that
    a published analysis is repeated to the last digit.
    """
    exact = Rounding(instant=times.instant())
    if reading == "exact":
        return exact
    steps = _steps_of_events(times.with_true_zero, is_declared=reading is not None)
    if reading is not None:
        steps = _with_declared_reading(steps, reading, times.name)
        return _completed(steps, times, is_declared=True)
    if steps is None:
        return exact
    from_start = times.with_true_zero.since_start()
    if steps.reading == "up" and from_start.events.times[0] == 0:
        _refuse_if_ambiguous(from_start, steps.step)
    if keep_if_harmless and _is_harmless(times):
        return exact
    return _completed(steps, times, is_declared=False)


def _steps_of_events(times: RecordedTimes, *, is_declared: bool) -> Rounding | None:
    """The steps that the events lie on: "up" at whole steps, or "nearest" at their middles.

    It takes several events to show steps, unless the user has declared that there are some.
    """
    size = float(times.step().size)
    if not size and is_declared and (times.exits.distinct % 1 == 0).all():
        size = 1.0  # whole numbers, but too few to show their spacing
    is_after_zero = times.events.times > 0
    event_times = times.events.times[is_after_zero]
    counts = times.events.counts[is_after_zero]
    is_evident = counts.sum() >= MIN_TIED and len(event_times) > 1
    if not size or not (is_evident or is_declared):
        return None
    at_whole_steps = Rounding(reading="up", step=size)
    at_middles = Rounding(reading="nearest", step=size, phase=size / 2)
    for steps in (at_whole_steps, at_middles):
        if counts @ steps.is_on_step(event_times) >= MOSTLY * counts.sum():
            return steps
    return None


def _with_declared_reading(steps: Rounding | None, reading: str, name: ColumnName) -> Rounding:
    """The ``steps`` with the user's ``reading``, which is refused if the times contradict it."""
    if steps is None:
        raise DataError(
            f"rounding={reading!r} says that the times in {name!r} lie on whole steps, but those "
            "of the events do not. Leave it out if they are exact. A model of competing risks also "
            'takes each event in an interval, with s=("left", "right").'
        )
    if steps.phase and reading != "nearest":
        raise DataError(
            f"The times in {name!r} lie at the middles of steps of {steps.step:.4g} already, as "
            f"read_seer gives them. Leave out rounding={reading!r}."
        )
    return replace(steps, reading=reading)


def _refuse_if_ambiguous(times: RecordedTimes, step: float) -> None:
    """Make the user choose a reading, if rounding up and rounding down give different risks.

    Events at 0 may have happened at once, or may show that the times are completed steps. The
    risk by step k, if rounded down, is that by step k + 1 if rounded up. So the readings differ by
    one step's events. With N(k) the events up to step k, those are taken as their mean over as
    many steps again, (N(2 k) - N(k)) / k. The standard error of N(k) is its root.
    """
    events = times.events
    step_count = times.exits.high / step
    if step_count > MAX_DISTINCT:
        return
    first = np.clip(round(FIRST_SHARE_COMPARED * step_count), 1, FIRST_STEP_COMPARED)
    k = np.arange(first, max(step_count / 2, first + 1))
    so_far = events.until((k + 0.5) * step)
    per_step = (events.until((2 * k + 0.5) * step) - so_far) / k
    is_large = (per_step > AMBIGUOUS_SHARE * so_far) | (per_step > AMBIGUOUS_RISK * times.people)
    exceeds_noise = per_step > AMBIGUOUS_SE * np.sqrt(so_far)
    if (is_large & exceeds_noise).any():
        raise DataError(
            f"The times in {times.name!r} come in steps of {step:.4g}, and some events are at the "
            f"very start ({events.counts[0]:,.0f} of them), so the risks depend on how the times "
            "were rounded. Say rounding='down' for completed steps, such as completed months or "
            "years; rounding='nearest'; rounding='up' if an event at 0 happened at once, and any "
            "other in the step before its time; or rounding='exact'."
        )


def _is_harmless(times: RecordedTimes) -> bool:
    """Whether taking rounded times as exact would move no risk by much of its standard error.

    With n people at risk and a hazard a over one step, each of the step's n a events would get
    half a step too much time at risk. That puts the expected events off by n a^2 / 2. For d
    events this is estimated by d (d - 1) / (2 n), since d (d - 1), unlike d^2, has the mean
    (n a)^2. The running sum of those errors is set against the root of the events so far.
    """
    events = times.events
    just_before = events.times * (1 - SAME_TIME)
    yet_to_enter = times.entries.counts.sum() - times.entries.until(just_before)
    not_yet_left = times.people - events.until(just_before) - times.censored.until(just_before)
    at_risk = not_yet_left - yet_to_enter
    pairs = np.where(events.times > 0, events.counts * np.maximum(events.counts - 1, 0), 0)
    error = np.cumsum(pairs / np.maximum(at_risk, events.counts)) / 2
    return bool((error < HARMLESS_SE * np.sqrt(np.cumsum(events.counts))).all())


def _completed(steps: Rounding, times: RecordedTimes, *, is_declared: bool) -> Rounding:
    """The ``steps`` of the events, with what the other times show of their own rounding."""
    steps = replace(steps, instant=_instant_among_steps(steps, times))
    times = times.with_true_zero
    steps = _with_late_entry(steps, times)
    steps = replace(steps, moves_changes=_are_rounded(times.changes, steps))
    if lie_mostly_on(steps, times.censored):
        shared = _shared_times_of_censoring(steps, times.censored)
        end = end_of_study(steps, times, crowded=[time for time, _ in shared])
        return replace(steps, moves_censored=True, shared=shared, end=end)
    if not is_declared and _may_be_visits(steps, times):
        return replace(steps, visits=steps.step)
    return steps


def _instant_among_steps(steps: Rounding, times: RecordedTimes) -> float | None:
    """The time of any events that happened at once.

    There are none unless times are rounded up: otherwise an event at 0 lies in the first step.
    """
    if steps.reading != "up":
        return None
    instant = times.instant()
    if instant and steps.is_on_step(np.array(instant)) and instant > steps.step / 2:
        return None  # that crowd is only the first step, which is a short one
    return instant


def _with_late_entry(steps: Rounding, times: RecordedTimes) -> Rounding:
    """The ``steps``, with the fields ``late_entry`` and ``start`` set if entries are rounded."""
    entries = times.entries
    if not len(entries.times) or not lie_mostly_on(steps, entries):
        return steps
    late_people = entries.counts.sum()
    # Without an id, rows that were split show as censoring and entry at the same times.
    leaving = _people_near(times.censored, entries.times, steps.step)
    are_rows_split = np.minimum(leaving, entries.counts).sum() > late_people / 2
    late_entry = "middle" if are_rows_split and not times.has_id else "end"

    is_everyone_late = late_people > times.people * (1 - 1e-9)
    if is_everyone_late and _is_crowded(entries, steps.step)[0]:
        start = float(entries.times[0])  # a start that many share is exact
    elif not are_rows_split and _is_entry_at_zero_rounded(steps, times):
        start = -steps.step
    else:
        start = 0.0
    return replace(steps, late_entry=late_entry, start=start)


def _is_entry_at_zero_rounded(steps: Rounding, times: RecordedTimes) -> bool:
    """Whether an entry at 0 stands for one in the first step, and not for the origin.

    Unless they are rounded up, entries in the first step are written as 0. They make no crowd
    there, as people who are followed from the origin would.
    """
    if steps.reading == "up":
        return False
    at_zero = Ties(np.zeros(1), np.array([times.people - times.entries.counts.sum()]))
    return not _is_crowded(times.entries + at_zero, steps.step)[0]


def _are_rounded(changes: Changes, steps: Rounding) -> bool:
    """Whether the times at which a person's next row takes over were rounded.

    They may lie on the steps and still be exact, as for a covariate that is measured at each
    step. Rounding shows by leaving rows without length. If it is down or to the nearest, it also
    puts some changes at 0 if any are in the next step. So where several times of change all come
    after that step, no such row is needed.
    """
    if changes.empty_hands_over:
        return True
    if steps.reading == "up":
        return changes.empty_takes_over
    return len(changes.first) == FIRST_CHANGES and changes.first[0] > 1.5 * steps.step


def _shared_times_of_censoring(steps: Rounding, censored: Ties) -> tuple[tuple[float, float], ...]:
    """Each time at which a crowd is censored, with the share of them that leave exactly then.

    As many as at the neighbouring steps are taken to have left during the step. The others
    reached an end of follow-up that they share.
    """
    is_shared = _is_crowded(censored, steps.step)
    is_shared &= steps.is_on_step(censored.times) & (censored.times > 0)
    usual = _usual_counts(censored, steps.step)
    exact_shares = 1 - usual[is_shared] / censored.counts[is_shared]
    return tuple(zip(censored.times[is_shared].tolist(), exact_shares.tolist(), strict=True))


def _may_be_visits(steps: Rounding, times: RecordedTimes) -> bool:
    """Whether the events were found at regular visits, given that the censored leave between them.

    They were not if several are at a last visit that the censored approach but never reach, as
    the event-free would have been seen there too.
    """
    is_coarse = steps.step > times.exits.high / MOST_VISITS
    if steps.reading != "up" or not is_coarse:
        return False
    steps_short = (times.last_event.time - times.last_censored.time) / steps.step
    is_never_reached = AT_VISIT < steps_short < 1 - AT_VISIT
    return not (times.last_event.people >= SEVERAL and is_never_reached)


def _people_near(ties: Ties, times: np.ndarray, step: float) -> np.ndarray:
    """The number of people in ``ties`` at each of the ``times``, to within a little of a step."""
    tolerance = ON_STEP * step
    return ties.until(times + tolerance) - ties.until(times - tolerance)


def _usual_counts(ties: Ties, step: float) -> np.ndarray:
    """What to expect at each time: the larger of the counts one step before and one step after."""
    before = _people_near(ties, ties.times - step, step)
    after = _people_near(ties, ties.times + step, step)
    return np.maximum(before, after)


def _is_crowded(ties: Ties, step: float) -> np.ndarray:
    """Which times have clearly more people than their neighbours lead one to expect."""
    usual = _usual_counts(ties, step)
    return ties.counts > CROWD_RATIO * usual + CROWD_SDS * np.sqrt(usual + 1)

"""From the argument ``rounding`` and a summary of the recorded times to a ``Rounding``."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ..._errors import DataError
from ...records.intervals import SEVERAL, LastContacts, Latest
from ...records.rounding import AT_VISIT, ON_STEP, Rounding
from ...records.spells import FIRST_CHANGES, Changes
from ..bins.spacing import MAX_DISTINCT, MIN_TIED, Spread, Step, Ties

# The share of a column's times that must lie on the steps for it to count as rounded.
MOST = 0.8
# Censoring between events' times is read as lying between visits, if there are at most so many.
MOST_VISITS = 80
# An event this soon, as a share of the follow-up, stands for time 0 if many share its time.
STAND_IN_FOR_ZERO = 1 / 4000
# It may be this late if its crowd is so many times as large as any other.
LATEST_STAND_IN, LONE_CROWD = 1 / 300, 10
# Two readings differ enough to matter if they move a risk by this many standard errors, and either
# by this share of itself or by this much.
AMBIGUOUS_SE, AMBIGUOUS_SHARE, AMBIGUOUS_RISK = 0.5, 0.05, 0.0025
# They are compared from this share of the follow-up on, or from this step if that is sooner.
FIRST_SHARE_COMPARED, FIRST_STEP_COMPARED = 0.05, 12
# Rounding that moves no risk by this many standard errors is harmless.
HARMLESS_SE = 0.25


@dataclass(frozen=True)
class RecordedTimes:
    """The times of the ``events``, of the ``censored`` and of any late ``entries``, and the
    spread of all ``exits``. ``people`` is the sum of the weights, and ``name`` the column of exits.

    With ``has_id``, the times at which a person's next row takes over are left out, and
    ``changes`` describes them.
    """

    events: Ties
    censored: Ties
    entries: Ties
    exits: Spread
    people: float
    name: Any
    has_id: bool
    last_event: Latest
    last_censored: Latest
    changes: Changes = field(default_factory=Changes)

    def step(self) -> Step:
        """That of most of the events if it is the coarser, or else that of all the times."""
        times = self.with_true_zero()
        of_events, of_all = times.events.step(), times.exits.step()
        return of_events if of_events.size > 1.2 * of_all.size else of_all

    def with_true_zero(self) -> Self:
        """With 0 in place of a common first time that lies inside the first step of all the
        others, as 0.5 does where it was written for no completed month.
        """
        times, counts = self.events.times, self.events.counts
        if len(times) < 3 or times[0] == 0 or counts[0] < max(counts[1] / 4, 2):
            return self
        step = Ties(times[1:], counts[1:]).step().size
        if not step or times[0] > step * (1 - ON_STEP):
            return self
        if not _mostly_on(Rounding("up", step), Ties(times[1:], counts[1:])):
            return self

        def recoded(values: np.ndarray) -> np.ndarray:
            return np.where(values <= times[0] * (1 + 1e-9), 0.0, values)

        return replace(
            self,
            events=Ties(recoded(times), counts),
            censored=Ties.of(recoded(self.censored.times), self.censored.counts),
            exits=replace(Spread.of(recoded(self.exits.distinct)), high=self.exits.high),
        )

    def since_start(self) -> Self:
        """With the events and the exits counted from the entry, if everyone has the same."""
        if len(self.entries.times) != 1 or self.entries.counts[0] < self.people * (1 - 1e-9):
            return self
        start = self.entries.times[0]
        return replace(
            self,
            events=Ties(np.maximum(self.events.times - start, 0), self.events.counts),
            exits=replace(self.exits, high=self.exits.high - start),
        )


def read_rounding(times: RecordedTimes, reading: Any, *, keep_if_harmless: bool) -> Rounding:
    """``reading`` is the user's argument. Where it is left out, ``keep_if_harmless`` takes the
    times as recorded if that changes next to nothing, so that a published analysis is repeated to
    the last digit.
    """
    exact = Rounding(instant=instant_of(times))
    if reading == "exact":
        return exact
    steps = _steps(times.with_true_zero(), is_declared=reading is not None)
    if reading is not None:
        return _settled(_declared(steps, reading, times.name), times, is_declared=True)
    if steps is None:
        return exact
    from_zero = times.with_true_zero().since_start()
    if steps.reading == "up" and from_zero.events.times[0] == 0:
        _refuse_if_ambiguous(from_zero, steps.step)
    if keep_if_harmless and _is_harmless(times):
        return exact
    return _settled(steps, times, is_declared=False)


def instant_of(times: RecordedTimes) -> float | None:
    """The recorded time of the events that happened at once: 0, or a tiny stand-in for it."""
    events = times.events
    is_early = events.times <= STAND_IN_FOR_ZERO * times.exits.high
    is_crowded = events.counts >= max(MIN_TIED, events.counts[is_early].sum() / 2)
    runner_up = np.sort(np.append(events.counts, [0, 0]))[-2]
    is_lone_crowd = events.counts >= max(MIN_TIED, LONE_CROWD * runner_up)
    is_lone_crowd &= events.times <= LATEST_STAND_IN * times.exits.high
    at_once = events.times[(events.times == 0) | (is_early & is_crowded) | is_lone_crowd]
    return float(at_once[-1]) if len(at_once) else None


def _steps(times: RecordedTimes, is_declared: bool) -> Rounding | None:
    """The steps that the events lie on: "up" at whole steps, or "nearest" at their middles."""
    size, events = float(times.step().size), times.events
    distinct = times.exits.distinct
    if not size and is_declared and (distinct % 1 == 0).all():  # too few to show their spacing
        size = 1.0
    later = events.times > 0
    is_evident = events.counts[later].sum() >= MIN_TIED and np.count_nonzero(later) > 1
    if not size or not (is_evident or is_declared):
        return None
    for steps in Rounding("up", size), Rounding("nearest", size, size / 2):
        on_steps = events.counts[later] @ steps.is_on_step(events.times[later])
        if on_steps >= MOST * events.counts[later].sum():
            return steps
    return None


def _declared(steps: Rounding | None, reading: str, name: Any) -> Rounding:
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
    """Rounded down, the risk by a step is that by the next one rounded up. So the readings differ
    by a step's events, which are taken as their mean over as many steps again.
    """
    events, count = times.events, times.exits.high / step
    if count > MAX_DISTINCT:
        return
    first = np.clip(round(FIRST_SHARE_COMPARED * count), 1, FIRST_STEP_COMPARED)
    steps = np.arange(first, max(count / 2, first + 1))
    so_far = events.until((steps + 0.5) * step)
    each_step = (events.until((2 * steps + 0.5) * step) - so_far) / steps
    is_large = (each_step > AMBIGUOUS_SHARE * so_far) | (each_step > AMBIGUOUS_RISK * times.people)
    if (is_large & (each_step > AMBIGUOUS_SE * np.sqrt(so_far))).any():
        raise DataError(
            f"The times in {times.name!r} come in steps of {step:.4g}, and some events are at the "
            f"very start ({events.counts[0]:,.0f} of them), so the risks depend on how the times "
            "were rounded. Say rounding='down' for completed steps, such as completed months or "
            "years; rounding='nearest'; rounding='up' if an event at 0 happened at once, and any "
            "other in the step before its time; or rounding='exact'."
        )


def _is_harmless(times: RecordedTimes) -> bool:
    """With a the hazard over one step, exact times put the expected events off by a / 2."""
    events, before = times.events, times.events.times * (1 - 1e-9)
    waiting = times.entries.counts.sum() - times.entries.until(before)
    at_risk = times.people - events.until(before) - times.censored.until(before) - waiting
    # Unlike d^2, d (d - 1) has the mean (at_risk a)^2.
    pairs = events.counts * np.maximum(events.counts - 1, 0) * (events.times > 0)
    error = np.cumsum(pairs / np.maximum(at_risk, events.counts)) / 2
    return bool((error < HARMLESS_SE * np.sqrt(np.cumsum(events.counts))).all())


def end_of_follow_up(rounding: Rounding, censored: Latest, events: Latest) -> float | None:
    """The last time of censoring, if the last events' step reaches beyond it with nobody else."""
    if not (rounding.step and censored.people >= SEVERAL and events.people):
        return None
    if rounding.visits or not rounding.is_exact_censoring(censored.time):
        return None
    start, end = map(float, rounding.step_around(np.array(events.time)))
    if abs(start - censored.time) < ON_STEP * rounding.step and rounding.moves_censored:
        start = censored.time
    last = LastContacts(censored, Latest(start, events.people), Latest(end, events.people))
    is_passed = end - censored.time > ON_STEP * rounding.step * rounding.moves_censored
    return (last.end_of_study() or last.end_of_survivors()) if is_passed else None


def _settled(steps: Rounding, times: RecordedTimes, is_declared: bool) -> Rounding:
    """The ``steps`` of the events, with what the other times show."""
    instant = instant_of(times) if steps.reading == "up" else None
    if instant and steps.is_on_step(np.array(instant)) and instant > steps.step / 2:
        instant = None  # only the first step, which is a short one
    times = times.with_true_zero()
    steps = replace(steps, instant=instant, **_late_entry(steps, times))
    steps = replace(steps, moves_changes=_are_rounded(times.changes, steps))
    if _mostly_on(steps, times.censored):
        shared = _shared_times(steps, times.censored)
        end = _end_of_study(steps, times, [time for time, _ in shared])
        return replace(steps, moves_censored=True, shared=shared, end=end)
    is_coarse = steps.step > times.exits.high / MOST_VISITS
    if steps.reading == "up" and is_coarse and not is_declared and _may_be_visits(steps, times):
        return replace(steps, visits=steps.step)
    return steps


def _may_be_visits(steps: Rounding, times: RecordedTimes) -> bool:
    """Not if several events are at a last visit that the censored approach but never reach."""
    steps_short = (times.last_event.time - times.last_censored.time) / steps.step
    return not (times.last_event.people >= SEVERAL and AT_VISIT < steps_short < 1 - AT_VISIT)


def _are_rounded(changes: Changes, steps: Rounding) -> bool:
    """Rounding leaves rows without length. If it is down or to the nearest, it also puts some
    changes at 0 if any are in the next step, unlike a covariate that is measured at each step.
    """
    if steps.reading == "up":
        return changes.empty_hands_over or changes.empty_takes_over
    is_widespread = len(changes.first) == FIRST_CHANGES and changes.first[0] > 1.5 * steps.step
    return changes.empty_hands_over or is_widespread


def _mostly_on(steps: Rounding, ties: Ties) -> bool:
    """Each distinct time counts once, as one that is shared says nothing of the others."""
    return bool(steps.is_on_step(ties.times).sum() >= MOST * len(ties.times))


def _beside(steps: Rounding, ties: Ties, offset: int) -> np.ndarray:
    """For each of the times, the number of people that many steps later."""
    centres, reach = ties.times + offset * steps.step, ON_STEP * steps.step
    return ties.until(centres + reach) - ties.until(centres - reach)


def _usual_counts(steps: Rounding, ties: Ties) -> tuple[np.ndarray, np.ndarray]:
    """What each time's neighbours lead one to expect there, and whether it clearly has more."""
    usual = np.maximum(_beside(steps, ties, -1), _beside(steps, ties, 1))
    return usual, ties.counts > 1.5 * usual + 3 * np.sqrt(usual + 1)


def _shared_times(steps: Rounding, censored: Ties) -> tuple[tuple[float, float], ...]:
    usual, is_crowded = _usual_counts(steps, censored)
    is_crowded &= steps.is_on_step(censored.times) & (censored.times > 0)
    shares = 1 - usual[is_crowded] / censored.counts[is_crowded]
    return tuple(zip(censored.times[is_crowded].tolist(), shares.tolist(), strict=True))


def _end_of_study(steps: Rounding, times: RecordedTimes, shared: list[float]) -> float | None:
    """The last time, if many are censored then. In SEER's middles and in completed steps, an event
    at that time shows that the study went on.
    """
    last = times.exits.high
    if not shared or shared[-1] < last - ON_STEP * steps.step or steps.phase:
        return None
    has_event = times.events.times[-1] > last - ON_STEP * steps.step
    return None if steps.reading == "down" and has_event else last


def _late_entry(steps: Rounding, times: RecordedTimes) -> dict[str, Any]:
    """The fields ``late_entry`` and ``start``."""
    entries, censored = times.entries, times.censored
    if not len(entries.times) or not _mostly_on(steps, entries):
        return {}
    # Without an id, rows that were split show as censoring and entry at the same times.
    reach = ON_STEP * steps.step
    leaving = censored.until(entries.times + reach) - censored.until(entries.times - reach)
    is_split = np.minimum(leaving, entries.counts).sum() > entries.counts.sum() / 2
    is_everyone_late = entries.counts.sum() > times.people * (1 - 1e-9)
    is_start_shared = is_everyone_late and _usual_counts(steps, entries)[1][0]
    # Unless they are rounded up, entries in the first step are written as 0, and make no crowd.
    with_zero = entries + Ties(np.zeros(1), np.array([times.people - entries.counts.sum()]))
    is_zero_rounded = steps.reading != "up" and not _usual_counts(steps, with_zero)[1][0]
    start = -steps.step if is_zero_rounded and not is_split else 0.0
    return {
        "late_entry": "middle" if is_split and not times.has_id else "end",
        "start": float(entries.times[0]) if is_start_shared else start,
    }

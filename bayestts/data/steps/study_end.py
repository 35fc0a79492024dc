"""Where follow-up ends, for events that are known only to a step or an interval.

The last such intervals may reach past the last time at which any survivor was seen. Beyond that
time there would be events but nobody who stayed event-free, and so a risk of 1. The rules here
find where to stop. ``Rounding.timing`` then cuts every interval there, and censors an event whose
interval lies wholly after it. There are two kinds of end.

**The end of the study** is one time for everyone, ``Rounding.end``. No event can lie after it, and
with rounded times the default bins stop growing there.

- For rounded times, ``end_of_study`` takes the last exit of all, if a crowd is censored then. It
  looks for that crowd only where the times of censoring were rounded too.
- For intervals, ``end_of_study_with_intervals`` takes the last time at which anyone was known to
  be event-free, if intervals run past it only because their ends were rounded.

**The end of a group's follow-up** is in ``Rounding.group_ends``, and takes the place of the
study's end for that group. It leaves the bins as they are. It covers groups that were followed for
less time than others, and one more case: events that were reported after the last survivors were
seen. Without ``by=``, everyone is one group.

- For intervals, ``group_ends`` looks at the group's last contacts.
- For rounded times, ``end_of_follow_up`` does the same, with the last events' step as their
  interval. It needs the last censoring to be at an exact time. ``multistate`` uses it too.
"""

import numpy as np

from ...io.columns import Label
from ...records.groups import Groups
from ...records.intervals import SEVERAL, LastContacts, Latest
from ...records.rounding import ON_STEP, Rounding
from ..bins.summaries import ColumnSummary
from .recorded_times import RecordedTimes


def end_of_study(steps: Rounding, times: RecordedTimes, crowded: list[float]) -> float | None:
    """The last exit, if it is among the ``crowded`` times of censoring. Otherwise None.

    The middle of a step, as SEER's times are, is no end. Nor is a completed step at which there
    is an event, since that event shows that the study went on.
    """
    last_exit = times.exits.high
    same_step = last_exit - ON_STEP * steps.step
    if not crowded or crowded[-1] < same_step or steps.phase:
        return None
    has_event = times.events.times[-1] > same_step
    if steps.reading == "down" and has_event:
        return None
    return last_exit


def end_of_study_with_intervals(summary: ColumnSummary, labels: list[Label]) -> float | None:
    """The end that the last contacts of all groups show. ``labels`` has every status."""
    return summary.last_seen(labels).end_of_study()


def group_ends(
    summary: ColumnSummary,
    groups: Groups,
    rounding: Rounding,
    *,
    event_labels: list[Label],
    censored_labels: list[Label],
) -> tuple[float | None, ...]:
    """Where each group's follow-up is cut, or None. It is empty if no group's is."""
    ends = []
    for key in groups.keys:
        events = summary.last_seen(event_labels, key)
        censored = summary.last_seen(censored_labels, key)
        if summary.has_intervals:
            ends.append(_end_shown_by(events + censored))
        else:
            ends.append(end_of_follow_up(rounding, censored=censored.known, events=events.known))
    return tuple(ends) if any(ends) else ()


def end_of_follow_up(rounding: Rounding, censored: Latest, events: Latest) -> float | None:
    """The last time of censoring, if the last events' step reaches beyond it with nobody else."""
    if not (rounding.step and censored.people >= SEVERAL and events.people):
        return None
    if rounding.visits or not rounding.is_exact_censoring(censored.time):
        return None
    step_start, step_end = map(float, rounding.step_around(np.array(events.time)))
    # A rounded time of censoring may miss the edge of its step a little, as 0.08 does a month.
    tolerance = ON_STEP * rounding.step if rounding.moves_censored else 0.0
    if step_end - censored.time <= tolerance:
        return None
    if abs(step_start - censored.time) < tolerance:
        step_start = censored.time
    contacts = LastContacts(
        known=censored,
        left=Latest(step_start, events.people),
        right=Latest(step_end, events.people),
    )
    return _end_shown_by(contacts)


def _end_shown_by(contacts: LastContacts) -> float | None:
    """The last time at which survivors were seen, if the last intervals span it or start there."""
    end = contacts.end_of_study()
    return contacts.end_of_survivors() if end is None else end

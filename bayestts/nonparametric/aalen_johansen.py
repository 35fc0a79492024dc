"""The nonparametric cumulative incidence, with infinitesimal-jackknife standard errors."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from .._arguments import as_list, probability
from .._errors import DataError, DataWarning, warn
from ..io.columns import label_array
from ..records.follow_up import FollowUp, read_follow_up
from ..records.histories import Histories, read_histories, time_name
from ..records.rows import ROUNDING, Columns
from ..records.times import asked_times, count_until, distinct_times, entry_steps
from ..results import intervals
from .state_occupation import occupations

MAX_CELLS = 20_000_000


def aalen_johansen(
    frame: pd.DataFrame,
    *,
    s: Any,
    event: Any,
    at: Any = None,
    entry: Any = None,
    id: Any = None,
    initial: Any = None,
    censored: Any = None,
    causes: Any = None,
    by: Any = None,
    weights: Any = None,
    missing: str = "raise",
    prob: float = 0.95,
) -> xr.Dataset:
    """The Aalen-Johansen estimate of each cause's cumulative incidence, or of several states.

    People are at risk on (entry, s], and an event at s = 0 counts. Standard errors and intervals
    are those of R's ``survfit(..., conf.type="log-log")``.

    Parameters
    ----------
    frame : DataFrame
        One row per person, unless there is an ``id``.
    s, event : column names
        The time from the origin to exit, and what happened then.
    at : number or list, optional
        The times to report. By default 0, every event time and the end of follow-up.
    entry, id, censored, causes, by, weights, missing
        As in `prepare`. ``weights`` are frequencies.
    initial : label, optional
        The state that everyone starts in. The rows are then read as for ``MultiStateModel``, though
        people may return to a state, and the result is the probability of being in each.
    prob : float
        The mass of the pointwise intervals.

    Returns
    -------
    Dataset
        ``estimate``, ``sd``, ``lower`` and ``upper`` over (group, cause, s), without ``group``
        unless ``by`` is given. After the end of follow-up the last values are carried forward
        and the coordinate ``extrapolated`` is true. ``attrs`` say what was taken as
        ``censored``, and count any rows dropped, by reason. With ``initial``, ``state`` takes the
        place of ``cause``.

    Examples
    --------
    >>> cif = bt.aalen_johansen(
    ...     bt.datasets.mgus2(), s="years", event="outcome", censored="censored", at=[5, 10]
    ... )
    >>> cif["estimate"].sel(cause="progression").round(3).values
    array([0.034, 0.064])
    """
    prob = probability(prob)
    columns = Columns(
        s=s,
        event=event,
        entry=entry,
        id=id,
        weights=weights,
        by=tuple(as_list(by)),
        missing=missing,
        censored=censored,
    )
    if initial is not None:
        return of_states(read_histories(frame, columns, initial, causes), at, str(s), prob)
    people, attrs = read_follow_up(frame, columns, causes)
    asked = times_to_report(people, at)
    values, beyond = incidences(people, asked, prob)
    return labelled_incidences(people, asked, str(s), values, beyond, {"prob": prob} | attrs)


def of_states(histories: Histories, at: Any, name: str, prob: float) -> xr.Dataset:
    """The probability of being in each state, as a result whose s has this ``name``."""
    if message := histories.moves_after_the_end():
        warn(message, DataWarning)
    asked = times_to_report(histories.rows, at)
    values, beyond = occupations(histories, asked)
    values = np.concatenate([values, _log_log_interval(values[0], values[1], prob)])
    attrs = {"prob": prob, "censored": str(histories.censoring)}
    attrs |= {f"{x['action']}: {x['reason']}": x["rows"] for x in histories.report}
    result = labelled_incidences(histories.rows, asked, time_name(name), values, beyond, attrs)
    return result.rename(cause="state").assign_attrs(quantity="occupation")


def labelled_incidences(
    people: FollowUp,
    asked: np.ndarray,
    name: str,
    values: np.ndarray,
    beyond: np.ndarray,
    attrs: dict[str, Any],
) -> xr.Dataset:
    """What ``incidences`` gives, as a result whose s has this ``name``."""
    coords = people.groups.coords() | {
        "cause": label_array(people.causes),
        "s": ("s", asked, {"long_name": name}),
        "extrapolated": (("group", "s"), beyond),
    }
    result = intervals.labelled(values, ("group", "cause", "s"), coords, quantity="cif", **attrs)
    return result if people.groups.columns else result.isel(group=0)


def times_to_report(people: FollowUp, at: Any) -> np.ndarray:
    """``at``, or by default 0, every event time and the end of follow-up."""
    if at is None:
        ends = [x[people.cause >= 0] for x in (people.left, people.exit)]
        asked = distinct_times(np.concatenate([*ends, [0, people.exit.max()]]))[0]
    else:
        asked = asked_times(at, "at")
    if (size := len(people.groups) * len(people.causes) * len(asked)) > MAX_CELLS:
        raise DataError(
            f"The result would have {size:,} values; the limit is {MAX_CELLS:,}. "
            "Ask for fewer times with at=."
        )
    return asked


def incidences(people: FollowUp, asked: np.ndarray, prob: float) -> tuple[np.ndarray, np.ndarray]:
    """The estimate, sd and limits (variable, group, cause, s), and where (group, s) follow-up has
    ended.
    """
    values, beyond = np.zeros((4, len(people.groups), len(people.causes), len(asked))), []
    for group, (own, where) in enumerate(people.by_group()):
        risk = _RiskSets(own)
        risk.check_overlap(asked.max(), where)
        position = count_until(risk.times, asked)
        for cause, (cif, error) in enumerate(risk.incidences(len(people.causes))):
            values[:2, group, cause] = cif[position], error[position]
        beyond.append(asked > risk.times[-1] * (1 + ROUNDING))
    values[2:] = _log_log_interval(values[0], values[1], prob)
    return values, np.array(beyond)


class _RiskSets:
    """One group's risk sets. Step 0 is the start, and step j the j-th distinct time."""

    def __init__(self, people: FollowUp) -> None:
        self.times, index = distinct_times(people.exit)
        self.exit, self.cause, self.weight = index + 1, people.cause, people.weight
        # Each person is at risk at the steps after `entry`, up to and including `exit`.
        self.entry = entry_steps(self.times, people.entry, index)

    def _by_step(self, step: np.ndarray, values: Any) -> np.ndarray:
        return np.bincount(step, self.weight * values, len(self.times) + 1)

    def _staying(self, values: Any) -> np.ndarray:
        """Sums over the people who are at risk at the next step."""
        change = self._by_step(self.exit, values) - self._by_step(self.entry, values)
        return np.append(np.cumsum(change[:0:-1])[::-1], 0)

    def _head_count(self) -> np.ndarray:
        """How many rows are at risk both at each step and at the next one."""
        size = len(self.times) + 1
        entered = np.bincount(self.entry + 1, minlength=size)
        return np.cumsum(entered - np.bincount(self.exit, minlength=size))

    def check_overlap(self, until: float, where: str) -> None:
        """Warn if late entry lets the risk set run empty before others join it."""
        empty = self.times[:-1][self._head_count()[1:-1] == 0]
        if len(empty) and empty[0] < until:
            warn(
                f"Everyone at risk{where} has left by s = {empty[0]:g}, and others enter only "
                "then or later, so the incidence after that is unreliable. Start the clock later.",
                DataWarning,
            )

    def incidences(self, causes: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each cause's incidence and standard error at every step.

        A person's influence on F at a step is A - F B. While they are at risk, A and B change
        as the common sums ``a`` and ``b`` do; they jump at an event, and then stay. So the sum
        of squares over people needs only running totals.
        """
        died, staying = self.cause >= 0, self._staying(1.0)
        at_risk = np.append(staying[0], staying[:-1])
        extinct = (self._head_count() == 0) & (self._by_step(self.exit, ~died) == 0)
        extinct[0] = False
        hazard = np.where(extinct, 1.0, self._by_step(self.exit, died) / at_risk)
        before = np.append(1, np.cumprod(1 - hazard)[:-1])
        inverse = np.divide(1, at_risk * (1 - hazard), where=hazard < 1, out=np.zeros_like(hazard))
        b = -np.cumsum(hazard * inverse)
        b_entry = b[self.entry]
        b_exit = b[self.exit] - b_entry + died * inverse[self.exit]
        sum_b = self._staying(b_entry)
        bb = np.cumsum(self._by_step(self.exit, b_exit**2))
        bb += staying * b**2 - 2 * b * sum_b + self._staying(b_entry**2)

        for k in range(causes):
            own = self.cause == k
            gain = before * self._by_step(self.exit, own) / at_risk
            cif = np.minimum(np.cumsum(gain), 1)
            a = -np.cumsum(gain / at_risk + cif * hazard * inverse)
            a_entry = a[self.entry]
            jump = own * (before / at_risk)[self.exit] + died * (cif * inverse)[self.exit]
            a_exit = a[self.exit] - a_entry + jump
            sum_a = self._staying(a_entry)
            aa = np.cumsum(self._by_step(self.exit, a_exit**2))
            aa += staying * a**2 - 2 * a * sum_a + self._staying(a_entry**2)
            ab = np.cumsum(self._by_step(self.exit, a_exit * b_exit))
            ab += staying * a * b - a * sum_b - b * sum_a + self._staying(a_entry * b_entry)
            variance = np.maximum(aa - 2 * cif * ab + cif**2 * bb, 0)
            yield cif, np.where((cif > 0) & (cif < 1 - ROUNDING), np.sqrt(variance), 0)


def _log_log_interval(
    estimate: np.ndarray, sd: np.ndarray, prob: float
) -> tuple[np.ndarray, np.ndarray]:
    """Limits that are symmetric in log(-log F), and so lie between 0 and 1."""
    safe = np.where(sd > 0, estimate, 0.5)
    half = np.minimum(ndtri((1 + prob) / 2) * sd / (-safe * np.log(safe)), 700)
    return estimate ** np.exp(half), estimate ** np.exp(-half)

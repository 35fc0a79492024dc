"""The nonparametric cumulative incidence, with infinitesimal-jackknife standard errors.

This has ``bt.aalen_johansen`` and its arithmetic for competing risks, which the checks of a fit
also call. The arithmetic for several states is in ``state_occupation``.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtri

from .._arguments import as_list, probability
from .._errors import DataError, DataWarning, warn
from .._types import ColumnName
from ..io.columns import Label
from ..records.follow_up import FollowUp, read_follow_up
from ..records.rows import ROUNDING, Columns
from ..records.sampling import read_weighting
from ..records.states.histories import Histories, time_name
from ..records.states.reading import read_histories
from ..records.states.unseen import warn_of_unseen_state
from ..records.times import count_until, distinct_times, entry_steps
from .jackknife import Spells, Units, require_enough_clusters
from .reporting import Estimates, labelled_incidences, times_to_report
from .state_occupation import occupations

# The most that half an interval may span in log(-log F), so that its exponential does not overflow.
MAX_HALF_WIDTH = 700

# Its name in the headings of tables.
ESTIMATOR = "Aalen-Johansen"


def aalen_johansen(
    frame: pd.DataFrame,
    *,
    s: ColumnName,
    event: ColumnName,
    at: ArrayLike | None = None,
    entry: ColumnName | None = None,
    id: ColumnName | None = None,
    initial: Label | None = None,
    state: ColumnName | None = None,
    repeats: Label | Sequence[Label] | None = None,
    censored: Label | Sequence[Label] | None = None,
    causes: Sequence[Label] | None = None,
    by: ColumnName | Sequence[ColumnName] | None = None,
    weights: ColumnName | None = None,
    sampling_weights: ColumnName | None = None,
    cluster: ColumnName | None = None,
    strata: ColumnName | None = None,
    missing: str = "raise",
    prob: float = 0.95,
) -> xr.Dataset:
    """Estimate cumulative incidences, or the probabilities of states, without a model.

    The Aalen-Johansen estimate extends Kaplan-Meier's to competing risks and to several states.
    People are at risk on (entry, s], and an event at s = 0 counts. The standard errors and
    confidence intervals are those of R's ``survfit(..., conf.type="log-log")``.

    Parameters
    ----------
    frame : DataFrame
        One row per person, unless there is an ``id``.
    s : column
        The time from the origin to exit.
    event : column
        The status at exit: a cause, a state, or censoring.
    at : number or list, optional
        The times to report. By default 0, every event time and the end of follow-up.
    entry : column, optional
        The time of late entry (left truncation), counted from the origin. By default it is 0.
    id : column, optional
        Identifies the person, where people have several rows.
    initial : label, optional
        The state that everyone starts in. The rows are then stays, as for ``bt.MultiStateModel``,
        and the result is the probability of being in each state.
    state : column, optional
        In place of ``initial``, the state that each row is in. People may then start, or enter
        late, in any state. As in ``survfit``, the curves start from the states' shares among those
        at risk at the time of the first move. The errors allow for the uncertainty of those shares.
    repeats : label or list of labels, optional
        The states that can be entered from themselves, such as an infection. Otherwise a row that
        ends in its own state is not a move.
    censored : label or list of labels, optional
        The values of ``event`` that mean censoring. By default, 0 or False.
    causes : list of labels, optional
        The order of the causes. By default they are sorted.
    by : column or list of columns, optional
        Makes a separate estimate for each combination of these columns' values.
    weights : column, optional
        Frequencies: a weight of 3 stands for three equal rows.
    sampling_weights, cluster, strata : column, optional
        How the people were sampled, as in ``bt.prepare``. With sampling weights or clusters, the
        errors are the robust ones of ``survfit``. With ``strata`` they are those of a stratified
        sample, as in R's survey package.
    missing : {"raise", "drop"}, default "raise"
        Whether to refuse rows that lack a value, or to leave them out.
    prob : float, default 0.95
        The level of the pointwise confidence intervals.

    Returns
    -------
    Dataset
        ``estimate``, ``sd``, ``lower`` and ``upper`` over (group, cause, s), without ``group``
        unless ``by`` is given. With ``initial`` or ``state``, the dimension ``state`` takes the
        place of ``cause``. After the end of follow-up the last values are carried forward, and the
        coordinate ``extrapolated`` is true. ``attrs`` say what was taken as ``censored``, and count
        any dropped rows by reason.

    Examples
    --------
    >>> cif = bt.aalen_johansen(people, s="years", event="outcome", censored="censored", at=[5, 10])
    >>> cif["estimate"].sel(cause="progression").round(3).values
    array([0.034, 0.064])
    """
    prob = probability(prob)
    has_states = initial is not None or state is not None
    if initial is not None and state is not None:
        raise DataError(
            "Give initial= (the one state that everyone starts in) or state= (the column of the "
            "state that each row is in), not both."
        )
    if as_list(repeats) and not has_states:
        raise DataError("repeats= is for rows of stays in states. Give initial= or state= too.")
    columns = Columns(
        s=s,
        event=event,
        entry=entry,
        id=id,
        by=tuple(as_list(by)),
        missing=missing,
        censored=censored,
        **read_weighting(
            frame,
            weights=weights,
            sampling_weights=sampling_weights,
            cluster=cluster,
            strata=strata,
            id=id,
        ),
    )
    if has_states:
        histories = read_histories(frame, columns, initial, causes, state=state, repeats=repeats)
        require_enough_clusters(histories.rows)
        warn_of_unseen_state(frame, s)
        return of_states(histories, at, str(s), prob)
    people, attrs = read_follow_up(frame, columns, causes)
    require_enough_clusters(people)
    asked = times_to_report(people, at)
    estimates = incidences(people, asked, prob)
    result = labelled_incidences(people, asked, time_name(s), estimates, {"prob": prob, **attrs})
    return result.assign_attrs(estimator=ESTIMATOR)


def of_states(histories: Histories, at: ArrayLike | None, name: str, prob: float) -> xr.Dataset:
    """Estimate the probability of being in each state. ``name`` is that of the column of times."""
    if message := histories.moves_after_the_end():
        warn(message, DataWarning)
    asked = times_to_report(histories.rows, at)
    estimate, sd, extrapolated = occupations(histories, asked)
    lower, upper = _log_log_interval(estimate, sd, prob)
    estimates = Estimates(np.stack([estimate, sd, lower, upper]), extrapolated)

    attrs: dict[str, str | float] = {"prob": prob, "censored": str(histories.censoring)}
    for note in histories.report:
        attrs[f"{note['action']}: {note['reason']}"] = note["rows"]
    result = labelled_incidences(histories.rows, asked, time_name(name), estimates, attrs)
    return result.rename(cause="state").assign_attrs(quantity="occupation", estimator=ESTIMATOR)


def incidences(people: FollowUp, asked: np.ndarray, prob: float) -> Estimates:
    """Estimate each group's cumulative incidence of each cause at the ``asked`` times."""
    values = np.zeros((4, len(people.groups), len(people.causes), len(asked)))
    estimate, sd = values[:2]
    after_follow_up = []
    for group, (members, in_group) in enumerate(people.by_group()):
        risk_sets = _RiskSets(members)
        risk_sets.warn_if_empty(asked.max(), in_group)
        step = count_until(risk_sets.times, asked)
        for cause, (cif, error) in enumerate(risk_sets.incidences(len(people.causes))):
            estimate[group, cause] = cif[step]
            sd[group, cause] = error[step]
        after_follow_up.append(asked > risk_sets.times[-1] * (1 + ROUNDING))
    values[2:] = _log_log_interval(estimate, sd, prob)
    return Estimates(values, np.array(after_follow_up))


class _RiskSets:
    """One group's risk sets. Step 0 is the start, and step j is the j-th distinct exit time.

    A row is at risk at the steps after its entry step, up to and including its exit step.
    """

    def __init__(self, people: FollowUp) -> None:
        self.times, time_of_exit = distinct_times(people.exit)
        self._exit_step = time_of_exit + 1
        self._entry_step = entry_steps(self.times, people.entry, time_of_exit)
        self._cause = people.cause
        self._weight = people.weight

        # Each row has two changes: all the entries come first, and then all the exits.
        units = Units.as_in_survfit(people, is_new_person=np.ones(len(people), dtype=bool))
        self._spells = Spells(
            units,
            rows=np.tile(np.arange(len(people)), 2),
            steps=np.append(self._entry_step, self._exit_step),
            step_count=len(self.times) + 1,
        )

    def warn_if_empty(self, until: float, in_group: str) -> None:
        """Warn if late entry lets the risk set run empty before others join it."""
        empty_times = self.times[:-1][self._continuing_rows()[1:-1] == 0]
        if len(empty_times) and empty_times[0] < until:
            warn(
                f"Everyone at risk{in_group} has left by s = {empty_times[0]:g}, and others enter "
                "only then or later, so the incidence after that is unreliable. Start the clock "
                "later.",
                DataWarning,
            )

    def incidences(self, causes: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each cause's incidence F and its standard error, at every step.

        At step j, let n_j be at risk, of whom the share h_j have any event, and g_j one of this
        cause. With S_j the product of 1 - h up to j, F_j is the sum of S_(j-1) g_j up to j.

        The derivative of F in the weight of row i is A_i - F B_i, with the running sums

            B_i = sum over j of  (N_ij - Y_ij h_j) / (n_j (1 - h_j)),
            A_i = sum over j of  S_(j-1) (M_ij - Y_ij g_j) / n_j  +  F_j (step j's term of B_i).

        Y_ij is 1 if the row is at risk at step j, N_ij if it has any event then, and M_ij if that
        is of this cause. The terms in Y add up to curves a and b that are common to all who are at
        risk, and the others are a jump at the row's exit. So the total influence of a unit of the
        ``jackknife``, whose rows at risk have the weight W, is

            (its own part of A)  -  F (its own part of B)  +  W (a - F b),

        where W and the own parts change only when one of its rows enters or exits.
        """
        exit_step = self._exit_step
        has_event = self._cause >= 0
        at_risk = self._at_risk()
        hazard = self._hazard_of_any_event(at_risk)
        survival_before = np.append(1, np.cumprod(1 - hazard)[:-1])
        per_survivor = np.divide(
            1, at_risk * (1 - hazard), where=hazard < 1, out=np.zeros_like(hazard)
        )
        common_b = -np.cumsum(hazard * per_survivor)
        own_b = self._own_part(common_b, jump=has_event * per_survivor[exit_step])
        weight_at_risk = self._spells.totals(np.append(self._weight, -self._weight))

        for cause in range(causes):
            has_cause = self._cause == cause
            gain = survival_before * self._sum_by_step(exit_step, has_cause) / at_risk
            cif = np.minimum(np.cumsum(gain), 1)
            jump_of_cause = has_cause * (survival_before / at_risk)[exit_step]
            jump_of_any_event = has_event * (cif * per_survivor)[exit_step]
            common_a = -np.cumsum(gain / at_risk + cif * hazard * per_survivor)
            own_a = self._own_part(common_a, jump=jump_of_cause + jump_of_any_event)
            variance = self._spells.variance(
                coefficients=[own_a, own_b, weight_at_risk],
                curves=[1.0, -cif, common_a - cif * common_b],
            )
            is_uncertain = (cif > 0) & (cif < 1 - ROUNDING)
            yield cif, np.where(is_uncertain, np.sqrt(variance), 0)

    def _hazard_of_any_event(self, at_risk: np.ndarray) -> np.ndarray:
        """Return h by step. Where everyone has an event it is exactly 1, whatever the rounding."""
        has_event = self._cause >= 0
        events = self._sum_by_step(self._exit_step, has_event)
        censored = self._sum_by_step(self._exit_step, ~has_event)
        all_have_events = (self._continuing_rows() == 0) & (censored == 0)
        all_have_events[0] = False
        return np.where(all_have_events, 1.0, events / at_risk)

    def _own_part(self, common: np.ndarray, jump: np.ndarray) -> np.ndarray:
        """Return, by spell, what a unit's total of A or B has beside W times ``common`` (step).

        A row's term starts from 0 at its entry. At its exit it has a ``jump``, and then stays.
        """
        at_entry = -self._weight * common[self._entry_step]
        at_exit = self._weight * (common[self._exit_step] + jump)
        return self._spells.totals(np.append(at_entry, at_exit))

    def _sum_by_step(self, step: np.ndarray, values: np.ndarray | float) -> np.ndarray:
        """Add each row's weighted value to its ``step``."""
        return np.bincount(step, self._weight * values, len(self.times) + 1)

    def _at_risk(self) -> np.ndarray:
        """Return n by step: the weight that exits then or later, less that which enters then or
        later. Step 0 has no events, and gets the n of step 1.
        """
        exiting = self._sum_by_step(self._exit_step, 1.0)
        entering = self._sum_by_step(self._entry_step, 1.0)
        from_step_1 = np.cumsum((exiting - entering)[:0:-1])[::-1]
        return np.append(from_step_1[0], from_step_1)

    def _continuing_rows(self) -> np.ndarray:
        """Count the rows, without weights, that are at risk both at each step and at the next."""
        steps = len(self.times) + 1
        first_at_risk = np.bincount(self._entry_step + 1, minlength=steps)
        last_at_risk = np.bincount(self._exit_step, minlength=steps)
        return np.cumsum(first_at_risk - last_at_risk)


def _log_log_interval(
    estimate: np.ndarray, sd: np.ndarray, prob: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return limits that are symmetric in log(-log F), and so lie between 0 and 1.

    By the delta method, the standard error on that scale is sd / (-F log F).
    """
    # Where the sd is 0, F may be 0 or 1. Any value between them then gives an interval of no width.
    inside = np.where(sd > 0, estimate, 0.5)
    z = ndtri((1 + prob) / 2)
    half_width = np.minimum(z * sd / (-inside * np.log(inside)), MAX_HALF_WIDTH)
    return estimate ** np.exp(half_width), estimate ** np.exp(-half_width)

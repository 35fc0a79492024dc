"""Aalen and Johansen's probability of each of several states, with infinitesimal-jackknife errors.

This is the arithmetic of ``bt.aalen_johansen`` for states. Step 0 is the start, and step j is the
j-th time of a move. There the row vector p of the states' probabilities becomes

    p_j = p_(j-1) P_j,    with    P_j = I + A_j.

A_j (from, to) has the shares of the n_jh people at risk in each state h who move to each other
state, and its rows add up to 0.

Let U_j (state) be the derivative of p_j in a person's weight. For someone at risk in state h,

    U_j = U_(j-1) P_j  -  r_jh A_j[h]  +  r_jh (e_k - e_h),    with    r_jh = p_(j-1)h / n_jh.

The second term is common to all who are at risk in h. The third is a jump, which only those who
move to a state k have; e_k is 1 at k and otherwise 0. A unit of the ``jackknife`` has the weighted
total of its people's U. That is needed only where one of its rows starts or ends, and the
covariance of p_j follows from running totals.

If people start in several states, p_0 has the states' shares of the n who are at risk of the first
move, as in R's ``survfit``. Each of them then starts with the jump U_0 = (e_h - p_0) / n.
"""

from typing import NamedTuple

import numpy as np

from .._arguments import require_size
from .._errors import DataWarning, warn
from ..records.rows import ROUNDING
from ..records.states.histories import Histories
from ..records.times import count_until, distinct_times
from .jackknife import Spells, Units


class Occupations(NamedTuple):
    """The states' estimates and sds (group, state, s), and where (group, s) follow-up is over."""

    estimate: np.ndarray
    sd: np.ndarray
    extrapolated: np.ndarray


def occupations(histories: Histories, asked: np.ndarray) -> Occupations:
    """Estimate each group's probability of being in each state at the ``asked`` times."""
    histories = _without_instant_stays(histories)
    rows = histories.rows
    estimates = []
    sds = []
    after_follow_up = []
    for group, label in enumerate(rows.groups.labels):
        is_member = rows.group == group
        in_group = f" in group {label!r}" if rows.groups.columns else ""
        moves = _Moves(histories.take(is_member))
        moves.warn_if_empty(asked.max(), in_group)
        probabilities = moves.probabilities()
        step = count_until(moves.times, asked)
        estimates.append(probabilities[step].T)
        sds.append(moves.standard_errors(probabilities)[step].T)
        after_follow_up.append(asked > rows.exit[is_member].max(initial=0) * (1 + ROUNDING))
    return Occupations(np.array(estimates), np.array(sds), np.array(after_follow_up))


def estimate_alone(histories: Histories, asked: np.ndarray) -> np.ndarray:
    """Estimate the probabilities (state, time) of everyone together, without their errors."""
    moves = _Moves(_without_instant_stays(histories))
    return moves.probabilities()[count_until(moves.times, asked)].T


def _without_instant_stays(histories: Histories) -> Histories:
    """Leave out the rows without length that follow another.

    Moves that someone makes at one time count as one, straight to the last of those states.
    """
    rows = histories.rows
    is_instant = histories.continues & (rows.exit == np.roll(rows.exit, 1))
    # A run is a row together with the instant ones that follow it.
    run = np.cumsum(~is_instant) - 1
    is_last_of_run = ~np.roll(is_instant, -1)
    destination = rows.cause[is_last_of_run][run]
    return histories.changed(cause=destination).take(~is_instant)


class _Moves:
    """One group's risk sets and transition matrices, in the module's symbols.

    A row is at risk at the steps after its start step, up to and including its end step.
    """

    def __init__(self, histories: Histories) -> None:
        self._rows = rows = histories.rows
        self._state = state = histories.state
        self._is_linked = histories.is_linked
        self.times, _ = distinct_times(np.append(0, rows.exit[rows.cause >= 0]))
        self._steps = steps = len(self.times) + 1
        self._states = states = len(rows.causes)
        size = (3 * steps + len(rows)) * states**2
        require_size(size, f"{states} states and {steps:,} times", "Round the times.")

        self._is_first_row = ~histories.continues
        # Those who are followed from the origin are also at risk of a move at time 0.
        from_origin = self._is_first_row & (rows.entry == 0)
        self._start = np.where(from_origin, 0, count_until(self.times, rows.entry))
        self._end = count_until(self.times, rows.exit)
        destination = np.where((rows.cause >= 0) & (self._end > self._start), rows.cause, state)
        identity = np.eye(states)
        self._move = identity[destination] - identity[state]  # e_k - e_h, over (row, state)

        # Whether anyone is at risk is told by counting rows, as sums of weights keep some rounding.
        self._is_occupied = self._sum_over_risk_sets(1 / rows.weight) > 0.5
        at_risk = self._sum_over_risk_sets(np.ones(len(rows)))
        self._per_person = np.divide(
            1, at_risk, where=self._is_occupied, out=np.zeros_like(at_risk)
        )
        self._hazards = self._sum_by_step(self._end, self._move) * self._per_person[..., None]  # A
        self._transitions = identity + self._hazards  # P, over (step, from, to)

        if histories.has_state_column:
            self._starters = self._at_risk_of_first_move()
            starting = np.bincount(state[self._starters], rows.weight[self._starters], states)
            self._starting_shares = starting / starting.sum()  # p_0
        else:
            self._starters = np.array([], dtype=np.intp)
            self._starting_shares = identity[0]

    def _at_risk_of_first_move(self) -> np.ndarray:
        """Return the positions of the rows that give p_0. If nobody moves, they are the first."""
        is_move = (self._rows.cause >= 0) & (self._end > self._start)
        if not is_move.any():
            return np.flatnonzero(self._is_first_row)
        step = self._end[is_move].min()
        return np.flatnonzero((self._start < step) & (step <= self._end))

    def warn_if_empty(self, until: float, in_group: str) -> None:
        """Warn if late entry lets the first state run empty before others join it.

        A state that is filled again only by moves into it loses nothing by being empty.
        """
        is_occupied = self._is_occupied[1:, 0]
        has_been_occupied = np.logical_or.accumulate(is_occupied)
        empty_times = self.times[has_been_occupied & ~is_occupied]
        joins = ~self._is_linked & (self._state == 0) & (self._end > self._start)
        if not len(empty_times) or not joins.any():
            return
        last_joined = self.times[self._start[joins].max()]
        if empty_times[0] < min(until, last_joined):
            warn(
                f"Everyone at risk in {self._rows.causes[0]!r}{in_group} has left by "
                f"s = {empty_times[0]:g}, and others enter only later, so the estimate after that "
                "is unreliable. Start the clock later.",
                DataWarning,
            )

    def probabilities(self) -> np.ndarray:
        """Return p over (step, state)."""
        entering = np.zeros((self._steps, self._states))
        entering[0] = self._starting_shares
        probabilities = _carried_forward(self._transitions, entering)
        return np.where(probabilities > ROUNDING, probabilities, 0).clip(max=1)

    def standard_errors(self, probabilities: np.ndarray) -> np.ndarray:
        """Return the standard errors (step, state) of the ``probabilities``.

        A unit whose people at risk have the weight W_h in state h has the total influence

            U_j = U_(j-1) P_j  +  sum over h of W_h c_jh  +  its people's weighted jumps,

        where c_jh is the common term. Squaring that and summing over the units, each with its
        multiplier, gives the covariance as

            V_j = P_j' V_(j-1) P_j + C_j + C_j'.

        The cross term C_j has a part for each state, (R_h P_j + sum over g of N_hg c_jg / 2)' c_jh.
        Here R_h is the sum over the units of W_h U_(j-1), and N_hg that of W_h W_g. It also has a
        part for each unit that jumps: (U + jump / 2)' jump, with U before the jump.
        """
        transitions = self._transitions
        share_per_person = np.roll(probabilities, 1, axis=0) * self._per_person  # r
        common = -share_per_person[..., None] * self._hazards  # c, over (step, h, state)
        spells, weight_at_risk, jump = self._spells(share_per_person)
        at_start, at_end = self._influence_at_ends(spells, weight_at_risk, common, jump)

        pairs = np.empty_like(transitions)  # N, over (step, h, g)
        for h, g in zip(*np.triu_indices(self._states), strict=True):
            at_next_step = spells.sum_of_products(weight_at_risk[:, h], weight_at_risk[:, g])
            pairs[:, h, g] = np.roll(at_next_step, 1)
            pairs[:, g, h] = pairs[:, h, g]
        common_of_all = pairs @ common

        def outer_sums(step: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
            """Add each spell's multiplier times left' right (spell, state) to its ``step``."""
            sums = np.zeros_like(transitions)
            multiplied = spells.multiplier[:, None] * left
            np.add.at(sums, step, multiplied[:, :, None] * right[:, None])
            return sums

        entering = outer_sums(spells.start, weight_at_risk, at_start)
        leaving = outer_sums(spells.end, weight_at_risk, at_end)
        risk_set_sums = _carried_forward(transitions, common_of_all + entering - leaving)  # R
        carried = np.roll(risk_set_sums, 1, axis=0) @ transitions
        cross = (carried + common_of_all / 2).mT @ common
        cross += outer_sums(spells.start, at_start - jump / 2, jump)

        covariance = cross + cross.mT
        for step in range(1, self._steps):
            covariance[step] += transitions[step].T @ covariance[step - 1] @ transitions[step]
        sds = np.sqrt(np.maximum(covariance.diagonal(axis1=1, axis2=2), 0))
        is_uncertain = (probabilities > 0) & (probabilities < 1 - ROUNDING)
        return np.where(is_uncertain, sds, 0)

    def _spells(self, share_per_person: np.ndarray) -> tuple[Spells, np.ndarray, np.ndarray]:
        """Return the units' spells, with W (spell, h) and the jump (spell, state) that starts each.

        The changes are all the rows' starts, then all their ends, and then the jumps at step 0 of
        the rows that give p_0.
        """
        rows = self._rows
        starters = self._starters
        every_row = np.arange(len(rows))
        spells = Spells(
            Units.as_in_survfit(rows, self._is_first_row),
            rows=np.concatenate([every_row, every_row, starters]),
            steps=np.concatenate([self._start, self._end, np.zeros_like(starters)]),
            step_count=self._steps,
        )
        weight = rows.weight[:, None]
        in_state = weight * np.eye(self._states)[self._state]
        jump = weight * share_per_person[self._end, self._state, None] * self._move
        departure = in_state[starters] - weight[starters] * self._starting_shares
        first_jump = departure / weight[starters].sum()
        weight_at_risk = spells.totals(np.vstack([in_state, -in_state, np.zeros_like(first_jump)]))
        jump_at_start = spells.changes_at_start(np.vstack([np.zeros_like(jump), jump, first_jump]))
        return spells, weight_at_risk, jump_at_start

    def _influence_at_ends(
        self, spells: Spells, weight_at_risk: np.ndarray, common: np.ndarray, jump: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return U (spell, state) at each spell's start after its ``jump``, and at its end.

        Let T_jh be the U of someone who was always at risk in h and never moved. Within a spell,
        U less the sum over h of W_h T_jh is only multiplied by the P_j.
        """
        stayer = _carried_forward(self._transitions, common)  # T
        stayers_at_start = np.einsum("sh,shk->sk", weight_at_risk, stayer[spells.start])
        stayers_at_end = np.einsum("sh,shk->sk", weight_at_risk, stayer[spells.end])
        across = _products(self._transitions, spells.start, spells.end)

        at_start = jump.copy()
        at_end = np.zeros_like(jump)
        # All the units' first spells are taken together, then the second ones, and so on.
        current = np.flatnonzero(spells.is_first)
        while len(current):
            departure = at_start[current] - stayers_at_start[current]
            carried = np.einsum("sj,sjk->sk", departure, across[current])
            at_end[current] = carried + stayers_at_end[current]
            continued = current[~spells.is_last[current]]
            current = continued + 1
            at_start[current] += at_end[continued]
        return at_start, at_end

    def _sum_by_step(self, step: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Add each row's weighted ``values`` (row, ...) to its place along (step, state, ...)."""
        sums = np.zeros((self._steps, self._states, *values.shape[1:]))
        np.add.at(sums, (step, self._state), (values.T * self._rows.weight).T)
        return sums

    def _sum_over_risk_sets(self, values: np.ndarray) -> np.ndarray:
        """Return the weighted sums (step, state) of ``values`` over the rows that are at risk."""
        change = self._sum_by_step(self._start, values) - self._sum_by_step(self._end, values)
        at_next_step = np.cumsum(change, axis=0)
        return np.roll(at_next_step, 1, axis=0)


def _carried_forward(transitions: np.ndarray, added: np.ndarray) -> np.ndarray:
    """Solve ``y[j] = y[j - 1] @ transitions[j] + added[j]``, from ``y[0] = added[0]``."""
    result = added.astype(float)
    for step in range(1, len(result)):
        result[step] += result[step - 1] @ transitions[step]
    return result


def _products(transitions: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Return, for each spell, the product of the ``transitions`` after its start up to its end.

    A quotient of running products would fail once a state has emptied. So each spell's steps are
    taken in stretches whose lengths are powers of two: one for each binary digit of their number.
    """
    products = np.tile(np.eye(transitions.shape[1]), (len(start), 1, 1))
    step_counts = end - start
    reached = start.copy()
    length = 1
    stretches = transitions[1:]  # stretches[j] is the product of the `length` steps after j
    while length <= step_counts.max(initial=0):
        spells = np.flatnonzero(step_counts & length)
        products[spells] = products[spells] @ stretches[reached[spells]]
        reached[spells] += length
        stretches = stretches[:-length] @ stretches[length:]
        length *= 2
    return products

"""Aalen and Johansen's probability of each of several states, with infinitesimal-jackknife errors.

At each time of a move, the probabilities p become p P, where P has the shares that go from each
state to each other. A person's influence U on them becomes U P too, plus a part that is common to
all who are at risk in the same state, plus a jump if they move. So U is needed only at the ends of
their rows, and the sum of its squares follows from running totals.
"""

import numpy as np

from .._arguments import require_size
from .._errors import DataWarning, warn
from ..records.follow_up import FollowUp
from ..records.histories import Histories
from ..records.rows import ROUNDING
from ..records.times import count_until, distinct_times


def occupations(histories: Histories, asked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The estimate and sd (2, group, state, s), and where (group, s) follow-up has ended.

    Moves that someone makes at one time count as one, straight to the last of those states.
    """
    rows, state = histories.rows, histories.stays()[0]
    instant = histories.continues & (rows.exit == np.roll(rows.exit, 1))
    to = rows.cause[~np.roll(instant, -1)]
    rows, state = histories.changed(cause=to[np.cumsum(~instant) - 1]).rows, state[~instant]
    rows, values, beyond = rows.take(~instant), [], []
    for group, label in enumerate(rows.groups.labels):
        own = rows.group == group
        where = f" in group {label!r}" * bool(rows.groups.columns)
        times, probabilities, sds = _estimate(rows.take(own), state[own], asked.max(), where)
        at = count_until(times, asked)
        values.append([probabilities[at].T, sds[at].T])
        beyond.append(asked > rows.exit[own].max(initial=0) * (1 + ROUNDING))
    return np.swapaxes(values, 0, 1), np.array(beyond)


def _estimate(
    rows: FollowUp, state: np.ndarray, until: float, where: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times of moves; and the probabilities and sds (step, state), from before the first."""
    times = distinct_times(np.append(0, rows.exit[rows.cause >= 0]))[0]
    steps, count, weight = len(times) + 1, len(rows.causes), rows.weight
    size = (3 * steps + len(rows)) * count**2
    require_size(size, f"{count} states and {steps:,} times", "Round the times.")
    first = np.diff(rows.person, prepend=-1) != 0
    # A row is at risk at the steps after `start`, up to and including `end`.
    start = np.where(first & (rows.entry == 0), 0, count_until(times, rows.entry))
    end = count_until(times, rows.exit)
    to = np.where((rows.cause >= 0) & (end > start), rows.cause, state)
    move = np.eye(count)[to] - np.eye(count)[state]

    def by_step(step: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Weighted sums (step, state, ...) of the rows' values."""
        sums = np.zeros((steps, count, *values.shape[1:]))
        np.add.at(sums, (step, state), (values.T * weight).T)
        return sums

    def staying(values: np.ndarray) -> np.ndarray:
        return np.cumsum(by_step(start, values) - by_step(end, values), axis=0)

    occupied = np.roll(staying(1 / weight), 1, axis=0) > 0.5
    at_risk = np.roll(staying(np.ones(len(rows))), 1, axis=0) * occupied
    inverse = np.divide(1, at_risk, where=occupied, out=np.zeros_like(at_risk))
    hazards = by_step(end, move) * inverse[..., None]
    shares = np.eye(count) + hazards
    probabilities = _carried(shares, np.outer(np.arange(steps) == 0, np.eye(count)[0]))
    probabilities = np.where(probabilities > ROUNDING, probabilities, 0).clip(max=1)
    _warn_if_empty(rows, times, until, where, occupied[1:, 0])

    each = np.roll(probabilities, 1, axis=0) * inverse
    common, jump = -each[..., None] * hazards, each[end, state, None] * move
    # The influence at each row's start, and at its end but for the jump.
    totals, before, after = _carried(shares, common), np.zeros_like(move), np.zeros_like(move)
    within = _products(shares, start, end)
    between = _products(shares, np.where(first, start, np.roll(end, 1)), start)
    own = np.flatnonzero(first)
    while len(own):
        since = before[own] - totals[start[own], state[own]]
        after[own] = np.einsum("rj,rjk->rk", since, within[own]) + totals[end[own], state[own]]
        own = own[~np.roll(first, -1)[own]] + 1
        before[own] = np.einsum("rj,rjk->rk", (after + jump)[own - 1], between[own])

    added = at_risk[..., None] * common
    sums = _carried(shares, added + by_step(start, before) - by_step(end, after))
    cross = (np.roll(sums, 1, axis=0) @ shares + added / 2).mT @ common
    np.add.at(cross, end, (weight[:, None] * (after + jump / 2))[:, :, None] * jump[:, None])
    covariance = cross + cross.mT
    for step in range(1, steps):
        covariance[step] += shares[step].T @ covariance[step - 1] @ shares[step]
    sds = np.sqrt(np.maximum(covariance.diagonal(axis1=1, axis2=2), 0))
    return times, probabilities, sds * ((probabilities > 0) & (probabilities < 1 - ROUNDING))


def _carried(shares: np.ndarray, added: np.ndarray) -> np.ndarray:
    """x at every step, where it becomes ``x @ shares + added``."""
    result = added.astype(float)
    for step in range(1, len(result)):
        result[step] += result[step - 1] @ shares[step]
    return result


def _products(shares: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The product of the ``shares`` after each ``start`` up to its ``end``, in stretches whose
    lengths are powers of two. A quotient of running products would fail once a state has emptied.
    """
    result, lengths = np.tile(np.eye(shares.shape[1]), (len(start), 1, 1)), end - start
    stretches, reached, length = shares[1:], start.copy(), 1
    while length <= lengths.max(initial=0):
        own = np.flatnonzero(lengths & length)
        result[own] = result[own] @ stretches[reached[own]]
        reached[own] += length
        stretches, length = stretches[:-length] @ stretches[length:], 2 * length
    return result


def _warn_if_empty(
    rows: FollowUp, times: np.ndarray, until: float, where: str, occupied: np.ndarray
) -> None:
    """``occupied`` says at which of the ``times`` anyone is at risk in the initial state."""
    empty = times[~occupied & np.logical_or.accumulate(occupied)]
    if len(empty) and empty[0] < min(until, times[occupied][-1]):
        warn(
            f"Everyone at risk in {rows.causes[0]!r}{where} has left by s = {empty[0]:g}, and "
            "others enter only later, so the estimate after that is unreliable. Start the clock "
            "later.",
            DataWarning,
        )

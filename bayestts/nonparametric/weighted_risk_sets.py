"""The arithmetic of Pohar Perme's estimate, and its variance under a sample design.

Person i counts with their weight f_i times w_i(s), the inverse of their expected survival, and W(s)
is the total of those at risk. The life table is read at each entry and exit, and at *knots* about
a month apart. In between, each w is a straight line. The time between two knots is called a month.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._errors import DataWarning, warn
from ..lifetables.life_table import LifeTable, Paths
from ..records.follow_up import FollowUp
from ..records.times import count_before, count_until, distinct_times
from .jackknife import Spells, Units

# The knots are this far apart, in years.
MONTH = 1 / 12
# They are further apart if the follow-up would have more intervals than this: 100 years of months.
MAX_INTERVALS = 1200
# The largest log of a weight. It keeps the squared weights finite, whatever the times' unit.
MAX_LOG_WEIGHT = 100
# If those who die have this share of the weight at risk, they have all of it but for rounding.
EVERYONE = 1 - 1e-9


def monthly_knots(last_exit: float, last_asked: float) -> np.ndarray:
    """Return at least two knots, from 0 to the last time at which an estimate is needed."""
    spacing = max(MONTH, last_exit / MAX_INTERVALS)
    months = max(np.ceil(min(last_asked, last_exit) / spacing), 1)
    return spacing * np.arange(months + 1)


class _Month(NamedTuple):
    """The pieces after ``low``, up to ``high``, and the ``rows`` that are at risk in any of them.

    Pieces and times are counted from the first knot, and ``elapsed`` has each piece's end. A row is
    at risk after its ``start``, up to its ``end``. Its w is ``intercept + slope * elapsed``.
    """

    low: int
    high: int
    elapsed: np.ndarray
    rows: np.ndarray
    start: np.ndarray
    end: np.ndarray
    intercept: np.ndarray
    slope: np.ndarray
    weight_at_end: np.ndarray


class Influence(NamedTuple):
    """Everyone's influence on net survival at some times, which are in order and called steps.

    A row's influence is ``curves[step] @ coefficients``. Its coefficients are the sum of those of
    the ``changes`` (change, curve) that have this one of the ``rows``, and ``steps`` up to then.
    """

    rows: np.ndarray
    steps: np.ndarray
    changes: np.ndarray
    curves: np.ndarray


class WeightedRiskSets:
    """The risk sets of ``people`` who are in order of exit.

    Follow-up is cut at every entry, exit, knot and ``asked`` time. Piece j is the time
    (t_(j-1), t_j] between two cuts, so that the risk set stays the same in it. Piece 0 is the
    instant 0.
    """

    def __init__(
        self, table: LifeTable, paths: Paths, people: FollowUp, knots: np.ndarray, asked: np.ndarray
    ) -> None:
        self.people = people
        self._table = table
        self._paths = paths
        self._stop = min(asked.max(), people.exit[-1])
        asked = np.minimum(asked, self._stop)
        cuts = np.concatenate([[0.0], people.entry, people.exit, knots, asked])
        self._times, position = distinct_times(cuts)
        # A person is at risk in the pieces after that of their entry, up to that of their exit.
        sections = np.cumsum([1, len(people), len(people), len(knots)])
        _, self._entry_piece, self._exit_piece, self._knot_pieces, _ = np.split(position, sections)
        self._asked_piece = count_until(self._times, asked) - 1

        self._weight_at_entry = np.ones(len(people))
        late = np.flatnonzero(self._entry_piece)
        self._weight_at_entry[late] = self._inverse_survival(late, people.entry[late])

        # By piece: whether anyone is at risk, and W at its start and at its end.
        pieces = len(self._times)
        self._is_occupied = np.zeros(pieces, dtype=bool)
        self._opening = np.zeros(pieces)
        self._closing = np.zeros(pieces)
        self._closing[0] = people.weight @ (self._entry_piece == 0)
        weight_at_exit = self._weight_at_entry.copy()
        for month in self._months():
            self._fill(month)
            weight_at_exit[month.rows] = month.weight_at_end

        # Each death's w / W, and by piece the share of W that does not die at its end.
        weight_at_death = (people.cause >= 0) * weight_at_exit
        self._share_at_death = weight_at_death * _inverse(self._closing)[self._exit_piece]
        loss = np.bincount(self._exit_piece, people.weight * self._share_at_death, pieces)
        self._surviving = np.where(loss < EVERYONE, 1 - loss, 0)

    def _inverse_survival(self, rows: np.ndarray, s: np.ndarray) -> np.ndarray:
        cumulative_hazard = self._table.cumulative(self._paths.take(rows), s)
        return np.exp(np.minimum(cumulative_hazard, MAX_LOG_WEIGHT))

    def _months(self) -> Iterator[_Month]:
        """Yield each month in turn. The life table is read once in it for each person at risk."""
        latest_weight = self._weight_at_entry.copy()
        for low, high in pairwise(self._knot_pieces):
            exited = np.searchsorted(self._exit_piece, low, side="right")
            is_at_risk = self._entry_piece[exited:] < np.minimum(self._exit_piece[exited:], high)
            rows = exited + np.flatnonzero(is_at_risk)
            start = np.maximum(self._entry_piece[rows], low) - low
            end = np.minimum(self._exit_piece[rows], high) - low
            elapsed = self._times[low : high + 1] - self._times[low]

            weight_at_start = latest_weight[rows]
            weight_at_end = self._inverse_survival(rows, self._times[low + end])
            latest_weight[rows] = weight_at_end
            slope = (weight_at_end - weight_at_start) / (elapsed[end] - elapsed[start])
            intercept = weight_at_start - slope * elapsed[start]
            yield _Month(low, high, elapsed, rows, start, end, intercept, slope, weight_at_end)

    def _fill(self, month: _Month) -> None:
        """Find W in a month's pieces. It is a straight line like each w, whose intercept and slope
        change only where someone enters or exits.
        """

        def sum_over_risk_sets(values: np.ndarray | None) -> np.ndarray:
            """Sum the rows' values in each piece, or without values count the rows."""
            ending = np.bincount(month.end, values, len(month.elapsed))
            starting = np.bincount(month.start, values, len(month.elapsed))
            # Summed from the end, so that a large weight that has left leaves no rounding error.
            return np.cumsum((ending - starting)[::-1])[-2::-1]

        weight = self.people.weight[month.rows]
        total_intercept = sum_over_risk_sets(weight * month.intercept)
        total_slope = sum_over_risk_sets(weight * month.slope)
        pieces = slice(month.low + 1, month.high + 1)
        self._is_occupied[pieces] = sum_over_risk_sets(None) > 0
        self._opening[pieces] = total_intercept + total_slope * month.elapsed[:-1]
        self._closing[pieces] = total_intercept + total_slope * month.elapsed[1:]

    def warn_if_empty(self, in_group: str) -> None:
        """Warn if late entry leaves a time with nobody at risk."""
        is_empty = ~self._is_occupied[1:] & (self._times[1:] <= self._stop)
        if is_empty.any():
            warn(
                f"Nobody{in_group} is at risk just after s = {self._times[:-1][is_empty][0]:g}, "
                "and others enter only later, so net survival after that is unreliable. Start the "
                "clock later.",
                DataWarning,
            )

    def survival(self) -> np.ndarray:
        """Return net survival at the asked times.

        Each weight grows at the person's background rate. So within a piece, net survival grows by
        the same factor as W. At the piece's end it falls by the share of those who die:

            S = product over pieces of  (W_end / W_start) (1 - sum over deaths of f_i w_i / W_end).
        """
        growth = np.divide(
            self._closing, self._opening, where=self._is_occupied, out=np.ones(len(self._times))
        )
        return np.cumprod(growth * self._surviving)[self._asked_piece]

    def variance_of_log(self) -> np.ndarray:
        """Return the variance of log S at the asked times if the f are frequencies, as in relsurv:

        ``var(log S) = sum over deaths of  f_i (w_i / W_end)^2``.
        """
        squares = self.people.weight * self._share_at_death**2
        by_piece = np.bincount(self._exit_piece, squares, len(self._times))
        return np.cumsum(by_piece)[self._asked_piece]

    def influences(self, asked_by_month: Sequence[np.ndarray]) -> Iterator[Influence]:
        """Yield the influence on S in each month, given the positions of its asked times in order.

        Let V be what is left of W at a piece's end by those who die then. As log S is the sum over
        the pieces of log V - log W_start, person i has on it the influence

            f_i  sum over their pieces of  (w_i,end / V - w_i,start / W_start)  -  f_i w_i / V,

        where the last term is only for their own death. In a month, w_i is a straight line in the
        time e. So the sum is its intercept times a running sum of 1 / V - 1 / W_start, plus its
        slope times one of e_end / V - e_start / W_start. Those two are common to all at risk.
        """
        weight = self.people.weight
        survival = self.survival()
        per_survivor = _inverse(self._closing * self._surviving)  # 1 / V
        per_opening = _inverse(self._opening)
        of_death = -weight * self._share_at_death * _inverse(self._surviving)[self._exit_piece]

        # Each person's influence up to the month. It starts as that of any deaths at the instant 0.
        of_instant_0 = per_survivor[0] - _inverse(self._closing)[0]
        so_far = weight * (self._entry_piece == 0) * of_instant_0
        so_far += of_death * (self._exit_piece == 0)
        everyone = np.arange(len(weight))

        for month, asked in zip(self._months(), asked_by_month, strict=True):
            pieces = slice(month.low + 1, month.high + 1)
            at_cuts = np.column_stack([np.ones(len(month.elapsed)), month.elapsed])
            by_piece = (
                at_cuts[1:] * per_survivor[pieces, None] - at_cuts[:-1] * per_opening[pieces, None]
            )
            common = np.vstack([np.zeros(2), np.cumsum(by_piece, axis=0)])  # (piece, 2)

            rows = month.rows
            line = weight[rows, None] * np.column_stack([month.intercept, month.slope])
            at_start = -(line * common[month.start]).sum(axis=1)
            at_end = (line * common[month.end]).sum(axis=1)
            at_end += of_death[rows] * (self._exit_piece[rows] <= month.high)

            # After these people's follow-up has ended, the asked piece lies in an earlier month.
            asked_piece = np.clip(self._asked_piece[asked], month.low, month.high) - month.low
            piece_of_change = np.concatenate([np.zeros_like(everyone), month.start, month.end])
            changes = [
                np.column_stack([so_far, np.zeros((len(weight), 2))]),
                np.column_stack([at_start, line]),
                np.column_stack([at_end, -line]),
            ]
            curves = np.column_stack([np.ones(len(asked)), common[asked_piece]])
            yield Influence(
                rows=np.concatenate([everyone, rows, rows]),
                steps=np.searchsorted(asked_piece, piece_of_change),
                changes=np.vstack(changes),
                curves=survival[asked, None] * curves,
            )
            so_far[rows] += at_start + at_end


def design_variance(
    cohorts: Sequence[WeightedRiskSets], shares: np.ndarray, knots: np.ndarray, asked: np.ndarray
) -> np.ndarray:
    """Return the variance of the sum of the ``cohorts``' net survivals times their ``shares``.

    The cohorts have the same design, ``knots`` and ``asked`` times, and a cluster may span them.
    """
    design = cohorts[0].people.design
    assert design is not None
    positions = [cohort.people.position for cohort in cohorts]
    units = Units.of_design(design, np.concatenate(positions))
    first_rows = np.cumsum([0, *map(len, positions[:-1])])

    order = np.argsort(asked)
    month_of_asked = count_before(knots[1:-1], asked[order])
    asked_by_month = np.split(order, np.searchsorted(month_of_asked, range(1, len(knots) - 1)))
    by_cohort = [cohort.influences(asked_by_month) for cohort in cohorts]

    variance = np.zeros(len(asked))
    for in_month, *influences in zip(asked_by_month, *by_cohort, strict=True):
        if not len(in_month):
            continue
        parts = [_up_to_last_step(influence) for influence in influences]
        rows = [first + part.rows for first, part in zip(first_rows, parts, strict=True)]
        steps = [part.steps for part in parts]
        spells = Spells(units, np.concatenate(rows), np.concatenate(steps), len(in_month))
        # Each cohort has curves of its own, for which the others' rows have coefficients of 0.
        coefficients = spells.totals(block_diag(*(part.changes for part in parts)))
        curves = [share * part.curves for share, part in zip(shares, parts, strict=True)]
        variance[in_month] = spells.variance(
            list(np.ascontiguousarray(coefficients.T)), list(np.hstack(curves).T)
        )
    return variance


def _up_to_last_step(influence: Influence) -> Influence:
    """Leave out the changes that come after the last of the times."""
    rows, steps, changes, curves = influence
    matters = steps < len(curves)
    return Influence(rows[matters], steps[matters], changes[matters], curves)


def _inverse(totals: np.ndarray) -> np.ndarray:
    """Return 1 / ``totals``, or 0 where a total is of nobody."""
    return np.divide(1, totals, where=totals > 0, out=np.zeros(len(totals)))

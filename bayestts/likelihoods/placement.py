"""The probability that an incomplete event lies in each of its candidate bins, with derivatives.

In candidate j, let h_j be the hazard of all causes, and ``t_j = h_j * overlap_j``. For someone who
is at risk when the interval starts, the event has the probability ``sum_j P_j``, with

    P_j = exp(-(sum of t over the earlier candidates)) * (1 - exp(-t_j)) * possible_j / h_j

Here possible_j is the hazard of the causes that the event may have. For an exact time, that is
itself the density.

The true bin, time and cause are missing data. So the score is the mean of the complete data's
score, which is events less cumulative hazard. The Hessian is the mean of the complete data's
Hessian plus the variance of their score (Louis, 1982).
"""

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Self

import numpy as np

from ..terms.designs import like
from .candidates import Candidates
from .links import capped

# Beyond this cumulative hazard within an interval, nobody is left for its later bins.
ALL_GONE = 40.0
# Keeps a hazard above 0. It is next to nothing, but single precision can still hold it.
FAINT = 1e-30


class Location:
    """The log-likelihood ``value`` of some events, and where in their intervals they lie.

    All arrays are by candidate, and may have leading axes. ``all_causes`` is the hazard h, and
    ``possible`` that of the causes that the event may have.
    """

    def __init__(
        self, candidates: Candidates, all_causes: np.ndarray, possible: np.ndarray
    ) -> None:
        self.candidates = candidates
        self.all_causes = all_causes + FAINT
        self.possible = possible + FAINT
        t = like(all_causes, candidates.overlap) * self.all_causes + FAINT
        self.t = t
        self.capped_t = capped(t, ALL_GONE)
        # (1 - exp(-t)) / t. With it, P_j needs no division by h_j, and holds for exact times too.
        self._mean_survival = np.expm1(-t) / -t
        self._probability = np.exp(-candidates.before(self.capped_t))
        self._probability *= like(t, candidates.length) * self.possible * self._mean_survival
        self._probability_of_event = candidates.totals(self._probability)
        self.value = np.log(self._probability_of_event) @ candidates.weight

    @cached_property
    def chance_here(self) -> np.ndarray:
        """The chance that the event lies in this bin, given that it lies in its interval."""
        return self._probability / self.candidates.each(self._probability_of_event)

    @cached_property
    def chance_later(self) -> np.ndarray:
        """The chance that it lies in a later bin."""
        return self.candidates.after(self.chance_here)

    @cached_property
    def until_event(self) -> np.ndarray:
        """The mean cumulative hazard of all causes within a bin, up to an event that lies in it.

        That is the mean of a standard exponential below t: ``1 - t / (exp(t) - 1)``.
        """
        return 1 + self.t - 1 / self._mean_survival

    @cached_property
    def time_at_risk(self) -> np.ndarray:
        """The expected time at risk in the bin: its cumulative hazard, over the hazard."""
        if_event_is_here = self.chance_here * self.until_event
        return (if_event_is_here + self.chance_later * self.capped_t) / self.all_causes


class Placement:
    """The derivatives of a ``location``'s log-likelihood in one cause's log-hazards.

    That cause has this ``hazard``, and ``allowed`` says whether the event may be of it.
    """

    def __init__(self, location: Location, hazard: np.ndarray, allowed: np.ndarray) -> None:
        self.location = location
        self._hazard = hazard
        self._allowed = allowed

    @cached_property
    def _chance_of_cause(self) -> np.ndarray:
        """The chance that an event in this bin is of this cause."""
        return self._hazard * self._allowed / self.location.possible

    @cached_property
    def _hazard_share(self) -> np.ndarray:
        """This cause's share of the hazard of all causes."""
        return self._hazard / self.location.all_causes

    @cached_property
    def cumulative(self) -> np.ndarray:
        """This cause's cumulative hazard over the whole overlap."""
        return self._hazard_share * self.location.capped_t

    @cached_property
    def events(self) -> np.ndarray:
        """The expected events of this cause in the bin, for one person."""
        return self.location.chance_here * self._chance_of_cause

    @cached_property
    def score(self) -> np.ndarray:
        """One person's gradient: those ``events``, less the expected cumulative hazard."""
        return self.events - self._hazard * self.location.time_at_risk

    def _hessian_diagonal(self, other: Self) -> np.ndarray:
        """The second derivative in this cause's and the ``other``'s log-hazard in the same bin.

        It is the mean product of the two complete scores, less the product of their means. If
        ``other`` is this cause, the square of the event's indicator and the complete Hessian add
        one ``score``.
        """
        location = self.location
        mean = location.until_event
        mean_square = 2 * mean - location.t * (1 - mean)
        if_here = self._hazard_share * other._hazard_share * mean_square
        if_here -= mean * (
            self._chance_of_cause * other._hazard_share
            + other._chance_of_cause * self._hazard_share
        )
        if_later = self.cumulative * other.cumulative
        mean_product = location.chance_here * if_here + location.chance_later * if_later
        if other is self:
            return mean_product + self.score * (1 - self.score)
        return mean_product - self.score * other.score

    def information_times(self, changes: np.ndarray, other: Self) -> np.ndarray:
        """Minus the change in everyone's ``score``, for ``changes`` in the ``other``'s log-hazards.

        ``other`` may be this cause itself. Between a bin j and a later bin k of the same event, the
        information is ``(cumulative_j + score_j) * score_k``, so running sums give the product.
        """
        candidates = self.location.candidates
        product = (self.cumulative + self.score) * candidates.after(other.score * changes)
        product += self.score * candidates.before((other.cumulative + other.score) * changes)
        return (product - self._hessian_diagonal(other) * changes) * candidates.frequency


def placements_of(
    candidates: Candidates, hazards: Sequence[np.ndarray] | np.ndarray, allowed: np.ndarray
) -> list[Placement]:
    """Each cause's placement, from its ``hazards`` and from where it is ``allowed``."""
    possible = [hazard * is_allowed for hazard, is_allowed in zip(hazards, allowed, strict=True)]
    location = Location(candidates, reduce(np.add, hazards), reduce(np.add, possible))
    return [Placement(location, *of_cause) for of_cause in zip(hazards, allowed, strict=True)]

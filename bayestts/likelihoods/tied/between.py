"""What the causes that share events have in common, and the information between two of them.

An event in an interval, of unknown cause, or known only to a coarse step has the hazards of all
causes in its likelihood. ``causes`` makes one likelihood of the classes here.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeVar

import numpy as np

from ...terms.designs import TensorDesign
from ..poisson import EventPart, PoissonLikelihood, PoissonState, Rates
from ..risk_sets import DesignRows, EventCounts, dense, scaled


@dataclass(frozen=True, kw_only=True)
class SharingLikelihood(PoissonLikelihood):
    """The likelihood of one cause, given the hazards of the others.

    ``hazards`` (cause, place) has every cause's hazard at the places where the shared events may
    lie, and the competing causes are held at those. ``cause`` is this one's row in it.
    """

    cause: int
    hazards: np.ndarray

    @property
    def observed_information(self) -> bool:
        return True

    def given(self, hazards: np.ndarray) -> Self:
        """The likelihood at other ``hazards``. It shares the large design rows of the events."""
        likelihood = replace(self, hazards=hazards)
        if "case_rows" in vars(self):
            vars(likelihood)["case_rows"] = self.case_rows
        return likelihood

    def hazard(self, rates: Rates) -> np.ndarray:
        """This cause's row of ``hazards``, if it has these ``rates``."""
        raise NotImplementedError

    def event_parts(self, causes: Sequence[Self], rates: Sequence[Rates]) -> list[EventPart]:
        """Each cause's ``event_part`` if all have these ``rates``. Their values add up to the joint
        one, as only the first has what they share.
        """
        raise NotImplementedError


Sharing = TypeVar("Sharing", bound=SharingLikelihood)


def given_each_other(causes: Sequence[Sharing], parameters: Sequence[np.ndarray]) -> list[Sharing]:
    """The likelihoods of all the ``causes``, given the hazards at their ``parameters``."""
    by_cause = zip(causes, parameters, strict=True)
    hazards = np.array([cause.hazard(cause.rates_at(at)) for cause, at in by_cause])
    return [cause.given(hazards) for cause in causes]


class SharingState(PoissonState):
    """A ``SharingLikelihood`` at one vector of parameters."""

    @property
    def shared_value(self) -> float:
        """The part of ``value`` that the other causes' values have too."""
        raise NotImplementedError

    def between(self, other: Self) -> "Between":
        """The information between this cause and an ``other``, at the same hazards."""
        raise NotImplementedError


class Between(NamedTuple):
    """Minus the second derivatives of the log-likelihood, once in each of two causes.

    Attributes
    ----------
    cells : (u, s, s)
        In the ``first`` cause's log-rates and the ``second``'s, within each row of the grid.
    first_terms : (p, u, s)
        In the first's beta and the second's log-rates. ``second_terms`` is the other way round.
    terms : (p, p)
        In the beta of both.
    """

    first: PoissonState
    second: PoissonState
    cells: np.ndarray
    first_terms: np.ndarray
    second_terms: np.ndarray
    terms: np.ndarray

    @classmethod
    def at_events(
        cls,
        states: tuple[PoissonState, PoissonState],
        events: EventCounts,
        rows: tuple[DesignRows, DesignRows],
        weights: np.ndarray,
    ) -> Self:
        """From its ``weights`` on the two log-hazards at each of the ``events``, where the causes'
        terms have these design ``rows``.
        """
        shape = states[0].means.shape
        first, second = (events.moments(weights, of_cause, shape) for of_cause in rows)
        return cls(
            *states,
            cells=first.total[:, None] * np.eye(shape[1]),
            first_terms=first.first,
            second_terms=second.first,
            terms=dense(scaled(rows[0], weights).T @ rows[1]),
        )

    def reversed(self) -> "Between":
        """The same with the two causes in the other order."""
        return Between(
            first=self.second,
            second=self.first,
            cells=self.cells.mT,
            first_terms=self.second_terms,
            second_terms=self.first_terms,
            terms=self.terms.T,
        )

    def times(self, changes: np.ndarray) -> np.ndarray:
        """The product (k, first's parameter) with ``changes`` (k, u, s) in the second's rates."""
        by_cell = (changes.swapaxes(0, 1) @ self.cells.mT).swapaxes(0, 1)
        by_term = np.tensordot(changes, self.first_terms, ((1, 2), (1, 2)))
        return np.hstack([self.first.link.transposed(by_cell), by_term])

    def dense(self) -> np.ndarray:
        """The matrix (first's parameter, second's parameter)."""
        return np.block(
            [
                [self._between_surfaces(), self.first.link.transposed(self.second_terms).T],
                [self.second.link.transposed(self.first_terms), self.terms],
            ]
        )

    def _between_surfaces(self) -> np.ndarray:
        first = self.first.likelihood
        second = self.second.likelihood
        is_direct = first.composition is None
        if (
            is_direct
            and isinstance(first.design, TensorDesign)
            and isinstance(second.design, TensorDesign)
        ):
            return first.design.gram_of_rows(self.cells, second.design)  # ten times as fast
        jacobian = self.second.link.times(np.eye(second.n))
        return self.times(jacobian)[:, : first.n].T

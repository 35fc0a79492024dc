"""The causes of one group together, when the likelihood of some events has the hazards of all.

That is so for events in intervals, of unknown cause, or known only to a coarse step. Each cause's
own likelihood takes the competing causes' hazards as given. Evaluated at the same hazards, those
likelihoods have the joint gradient between them, and the diagonal blocks of the joint information.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import cast

import numpy as np
from scipy.linalg import block_diag

from ..._numbers import batches, places_of
from ...terms.bands import Bordered
from ..poisson import BATCH
from ..ridge import Ridge
from .between import Between, SharingLikelihood, SharingState, given_each_other
from .together import as_grids, flattened


@dataclass(frozen=True)
class SharedEvents:
    """The likelihoods of all the ``causes``, as a ``Tie``."""

    causes: Sequence[SharingLikelihood]

    @cached_property
    def places(self) -> list[slice]:
        return places_of([cause.log_hazard.size for cause in self.causes])

    @property
    def cost(self) -> int:
        return sum(cause.cost for cause in self.causes)

    @property
    def ridge(self) -> Ridge:
        return self.causes[0].ridge

    def at(self, parameters: np.ndarray) -> "SharedEventsState":
        return SharedEventsState(self, parameters)

    def scores(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = np.zeros(len(parameters))
        gradients = np.empty_like(parameters)
        first = self.causes[0]
        for rows in batches(len(values), max(4, BATCH // first.working_size)):
            rates = [
                cause.rates_at(parameters[rows, place])
                for cause, place in zip(self.causes, self.places, strict=True)
            ]
            of_events = first.event_parts(self.causes, rates)
            by_cause = zip(self.causes, self.places, rates, of_events, strict=True)
            for cause, place, its_rates, its_events in by_cause:
                value, gradients[rows, place] = cause.less_expected_events(its_rates, its_events)
                values[rows] += value
        return values, gradients


class SharedEventsState:
    """``SharedEvents`` at one vector of parameters. It is a ``TieState``.

    Its third derivatives are those of each cause with the others held fixed. They only shape the
    draws, which are then checked against the exact posterior of all the causes.
    """

    def __init__(self, tie: SharedEvents, parameters: np.ndarray) -> None:
        self._places = tie.places
        by_cause = [parameters[place] for place in tie.places]
        self.alone = given_each_other(tie.causes, by_cause)
        self._states = [
            cast(SharingState, cause.at(at)) for cause, at in zip(self.alone, by_cause, strict=True)
        ]
        counted_again = sum(state.shared_value for state in self._states[1:])
        self.value = sum(state.value for state in self._states) - counted_again

    @property
    def means(self) -> np.ndarray:
        return np.concatenate([state.means.ravel() for state in self._states])

    def _states_with(self, vectors: np.ndarray) -> list[tuple[SharingState, np.ndarray]]:
        by_cause = [vectors[..., place] for place in self._places]
        return list(zip(self._states, by_cause, strict=True))

    def gradient(self) -> np.ndarray:
        return np.concatenate([state.gradient() for state in self._states])

    @cached_property
    def _between(self) -> dict[tuple[int, int], Between]:
        """The information between each pair of causes."""
        return {
            (j, k): first.between(second)
            for (j, first), (k, second) in combinations(enumerate(self._states), 2)
        }

    def information(self, observed: bool) -> np.ndarray:
        """The positive stand-in is that of the complete data, in which the causes do not meet."""
        matrix = block_diag(*(state.information(observed).dense() for state in self._states))
        if observed:
            for (j, k), between in self._between.items():
                block = between.dense()
                matrix[self._places[j], self._places[k]] = block
                matrix[self._places[k], self._places[j]] = block.T
        return matrix

    def third_derivative(self, directions: np.ndarray) -> np.ndarray:
        by_cause = self._states_with(directions)
        return np.hstack([state.third_derivative(rows) for state, rows in by_cause])

    def skewness(self, covariance: np.ndarray) -> np.ndarray:
        by_cause = []
        for state, place in zip(self._states, self._places, strict=True):
            own_block = covariance[place, place]
            likelihood = state.likelihood
            by_cause.append(state.skewness(Bordered.of(own_block, likelihood.n, likelihood.width)))
        return np.concatenate(by_cause)

    def nonlinearity(self, parameters: np.ndarray) -> np.ndarray:
        by_cause = self._states_with(parameters)
        return flattened([state.nonlinearity(rows) for state, rows in by_cause])

    def score_change(self, changes: np.ndarray) -> np.ndarray:
        grids = as_grids(changes, self._states)
        by_cause = [
            state.score_change(grid) for state, grid in zip(self._states, grids, strict=True)
        ]
        for (j, k), between in self._between.items():
            by_cause[j] -= between.times(grids[k])
            by_cause[k] -= between.reversed().times(grids[j])
        return np.hstack(by_cause)

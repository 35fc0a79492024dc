"""The likelihood of several tied log-hazards, as that of one long vector of parameters.

The log-hazards are its *members*. The vector holds each member's entries in turn, which are its
parameters with the surface in the eigenbasis, so that the prior's precision is diagonal. The
information is one dense matrix. A member may be a cause of several pooled groups.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, Self, cast

import numpy as np

from ..._numbers import places_of
from ...terms.tied import TiedLogHazards
from ..interface import Likelihood
from ..poisson import PoissonLikelihood, PoissonState
from ..pooled_groups import together
from ..ridge import Ridge, StateAtMode


class Tie(Protocol):
    """One group's likelihood, in a vector that has each log-hazard's own parameters in turn."""

    @property
    def cost(self) -> int:
        """About how many hazards one evaluation computes."""

    @property
    def ridge(self) -> Ridge:
        """See ``Likelihood.ridge``."""

    def at(self, parameters: np.ndarray) -> "TieState":
        """The log-likelihood and its derivatives at one vector."""

    def scores(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood (k,) and its gradient (k, parameter) at each row."""


class TieState(Protocol):
    """A ``Tie`` at one vector. What has no docstring is as in ``interface.State``.

    Arrays by cell have the cells of each log-hazard in turn, along their last axis. If the tie's
    ridge is curved, its state must also be a ``StateAtMode``.
    """

    @property
    def value(self) -> float: ...

    @property
    def means(self) -> np.ndarray: ...

    @property
    def alone(self) -> Sequence[PoissonLikelihood]:
        """For each log-hazard, a likelihood of it alone that has the same gradient here."""

    def gradient(self) -> np.ndarray: ...

    def information(self, observed: bool) -> np.ndarray: ...

    def third_derivative(self, directions: np.ndarray) -> np.ndarray: ...

    def skewness(self, covariance: np.ndarray) -> np.ndarray:
        """See ``PoissonState.skewness``."""


class Dense(NamedTuple):
    """A symmetric matrix in full, with the methods of ``Bordered`` that the solver needs."""

    matrix: np.ndarray

    def copy(self) -> Self:
        """Nothing overwrites it, so it can be shared."""
        return self

    def dense(self) -> np.ndarray:
        return self.matrix

    def times(self, x: np.ndarray) -> np.ndarray:
        return self.matrix @ x

    def trace_with(self, other: Self) -> float:
        return float(np.vdot(self.matrix, other.matrix))


@dataclass(frozen=True)
class TiedLikelihood:
    """The sum of each group's ``ties``. It has as much of ``Likelihood`` as the solver needs.

    The ``members`` say what the parameters mean, and roughly where the data are.
    """

    members: Sequence[Likelihood]
    ties: Sequence[Tie]

    observed_information = True
    # Only differences of the criteria matter to the solver. Deviances are the members' own.
    saturated = 0.0

    @cached_property
    def log_hazard(self) -> TiedLogHazards:
        return TiedLogHazards(tuple(member.log_hazard for member in self.members))

    @cached_property
    def groups(self) -> Sequence[PoissonLikelihood]:
        return [group for member in self.members for group in member.groups]

    @cached_property
    def events(self) -> np.ndarray:
        return np.concatenate([member.events.ravel() for member in self.members])

    @property
    def observations(self) -> float:
        return max(member.observations for member in self.members)

    @property
    def bins(self) -> int:
        return sum(member.bins for member in self.members)

    @property
    def border(self) -> int:
        return self.log_hazard.size

    @property
    def cost(self) -> int:
        return sum(tie.cost for tie in self.ties)

    @property
    def ridge(self) -> Ridge:
        return max((tie.ridge for tie in self.ties), key=lambda ridge: ridge.rank)

    def at(self, entries: np.ndarray) -> "TiedState":
        return TiedState(self, entries)

    def scores(self, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        by_group = zip(self.ties, self.group_parameters(entries), strict=True)
        values, gradients = zip(*(tie.scores(rows) for tie, rows in by_group), strict=True)
        return np.sum(values, axis=0), self.collect(gradients)

    # Between the entries and each group's parameters. Both maps are linear.

    @cached_property
    def _places_in_group(self) -> list[slice]:
        return places_of([member.groups[0].log_hazard.size for member in self.members])

    def group_parameters(self, entries: np.ndarray) -> list[np.ndarray]:
        """Each group's vector, as its tie takes it."""
        by_member = [
            member.group_parameters(parameters.astype(entries.dtype, copy=False))
            for member, parameters in zip(self.members, self.log_hazard.split(entries), strict=True)
        ]
        return [np.concatenate(of_group, axis=-1) for of_group in zip(*by_member, strict=True)]

    def collect(self, gradients: Sequence[np.ndarray]) -> np.ndarray:
        """A gradient in the entries, from those of the groups."""
        by_member = [
            member.collect([gradient[..., place] for gradient in gradients])
            for member, place in zip(self.members, self._places_in_group, strict=True)
        ]
        return self.log_hazard.join(by_member)

    def _collect_one(self, group: int, gradient: np.ndarray) -> np.ndarray:
        """``collect``, where the other groups' gradients are 0."""
        gradients = [np.zeros_like(gradient)] * len(self.ties)
        gradients[group] = gradient
        return self.collect(gradients)

    @cached_property
    def _entries_of_groups(self) -> list[np.ndarray]:
        """The entries that each group depends on: all but the other groups' departures."""
        gradient = np.random.default_rng(0).standard_normal(self._places_in_group[-1].stop)
        groups = range(len(self.ties))
        return [np.flatnonzero(self._collect_one(group, gradient)) for group in groups]

    def collect_matrices(self, matrices: Iterable[np.ndarray]) -> np.ndarray:
        """The information on the entries, from that of each group."""
        information = np.zeros((self.border, self.border))
        for group, matrix in enumerate(matrices):
            entries = self._entries_of_groups[group]
            half = self._collect_one(group, matrix)[:, entries]
            information[np.ix_(entries, entries)] += self._collect_one(group, half.T)[:, entries]
        return information

    def covariance_of(self, group: int, covariance: np.ndarray) -> np.ndarray:
        """The covariance of one group's vector, from that of the entries."""
        entries = self._entries_of_groups[group]
        half = np.zeros((self._places_in_group[-1].stop, self.border))
        half[:, entries] = self.group_parameters(covariance[entries])[group].T
        return self.group_parameters(half)[group]


class TiedState:
    """A ``TiedLikelihood`` at one vector of entries. Its cells are all the ties', as one row."""

    def __init__(self, likelihood: TiedLikelihood, entries: np.ndarray) -> None:
        self.likelihood = likelihood
        self.parameters = entries
        by_group = zip(likelihood.ties, likelihood.group_parameters(entries), strict=True)
        self.ties = [tie.at(parameters) for tie, parameters in by_group]
        self.value = sum(tie.value for tie in self.ties)

    @cached_property
    def means(self) -> np.ndarray:
        return np.concatenate([tie.means for tie in self.ties])[None]

    def members_alone(self) -> list[Likelihood]:
        """For each member, a likelihood of it alone that has the same gradient here."""
        by_member = zip(*(tie.alone for tie in self.ties), strict=True)
        return list(map(together, by_member, self.likelihood.members))

    def gradient(self) -> np.ndarray:
        return self.likelihood.collect([tie.gradient() for tie in self.ties])

    def information(self, observed: bool = False) -> Dense:
        return self._observed_information if observed else self._collected_information(False)

    def newton_information(self) -> Dense:
        return self._observed_information

    @cached_property
    def _observed_information(self) -> Dense:
        return self._collected_information(True)

    def _collected_information(self, observed: bool) -> Dense:
        matrices = (tie.information(observed) for tie in self.ties)
        return Dense(self.likelihood.collect_matrices(matrices))

    def _ties_with(self, entries: np.ndarray) -> list[tuple[TieState, np.ndarray]]:
        return list(zip(self.ties, self.likelihood.group_parameters(entries), strict=True))

    def third_derivative(self, directions: np.ndarray) -> np.ndarray:
        by_group = [tie.third_derivative(rows) for tie, rows in self._ties_with(directions)]
        return self.likelihood.collect(by_group)

    def by_group(self, covariance: Dense) -> list[tuple[TieState, np.ndarray]]:
        """Each group's state, with the covariance of its own vector."""
        return [
            (tie, self.likelihood.covariance_of(group, covariance.matrix))
            for group, tie in enumerate(self.ties)
        ]

    @property
    def _curved_ties(self) -> list[StateAtMode]:
        return cast(list[StateAtMode], self.ties)

    def nonlinearity(self, entries: np.ndarray) -> np.ndarray:
        by_group = zip(self._curved_ties, self.likelihood.group_parameters(entries), strict=True)
        return np.hstack([tie.nonlinearity(rows) for tie, rows in by_group])[:, None]

    def score_change(self, changes: np.ndarray) -> np.ndarray:
        by_group = zip(self._curved_ties, np.hsplit(changes[:, 0], len(self.ties)), strict=True)
        return self.likelihood.collect([tie.score_change(cells) for tie, cells in by_group])


def flattened(grids: Sequence[np.ndarray]) -> np.ndarray:
    """Arrays (k, u, s) of several log-hazards as one (k, cell)."""
    return np.hstack([grid.reshape(len(grid), -1) for grid in grids])


def as_grids(cells: np.ndarray, states: Sequence[PoissonState]) -> list[np.ndarray]:
    """The inverse of ``flattened``, for the log-hazards that have these ``states``."""
    places = places_of([state.means.size for state in states])
    return [
        cells[:, place].reshape(-1, *state.means.shape)
        for place, state in zip(places, states, strict=True)
    ]

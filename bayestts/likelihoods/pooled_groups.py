"""Partial pooling: the sum of the groups' likelihoods, each at a common surface plus its own."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..terms.bands import Arrow, Bordered
from ..terms.departures import Departures
from ..terms.designs import like
from ..terms.log_hazard import LogHazard, with_departures
from .interface import Likelihood
from .poisson import Moments, PoissonLikelihood, PoissonState


@dataclass(frozen=True)
class PooledGroups:
    """The ``groups`` have the same terms and level. Their departures follow the other parameters.

    See ``interface.Likelihood``.
    """

    groups: Sequence[PoissonLikelihood]
    inflation: tuple[tuple[float, ...], ...] = ()
    # The groups' common value, and then their sum.
    level: float = field(init=False)
    is_composite: bool = field(init=False)
    observed_information: bool = field(init=False)
    bins: int = field(init=False)
    cost: int = field(init=False)
    saturated: float = field(init=False)
    observations: float = field(init=False)
    known_events: float = field(init=False)

    def __post_init__(self) -> None:
        first = self.groups[0]
        for name in ("level", "is_composite", "observed_information"):
            object.__setattr__(self, name, getattr(first, name))
        for name in ("bins", "cost", "saturated", "observations", "known_events"):
            object.__setattr__(self, name, sum(getattr(group, name) for group in self.groups))

    def at(self, parameters: np.ndarray) -> "PooledState":
        return PooledState(self, parameters)

    @property
    def has_intervals(self) -> bool:
        return any(group.has_intervals for group in self.groups)

    @property
    def has_ridge(self) -> bool:
        return self.is_composite or self.has_intervals

    @cached_property
    def departures(self) -> Departures:
        assert self.log_hazard.pooling is not None
        return self.log_hazard.pooling[0]

    @cached_property
    def log_hazard(self) -> LogHazard:
        return with_departures(self.groups[0].log_hazard, len(self.groups), self.inflation)

    @cached_property
    def events(self) -> np.ndarray:
        return np.vstack([group.events for group in self.groups])

    def split(self, parameters: np.ndarray) -> list[np.ndarray]:
        results, common = [], self.groups[0].log_hazard.size
        for own in np.split(parameters[..., common:], len(self.groups), axis=-1):
            results.append(np.concatenate([parameters[..., :common], own], axis=-1))
            results[-1][..., : self.groups[0].n] += own @ like(own, self.departures.coefficients)
        return results

    def own(self, parameters: np.ndarray) -> list[np.ndarray]:
        return [x[..., : self.groups[0].log_hazard.size] for x in self.split(parameters)]

    def collect(self, gradients: Sequence[np.ndarray]) -> np.ndarray:
        shapes = like(gradients[0], self.departures.coefficients)
        own = [x[..., : self.groups[0].n] @ shapes.T for x in gradients]
        return np.concatenate([np.sum(gradients, axis=0), *own], axis=-1)

    def scores(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pairs = zip(self.groups, self.own(parameters), strict=True)
        values, gradients = zip(*(group.scores(own) for group, own in pairs), strict=True)
        return np.sum(values, axis=0), self.collect(gradients)


class PooledState:
    """See ``interface.State``."""

    def __init__(self, likelihood: PooledGroups, parameters: np.ndarray) -> None:
        self.likelihood, self.parameters = likelihood, parameters
        pairs = zip(likelihood.groups, likelihood.own(parameters), strict=True)
        self.groups = [group.at(own) for group, own in pairs]
        self.value = sum(state.value for state in self.groups)
        self.means = np.vstack([state.means for state in self.groups])

    def _each(self, parameters: np.ndarray) -> Iterator[tuple[PoissonState, np.ndarray]]:
        return zip(self.groups, self.likelihood.own(parameters), strict=True)

    def gradient(self) -> np.ndarray:
        return self.likelihood.collect([state.gradient() for state in self.groups])

    def information(self, observed: bool = False) -> Arrow:
        shapes = self.likelihood.departures.coefficients
        n, matrices = shapes.shape[1], [state.information(observed) for state in self.groups]
        cross = np.array([shapes @ matrix.dense()[:n] for matrix in matrices])
        wide = [(np.pad(band, ((0, 0), (0, n - band.shape[1]))), *rest) for band, *rest in matrices]
        head = Bordered(*(np.sum(parts, axis=0) for parts in zip(*wide, strict=True)))
        return Arrow(head, cross, cross[..., :n] @ shapes.T)

    def by_group(self, covariance: Arrow) -> list[tuple[PoissonState, Bordered]]:
        shapes, common = self.likelihood.departures.coefficients, covariance.head.dense()
        n, results = shapes.shape[1], []
        for state, cross, block in zip(self.groups, *covariance[1:], strict=True):
            half = cross.copy()
            half[:, :n] += block @ shapes / 2
            own, change = common.copy(), shapes.T @ half
            own[:n] += change
            own[:, :n] += change.T
            results.append((state, Bordered.of(own, n, state.likelihood.width)))
        return results

    def skewness(self, covariance: Arrow) -> np.ndarray:
        return self.likelihood.collect([x.skewness(own) for x, own in self.by_group(covariance)])

    def third_derivative(self, directions: np.ndarray) -> np.ndarray:
        return self.likelihood.collect([x.third_derivative(d) for x, d in self._each(directions)])

    def nonlinearity(self, parameters: np.ndarray) -> np.ndarray:
        return np.hstack([state.nonlinearity(own) for state, own in self._each(parameters)])

    def score_change(self, changes: np.ndarray) -> np.ndarray:
        pairs = zip(self.groups, np.split(changes, len(self.groups), axis=1), strict=True)
        return self.likelihood.collect([state.score_change(own) for state, own in pairs])

    def time_scores(self, along_s: np.ndarray) -> Moments:
        score, cross, own = zip(*(x.time_scores(along_s) for x in self.groups), strict=True)
        return np.sum(score, axis=0), self.likelihood.collect(cross), np.sum(own, axis=0)


def together(groups: Sequence[PoissonLikelihood], before: Likelihood | None = None) -> Likelihood:
    """That of groups which are fitted as one, with any inflation that they had ``before``."""
    if len(groups) == 1:
        return groups[0]
    pooling = None if before is None else before.log_hazard.pooling
    return PooledGroups(groups, () if pooling is None else pooling[0].inflation)

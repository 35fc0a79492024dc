"""Partial pooling: several groups that share a surface, from which each departs a little.

The parameters are the common surface a, the common terms beta, and then m entries d_g for each
group g. That group's surface is

    a + S' d_g

where the rows of S (m, n) are the surface's smoothest shapes. The log-likelihood is the sum of the
groups' own, so each derivative here is theirs, taken through that linear map.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..terms.bands import Arrow, Bordered
from ..terms.designs import like
from ..terms.log_hazard import LogHazard, with_departures
from .interface import BandedMatrix, Likelihood
from .poisson import PoissonLikelihood, PoissonState, TrendScores
from .ridge import Ridge


@dataclass(frozen=True)
class PooledGroups:
    """The sum of the likelihoods of some ``groups``. It is an ``interface.Likelihood``.

    The groups have the same terms and level. ``inflation`` (group, smoothing parameter) widens the
    prior of a group that is unlike the others: see ``inference/heavy_tails``.
    """

    groups: Sequence[PoissonLikelihood]
    inflation: tuple[tuple[float, ...], ...] = ()

    def at(self, parameters: np.ndarray) -> "PooledState":
        return PooledState(self, parameters)

    @property
    def level(self) -> float:
        return self.groups[0].level

    @property
    def observed_information(self) -> bool:
        return self.groups[0].observed_information

    @cached_property
    def ridge(self) -> Ridge:
        return max((group.ridge for group in self.groups), key=lambda ridge: ridge.rank)

    @cached_property
    def bins(self) -> int:
        return sum(group.bins for group in self.groups)

    @property
    def border(self) -> int:
        return self.groups[0].border

    @cached_property
    def cost(self) -> int:
        return sum(group.cost for group in self.groups)

    @cached_property
    def saturated(self) -> float:
        return sum(group.saturated for group in self.groups)

    @cached_property
    def observations(self) -> float:
        return sum(group.observations for group in self.groups)

    @cached_property
    def known_events(self) -> float:
        return sum(group.known_events for group in self.groups)

    @cached_property
    def events(self) -> np.ndarray:
        return np.vstack([group.events for group in self.groups])

    @cached_property
    def log_hazard(self) -> LogHazard:
        return with_departures(self.groups[0].log_hazard, len(self.groups), self.inflation)

    @cached_property
    def shapes(self) -> np.ndarray:
        """S: the surface's coefficients for a unit of each entry of a departure, (m, n)."""
        assert self.log_hazard.pooling is not None
        departures, _, _ = self.log_hazard.pooling
        return departures.coefficients

    def split(self, parameters: np.ndarray) -> list[np.ndarray]:
        n = self.groups[0].n
        common, departures = np.split(parameters, [self.groups[0].log_hazard.size], axis=-1)
        by_group = []
        for departure in np.split(departures, len(self.groups), axis=-1):
            of_group = np.concatenate([common, departure], axis=-1)
            of_group[..., :n] += departure @ like(departure, self.shapes)
            by_group.append(of_group)
        return by_group

    def join(self, by_group: Sequence[np.ndarray]) -> np.ndarray:
        size = self.groups[0].log_hazard.size
        departures = [of_group[..., size:] for of_group in by_group]
        parameters = np.concatenate([by_group[0][..., :size], *departures], axis=-1)
        parameters[..., : self.groups[0].n] -= departures[0] @ self.shapes
        return parameters

    def group_parameters(self, parameters: np.ndarray) -> list[np.ndarray]:
        size = self.groups[0].log_hazard.size
        return [of_group[..., :size] for of_group in self.split(parameters)]

    def collect(self, gradients: Sequence[np.ndarray]) -> np.ndarray:
        shapes = like(gradients[0], self.shapes)
        by_departure = [gradient[..., : self.groups[0].n] @ shapes.T for gradient in gradients]
        return np.concatenate([np.sum(gradients, axis=0), *by_departure], axis=-1)

    def scores(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = []
        gradients = []
        for group, of_group in zip(self.groups, self.group_parameters(parameters), strict=True):
            value, gradient = group.scores(of_group)
            values.append(value)
            gradients.append(gradient)
        return np.sum(values, axis=0), self.collect(gradients)


class PooledState:
    """``PooledGroups`` at one vector of parameters. It is an ``interface.State``."""

    def __init__(self, likelihood: PooledGroups, parameters: np.ndarray) -> None:
        self.likelihood = likelihood
        self.parameters = parameters
        by_group = zip(likelihood.groups, likelihood.group_parameters(parameters), strict=True)
        self.groups = [group.at(of_group) for group, of_group in by_group]
        self.value = sum(state.value for state in self.groups)
        self.means = np.vstack([state.means for state in self.groups])

    def _states_with(self, parameters: np.ndarray) -> Iterator[tuple[PoissonState, np.ndarray]]:
        """Each group's state, with its own version of ``parameters``."""
        return zip(self.groups, self.likelihood.group_parameters(parameters), strict=True)

    def gradient(self) -> np.ndarray:
        return self.likelihood.collect([state.gradient() for state in self.groups])

    def information(self, observed: bool = False) -> Arrow:
        return self._joined([state.information(observed) for state in self.groups])

    def newton_information(self) -> Arrow | None:
        first = self.groups[0].newton_information()
        if first is None:
            return None
        others = [state.information(observed=True) for state in self.groups[1:]]
        return self._joined([first, *others])

    def _joined(self, matrices: Sequence[Bordered]) -> Arrow:
        """The information on all the parameters, from each group's I_g.

        That on the common parameters is the sum of the I_g. A departure has ``S I_g`` with those,
        ``S I_g S'`` with itself, and none with another group's departure.
        """
        shapes = self.likelihood.shapes
        n = shapes.shape[1]
        full_bands = [
            np.pad(matrix.band, ((0, 0), (0, n - matrix.band.shape[1]))) for matrix in matrices
        ]
        common = Bordered(
            np.sum(full_bands, axis=0),
            np.sum([matrix.cross for matrix in matrices], axis=0),
            np.sum([matrix.corner for matrix in matrices], axis=0),
        )
        cross = np.array([shapes @ matrix.dense()[:n] for matrix in matrices])
        return Arrow(common, cross, cross[..., :n] @ shapes.T)

    def by_group(self, covariance: BandedMatrix) -> list[tuple[PoissonState, Bordered]]:
        """With V the covariance of the common parameters, D that of a departure, and C that between
        them, the group's is ``V + S'C + C'S + S'D S``. That is ``V + H + H'`` for
        ``H = S'(C + D S / 2)``.
        """
        assert isinstance(covariance, Arrow)
        shapes = self.likelihood.shapes
        n = shapes.shape[1]
        common = covariance.head.dense()
        by_group = []
        for state, cross, block in zip(
            self.groups, covariance.cross, covariance.blocks, strict=True
        ):
            inner = cross.copy()
            inner[:, :n] += block @ shapes / 2
            half = shapes.T @ inner
            of_group = common.copy()
            of_group[:n] += half
            of_group[:, :n] += half.T
            by_group.append((state, Bordered.of(of_group, n, state.likelihood.width)))
        return by_group

    def third_derivative(self, directions: np.ndarray) -> np.ndarray:
        return self.likelihood.collect(
            [state.third_derivative(rows) for state, rows in self._states_with(directions)]
        )

    def nonlinearity(self, parameters: np.ndarray) -> np.ndarray:
        return np.hstack(
            [state.nonlinearity(rows) for state, rows in self._states_with(parameters)]
        )

    def score_change(self, changes: np.ndarray) -> np.ndarray:
        by_group = zip(self.groups, np.split(changes, len(self.groups), axis=1), strict=True)
        return self.likelihood.collect([state.score_change(grids) for state, grids in by_group])

    def time_scores(self, along_s: np.ndarray) -> TrendScores:
        trends = [state.time_scores(along_s) for state in self.groups]
        return TrendScores(
            score=np.sum([trend.score for trend in trends], axis=0),
            cross=self.likelihood.collect([trend.cross for trend in trends]),
            information=np.sum([trend.information for trend in trends], axis=0),
        )


def together(groups: Sequence[PoissonLikelihood], before: Likelihood | None = None) -> Likelihood:
    """The likelihood of groups that are fitted as one: that of a single group, or else pooled.

    If it takes the place of a likelihood from ``before``, it keeps that one's inflation.
    """
    if len(groups) == 1:
        return groups[0]
    if isinstance(before, PooledGroups):
        return PooledGroups(groups, before.inflation)
    return PooledGroups(groups)

"""The marginal posterior of log rho, as weighted nodes with a Gaussian at each."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from ..algebra.newton import Mode
from ..smoothing.quadratic import expansion
from ..smoothing.search import Bounds, attempt
from .laplace import Gaussian

# By the number of smoothing parameters, and for any more.
NODES, MOST_NODES = {1: 16, 2: 24}, 48
# A profile reaches this far down in log-density. The proposal is the profiles to this power.
DEPTH, TEMPER = 6.0, 0.9
# The expansion at the centre serves all nodes. With fewer events for each effective dimension they
# are solved exactly, up to this cost of a likelihood. The algebra of a group costs about this much.
PLENTY, MAX_EXACT_COST, GROUP_COST = 40, 70_000, 10_000
# With more coefficients in a group's border, the nodes' dense factors are not kept but made anew.
MAX_KEPT_BORDER = 300
# The log-density of a node that has no mode.
NO_MODE = -1e3


class ImportanceSample:
    """A Latin hypercube from the product of the profiles along each axis through the mode,
    reweighted by the Laplace marginal posterior. Its nodes do not depend on the seed.

    An excess hazard's information can be nearly ``singular``, so that its expansion has no mode at
    most nodes. Laplace's approximation has a false peak at such a centre.
    """

    def __init__(self, centre: Mode, bounds: Bounds) -> None:
        self._centre, self._start, likelihood = centre, expansion(centre), centre.likelihood
        border = likelihood.groups[0].log_hazard.size - likelihood.groups[0].n
        self._keeps = border <= MAX_KEPT_BORDER
        cost = likelihood.cost + likelihood.bins * border / 3 + GROUP_COST * len(likelihood.groups)
        self._exact = cost <= MAX_EXACT_COST and centre.state.means.sum() < PLENTY * centre.ed
        self._kept: dict[int, Gaussian | None] = {}
        self._proposals = [self._proposal(*x) for x in enumerate(zip(*bounds, strict=True))]
        count = NODES.get(len(centre.rho), MOST_NODES)
        self._shares = _hypercube(count, len(centre.rho))
        self.log_rho, self._proposed = self._quantiles(self._shares)
        self.log_density = self._log_densities()
        self.singular = likelihood.observed_information and np.median(self.log_density) == NO_MODE
        self._weigh()
        if self.singular:
            self.solve_exactly()

    def solve_exactly(self) -> bool:
        """Give up the expansion at the centre. False if it was not in use."""
        if self._exact:
            return False
        self._exact, self._kept = True, {}
        self.log_density = self._log_densities()
        self._weigh()
        return True

    def _weigh(self) -> None:
        logs = self.log_density - self._proposed
        weights = np.exp(logs - logs.max())
        weights = np.minimum(weights, np.sqrt(len(logs)) * weights.mean())  # Ionides' truncation
        self.weights = weights / weights.sum()

    def _log_densities(self) -> np.ndarray:
        return np.array([self._log_density(self._gaussian(k)) for k in range(len(self.log_rho))])

    def _expanded(self, log_rho: np.ndarray) -> Gaussian | None:
        mode = attempt(self._start, log_rho, np.inf, self._start.parameters)
        return Gaussian(mode, self._centre) if mode else None

    def _gaussian(self, node: int) -> Gaussian | None:
        if node in self._kept:
            return self._kept[node]
        found = self._expanded(self.log_rho[node])
        if self._exact:
            trusted = self._log_density(found) > -3 * DEPTH
            start = found.mode.parameters if found and trusted else self._centre.parameters
            mode = attempt(self._centre, self.log_rho[node], 0.05, start)
            found = Gaussian(mode, mode) if mode else None
        if self._keeps:
            self._kept[node] = found
        return found

    def _log_density(self, gaussian: Gaussian | None) -> float:
        """Relative to the centre's."""
        if gaussian is None:
            return NO_MODE
        mode, likelihood = gaussian.mode, self._centre.likelihood
        log_density = (self._centre.criterion("bayes") - mode.criterion("bayes")) / 2
        # An expansion can promise any gain far away, if it is not concave (as an excess hazard's)
        # or was made short of the mode.
        doubtful = likelihood.observed_information or log_density > DEPTH
        if mode.likelihood is not likelihood and doubtful:
            with np.errstate(all="ignore"):
                exact = likelihood.scores(mode.parameters[None])[0][0]
            log_density += exact - mode.likelihood.at(mode.parameters).value
        return float(np.fmax(log_density, NO_MODE))

    def _proposal(self, axis: int, limits: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
        """A fine grid of one log rho, and the proposal's log-density on it.

        The profile is taken at values about a posterior sd apart.
        """
        found = {self._start.log_rho[axis]: 0.0}
        for side in (-1, 1):
            point, gap, distance = self._start.log_rho.copy(), 1.0, 0.0
            for _ in range(12):
                before = point[axis]
                point[axis] = np.clip(before + side * gap, *limits)
                found[point[axis]] = max(self._log_density(self._expanded(point)), -3 * DEPTH)
                rise = np.sqrt(2 * max(-found[point[axis]], 0)) - distance
                if rise > 1.8:  # too long a step to interpolate over
                    point[axis], gap = before, gap / rise
                    continue
                distance, gap = distance + rise, min(gap * 1.2 / max(rise, 0.6), 4.0)
                if distance**2 > 2 * DEPTH or point[axis] == before:
                    break
        nodes, values = np.array(sorted(found.items())).T
        fine = np.linspace(nodes[0], nodes[-1], 500)
        return fine, TEMPER * np.interp(fine, nodes, values - values.max())

    def _quantiles(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The proposal's log rho at ``shares`` (point, axis), and its log-density there."""
        log_rho, log_density = np.empty_like(shares), np.zeros(len(shares))
        for axis, (fine, proposal) in enumerate(self._proposals):
            mass = np.cumsum(np.exp(proposal))
            log_rho[:, axis] = np.interp(shares[:, axis] * mass[-1], mass, fine)
            log_density += np.interp(log_rho[:, axis], fine, proposal)
        return log_rho, log_density

    def sample(
        self, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, Iterator[tuple[Gaussian, np.ndarray]]]:
        """Draws of log rho (count, axes), and each of their nodes with the rows that it has.

        A node stands for a stratum along each axis, over which its draws of log rho are spread.
        """
        marks = (rng.permutation(count) + rng.random()) / count
        nodes = np.searchsorted(np.cumsum(self.weights)[:-1], marks)
        within = rng.uniform(-0.5, 0.5, (count, self._shares.shape[1])) / len(self._shares)
        parts = ((self._gaussian(k), np.flatnonzero(nodes == k)) for k in np.unique(nodes))
        log_rho = self._quantiles(self._shares[nodes] + within)[0]
        return log_rho, ((gaussian, rows) for gaussian, rows in parts if gaussian)


@cache
def _hypercube(count: int, axes: int) -> np.ndarray:
    """(count, axes) between 0 and 1. Each column is the least correlated of many permutations."""
    shares, rng = (np.arange(count) + 0.5) / count - 0.5, np.random.default_rng(0)
    columns = shares[:, None]
    for _ in range(axes - 1):
        options = rng.permuted(np.tile(shares, (500, 1)), axis=1)
        earlier = np.hstack([columns, 4 * (columns**2 - 1 / 12)])
        alike = ((options @ earlier) ** 2 + (4 * (options**2 - 1 / 12) @ earlier) ** 2).sum(axis=1)
        columns = np.column_stack([columns, options[alike.argmin()]])
    return columns + 0.5

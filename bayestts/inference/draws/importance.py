"""The marginal posterior of log rho, as a few weighted nodes with a Gaussian at each.

It is importance sampling, in three steps:

1. Take the profile of the log-density along each log rho, through its mode, which is the centre.
2. Propose nodes from the product of those profiles, by a Latin hypercube.
3. Weight each node by Laplace's marginal posterior there, over the proposal's density.

Each point needs the parameters' mode at its rho. The likelihood's quadratic expansion at the centre
gives that cheaply. Where events are few and the model is small, the nodes are solved exactly.
"""

from collections.abc import Iterator
from copy import copy
from functools import cache
from typing import NamedTuple, Self

import numpy as np

from ..algebra.newton import Mode
from ..smoothing.quadratic import expansion
from ..smoothing.search import Bounds, attempt
from .laplace import Gaussian

# The number of nodes for one and for two smoothing parameters, and for any more.
NODES = {1: 16, 2: 24}
MOST_NODES = 48
# A profile is followed until its log-density is this far below the centre's.
DEPTH = 6.0
# A log-density this far below the centre's counts as none at all.
NEGLIGIBLE = -3 * DEPTH
# The log-density of a node that has no mode.
NO_MODE = -1e3
# The proposal is the profiles to this power, which makes it a little wider than they are.
TEMPER = 0.9
# With this many events for each effective dimension, the expansion at the centre serves all nodes.
PLENTY = 40
# With fewer, the nodes are solved exactly if a step of that costs at most this many hazards.
MAX_EXACT_COST = 70_000
# The linear algebra of one group costs about as much as this many hazards.
GROUP_COST = 10_000
# The tolerance of a node that is solved exactly.
NODE_TOLERANCE = 0.05
# With more coefficients in a group's border, the nodes' dense factors are not kept but made anew.
MAX_KEPT_BORDER = 700


class _Proposal(NamedTuple):
    """A fine grid of one log rho, and the proposal's log-density on it."""

    log_rho: np.ndarray
    log_density: np.ndarray


class ImportanceSample:
    """The nodes around the mode ``centre``. They do not depend on the seed.

    Attributes
    ----------
    log_rho : (node, rho)
    log_density : (node,)
        The log of the marginal posterior, relative to the centre's.
    weights : (node,)
    is_exact
        Whether the nodes' modes are solved exactly, and not from the expansion.
    singular
        Whether the expansion has no mode at most nodes. An excess hazard's information can be so
        nearly singular, and Laplace's approximation has a false peak at such a centre.
    """

    def __init__(self, centre: Mode, bounds: Bounds) -> None:
        self._centre = centre
        self._expansion = expansion(centre)
        likelihood = centre.likelihood
        border = likelihood.border
        self._keeps_gaussians = border <= MAX_KEPT_BORDER

        axes = len(centre.rho)
        self._proposals = [self._proposal(axis, bounds) for axis in range(axes)]
        self._levels = _hypercube(NODES.get(axes, MOST_NODES), axes)
        self.log_rho, self._proposed_log_density = self._proposal_quantiles(self._levels)

        cost = likelihood.cost + likelihood.bins * border / 3 + GROUP_COST * len(likelihood.groups)
        self._solve_nodes(cost <= MAX_EXACT_COST and centre.state.means.sum() < PLENTY * centre.ed)
        self.singular = likelihood.observed_information and np.median(self.log_density) == NO_MODE
        if self.singular and not self.is_exact:
            self._solve_nodes(exactly=True)

    @property
    def is_empty(self) -> bool:
        """Whether no node has a mode, so that there is nothing to draw from."""
        return bool(self.log_density.max() == NO_MODE)

    def solved_exactly(self) -> Self:
        """A new sample with the same nodes, whose modes do not rest on the expansion."""
        sample = copy(self)
        sample._solve_nodes(exactly=True)
        return sample

    # The proposal.

    def _proposal(self, axis: int, bounds: Bounds) -> _Proposal:
        profile = {self._centre.log_rho[axis]: 0.0}
        for sign in (-1, 1):
            profile |= self._half_profile(axis, sign, bounds)
        log_rho, log_density = np.array(sorted(profile.items())).T
        fine = np.linspace(log_rho[0], log_rho[-1], 500)
        return _Proposal(fine, TEMPER * np.interp(fine, log_rho, log_density - log_density.max()))

    def _half_profile(self, axis: int, sign: int, bounds: Bounds) -> dict[float, float]:
        """The log-density by the value of one log rho, going one way from the centre.

        A fall of ``z^2 / 2`` counts as z posterior sds, and the steps adapt to be about one sd.
        """
        profile = {}
        point = self._centre.log_rho.copy()
        step = 1.0
        sds_from_centre = 0.0
        for _ in range(12):
            previous = point[axis]
            point[axis] = np.clip(previous + sign * step, bounds.low[axis], bounds.high[axis])
            log_density = max(self._log_density(self._expanded_gaussian(point)), NEGLIGIBLE)
            profile[point[axis]] = log_density
            step_in_sds = np.sqrt(2 * max(-log_density, 0)) - sds_from_centre
            if step_in_sds > 1.8:  # too long to interpolate over, so go back and take a shorter one
                point[axis] = previous
                step = step / step_in_sds
                continue
            sds_from_centre = sds_from_centre + step_in_sds
            step = min(step * 1.2 / max(step_in_sds, 0.6), 4.0)
            if sds_from_centre**2 > 2 * DEPTH or point[axis] == previous:
                break
        return profile

    def _proposal_quantiles(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The proposal's quantiles at ``levels`` (point, rho), and its log-density there."""
        log_rho = np.empty_like(levels)
        log_density = np.zeros(len(levels))
        for axis, proposal in enumerate(self._proposals):
            mass = np.cumsum(np.exp(proposal.log_density))
            log_rho[:, axis] = np.interp(levels[:, axis] * mass[-1], mass, proposal.log_rho)
            log_density += np.interp(log_rho[:, axis], proposal.log_rho, proposal.log_density)
        return log_rho, log_density

    # The nodes.

    def _solve_nodes(self, exactly: bool) -> None:
        """The last step in making a sample: find each node's mode, and from that its weight."""
        self.is_exact = exactly
        self._gaussians: dict[int, Gaussian | None] = {}
        nodes = range(len(self.log_rho))
        self.log_density = np.array([self._log_density(self._gaussian(node)) for node in nodes])
        log_weights = self.log_density - self._proposed_log_density
        weights = np.exp(log_weights - log_weights.max())
        # Truncated as in Ionides (2008), so that no node takes nearly all the weight.
        weights = np.minimum(weights, np.sqrt(len(weights)) * weights.mean())
        self.weights = weights / weights.sum()

    def _gaussian(self, node: int) -> Gaussian | None:
        """The Gaussian at a node, or None if that has no mode."""
        if node in self._gaussians:
            return self._gaussians[node]
        solve = self._exact_gaussian if self.is_exact else self._expanded_gaussian
        gaussian = solve(self.log_rho[node])
        if self._keeps_gaussians:
            self._gaussians[node] = gaussian
        return gaussian

    def _expanded_gaussian(self, log_rho: np.ndarray) -> Gaussian | None:
        # One Newton step solves a quadratic, so any tolerance will do.
        mode = attempt(self._expansion, log_rho, np.inf, self._expansion.parameters)
        return None if mode is None else Gaussian(mode, exact=self._centre)

    def _exact_gaussian(self, log_rho: np.ndarray) -> Gaussian | None:
        start = self._centre.parameters
        guess = self._expanded_gaussian(log_rho)
        if guess is not None and self._log_density(guess) > NEGLIGIBLE:
            start = guess.mode.parameters
        mode = attempt(self._centre, log_rho, NODE_TOLERANCE, start)
        return None if mode is None else Gaussian(mode, exact=mode)

    def _log_density(self, gaussian: Gaussian | None) -> float:
        """The log of the marginal posterior at a Gaussian's rho, relative to the centre's."""
        if gaussian is None:
            return NO_MODE
        mode = gaussian.mode
        likelihood = self._centre.likelihood
        log_density = (self._centre.criterion("bayes") - mode.criterion("bayes")) / 2
        # An expansion can promise any gain far away, if it is not concave (as an excess hazard's)
        # or was made short of the mode. So there, the true log-likelihood takes its place.
        is_expanded = mode.likelihood is not likelihood
        if is_expanded and (likelihood.observed_information or log_density > DEPTH):
            with np.errstate(all="ignore"):
                (true_value,), _ = likelihood.scores(mode.parameters[None])
            log_density += true_value - mode.likelihood.at(mode.parameters).value
        return float(np.fmax(log_density, NO_MODE))

    def sample(
        self, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, Iterator[tuple[Gaussian, np.ndarray]]]:
        """Draws of log rho (count, rho); and each of their nodes' Gaussians, with its draws' rows.

        The nodes are resampled systematically. A node stands for a stratum along each axis, over
        which its draws of log rho are spread.
        """
        uniforms = (rng.permutation(count) + rng.random()) / count
        nodes = np.searchsorted(np.cumsum(self.weights)[:-1], uniforms)
        strata, axes = self._levels.shape
        within_stratum = rng.uniform(-0.5, 0.5, (count, axes)) / strata
        log_rho, _ = self._proposal_quantiles(self._levels[nodes] + within_stratum)
        return log_rho, self._gaussians_with_rows(nodes)

    def _gaussians_with_rows(self, nodes: np.ndarray) -> Iterator[tuple[Gaussian, np.ndarray]]:
        """One at a time, as large ones are not kept."""
        for node in np.unique(nodes):
            if (gaussian := self._gaussian(node)) is not None:
                yield gaussian, np.flatnonzero(nodes == node)


@cache
def _hypercube(count: int, axes: int) -> np.ndarray:
    """A Latin hypercube (count, axes) between 0 and 1.

    Each column has the midpoints of ``count`` equal strata. Of many random orders, it takes the one
    in which they and their squares are least correlated with the earlier columns and their squares.
    """

    def squares(centred: np.ndarray) -> np.ndarray:
        """With the mean 0, and about the sd of the values themselves."""
        return 4 * (centred**2 - 1 / 12)

    rng = np.random.default_rng(0)
    midpoints = (np.arange(count) + 0.5) / count - 0.5
    columns = midpoints[:, None]
    for _ in range(axes - 1):
        orders = rng.permuted(np.tile(midpoints, (500, 1)), axis=1)
        earlier = np.hstack([columns, squares(columns)])
        likeness = ((orders @ earlier) ** 2 + (squares(orders) @ earlier) ** 2).sum(axis=1)
        columns = np.column_stack([columns, orders[likeness.argmin()]])
    return columns + 0.5

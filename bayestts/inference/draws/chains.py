"""Many Hamiltonian chains on the exact posterior, side by side.

The chains start from the Gaussian draws, which are nearly right, so they need few steps. They are
the columns of one array, and a sweep moves them all at once. As there are many, their spread at one
moment shows the posterior's, which serves both to tune them and to tell when they have settled.
"""

import numpy as np

from .laplace import Draws
from .target import Point, Target

# The step size is tuned toward this chance of accepting a move.
ACCEPTANCE = 0.75
# The step size at first, and its limit. For a standard normal it is an angle, with 2 pi a period.
FIRST_STEP = 0.5
MAX_STEP = 0.7
# The length of a trajectory in the same unit, and the limits on its number of leapfrog steps.
PATH = 1.8
FEWEST_LEAPFROGS = 3
MOST_LEAPFROGS = 8
# The most that a momentum changes in a half step. Any force gives valid steps, and a bounded one
# lets a chain slide down a wall of the likelihood.
MAX_KICK = 4.0
# The limits on the number of sweeps in which chains settle.
FEWEST_SWEEPS = 4
MOST_SWEEPS = 100
# Few chains cross to or from a plateau in one sweep, so there it takes more to see them settled.
FEWEST_WITH_PLATEAU = 12
# The most sweeps between two draws from one chain.
MAX_THINNING = 16
# Chains have forgotten where they were when the correlation with it is under this.
MEMORY = 0.3
# Their quantiles have stopped moving when they change by fewer standard errors than this.
MOVEMENT = 1.5
# A start is passed over if its log-density lies this far below that of most. The unit is the sd of
# the log-density of a standard normal with as many dimensions.
RULED_OUT = 3.0


class Chains:
    """One chain from each of the draws in ``start``. Call ``settle``, and then ``draws``.

    If the posterior may have a ``plateau``, each sweep also tries some jumps. ``sweeps`` counts
    all the sweeps so far.
    """

    def __init__(self, target: Target, start: Draws, plateau: bool) -> None:
        self._target = target
        self._plateau = plateau
        self._point = _without_outliers(target.at(target.coordinates(*start)), target.size)
        self._count = len(start.parameters)
        self._step = FIRST_STEP
        self._scales = np.ones((1, 1))  # of the coordinates
        self._thinning = 1
        self._gradients = 0
        self.sweeps = 0

    @property
    def state(self) -> Draws:
        """Where the chains are."""
        return Draws(self._point.log_rho.T, self._point.parameters.T)

    def settle(self, rows: np.ndarray, gradients: float, rng: np.random.Generator) -> bool:
        """Sweep and tune until the chains have forgotten where they were half the time ago, and
        their quantiles have not moved since.

        That is judged by the smoothing sds, and by the parameters' combinations in ``rows``.
        Returns False if ``MOST_SWEEPS`` or the allowance of ``gradients`` runs out first.
        """
        fewest = FEWEST_WITH_PLATEAU if self._plateau else FEWEST_SWEEPS
        history = []
        settled = False
        while not settled and self.sweeps < MOST_SWEEPS and self._gradients < gradients:
            self._tune(acceptance=self._sweep(rng))
            scores_of_sds = self._point.coordinates[self._target.size :]
            now = np.vstack([rows @ self._point.parameters, scores_of_sds])
            history.append(now)
            halfway = history[(len(history) - 1) // 2]
            settled = (
                len(history) >= fewest
                and _correlation(now, halfway, quantile=0.9) < MEMORY
                and _movement(now, halfway) < MOVEMENT
            )
        least_thinning = fewest // 3
        most_thinning = MAX_THINNING if settled else least_thinning
        self._thinning = int(np.clip(_sweeps_to_forget(history), least_thinning, most_thinning))
        return settled

    def draws(self, count: int, rng: np.random.Generator) -> Draws:
        """Later states of the chains that are nearly independent, in a random order."""
        states = []
        for _ in range(0, count, self._count):
            for _ in range(self._thinning):
                self._sweep(rng)
            states.append(self.state)
        log_rho = np.vstack([state.log_rho for state in states])
        parameters = np.vstack([state.parameters for state in states])
        order = rng.permutation(len(log_rho))[:count]
        return Draws(log_rho[order], parameters[order])

    def _sweep(self, rng: np.random.Generator) -> float:
        """Any jumps, and then one trajectory. Returns the mean chance of accepting that."""
        leapfrogs = int(np.clip(round(PATH / self._step), FEWEST_LEAPFROGS, MOST_LEAPFROGS))
        jumps = leapfrogs - 2 if self._plateau else 0
        with np.errstate(all="ignore"):  # a proposal that overflows is refused
            for _ in range(jumps):
                self._jump(rng)
            acceptance = self._hamiltonian_move(leapfrogs, rng)
        self.sweeps += 1
        self._gradients += (jumps + leapfrogs) * self._count
        return acceptance

    def _tune(self, acceptance: float) -> None:
        """Adapt the step size, and scale each coordinate whose sd is clearly not 1."""
        self._step = min(self._step * np.exp(1.5 * (acceptance - ACCEPTANCE)), MAX_STEP)
        sd = self._point.coordinates.std(axis=1, keepdims=True) + 1e-9
        self._scales = np.where(np.abs(np.log(sd)) > 0.15, sd, 1)

    def _hamiltonian_move(self, leapfrogs: int, rng: np.random.Generator) -> float:
        """One trajectory for each chain, with a step size of its own, which is drawn at random.

        The leapfrog has ``sin(step)`` for the step and ``tan(step / 2)`` for the half step. That
        makes it an exact rotation for a standard normal.
        """
        point = self._point
        momentum = rng.standard_normal(point.coordinates.shape)
        step = np.minimum(self._step * rng.lognormal(0, 0.5, self._count), 1.2)
        whole_step = np.sin(step) * self._scales
        half_step = np.tan(step / 2) * self._scales
        first_energy = np.vecdot(momentum.T, momentum.T) / 2 - point.log_density
        for _ in range(leapfrogs):
            momentum += np.clip(half_step * point.gradient, -MAX_KICK, MAX_KICK)
            point = self._target.at(point.coordinates + whole_step * momentum)
            momentum += np.clip(half_step * point.gradient, -MAX_KICK, MAX_KICK)
        log_ratio = first_energy - np.vecdot(momentum.T, momentum.T) / 2 + point.log_density
        return self._accept_or_stay(point, log_ratio, rng)

    def _jump(self, rng: np.random.Generator) -> None:
        """An independent proposal, from the standard normal or from the prior with equal chances.

        Where the data would also allow no hazard at all, the posterior has a peak and a wide
        plateau, between which trajectories cross slowly.
        """

        def log_weight(point: Point) -> np.ndarray:
            """The log of the posterior's density over the proposal's."""
            log_normal = -(point.coordinates**2).sum(axis=0) / 2
            return point.log_density - np.logaddexp(point.log_prior, log_normal)

        coordinates = rng.standard_normal(self._point.coordinates.shape)
        from_prior = rng.random(self._count) < 0.5
        coordinates[:, from_prior] = self._target.as_prior(coordinates[:, from_prior])
        proposal = self._target.at(coordinates)
        self._accept_or_stay(proposal, log_weight(proposal) - log_weight(self._point), rng)

    def _accept_or_stay(
        self, proposal: Point, log_ratio: np.ndarray, rng: np.random.Generator
    ) -> float:
        """Metropolis's rule, for each chain. Returns the mean chance of a move."""
        chance = np.nan_to_num(np.exp(np.minimum(log_ratio, 0)))
        accepted = rng.random(self._count) < chance
        fields = zip(proposal, self._point, strict=True)
        self._point = Point(*(np.where(accepted, new, old) for new, old in fields))
        return float(chance.mean())


def _without_outliers(start: Point, dimensions: int) -> Point:
    """As many starting points, with copies of the others for those that the posterior rules out."""
    log_density = np.nan_to_num(start.log_density, nan=-np.inf)
    usual = np.quantile(log_density, 0.7, method="lower")
    plausible = np.flatnonzero(log_density >= usual - RULED_OUT * np.sqrt(dimensions / 2))
    chains = np.resize(plausible, len(log_density))
    return Point(*(field[..., chains] for field in start))


def _correlation(now: np.ndarray, before: np.ndarray, quantile: float) -> float:
    """A ``quantile`` over the probes of the correlation between two states (probe, chain)."""
    now = now - now.mean(axis=1, keepdims=True)
    before = before - before.mean(axis=1, keepdims=True)
    norms = np.sqrt(np.vecdot(now, now) * np.vecdot(before, before) + 1e-300)
    return float(np.quantile(np.vecdot(now, before) / norms, quantile))


def _movement(now: np.ndarray, before: np.ndarray) -> float:
    """How far the probes' outer and middle quantiles have moved between two states (probe, chain).

    The share of the chains below such a quantile is binomial. This is the root mean square of the
    change in those shares, in standard errors.
    """
    levels = np.array([0.04, 0.5, 0.96])
    cuts = np.quantile(np.hstack([now, before]), levels, axis=1)[..., None]
    changes = (now < cuts).mean(axis=-1) - (before < cuts).mean(axis=-1)  # (level, probe)
    chains = now.shape[1]
    return float(np.sqrt(np.mean(changes.T**2 * chains / (2 * levels * (1 - levels)))))


def _sweeps_to_forget(history: list[np.ndarray]) -> int:
    """The sweeps that bring the median correlation down to half of ``MEMORY``, if it falls
    geometrically as it did over the second half of the ``history``.
    """
    lag = len(history) // 2
    correlation = np.clip(_correlation(history[-1], history[-1 - lag], quantile=0.5), 0.05, 0.9)
    return round(lag * np.log(MEMORY / 2) / np.log(correlation))

"""Many Hamiltonian chains on the exact posterior, side by side."""

import numpy as np

from .target import Point, Target

ACCEPTANCE, PATH, MOST_LEAPFROGS = 0.75, 1.8, 8
# Any force gives valid steps. A bounded one lets a chain slide down a wall of the likelihood.
MAX_KICK = 4.0
# Few chains cross to or from a plateau in one sweep, so there it takes more to see them settled.
FEWEST_SWEEPS, FEWEST_WITH_PLATEAU, MOST_SWEEPS = 4, 12, 100
# Chains have forgotten where they were when the correlation with it is under this.
MEMORY = 0.3
# A start is passed over if its log-density is this many of a standard normal's sds below most.
RULED_OUT = 3.0


class Chains:
    """One chain from each of these draws of log rho and of the parameters.

    If the posterior may have a ``plateau``, each sweep also tries some jumps.
    """

    def __init__(self, target: Target, draws: tuple[np.ndarray, np.ndarray], plateau: bool) -> None:
        self._target, start = target, target.at(target.coordinates(*draws))
        height = np.nan_to_num(start.log_density, nan=-np.inf)
        floor = np.quantile(height, 0.7, method="lower") - RULED_OUT * np.sqrt(target.size / 2)
        rows = np.resize(np.flatnonzero(height >= floor), len(height))
        self._now, self._plateau = Point(*(x[..., rows] for x in start)), plateau
        self._step, self._spread = 0.5, np.ones((1, 1))
        self.sweeps, self._evaluations, self._lag = 0, 0, 1

    @property
    def _leapfrogs(self) -> int:
        return int(np.clip(round(PATH / self._step), 3, MOST_LEAPFROGS))

    def _move(self, proposal: Point, gain: np.ndarray, rng: np.random.Generator) -> float:
        """Metropolis's rule. Returns the mean chance of a move."""
        chance = np.nan_to_num(np.exp(np.minimum(gain, 0)))
        taken = rng.random(len(chance)) < chance
        self._now = Point(*(np.where(taken, *x) for x in zip(proposal, self._now, strict=True)))
        return float(chance.mean())

    def _hamiltonian(self, rng: np.random.Generator) -> float:
        """The leapfrog's sines and tangents make it exact for a standard normal."""
        point, momentum = self._now, rng.standard_normal(self._now.coordinates.shape)
        step = np.minimum(self._step * rng.lognormal(0, 0.5, len(point.log_density)), 1.2)
        drift, kick = np.sin(step) * self._spread, np.tan(step / 2) * self._spread
        energy = np.vecdot(momentum.T, momentum.T) / 2 - point.log_density
        for _ in range(self._leapfrogs):
            momentum += np.clip(kick * point.gradient, -MAX_KICK, MAX_KICK)
            point = self._target.at(point.coordinates + drift * momentum)
            momentum += np.clip(kick * point.gradient, -MAX_KICK, MAX_KICK)
        gain = energy - np.vecdot(momentum.T, momentum.T) / 2 + point.log_density
        return self._move(point, gain, rng)

    def _jump(self, rng: np.random.Generator) -> float:
        """A fresh proposal, from the Gaussian or from the prior. Where the data would also allow
        no hazard at all, the posterior has a peak and a wide plateau, which steps cross slowly.
        """
        fresh = rng.standard_normal(self._now.coordinates.shape)
        wide = rng.random(fresh.shape[1]) < 0.5
        fresh[:, wide] = self._target.as_prior(fresh[:, wide])
        pair = self._target.at(fresh), self._now
        new, old = (
            x.log_density - np.logaddexp(x.log_prior, -(x.coordinates**2).sum(axis=0) / 2)
            for x in pair
        )
        return self._move(pair[0], new - old, rng)

    def _sweep(self, rng: np.random.Generator, tune: bool) -> None:
        jumps = self._plateau * (self._leapfrogs - 2)
        with np.errstate(all="ignore"):
            for _ in range(jumps):
                self._jump(rng)
            accepted = self._hamiltonian(rng)
        self.sweeps += 1
        self._evaluations += (jumps + self._leapfrogs) * len(self._now.log_density)
        if tune:
            self._step = min(self._step * np.exp(1.5 * (accepted - ACCEPTANCE)), 0.7)
            sd = self._now.coordinates.std(axis=1, keepdims=True)
            self._spread = np.where(np.abs(np.log(sd + 1e-9)) > 0.15, sd + 1e-9, 1)

    def settle(self, rows: np.ndarray, evaluations: float, rng: np.random.Generator) -> bool:
        """Sweep until the sds, and the parameters' combinations in ``rows``, have forgotten where
        they were half the time ago, and their quantiles have not moved since.

        False if ``MOST_SWEEPS`` or the gradient's ``evaluations`` run out first.
        """
        history, settled = [], False
        fewest = FEWEST_WITH_PLATEAU if self._plateau else FEWEST_SWEEPS
        while not settled and self.sweeps < MOST_SWEEPS and self._evaluations < evaluations:
            self._sweep(rng, tune=True)
            scores = self._now.coordinates[self._target.size :]
            history.append(np.vstack([rows @ self._now.parameters, scores]))
            now, before = history[-1], history[(len(history) - 1) // 2]
            settled = len(history) >= fewest and _memory(now, before, 0.9) < MEMORY
            settled = settled and _movement(now, before) < 1.5
        # The draws are as far apart as brings the usual correlation down to half of that.
        lag = len(history) // 2
        memory = np.clip(_memory(history[-1], history[-1 - lag], 0.5), 0.05, 0.9)
        lag = round(lag * np.log(MEMORY / 2) / np.log(memory))
        self._lag = int(np.clip(lag, fewest // 3, 16 if settled else fewest // 3))
        return settled

    @property
    def state(self) -> tuple[np.ndarray, np.ndarray]:
        """log rho (chain, axis) and the parameters (chain, parameter)."""
        return self._now.log_rho.T, self._now.parameters.T

    def draws(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Later states that are nearly independent, in a random order."""
        states = []
        for _ in range(0, count, len(self._now.log_density)):
            for _ in range(self._lag):
                self._sweep(rng, tune=False)
            states.append(self.state)
        log_rho, parameters = map(np.vstack, zip(*states, strict=True))
        order = rng.permutation(len(log_rho))[:count]
        return log_rho[order], parameters[order]


def _memory(now: np.ndarray, before: np.ndarray, share: float) -> float:
    """The correlation over the chains that this share of the probes stay under."""
    a, b = (x - x.mean(axis=1, keepdims=True) for x in (now, before))
    correlations = np.vecdot(a, b) / np.sqrt(np.vecdot(a, a) * np.vecdot(b, b) + 1e-300)
    return float(np.quantile(correlations, share))


def _movement(now: np.ndarray, before: np.ndarray) -> float:
    """How far the outer and middle quantiles have moved, in standard errors."""
    shares = np.array([0.04, 0.5, 0.96])
    cuts = np.quantile(np.hstack([now, before]), shares, axis=1)[..., None]
    moved = (now < cuts).mean(axis=-1) - (before < cuts).mean(axis=-1)
    return float(np.sqrt(np.mean(moved.T**2 * now.shape[1] / (2 * shares * (1 - shares)))))

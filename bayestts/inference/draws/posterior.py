"""Draws that are checked against the exact posterior: Gaussians if they pass, or else chains."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from ..algebra.newton import Mode
from .chains import Chains
from .importance import ImportanceSample
from .laplace import Gaussian
from .probes import Probes
from .ridge import is_curved
from .target import Target

# The check takes pairs of opposite draws at each of a few nodes.
CHECKED_NODES, PAIRS = 12, 3
# In posterior sds: how far the exact posterior may pull the Gaussians' 95% limits.
MAX_DRIFT = 0.15
# Up to this cost of a likelihood chains are cheap, and take over sooner: at this drift, at this
# gap, or where the mode is not typical.
CHEAP, CHEAP_DRIFT, CHEAP_GAP = 50_000, 0.1, 2.0
# Beyond this drift the Gaussians cannot even tell whether the mode is typical.
WILD_DRIFT = 0.7
# The share of the posterior that may lie where the hazard is next to nothing.
MAX_PLATEAU = 1e-5
CHAINS = 250
# Chains may evaluate this many hazards while they settle, and hold a dense matrix this wide.
MAX_WORK, MAX_PARAMETERS = 5e9, 5000
NORMAL_SCORES = np.linspace(-5, 5, 81)

Draws = tuple[np.ndarray, np.ndarray]


class Posterior:
    """That around ``mode``, over the ``nodes`` of rho; without them, at the mode's own rho.

    A hazard has the ``widths`` of its bins of s, for the risks by which its mode is judged.
    The check and the chains' first sweeps have a seed of their own, so that the user's seed and
    number of draws do not change what is decided.

    Attributes
    ----------
    gap
        A quarter of the central 95% range of the exact log-posterior less the Gaussians'.
    drift
        How far the exact posterior's gradient would move the Gaussians' 95% limits, in sds. The
        gap grows with the number of parameters, even if each is right; the drift does not. On a
        curved ridge the gradient points across it and tells nothing, so the gap has to do.
    """

    def __init__(
        self, mode: Mode, nodes: ImportanceSample | None = None, widths: np.ndarray | None = None
    ) -> None:
        self._widths = widths
        self._mode, self._nodes, self.probes = mode, nodes, Probes(mode)
        self._chains: Chains | None = None
        self.unsettled = False
        rng, parts = np.random.default_rng(0), []
        for gaussian, rows in self._gaussians(CHECKED_NODES, rng)[1]:
            z = rng.standard_normal((PAIRS * len(rows), len(mode.parameters)))
            parts.append(gaussian.check(np.vstack([z, -z])))
        draws, log_ratio, deviations, skews, pulls = map(np.concatenate, zip(*parts, strict=True))
        low, high = np.quantile(
            np.nan_to_num(log_ratio, nan=-1e100).clip(-1e100, 1e100), [0.025, 0.975]
        )
        self.gap = float(high - low) / 4
        self._looks_typical = self._is_typical(draws)
        by_probe = (x @ self.probes.rows.T for x in (draws, deviations, skews, pulls))
        curved = mode.likelihood.has_intervals or (
            mode.likelihood.is_composite and is_curved(mode.state, deviations[::3])
        )
        self.drift = self.gap * CHEAP_DRIFT / CHEAP_GAP if curved else self._drift(*by_probe)

    @np.errstate(all="ignore")
    def _drift(self, *by_probe: np.ndarray) -> float:
        """How far the probes' 95% limits are from the exact posterior's, in sds.

        A draw's pull is the Newton step that the exact posterior would take from it, less the
        Gaussian's. With t the draw's normal score, a pull of ``a + b t + c (t^2 - 1)`` moves the
        quantile at t by ``a + b t / 2 + c (t^2 - 1) / 3``. The weights estimate that for t = -2 and
        2. There, a skewness k that is followed to the first order leaves an error of ``k^2 / 2``.
        """
        draws, deviations, skews, pulls = by_probe
        t, sd = deviations / deviations.std(axis=0), draws.std(axis=0)
        weights = 1 + np.multiply.outer([-1, 1], t) + (t**2 - 1) / 2
        moves = (weights * np.nan_to_num(pulls / sd, nan=-5).clip(-5, 5)).mean(axis=1)
        skewness = 6 * (skews / sd * (t**2 - 1)).sum(axis=0) / ((t**2 - 1) ** 2).sum(axis=0)
        return self.probes.size(np.nan_to_num(np.abs(moves) + skewness**2 / 2))

    def _gaussians(
        self, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, Iterable[tuple[Gaussian, np.ndarray]]]:
        if self._nodes is not None:
            return self._nodes.sample(count, rng)
        plain = Gaussian(self._mode, self._mode, skewed=False)
        return np.tile(self._mode.log_rho, (count, 1)), [(plain, np.arange(count))]

    def gaussian_draws(self, count: int, rng: np.random.Generator) -> Draws:
        """log rho (draw, axis) and the parameters (draw, parameter), unchecked."""
        log_rho, parts = self._gaussians(count, rng)
        draws = rng.standard_normal((count, len(self._mode.parameters)))
        for gaussian, rows in parts if count else ():
            draws[rows] = gaussian.draws(draws[rows])
        return log_rho, draws

    @cached_property
    def _has_plateau(self) -> bool:
        """Whether the data leave a chance of no hazard at all, as they can for an excess hazard.
        Nothing near the mode shows that.
        """
        mode, model = self._mode, self._mode.penalty.log_hazard
        if (priors := mode.penalty.priors) is None:
            return False
        nothing = np.zeros(model.size)
        nothing[: model.surface.size] = -2 * priors.unpenalized_sd * model.surface.constant
        volume = np.log(mode.penalty.precisions(mode.rho)).sum() - mode.factor.log_determinant
        evidence = mode.peak + volume / 2
        return bool(mode.likelihood.scores(nothing[None])[0][0] - evidence > np.log(MAX_PLATEAU))

    def _is_typical(self, draws: np.ndarray) -> bool:
        centre, widths = self._mode.parameters, self._widths
        return widths is None or self.probes.is_typical(centre, draws, widths)

    def _settled_chains(self) -> Chains | None:
        """None if the Gaussians pass the check, or if chains are too dear."""
        if self._chains or self.unsettled:
            return self._chains
        cost, rng = self._mode.likelihood.cost, np.random.default_rng(1)
        doubtful = cost <= CHEAP and (
            self.drift > CHEAP_DRIFT or self.gap > CHEAP_GAP or not self._looks_typical
        )
        if doubtful or self.drift > MAX_DRIFT or self._has_plateau:
            self.unsettled = True
            if len(self._mode.parameters) <= MAX_PARAMETERS and 20 * CHAINS * cost < MAX_WORK:
                target = Target(self._mode, held=self._nodes is None)
                self._chains = Chains(target, self.gaussian_draws(CHAINS, rng), self._has_plateau)
                self.unsettled = not self._chains.settle(self.probes.rows, MAX_WORK / cost, rng)
        return self._chains

    @property
    def sweeps(self) -> int:
        return 0 if self._chains is None else self._chains.sweeps

    def draws(self, count: int, rng: np.random.Generator) -> Draws:
        """As ``gaussian_draws``, but from chains if the Gaussians fail the check."""
        chains = self._settled_chains() if count else None
        return self.gaussian_draws(count, rng) if chains is None else chains.draws(count, rng)

    def mode_is_typical(self) -> bool:
        """See ``Probes.is_typical``. It is to be asked before any draws."""
        wild = self._widths is not None and (self.drift > WILD_DRIFT or self._has_plateau)
        chains = self._settled_chains() if wild else None
        return self._looks_typical if chains is None else self._is_typical(chains.state[1])

    def beta_quantiles(self) -> np.ndarray:
        """Those of ``gaussian_draws`` at ``NORMAL_SCORES``, free of Monte Carlo error: (beta,
        score), in the user's units.
        """
        model, parts = self._mode.penalty.log_hazard, []
        units = np.eye(model.linear.size, model.size, model.beta.start)
        for gaussian, rows in self._gaussians(1000, np.random.default_rng(0))[1]:
            parts.append(np.append(len(rows), gaussian.cumulants(units)))
        weights, *by_node = np.split(np.array(parts), 1 + len(units) * np.arange(3), axis=1)
        mean, variance, third = (weights.T @ x / weights.sum() for x in by_node)
        sd = np.sqrt(variance + weights.T @ (by_node[0] - mean) ** 2 / weights.sum())
        # Cornish and Fisher's expansion, to the second order for the log of a gamma variable.
        skewness, z = (third / sd**3).T, NORMAL_SCORES
        scores = z + skewness * (z**2 - 1) / 6 + skewness**2 * (z**3 + 5 * z) / 36
        return (mean.T + sd.T * scores) / np.array(model.linear.scale)[:, None]

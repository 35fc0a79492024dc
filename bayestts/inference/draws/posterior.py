"""One log-hazard's posterior draws: from the Gaussians if they pass the check, or else from chains.

The check and the chains' first sweeps have seeds of their own, so that the user's seed and number
of draws do not change what is decided.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..algebra.newton import Mode
from . import check
from .chains import Chains
from .decision import CHAINS, Decision, Signals, decide
from .importance import ImportanceSample
from .laplace import Comparison, Draws, Gaussian
from .probes import Probes
from .target import Target

# The check takes this many values of rho, and this many pairs of opposite draws at each.
CHECKED_NODES = 12
PAIRS = 3
# The fewest draws that an estimate is taken from, where it cannot be the mode's.
ESTIMATE_DRAWS = 500
# The seeds of what must not depend on the user's.
CHECK_SEED = 0
SETTLING_SEED = 1
EXTRA_DRAWS_SEED = 2
# The normal scores at which the quantiles of the linear effects are kept.
NORMAL_SCORES = np.linspace(-5, 5, 81)


class Sample(NamedTuple):
    """The ``draws`` that were asked for, and how they came about.

    Attributes
    ----------
    extra_draws
        None if the mode is typical of the posterior. Otherwise estimates come from the draws, and
        these further ones make up for too few.
    sweeps
        How many steps the chains took; 0 if none ran.
    unsettled
        Whether chains were needed, but could not run or did not settle.
    """

    draws: Draws
    extra_draws: Draws | None = None
    sweeps: int = 0
    unsettled: bool = False


class Posterior:
    """The posterior around ``mode``, over the ``nodes`` of rho, or else at the mode's own rho.

    A hazard has the ``widths`` of its bins of s, for the risks by which its mode is judged. Without
    them, the mode always counts as typical. ``gap`` is ``check.laplace_gap``.
    """

    def __init__(
        self, mode: Mode, nodes: ImportanceSample | None = None, widths: np.ndarray | None = None
    ) -> None:
        self.mode = mode
        self.probes = self._probes()
        # Around a mode that was hardly found, no node may have one. Its own rho must then do.
        self._lacks_nodes = nodes is not None and nodes.is_empty
        self._nodes = None if self._lacks_nodes else nodes
        self._widths = widths
        self._comparison = self._compare_with_exact()
        self.gap = check.laplace_gap(self._comparison)

    def _probes(self) -> Probes:
        return Probes(self.mode)

    def _log_odds_of_no_hazard(self) -> float:
        return check.log_odds_of_no_hazard(self.mode)

    def _gaussians(
        self, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, Iterable[tuple[Gaussian, np.ndarray]]]:
        """See ``ImportanceSample.sample``. At one rho, there is only the plain Gaussian."""
        if self._nodes is not None:
            return self._nodes.sample(count, rng)
        plain = Gaussian(self.mode, exact=self.mode, skewed=False)
        return np.tile(self.mode.log_rho, (count, 1)), [(plain, np.arange(count))]

    def gaussian_draws(self, count: int, rng: np.random.Generator) -> Draws:
        """Draws from the Gaussians, whether or not those pass the check."""
        log_rho, gaussians = self._gaussians(count, rng)
        draws = rng.standard_normal((count, len(self.mode.parameters)))
        if count:
            for gaussian, rows in gaussians:
                draws[rows] = gaussian.draws(draws[rows])
        return Draws(log_rho, draws)

    def _compare_with_exact(self) -> Comparison:
        rng = np.random.default_rng(CHECK_SEED)
        _, gaussians = self._gaussians(CHECKED_NODES, rng)
        by_node = []
        for gaussian, rows in gaussians:
            z = rng.standard_normal((PAIRS * len(rows), len(self.mode.parameters)))
            by_node.append(gaussian.compared(np.vstack([z, -z])))
        return Comparison(*(np.concatenate(field) for field in zip(*by_node, strict=True)))

    def signals(self) -> Signals:
        """What the check has to say."""
        mode = self.mode
        comparison = self._comparison
        on_sharp_ridge = mode.likelihood.ridge.is_sharp(mode.state, comparison.deviations[::3])
        return Signals(
            gap=self.gap,
            drift=None if on_sharp_ridge else check.drift(comparison, self.probes),
            log_odds_of_no_hazard=self._log_odds_of_no_hazard(),
            mode_looks_typical=self._mode_is_typical_of(comparison.draws),
            cost=mode.likelihood.cost,
            parameters=len(mode.parameters),
        )

    def _mode_is_typical_of(self, draws: np.ndarray) -> bool:
        if self._widths is None:
            return True
        return self.probes.is_typical(self.mode.parameters, draws, self._widths)

    def sample(self, count: int, rng: np.random.Generator) -> Sample:
        """``count`` draws, which come from chains if the Gaussians fail the check."""
        signals = self.signals()
        decision = decide(signals)
        is_typical = signals.mode_looks_typical
        chains_judge_mode = decision.chains_judge_mode and self._widths is not None
        # Even if no draws are asked for, the estimates may need some.
        uses_draws = count > 0 or not is_typical or chains_judge_mode

        chains = None
        unsettled = self._lacks_nodes
        if decision.needs_chains and uses_draws:
            chains, settled = self._start_chains(decision)
            unsettled |= not settled
        if chains is not None and chains_judge_mode:
            is_typical = self._mode_is_typical_of(chains.state.parameters)

        def draw(number: int, generator: np.random.Generator) -> Draws:
            if chains is None or not number:
                return self.gaussian_draws(number, generator)
            return chains.draws(number, generator)

        extra_draws = None
        if not is_typical:
            lacking = max(ESTIMATE_DRAWS - count, 0)
            extra_draws = draw(lacking, np.random.default_rng(EXTRA_DRAWS_SEED))
        draws = draw(count, rng)
        return Sample(draws, extra_draws, 0 if chains is None else chains.sweeps, unsettled)

    def _start_chains(self, decision: Decision) -> tuple[Chains | None, bool]:
        """Chains after their burn-in, or None if they are too dear; and whether they settled."""
        if not decision.can_run_chains:
            return None, False
        rng = np.random.default_rng(SETTLING_SEED)
        target = Target(self.mode, fixed_rho=self._nodes is None)
        chains = Chains(target, self.gaussian_draws(CHAINS, rng), decision.has_plateau)
        return chains, chains.settle(self.probes.rows, decision.gradients, rng)

    def beta_quantiles(self) -> np.ndarray:
        """The linear effects' quantiles at ``NORMAL_SCORES``, in the user's units: (beta, score).

        They are those of ``gaussian_draws``, but come from the cumulants, and so are free of Monte
        Carlo error.
        """
        linear_effects = self.mode.penalty.log_hazard.linear_rows
        _, gaussians = self._gaussians(1000, np.random.default_rng(CHECK_SEED))
        weights = []
        by_node = []
        for gaussian, rows in gaussians:
            weights.append(len(rows))
            by_node.append(gaussian.cumulants(linear_effects))
        cumulants = np.array(by_node)  # (node, order, beta)
        mean, variance, third = np.average(cumulants, axis=0, weights=weights)
        between_nodes = np.average((cumulants[:, 0] - mean) ** 2, axis=0, weights=weights)
        sd = np.sqrt(variance + between_nodes)

        # Cornish and Fisher's expansion, to the second order for the log of a gamma variable.
        z = NORMAL_SCORES
        skewness = (third / sd**3)[:, None]
        standardized = z + skewness * (z**2 - 1) / 6 + skewness**2 * (z**3 + 5 * z) / 36
        return mean[:, None] + sd[:, None] * standardized

"""One log-hazard from its likelihood to its estimates: choose rho, draw, and sum up.

A ``Smoother`` is that log-hazard at its chosen smoothing. ``fit()`` goes on from there by
``Smoother.draw``, and ``sample()`` brings its draws back by ``Smoother.from_draws``.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._arguments import finite_number, number_pair
from .._errors import DataError
from ..likelihoods.interface import Likelihood
from ..terms.priors import Priors
from .algebra.newton import SEARCH, Mode
from .algebra.penalty import Penalty
from .base_smoother import BaseSmoother, Drawn
from .draws.importance import ImportanceSample
from .draws.laplace import Draws
from .draws.posterior import Posterior
from .estimate import Estimate, covariance_at, estimates_at
from .mode_doubts import doubts_about
from .smoothing import search
from .smoothing.rule import FEW_EVENTS, Smoothing, SmoothingRule

__all__ = ["FEW_EVENTS", "Smoother", "Smoothing", "as_smoothing"]


def as_smoothing(value: object, axes: int) -> Smoothing:
    """Check a user's ``smoothing``, for a surface with this many smoothing parameters."""
    if isinstance(value, str) and value in search.CRITERIA:
        return value
    if isinstance(value, str) or value is None:
        names = ", ".join(map(repr, search.CRITERIA))
        fixed = "a pair (log10 rho_u, log10 rho_s)" if axes == 2 else "one number, log10 rho"
        raise DataError(f"smoothing must be {names} or {fixed}; not {value!r}.")
    log10_rho: tuple[float, ...]
    if axes == 2:
        log10_rho = number_pair(value, "smoothing", "(log10 rho_u, log10 rho_s)")
    else:
        number = value[0] if isinstance(value, (tuple, list)) and len(value) == 1 else value
        log10_rho = (finite_number(number, "With one axis, smoothing"),)
    if not all(-8 <= each <= 12 for each in log10_rho):
        raise DataError(f"smoothing is log10 of rho, from -8 to 12; {value!r} is outside that.")
    return log10_rho


@dataclass(frozen=True)
class Smoother(BaseSmoother):
    """One log-hazard's ``mode`` at its chosen rho. Each step returns a new value.

    A hazard has the ``widths`` of its bins of s. They give the risks by which its mode is judged to
    be typical of the posterior; without them it always counts as typical.
    """

    rule: SmoothingRule
    mode: Mode
    widths: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        likelihood: Likelihood,
        priors: Priors,
        smoothing: Smoothing,
        log10_range: tuple[float, float] = search.LOG10_RANGE,
        widths: np.ndarray | None = None,
        *,
        choose: bool = True,
    ) -> Self:
        """Without ``choose``, it is at the rho from which the choice starts."""
        rule = SmoothingRule(smoothing, priors, log10_range)
        first_mode = rule.first_mode(likelihood)
        return cls(rule, rule.chosen(first_mode) if choose else first_mode, widths)

    def with_likelihood(self, likelihood: Likelihood) -> Self:
        """The smoother after a small change in the likelihood, at the same rho."""
        near = self.mode
        penalty = near.penalty
        if likelihood.log_hazard != penalty.log_hazard:
            penalty = Penalty(likelihood.log_hazard, penalty.priors)
        mode = self.rule.solved(likelihood, penalty, near.log_rho, near.parameters, SEARCH)
        return replace(self, mode=mode)

    def with_chosen_rho(self, everywhere: bool = True) -> Self:
        """The smoother at the best rho, which is sought ``everywhere`` or only nearby."""
        return replace(self, mode=self.rule.chosen(self.mode, everywhere))

    def _posterior_at(self, mode: Mode, nodes: ImportanceSample | None) -> Posterior:
        return Posterior(mode, nodes, None if nodes is None else self.widths)

    def covariance(self) -> np.ndarray:
        """That of the one Gaussian at the posterior's mode, in the user's units."""
        return covariance_at(self.posterior().mode)

    def draw(
        self, count: int, rng: np.random.Generator, rate_errors: np.ndarray | None = None
    ) -> Drawn:
        """Take ``count`` draws, and make an estimate for each of the likelihood's groups.

        ``rate_errors`` (count, group and s) are errors in an open group's log-rate that the
        likelihood does not know of. Each draw gets the mode's linear response to one row of them.
        """
        posterior = self.posterior()
        mode = posterior.mode
        doubts = doubts_about(mode, self.smoothing)
        sample = self._sample(posterior, [doubts], count, rng)
        return self._drawn(
            mode,
            sample,
            diagnostics=doubts | self._diagnostics_of(mode, posterior.gap, sample),
            rate_errors=rate_errors,
            beta_quantiles=self._beta_quantiles(posterior, sample, count),
        )

    def from_draws(
        self, draws: np.ndarray, log_rho: np.ndarray, extended: bool = False
    ) -> list[Estimate]:
        """The estimates from a sampler's (chain, draw, ...) draws, in the solver's units.

        Their centre is the posterior mean. It gives the estimates only if the mode is typical too,
        so that they are of the same kind as ``draw`` gives; but a model that was ``extended`` is
        not the mode's. The mode and the measures of fit are at the median of rho.
        """
        diagnostics = doubts_about(self.mode, self.smoothing)
        diagnostics.pop("not converged", None)  # the mode only guided the sampler
        mode = self.polish(np.median(log_rho, axis=(0, 1)))
        posterior = Posterior(mode)
        diagnostics["check"] = {"laplace_gap": posterior.gap, "sweeps": 0}

        all_draws = draws.reshape(-1, draws.shape[-1])
        mean = all_draws.mean(axis=0)
        judged = [mean] if extended else [mean, mode.parameters]
        is_typical = self.widths is None or all(
            posterior.probes.is_typical(centre, all_draws, self.widths) for centre in judged
        )
        # An empty set of extra draws says that the estimates come from the draws alone.
        extra_draws = None if is_typical else Draws(log_rho[0, :0], all_draws[:0])
        return estimates_at(
            mode,
            centre=mean,
            draws=Draws(log_rho, draws),
            extra_draws=extra_draws,
            diagnostics=diagnostics,
        )

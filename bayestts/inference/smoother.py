"""One log-hazard from its likelihood to its estimates: choose rho, draw, and sum up.

A ``Smoother`` is that log-hazard at its chosen smoothing. ``fit()`` goes on from there by
``Smoother.draw``, and ``sample()`` brings its draws back by ``Smoother.from_draws``.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from .._arguments import finite_number, number_pair
from .._errors import DataError
from .._types import Spec
from ..likelihoods.interface import Likelihood
from ..terms.priors import Priors
from .algebra.newton import EXACT, SEARCH, Mode
from .draws.importance import ImportanceSample
from .draws.laplace import Draws
from .draws.posterior import Posterior, Sample
from .estimate import Estimate, covariance_at, estimates_at
from .mode_doubts import doubts_about, small_clusters
from .smoothing import search
from .smoothing.rule import FEW_EVENTS, Smoothing, SmoothingRule

__all__ = ["FEW_EVENTS", "Drawn", "Smoother", "Smoothing", "as_smoothing"]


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


class Drawn(NamedTuple):
    """The ``estimates`` of a likelihood's groups, with the exact ``mode`` that they come from.

    If other log-hazards are tied to it, ``tied_mode`` is the mode of them all.
    """

    estimates: list[Estimate]
    mode: Mode
    tied_mode: Mode | None = None


class Smoother:
    """One log-hazard's ``mode`` at its chosen rho. It never changes: each step returns a new value.

    Parameters
    ----------
    priors, smoothing, log10_range
        See ``SmoothingRule``.
    widths
        For a hazard, those of its bins of s. They give the risks by which its mode is judged to be
        typical of the posterior; without them it always counts as typical.
    choose
        If False, the mode is at the rho from which the choice starts.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        priors: Priors,
        smoothing: Smoothing,
        log10_range: tuple[float, float] = search.LOG10_RANGE,
        widths: np.ndarray | None = None,
        *,
        choose: bool = True,
    ) -> None:
        self.smoothing = smoothing
        self.rule = SmoothingRule(smoothing, priors, log10_range)
        self._widths = widths
        first_mode = self.rule.first_mode(likelihood)
        self.mode = self.rule.chosen(first_mode) if choose else first_mode

    def _with_mode(self, mode: Mode) -> Self:
        smoother = copy(self)
        smoother.mode = mode
        return smoother

    def with_likelihood(self, likelihood: Likelihood) -> Self:
        """The smoother after a small change in the likelihood, at the same rho."""
        mode = self.rule.solved_again(self.mode, likelihood, self.mode.log_rho, SEARCH)
        return self._with_mode(mode)

    def with_chosen_rho(self, everywhere: bool = True) -> Self:
        """The smoother at the best rho, which is sought ``everywhere`` or only nearby."""
        return self._with_mode(self.rule.chosen(self.mode, everywhere))

    def _polished(self, mode: Mode) -> Mode:
        return self.rule.polished(mode)

    def polish(self, log_rho: np.ndarray | None = None) -> Mode:
        """The mode to full precision, at the smoother's own rho or at ``log_rho``."""
        if log_rho is None:
            return self._polished(self.mode)
        return self.rule.solved_again(self.mode, self.mode.likelihood, log_rho, EXACT)

    # From the smoothing to the posterior.

    def posterior(self) -> Posterior:
        """The posterior around the exact mode. With "bayes", it covers the uncertainty of rho."""
        if self.smoothing != "bayes":
            return self._posterior_at(self.polish(), None)
        bounds = search.bounds_for(self.mode, "bayes")
        centre, nodes = self._nodes_around(self.mode, bounds)
        if (better := _better_centre(centre, nodes, bounds)) is not None:
            centre, nodes = self._nodes_around(better, bounds)
        mode = self._polished(centre)
        posterior = self._posterior_at(mode, nodes)
        if not nodes.is_exact and posterior.gap > mode.likelihood.ridge.max_gap_of_expansion:
            return self._posterior_at(mode, nodes.solved_exactly())
        return posterior

    def _posterior_at(self, mode: Mode, nodes: ImportanceSample | None) -> Posterior:
        return Posterior(mode, nodes, None if nodes is None else self._widths)

    def _nodes_around(self, mode: Mode, bounds: search.Bounds) -> tuple[Mode, ImportanceSample]:
        """The nodes of rho, with the mode at their centre."""
        if mode.penalty.log_hazard.has_smoothed_terms:  # whose search leaves only a rough mode
            mode = self._polished(mode)
        return mode, ImportanceSample(mode, bounds)

    def covariance(self) -> np.ndarray:
        """That of the one Gaussian at the posterior's mode, in the user's units."""
        return covariance_at(self.posterior().mode)

    # From the posterior to the estimates.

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

    def _sample(
        self, posterior: Posterior, doubts: Sequence[Spec], count: int, rng: np.random.Generator
    ) -> Sample:
        """A frequentist fit keeps its plain Gaussian. But without a prior's help, few events leave
        that with hazards which the data rule out. The ``doubts`` of each log-hazard tell of those.
        """
        lacks_data = any("not flat" in each or "few events" in each for each in doubts)
        if self.smoothing == "bayes" or lacks_data:
            return posterior.sample(count, rng)
        return Sample(posterior.gaussian_draws(count, rng))

    def _beta_quantiles(
        self, posterior: Posterior, sample: Sample, count: int
    ) -> np.ndarray | None:
        """Those of the Gaussians, unless the limits are to come from the draws."""
        has_effects = len(posterior.mode.penalty.log_hazard.linear_rows)
        from_gaussians = count > 0 and not sample.sweeps
        if has_effects and (from_gaussians or self.smoothing != "bayes"):
            return posterior.beta_quantiles()
        return None

    def _drawn(
        self,
        mode: Mode,
        sample: Sample,
        *,
        diagnostics: Spec,
        rate_errors: np.ndarray | None,
        beta_quantiles: np.ndarray | None,
    ) -> Drawn:
        log_rho, draws = sample.draws
        if rate_errors is not None:
            draws = draws + rate_errors @ _responses_to_last_row(mode)
        centre = mode.parameters
        if sample.extra_draws is not None:  # the mode is not typical
            centre = np.vstack([draws, sample.extra_draws.parameters]).mean(axis=0)
        estimates = estimates_at(
            mode,
            centre=centre,
            draws=Draws(log_rho[None], draws[None]),  # as one chain
            extra_draws=sample.extra_draws,
            diagnostics=diagnostics,
        )
        return Drawn([replace(each, beta_quantiles=beta_quantiles) for each in estimates], mode)

    def _diagnostics_of(self, mode: Mode, gap: float, sample: Sample) -> Spec:
        """What the check measured, and any doubts about the draws."""
        diagnostics: Spec = {"check": {"laplace_gap": gap, "sweeps": sample.sweeps}}
        if sample.unsettled:
            diagnostics["unsettled"] = True
        if self.smoothing != "bayes" and (names := small_clusters(mode)):
            diagnostics["small clusters"] = names
        return diagnostics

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
        is_typical = self._widths is None or all(
            posterior.probes.is_typical(centre, all_draws, self._widths) for centre in judged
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


def _better_centre(centre: Mode, nodes: ImportanceSample, bounds: search.Bounds) -> Mode | None:
    """A mode to take the place of ``centre``, if one of its ``nodes`` has a higher marginal
    posterior, or if its own peak is a false one.
    """
    if not (nodes.singular or nodes.log_density.max() >= 0.05):
        return None
    best_node = search.attempt(centre, nodes.log_rho[nodes.log_density.argmax()], SEARCH)
    if best_node is None:
        return None
    if nodes.singular:
        return best_node  # a descent would lead back to the false peak
    if best_node.criterion("bayes") > centre.criterion("bayes") - 0.1:
        return None
    return search.descend(best_node, "bayes", bounds)


def _responses_to_last_row(mode: Mode) -> np.ndarray:
    """How far the mode moves if 1 is added to the log-rate of one cell of a group's last row:
    (group and s, parameter).
    """
    rows, bins = mode.likelihood.groups[0].events.shape
    score_changes = []
    for last_row in range(rows - 1, len(mode.state.means), rows):  # the groups' grids are stacked
        unit_changes = np.zeros((bins, *mode.state.means.shape))
        unit_changes[:, last_row] = np.eye(bins)
        score_changes.append(mode.state.score_change(unit_changes))
    return mode.factor.solve(np.vstack(score_changes))

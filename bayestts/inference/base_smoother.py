"""The steps from a mode to its posterior and estimates, for one log-hazard or several tied ones."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._types import Spec
from .algebra.newton import EXACT, SEARCH, Mode
from .draws.importance import ImportanceSample
from .draws.laplace import Draws
from .draws.posterior import Posterior, Sample
from .estimate import Estimate, estimates_at
from .mode_doubts import small_clusters
from .smoothing import search
from .smoothing.rule import Rule, Smoothing


class Drawn(NamedTuple):
    """The ``estimates`` of a likelihood's groups, with the exact ``mode`` that they come from.

    If other log-hazards are tied to it, ``tied_mode`` is the mode of them all.
    """

    estimates: list[Estimate]
    mode: Mode
    tied_mode: Mode | None = None


@dataclass(frozen=True)
class BaseSmoother(ABC):
    """A ``mode``, with the ``rule`` that solves it again."""

    rule: Rule
    mode: Mode

    @property
    def smoothing(self) -> Smoothing:
        return self.rule.smoothing

    def polish(self, log_rho: np.ndarray | None = None) -> Mode:
        """The mode to full precision, at the smoother's own rho or at ``log_rho``."""
        if log_rho is None:
            return self.rule.polished(self.mode)
        return self.rule.solved_again(self.mode, log_rho, EXACT)

    # From the smoothing to the posterior.

    def posterior(self) -> Posterior:
        """The posterior around the exact mode. With "bayes", it covers the uncertainty of rho."""
        if self.smoothing != "bayes":
            return self._posterior_at(self.polish(), None)
        bounds = search.bounds_for(self.mode, "bayes")
        centre, nodes = self._nodes_around(self.mode, bounds)
        if (better := _better_centre(centre, nodes, bounds)) is not None:
            centre, nodes = self._nodes_around(better, bounds)
        mode = self.rule.polished(centre)
        posterior = self._posterior_at(mode, nodes)
        if not nodes.is_exact and posterior.gap > mode.likelihood.ridge.max_gap_of_expansion:
            return self._posterior_at(mode, nodes.solved_exactly())
        return posterior

    @abstractmethod
    def _posterior_at(self, mode: Mode, nodes: ImportanceSample | None) -> Posterior:
        """The posterior around ``mode``, over any ``nodes`` of rho."""

    def _nodes_around(self, mode: Mode, bounds: search.Bounds) -> tuple[Mode, ImportanceSample]:
        """The nodes of rho, with the mode at their centre."""
        if mode.penalty.log_hazard.has_smoothed_terms:  # whose search leaves only a rough mode
            mode = self.rule.polished(mode)
        return mode, ImportanceSample(mode, bounds)

    # From the posterior to the estimates.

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

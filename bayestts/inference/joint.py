"""All the causes of one group, or of several pooled groups, at their chosen smoothing.

Usually each cause's likelihood stands by itself. Two things tie the causes together:

- An open group of u. Its ages' shares of the time at risk depend on the hazards of all causes.
  The causes are fitted with the shares held fixed. Those are updated, and the causes fitted again,
  until the shares have settled.
- Events in intervals, of unknown cause, or known only to a coarse step. Their likelihood has the
  hazards of all causes in it, so the causes are solved as one: see ``tied/``. That is
  spared if the tie proves too weak to matter.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self, cast

import numpy as np

from ..likelihoods.interface import Likelihood
from ..likelihoods.open_group import OpenGroup
from ..likelihoods.poisson import PoissonLikelihood
from ..likelihoods.pooled_groups import together
from ..likelihoods.tied.between import SharingLikelihood
from ..likelihoods.tied.causes import SharedEvents
from ..terms.priors import Priors
from .algebra.newton import Mode
from .base_smoother import Drawn
from .estimate import Estimate, covariance_at
from .heavy_tails import with_unlike_groups
from .open_shares import held_shares, implied_shares, log_entrant_shares
from .problem import Problem
from .smoother import Smoother
from .smoothing.rule import Smoothing
from .tied.smoother import TiedSmoother
from .tied.weak import solved_apart
from .time_scale import without_swings

# The most rounds of updates in one settling.
MAX_ROUNDS = 40
# After this many rounds the shares move only half of the way, in case they go back and forth.
UNDAMPED_ROUNDS = 8
# The shares have settled when none changes by as much as this: before rho is chosen, before it is
# chosen again, and at the end.
ROUGH = 0.02
CLOSE = 2e-3
FINAL = 1e-4


@dataclass(frozen=True)
class Solution:
    """One group's ``estimates`` by cause, and the other arrays that its result keeps.

    Attributes
    ----------
    log_entrants : (chain, draw, ages)
        The log of each age's share of those who enter an open group.
    open_at_risk : (fine u, s)
        The mean numbers at risk at each age inside an open group, and NaN elsewhere.
    supported : (fine u, s)
        In a model to share, which bins are near the data.
    statistics
        After NUTS, each of the sampler's statistics as (run, chain, draw).
    modes, tied_mode
        If the problem ``keeps_modes``: each cause's, at the estimate's rho, and the joint one of
        any log-hazards that are tied to them. They are never saved.
    prior
        If a user extended the model: each cause's draws from the priors, which only the graph can
        make.
    """

    estimates: list[Estimate]
    log_entrants: np.ndarray | None = None
    open_at_risk: np.ndarray | None = None
    supported: np.ndarray | None = None
    statistics: dict[str, np.ndarray] = field(default_factory=dict)
    modes: Sequence[Mode] = ()
    tied_mode: Mode | None = None
    prior: Sequence[Estimate] = ()


def likelihoods_by_cause(problems: Sequence[Problem]) -> list[Likelihood]:
    """Each cause's likelihood, over all these groups."""
    by_group = [problem.likelihoods() for problem in problems]
    return [together(groups) for groups in zip(*by_group, strict=True)]


def first_smoothers(problems: Sequence[Problem], smoothing: Smoothing) -> list[Smoother]:
    """Each cause by itself, at the rho from which the choice starts."""
    first = problems[0]
    widths = np.diff(first.s_edges)
    return [
        Smoother.of(likelihood, cause.priors, smoothing, widths=widths, choose=False)
        for likelihood, cause in zip(likelihoods_by_cause(problems), first.causes, strict=True)
    ]


class Apart(NamedTuple):
    """Log-hazards whose likelihoods stand by themselves, with the methods of ``TiedSmoother``."""

    members: list[Smoother]

    def with_chosen_rho(self, everywhere: bool = True) -> "Apart":
        return Apart([member.with_chosen_rho(everywhere) for member in self.members])

    def draw_members(
        self,
        count: int,
        rngs: Sequence[np.random.Generator],
        rate_errors: Sequence[np.ndarray | None],
    ) -> list[Drawn]:
        """A frequentist fit of one group keeps its Gaussian's covariance."""
        by_member = []
        for member, rng, errors in zip(self.members, rngs, rate_errors, strict=True):
            estimates, mode, _ = member.draw(count, rng, errors)
            if member.smoothing != "bayes" and len(estimates) == 1:
                estimates = [replace(estimates[0], covariance=covariance_at(mode))]
            by_member.append(Drawn(estimates, mode))
        return by_member


@dataclass(frozen=True)
class JointFit:
    """The modes of all causes, for ``problems`` that are one group or are partially pooled.

    Attributes
    ----------
    hazards
        The causes, apart or tied.
    entrants
        With an open group, one smoother for each group: of the ages at which people enter.
    settled
        Whether the open group's shares converged.
    """

    problems: Sequence[Problem]
    hazards: Apart | TiedSmoother
    entrants: Sequence[Smoother] = ()
    settled: bool = True

    @classmethod
    def of(cls, problems: Sequence[Problem], smoothing: Smoothing, choose: bool = True) -> Self:
        """Solve the ``problems``. Without ``choose``, the search for rho is left out."""
        entrants = [
            Smoother.of(problem.entrants_likelihood(), Priors(), "bayes")
            for problem in problems
            if problem.opening
        ]
        fit = cls(problems, _first_hazards(problems, smoothing), entrants)._settle(ROUGH)
        if choose:
            fit = replace(fit, hazards=fit.hazards.with_chosen_rho())
            if len(problems) > 1 and smoothing == "bayes":
                fit = fit._with_causes([with_unlike_groups(each) for each in fit.smoothers])
            elif isinstance(fit.hazards, Apart):  # any competing hazards have moved with their rho
                fit = fit._with_causes(fit.smoothers)
        fit = fit._settle(CLOSE)
        if fit.openings:  # the likelihoods have changed since rho was chosen
            fit = replace(fit, hazards=fit.hazards.with_chosen_rho(everywhere=False))
        return fit._settle(FINAL)

    @property
    def openings(self) -> list[OpenGroup]:
        """Each group's open last row, if they have one."""
        return [problem.opening for problem in self.problems if problem.opening]

    @property
    def smoothers(self) -> list[Smoother]:
        """One for each cause. If they are tied, each takes the others as known."""
        return self.hazards.members

    def _with_causes(self, smoothers: list[Smoother]) -> Self:
        return replace(self, hazards=_at_joint_mode(self.problems[0], smoothers))

    def log_entrants(self, group: int, coefficients: np.ndarray | None = None) -> np.ndarray:
        """The log of each age's share of the open group's entrants; by default at the mode."""
        mode = self.entrants[group].mode
        if coefficients is None:
            coefficients = mode.parameters
        return log_entrant_shares(self.openings[group], mode, coefficients)

    def _settle(self, tolerance: float) -> Self:
        """The fit once an open group's shares no longer move."""
        if not self.openings:
            return self
        fit = self
        for rounds_done in range(MAX_ROUNDS):
            refitted = fit._with_implied_shares(tolerance, damped=rounds_done >= UNDAMPED_ROUNDS)
            if refitted is None:
                return replace(fit, settled=True)
            fit = fit._with_causes(refitted)
        return replace(fit, settled=False)

    def _with_implied_shares(self, tolerance: float, damped: bool) -> list[Smoother] | None:
        """The causes fitted again with the shares that they imply; or None, if no share changes by
        as much as ``tolerance``.
        """
        modes = [smoother.mode for smoother in self.smoothers]
        compositions = []
        largest_change = 0.0
        for group, opening in enumerate(self.openings):
            held = held_shares(opening, modes, group)
            implied = implied_shares(opening, modes, group, self.log_entrants(group))
            followed = self.problems[group].exposure[-1] > 0
            largest_change = max(largest_change, np.abs(implied - held)[:, followed].max(initial=0))
            compositions.append(opening.composition((held + implied) / 2 if damped else implied))
        if largest_change < tolerance:
            return None
        refitted = []
        for smoother in self.smoothers:
            by_group = zip(smoother.mode.likelihood.groups, compositions, strict=True)
            groups = [replace(likelihood, composition=new) for likelihood, new in by_group]
            refitted.append(_with_groups(smoother, groups))
        return refitted

    def solutions(
        self, estimates: Sequence[Sequence[Estimate]], log_entrants: Sequence[np.ndarray] = ()
    ) -> list[Solution]:
        """Each group's solution: the last step of ``fit()``, ``sample()`` and ``from_trace`` alike.

        ``estimates`` are by cause and then by group. ``log_entrants`` has each group's draws, if
        there is an open group.
        """
        kept_modes, tied_mode = self._kept_modes([first.log_rho for first, *_ in estimates])
        solutions = []
        for group, problem in enumerate(self.problems):
            by_cause = [of_cause[group] for of_cause in estimates]
            opening = problem.opening
            if opening is not None and opening.outreaches_data:
                by_cause = [estimate.with_doubts({"wide group": True}) for estimate in by_cause]
            by_cause = [without_swings(each, problem, cause) for cause, each in enumerate(by_cause)]
            solution = Solution(by_cause, modes=kept_modes, tied_mode=tied_mode)
            if opening is not None:
                modes = [smoother.mode for smoother in self.smoothers]
                time_at_risk = held_shares(opening, modes, group) * problem.exposure[-1]
                at_risk = np.full((len(problem.u), len(problem.s)), np.nan)
                at_risk[opening.rows] = time_at_risk / opening.width
                solution = replace(solution, log_entrants=log_entrants[group], open_at_risk=at_risk)
            solutions.append(solution)
        return solutions

    def _kept_modes(self, log_rhos: Sequence[np.ndarray]) -> tuple[list[Mode], Mode | None]:
        """The ``modes`` and the ``tied_mode`` of a solution, whose causes have these log rho."""
        if not self.problems[0].keeps_modes:
            return [], None
        if isinstance(self.hazards, Apart):
            return list(map(Smoother.polish, self.smoothers, log_rhos)), None
        tied_mode = self.hazards.polish(np.concatenate(log_rhos))
        return self.hazards.member_modes(tied_mode), tied_mode


def _first_hazards(problems: Sequence[Problem], smoothing: Smoothing) -> Apart | TiedSmoother:
    """The causes at their first joint mode. Their own modes, which may be large, are not kept."""
    return _at_joint_mode(problems[0], first_smoothers(problems, smoothing))


def _at_joint_mode(problem: Problem, smoothers: list[Smoother]) -> Apart | TiedSmoother:
    """The causes of a ``problem`` and of any groups pooled with it, from each cause's own mode."""
    if not problem.has_tied_causes:
        return Apart(smoothers)
    if (apart := solved_apart(smoothers)) is not None:
        return Apart(apart)
    by_group = zip(*(each.mode.likelihood.groups for each in smoothers), strict=True)
    ties = [SharedEvents(cast(Sequence[SharingLikelihood], causes)) for causes in by_group]
    return TiedSmoother.of(smoothers, ties)


def _with_groups(smoother: Smoother, groups: Sequence[PoissonLikelihood]) -> Smoother:
    """The smoother with these likelihoods for its groups."""
    return smoother.with_likelihood(together(groups, before=smoother.mode.likelihood))

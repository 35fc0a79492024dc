"""All the causes of one group, or of several pooled groups, at their chosen smoothing.

Usually each cause's likelihood stands by itself. Two things tie the causes together:

- An open group of u. Its ages' shares of the time at risk depend on the hazards of all causes.
- Events in intervals, of unknown cause, or known only to a coarse step. Their likelihood has the
  hazards of all causes in it. Such causes are called coupled.

Each cause is then fitted with the shares and the competing hazards held fixed. Those are updated,
and the causes fitted again, until all has settled.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..likelihoods.interface import Likelihood
from ..likelihoods.open_group import OpenGroup
from ..likelihoods.poisson import PoissonLikelihood
from ..likelihoods.pooled_groups import together
from ..terms.priors import Priors
from .algebra.newton import Mode
from .draws.coupling import coupled_states
from .estimate import Estimate
from .heavy_tails import with_unlike_groups
from .open_shares import held_shares, implied_shares, log_entrant_shares
from .problem import Problem
from .smoother import Smoother
from .smoothing.rule import Smoothing
from .time_scale import without_swings

# The most rounds of updates in one settling.
MAX_ROUNDS = 40
# After this many rounds the shares move only half of the way, in case they go back and forth.
UNDAMPED_ROUNDS = 8


@dataclass(frozen=True)
class Tolerance:
    """All has settled when no age's share of an open group changes by as much as ``share``, and no
    cause's mode would move by more than ``sds`` posterior sds.
    """

    share: float
    sds: float


# Before rho is chosen, before it is chosen again, and at the end.
ROUGH = Tolerance(share=0.02, sds=4.0)
CLOSE = Tolerance(share=2e-3, sds=0.4)
FINAL = Tolerance(share=1e-4, sds=0.02)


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
    modes
        If the problem ``keeps_modes``: each cause's, at the estimate's rho. They are never saved.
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
    prior: Sequence[Estimate] = ()


def likelihoods_by_cause(problems: Sequence[Problem]) -> list[Likelihood]:
    """Each cause's likelihood, over all these groups."""
    by_group = [problem.likelihoods() for problem in problems]
    return [together(groups) for groups in zip(*by_group, strict=True)]


class JointFit:
    """The modes of all causes, for ``problems`` that are one group or are partially pooled.

    It does not change once it is made. With ``choose`` False, the search for rho is left out.

    Attributes
    ----------
    smoothers
        One for each cause.
    entrants
        With an open group, one smoother for each group: of the ages at which people enter.
    openings
        Each group's open last row, if they have one.
    coupled
        Whether the causes' likelihoods depend on each other's hazards.
    settled
        Whether the alternation converged.
    """

    def __init__(
        self, problems: Sequence[Problem], smoothing: Smoothing, choose: bool = True
    ) -> None:
        first = problems[0]
        self.problems = problems
        self.coupled = first.shares_events and len(first.causes) > 1
        self.openings: list[OpenGroup] = [each.opening for each in problems if each.opening]
        self.entrants = [
            Smoother(problem.entrants_likelihood(), Priors(), "bayes")
            for problem in problems
            if problem.opening
        ]

        widths = np.diff(first.s_edges)
        smoothers = [
            Smoother(likelihood, cause.priors, smoothing, widths=widths, choose=False)
            for likelihood, cause in zip(likelihoods_by_cause(problems), first.causes, strict=True)
        ]
        smoothers, _ = self._settle(smoothers, ROUGH)
        if choose:
            smoothers = [smoother.with_chosen_rho() for smoother in smoothers]
            if len(problems) > 1 and smoothing == "bayes":
                smoothers = [with_unlike_groups(smoother) for smoother in smoothers]
        smoothers, _ = self._settle(smoothers, CLOSE)
        if self.openings or self.coupled:  # the likelihoods have changed since rho was chosen
            smoothers = [smoother.with_chosen_rho(everywhere=False) for smoother in smoothers]
        self.smoothers, self.settled = self._settle(smoothers, FINAL)

    def log_entrants(self, group: int, coefficients: np.ndarray | None = None) -> np.ndarray:
        """The log of each age's share of the open group's entrants; by default at the mode."""
        mode = self.entrants[group].mode
        if coefficients is None:
            coefficients = mode.parameters
        return log_entrant_shares(self.openings[group], mode, coefficients)

    def _settle(
        self, smoothers: list[Smoother], tolerance: Tolerance
    ) -> tuple[list[Smoother], bool]:
        """The smoothers after alternating until nothing moves, and whether that was reached."""
        for rounds_done in range(MAX_ROUNDS):
            before = smoothers
            if self.coupled:
                smoothers = _with_competing_hazards(smoothers, tolerance.sds)
            if self.openings:
                damped = rounds_done >= UNDAMPED_ROUNDS
                smoothers = self._with_implied_shares(smoothers, tolerance.share, damped)
            if all(new is old for new, old in zip(smoothers, before, strict=True)):
                return smoothers, True
        return smoothers, False

    def _with_implied_shares(
        self, smoothers: list[Smoother], tolerance: float, damped: bool
    ) -> list[Smoother]:
        """The causes fitted again with the shares that they imply; or the same smoothers, if no
        share changes by as much as ``tolerance``.
        """
        modes = [smoother.mode for smoother in smoothers]
        compositions = []
        largest_change = 0.0
        for group, opening in enumerate(self.openings):
            held = held_shares(opening, modes, group)
            implied = implied_shares(opening, modes, group, self.log_entrants(group))
            followed = self.problems[group].exposure[-1] > 0
            largest_change = max(largest_change, np.abs(implied - held)[:, followed].max(initial=0))
            compositions.append(opening.composition((held + implied) / 2 if damped else implied))
        if largest_change < tolerance:
            return smoothers
        refitted = []
        for smoother in smoothers:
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
        modes = [smoother.mode for smoother in self.smoothers]
        kept_modes = []
        if self.problems[0].keeps_modes:
            by_smoother = zip(self.smoothers, estimates, strict=True)
            kept_modes = [smoother.polish(first.log_rho) for smoother, (first, *_) in by_smoother]
        solutions = []
        for group, problem in enumerate(self.problems):
            by_cause = [of_cause[group] for of_cause in estimates]
            opening = problem.opening
            if opening is not None and opening.outreaches_data:
                by_cause = [estimate.with_doubts({"wide group": True}) for estimate in by_cause]
            by_cause = [without_swings(each, problem, cause) for cause, each in enumerate(by_cause)]
            if opening is None:
                solutions.append(Solution(by_cause, modes=kept_modes))
                continue
            time_at_risk = held_shares(opening, modes, group) * problem.exposure[-1]
            at_risk = np.full((len(problem.u), len(problem.s)), np.nan)
            at_risk[opening.rows] = time_at_risk / opening.width
            solutions.append(
                Solution(by_cause, log_entrants[group], open_at_risk=at_risk, modes=kept_modes)
            )
        return solutions


def _with_competing_hazards(smoothers: list[Smoother], tolerance: float) -> list[Smoother]:
    """Each cause in turn, fitted again given the latest hazards of the others.

    A cause keeps its smoother if its mode would not move by more than ``tolerance`` posterior sds.
    """
    smoothers = list(smoothers)
    for cause in range(len(smoothers)):
        states = [coupled_states(smoother.mode) for smoother in smoothers]  # by cause and group
        hazards = [
            np.array([state.hazard for state in of_group]) for of_group in zip(*states, strict=True)
        ]
        by_group = list(zip(states[cause], hazards, strict=True))
        if sum(state.squared_shift(latest) for state, latest in by_group) > tolerance**2:
            groups = [state.likelihood_given(latest) for state, latest in by_group]
            smoothers[cause] = _with_groups(smoothers[cause], groups)
    return smoothers


def _with_groups(smoother: Smoother, groups: Sequence[PoissonLikelihood]) -> Smoother:
    """The smoother with these likelihoods for its groups."""
    return smoother.with_likelihood(together(groups, before=smoother.mode.likelihood))

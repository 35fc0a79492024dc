"""The hazards of all causes, for one group or for several that are pooled."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..likelihoods.links import capped
from ..likelihoods.open_group import OpenGroup, exposure_shares
from ..likelihoods.pooled_groups import together
from ..terms.priors import Priors, power
from . import time_scale
from .algebra.newton import SEARCH
from .algebra.penalty import Penalty
from .algebra.threads import one_thread
from .draws.coupling import widenings
from .estimate import Estimate, by_group, widened
from .heavy_tails import allow_unlike_groups
from .problem import Problem
from .smoother import Smoother, Smoothing
from .smoothing.search import LN10, walk

MAX_ROUNDS = 40
# A tolerance for the shares of an open group, times this, is one for the causes in posterior sds.
SDS_PER_SHARE = 200


@dataclass(frozen=True)
class Solution:
    """A group's estimates by cause, and the other arrays that its result keeps.

    Attributes
    ----------
    log_entrants : (chain, draw, ages)
        The log of each age's share of those who enter an open group.
    open_at_risk : (fine u, s)
        The mean numbers at risk at each age inside an open group, and NaN elsewhere.
    supported : (fine u, s)
        In a model to share, which bins are near the data.
    statistics
        After NUTS, each of the sampler's (run, chain, draw).
    """

    estimates: list[Estimate]
    log_entrants: np.ndarray | None = None
    open_at_risk: np.ndarray | None = None
    supported: np.ndarray | None = None
    statistics: dict[str, np.ndarray] = field(default_factory=dict)


class JointFit:
    """Every cause at its chosen smoothing, with any open group's shares settled.

    If events are incomplete or known only to a step, each cause is settled too, given the others.
    Several ``problems`` are partially pooled. ``smoothers`` are by cause, ``entrants`` by group.
    """

    def __init__(
        self, problems: Sequence[Problem], smoothing: Smoothing, choose: bool = True
    ) -> None:
        self.problems = problems
        shares_events = problems[0].candidates is not None or problems[0].steps is not None
        self.coupled = shares_events and len(problems[0].causes) > 1
        by_cause = zip(*(problem.likelihoods() for problem in problems), strict=True)
        self.smoothers = [
            Smoother(together(groups), cause.priors, smoothing, widths=np.diff(problems[0].s_edges))
            for groups, cause in zip(by_cause, problems[0].causes, strict=True)
        ]
        self._openings: list[OpenGroup] = [x.opening for x in problems if x.opening]
        self.entrants = [
            Smoother(x.entrants_likelihood(), Priors(), "bayes") for x in problems if x.opening
        ]
        for smoother in self.entrants:
            smoother.choose()
        self._settle(0.02)
        for smoother in self.smoothers if choose else []:
            smoother.choose()
            if len(problems) > 1 and smoothing == "bayes":
                allow_unlike_groups(smoother)
        self._settle(2e-3)
        for smoother in self.smoothers if self.entrants or self.coupled else []:
            smoother.choose(everywhere=False)
        self.settled = self._settle(1e-4)

    def log_entrants(self, group: int, coefficients: np.ndarray | None = None) -> np.ndarray:
        """The log of each age's share of the open group's entrants; by default at the mode."""
        mode = self.entrants[group].mode
        curve = mode.likelihood.groups[0].design.times(
            mode.parameters if coefficients is None else coefficients
        )
        inside = curve[..., self._openings[group].rows, 0]
        return inside - np.logaddexp.reduce(inside, axis=-1, keepdims=True)

    def _hazards(self, group: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """By cause, the baseline hazard inside the open group, and its people's hazard ratio."""
        hazards, ratios = [], []
        for smoother in self.smoothers:
            whole = smoother.mode.likelihood
            own, parameters = whole.groups[group], whole.split(smoother.mode.parameters)[group]
            eta = own.design.times(parameters[: own.n])[self._openings[group].rows]
            hazards.append(np.exp(capped(eta) + own.level))
            x = np.empty((1, 0)) if own.people is None else own.people.mean_of_last_row
            ratios.append(np.exp(x @ parameters[own.n : own.log_hazard.size]))
        return hazards, ratios

    def _shares(self, group: int) -> np.ndarray:
        composition = self.smoothers[0].mode.likelihood.groups[group].composition
        assert composition is not None
        return composition.weights[self._openings[group].rows]

    def _settle(self, tolerance: float) -> bool:
        """Alternate between the shares and each cause's hazards until they stop moving."""
        for done in range(MAX_ROUNDS):
            moved = self.coupled and self._follow_rivals(SDS_PER_SHARE * tolerance)
            if not (self._follow_shares(tolerance, damped=done >= 8) or moved):
                return True
        return False

    def _follow_shares(self, tolerance: float, damped: bool) -> bool:
        """Fit again if an open group's shares have moved, and say whether they had."""
        compositions, moved = [], 0.0
        for group, opening in enumerate(self._openings):
            old, parts = self._shares(group), (self.log_entrants(group), *self._hazards(group))
            new = exposure_shares(np, *parts, opening.clock, opening.width)
            moved = max(moved, np.abs((new - old) * (self.problems[group].exposure[-1] > 0)).max())
            compositions.append(opening.composition((old + new) / 2 if damped else new))
        if moved < tolerance:
            return False
        for smoother in self.smoothers:
            _refit(smoother, "composition", compositions)
        return True

    def _follow_rivals(self, tolerance: float) -> bool:
        """The same for each cause in turn, if the others have moved by so many sds."""
        moved = False
        for smoother in self.smoothers:
            states: Any = zip(*(x.mode.state.groups for x in self.smoothers), strict=True)
            hazards = [np.array([state.hazard for state in own]) for own in states]
            groups: Any = smoother.mode.state.groups
            if sum(x.distance(new) for x, new in zip(groups, hazards, strict=True)) > tolerance**2:
                _refit(smoother, "hazards", hazards)
                moved = True
        return moved

    def disturbances(self, group: int, log_entrants: np.ndarray) -> list[np.ndarray]:
        """By cause, how far each draw of the entrants moves the open row's log-rate: (draw, s)."""
        shares, factors = self._shares(group), np.exp(log_entrants - self.log_entrants(group))
        weighted = [shares * np.maximum(hazard, 1e-150) for hazard in self._hazards(group)[0]]
        return [np.log(factors @ (x / x.sum(axis=0)) / (factors @ shares)) for x in weighted]

    def solutions(
        self, estimates: Sequence[Sequence[Estimate]], log_entrants: Sequence[np.ndarray] = ()
    ) -> list[Solution]:
        """By group, from ``estimates`` by cause and group, and any open group's draws by group."""
        results = []
        for group, problem in enumerate(self.problems):
            shared, entrants, at_risk = {} if self.settled else {"not converged": True}, None, None
            if (opening := problem.opening) is not None:
                shared |= {"wide group": True} if opening.outreaches_data else {}
                entrants = log_entrants[group]
                at_risk = np.full((len(problem.u), len(problem.s)), np.nan)
                at_risk[opening.rows] = self._shares(group) * problem.exposure[-1] / opening.width
            found = [
                replace(x[group], diagnostics=x[group].diagnostics | shared) for x in estimates
            ]
            results.append(Solution(found, entrants, at_risk))
        return results


def _refit(smoother: Smoother, field: str, by_group: Sequence[Any]) -> None:
    """With other values for a field of the groups' likelihoods."""
    pairs = zip(smoother.mode.likelihood.groups, by_group, strict=True)
    groups = [replace(x, **{field: own}) for x, own in pairs]
    smoother.replace(together(groups, smoother.mode.likelihood))


def fit_groups(
    problems: Sequence[Problem],
    smoothing: Smoothing,
    draws: int,
    seeds: Sequence[Sequence[np.random.SeedSequence]],
) -> list[Solution]:
    """The default path. By group, ``seeds`` has one entry for each cause, then the entrants'."""
    with one_thread():
        joint = JointFit(time_scale.resolved(problems, smoothing == "bayes"), smoothing)
        log_entrants, moves = [], []
        for group, entrants in enumerate(joint.entrants):
            curves = np.tile(entrants.mode.parameters, (draws, 1))
            if smoothing == "bayes" and draws:
                curves = entrants.finish(draws, np.random.default_rng(seeds[group][-1]))[0].draws[0]
                moves.append(joint.disturbances(group, joint.log_entrants(group, curves)))
            log_entrants.append(joint.log_entrants(group, curves)[None])
        estimates = []
        for cause, (smoother, seed) in enumerate(zip(joint.smoothers, seeds[0], strict=False)):
            own = np.hstack([move[cause] for move in moves]) if moves else None
            found = smoother.finish(draws, np.random.default_rng(seed), own)
            if smoothing != "bayes" and len(found) == 1:
                found = [replace(found[0], covariance=smoother.covariance())]
            estimates.append(found)
        if joint.coupled:
            modes, by_cause = zip(*((x.mode, x.draws) for x in joint.smoothers), strict=True)
            likelihoods = (mode.likelihood for mode in modes)
            estimates = [*map(widened, estimates, likelihoods, widenings(modes, by_cause))]
        return joint.solutions(estimates, log_entrants)


def criterion_grid(
    problems: Sequence[Problem], name: str, log10_rho: list[np.ndarray]
) -> np.ndarray:
    """A criterion for each cause on a grid of its surface's rho; NaN where there is no mode.

    An open group's shares, the other causes and other terms' rho are held where the chosen
    smoothing puts them.
    """
    values = np.full((len(problems[0].causes), *map(len, log10_rho)), np.nan)
    with one_thread():
        problems = time_scale.resolved(problems, name == "bayes")
        first = problems[0]
        joint = JointFit(problems, name, bool(first.opening or first.candidates or first.steps))
        for cause, smoother in enumerate(joint.smoothers):
            if len(smoother.mode.rho) > len(log10_rho):
                smoother.choose()
            held = smoother.mode.log_rho[len(log10_rho) :, None]
            for index, mode in walk(smoother.mode, [*(LN10 * x for x in log10_rho), *held], SEARCH):
                values[cause, *index[: len(log10_rho)]] = mode.criterion(name)
    return values


def prior_draws(
    problems: Sequence[Problem], count: int, rng: np.random.Generator
) -> list[Solution]:
    """Independent draws from the priors."""
    estimates = []
    by_cause = zip(*(problem.likelihoods() for problem in problems), strict=True)
    for likelihood, cause in zip(map(together, by_cause), problems[0].causes, strict=True):
        model, priors = likelihood.log_hazard, cause.priors
        size = count, len(model.axes)
        unit = rng.exponential(size=size) if power(priors) == 1 else np.abs(rng.normal(size=size))
        log_rho = model.to_log_rho(unit * model.scales(priors))
        precisions = Penalty(model, priors).precisions(np.exp(log_rho))
        draws = model.from_eigen(rng.standard_normal(precisions.shape) / np.sqrt(precisions))
        estimates.append(
            by_group(likelihood, 0 * draws[0], draws[None], log_rho.mean(axis=0), log_rho[None])
        )
    return [Solution(list(own)) for own in zip(*estimates, strict=True)]

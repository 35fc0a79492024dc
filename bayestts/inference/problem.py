"""One group's data and model as plain arrays: the unit of work that a worker process gets.

A model makes a ``Problem`` of each group, and ``Problem.likelihood`` picks the class of likelihood
that suits its data.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self, TypedDict

import numpy as np

from ..likelihoods.candidates import Candidates
from ..likelihoods.excess import ExcessLikelihood
from ..likelihoods.incomplete import IncompleteLikelihood
from ..likelihoods.links import TINY, Composition
from ..likelihoods.open_group import OpenGroup
from ..likelihoods.poisson import PoissonLikelihood
from ..likelihoods.risk_sets import EventCounts, RiskSets
from ..likelihoods.steps import ExcessStepsLikelihood, StepEvents, StepsLikelihood
from ..likelihoods.varying_risk_sets import VaryingRiskSets
from ..terms.designs import GridDesign, make_design
from ..terms.log_hazard import LogHazard
from ..terms.priors import Priors
from ..terms.term import Term


@dataclass(frozen=True)
class Cause:
    """One cause's model and events.

    Attributes
    ----------
    level
        The log-rate on which the surface's prior is centred.
    events : (u, s)
    people, cases
        With covariates, who was at risk when, and who had the events. An excess hazard always has
        ``cases``, for their background rates.
    s_scale
        The time scale that was asked for: "linear", "auto", or the c of ``log(s + c)``.
        ``time_scale.resolved`` puts it into the ``log_hazard``.
    weight_scale
        What the weights in this cause's likelihood have been multiplied by. Only the problem's
        ``exposure``, which the causes share, has not been.
    """

    log_hazard: LogHazard
    priors: Priors
    level: float
    events: np.ndarray
    people: RiskSets | None = None
    cases: EventCounts | None = None
    s_scale: str | float = "linear"
    weight_scale: float = 1.0

    def scaled(self, factor: float) -> Self:
        """The same cause, with every weight in its likelihood multiplied by the ``factor``."""
        return replace(
            self,
            events=self.events * factor,
            people=None if self.people is None else self.people.scaled(factor),
            cases=None if self.cases is None else self.cases.scaled(factor),
            weight_scale=self.weight_scale * factor,
        )

    @property
    def is_excess(self) -> bool:
        """Whether the hazard is an excess over a background."""
        return self.cases is not None and self.cases.background is not None


class _CommonFields(TypedDict):
    """The fields that every kind of likelihood takes alike."""

    design: GridDesign
    events: np.ndarray
    level: float
    composition: Composition | None
    people: RiskSets | None
    terms: tuple[Term, ...]


@dataclass(frozen=True)
class Problem:
    """All the causes of one group.

    Attributes
    ----------
    u, s
        The midpoints of the fine bins.
    s_edges
        The edges of the bins of s.
    exposure : (u, s)
        The time at risk in the observed cells, of which an open group is one row.
    opening
        Any open last group of u.
    candidates
        The events, if some are in intervals or of unknown cause. ``exposure`` and the causes'
        events are then only a rough spread of what is known.
    steps
        Any events that need the exact likelihood of a coarse step.
    may_peak
        Whether the first bin of s may get a level of its own: see ``peaks``.
    keeps_modes
        Whether the solution is to have the ``modes``, for a further step after the fit.
    """

    u: np.ndarray
    s: np.ndarray
    s_edges: np.ndarray
    exposure: np.ndarray
    causes: tuple[Cause, ...]
    opening: OpenGroup | None = None
    candidates: Candidates | None = None
    steps: StepEvents | None = None
    may_peak: bool = False
    keeps_modes: bool = False

    def with_scaled_weights(self, factors: Sequence[float]) -> Self:
        """The same problem, with the weights in each cause's likelihood multiplied by its factor.

        Causes that share events have one likelihood between them, and so need the same factor.
        """
        assert not self.shares_events or len(set(factors)) == 1
        steps = self.steps
        candidates = self.candidates
        return replace(
            self,
            causes=tuple(map(Cause.scaled, self.causes, factors)),
            steps=None if steps is None else steps.scaled(factors[0]),
            candidates=None if candidates is None else candidates.scaled(factors[0]),
        )

    def exposure_of(self, cause: int) -> np.ndarray:
        """The time at risk (u, s), with the weights as that cause's likelihood has them."""
        return self.exposure * self.causes[cause].weight_scale

    @property
    def observed_u(self) -> np.ndarray:
        """The u of each observed row. That of an open group is the mean of its fine rows'."""
        if self.opening is None:
            return self.u
        return self.opening.grouping @ self.u / self.opening.grouping.sum(axis=1)

    @property
    def shares_events(self) -> bool:
        """Whether some events' likelihood has the hazards of all causes in it."""
        return self.candidates is not None or self.steps is not None

    @property
    def has_tied_causes(self) -> bool:
        """Whether several causes share events, however weakly that ties them."""
        return self.shares_events and len(self.causes) > 1

    def likelihood(self, index: int, rates: np.ndarray | None = None) -> PoissonLikelihood:
        """The likelihood of the cause at ``index``, as a fit starts with it.

        What it holds fixed is only a first guess, which ``JointFit`` improves. An open group's time
        at risk is divided evenly. For ``steps``, the competing causes have their crude rates. For
        ``candidates`` they have these ``rates`` (cause, s), or by default their levels.
        """
        cause = self.causes[index]
        common = self._common_fields(cause)
        exposure = self.exposure_of(index)
        if self.steps is not None:
            events = np.sum([each.events for each in self.causes], axis=1)
            crude_rates = events / (exposure.sum(axis=0) + TINY)
            with_steps = ExcessStepsLikelihood if cause.is_excess else StepsLikelihood
            return with_steps(
                **common,
                exposure=exposure,
                cases=cause.cases,
                steps=self.steps,
                cause=index,
                hazards=crude_rates[:, self.steps.cell % len(self.s)],
            )
        if (candidates := self.candidates) is not None:
            if rates is None:
                at_levels = np.exp([[each.level] for each in self.causes])
                hazards = np.broadcast_to(at_levels, (len(self.causes), candidates.size))
            else:
                hazards = rates[:, candidates.bin]
            return IncompleteLikelihood(
                **common,
                exposure=candidates.exposure,
                cases=candidates.as_events,
                candidates=candidates,
                allowed=candidates.allowed(len(self.causes)),
                cause=index,
                hazards=hazards,
            )
        by_itself = ExcessLikelihood if cause.is_excess else PoissonLikelihood
        return by_itself(**common, exposure=exposure, cases=cause.cases)

    def _common_fields(self, cause: Cause) -> _CommonFields:
        model = cause.log_hazard
        composition = None
        if self.opening is not None:
            ages = len(self.u[self.opening.rows])
            composition = self.opening.composition(np.full((ages, 1), 1 / ages))
        people = cause.people
        if people is not None:
            people = VaryingRiskSets.of(people, model, self.observed_u, self.s)
        return _CommonFields(
            design=make_design(model.surface, self.u, self.s),
            events=cause.events,
            level=cause.level,
            composition=composition,
            people=people,
            terms=model.terms,
        )

    def likelihoods(self) -> list[PoissonLikelihood]:
        """Each cause's ``likelihood``."""
        return [self.likelihood(index) for index in range(len(self.causes))]

    def entrants_likelihood(self) -> PoissonLikelihood:
        """That of the ages at which people enter, on the finest knots of u that any cause has."""
        assert self.opening is not None
        axes = [cause.log_hazard.surface.u for cause in self.causes]
        return self.opening.entrants_likelihood(max(axes, key=lambda axis: axis.segments), self.u)

"""One group's data and model as plain arrays: the unit of work that a worker process gets."""

from dataclasses import dataclass

import numpy as np

from ..likelihoods.candidates import Candidates
from ..likelihoods.excess import ExcessLikelihood
from ..likelihoods.incomplete import IncompleteLikelihood
from ..likelihoods.links import TINY
from ..likelihoods.open_group import OpenGroup
from ..likelihoods.poisson import PoissonLikelihood
from ..likelihoods.risk_sets import EventCounts, RiskSets
from ..likelihoods.steps import ExcessStepsLikelihood, StepEvents, StepsLikelihood
from ..likelihoods.varying_risk_sets import VaryingRiskSets
from ..terms.designs import make_design
from ..terms.log_hazard import LogHazard
from ..terms.priors import Priors


@dataclass(frozen=True)
class Cause:
    """One cause's model, and its ``events`` (u, s). The surface is centred on ``level``.

    ``s_scale`` is "linear", "auto" or the c of ``log(s + c)``, until ``time_scale.resolved`` has
    put it into the ``log_hazard``.
    """

    log_hazard: LogHazard
    priors: Priors
    level: float
    events: np.ndarray
    people: RiskSets | None = None
    cases: EventCounts | None = None
    s_scale: str | float = "linear"

    @property
    def is_excess(self) -> bool:
        return self.cases is not None and self.cases.background is not None


@dataclass(frozen=True)
class Problem:
    """``u`` and ``s`` are the fine bins' midpoints, and ``exposure`` is on the observed bins.

    With ``candidates``, it and the causes' events are only a rough spread of what is known.
    ``steps`` are the events that need the exact likelihood of a step. With ``may_peak``, the first
    bin may get a level of its own.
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

    def likelihood(self, place: int, rates: np.ndarray | None = None) -> PoissonLikelihood:
        """That of one cause. At first an open group's time at risk is divided evenly, and the
        other causes have their levels, or these ``rates`` (cause, s).
        """
        cause = self.causes[place]
        model, people, composition, u = cause.log_hazard, cause.people, None, self.u
        if self.opening is not None:
            ages = len(self.u[self.opening.rows])
            composition = self.opening.composition(np.full((ages, 1), 1 / ages))
            u = composition.u @ u / composition.u.sum(axis=1)
        if people is not None:
            people = VaryingRiskSets.of(people, model, u, self.s)
        design = make_design(model.surface, self.u, self.s)
        common = cause.level, composition, people
        if self.steps is not None:
            with_steps = ExcessStepsLikelihood if cause.is_excess else StepsLikelihood
            crude = np.sum([x.events for x in self.causes], axis=1) / (self.exposure.sum(0) + TINY)
            return with_steps(
                *(design, cause.events, self.exposure, *common, cause.cases, model.terms),
                steps=self.steps,
                place=place,
                hazards=crude[:, self.steps.cell % len(self.s)],
            )
        if (events := self.candidates) is None:
            kind = ExcessLikelihood if cause.is_excess else PoissonLikelihood
            return kind(design, cause.events, self.exposure, *common, cause.cases, model.terms)
        if rates is None:
            rates = np.outer(np.exp([x.level for x in self.causes]), np.ones(len(self.s)))
        cases = EventCounts(events.cell, events.frequency, events.each(events.pattern))
        return IncompleteLikelihood(
            *(design, cause.events, events.exposure, *common, cases, model.terms),
            candidates=events,
            place=place,
            hazards=rates[:, events.bin],
        )

    def likelihoods(self) -> list[PoissonLikelihood]:
        return [*map(self.likelihood, range(len(self.causes)))]

    def entrants_likelihood(self) -> PoissonLikelihood:
        assert self.opening is not None
        axes = [cause.log_hazard.surface.u for cause in self.causes]
        return self.opening.entrants_likelihood(max(axes, key=lambda axis: axis.segments), self.u)

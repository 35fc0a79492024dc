"""The requests of ``quantities``, answered by the flow through the states."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from .._numbers import batches, distinct_rows
from ..quantities.averages.curves import BLOCK, Curves, Shift
from ..quantities.averages.population import Population
from ..quantities.contrasts import Contrast
from ..quantities.evaluation import blocks, in_threads
from ..quantities.requests import AtPoints, Request, Work
from ..quantities.support import EXTRAPOLATED_SHARE
from .flow import ROUGH_STEPS, UNSUPPORTED, Flow, StateDraws

# A later state costs about as much as this many models of competing risks.
COST = 20


class StatePoints(AtPoints):
    hazards: StateDraws

    def evaluator(self, group: int) -> Flow:
        return Flow(self.hazards, self.x, self.points.given)

    def summary(self, group: int, prob: float) -> Work:
        return Request.summary(self, group, prob)

    def extrapolated(self, group: int) -> np.ndarray:
        flow, shares = (
            Flow(self.hazards, self.x, self.points.given, [0]),
            np.empty(len(self.points.s)),
        )
        for block in blocks(self.hazards.at_centre(), self.points):
            shares[block.index] = flow.values(UNSUPPORTED, self._moved(block)).ravel()
        return shares > EXTRAPOLATED_SHARE


@dataclass(frozen=True)
class StateCurves(Curves):
    hazards: StateDraws

    @cached_property
    def evaluator(self) -> Flow:
        return Flow(self.hazards, self.people.x, self.given, self.only, self.rough)

    @property
    def cost(self) -> float:
        return 1 + COST * (len(self.hazards.exits) - 1)

    @cached_property
    def _kinds(self) -> np.ndarray:
        pattern = distinct_rows(self.people.x)[0]
        return np.unique(pattern, return_index=True)[1][pattern]

    @cached_property
    def _smooth_pieces(self) -> np.ndarray:
        axes = [model.surface.u for model in self.hazards.log_hazards]
        count = 2 * max(10, *(axis.segments for axis in axes)) + 1
        bins = self.hazards.table.grid.u
        return np.zeros(1) if bins is None else np.linspace(bins.low, bins.high, count)

    def extrapolated(self) -> np.ndarray:
        """At each time, the probability of having met an extrapolated hazard."""
        return replace(self, quantity=UNSUPPORTED, only=[0], rough=True).total(*self.lines).ravel()

    def each(
        self, u: np.ndarray, rows: np.ndarray, shift: Shift | None = None
    ) -> Iterator[tuple[slice, np.ndarray]]:
        flow, times, spread = self.evaluator, self.times, None
        if flow.rough and self.quantity != UNSUPPORTED and len(np.unique(times)) > ROUGH_STEPS:
            times = flow.fewer(times)  # the curves are smooth, so a spline fills in the others
            spread = CubicSpline(times, np.eye(len(times)))(self.times)

        def work(some: slice) -> np.ndarray:
            own = None if shift is None else Shift(shift.knots, shift.values[:, some])
            values = flow.of_people(self.quantity, u[some], rows[some], times, own)
            return values if spread is None else np.tensordot(spread, values, (1, 1)).swapaxes(0, 1)

        return in_threads(work, batches(len(u), BLOCK // flow.width))

    def finished(self, average: np.ndarray) -> np.ndarray:
        """With the sums that the corrections to representatives may have moved a little."""
        if self.quantity == "ever_entered":
            return average
        return average * (self.whole / (average.sum(axis=0) + 1e-300))


class StatePopulation(Population):
    _curves = StateCurves


class StateContrast(Contrast):
    _at_points, _population = StatePoints, StatePopulation

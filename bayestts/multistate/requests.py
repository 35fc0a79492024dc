"""The requests of ``quantities``, answered by the flow through the states."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from .._numbers import batches, distinct_rows
from ..quantities.averages.curves import BLOCK, TINY, Curves, Shift
from ..quantities.averages.population import Population
from ..quantities.contrasts import Contrast
from ..quantities.evaluation import blocks, in_threads
from ..quantities.requests import AtPoints, Request, Work
from ..quantities.support import EXTRAPOLATED_SHARE
from .flow.flow import Flow
from .flow.present import UNSUPPORTED
from .flow.steps import ROUGH
from .state_draws import StateDraws

# A model of later stays costs about as much as this many models of competing risks.
COST = 20
# The ages are cut into at least this many pieces, within each of which curves are smooth.
SMOOTH_PIECES = 20


class StatePoints(AtPoints):
    hazards: StateDraws

    def evaluator(self, group: int) -> Flow:
        return Flow(self.hazards, self.x, self.points.given)

    def summary(self, group: int, prob: float) -> Work:
        """Always from the draws, as no quantity of the states is Gaussian."""
        return Request.summary(self, group, prob)

    def extrapolated(self, group: int) -> np.ndarray:
        flow = Flow(self.hazards, self.x, self.points.given, only=[0])
        shares = np.empty(len(self.points.s))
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
    def whole(self) -> np.ndarray | float:
        return np.inf if self.quantity == "mean_entries" else super().whole

    @property
    def cost(self) -> float:
        return 1 + COST * self.evaluator.later_models

    @cached_property
    def _kinds(self) -> np.ndarray:
        """For each person, the first row of ``x`` that equals their own."""
        pattern, _ = distinct_rows(self.people.x)
        _, first_rows = np.unique(pattern, return_index=True)
        return first_rows[pattern]

    @cached_property
    def _smooth_pieces(self) -> np.ndarray:
        bins = self.hazards.table.grid.u
        if bins is None:
            return np.zeros(1)
        most_segments = max(model.surface.u.segments for model in self.hazards.log_hazards)
        return np.linspace(bins.low, bins.high, max(SMOOTH_PIECES, 2 * most_segments) + 1)

    def extrapolated(self) -> np.ndarray:
        """At each time, the probability of having met an extrapolated hazard."""
        at_centre = replace(self, quantity=UNSUPPORTED, only=[0], rough=True)
        return at_centre.total(*self.lines).ravel()

    def each(
        self, u: np.ndarray, rows: np.ndarray, shift: Shift | None = None
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """As for ``Curves``. Rough ones are computed at few times, and joined by a spline."""
        flow = self.evaluator
        times = self.times
        spline = None
        has_many_times = len(np.unique(times)) > sum(ROUGH.time)
        if flow.is_rough and has_many_times and self.quantity != UNSUPPORTED:
            times = flow.fewer(times)
            spline = CubicSpline(times, np.eye(len(times)))(self.times)

        def work(batch: slice) -> np.ndarray:
            of_batch = None if shift is None else Shift(shift.knots, shift.values[:, batch])
            values = flow.of_people(self.quantity, u[batch], rows[batch], times, of_batch)
            if spline is None:
                return values
            return np.tensordot(spline, values, (1, 1)).swapaxes(0, 1)

        return in_threads(work, batches(len(u), BLOCK // flow.width))

    def finished(self, average: np.ndarray) -> np.ndarray:
        """With the sums that the corrections to representatives may have moved a little."""
        if self.quantity not in ("occupation", "time_in_state"):
            return average
        return average * (self.whole / (average.sum(axis=0) + TINY))


class StatePopulation(Population):
    _curves = StateCurves


class StateContrast(Contrast):
    _at_points = StatePoints
    _population = StatePopulation

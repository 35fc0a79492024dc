"""The requests of ``quantities``, answered by the flow through the states."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from .._numbers import batches, distinct_rows
from ..inference.algebra.threads import one_thread
from ..quantities.averages.curves import BLOCK, TINY, Curves, Shift
from ..quantities.averages.population import Population
from ..quantities.contrasts import Contrast
from ..quantities.evaluation import blocks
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
# An average asks for the same few sets of draws again and again.
KEPT_FLOWS = 6
# So many draws still have five beyond each of the 95% limits.
PILOT_DRAWS = 200
# The correction of many people's rough curves comes from this many of them.
CORRECTING_LINES = 250
# The share who meet an extrapolated hazard comes from at most this many.
FLAGGED_LINES = 1000


class StatePoints(AtPoints):
    hazards: StateDraws

    def evaluator(self, group: int) -> Flow:
        return Flow(self.hazards, self.points.given).of(self.x)

    def summary(self, group: int, prob: float) -> Work:
        """Always from the draws, as no quantity of the states is Gaussian."""
        return Request.summary(self, group, prob)

    def extrapolated(self, group: int) -> np.ndarray:
        flow = Flow(self.hazards, self.points.given, only=[0]).of(self.x)
        shares = np.empty(len(self.points.s))
        for block in blocks(self.hazards.at_centre(), self.points):
            shares[block.index] = flow.values(UNSUPPORTED, self._moved(block)).ravel()
        return shares > EXTRAPOLATED_SHARE


@dataclass(frozen=True)
class StateCurves(Curves):
    """``flows`` keeps the latest few, for copies of these curves that have other people."""

    hazards: StateDraws
    flows: dict[tuple[bytes | None, bool], Flow] = field(default_factory=dict)

    @cached_property
    def evaluator(self) -> Flow:
        key = (None if self.only is None else np.asarray(self.only).tobytes(), self.rough)
        flow = self.flows.pop(key, None) or Flow(self.hazards, self.given, self.only, self.rough)
        if len(self.flows) == KEPT_FLOWS:
            del self.flows[next(iter(self.flows))]
        self.flows[key] = flow
        return flow.of(self.people.x)

    @property
    def whole(self) -> np.ndarray | float:
        return np.inf if self.quantity == "mean_entries" else super().whole

    @property
    def cost(self) -> float:
        return 1 + COST * self.evaluator.later_models

    @property
    def pilot_draws(self) -> int:
        return PILOT_DRAWS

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
        u, rows, shares = self.lines
        chosen, weights = _systematic_sample(shares, FLAGGED_LINES)
        return at_centre.total(u[chosen], rows[chosen], weights).ravel()

    def anchor(
        self, u: np.ndarray, rows: np.ndarray, shares: np.ndarray, shift: Shift | None = None
    ) -> np.ndarray:
        """For many lines it is the rough total, corrected by the fine curves of an even sample.

        The correction is below 0.01 and much the same for all, so that this is well within the
        error of the fine curves themselves.
        """
        if len(u) <= 4 * CORRECTING_LINES:
            return self.total(u, rows, shares, shift)
        rough = replace(self, rough=True)
        chosen, weights = _systematic_sample(shares, CORRECTING_LINES)
        of_chosen = None if shift is None else Shift(shift.knots, shift.values[:, chosen])
        sample = u[chosen], rows[chosen], weights, of_chosen
        total = rough.total(u, rows, shares, shift) + self.total(*sample) - rough.total(*sample)
        return np.clip(total, 0, self.whole)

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

        # Threads gain nothing here, as the flow takes many small steps.
        with one_thread():
            for batch in batches(len(u), BLOCK // flow.width):
                of_batch = None if shift is None else Shift(shift.knots, shift.values[:, batch])
                values = flow.of_people(self.quantity, u[batch], rows[batch], times, of_batch)
                if spline is not None:
                    values = np.tensordot(spline, values, (1, 1)).swapaxes(0, 1)
                yield batch, values

    def finished(self, average: np.ndarray) -> np.ndarray:
        """With the sums that the corrections to representatives may have moved a little."""
        if self.quantity not in ("occupation", "time_in_state"):
            return average
        return average * (self.whole / (average.sum(axis=0) + TINY))


def _systematic_sample(shares: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The positions and weights of at most ``count`` lines, taken at equal steps of the shares."""
    if len(shares) <= count:
        return np.arange(len(shares)), shares
    marks = (np.arange(count) + 0.5) / count * shares.sum()
    chosen, times_chosen = np.unique(np.searchsorted(np.cumsum(shares), marks), return_counts=True)
    return chosen, times_chosen / count * shares.sum()


class StatePopulation(Population):
    _curves = StateCurves


class StateContrast(Contrast):
    _at_points = StatePoints
    _population = StatePopulation

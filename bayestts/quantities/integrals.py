"""From hazards on a fit's own steps of s to cumulative hazards, survival, CIFs and time lost.

Each step has the hazards at its two Gauss points. Inside it, each hazard is the straight line
through them, and the exact loss of survival goes to the causes in shares that change linearly.
That is a proper competing-risks model in its own right, so at any s the probabilities are ordered
and add to one, whatever else is asked for. It is accurate to the fourth order in the step.

``step_edges`` chooses the steps, ``Steps`` has what happens inside each, and ``integrate`` adds
them up. A *position* is a time that is counted in steps: 2.5 is the middle of the third.
"""

import math
from functools import cached_property

import numpy as np

from ..results.hazard_draws import HazardDraws

# The fewest steps over the whole range of s.
MIN_STEPS = 40
# The fewest steps between two knots of the splines.
MIN_STEPS_PER_SEGMENT = 3
# Two edges or cumulative hazards this close, relative to their size, differ only by rounding.
SAME = 1e-9
# From this many draws on, a loop over the steps is used in place of cumsum.
LOOP_FROM_DRAWS = 64
# Added to a divisor that may be 0.
TINY = 1e-300

ROOT3 = np.sqrt(3.0)
# The two-point Gauss-Legendre rule on [0, 1]. Its points are 1 / ROOT3 apart.
GAUSS_POINTS = 0.5 + np.array([-0.5, 0.5]) / ROOT3
# The three-point rule, for the area under a CIF.
_AREA_POINTS = 0.5 + np.array([-0.5, 0.0, 0.5]) * np.sqrt(0.6)
_AREA_WEIGHTS = np.array([5, 8, 5]) / 18

# How far a time lies inside its step, from 0 to 1.
Fraction = np.ndarray | float


def step_edges(hazards: HazardDraws, group: int) -> np.ndarray:
    """Return the edges of a group's steps. No step has a knot or a jump of any cause inside it."""
    models = [estimate.log_hazard for estimate in hazards.estimates[group]]
    axes = [model.surface.s for model in models]
    segments = max(axis.segments for axis in axes)
    steps_per_segment = max(MIN_STEPS_PER_SEGMENT, math.ceil(MIN_STEPS / segments))
    jumps: list[float] = []
    for model in models:
        for term in model.terms:
            jumps.extend(term.breaks)
    jumps.extend(axis.peak for axis in axes if axis.peak is not None)
    if not jumps and all(axis.shift is None for axis in axes):  # the knots are equally spaced
        bins = hazards.table.grid.s
        return np.linspace(bins.low, bins.high, segments * steps_per_segment + 1)

    flat_edges = [axis.flat for axis in axes]
    knots = [axis.knots for axis in axes]
    ends = np.unique(np.concatenate([jumps, *flat_edges, *knots]))
    ends = ends[np.diff(ends, prepend=-np.inf) > SAME * ends]
    # Each piece between two ends gets its share of the steps of the shortest segment that it is in.
    in_segments = [np.interp(ends, of_cause, range(len(of_cause))) for of_cause in knots]
    shares = np.diff(in_segments, axis=1).max(axis=0)
    counts = np.ceil(shares * steps_per_segment - 1e-6).clip(1)  # rounding must not add a step
    return subdivided(ends, counts)


def subdivided(edges: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return finer edges, which cut each interval into its count of equal steps."""
    return np.interp(np.arange(counts.sum() + 1), np.append(0, np.cumsum(counts)), edges)


class Steps:
    """The course of the hazards inside each of many steps.

    ``early`` and ``late`` (cause, ..., draw) are the hazards at the two Gauss points, times half
    the step's width. So their sum, the ``mass``, is each cause's cumulative hazard over the step,
    and ``total`` is that of all causes.
    """

    def __init__(self, early: np.ndarray, late: np.ndarray) -> None:
        self._early = early
        self._late = late
        self.mass = early + late
        self.total = self.mass.sum(axis=0)

    def take(self, line: np.ndarray | slice, step: np.ndarray | slice) -> "Steps":
        """Select among steps that lie over (cause, line, step, draw)."""
        selected = Steps(self._early[:, line, step], self._late[:, line, step])
        # Where these two are known already, they are cheaper to select than to work out again.
        if "share" in vars(self):
            selected.share = self.share[:, line, step]
        if "loss" in vars(self):
            selected.loss = self.loss[line, step]
        return selected

    @cached_property
    def slope(self) -> np.ndarray:
        """Half of each hazard's rise over the step, held back where it would fall below zero."""
        return np.maximum(np.minimum(ROOT3 * (self._late - self._early), self.mass), -self.mass)

    @cached_property
    def total_slope(self) -> np.ndarray:
        return self.slope.sum(axis=0)

    def cumulative(self, x: Fraction) -> np.ndarray:
        """Return each cause's cumulative hazard over the first fraction ``x`` of the step.

        It is the integral of the straight line ``mass + slope (2 x - 1)``.
        """
        return x * (self.mass + self.slope * (x - 1))

    def total_cumulative(self, x: Fraction) -> np.ndarray:
        """Return the sum of ``cumulative`` over the causes."""
        return x * (self.total + self.total_slope * (x - 1))

    @cached_property
    def loss(self) -> np.ndarray:
        """The probability of any event in the step, for someone who is event-free at its start."""
        return -np.expm1(-self.total)

    @cached_property
    def share(self) -> np.ndarray:
        """Each cause's share of the ``loss``, by the Gauss rule for its hazard times survival."""
        # Between the two Gauss points, survival falls by the factor exp(-total / ROOT3).
        weights = self._late * np.exp(self.total * (-1 / ROOT3))
        weights += self._early
        weights /= weights.sum(axis=0)
        return weights

    @cached_property
    def _drift(self) -> np.ndarray:
        """Half of each share's rise over the step, held back where one would fall below zero.

        That is ROOT3 / 2 times the change between the Gauss points. All causes are held back by
        the same factor, so that their shares still add to one.
        """
        change = self._late / self._late.sum(axis=0) - self._early / self._early.sum(axis=0)
        return change / np.maximum((np.abs(change) / self.share).max(axis=0), 2 / ROOT3)

    def gain(self, start: Fraction | None, x: Fraction) -> np.ndarray:
        """Return each cause's probability from ``start`` (or 0) to ``x``, if event-free at first.

        Let v run from 0 to 1 as the step's ``loss`` takes place. A cause's share at v is
        ``share + drift (2 v - 1)``, whose mean from v0 to v1 is ``share + drift (v0 + v1 - 1)``.
        """
        hazard_to_x = self.total_cumulative(x)
        any_event = -np.expm1(-hazard_to_x)
        lateness = any_event / self.loss - 1  # v0 + v1 - 1
        if start is not None:
            hazard_to_start = self.total_cumulative(start)
            lateness -= np.expm1(-hazard_to_start) / self.loss
            any_event = -np.expm1(np.minimum(hazard_to_start - hazard_to_x, 0))
        return any_event * (self.share + self._drift * lateness)

    def area(self, start: Fraction | None, x: Fraction) -> np.ndarray:
        """Return the integral of ``gain`` from ``start`` (or 0) to ``x``, in units of the step."""
        low = 0.0 if start is None else start
        gains = [self.gain(start, low + (x - low) * point) for point in _AREA_POINTS]
        return np.tensordot(_AREA_WEIGHTS, gains, 1) * (x - low)


def integrate(
    quantity: str,
    steps: Steps,
    start: float,
    line: np.ndarray,
    position: np.ndarray,
    widths: np.ndarray,
) -> np.ndarray:
    """Return the cumulative hazard, survival, the CIF or the time lost, as (layer, point, draw).

    ``steps`` are over (cause, line, step, draw). Each point lies on a ``line`` at a ``position``.
    All are conditional on being event-free at ``start``, a fraction of the first step. Time lost is
    in the unit of the steps' ``widths``.
    """
    if quantity == "cumulative_hazard":
        return _Integrator(steps, start, line, position).cumulative_hazard()
    if quantity == "survival":
        return _Integrator(steps, start, line, position).survival()
    # This comes first, so that the steps which the integrator selects inherit both factors.
    gains = steps.share * steps.loss
    integrator = _Integrator(steps, start, line, position)
    if quantity == "cif":
        return integrator.cif(gains)
    return integrator.time_lost(gains, widths)


class _Integrator:
    """Each integral is a sum over the whole steps before a point, plus a fraction of its own step.

    The arguments are those of ``integrate``. If ``start`` is not 0, the first step is not a whole
    one either.
    """

    def __init__(self, steps: Steps, start: float, line: np.ndarray, position: np.ndarray) -> None:
        self._steps = steps
        self._start = start
        self._line = line
        self._step = np.minimum(position.astype(np.intp), steps.total.shape[1] - 1)
        # Each point's own step, and the fractions of it that the integral runs from and to.
        self._last = steps.take(line, self._step)
        self._from = None
        self._to = (position - self._step)[:, None]
        # Each line's first step, if only some of it counts.
        self._first = None
        if start:
            self._first = steps.take(slice(None), slice(1))
            self._from = np.where(self._step == 0, start, 0.0)[:, None]

    def cumulative_hazard(self) -> np.ndarray:
        of_whole_steps = self._at_points(_sum_of_earlier(self._steps.mass))
        cumulative = of_whole_steps + self._last.cumulative(self._to)
        if self._first is None:
            return cumulative
        return cumulative - self._first.cumulative(self._start)[:, self._line, 0]

    def survival(self) -> np.ndarray:
        """Survival has a single layer."""
        in_last_step = self._last.total_cumulative(self._to)
        if self._from is not None:
            in_last_step = in_last_step - self._last.total_cumulative(self._from)
        to_last_step = self._at_points(self._survival_to_steps())
        return (to_last_step * np.exp(-np.maximum(in_last_step, 0)))[None]

    def cif(self, gains: np.ndarray) -> np.ndarray:
        """``gains`` is as for ``_cif_to_steps``."""
        survival = self._survival_to_steps()
        cif = self._cif_to_steps(gains, survival)
        in_last_step = self._at_points(survival) * self._last.gain(self._from, self._to)
        return np.minimum(self._at_points(cif) + in_last_step, 1.0)

    def time_lost(self, gains: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """Return the area under the CIF.

        In each step, that is a rectangle as high as the CIF at its start, plus the area under what
        the CIF gains there.
        """
        survival = self._survival_to_steps()
        cif = self._cif_to_steps(gains, survival)
        areas = cif + survival * self._steps.area(None, 1.0)
        if self._first is not None:
            areas[:, :, :1] = self._first.area(self._start, 1.0)
        of_whole_steps = self._at_points(_sum_of_earlier(areas * widths[:, None]))
        rectangle = self._at_points(cif) * self._to
        under_gain = self._at_points(survival) * self._last.area(self._from, self._to)
        return of_whole_steps + (rectangle + under_gain) * widths[self._step, None]

    def _survival_to_steps(self) -> np.ndarray:
        """Return survival (line, step, draw) up to the start of each step."""
        totals = self._steps.total
        if self._first is not None:
            rest_of_first = self._first.total - self._first.total_cumulative(self._start)
            totals = np.concatenate([rest_of_first, totals[:, 1:]], axis=1)
        return np.exp(-_sum_of_earlier(totals))

    def _cif_to_steps(self, gains: np.ndarray, survival: np.ndarray) -> np.ndarray:
        """Return the CIFs (cause, line, step, draw) up to the start of each step.

        ``gains`` has each cause's probability in a step for those who reach it, and is overwritten.
        """
        gains *= survival
        if self._first is not None:
            gains[:, :, :1] = self._first.gain(self._start, 1.0)
        return _sum_of_earlier(gains)

    def _at_points(self, values: np.ndarray) -> np.ndarray:
        """Select each point's own step from values (..., line, step, draw)."""
        return values[..., self._line, self._step, :]


def _sum_of_earlier(increments: np.ndarray) -> np.ndarray:
    """Return, for each step of (..., step, draw), the sum over the steps before it."""
    sums = np.empty_like(increments)
    sums[..., 0, :] = 0
    if increments.shape[-1] < LOOP_FROM_DRAWS:
        np.cumsum(increments[..., :-1, :], axis=-2, out=sums[..., 1:, :])
    else:  # cumsum runs draw by draw, against the memory's order
        for step in range(1, increments.shape[-2]):
            np.add(sums[..., step - 1, :], increments[..., step - 1, :], out=sums[..., step, :])
    return sums


def positions_of(
    steps: Steps, start: float, line: np.ndarray, cumulative: np.ndarray
) -> np.ndarray:
    """Find the positions (point, draw) where the hazard of all causes reaches ``cumulative``.

    This is the reverse of ``integrate``, and also counts from ``start``. A position beyond the last
    step is infinite.
    """
    before_steps = _sum_of_earlier(steps.total)[line]
    first_steps = steps.take(line, np.zeros_like(line))
    target = cumulative[:, None] + first_steps.total_cumulative(start)
    step = (before_steps <= target[:, None]).sum(axis=1, keepdims=True) - 1

    def in_that_step(values: np.ndarray) -> np.ndarray:
        return np.take_along_axis(values, step, axis=1)[:, 0]

    remainder = target - in_that_step(before_steps)
    total = in_that_step(steps.total[line])
    slope = in_that_step(steps.total_slope[line])
    fraction = fraction_reaching(remainder, total, slope)
    is_reached = remainder <= total * (1 + SAME)
    return np.where(is_reached, step[:, 0] + np.minimum(fraction, 1), np.inf)


def fraction_reaching(cumulative: np.ndarray, total: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Return how far into a step with this ``total`` and ``slope`` the ``cumulative`` is reached.

    It is the root of ``slope x^2 + (total - slope) x = cumulative``, in the form that allows a
    slope of 0.
    """
    opening_rate = total - slope
    discriminant = np.maximum(opening_rate**2 + 4 * slope * cumulative, 0)
    return 2 * cumulative / (opening_rate + np.sqrt(discriminant) + TINY)

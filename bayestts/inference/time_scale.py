"""How each cause's log-hazard runs along s. Three things are settled for its axis:

    shift   The knots are equally spaced in s itself if this is None, or else in ``log(s + shift)``,
            which follows a steep early hazard. The manual calls it c.
    peak    The end of a first bin that has a level of its own, if any: see ``peaks``.
    flat    The edges of the first bins within which the hazard is held constant.

The likelihood sees the hazard only at each bin's midpoint. So flat bins change nothing in the fit,
but keep its integrals true to it. ``resolved`` settles all three before the fit. ``without_swings``
is the one rule for flat bins that needs the fitted curve, and acts before a solution is made.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from .._numbers import midpoints_of
from ..likelihoods.candidates import Candidates
from ..likelihoods.excess import condensed
from ..likelihoods.links import capped
from ..likelihoods.risk_sets import EventCounts
from ..terms.basis import FLAT
from ..terms.log_hazard import LogHazard
from ..terms.surfaces import Tensor
from .estimate import Estimate
from .peaks import marginal_deviance, stands_out
from .problem import Cause, Problem
from .smoothing.rule import FEW_EVENTS

# The shifts to try, as shares of the follow-up, from the gentlest scale to the steepest.
SHIFT_SHARES = (0.3, 0.03, 0.003, 0.0003)
# A bin's count may differ from that at its midpoint's hazard by this many standard errors.
MIDPOINT_ERROR = 0.25
# Only this many first bins are tested for that. A swing in any later bin makes all bins flat.
MAX_FLAT_BINS = 4
# A bin that is narrower than this in log(s + shift) is too short for the spline to bend in.
LEAST_LOG_WIDTH = 0.1
# The first bin is flat if s + shift grows by more than this factor before its midpoint.
UNSEEN_GROWTH = 2.1
# The share by which a hazard's mean over a bin may differ from its value at the midpoint.
SWING = 0.25
# That mean is taken over this many points in the bin, of which the middle one is the midpoint.
POINTS_IN_BIN = 5


class _Scale(NamedTuple):
    """What is settled for one cause's axis of s."""

    shift: float | None
    peak: float | None
    flat: tuple[float, ...]


def resolved(problems: Sequence[Problem], choose: bool) -> list[Problem]:
    """Groups that are fitted together, with each cause on the scale that they share.

    "auto" means linear unless the data may ``choose``.
    """
    scales = [_scale_of(problems, index, choose) for index in range(len(problems[0].causes))]
    return [
        replace(problem, causes=tuple(map(_on_scale, problem.causes, scales)))
        for problem in problems
    ]


def _on_scale(cause: Cause, scale: _Scale) -> Cause:
    if scale.shift is None and not scale.flat and not scale.peak:
        return cause
    model = cause.log_hazard.on_scale(scale.shift, scale.flat).with_peak(scale.peak)
    return replace(cause, log_hazard=model)


def _scale_of(problems: Sequence[Problem], index: int, choose: bool) -> _Scale:
    """The scale of the cause at ``index``, from the events of all the groups."""
    first = problems[0]
    cause = first.causes[index]
    edges = first.s_edges
    events_by_cell = np.sum([problem.causes[index].events for problem in problems], axis=0)
    exposure_by_cell = np.sum([problem.exposure_of(index) for problem in problems], axis=0)
    events = events_by_cell.sum(axis=0)
    exposure = exposure_by_cell.sum(axis=0)
    unseen_bins = _unseen_bins(problems, index)

    shifts: list[float | None] = [None if isinstance(cause.s_scale, str) else cause.s_scale]
    if cause.s_scale == "auto" and choose and events.sum() >= FEW_EVENTS:
        end_of_follow_up = edges[np.flatnonzero(exposure)[-1] + 1]
        shifts += _usable_shifts(edges[0], end_of_follow_up, first_seen=edges[unseen_bins])
    may_peak = first.may_peak and cause.log_hazard.surface.s.can_peak
    possible_peak = float(edges[1]) if may_peak and stands_out(events, exposure) else None

    shift = shifts[0]
    peak = None
    if len(shifts) > 1 or possible_peak is not None:
        adjusted = (
            exposure if cause.is_excess else _adjusted_for_u(events_by_cell, exposure_by_cell)
        )
        along_s, rates = _along_s_alone(problems, index, adjusted)
        shift, peak = _best_shift_and_peak(along_s, rates, index, shifts, possible_peak)
    if shift is not None and cause.s_scale == "auto":
        shift = float(f"{shift / edges[-1]:.2g}") * edges[-1]  # so as not to reveal the last exit

    flat_bins = 0
    if shift is not None:
        start = 0 if peak is None else 1  # a peak is level already
        if steep_bins := _steep_bins(shift, edges[start:], events[start:], exposure[start:]):
            flat_bins = start + steep_bins
    if unseen_bins > 1:  # the data cannot show how steep the hazard is there
        flat_bins = max(flat_bins, unseen_bins)
    flat = tuple(edges[: flat_bins + 1].tolist()) if flat_bins else ()
    return _Scale(shift, peak, flat)


# The shift and the peak.


def _usable_shifts(start: float, end: float, first_seen: float) -> list[float]:
    """The shifts to try for follow-up from ``start`` to ``end``, if the data first show the
    hazard's course at ``first_seen``.

    A shift far below that would spend most of the knots where the data cannot see them.
    """
    shifts = [share * (end - start) for share in SHIFT_SHARES]
    return [shift for shift in shifts if start + shift >= (first_seen - start) / 2]


def _adjusted_for_u(events: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """The time at risk along s, with each row of the grid weighted by ``exp(slope * u)``.

    Without that, the loss of the old would pass for a hazard that falls. The slope maximizes Cox's
    partial likelihood, with the bins of s as risk sets. A weak penalty keeps it finite.
    """
    penalty = 0.01
    u = np.linspace(-1, 1, len(exposure))
    events_by_s = events.sum(axis=0)
    slope = 0.0
    for _ in range(8):  # Newton's steps
        sums = (np.exp(slope * u) * u ** np.arange(3)[:, None]) @ exposure  # of 1, u and u^2
        weighted = sums[0]
        mean_u, mean_square = sums[1:] / np.maximum(weighted, 1e-300)
        score = events.sum(axis=1) @ u - events_by_s @ mean_u - penalty * slope
        information = events_by_s @ (mean_square - mean_u**2) + penalty
        slope += np.clip(score / information, -2, 2)
    return weighted * exposure.sum() / weighted.sum()


def _along_s_alone(
    problems: Sequence[Problem], index: int, exposure: np.ndarray
) -> tuple[Problem, np.ndarray]:
    """The groups as one problem, without u or covariates and with this ``exposure`` (s,); and the
    crude rates (cause, s). Both end with the follow-up.
    """
    first = problems[0]
    bins = np.flatnonzero(exposure)[-1] + 1
    by_group = [[cause.events.sum(axis=0) for cause in problem.causes] for problem in problems]
    events = np.sum(by_group, axis=0)

    deaths = _deaths_along_s(problems, index) if first.causes[index].is_excess else None
    candidates = None
    incomplete = [problem.candidates for problem in problems if problem.candidates is not None]
    if not all(of_group.exact.all() for of_group in incomplete):
        unadjusted = np.sum([problem.exposure_of(index) for problem in problems], axis=(0, 1))
        factors = exposure / (unadjusted + 1e-300)
        candidates = Candidates.along_s(incomplete, factors[:bins])

    edges = first.s_edges[: bins + 1]
    along_s = Problem(
        u=np.zeros(1),
        s=midpoints_of(edges),
        s_edges=edges,
        exposure=exposure[None, :bins],
        causes=tuple(
            replace(
                cause, events=of_cause[None, :bins], people=None, cases=deaths, weight_scale=1.0
            )
            for cause, of_cause in zip(first.causes, events, strict=True)
        ),
        candidates=candidates,
    )
    # A tenth of an event more in each bin, at the overall rate, keeps every rate above 0.
    rates = (events + 0.1) / (exposure + 0.1 * exposure.sum() / events.sum())
    return along_s, rates[:, :bins]


def _deaths_along_s(problems: Sequence[Problem], index: int) -> EventCounts:
    """All the groups' deaths for an excess hazard, in one row and without covariates."""
    cells = []
    weights = []
    backgrounds = []
    for problem in problems:
        deaths = problem.causes[index].cases
        assert deaths is not None and deaths.background is not None
        cells.append(deaths.cell)
        weights.append(deaths.weight)
        backgrounds.append(deaths.background)
    bins = np.concatenate(cells) % len(problems[0].s)
    all_deaths = EventCounts(
        cell=bins,
        weight=np.concatenate(weights),
        pattern=np.zeros_like(bins),
        background=np.concatenate(backgrounds),
    )
    return condensed(all_deaths, problems[0].causes[index].level)


def _best_shift_and_peak(
    along_s: Problem,
    rates: np.ndarray,
    index: int,
    shifts: Sequence[float | None],
    peak: float | None,
) -> tuple[float | None, float | None]:
    """Of the ``shifts``, with the ``peak`` or without it, the pair with the highest marginal
    posterior for one cause's hazard along s alone.

    Summing over u makes each trial fit cheap, and keeps the choice apart from the bins of u, which
    change with the time unit. The other causes have these ``rates``.
    """
    cause = along_s.causes[index]
    axis = replace(cause.log_hazard.surface.s, high=along_s.s_edges[-1])

    @cache
    def deviance(shift: float | None, peak: float | None) -> float:
        model = LogHazard(Tensor(FLAT, replace(axis, shift=shift, peak=peak)))
        causes = list(along_s.causes)
        causes[index] = replace(cause, log_hazard=model)
        likelihood = replace(along_s, causes=tuple(causes)).likelihood(index, rates)
        return marginal_deviance(likelihood, cause.priors)

    if peak is not None:
        best = min(shifts, key=lambda shift: deviance(shift, peak))
        # Without a level of its own, a peak is followed best on the steepest scale: the last.
        if deviance(best, peak) < min(deviance(best, None), deviance(shifts[-1], None)):
            return best, peak
    return min(shifts, key=lambda shift: deviance(shift, None)), None


# The rules for flat bins.


def _unseen_bins(problems: Sequence[Problem], index: int) -> int:
    """How many bins at the start the data cannot see into: one, or all up to the first visits.

    Those have come when a few of the cause's intervals have ended, or half of them.
    """
    ended = np.zeros(len(problems[0].s))
    has_intervals = False
    for problem in problems:
        if (events := problem.candidates) is not None:
            of_cause = events.cause == index
            ended += np.bincount(events.last_bin[of_cause], events.weight[of_cause], len(ended))
            has_intervals |= not events.exact[of_cause].all()
    if not has_intervals:
        return 1
    enough = min(FEW_EVENTS / 2, ended.sum() / 2)
    return 1 + int(np.argmax(np.cumsum(ended) >= enough))


def _steep_bins(shift: float, edges: np.ndarray, events: np.ndarray, exposure: np.ndarray) -> int:
    """How many first bins must be flat, as the hazard changes too fast for them to show its course.

    The likelihood takes each bin at its midpoint. Where the log-hazard changes by d from one bin
    to the next, a smooth curve through the midpoints has an integral that is too large by a share
    of ``sinh(d/2) / (d/2) - 1``, or about ``d^2 / 24``, if the log-hazard is straight. That is
    doubled here, as one that falls so fast is also curved. Held constant within those bins, the
    hazard has exactly the integral that was fitted.
    """
    tested = min(MAX_FLAT_BINS, len(events) - 1)
    this = slice(tested)
    following = slice(1, tested + 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        log_rates = np.log((events + 0.5) / exposure)
        d = log_rates[following] - log_rates[this]
        variance_of_d = 1 / (events[following] + 0.5) + 1 / (events[this] + 0.5)
        # In standard errors of the count, and only for what d has beyond two of its own.
        errors = (d**2 - 4 * variance_of_d) / 12 * np.sqrt(events[this])
    is_wide_on_scale = np.diff(np.log(edges + shift))[this] > LEAST_LOG_WIDTH
    steep = np.flatnonzero(np.isfinite(errors) & (errors > MIDPOINT_ERROR) & is_wide_on_scale)
    if len(steep):
        return int(steep[-1]) + 2  # up to the bin that follows the last steep change
    # The likelihood sees nothing before the first midpoint, however much of the scale lies there.
    first_midpoint = (edges[0] + edges[1]) / 2
    return 1 if first_midpoint + shift > UNSEEN_GROWTH * (edges[0] + shift) else 0


def without_swings(estimate: Estimate, problem: Problem, cause: int) -> Estimate:
    """The estimate with flat bins up to the last one inside which its hazard swings.

    Between the midpoints, a spline that follows counts which leap from bin to bin can do anything,
    and so can its integral. It swings in a bin if the events at its mean hazard differ from those
    at its midpoint by ``SWING`` and by a standard error. If that happens past the first few bins,
    all are made flat, and the fit warns.
    """
    edges = problem.s_edges
    fractions = (np.arange(POINTS_IN_BIN) + 0.5) / POINTS_IN_BIN
    times = edges[:-1] + fractions[:, None] * np.diff(edges)  # (point, bin)
    rates = np.exp(capped(estimate.central_surface(problem.observed_u, times.ravel())))
    events = (rates.reshape(-1, *times.shape) * problem.exposure_of(cause)[:, None]).sum(axis=0)
    at_midpoint = events[POINTS_IN_BIN // 2]
    error = np.abs(events.mean(axis=0) - at_midpoint)
    swings = np.flatnonzero((error > SWING * at_midpoint) & (error > np.sqrt(at_midpoint + 1)))
    if not len(swings):
        return estimate

    axis = estimate.log_hazard.surface.s
    flat_bins = swings[-1] + 1
    if flat_bins > MAX_FLAT_BINS:
        flat = edges
        estimate = estimate.with_doubts({"swings": True})
    else:
        flat = edges[: max(flat_bins + 1, len(axis.flat))]
    model = estimate.log_hazard.on_scale(axis.shift, tuple(flat.tolist()))
    return replace(estimate, log_hazard=model)

"""Choose the scale on which the knots of s are equally spaced: s itself, or ``log(s + c)``."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np

from .._numbers import midpoints_of
from ..likelihoods.candidates import Candidates
from ..likelihoods.excess import condensed
from ..likelihoods.risk_sets import EventCounts
from ..terms.basis import FLAT
from ..terms.log_hazard import LogHazard
from ..terms.surfaces import Tensor
from .peaks import marginal_deviance, stands_out
from .problem import Problem
from .smoother import FEW_EVENTS

# The values of c to try, as shares of the follow-up.
SHARES = (0.3, 0.03, 0.003, 0.0003)
# A bin's count may differ from that at its midpoint's hazard by this many standard errors.
MIDPOINT_ERROR, MAX_FLAT_BINS = 0.25, 4


def resolved(problems: Sequence[Problem], choose: bool) -> list[Problem]:
    """Groups that are fitted together, with each cause on the scale that they share.

    "auto" means linear unless the data may ``choose``.
    """
    by_cause = []
    for place, causes in enumerate(zip(*(problem.causes for problem in problems), strict=True)):
        shift, flat, peak = _scale_of(problems, place, choose)
        if shift is not None or flat or peak:
            models = [cause.log_hazard.on_scale(shift, flat).with_peak(peak) for cause in causes]
            causes = tuple(replace(x, log_hazard=m) for x, m in zip(causes, models, strict=True))
        by_cause.append(causes)
    pairs = zip(problems, zip(*by_cause, strict=True), strict=True)
    return [replace(problem, causes=causes) for problem, causes in pairs]


def _scale_of(
    problems: Sequence[Problem], place: int, choose: bool
) -> tuple[float | None, tuple[float, ...], float | None]:
    """The ``shift``, ``flat`` and ``peak`` of one cause's axis."""
    edges, cause = problems[0].s_edges, problems[0].causes[place]
    counts = np.sum([problem.causes[place].events for problem in problems], axis=0)
    times = np.sum([problem.exposure for problem in problems], axis=0)
    events, exposure = counts.sum(axis=0), times.sum(axis=0)
    unseen = _first_bins(problems, place)

    shifts: list[float | None] = [None if isinstance(cause.s_scale, str) else cause.s_scale]
    if cause.s_scale == "auto" and choose and events.sum() >= FEW_EVENTS:
        shifts += _usable_shifts(edges[: np.flatnonzero(exposure)[-1] + 2], edges[unseen])
    peaks: list[float | None] = [None]
    may_peak = problems[0].may_peak and cause.log_hazard.surface.s.can_peak
    if may_peak and stands_out(events, exposure):
        peaks.append(float(edges[1]))
    shift, peak = shifts[0], None
    if len(shifts) * len(peaks) > 1:
        adjusted = exposure if cause.is_excess else _adjusted(counts, times)
        shift, peak = _best(*_along_s(problems, place, adjusted), place, shifts, peaks)
    if shift is not None and cause.s_scale == "auto":
        shift = float(f"{shift / edges[-1]:.2g}") * edges[-1]  # so as not to reveal the last exit

    flat: tuple[float, ...] = ()
    if shift is not None:
        first = int(peak is not None)  # a peak is level already
        flat = _flat_edges(shift, edges[first:], events[first:], exposure[first:])
        flat = (*edges[:first].tolist(), *flat) if flat else ()
    if unseen > 1:  # the data cannot show how steep it is there
        flat = max(flat, tuple(edges[: unseen + 1].tolist()), key=len)
    return shift, flat, peak


def _usable_shifts(edges: np.ndarray, seen: float) -> list[float]:
    """The values of c to try, if the hazard's course is first ``seen`` at this time.

    A c far below that would spend most of the knots where the data cannot see them.
    """
    shifts = [share * (edges[-1] - edges[0]) for share in SHARES]
    return [c for c in shifts if edges[0] + c >= (seen - edges[0]) / 2]


def _adjusted(events: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Time at risk along s, weighted by a log-linear effect of u, from Cox's partial likelihood.

    Without it, the loss of the old would pass for a hazard that falls.
    """
    x, slope, by_s = np.linspace(-1, 1, len(exposure)), 0.0, events.sum(axis=0)
    for _ in range(8):
        sums = (np.exp(slope * x) * x ** np.arange(3)[:, None]) @ exposure
        mean, square = sums[1:] / np.maximum(sums[0], 1e-300)
        score = events.sum(axis=1) @ x - by_s @ mean - 0.01 * slope
        slope += np.clip(score / (by_s @ (square - mean**2) + 0.01), -2, 2)
    return sums[0] * exposure.sum() / sums[0].sum()


def _first_bins(problems: Sequence[Problem], place: int) -> int:
    """How many bins the data cannot see into at the start: one, or up to the first visits."""
    ended, timed = np.zeros(len(problems[0].s)), False
    for events in filter(None, (problem.candidates for problem in problems)):
        own = events.cause == place
        ended += np.bincount(events.last_bin[own], events.weight[own], len(ended))
        timed |= not events.exact[own].all()
    return 1 + timed * int(np.argmax(np.cumsum(ended) >= min(FEW_EVENTS / 2, ended.sum() / 2)))


def _along_s(
    problems: Sequence[Problem], place: int, exposure: np.ndarray
) -> tuple[Problem, np.ndarray]:
    """The groups as one, on one time scale and with this ``exposure``; and the crude rates."""
    count, first = np.flatnonzero(exposure)[-1] + 1, problems[0]
    edges, deaths, candidates = first.s_edges[: count + 1], None, None
    events = np.sum([[x.events.sum(axis=0) for x in own.causes] for own in problems], axis=0)
    if first.causes[place].is_excess:
        cell, weight, background = (
            np.concatenate([getattr(own.causes[place].cases, name) for own in problems])
            for name in ("cell", "weight", "background")
        )
        deaths = EventCounts(cell % len(exposure), weight, 0 * cell, background=background)
        deaths = condensed(deaths, first.causes[place].level)
    parts = [own.candidates for own in problems if own.candidates]
    if not all(own.exact.all() for own in parts):
        factors = exposure / (np.sum([own.exposure for own in problems], axis=(0, 1)) + 1e-300)
        candidates = Candidates.along_s(parts, factors[:count])
    causes = tuple(
        replace(cause, events=own[None, :count], people=None, cases=deaths)
        for cause, own in zip(first.causes, events, strict=True)
    )
    middles = midpoints_of(edges)
    problem = Problem(np.zeros(1), middles, edges, exposure[None, :count], causes, None, candidates)
    rates = (events + 0.1) / (exposure + 0.1 * exposure.sum() / events.sum())
    return problem, rates[:, :count]


def _best(
    problem: Problem,
    rates: np.ndarray,
    place: int,
    shifts: list[float | None],
    peaks: list[float | None],
) -> tuple[float | None, float | None]:
    """The pair with the highest marginal posterior for one cause's hazard along s alone.

    Those counts are few, and unlike the bins of u they hardly depend on the time unit. The other
    causes have these ``rates``.
    """
    cause = problem.causes[place]
    axis = replace(cause.log_hazard.surface.s, high=problem.s_edges[-1])

    @cache
    def deviance(pair: tuple[float | None, float | None]) -> float:
        model = LogHazard(Tensor(FLAT, replace(axis, shift=pair[0], peak=pair[1])))
        causes = (replace(cause, log_hazard=model),) * len(rates)
        likelihood = replace(problem, causes=causes).likelihood(place, rates)
        return marginal_deviance(likelihood, cause.priors)

    best = min(product(shifts, peaks[-1:]), key=deviance)
    # Without a level of its own, a peak is followed best on the steepest scale, which is the last.
    if deviance(best) < min(deviance((best[0], None)), deviance((shifts[-1], None))):
        return best
    return min(product(shifts, [None]), key=deviance)


def _flat_edges(
    shift: float, edges: np.ndarray, events: np.ndarray, exposure: np.ndarray
) -> tuple[float, ...]:
    """The edges of the first bins, if the hazard changes too fast for them to show its course.

    The likelihood takes each bin at its midpoint. Where the log-hazard changes by d from one bin
    to the next, a smooth curve through the midpoints has an integral that is too large by a share
    of about ``d^2 / 12``. Held constant within those bins, it has exactly the one that was fitted.
    """
    some, more = slice(MAX_FLAT_BINS), slice(1, MAX_FLAT_BINS + 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        log_rates = np.log((events + 0.5) / exposure)
        changes = log_rates[more] - log_rates[:-1][some]
        noise = 1 / (events[more] + 0.5) + 1 / (events[:-1][some] + 0.5)
        errors = (changes**2 - 4 * noise) / 12 * np.sqrt(events[:-1][some])
    coarse = np.diff(np.log(edges + shift)) > 0.1
    steep = np.flatnonzero(np.isfinite(errors) & (errors > MIDPOINT_ERROR) & coarse[:-1][some])
    count = steep[-1] + 2 if len(steep) else int(edges[0] + shift < (edges[1] - edges[0]) / 2.2)
    return tuple(edges[: count + 1].tolist()) if count else ()

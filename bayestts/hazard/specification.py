"""Checks the arguments of ``HazardModel``, and turns them and the data into the solver's problems.

Most arguments are either common to the causes or a dict by cause. The ``resolve_`` functions give
one value for each cause, and ``make_problems`` then makes one ``Problem`` for each group.
"""

import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import finite_number, one_of
from .._errors import DataError
from ..data.binned import BinnedData
from ..data.bins.grid import TimeBins, UnequalBins
from ..data.covariates import CodedPeople
from ..data.time_checks import warn_of_mixed_units
from ..data.weighting import Weighting
from ..inference.problem import Cause, Problem
from ..io.columns import listing, plain
from ..likelihoods.candidates import Candidates
from ..likelihoods.excess import condensed
from ..likelihoods.open_group import OpenGroup
from ..likelihoods.steps import StepEvents
from ..terms.axes import check_size, resolve_axes
from ..terms.basis import FLAT
from ..terms.log_hazard import LogHazard
from ..terms.priors import Priors, as_priors, level
from ..terms.surfaces import KINDS, Surface, make_surface
from ..terms.term import Term

# The default segments along u and along s, unless there are fewer bins.
DEFAULT_U_SEGMENTS = 10
DEFAULT_S_SEGMENTS = 20
# An interval spans several bins, so a segment along s takes two, if that leaves this many.
FEWEST_FOR_INTERVALS = 10
# The c of log(s + c) must exceed this share of the range of s.
SMALLEST_SHIFT = 1e-9
# Counts need not be whole, so they are multiplied by this and rounded to key a random stream.
# Changing it would change the draws from every seed.
KEY_FACTOR = 7.001

# The values of log10 rho at which ``criterion`` is computed by default: -4 to 8 in halves.
DEFAULT_LOG10_RHO = tuple(np.arange(-4, 8.25, 0.5))
# The range of a user's own values, and the most of them along one axis.
LOWEST_LOG10_RHO = -8
HIGHEST_LOG10_RHO = 12
MAX_RHO_VALUES = 200

T = TypeVar("T")
# The number of segments along every axis, a pair (along u, along s), or None for the default.
Segments = int | Sequence[int] | None


def by_cause(
    value: T | Mapping[Any, T], name: str, table: BinnedData, default: T | None = None
) -> list[T | None]:
    """One value for each cause, from the argument ``name``, which may be a dict by cause.

    A cause that such a dict leaves out gets the ``default``.
    """
    if not isinstance(value, Mapping):
        return [value] * len(table.causes)
    given = {plain(cause): of_cause for cause, of_cause in value.items()}
    unknown = [cause for cause in given if cause not in table.causes]
    if unknown:
        raise DataError(
            f"{name} names {listing(unknown)}, but the causes are {listing(table.causes)}."
        )
    return [given.get(cause, default) for cause in table.causes]


def resolve_priors(
    priors: Priors | Mapping[Any, Any] | None, table: BinnedData
) -> tuple[Priors, ...]:
    """Each cause's priors. A dict holds either the fields of one ``Priors``, or priors by cause."""
    if isinstance(priors, Mapping):
        names_a_cause = any(plain(key) in table.causes for key in priors)
        holds_priors = all(isinstance(value, (Priors, Mapping)) for value in priors.values())
        if not names_a_cause and ("beta" in priors or not holds_priors):
            priors = as_priors(priors)
    return tuple(as_priors(of_cause) for of_cause in by_cause(priors, "priors", table))


def resolve_surfaces(
    table: BinnedData,
    surface: str | Mapping[Any, str],
    segments: Segments | Mapping[Any, Segments],
    degree: int,
    order: int,
) -> tuple[Surface, ...]:
    """Each cause's surface, with knots that are equally spaced until a time scale is chosen."""
    grid = table.grid
    bins: list[TimeBins] = [grid.s] if grid.u is None else [grid.u, grid.s]
    ranges = [(axis.low, axis.high) for axis in bins]
    defaults = _default_segments(table)
    kinds = by_cause(surface, "surface", table, "tensor")
    segments_by_cause = by_cause(segments, "segments", table)

    surfaces = []
    for asked_kind, cause_segments in zip(kinds, segments_by_cause, strict=True):
        kind = one_of(asked_kind, "surface", KINDS)
        if kind != "tensor" and grid.u is None:
            raise DataError(f"surface={kind!r} needs two time scales: give the data u= too.")
        if kind == "two_way":  # it adds u to s
            warn_of_mixed_units(table)
        axes = resolve_axes(ranges, cause_segments, defaults, degree, order)
        u_axis = FLAT if grid.u is None else replace(axes[0], shift=grid.u_shift)
        cause_surface = make_surface(kind, u_axis, axes[-1])
        check_size(cause_surface, cause_segments)
        surfaces.append(cause_surface)
    return tuple(surfaces)


def _default_segments(table: BinnedData) -> list[int]:
    """The default segments along u, if the data have it, and along s."""
    grid = table.grid
    along_s = min(DEFAULT_S_SEGMENTS, grid.s.count)
    if table.incomplete is not None and any(table.incomplete.in_intervals):
        along_s = min(along_s, max(FEWEST_FOR_INTERVALS, grid.s.count // 2))
    if grid.u is None:
        return [along_s]
    return [min(DEFAULT_U_SEGMENTS, grid.u.count), along_s]


def segments_for_visits(table: BinnedData) -> int | tuple[int, int]:
    """The default segments of hazards that are tied by a state seen at visits."""
    *along_u, along_s = _default_segments(table)
    along_s = min(along_s, FEWEST_FOR_INTERVALS)
    return (along_u[0], along_s) if along_u else along_s


def resolve_scales(
    s_scale: str | float | Mapping[Any, str | float], table: BinnedData
) -> list[str | float]:
    """Each cause's time scale: "auto", "linear" or the c of ``log(s + c)``."""
    smallest = SMALLEST_SHIFT * (table.grid.s.high - table.grid.s.low)
    scales: list[str | float] = []
    for scale in by_cause(s_scale, "s_scale", table, "auto"):
        if isinstance(scale, str) and scale in ("auto", "linear"):
            scales.append(scale)
        elif (
            isinstance(scale, Real)
            and not isinstance(scale, bool)
            and smallest < float(scale) < np.inf
        ):
            scales.append(float(scale))
        else:
            raise DataError(
                f's_scale must be "auto", "linear", or a positive number c, in the unit of s, for '
                f"knots that are equal in log(s + c); not {scale!r}."
            )
    return scales


def make_problems(
    table: BinnedData,
    surfaces: tuple[Surface, ...],
    priors: tuple[Priors, ...],
    scales: list[str | float],
    covariates: CodedPeople | None,
    pooled: bool,
) -> list[Problem]:
    """Each group's data and model as plain arrays. The three sequences are by cause."""
    table.require_counts()
    grid = table.grid
    coarse_bins = _coarse_bins(table, pooled)

    def make_cause(group: int, cause: int) -> Cause:
        terms: tuple[Term, ...] = ()
        people = None
        cases = None
        if covariates is not None:
            terms, people, cases = covariates.groups[group][cause]
        # A surface is centred on the crude log-rate, which pooled groups have in common.
        groups = slice(None) if pooled else group
        total_events = table.events[groups, cause].sum()
        log_rate = level(priors[cause], total_events, table.exposure[groups].sum())
        if table.background is not None:
            deaths = table.background.cases(group) if cases is None else cases
            cases = condensed(deaths, log_rate)
        return Cause(
            log_hazard=LogHazard(surfaces[cause], terms),
            priors=priors[cause],
            level=log_rate,
            events=table.events[group, cause],
            people=people,
            cases=cases,
            s_scale=scales[cause],
        )

    problems = [
        Problem(
            u=grid.fine_u,
            s=grid.s.midpoints,
            s_edges=grid.s.edges,
            exposure=table.exposure[group],
            causes=tuple(make_cause(group, cause) for cause in range(len(table.causes))),
            opening=_open_group(table, group),
            candidates=_candidates(table, covariates, group),
            steps=_step_events(table, covariates, group, coarse_bins[group]),
            may_peak=_may_peak(table),
            keeps_modes=table.has_design,
        )
        for group in range(len(table.groups))
    ]
    if table.weighting is None or table.weighting.unit is None:
        return problems
    return [
        _with_effective_counts(problem, table.weighting, slice(None) if pooled else group)
        for group, problem in enumerate(problems)
    ]


def _with_effective_counts(problem: Problem, weighting: Weighting, groups: int | slice) -> Problem:
    """The problem with its sampling weights scaled so that the counts are as noisy as Poisson's.

    The smoothing then suits the sample that there is. ``groups`` are those fitted with this one.
    """
    causes = [slice(None) if problem.shares_events else k for k in range(len(problem.causes))]
    problem = problem.with_scaled_weights([weighting.event_scale(groups, each) for each in causes])
    if problem.opening is None:
        return problem
    entrants = problem.opening.entrants * weighting.people_scale(groups)
    return replace(problem, opening=replace(problem.opening, entrants=entrants))


def _open_group(table: BinnedData, group: int) -> OpenGroup | None:
    """What the solver needs of a group's open last row of u, if there is one."""
    grid = table.grid
    if not grid.open or table.opening is None:
        return None
    return OpenGroup(
        rows=slice(*grid.open),
        grouping=grid.grouping,
        entrants=table.opening.entrants[group],
        waiting=table.opening.waiting[group],
        width=grid.s.widths,
    )


def _candidates(table: BinnedData, covariates: CodedPeople | None, group: int) -> Candidates | None:
    """A group's events that lie in an interval or have an unknown cause, if the data have any."""
    if table.incomplete is None:
        return None
    by_group = table.incomplete.candidates if covariates is None else covariates.candidates
    return by_group[group] if by_group else None  # a saved fit does not keep them


def _coarse_bins(table: BinnedData, pooled: bool) -> np.ndarray:
    """Which bins (group, s) need the exact likelihood of events that are known only to a step.

    Pooled groups all get it wherever one of them needs it.
    """
    shape = (len(table.groups), table.grid.s.count)
    if table.steps is None:
        return np.zeros(shape, dtype=bool)
    coarse = table.steps.coarse_bins(table.exposure)
    return np.broadcast_to(coarse.any(axis=0), shape) if pooled else coarse


def _step_events(
    table: BinnedData, covariates: CodedPeople | None, group: int, is_coarse: np.ndarray
) -> StepEvents | None:
    """A group's events that are known only to a step, in the bins of s that are marked coarse."""
    if table.steps is None or not is_coarse.any():
        return None
    if covariates is None:
        steps = table.steps.by_cell(group, is_coarse)
    else:
        steps = covariates.steps[group]
        bin_of_s = steps.cell % table.grid.s.count  # a cell is a position in the flat grid (u, s)
        steps = steps.take(is_coarse[bin_of_s])
    if table.background is None:
        return steps
    expected_deaths = table.background.expected[group].take(steps.cell)
    exposure = table.exposure[group].take(steps.cell)
    return replace(steps, background=expected_deaths / exposure)


def _may_peak(table: BinnedData) -> bool:
    """Whether the first bin may get a level of its own, for a share who have their event at once.

    It must start at 0, and either hold the events at time 0 or be the first step of rounded times.
    """
    has_events_at_zero = table.rounding.instant is not None
    is_first_step = bool(table.rounding.step and table.roles.get("default_bins"))
    return table.grid.s.low == 0 and (has_events_at_zero or is_first_step)


def seed_streams(table: BinnedData, seed: int) -> list[list[np.random.SeedSequence]]:
    """By group, a random stream for each cause and a last one for the group as a whole.

    A stream is keyed by its own counts, so the draws do not depend on the labels, on the order
    of the causes, or on which other groups are fitted.
    """
    times_used: Counter[int] = Counter()  # so that equal counts still get different streams

    def stream(counts: np.ndarray) -> np.random.SeedSequence:
        if isinstance(table.grid.s, UnequalBins):
            # Growing bins of s are the same in every time unit, but for an empty last one, while
            # those of u are not. So the key leaves both out.
            counts = np.trim_zeros(counts.sum(axis=0), "b")
        key = zlib.crc32(np.rint(counts * KEY_FACTOR).astype("<i8").tobytes())
        times_used[key] += 1
        return np.random.SeedSequence([seed, key, times_used[key]])

    by_group = []
    for events in table.events:
        streams = [stream(of_cause) for of_cause in events]
        streams.append(stream(events.sum(axis=0) + 1))  # the 1 sets it apart from an only cause
        by_group.append(streams)
    return by_group


def rho_values(values: ArrayLike | None, axis: str) -> np.ndarray:
    """A user's values of log10 rho along one axis of ``criterion``'s grid, or the default ones."""
    if values is None:
        return np.array(DEFAULT_LOG10_RHO)
    name = f"log10_rho_{axis}"
    checked = np.array([finite_number(value, name) for value in np.ravel(values)])
    is_in_range = (checked >= LOWEST_LOG10_RHO) & (checked <= HIGHEST_LOG10_RHO)
    if not 0 < len(checked) <= MAX_RHO_VALUES or not is_in_range.all():
        raise DataError(
            f"{name} takes 1 to {MAX_RHO_VALUES} values, from {LOWEST_LOG10_RHO} to "
            f"{HIGHEST_LOG10_RHO}."
        )
    return checked

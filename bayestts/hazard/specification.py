"""A hazard model's arguments, checked and resolved into one problem for each group."""

import zlib
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from .._arguments import finite_number, one_of
from .._errors import DataError
from ..data.binned import BinnedData
from ..data.bins.grid import TimeBins, UnequalBins
from ..data.covariates import CodedPeople
from ..data.time_checks import warn_of_mixed_units
from ..inference.problem import Cause, Problem
from ..io.columns import listing, plain
from ..likelihoods.excess import condensed
from ..likelihoods.open_group import OpenGroup
from ..likelihoods.steps import StepEvents
from ..terms.axes import check_size, resolve_axes
from ..terms.basis import FLAT
from ..terms.log_hazard import LogHazard
from ..terms.priors import Priors, as_priors, level
from ..terms.surfaces import KINDS, Surface, make_surface

DEFAULT_SEGMENTS = 10, 20
# An interval spans several bins, so a segment along s takes two, if that leaves this many.
FEWEST_FOR_INTERVALS = 10


def by_cause(value: Any, name: str, table: BinnedData, default: Any = None) -> list[Any]:
    """An argument that is either common to the causes or a dict by cause."""
    if not isinstance(value, Mapping):
        return [value] * len(table.causes)
    given = {plain(cause): own for cause, own in value.items()}
    if unknown := [cause for cause in given if cause not in table.causes]:
        raise DataError(
            f"{name} names {listing(unknown)}, but the causes are {listing(table.causes)}."
        )
    return [given.get(cause, default) for cause in table.causes]


def resolve_priors(priors: Any, table: BinnedData) -> tuple[Priors, ...]:
    common = False  # a dict may hold the fields of one ``Priors``, or one for each cause
    if isinstance(priors, Mapping) and not {*map(plain, priors)} & {*table.causes}:
        common = not all(isinstance(own, (Priors, Mapping)) for own in priors.values())
    return tuple(map(as_priors, by_cause(as_priors(priors) if common else priors, "priors", table)))


def resolve_surfaces(
    table: BinnedData, surface: Any, segments: Any, degree: Any, order: Any
) -> tuple[Surface, ...]:
    bins: list[TimeBins] = [x for x in (table.grid.u, table.grid.s) if x is not None]
    ranges = [(x.low, x.high) for x in bins]
    defaults = [
        min(most, x.count) for most, x in zip(DEFAULT_SEGMENTS[-len(bins) :], bins, strict=True)
    ]
    if table.incomplete and any(table.incomplete.in_intervals):
        defaults[-1] = min(defaults[-1], max(FEWEST_FOR_INTERVALS, table.grid.s.count // 2))
    surfaces = []
    for kind, own in zip(
        by_cause(surface, "surface", table, "tensor"),
        by_cause(segments, "segments", table),
        strict=True,
    ):
        if one_of(kind, "surface", KINDS) != "tensor" and table.grid.u is None:
            raise DataError(f"surface={kind!r} needs two time scales: give the data u= too.")
        if kind == "two_way":
            warn_of_mixed_units(table)
        axes = resolve_axes(ranges, own, defaults, degree, order)
        surfaces.append(make_surface(kind, axes[0] if len(axes) == 2 else FLAT, axes[-1]))
        check_size(surfaces[-1], own)
    return tuple(surfaces)


def resolve_scales(s_scale: Any, table: BinnedData) -> list[str | float]:
    """By cause: "auto", "linear" or the c of ``log(s + c)``."""
    scales = by_cause(s_scale, "s_scale", table, "auto")
    span = table.grid.s.high - table.grid.s.low
    for scale in scales:
        number = (
            isinstance(scale, Real)
            and not isinstance(scale, bool)
            and 1e-9 * span < float(scale) < np.inf
        )
        if not number and not (isinstance(scale, str) and scale in ("auto", "linear")):
            raise DataError(
                f's_scale must be "auto", "linear", or a positive number c, in the unit of s, for '
                f"knots that are equal in log(s + c); not {scale!r}."
            )
    return [scale if isinstance(scale, str) else float(scale) for scale in scales]


def make_problems(
    table: BinnedData,
    surfaces: tuple[Surface, ...],
    priors: tuple[Priors, ...],
    scales: list[str | float],
    covariates: CodedPeople | None,
    pooled: bool,
) -> list[Problem]:
    table.require_counts()
    grid, exposures, problems = table.grid, table.exposure, []
    coarse = _coarse_bins(table, pooled)
    listed = table.incomplete and (covariates or table.incomplete).candidates
    for group, exposure in enumerate(exposures):
        causes, together = [], slice(None) if pooled else group
        for cause, (surface, own, scale) in enumerate(zip(surfaces, priors, scales, strict=True)):
            terms, people, cases = (
                ((), None, None) if covariates is None else covariates.groups[group][cause]
            )
            centre = level(own, table.events[together, cause].sum(), exposures[together].sum())
            if table.background is not None:
                cases = condensed(cases or table.background.cases(group), centre)
            data = table.events[group, cause], people, cases
            causes.append(Cause(LogHazard(surface, terms), own, centre, *data, scale))
        opening = None
        if grid.open and table.opening is not None:
            entrants, waiting = table.opening.entrants[group], table.opening.waiting[group]
            opening = OpenGroup(slice(*grid.open), grid.grouping, entrants, waiting, grid.s.widths)
        bins = grid.fine_u, grid.s.midpoints, grid.s.edges
        candidates = listed[group] if listed else None
        problem = Problem(*bins, exposure, tuple(causes), opening, candidates)
        steps = _step_events(table, covariates, group, coarse[group])
        problems.append(replace(problem, steps=steps, may_peak=_may_peak(table)))
    return problems


def _coarse_bins(table: BinnedData, pooled: bool) -> np.ndarray:
    """Which bins (group, s) need the exact likelihood of a step."""
    shape = len(table.groups), table.grid.s.count
    if table.steps is None:
        return np.zeros(shape, dtype=bool)
    coarse = table.steps.coarse_bins(table.exposure)
    return np.broadcast_to(coarse.any(axis=0), shape) if pooled else coarse


def _step_events(
    table: BinnedData, covariates: CodedPeople | None, group: int, bins: np.ndarray
) -> StepEvents | None:
    """A group's events that are known only to a step, in those ``bins`` of s."""
    if table.steps is None or not bins.any():
        return None
    if covariates is None:
        steps = table.steps.by_cell(group, bins)
    else:
        steps = covariates.steps[group]
        steps = steps.take(bins[steps.cell % len(bins)])
    if table.background is None:
        return steps
    expected, time = (
        x[group].take(steps.cell) for x in (table.background.expected, table.exposure)
    )
    return replace(steps, background=expected / time)


def _may_peak(table: BinnedData) -> bool:
    """Whether the first bin is the instant or the step in which a share may go at once."""
    is_first_step = bool(table.rounding.step and table.roles.get("default_bins"))
    return table.grid.s.low == 0 and (table.rounding.instant is not None or is_first_step)


def seed_streams(table: BinnedData, seed: int) -> list[list[np.random.SeedSequence]]:
    """By group, a stream for each cause and a last one for the group as a whole.

    A stream is keyed by its own counts, so the draws do not depend on the labels, on the order
    of the causes, or on which other groups are fitted. Growing bins are the same in every time
    unit, but for those of u and the empty last one, so their key leaves these out.
    """
    seen: Counter[int] = Counter()

    def stream(counts: np.ndarray) -> np.random.SeedSequence:
        if isinstance(table.grid.s, UnequalBins):
            counts = np.trim_zeros(counts.sum(axis=0), "b")
        key = zlib.crc32(np.rint(counts * 7.001).astype("<i8").tobytes())
        seen[key] += 1
        return np.random.SeedSequence([seed, key, seen[key]])

    return [[*map(stream, events), stream(events.sum(axis=0) + 1)] for events in table.events]


def rho_values(values: Any, axis: str) -> np.ndarray:
    """A user's values of log10 rho along one axis of a grid."""
    if values is None:
        return np.arange(-4, 8.25, 0.5)
    checked = np.array([finite_number(x, f"log10_rho_{axis}") for x in np.ravel(values)])
    if not 0 < len(checked) <= 200 or checked.min() < -8 or checked.max() > 12:
        raise DataError(f"log10_rho_{axis} takes 1 to 200 values, from -8 to 12.")
    return checked

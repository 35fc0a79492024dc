"""A quantity at points for the central coefficients and every draw, a block at a time."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from .._numbers import batches
from .._quantities import CRUDE, HAZARDS, INSTANT, QUANTITIES
from ..data.bins.grid import UnequalBins
from ..inference.algebra.threads import one_thread
from ..inference.estimate import Estimate
from ..results import intervals
from ..results.hazard_draws import HazardDraws
from . import crude
from .integrals import GAUSS_POINTS, Steps, integrate, positions_of
from .points import Points

T = TypeVar("T")
Part = TypeVar("Part")

MAX_THREADS = 4
DRAW_CHUNK = 1280
# Numbers in a block's working arrays (sized for the processor's cache) and in its result.
WORK_SIZE, RESULT_SIZE = 200_000, 2_000_000
MIN_STEPS, MIN_STEPS_PER_SEGMENT = 40, 3


@dataclass(frozen=True)
class Block:
    """Some of the points. Those with the same u and covariates lie on one line along s."""

    index: np.ndarray
    s: np.ndarray
    line: np.ndarray
    u: np.ndarray
    setting: np.ndarray

    @classmethod
    def grid(cls, u: np.ndarray, setting: np.ndarray, s: np.ndarray) -> Self:
        """Each of these lines at every time."""
        line = np.repeat(np.arange(len(u)), len(s))
        return cls(np.arange(len(line)), np.tile(s, len(u)), line, u, setting)

    def at(self, s: np.ndarray) -> Self:
        """The same lines, each at all of these times."""
        line = np.repeat(np.arange(self.line[-1] + 1), len(s))
        return replace(self, index=np.arange(len(line)), s=np.resize(s, len(line)), line=line)


def step_edges(hazards: HazardDraws, group: int) -> np.ndarray:
    """A group's own steps of integration, which follow the knots of every cause."""
    models = [estimate.log_hazard for estimate in hazards.estimates[group]]
    axes, bins = [model.surface.s for model in models], hazards.table.grid.s
    segments = max(axis.segments for axis in axes)
    each = max(MIN_STEPS_PER_SEGMENT, -(-MIN_STEPS // segments))
    jumps = [x for model in models for term in model.terms for x in term.breaks]
    jumps += [axis.peak for axis in axes if axis.peak is not None]
    if not jumps and all(axis.shift is None for axis in axes):
        return np.linspace(bins.low, bins.high, segments * each + 1)
    ends = np.unique(np.concatenate([jumps, *(x.flat for x in axes), *(x.knots for x in axes)]))
    ends = ends[np.diff(ends, prepend=-np.inf) > 1e-9 * ends]
    # Each piece gets its share of the steps of the shortest segment that it lies in.
    shares = np.max([np.diff(np.interp(ends, x.knots, range(len(x.knots)))) for x in axes], axis=0)
    counts = np.ceil(shares * each - 1e-6).clip(1)
    return np.interp(np.arange(counts.sum() + 1), np.append(0, np.cumsum(counts)), ends)


def blocks(hazards: HazardDraws, points: Points) -> Iterator[Block]:
    order = np.lexsort((points.u, points.setting))
    u, setting = points.u[order], points.setting[order]
    fresh = np.append(True, (np.diff(u) != 0) | (np.diff(setting) != 0))[: len(u)]
    line, heads = np.cumsum(fresh) - 1, np.append(np.flatnonzero(fresh), len(u))
    causes, width = len(hazards.table.causes), hazards.width
    work = 2 * len(step_edges(hazards, 0)) * causes * min(width, DRAW_CHUNK)
    most_lines = int(np.clip(WORK_SIZE // work, 1, 128))
    most_points = int(np.clip(RESULT_SIZE // (causes * width), 1, 8192))
    start = 0
    while start < len(order):
        stop = min(heads[min(line[start] + most_lines, len(heads) - 1)], start + most_points)
        index, own = order[start:stop], heads[line[start] : line[stop - 1] + 1]
        yield Block(index, points.s[index], line[start:stop] - line[start], u[own], setting[own])
        start = stop


def in_threads(work: Callable[[Part], T], parts: list[Part]) -> Iterator[tuple[Part, T]]:
    """Every part with its ``work``, in order. NumPy frees the interpreter, so threads help."""
    threads = min(MAX_THREADS, os.cpu_count() or 1, len(parts) // 4)
    # glibc hands freed memory straight back, and faulting it in again for each block took a third
    # of the time. It keeps as much as twice the largest array that it has freed.
    np.empty(RESULT_SIZE)
    with one_thread():
        if threads < 2:
            yield from zip(parts, map(work, parts), strict=True)
            return
        with ThreadPoolExecutor(threads) as pool:
            for some in batches(len(parts), 16 * threads):  # few results wait at a time
                yield from zip(parts[some], pool.map(work, parts[some]), strict=True)


def _columns(estimate: Estimate, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The surface's coefficients, all the parameters, and the smoothing sds, with the draws last.

    The centre comes first, with sds of 0: its new levels are typical. It also stands in for the
    spare draws that only other causes or groups have.
    """
    model, count = estimate.log_hazard, len(estimate.flat_draws)
    draws, sds = np.tile(estimate.centre, (width, 1)), np.zeros((width, len(model.axes)))
    draws[1 : 1 + count] = estimate.flat_draws
    sds[1 : 1 + count] = model.to_sd(estimate.log_rho_draws.reshape(-1, len(model.axes)))
    if estimate.extra_draws is not None and estimate.extra_log_rho is not None:
        draws[1 + count :], sds[1 + count :] = (
            estimate.extra_draws,
            model.to_sd(estimate.extra_log_rho),
        )
    surface = model.surface.unflatten(draws[:, : model.surface.size])
    return np.moveaxis(surface, 0, -1), draws.T, sds.T


def estimates(
    hazards: HazardDraws, groups: Sequence[int], values: np.ndarray, mean: bool
) -> np.ndarray:
    """From values (cause, ..., width) that rest on these groups: the centre's, if it is typical.

    Otherwise a probability or a time has the ``mean`` of its draws, which keeps their sums. A
    hazard or a ratio has their median.
    """
    untypical = np.asarray(hazards.untypical[list(groups)].any(axis=0))
    if not untypical.any():
        return values[..., 0]
    if mean:
        return values[..., 1:].mean(axis=-1, dtype=float)
    own = untypical.reshape(-1, *[1] * (values.ndim - 2)) if len(values) == len(untypical) else True
    return np.where(own, np.median(values[..., 1:], axis=-1), values[..., 0])


def summary_of(
    hazards: HazardDraws, group: int, quantity: str, values: np.ndarray, prob: float
) -> np.ndarray:
    """(variable, cause, ...) from a group's values (cause, ..., width)."""
    estimate = estimates(hazards, [group], values, quantity not in HAZARDS)
    return intervals.from_draws(estimate, values[..., hazards.drawn], prob)


class Evaluator:
    """One group's surfaces, at the covariate settings in the rows of ``x``.

    It may keep to ``only`` some positions along the hazards' ``width``.
    """

    def __init__(
        self, hazards: HazardDraws, group: int, x: np.ndarray, given: float, only: Any = slice(None)
    ) -> None:
        self._hazards, self._group, self._x, self._given = hazards, group, x, given
        self._estimates = hazards.estimates[group]
        columns = [[x[..., only] for x in _columns(own, hazards.width)] for own in self._estimates]
        self.width = columns[0][0].shape[-1]
        self._chunks = [
            [[x[..., some].copy() for x in own] for own in columns]
            for some in batches(self.width, DRAW_CHUNK)
        ]
        self._steps = UnequalBins(tuple(step_edges(hazards, group)))

    def _log_hazards(self, block: Block, s: np.ndarray) -> Iterator[np.ndarray]:
        """(cause, line, s, draw) for each chunk of draws."""
        x = self._x[block.setting]
        for chunk in self._chunks:
            eta = np.empty((len(chunk), len(block.u), len(s), chunk[0][0].shape[-1]))
            for own, estimate, (surface, draws, sds) in zip(
                eta, self._estimates, chunk, strict=True
            ):
                own[:] = estimate.log_hazard.surface.along(surface, block.u, s)
                for term, place, axes in estimate.log_hazard.placed:
                    if not term.in_surface:
                        own += term.along(draws[place], sds[axes], x, block.u, s)
            yield eta

    def values(self, quantity: str, block: Block) -> np.ndarray:
        """(cause, point, width); an overall quantity has a single "cause"."""
        if quantity in CRUDE:
            times, time = np.unique(block.s, return_inverse=True)
            integrals = self.crude_integrals(times)
            expected = self._expected_survival(block, integrals.nodes)
            net = self.net_survival(block, integrals.nodes)
            return np.maximum(integrals(quantity, expected, net)[:, block.line, time], 0)
        if derive := QUANTITIES[quantity].derive:
            return derive(lambda name: self.values(name, block), (block.s - self._given)[:, None])
        if quantity in INSTANT:
            s, place = np.unique(block.s, return_inverse=True)
            parts = [eta[:, block.line, place] for eta in self._log_hazards(block, s)]
            eta = np.concatenate(parts, axis=-1)
            return eta if quantity == "log_hazard" else np.exp(np.minimum(eta, 300.0))
        start, position = float(self._steps.position(self._given)), self._steps.position(block.s)
        first, last = (min(int(x), self._steps.count - 1) for x in (start, position.max()))
        widths = self._steps.widths[first : last + 1]
        parts = [
            integrate(quantity, steps, start - first, block.line, position - first, widths)
            for steps in self._hazard_steps(block, first, last)
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    def _hazard_steps(self, block: Block, first: int, last: int) -> Iterator[Steps]:
        """From the ``first`` step to the ``last``, for each chunk of draws."""
        nodes = self._steps.at(np.add.outer(GAUSS_POINTS, np.arange(first, last + 1)).ravel())
        for eta in self._log_hazards(block, nodes):
            eta += np.log(np.tile(self._steps.widths[first : last + 1], 2) / 2)[:, None]
            # Only wild draws, far from any data, reach these limits; they keep the shares finite.
            halves = np.exp(np.clip(eta, -200.0, 200.0, out=eta), out=eta)
            yield Steps(*np.split(halves, 2, axis=2))

    def times_of(self, block: Block, cumulative: np.ndarray) -> np.ndarray:
        """When each point's line reaches a ``cumulative`` hazard of all causes: (point, width).

        It is infinite where that is beyond the bins.
        """
        start, last = float(self._steps.position(self._given)), self._steps.count - 1
        first = min(int(start), last)
        parts = [
            positions_of(steps, start - first, block.line, cumulative)
            for steps in self._hazard_steps(block, first, last)
        ]
        return self._steps.at(first + np.concatenate(parts, axis=-1))

    def net_survival(self, block: Block, s: np.ndarray) -> np.ndarray:
        """(line, s, width)."""
        return self.values("survival", block.at(s)).reshape(block.line[-1] + 1, len(s), -1)

    def _expected_survival(self, block: Block, s: np.ndarray) -> np.ndarray:
        paths = self.mortality.paths(block.u, self._x[block.setting])
        return self.mortality.survival(paths, s)[..., None]

    @cached_property
    def mortality(self) -> crude.Mortality:
        return crude.Mortality(self._hazards, self._group)

    def crude_integrals(self, times: np.ndarray) -> crude.Integrals:
        return crude.Integrals(self._steps.edges, self._given, times)

    def summary(self, quantity: str, block: Block, prob: float) -> np.ndarray:
        """(variable, cause, point). A single Gaussian gives the hazard's error without draws."""
        models = [estimate.log_hazard for estimate in self._estimates]
        codes = [term.columns[0] for x in models for term, _, _ in x.random_effects]
        new_levels = (self._x[block.setting][:, codes] < 0).any()
        if quantity not in INSTANT or self._estimates[0].covariance is None or new_levels:
            values = self.values(quantity, block)
            return summary_of(self._hazards, self._group, quantity, values, prob)
        results = []
        for estimate in self._estimates:
            x = self._x[block.setting[block.line]]
            rows = estimate.log_hazard.rows(x, block.u[block.line], block.s)
            sd = np.sqrt(np.maximum(np.vecdot(rows @ estimate.covariance, rows), 0))
            result = intervals.from_normal(rows @ estimate.centre, sd, prob)
            if quantity == "hazard":
                result = np.exp(np.minimum(result, 300.0))
                result[1] = result[0] * sd
            results.append(result)
        return np.stack(results, axis=1)

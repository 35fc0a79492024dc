"""A quantity at points, for the centre and every draw, a block of points at a time.

The draws at all the points would seldom fit in memory. So ``blocks`` cuts the points into blocks,
``in_threads`` shares those among the cores, and an ``Evaluator`` gives the values in one block.

Values are arrays (layer, point, width). A *layer* is a cause; a quantity of all causes, such as
survival, has one. The *width* holds the centre, the draws and any extra draws. Integrals run over
*steps*: short pieces of s without a knot or a jump inside, each with two Gauss points. A *crude*
quantity also counts the deaths that a life table expects.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self, TypeAlias, TypeVar

import numpy as np

from .._numbers import batches
from .._quantities import CRUDE, INSTANT, QUANTITIES
from ..data.bins.grid import UnequalBins
from ..inference.algebra.threads import one_thread
from ..inference.estimate import Estimate
from ..results import intervals
from ..results.hazard_draws import HazardDraws
from .crude import Mortality
from .crude_integrals import CrudeIntegrals
from .integrals import GAUSS_POINTS, Steps, integrate, positions_of, step_edges
from .points import Points
from .summaries import summary_of

Task = TypeVar("Task")
Result = TypeVar("Result")
# Some positions along the width, of which 0 is the centre.
DrawPositions: TypeAlias = np.ndarray | list[int]

# The most threads, however many cores there are.
MAX_THREADS = 4
# A thread is started only if there are this many tasks for it.
MIN_TASKS_PER_THREAD = 4
# Each thread is handed this many tasks at a time, so that few results wait to be collected.
QUEUED_TASKS_PER_THREAD = 16
# The most draws that are worked on at once. The default 1,000 and the centre fit in one chunk.
DRAW_CHUNK = 1280
# The numbers in one of a block's working arrays, which are sized for the processor's cache.
WORK_SIZE = 200_000
# The numbers in a block's result.
RESULT_SIZE = 2_000_000
# The most lines in a block, however few the draws are.
MAX_BLOCK_LINES = 128
# The most points in a block, however few the draws are.
MAX_BLOCK_POINTS = 8192
# A log-hazard is cut off here before its exponential is taken, which would otherwise overflow.
MAX_LOG_HAZARD = 300.0
# The log of a step's cumulative hazard is kept within this of 0, so that the causes' shares are
# finite. Only wild draws, far from any data, reach the limit.
MAX_LOG_MASS = 200.0


@dataclass(frozen=True)
class Block:
    """Some of the points. Those with the same u and covariates lie on one line along s.

    Attributes
    ----------
    index, s, line
        By point: its place among all the points, its time, and its line, in rising order.
    u, setting
        By line: its u, and its row of the covariates' matrix.
    """

    index: np.ndarray
    s: np.ndarray
    line: np.ndarray
    u: np.ndarray
    setting: np.ndarray

    @classmethod
    def grid(cls, u: np.ndarray, setting: np.ndarray, s: np.ndarray) -> Self:
        """Make a block with each of these lines at each of the times ``s``."""
        line = np.repeat(np.arange(len(u)), len(s))
        return cls(
            index=np.arange(len(line)), s=np.tile(s, len(u)), line=line, u=u, setting=setting
        )

    @property
    def line_count(self) -> int:
        return self.line[-1] + 1

    def at(self, s: np.ndarray) -> Self:
        """Return the same lines, each at all of the times ``s``."""
        line = np.repeat(np.arange(self.line_count), len(s))
        return replace(self, index=np.arange(len(line)), s=np.resize(s, len(line)), line=line)


def blocks(hazards: HazardDraws, points: Points) -> Iterator[Block]:
    """Cut the points into blocks. Those of one line stay together, as they share most work."""
    order = np.lexsort((points.u, points.setting))
    u = points.u[order]
    setting = points.setting[order]
    starts_a_line = np.ones(len(order), dtype=bool)
    starts_a_line[1:] = (np.diff(u) != 0) | (np.diff(setting) != 0)
    line = np.cumsum(starts_a_line) - 1
    line_starts = np.append(np.flatnonzero(starts_a_line), len(order))
    line_count = len(line_starts) - 1

    causes = len(hazards.table.causes)
    nodes = len(GAUSS_POINTS) * len(step_edges(hazards, 0))
    numbers_per_line = nodes * causes * min(hazards.width, DRAW_CHUNK)
    most_lines = int(np.clip(WORK_SIZE // numbers_per_line, 1, MAX_BLOCK_LINES))
    most_points = int(np.clip(RESULT_SIZE // (causes * hazards.width), 1, MAX_BLOCK_POINTS))

    start = 0
    while start < len(order):
        first_line = line[start]
        end_of_lines = line_starts[min(first_line + most_lines, line_count)]
        stop = min(end_of_lines, start + most_points)
        index = order[start:stop]
        first_points = line_starts[first_line : line[stop - 1] + 1]
        yield Block(
            index=index,
            s=points.s[index],
            line=line[start:stop] - first_line,
            u=u[first_points],
            setting=setting[first_points],
        )
        start = stop


def in_threads(work: Callable[[Task], Result], tasks: list[Task]) -> Iterator[tuple[Task, Result]]:
    """Yield each task with the result of its ``work``, in order.

    NumPy frees the interpreter while it computes, so threads help.
    """
    threads = min(MAX_THREADS, os.cpu_count() or 1, len(tasks) // MIN_TASKS_PER_THREAD)
    # glibc hands freed memory straight back, and faulting it in again for each block took a third
    # of the time. But it keeps as much as twice the largest array that it has freed, so free one.
    np.empty(RESULT_SIZE)
    with one_thread():
        if threads < 2:
            yield from zip(tasks, map(work, tasks), strict=True)
            return
        with ThreadPoolExecutor(threads) as pool:
            for batch in batches(len(tasks), QUEUED_TASKS_PER_THREAD * threads):
                yield from zip(tasks[batch], pool.map(work, tasks[batch]), strict=True)


class ParameterDraws(NamedTuple):
    """One cause's coefficients, with the draws along the last axis.

    ``parameters`` (parameter, draw) has them all, and ``surface`` has the surface's own, in
    its shape. ``sds`` (smoothing parameter, draw) are needed to draw new random levels.
    """

    surface: np.ndarray
    parameters: np.ndarray
    sds: np.ndarray

    @classmethod
    def of(cls, estimate: Estimate, width: int) -> Self:
        """Lay out the centre, the draws and any extra draws along the ``width``.

        The centre has sds of 0, so that its new levels are typical ones. It also stands in for the
        extra draws that only other causes or groups have.
        """
        model = estimate.log_hazard
        parameters = np.tile(estimate.centre, (width, 1))
        sds = np.zeros((width, len(model.axes)))
        first_extra = 1 + len(estimate.flat_draws)
        parameters[1:first_extra] = estimate.flat_draws
        sds[1:first_extra] = model.to_sd(estimate.log_rho_draws.reshape(-1, len(model.axes)))
        if estimate.extra_draws is not None and estimate.extra_log_rho is not None:
            parameters[first_extra:] = estimate.extra_draws
            sds[first_extra:] = model.to_sd(estimate.extra_log_rho)
        surface = model.surface.unflatten(parameters[:, : model.surface.size])
        return cls(np.moveaxis(surface, 0, -1), parameters.T, sds.T)

    def take(self, draws: DrawPositions | slice) -> "ParameterDraws":
        """Copy some of the draws, so that they lie together in memory."""
        return ParameterDraws(*(array[..., draws].copy() for array in self))


class Evaluator:
    """Gives the quantities of one group's hazards, for the settings in the rows of ``x``.

    They are conditional on being event-free at the time ``given``. The evaluator may keep to
    ``only`` some positions along the hazards' width, and its own ``width`` is then their number.
    """

    def __init__(
        self,
        hazards: HazardDraws,
        group: int,
        x: np.ndarray,
        given: float,
        only: DrawPositions | None = None,
    ) -> None:
        self._hazards = hazards
        self._group = group
        self._x = x
        self._given = given
        self._estimates = hazards.estimates[group]
        self._steps = UnequalBins(tuple(step_edges(hazards, group)))
        self.width = hazards.width if only is None else len(only)

        by_cause = [ParameterDraws.of(estimate, hazards.width) for estimate in self._estimates]
        # The parameters, by chunk of the draws and then by cause.
        self._chunks: list[list[ParameterDraws]] = []
        for chunk in batches(self.width, DRAW_CHUNK):
            positions = chunk if only is None else only[chunk]
            self._chunks.append([draws.take(positions) for draws in by_cause])

    def values(self, quantity: str, block: Block) -> np.ndarray:
        """Return the quantity at the block's points, as (layer, point, width)."""
        if quantity in CRUDE:
            return self._crude_values(quantity, block)
        derive = QUANTITIES[quantity].derive
        if derive is not None:
            elapsed = (block.s - self._given)[:, None]
            return derive(partial(self.values, block=block), elapsed)
        if quantity in INSTANT:
            return self._instant_values(quantity, block)
        return self._integrated_values(quantity, block)

    def summary(self, quantity: str, block: Block, prob: float) -> np.ndarray:
        """Return the estimates, sds and limits at the block's points: (variable, layer, point)."""
        is_gaussian = self._estimates[0].covariance is not None
        if quantity in INSTANT and is_gaussian and not self._has_new_levels(block):
            return self._gaussian_summary(quantity, block, prob)
        return summary_of(self._hazards, self._group, quantity, self.values(quantity, block), prob)

    def times_of(self, block: Block, cumulative: np.ndarray) -> np.ndarray:
        """Return when (point, width) each point's line reaches its ``cumulative`` hazard.

        That is the hazard of all causes. The time is infinite where it lies beyond the bins.
        """
        start = float(self._steps.position(self._given))
        last = self._steps.count - 1
        first = min(int(start), last)
        by_chunk = [
            positions_of(steps, start - first, block.line, cumulative)
            for steps in self._hazard_steps(block, first, last)
        ]
        return self._steps.at(first + np.concatenate(by_chunk, axis=-1))

    def net_survival(self, block: Block, s: np.ndarray) -> np.ndarray:
        """Return survival under the fitted hazards alone, at the times ``s``: (line, s, width)."""
        return self.values("survival", block.at(s)).reshape(block.line_count, len(s), -1)

    @cached_property
    def mortality(self) -> Mortality:
        """The life table as this group's people meet it."""
        return Mortality(self._hazards, self._group)

    def crude_integrals(self, times: np.ndarray) -> CrudeIntegrals:
        """Return the rule of integration for crude quantities up to these times."""
        return CrudeIntegrals(self._steps.edges, self._given, times)

    def _log_hazards(self, block: Block, s: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the lines' log-hazards (cause, line, s, draw), for each chunk of the draws."""
        x = self._x[block.setting]
        for chunk in self._chunks:
            draw_count = chunk[0].parameters.shape[-1]
            log_hazards = np.empty((len(chunk), len(block.u), len(s), draw_count))
            for of_cause, estimate, draws in zip(log_hazards, self._estimates, chunk, strict=True):
                model = estimate.log_hazard
                of_cause[:] = model.surface.along(draws.surface, block.u, s)
                for term, place, axes in model.placed:
                    if not term.in_surface:
                        coefficients = draws.parameters[place]
                        of_cause += term.along(coefficients, draws.sds[axes], x, block.u, s)
            yield log_hazards

    def _instant_values(self, quantity: str, block: Block) -> np.ndarray:
        """Return the hazard or its log."""
        times, time_of_point = np.unique(block.s, return_inverse=True)
        by_chunk = [grid[:, block.line, time_of_point] for grid in self._log_hazards(block, times)]
        log_hazards = np.concatenate(by_chunk, axis=-1)
        if quantity == "log_hazard":
            return log_hazards
        return np.exp(np.minimum(log_hazards, MAX_LOG_HAZARD))

    def _integrated_values(self, quantity: str, block: Block) -> np.ndarray:
        """Integrate over just the steps from that of ``given`` to that of the latest point."""
        start = float(self._steps.position(self._given))
        position = self._steps.position(block.s)
        first = min(int(start), self._steps.count - 1)
        last = min(int(position.max()), self._steps.count - 1)
        widths = self._steps.widths[first : last + 1]
        by_chunk = [
            integrate(quantity, steps, start - first, block.line, position - first, widths)
            for steps in self._hazard_steps(block, first, last)
        ]
        return by_chunk[0] if len(by_chunk) == 1 else np.concatenate(by_chunk, axis=-1)

    def _hazard_steps(self, block: Block, first: int, last: int) -> Iterator[Steps]:
        """Yield the steps from the ``first`` to the ``last``, for each chunk of the draws."""
        # All the steps' early Gauss points come first, and then all the late ones.
        nodes = self._steps.at(np.add.outer(GAUSS_POINTS, np.arange(first, last + 1)).ravel())
        log_half_widths = np.log(np.tile(self._steps.widths[first : last + 1], 2) / 2)
        for logs in self._log_hazards(block, nodes):
            logs += log_half_widths[:, None]
            np.clip(logs, -MAX_LOG_MASS, MAX_LOG_MASS, out=logs)
            early, late = np.split(np.exp(logs, out=logs), 2, axis=2)
            yield Steps(early, late)

    def _crude_values(self, quantity: str, block: Block) -> np.ndarray:
        """Return a quantity that also counts the deaths of the life table."""
        times, time_of_point = np.unique(block.s, return_inverse=True)
        integrals = self.crude_integrals(times)
        expected = self._expected_survival(block, integrals.nodes)
        net = self.net_survival(block, integrals.nodes)
        values = integrals.values(quantity, expected, net)
        return np.maximum(values[:, block.line, time_of_point], 0)

    def _expected_survival(self, block: Block, s: np.ndarray) -> np.ndarray:
        """Return the life table's survival (line, s, 1), which is the same in every draw."""
        paths = self.mortality.paths(block.u, self._x[block.setting])
        return self.mortality.survival(paths, s)[..., None]

    def _has_new_levels(self, block: Block) -> bool:
        """Whether a line has a random level that was not fitted. Those have negative codes."""
        columns = []
        for estimate in self._estimates:
            columns += [term.columns[0] for term, _, _ in estimate.log_hazard.random_effects]
        return bool((self._x[block.setting][:, columns] < 0).any())

    def _gaussian_summary(self, quantity: str, block: Block, prob: float) -> np.ndarray:
        """Summarize a hazard or its log without draws, where the fit is a single Gaussian.

        With a point's row b of the design and the covariance V, the log-hazard has the variance
        b V b'. The hazard's limits are the exponentials of its, and its sd is by the delta method.
        """
        x = self._x[block.setting[block.line]]
        by_cause = []
        for estimate in self._estimates:
            rows = estimate.log_hazard.rows(x, block.u[block.line], block.s)
            sd = np.sqrt(np.maximum(np.vecdot(rows @ estimate.covariance, rows), 0))
            summary = intervals.from_normal(rows @ estimate.centre, sd, prob)
            if quantity == "hazard":
                hazard, _, lower, upper = np.exp(np.minimum(summary, MAX_LOG_HAZARD))
                summary = np.stack([hazard, hazard * sd, lower, upper])
            by_cause.append(summary)
        return np.stack(by_cause, axis=1)

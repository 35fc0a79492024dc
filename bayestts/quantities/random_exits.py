"""Random times and causes of events, from the hazards of some of a fit's draws.

Someone at risk from s0 has their event when the cumulative hazard of all causes has grown by a
standard exponential E:

    sum over k of H_k(T) - H_k(s0) = E.

Its cause is k with the probability h_k(T) / sum h(T). To integrate everyone's own hazards in every
draw would take long. So people with nearly the same u, and the same covariates whose effects vary,
share one *line* of hazards, which each multiplies by their own hazard ratios.
"""

from typing import NamedTuple

import numpy as np

from .._numbers import batches
from ..results.hazard_draws import HazardDraws
from .evaluation import DRAW_CHUNK, Block, Evaluator
from .integrals import fraction_reaching

# The range of u is cut into at least this many cells, and a line is at its cell's mean u. Over 80
# years of age, that changes nobody's hazard by more than 2%, and their mean by far less.
CELLS_OF_U = 256
# People times draws that are worked on at once, which keeps their arrays in the processor's cache.
BATCH = 100_000
# The most numbers for each cause in the hazards of the lines that are worked on at once.
TABLE_SIZE = 1_000_000
# A log hazard ratio is kept within this of 0, so that a squared hazard is finite.
MAX_LOG_RATIO = 100.0


class AtRisk(NamedTuple):
    """Some people, each in one draw.

    Each has a ``setting`` among the rows of the sampler's ``x``, a position among its draws, a
    value of ``u``, and the time from which they are at risk.
    """

    setting: np.ndarray
    draw: np.ndarray
    u: np.ndarray
    start: np.ndarray

    def take(self, chosen: np.ndarray) -> "AtRisk":
        return AtRisk(*(values[chosen] for values in self))


class RandomExits(NamedTuple):
    """Each one's ``time`` and ``cause``. The time is infinite if it lies beyond the end."""

    time: np.ndarray
    cause: np.ndarray


def draw_batches(draws: np.ndarray, people: int) -> list[np.ndarray]:
    """Cut the positions of some ``draws`` into as many as one sampler should take."""
    return [draws[batch] for batch in batches(len(draws), min(BATCH // people, DRAW_CHUNK))]


class ExitSampler(Evaluator):
    """Draws one group's events up to the time ``end``. Past the bins, each hazard stays as it is.

    ``draws`` are positions among the fit's, from ``draw_batches``.
    """

    def __init__(
        self, hazards: HazardDraws, group: int, x: np.ndarray, draws: np.ndarray, end: float
    ) -> None:
        super().__init__(hazards, group, x, hazards.table.grid.s.low, only=1 + draws)
        last_width = self._steps.widths[-1]
        self._edges = np.append(self._steps.edges, max(end, self._steps.high) + last_width)
        self._log_ratios = self._constant_log_ratios()
        self._kind = np.zeros(len(x), dtype=np.intp)
        if hazards.varying_columns:
            varying = x[:, hazards.varying_columns]
            self._kind = np.unique(varying, axis=0, return_inverse=True)[1].ravel()

    def _constant_log_ratios(self) -> np.ndarray:
        """Return what the covariates add at all times alike, as (cause, setting, draw)."""
        (by_cause,) = self._chunks
        any_time = np.zeros(len(self._x))
        log_ratios = np.zeros((len(by_cause), len(self._x), self.width))
        for of_cause, estimate, draws in zip(log_ratios, self._estimates, by_cause, strict=True):
            for term, place, axes in estimate.log_hazard.placed:
                if term.columns and not term.varies:
                    coefficients = draws.parameters[place]
                    effect = term.along(coefficients, draws.sds[axes], self._x, any_time, any_time)
                    of_cause += effect[:, 0]
        return log_ratios

    def exits(self, people: AtRisk, rng: np.random.Generator) -> RandomExits:
        """Draw when, and from what cause, each of the ``people`` has an event."""
        line = self._lines(people)
        lines_at_once = max(1, TABLE_SIZE // (2 * self._steps.count * self.width))
        if line.max() < lines_at_once:
            return self._exits_on_lines(people, line, rng)
        exits = RandomExits(np.empty(len(line)), np.empty(len(line), dtype=np.intp))
        batch, line_in_batch = np.divmod(line, lines_at_once)
        in_order = np.argsort(batch, kind="stable")
        for chosen in np.split(in_order, np.cumsum(np.bincount(batch))[:-1]):
            drawn = self._exits_on_lines(people.take(chosen), line_in_batch[chosen], rng)
            exits.time[chosen], exits.cause[chosen] = drawn
        return exits

    def _lines(self, people: AtRisk) -> np.ndarray:
        """Number the people's lines from 0. No cell crosses a bin's edge, where a term may jump."""
        key = self._kind[people.setting]
        bins = self._hazards.table.grid.u
        if bins is not None:
            cells_in_bin = -(-CELLS_OF_U // bins.count)
            cells = bins.count * cells_in_bin
            cell = (bins.position(people.u) * cells_in_bin).astype(np.intp).clip(0, cells - 1)
            key = key * cells + cell
        return (np.cumsum(np.bincount(key) > 0) - 1)[key]

    def _exits_on_lines(
        self, people: AtRisk, line: np.ndarray, rng: np.random.Generator
    ) -> RandomExits:
        u = np.bincount(line, people.u) / np.bincount(line)
        setting = np.empty(len(u), dtype=np.intp)
        setting[line] = people.setting  # any one of a line's people stands for it
        log_ratios = self._log_ratios.reshape(len(self._log_ratios), -1)
        log_ratio = log_ratios.take(people.setting * self.width + people.draw, axis=1)
        log_ratio -= log_ratios.take(setting[line] * self.width + people.draw, axis=1)
        hazards = _OwnHazards(
            *self._mass_and_slope(u, setting),
            path=line * self.width + people.draw,
            ratio=np.exp(log_ratio.clip(-MAX_LOG_RATIO, MAX_LOG_RATIO)),
        )

        positions = np.arange(len(self._edges))
        target = rng.standard_exponential(len(line))
        if (people.start > self._edges[0]).any():
            target += hazards.cumulative_at(np.interp(people.start, self._edges, positions))
        position, rates = hazards.reaching(target)
        time = np.interp(position, positions, self._edges, right=np.inf)
        up_to_cause = np.cumsum(rates, axis=0)
        cause = (rng.random(len(line)) * up_to_cause[-1] > up_to_cause[:-1]).sum(axis=0)
        # A huge hazard before the start leaves E lost in the rounding.
        return RandomExits(np.maximum(time, np.nextafter(people.start, np.inf)), cause)

    def _mass_and_slope(self, u: np.ndarray, setting: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return those of ``Steps`` for some lines, as (cause, line, draw, step)."""
        lines = Block.grid(u, setting, s=np.zeros(1))
        (steps,) = self._hazard_steps(lines, 0, self._steps.count - 1)
        mass = steps.mass.swapaxes(2, 3)
        slope = steps.slope.swapaxes(2, 3)
        widths = np.diff(self._edges)
        past_the_bins = (mass[..., -1:] + slope[..., -1:]) * (widths[-1] / widths[-2])
        return (
            np.concatenate([mass, past_the_bins], axis=-1),
            np.concatenate([slope, np.zeros_like(past_the_bins)], axis=-1),
        )


class _OwnHazards:
    """Each person's hazards: those of their ``path``, which is a line in a draw, times a ``ratio``.

    ``mass`` and ``slope`` are (cause, line, draw, step), and ``ratio`` is (cause, person). A
    *position* is a time that is counted in steps.
    """

    def __init__(
        self, mass: np.ndarray, slope: np.ndarray, path: np.ndarray, ratio: np.ndarray
    ) -> None:
        self._steps = mass.shape[-1]
        before = np.zeros_like(mass)
        np.cumsum(mass[..., :-1], axis=-1, out=before[..., 1:])
        self._before = before.reshape(len(mass), -1)
        self._mass = mass.reshape(len(mass), -1)
        self._slope = slope.reshape(len(mass), -1)
        self._first = path * self._steps
        self._ratio = ratio

    def _by_cause(self, table: np.ndarray, step: np.ndarray) -> np.ndarray:
        return table.take(self._first + step, axis=1) * self._ratio

    def _total(self, table: np.ndarray, step: np.ndarray) -> np.ndarray:
        return self._by_cause(table, step).sum(axis=0)

    def cumulative_at(self, position: np.ndarray) -> np.ndarray:
        """Return the cumulative hazard of all causes."""
        step = np.minimum(position.astype(np.intp), self._steps - 1)
        x = position - step
        within = x * (self._total(self._mass, step) + self._total(self._slope, step) * (x - 1))
        return self._total(self._before, step) + within

    def reaching(self, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the position at which that reaches a ``target``, and each cause's hazard there.

        The step is found by bisection. A position beyond the last step means never.
        """
        step = np.zeros(len(target), dtype=np.intp)
        candidates = self._steps
        while candidates > 1:
            half = candidates // 2
            step += half * (self._total(self._before, step + half) <= target)
            candidates -= half
        mass = self._by_cause(self._mass, step)
        slope = self._by_cause(self._slope, step)
        remainder = target - self._total(self._before, step)
        x = fraction_reaching(remainder, mass.sum(axis=0), slope.sum(axis=0))
        return step + x, mass + slope * (2 * np.minimum(x, 1) - 1)

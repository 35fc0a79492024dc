"""Integrals for many people at the same times, with few steps for the draws.

A person's cumulative hazards at the central coefficients are exact. A draw multiplies the part in
each of a few long steps by its own hazard ratio to the centre, taken at one time in the step. The
hazards are then held constant within the steps, and each result is scaled so that the centre's is
exact. Steps are added until some of the people's intervals agree with the full computation.
"""

from collections.abc import Callable, Iterator
from functools import reduce
from itertools import chain, pairwise

import numpy as np

from .._numbers import batches
from ..inference.algebra.threads import one_thread
from ..results.hazard_draws import HazardDraws
from ..results.predictive import spaced
from ..terms.surfaces import Tensor
from .evaluation import Block, Evaluator, in_threads, summary_of
from .points import Points

KNOWN = ("cumulative_hazard", "survival", "cif", "rmtl", "rmst")
MIN_PEOPLE, MIN_DRAWS = 2_000, 100
STEPS, TRIED = (8, 12, 18, 27, 40), 48
# By how many posterior sds the intervals of those tried may be off: typically, and at most. For
# comparison, a 95% limit from 1,000 draws has a Monte Carlo error of 0.085.
TYPICAL_ERROR, MAX_ERROR = 0.015, 0.085
# Numbers in a block's array over the draws, which is sized for the processor's cache.
WORK_SIZE, BLOCK = 32_000, 1024


def summaries(
    hazards: HazardDraws,
    quantity: str,
    group: int,
    points: Points,
    x: np.ndarray,
    prob: float,
    done: Callable[[int], None],
) -> np.ndarray | None:
    """(variable, cause, point), or None where this way is no faster or is not accurate."""
    if quantity not in KNOWN or hazards.width <= MIN_DRAWS:
        return None
    people, person = np.unique(points.setting + 1j * points.u, return_inverse=True)
    times, time = np.unique(points.s, return_inverse=True)
    if (
        len(people) < MIN_PEOPLE
        or len(people) * len(times) > len(points.s)
        or times[-1] == points.given
    ):
        return None
    u, setting = people.imag, people.real.astype(np.intp)
    # Those with the most extreme covariates and ages are tried, and some of the rest.
    features = np.column_stack([u, x[setting, : TRIED // 4]])
    tried = np.unique([*features.argmin(axis=0), *features.argmax(axis=0), *spaced(len(u), TRIED)])
    full = Evaluator(hazards, group, x, points.given)
    with one_thread():
        lines = (Block.grid(u[[k]], setting[[k]], times) for k in tried)
        exact = np.stack([full.summary(quantity, line, prob) for line in lines], axis=2)
        for count in STEPS:
            quick = _FewSteps(hazards, group, x, points.given)
            quick.choose_steps(u[tried], setting[tried], times, count)
            errors = np.abs(quick.summaries(quantity, u[tried], setting[tried], prob) - exact)
            # The floor is what single precision can hold. Without draws there are no sds.
            errors /= np.nan_to_num(exact[1], nan=exact[0] / 20) + 1e-4 * exact[0] + 1e-30
            errors = np.nan_to_num(errors[not hazards.untypical[group].any() :])
            if np.mean(errors**2) <= TYPICAL_ERROR**2 and errors.max() <= MAX_ERROR:
                break
        else:
            return None
    parts = batches(len(u), BLOCK // max(len(times) // 8, 1))
    result = np.empty((*exact.shape[:2], len(u), len(times)))
    for part, values in in_threads(
        lambda k: quick.summaries(quantity, u[k], setting[k], prob), parts
    ):
        result[:, :, part] = values
        done(values[0, 0].size)
    return result[:, :, person, time]


class _FewSteps(Evaluator):
    def _central(
        self, quantity: str, u: np.ndarray, setting: np.ndarray, times: np.ndarray
    ) -> np.ndarray:
        """(cause, person, time)."""
        return self._centre.values(quantity, Block.grid(u, setting, times)).reshape(
            -1, len(u), len(times)
        )

    def choose_steps(
        self, u: np.ndarray, setting: np.ndarray, times: np.ndarray, count: int
    ) -> None:
        """About ``count`` steps that end at the ``times``, and are short where much happens."""
        central = self._hazards.at_centre()
        self._centre = Evaluator(central, self._group, self._x, self._given)
        first, last = (self._steps.position(x) for x in (self._given, times[-1]))
        fine = np.clip(self._steps.at(np.linspace(first, last, 200)), self._given, times[-1])
        shares = self._central("cumulative_hazard", u, setting, fine)
        shares = (shares / shares[..., -1:]).mean(axis=1)
        clock = (2 * shares.mean(axis=0) + np.linspace(0, 1, len(fine))) / 3
        inner = np.interp(np.arange(1, count) / count, clock, fine)
        self._times, self._edges = times, np.unique([self._given, *inner, *times])
        # By cause: the times between which the hazard in each step divides into equal parts.
        fractions = (np.arange(9) + 0.5) / 9
        nodes = [
            [
                np.interp(a + (b - a) * fractions, own, fine)
                for a, b in pairwise(np.interp(self._edges, fine, own))
            ]
            for own in shares
        ]
        self._nodes = np.mean(nodes, axis=-1)
        self._tables = [self._table(cause, np.array(x)) for cause, x in enumerate(nodes)]

    def _table(self, cause: int, nodes: np.ndarray) -> np.ndarray:
        """What multiplies a person's ``_design`` in each step: (step, column, draw)."""
        model = self._estimates[cause].log_hazard
        surface, draws = (np.concatenate([x[cause][k] for x in self._chunks], -1) for k in (0, 1))
        table = np.broadcast_to(draws[model.beta], (len(nodes), *draws[model.beta].shape))
        if isinstance(model.surface, Tensor):
            along_u = model.surface.s.basis(nodes).mean(axis=1) @ surface
            table = np.hstack([table, along_u.swapaxes(0, 1)])
        ones = np.ones((len(nodes), 1, self.width))
        return np.hstack([ones, table - table[..., :1]], dtype=np.float32)

    def _design(self, cause: int, u: np.ndarray, x: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """(step, person, column): the ``centre`` (person, step), covariates, and u's splines."""
        model = self._estimates[cause].log_hazard
        splines = [model.surface.u.basis(u)] if isinstance(model.surface, Tensor) else []
        fixed = np.hstack([x[:, list(model.linear.columns)], *splines])
        repeated = np.broadcast_to(fixed, (centre.shape[1], *fixed.shape))
        return np.concatenate([centre.T[..., None], repeated], axis=-1, dtype=np.float32)

    def _other_terms(self, cause: int, u: np.ndarray, x: np.ndarray) -> np.ndarray | None:
        """What ``_table`` lacks of the log hazard ratios to the centre: (person, step, draw)."""
        model, s, chunks = self._estimates[cause].log_hazard, self._nodes[cause], []
        terms = [x for x in model.placed if x[0] is not model.linear and not x[0].in_surface]
        if not terms and isinstance(model.surface, Tensor):
            return None
        for surface, draws, sds in (chunk[cause] for chunk in self._chunks):
            parts = [term.along(draws[place], sds[axes], x, u, s) for term, place, axes in terms]
            parts += (
                [] if isinstance(model.surface, Tensor) else [model.surface.along(surface, u, s)]
            )
            chunks.append(sum(parts[1:], parts[0]))
        values = np.concatenate(chunks, axis=-1, dtype=np.float32)
        return np.broadcast_to(values - values[..., :1], (len(u), len(s), self.width))

    def summaries(
        self, quantity: str, u: np.ndarray, setting: np.ndarray, prob: float
    ) -> np.ndarray:
        """(variable, cause, person, time)."""
        if quantity == "rmst":
            estimate, sd, lower, upper = self.summaries("lost", u, setting, prob)
            span = self._times - self._given
            return np.stack([span - estimate, sd, span - upper, span - lower])
        x, causes = self._x[setting], range(len(self._estimates))
        exact = self._central("rmtl" if quantity == "lost" else quantity, u, setting, self._times)
        exact = exact.sum(axis=0, keepdims=True) if quantity == "lost" else exact
        parts = np.diff(self._central("cumulative_hazard", u, setting, self._edges))
        log_parts = np.log(np.clip(parts, 1e-25, 1e10))
        designs = [self._design(cause, u, x, log_parts[cause]) for cause in causes]
        result = np.empty((4, *exact.shape))
        for rows in batches(len(u), WORK_SIZE // self.width):
            others = [self._other_terms(cause, u[rows], x[rows]) for cause in causes]
            steps = self._parts([design[:, rows] for design in designs], others)
            for time, values in enumerate(_integrals(quantity, steps, self._edges, self._times)):
                summary = summary_of(self._hazards, self._group, quantity, values, prob)
                summary /= np.maximum(values[..., 0], 1e-300, dtype=float)
                result[:, :, rows, time] = summary * exact[:, rows, time]
        if quantity != "cumulative_hazard":
            top = 1.0 if quantity in ("cif", "survival") else self._times - self._given
            result[[0, 2, 3]] = np.minimum(result[[0, 2, 3]], top)
        return result

    def _parts(
        self, designs: list[np.ndarray], others: list[np.ndarray | None]
    ) -> Iterator[np.ndarray]:
        """Each step's cumulative hazards (cause, person, draw), in one array that is reused."""
        logs = np.empty((len(designs), designs[0].shape[1], self.width), np.float32)
        for step in range(len(self._edges) - 1):
            for own, design, table, other in zip(logs, designs, self._tables, others, strict=True):
                np.matmul(design[step], table[step], out=own)
                if other is not None:
                    own += other[:, step]
            yield np.exp(logs.clip(-70, 60, out=logs), out=logs)


def _integrals(
    quantity: str, steps: Iterator[np.ndarray], edges: np.ndarray, times: np.ndarray
) -> Iterator[np.ndarray]:
    """A quantity at each of the ``times``, under hazards that are constant between the ``edges``.

    "lost" is the time lost to all causes. Each result is overwritten by the next.
    """
    first, timed = next(steps), quantity in ("rmtl", "lost")
    sums, areas, survival = np.zeros_like(first), np.zeros_like(first), np.ones_like(first[0])

    def value() -> np.ndarray:
        if quantity == "survival":
            return np.exp(-sums.sum(axis=0, keepdims=True))
        return areas.sum(axis=0, keepdims=True) if quantity == "lost" else areas if timed else sums

    if times[0] == edges[0]:
        yield value()
    for parts, (start, end) in zip(chain([first], steps), pairwise(edges.tolist()), strict=True):
        if quantity == "cif" or timed:
            total = reduce(np.subtract, parts[1:], -parts[0])
            change = np.expm1(total)
            change *= survival
            mean = np.divide(change, total)  # of survival over the step
            if timed:  # the series avoids the cancellation in the closed form
                closed, series = (mean - survival) / total, survival * (0.5 + total / 6)
                areas += (end - start) * (sums + parts * np.where(total > -0.01, series, closed))
            parts *= mean
            survival += change
        sums += parts
        if end in times:
            yield value()

"""Many people's curves of one quantity at common times, and their exact average."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._numbers import batches, distinct_rows
from ..._quantities import CRUDE, INSTANT, PROBABILITIES
from ...results.hazard_draws import HazardDraws
from ..evaluation import Block, Evaluator, in_threads
from ..support import extrapolated, followed_until
from .crude_populations import crude_average
from .quadrature import condense

# People times draws in a block, which is sized for the processor's cache.
BLOCK = 512
# The most flags that are laid out at once.
BATCH = 2_000_000


@dataclass(frozen=True)
class People:
    """Each person's ``u``, their row ``x`` of a ``settings_matrix``, and their share of all."""

    u: np.ndarray
    x: np.ndarray
    shares: np.ndarray

    def take(self, rows: np.ndarray) -> "People":
        if len(rows) == len(self.u):
            return self
        return People(self.u[rows], self.x[rows], self.shares[rows] / self.shares[rows].sum())


class Shift(NamedTuple):
    """What is added to people's log-hazards: ``values`` (cause, person, knot, draw) at some
    ``knots`` of s, and straight lines between those on the fit's own time scale.
    """

    knots: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class Folded(Block):
    """One line, whose draws are those of each person in turn, as NumPy is slow on short rows."""

    shift: Shift | None = None


class FoldingEvaluator(Evaluator):
    def unfolded(self, u: np.ndarray, rows: np.ndarray, s: np.ndarray) -> np.ndarray:
        """The log-hazards (cause, person, s, draw)."""
        chunks = [*super()._log_hazards(Block(rows, s, rows, u, rows), s)]
        return chunks[0] if len(chunks) == 1 else np.concatenate(chunks, axis=-1)

    def spread_over(self, end: float, count: int) -> np.ndarray:
        """Times from the start to ``end``, equally spaced on the fit's own time scale."""
        first, last = (self._steps.position(x) for x in (self._given, end))
        return self._steps.at(np.linspace(first, last, count))

    def _shifts(self, shift: Shift, s: np.ndarray) -> np.ndarray:
        """(cause, person, s or 1, draw)."""
        if len(shift.knots) == 1:
            return shift.values
        at, known = self._steps.position(s), self._steps.position(shift.knots)
        return np.transpose([np.interp(at, known, x) for x in np.eye(len(known))]) @ shift.values

    def _log_hazards(self, block: Block, s: np.ndarray) -> Iterator[np.ndarray]:
        assert isinstance(block, Folded)
        eta = self.unfolded(block.u, block.setting, s)
        if block.shift is not None:
            eta += self._shifts(block.shift, s)
        yield eta.swapaxes(1, 2).reshape(len(eta), 1, len(s), -1)

    def _expected_survival(self, block: Block, s: np.ndarray) -> np.ndarray:
        expected = super()._expected_survival(block, s).T
        return expected if len(block.u) == 1 else np.repeat(expected, self.width, axis=-1)


@dataclass(frozen=True)
class Curves:
    """The ``quantity`` for some ``people`` under one group's hazards, at ``only`` some draws.

    A population's hazard is that of its survivors. So what is averaged for a hazard is each
    cause's times survival, and then survival itself; ``finished`` divides them. Curves may be
    ``rough`` if only the draws' departures from the centre will be used.
    """

    hazards: HazardDraws
    group: int
    quantity: str
    times: np.ndarray
    given: float
    people: People
    only: Any = None
    rough: bool = False

    @cached_property
    def evaluator(self) -> Any:
        only = slice(None) if self.only is None else self.only
        return FoldingEvaluator(self.hazards, self.group, self.people.x, self.given, only)

    @property
    def whole(self) -> np.ndarray | float:
        """What a probability, or a time up to each of the ``times``, is a part of."""
        return 1.0 if self.quantity in PROBABILITIES else (self.times - self.given)[:, None]

    @property
    def cost(self) -> float:
        """Of one person's exact curves, against those of competing risks."""
        return 1.0

    def extrapolated(self) -> np.ndarray:
        """At each time, the share of the people whose curves are."""
        people, share = self.people, np.zeros(len(self.times))
        until = followed_until(self.hazards, self.group, people.x)[:, None]
        for some in batches(len(until), BATCH // len(self.times)):
            points = people.u[some, None], self.times, self.given, until[some]
            share += people.shares[some] @ extrapolated(
                self.hazards, self.group, "survival", *points
            )
        return share

    def log_hazards(self, rows: np.ndarray, s: np.ndarray) -> np.ndarray:
        """(cause, person, s, draw)."""
        return self.evaluator.unfolded(self.people.u[rows], rows, s)

    def each(
        self, u: np.ndarray, rows: np.ndarray, shift: Shift | None = None
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """In parts, the values (layer, time, person, draw) of these rows of ``x`` at ``u``."""
        evaluator, line = self.evaluator, np.zeros(len(self.times), dtype=np.intp)

        def work(some: slice) -> np.ndarray:
            own = None if shift is None else Shift(shift.knots, shift.values[:, some])
            block = Folded(line, self.times, line, u[some], rows[some], own)
            if self.quantity in INSTANT:
                alive = evaluator.values("survival", block)
                values = np.vstack([alive * evaluator.values("hazard", block), alive])
            else:
                values = evaluator.values(self.quantity, block)
            return values.reshape(*values.shape[:2], -1, evaluator.width)

        return in_threads(work, batches(len(u), BLOCK // evaluator.width))

    def total(
        self,
        u: np.ndarray,
        rows: np.ndarray,
        shares: np.ndarray,
        shift: Shift | None = None,
        done: Callable[[float], None] = lambda share: None,
    ) -> np.ndarray:
        """The weighted sum (layer, time, draw) of ``each``."""
        total = np.zeros(())
        for some, values in self.each(u, rows, shift):
            total = total + np.einsum("ltpd,p->ltd", values, shares[some])
            done(some.stop / len(u))
        return total

    @cached_property
    def _kinds(self) -> np.ndarray:
        """For each person, one row of ``x`` that stands for all with the same covariates."""
        pattern = distinct_rows(self.people.x[:, : len(self.hazards.formulas.terms)])[0]
        return np.unique(pattern, return_index=True)[1][pattern]

    @cached_property
    def _smooth_pieces(self) -> np.ndarray:
        """The edges of short stretches of u, without a knot inside."""
        axes = [model.surface.u for model in self.hazards.log_hazards]
        jumps = [term.u_breaks for x in self.hazards.log_hazards for term in x.terms]
        halves = [np.linspace(x.low, x.high, 2 * x.segments + 1) for x in axes]
        return np.unique(np.concatenate([*halves, *(np.multiply(x, 1 - 1e-10) for x in jumps)]))

    @cached_property
    def lines(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As few (u, row, share) as give the same averages, but for the life table."""
        return condense(self.people.u, self._kinds, self.people.shares, self._smooth_pieces)

    def average(
        self, only: Any = None, done: Callable[[float], None] = lambda x: None
    ) -> np.ndarray:
        """(layer, time, draw), from everyone, at all the draws or ``only`` some."""
        people, own = self.people, self if only is None else replace(self, only=only)
        if self.quantity not in CRUDE:
            return own.total(*self.lines, done=done)
        if 2 * len(self.lines[0]) > len(people.u):
            return own.total(people.u, np.arange(len(people.u)), people.shares, done=done)
        chosen = slice(None) if only is None else only
        evaluator = Evaluator(self.hazards, self.group, people.x, self.given, chosen)
        everyone = people.u, self._kinds, people.x[:, -3:], people.shares, self._smooth_pieces
        return crude_average(evaluator, self.quantity, self.times, *everyone)

    def finished(self, average: np.ndarray) -> np.ndarray:
        if self.quantity not in INSTANT:
            return average
        hazard = average[:-1] / (average[-1] + 1e-300)
        return hazard if self.quantity == "hazard" else np.log(hazard + 1e-300)

"""Many people's curves of one quantity at common times, and their exact average.

``Curves`` is what a population's average is computed from, whether in full or from representatives.
The latter need to add something to people's log-hazards, which is a ``Shift``.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ..._numbers import batches, distinct_rows, midpoints_of
from ..._quantities import CRUDE, INSTANT, PROBABILITIES
from ...results.hazard_draws import HazardDraws
from ..evaluation import Block, DrawPositions, Evaluator, in_threads
from ..support import extrapolated, followed_until
from .crude_populations import crude_average
from .quadrature import WeightedLines, condense

# People times draws in a block, which is sized for the processor's cache.
BLOCK = 512
# The most pairs of a person and a time that are checked for extrapolation at once.
MAX_FLAGS = 2_000_000
# A jump along u is put this much lower, so that an age exactly at it lies in the piece above.
JUST_BELOW = 1 - 1e-10
# Added to a divisor, or inside a logarithm, that may be 0.
TINY = 1e-300


@dataclass(frozen=True)
class People:
    """Each person's ``u``, their row ``x`` of a ``settings_matrix``, and their share of all."""

    u: np.ndarray
    x: np.ndarray
    shares: np.ndarray

    def take(self, rows: np.ndarray) -> "People":
        """Keep some of the people, in their order, with shares that add up to 1 again."""
        if len(rows) == len(self.u):
            return self
        return People(self.u[rows], self.x[rows], self.shares[rows] / self.shares[rows].sum())


class Shift(NamedTuple):
    """An addition to people's log-hazards, with ``values`` (cause, person, knot, draw).

    Between the ``knots`` of s it follows straight lines on the fit's own time scale. With a single
    knot it is constant.
    """

    knots: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class Folded(Block):
    """A block of people at the same times, who are *folded* into the draws of a single line.

    NumPy is slow on short rows, and there may be few draws. So the last axis has the first person's
    draws, then the second's, and so on. ``line`` is all 0, but ``u`` and ``setting`` are by person.
    """

    shift: Shift | None = None


class PeopleEvaluator(Protocol):
    """What ``Curves`` evaluates with: a ``FoldingEvaluator`` or, for several states, a ``Flow``."""

    width: int

    def values(self, quantity: str, block: Block) -> np.ndarray: ...

    def unfolded(self, u: np.ndarray, rows: np.ndarray, s: np.ndarray) -> np.ndarray: ...

    def spread_over(self, end: float, count: int) -> np.ndarray: ...


class FoldingEvaluator(Evaluator):
    """An evaluator for ``Folded`` blocks, whose values are (layer, time, person and draw)."""

    def unfolded(self, u: np.ndarray, rows: np.ndarray, s: np.ndarray) -> np.ndarray:
        """Return the log-hazards (cause, person, s, draw) of these rows of ``x`` at ``u``."""
        # Only the lines of this block are read, and not its points.
        lines = Block(index=rows, s=s, line=rows, u=u, setting=rows)
        by_chunk = list(super()._log_hazards(lines, s))
        return by_chunk[0] if len(by_chunk) == 1 else np.concatenate(by_chunk, axis=-1)

    def spread_over(self, end: float, count: int) -> np.ndarray:
        """Return times from the start to ``end``, equally spaced on the fit's own time scale."""
        first = self._steps.position(self._given)
        last = self._steps.position(end)
        return self._steps.at(np.linspace(first, last, count))

    def _shifts(self, shift: Shift, s: np.ndarray) -> np.ndarray:
        """Interpolate a shift to the times ``s``, as (cause, person, s or 1, draw)."""
        if len(shift.knots) == 1:
            return shift.values
        wanted = self._steps.position(s)
        known = self._steps.position(shift.knots)
        weights_by_knot = [np.interp(wanted, known, unit) for unit in np.eye(len(known))]
        return np.transpose(weights_by_knot) @ shift.values

    def _log_hazards(self, block: Block, s: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the shifted log-hazards (cause, 1, s, person and draw), as a single chunk."""
        assert isinstance(block, Folded)
        log_hazards = self.unfolded(block.u, block.setting, s)
        if block.shift is not None:
            log_hazards += self._shifts(block.shift, s)
        yield log_hazards.swapaxes(1, 2).reshape(len(log_hazards), 1, len(s), -1)

    def _expected_survival(self, block: Block, s: np.ndarray) -> np.ndarray:
        """Fold expected survival in the same way. One person's broadcasts as it is."""
        expected = super()._expected_survival(block, s).T
        return expected if len(block.u) == 1 else np.repeat(expected, self.width, axis=-1)


@dataclass(frozen=True)
class Curves:
    """The ``quantity`` at some ``times``, for some ``people`` under one group's hazards.

    A population's hazard is that of its survivors: the mean of hazard times survival, over the mean
    of survival. So for a hazard the layers are each cause's product, and then survival itself.
    ``finished`` divides their averages.

    Attributes
    ----------
    given
        The time at which everyone is event-free.
    only
        The positions along the width that are wanted, or None for all.
    rough
        Whether only the draws' departures from the centre will be used. The curves of several
        states then take fewer steps.
    """

    hazards: HazardDraws
    group: int
    quantity: str
    times: np.ndarray
    given: float
    people: People
    only: DrawPositions | None = None
    rough: bool = False

    @cached_property
    def evaluator(self) -> PeopleEvaluator:
        return FoldingEvaluator(self.hazards, self.group, self.people.x, self.given, self.only)

    @property
    def whole(self) -> np.ndarray | float:
        """The most that the quantity can be: 1 for a probability, or the time (time, 1) elapsed."""
        return 1.0 if self.quantity in PROBABILITIES else (self.times - self.given)[:, None]

    @property
    def cost(self) -> float:
        """The work for one person's exact curves, where that for competing risks is 1."""
        return 1.0

    @property
    def pilot_draws(self) -> int:
        """How many draws choose the number of representatives. Here they are cheap, so all do."""
        return self.hazards.width

    def extrapolated(self) -> np.ndarray:
        """Return, for each time, the share of the people whose curves are extrapolated there.

        Even a population's hazard rests on survival, so each person's whole path counts.
        """
        people = self.people
        until = followed_until(self.hazards, self.group, people.x)
        share = np.zeros(len(self.times))
        for batch in batches(len(until), MAX_FLAGS // len(self.times)):
            share += people.shares[batch] @ extrapolated(
                self.hazards,
                self.group,
                "survival",
                u=people.u[batch, None],
                s=self.times,
                given=self.given,
                until=until[batch, None],
            )
        return share

    def log_hazards(self, rows: np.ndarray, s: np.ndarray) -> np.ndarray:
        """Return the log-hazards (cause, person, s, draw) of some of the people."""
        return self.evaluator.unfolded(self.people.u[rows], rows, s)

    def each(
        self, u: np.ndarray, rows: np.ndarray, shift: Shift | None = None
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield batches of these rows of ``x`` at ``u``, and their (layer, time, person, draw)."""
        evaluator = self.evaluator
        one_line = np.zeros(len(self.times), dtype=np.intp)

        def work(batch: slice) -> np.ndarray:
            block = Folded(
                index=one_line,
                s=self.times,
                line=one_line,
                u=u[batch],
                setting=rows[batch],
                shift=None if shift is None else Shift(shift.knots, shift.values[:, batch]),
            )
            if self.quantity in INSTANT:
                survival = evaluator.values("survival", block)
                values = np.vstack([survival * evaluator.values("hazard", block), survival])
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
        done: Callable[[float], None] | None = None,
    ) -> np.ndarray:
        """Return the sum (layer, time, draw) of ``each`` curve times its share.

        After each batch, ``done`` is told what fraction of the work is finished.
        """
        total = np.zeros(())
        for batch, values in self.each(u, rows, shift):
            total = total + np.einsum("ltpd,p->ltd", values, shares[batch])
            if done is not None:
                done(batch.stop / len(u))
        return total

    def anchor(
        self, u: np.ndarray, rows: np.ndarray, shares: np.ndarray, shift: Shift | None = None
    ) -> np.ndarray:
        """Return the ``total`` of very many lines in a few draws, to correct representatives by."""
        return self.total(u, rows, shares, shift)

    @cached_property
    def _kinds(self) -> np.ndarray:
        """For each person, the first row of ``x`` that has the same terms as their own."""
        pattern, _ = distinct_rows(self.people.x[:, : len(self.hazards.formulas.terms)])
        _, first_rows = np.unique(pattern, return_index=True)
        return first_rows[pattern]

    @cached_property
    def _smooth_pieces(self) -> np.ndarray:
        """The edges of stretches of u with no knot or jump inside, of half a segment at most."""
        edges = []
        for model in self.hazards.log_hazards:
            knots = model.surface.u.knots
            edges += [knots, midpoints_of(knots)]
            edges += [np.multiply(term.u_breaks, JUST_BELOW) for term in model.terms]
        return np.unique(np.concatenate(edges))

    @cached_property
    def lines(self) -> WeightedLines:
        """As few lines as give the people's averages, of any quantity that needs no life table.

        Their patterns are rows of ``x``.
        """
        return condense(self.people.u, self._kinds, self.people.shares, self._smooth_pieces)

    def average(
        self, only: DrawPositions | None = None, done: Callable[[float], None] | None = None
    ) -> np.ndarray:
        """Return the average (layer, time, draw) of everyone, in all the draws or ``only`` some."""
        people = self.people
        lines = self.lines
        curves = self if only is None else replace(self, only=only)
        if self.quantity not in CRUDE:
            return curves.total(lines.u, lines.pattern, lines.weight, done=done)
        if 2 * len(lines.u) > len(people.u):  # too few share their covariates to gain by that
            return curves.total(people.u, np.arange(len(people.u)), people.shares, done=done)
        return crude_average(
            Evaluator(self.hazards, self.group, people.x, self.given, only),
            self.quantity,
            self.times,
            u=people.u,
            x=people.x,
            pattern=self._kinds,
            shares=people.shares,
            edges=self._smooth_pieces,
        )

    def finished(self, average: np.ndarray) -> np.ndarray:
        """Turn the average of the layers into the quantity. Only a hazard needs any change."""
        if self.quantity not in INSTANT:
            return average
        hazard = average[:-1] / (average[-1] + TINY)
        return hazard if self.quantity == "hazard" else np.log(hazard + TINY)

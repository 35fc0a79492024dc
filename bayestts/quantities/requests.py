"""A request is a checked question: which quantity, of which hazards, and where.

It gives the quantity's draws in blocks, for ``queries`` and ``contrasts`` to reduce. ``AtPoints``
asks about single people, and ``averages.population.Population`` about an average over many.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol, Self, TypeVar

import numpy as np

from .._arguments import one_of
from .._quantities import CRUDE, QUANTITIES
from ..io.columns import Label
from ..records.rows import settings_frame
from ..results.hazard_draws import HazardDraws
from . import crude
from .coordinates import resolve, with_covariates
from .evaluation import Block, Evaluator, blocks, in_threads
from .points import Covariates, Points, Where, check_names, settings_at, warn_of_baseline
from .summaries import summary_of
from .support import extrapolated, followed_until

# A function that computes something for the points of one block.
Work = Callable[[Block], np.ndarray]
# The attributes of a labelled result.
Attrs = dict[str, str | float | list[str]]
HasAges = TypeVar("HasAges", Block, Points)


class BlockEvaluator(Protocol):
    """What gives a quantity's draws: an ``Evaluator`` or, for several states, a ``Flow``."""

    def values(self, quantity: str, block: Block) -> np.ndarray:
        """Return the quantity at the block's points, as (layer, point, width)."""


def causes_of(hazards: HazardDraws, quantity: str) -> tuple[Label, ...] | None:
    """Return the labels of a quantity's layers, or None if it has one value for all the causes.

    An unknown quantity is refused.
    """
    one_of(quantity, "quantity", hazards.quantities)
    if not QUANTITIES[quantity].by_cause:
        return None
    return crude.CAUSES if quantity in CRUDE else hazards.table.causes


class Request(ABC):
    """A ``quantity`` of some ``hazards``, to be laid out as the ``points`` are.

    ``values`` and ``summary`` return functions, so that a group's parameters are prepared once for
    all of its blocks. ``collect`` runs such a function.
    """

    def __init__(self, hazards: HazardDraws, quantity: str, points: Points) -> None:
        self.hazards = hazards
        self.quantity = quantity
        self.points = points
        self.causes = causes_of(hazards, quantity)
        self.layers = 1 if self.causes is None else len(self.causes)
        self.attrs: Attrs = {}

    @abstractmethod
    def blocks(self) -> list[Block]:
        """Return the points in blocks whose draws can be held at once."""

    @abstractmethod
    def values(self, group: int) -> Work:
        """Return the function that gives a block's values (layer, point, width)."""

    @abstractmethod
    def extrapolated(self, group: int) -> np.ndarray:
        """Mark the points at which the group's answer is not supported by data."""

    def summary(self, group: int, prob: float) -> Work:
        """Return the function that gives a block's summaries (variable, layer, point)."""
        values = self.values(group)
        return lambda block: summary_of(self.hazards, group, self.quantity, values(block), prob)

    def collect(
        self, length: int, work: Work, done: Callable[[int], None] | None = None
    ) -> np.ndarray:
        """Run ``work`` on every block, and put its results (length, layer, point) in order.

        After each block, ``done`` is told how many points it had.
        """
        result = np.empty((length, self.layers, len(self.points.s)))
        for block, values in in_threads(work, self.blocks()):
            result[..., block.index] = values
            if done is not None:
                done(len(block.index))
        return result

    def draws(self, group: int) -> np.ndarray:
        """Return the user's draws (draw, layer, point), without the centre and any extra ones."""
        values = self.values(group)
        drawn = self.hazards.drawn

        def draws_first(block: Block) -> np.ndarray:
            return np.moveaxis(values(block)[..., drawn], -1, 0)

        return self.collect(drawn.stop - drawn.start, draws_first)


class AtPoints(Request):
    """A quantity for single people. Each point's ``setting`` is a row of the covariates ``x``.

    An ``age`` replaces every point's u. That lets two sides of a contrast differ in age, and still
    have the same blocks.
    """

    def __init__(
        self,
        hazards: HazardDraws,
        quantity: str,
        points: Points,
        x: np.ndarray,
        age: float | None = None,
    ) -> None:
        super().__init__(hazards, quantity, points)
        self.x = x
        self._age = age

    @classmethod
    def of(
        cls,
        hazards: HazardDraws,
        quantity: str,
        u: Where = None,
        s: Where = None,
        t: Where = None,
        covariates: Covariates = None,
        given: float | None = None,
    ) -> Self:
        """Make a request from the arguments of ``HazardFit.cif``, once any frame has exact ages."""
        check_names(hazards, covariates, quantity)
        frame, has_rows = settings_frame(covariates)
        if covariates is None:
            warn_of_baseline(hazards)
        points = resolve(hazards, u=u, s=s, t=t, given=given, rows=frame if has_rows else None)
        points, (x,) = settings_at(hazards, [frame], points, quantity)
        return cls(hazards, quantity, with_covariates(hazards, points, frame), x)

    def _moved(self, where: HasAges) -> HasAges:
        """Move a block, or all the points, to the request's own age if it has one."""
        if self._age is None:
            return where
        return replace(where, u=np.full(len(where.u), self._age))

    def evaluator(self, group: int) -> BlockEvaluator:
        return Evaluator(self.hazards, group, self.x, self.points.given)

    def blocks(self) -> list[Block]:
        return list(blocks(self.hazards, self.points))

    def values(self, group: int) -> Work:
        evaluator = self.evaluator(group)
        return lambda block: evaluator.values(self.quantity, self._moved(block))

    def summary(self, group: int, prob: float) -> Work:
        """Leave the summaries to an ``Evaluator``, which can sometimes do without the draws."""
        evaluator = Evaluator(self.hazards, group, self.x, self.points.given)
        return lambda block: evaluator.summary(self.quantity, self._moved(block), prob)

    def extrapolated(self, group: int) -> np.ndarray:
        points = self._moved(self.points)
        until = followed_until(self.hazards, group, self.x)[points.setting]
        return extrapolated(
            self.hazards, group, self.quantity, points.u, points.s, points.given, until
        )

"""A request gives the draws of a quantity in blocks, for summaries and contrasts to reduce."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from .._arguments import one_of
from .._quantities import CRUDE, QUANTITIES
from ..records.rows import settings_frame
from ..results.hazard_draws import HazardDraws
from . import crude
from .evaluation import Block, Evaluator, blocks, in_threads, summary_of
from .points import Points, check_names, resolve, settings_at, warn_of_baseline, with_covariates
from .support import extrapolated, followed_until

Work = Callable[[Block], np.ndarray]


def causes_of(hazards: HazardDraws, quantity: str) -> tuple[Any, ...] | None:
    """The labels along a quantity's first axis; None if it has one value for all the causes."""
    if not QUANTITIES[one_of(quantity, "quantity", hazards.quantities)].by_cause:
        return None
    return crude.CAUSES if quantity in CRUDE else hazards.table.causes


class Request(ABC):
    """A ``quantity`` of some ``hazards``, to be laid out as the ``points`` are, with ``attrs``."""

    def __init__(self, hazards: HazardDraws, quantity: str, points: Points) -> None:
        self.hazards, self.quantity, self.points = hazards, quantity, points
        self.causes, self.attrs = causes_of(hazards, quantity), dict[str, Any]()
        self.layers = 1 if self.causes is None else len(self.causes)

    @abstractmethod
    def blocks(self) -> list[Block]:
        """The points, in parts whose draws can be held at once."""

    @abstractmethod
    def values(self, group: int) -> Work:
        """What gives a block's values (layer, point, width)."""

    @abstractmethod
    def extrapolated(self, group: int) -> np.ndarray:
        """By point."""

    def summary(self, group: int, prob: float) -> Work:
        """What gives a block's summaries (variable, layer, point)."""
        values = self.values(group)
        return lambda block: summary_of(self.hazards, group, self.quantity, values(block), prob)

    def collect(
        self, length: int, work: Work, done: Callable[[int], None] = lambda count: None
    ) -> np.ndarray:
        """Run ``work`` on every block, and put its (length, layer, point) results in order."""
        result = np.empty((length, self.layers, len(self.points.s)))
        for block, values in in_threads(work, self.blocks()):
            result[..., block.index] = values
            done(len(block.index))
        return result

    def draws(self, group: int) -> np.ndarray:
        """(draw, layer, point)."""
        values, drawn = self.values(group), self.hazards.drawn
        count = drawn.stop - drawn.start
        return self.collect(count, lambda block: np.moveaxis(values(block)[..., drawn], -1, 0))


class AtPoints(Request):
    """Each point's ``setting`` is a row of the covariates ``x``. An ``age`` replaces every u."""

    def __init__(
        self,
        hazards: HazardDraws,
        quantity: str,
        points: Points,
        x: np.ndarray,
        age: float | None = None,
    ) -> None:
        super().__init__(hazards, quantity, points)
        self.x, self._age = x, age

    @classmethod
    def of(
        cls,
        hazards: HazardDraws,
        quantity: str,
        u: Any = None,
        s: Any = None,
        t: Any = None,
        covariates: Any = None,
        given: Any = None,
    ) -> Self:
        """From the arguments of ``HazardFit.cif``, once any frame has exact ages."""
        check_names(hazards, covariates, quantity)
        frame, several = settings_frame(covariates)
        if covariates is None:
            warn_of_baseline(hazards)
        points = resolve(hazards, u, s, t, given, frame if several else None)
        points, (x,) = settings_at(hazards, [frame], points, quantity)
        return cls(hazards, quantity, with_covariates(hazards, points, frame), x)

    def _moved(self, where: Any) -> Any:
        return where if self._age is None else replace(where, u=np.full(len(where.u), self._age))

    def evaluator(self, group: int) -> Any:
        return Evaluator(self.hazards, group, self.x, self.points.given)

    def blocks(self) -> list[Block]:
        return list(blocks(self.hazards, self.points))

    def values(self, group: int) -> Work:
        values = partial(self.evaluator(group).values, self.quantity)
        return lambda block: values(self._moved(block))

    def summary(self, group: int, prob: float) -> Work:
        evaluator = self.evaluator(group)
        return lambda block: evaluator.summary(self.quantity, self._moved(block), prob)

    def extrapolated(self, group: int) -> np.ndarray:
        points = self._moved(self.points)
        longest = followed_until(self.hazards, group, self.x)[points.setting]
        return extrapolated(
            self.hazards, group, self.quantity, points.u, points.s, points.given, longest
        )

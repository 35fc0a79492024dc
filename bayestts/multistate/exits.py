"""The exits from one state: their hazards, and what becomes of those who enter it."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from .._errors import DataError
from .._numbers import batches, midpoints_of
from ..data.bins.grid import UnequalBins
from ..io.columns import listing
from ..likelihoods.links import bounded_exp
from ..quantities.averages.curves import Folded, FoldingEvaluator, Shift
from ..quantities.points import settings_matrix
from ..quantities.support import extrapolated, followed_until
from ..results.hazard_draws import HazardDraws
from ..terms.basis import FLAT

# Each step of a stay ends at most this many times later than the last: beyond the longest stay;
# and at first, from this share of the follow-up.
GROWTH, EARLY_GROWTH, SHORTEST = 1.05, 1.3, 1e-4
# The fewest steps between the earliest and the latest time of entry; and the share of that range
# by which a time must lie outside it to be extrapolated.
ENTRY_STEPS, MARGIN = 20, 0.05
# People times draws in a part, which is sized for the processor's cache.
PART = 96
# A step's cumulative hazard that nobody survives.
CERTAIN = 50.0


@dataclass(frozen=True)
class Exits:
    """The ``hazards`` of leaving a ``state`` for those in ``to``, all by their positions.

    ``age`` names the column of u, if the model has added its effect. That is no covariate for the
    user to give: it is filled in from each question's u. ``own_age`` names it if instead the user's
    formula for this later state has it.
    """

    state: int
    to: tuple[int, ...]
    hazards: HazardDraws
    age: str | None
    own_age: str | None

    def users(self, names: Any) -> list[str]:
        """Those of some columns or terms that come from the user's formula."""
        return [name for name in names if name != self.age]

    @property
    def far_from_zero(self) -> list[str]:
        """The terms that the baseline sets to 0, although nobody has that value."""
        return [] if self.own_age else self.users(self.hazards.formulas.far_from_zero)

    @property
    def size(self) -> int:
        """The columns of its ``settings``."""
        return len(self.hazards.formulas.terms) + len(self.hazards.covariate_support.cells)

    def settings(self, frame: pd.DataFrame) -> np.ndarray:
        """The frame's ``settings_matrix``, but for the age."""
        if not self.hazards.formulas:
            return np.empty((len(frame), 0))
        return settings_matrix(self.hazards, frame.assign(**{self.age: 0.0} if self.age else {}))

    def at_ages(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """``settings`` with the age filled in. The baseline's have no columns."""
        formulas, covariate_support = self.hazards.formulas, self.hazards.covariate_support
        count, baseline = len(formulas.terms), not x.shape[1]
        if baseline and self.own_age is not None:
            if others := [name for name in formulas.needed if name != self.own_age]:
                raise DataError(
                    f"A later state's formula has {self.own_age!r}, so the model has no baseline. "
                    f"Give covariates=, with a value for {listing(others)}."
                )
            return settings_matrix(self.hazards, pd.DataFrame({self.own_age: u}))
        if self.age is None:
            return np.zeros((len(u), count)) if baseline else x
        x = np.zeros((len(u), self.size)) if baseline else x.copy()
        column, places = (
            [*covariate_support.cells].index(self.age),
            covariate_support.cells[self.age].place(u),
        )
        first = sum(len(own.people) for own in [*covariate_support.cells.values()][:column])
        x[:, formulas.terms.index(self.age)] = u
        places = np.where(places < 0, -1, first + places)
        if baseline:
            x[:, count:] = -1 if self.far_from_zero else places[:, None]
        else:
            x[:, count + column] = places
        return x

    @property
    def entry_times(self) -> np.ndarray:
        """Where incidences are computed, for those of any time of entry to be interpolated."""
        bins = self.hazards.table.grid.u
        if bins is None:
            return np.zeros(1)
        steps = max(ENTRY_STEPS, *(2 * x.surface.u.segments for x in self.hazards.log_hazards))
        shares = np.concatenate([[-MARGIN], np.linspace(0, 1, steps + 1), [1 + MARGIN]])
        return bins.low + shares * (bins.high - bins.low)

    def within(self, u: np.ndarray) -> np.ndarray:
        """Beyond the bins of its first time scale, a hazard stays as it is at their end."""
        bins = self.hazards.table.grid.u
        return u if bins is None else np.clip(u, bins.low, bins.high)

    def lacks_data(self, x: np.ndarray, u: np.ndarray, s: np.ndarray, given: float) -> np.ndarray:
        """Whether a stay from ``given`` to ``s`` meets extrapolated hazards. The rows of ``x`` lie
        along the last axis, with which ``u`` and ``s`` broadcast.
        """
        bins, inside = self.hazards.table.grid.s, self.within(u)
        points = inside, np.minimum(s, bins.high), min(given, bins.high)
        flags = extrapolated(
            self.hazards, 0, "survival", *points, followed_until(self.hazards, 0, x)
        )
        margin = (self.entry_times[-1] - self.entry_times[0]) * MARGIN / 2
        return flags | (bins.position(s) > bins.count) | (np.abs(u - inside) > margin)


class ExitEvaluator(FoldingEvaluator):
    """For stays from ``given`` up to ``longest``. Past the bins, each hazard stays as it is.

    ``only`` are positions along a width that other states' spare draws may have made larger.
    """

    def __init__(
        self, exits: Exits, given: float, longest: float, only: np.ndarray, rough: bool
    ) -> None:
        only = np.where(only < exits.hazards.width, only, 0)
        super().__init__(exits.hazards, 0, np.empty((0, 0)), given, only)
        end, self.exits = self._steps.high, exits
        more = np.arange(1, np.ceil(np.log(longest / end) / np.log(GROWTH) - 1e-9) + 1)
        self._steps = UnequalBins((*self._steps.breaks, *end * GROWTH**more))
        fourth = self._steps.breaks[4]  # from there on, even equal steps grow gently
        early = np.arange(1, np.log(fourth / (SHORTEST * longest)) / np.log(EARLY_GROWTH))
        self.edges = np.union1d(self._steps.edges, fourth / EARLY_GROWTH**early)
        self._rough, self.entry_times = rough, exits.entry_times
        if rough:
            self.edges, self.entry_times = _thinned(self.edges, 3), _thinned(self.entry_times, 2)

    def of(self, x: np.ndarray) -> Self:
        """The same for people with these settings, in this order."""
        own = copy(self)
        own._x = x
        return own

    def at_times(self, quantity: str, u: np.ndarray, s: np.ndarray, shift: Shift | None) -> Any:
        """(cause, time, person, draw), each person with their own ``u``."""
        line, rows = np.zeros(len(s), dtype=np.intp), np.arange(len(u))
        block = Folded(line, s, line, self.exits.within(u), rows, shift)
        quick = self._rough and quantity != "survival" and s.max() > self._given
        values = self._roughly(quantity, block) if quick else self.values(quantity, block)
        return values.reshape(*values.shape[:2], len(u), -1)

    def _roughly(self, quantity: str, block: Folded) -> np.ndarray:
        """The CIFs or the time lost, with the hazards constant between the times and the edges."""
        inside = self.edges[(self.edges > self._given) & (self.edges < block.s.max())]
        edges = np.unique([self._given, *inside, *block.s])
        (eta,) = self._log_hazards(block, midpoints_of(edges))
        cifs = incidences(bounded_exp(eta[:, 0]) * np.diff(edges)[:, None])
        values = cifs if quantity == "cif" else np.array([areas(own, edges) for own in cifs])
        return np.insert(values, 0, 0, axis=1)[:, np.searchsorted(edges, block.s)]

    def common_hazards(self, entry: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """The surfaces' cumulative hazards in each step: (cause, step, entry, 1, draw)."""
        middles, entry = midpoints_of(edges), self.exits.within(entry)
        eta = np.concatenate(
            [
                [
                    estimate.log_hazard.surface.along(own[0], entry, middles).swapaxes(0, 1)
                    for estimate, own in zip(self._estimates, chunk, strict=True)
                ]
                for chunk in self._chunks
            ],
            axis=-1,
        )
        return (bounded_exp(eta) * np.diff(edges)[:, None, None])[..., None, :]

    def hazard_ratios(self, entry: np.ndarray, edges: np.ndarray, shift: Shift | None) -> Any:
        """What the terms multiply those by: (cause, step or 1, entry or 1, person, draw)."""
        middles, people, parts = midpoints_of(edges), len(self._x), []
        for chunk in self._chunks:
            causes = []
            for estimate, (_, draws, sds) in zip(self._estimates, chunk, strict=True):
                eta = np.zeros((1, people, 1, draws.shape[-1]))
                for term, place, axes in estimate.log_hazard.placed:
                    u = self.exits.within(entry if getattr(term, "u", FLAT) != FLAT else entry[:1])
                    lines = np.tile(self._x, (len(u), 1)), np.repeat(u, people), middles
                    values = term.along(draws[place], sds[axes], *lines)
                    eta = eta + values.reshape(len(u), people, *values.shape[1:])
                causes.append(eta)
            parts.append(np.stack(np.broadcast_arrays(*causes)))
        eta = np.concatenate(parts, axis=-1)
        if shift is not None:
            eta = eta + self._shifts(shift, middles)[:, None]
        return bounded_exp(eta).transpose(0, 3, 1, 2, 4)


def _thinned(values: np.ndarray, step: int) -> np.ndarray:
    return np.union1d(values[::step], values[[min(1, len(values) - 1), -1]])


def in_parts(people: int, width: int) -> Iterator[tuple[slice, slice]]:
    """The people and the draws of each part."""
    for draws in batches(width, PART):
        for some in batches(people, PART // (draws.stop - draws.start)):
            yield some, draws


def incidences(hazards: np.ndarray) -> np.ndarray:
    """Each cause's CIF at the steps' ends, from its cumulative ``hazards`` (cause, step, ...) in
    them. They are overwritten.
    """
    total = hazards[0] if len(hazards) == 1 else hazards.sum(axis=0)
    if len(hazards) > 1:
        hazards /= total
    left = np.exp(np.negative(running_sums(total), out=total), out=total)
    if len(hazards) == 1:
        return np.subtract(1, left, out=left)[None]
    hazards[:, 0] *= 1 - left[0]
    hazards[:, 1:] *= left[:-1] - left[1:]
    return running_sums(hazards.swapaxes(0, 1)).swapaxes(0, 1)


def areas(cif: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Under a ``cif`` (step, ...) at the ends of the steps between ``edges``, up to those ends."""
    heights = cif.copy()
    heights[1:] += cif[:-1]
    heights *= np.diff(edges).reshape(-1, *[1] * (cif.ndim - 1)) / 2
    return running_sums(heights)


def running_sums(values: np.ndarray) -> np.ndarray:
    """Along the first axis and in place, which ``cumsum`` does against the memory's order."""
    for step in range(1, len(values)):
        values[step] += values[step - 1]
    return values

"""What becomes of someone who enters a state: each exit's CIF, by time of entry and length of stay.

Such a table has the axes (cause, stay, entry, person, draw), where a stay is the end of one of the
steps of its length. It is too large to hold for many people and draws at once. So the small
*factors* of the hazards are computed for a whole batch, and the table for a *part* of that.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._numbers import midpoints_of, step_of
from .evaluator import STAY_SCALE, Batch, ExitEvaluator
from .steps import incidences

# A step's cumulative hazard that nobody survives.
CERTAIN = 50.0
# The times of entry are as many as if u had at least this many segments.
FEWEST_SEGMENTS = 10


class Part(NamedTuple):
    """Some of a batch's people, and some of the draws."""

    people: slice
    draws: slice


# A function that gives a part's CIFs (cause, stay and entry, column).
Incidences = Callable[[Part], np.ndarray]


class LaterStays(ABC):
    """The table of one model, for entries from ``start`` to ``last_entry``, followed to ``end``.

    Attributes
    ----------
    entries, stays
        The times of entry, and the edges of the steps of a stay.
    """

    def __init__(
        self, evaluator: ExitEvaluator, start: float, last_entry: float, end: float
    ) -> None:
        self._evaluator = evaluator
        self._accuracy = evaluator.accuracy
        self._start = start
        self.exits = evaluator.exits
        entries = self._all_entries()
        self.entries = entries[step_of(entries, start) : np.searchsorted(entries, last_entry) + 1]
        stays = self._all_stays()
        self.stays = stays[: step_of(stays, end - start) + 2]

    @staticmethod
    def of(evaluator: ExitEvaluator, start: float, last_entry: float, end: float) -> "LaterStays":
        kind = _OnEntryClock if evaluator.exits.role.clock == "entry" else _OnOriginClock
        return kind(evaluator, start, last_entry, end)

    @property
    def size(self) -> int:
        """The numbers in one column of the table."""
        return len(self.exits.to) * (len(self.stays) - 1) * len(self.entries)

    def incidences(self, batch: Batch, *, stop_without_data: bool) -> Incidences:
        """The tables of a batch's parts.

        To ``stop_without_data``, a last cause takes everyone who meets an extrapolated hazard.
        """
        hazards_of = self._hazards(batch)
        lacks_data = self._lacks_data(batch) if stop_without_data else None

        def of_part(part: Part) -> np.ndarray:
            hazards = hazards_of(part)
            if lacks_data is not None:
                stops = np.broadcast_to(lacks_data[..., part.people, None], hazards.shape[1:])
                stopping = (CERTAIN * stops[None]).astype(hazards.dtype)
                hazards = np.concatenate([hazards * ~stops, stopping])
            cifs = incidences(hazards)
            return cifs.reshape(len(cifs), -1, cifs.shape[-2] * cifs.shape[-1])

        return of_part

    @abstractmethod
    def _all_entries(self) -> np.ndarray:
        """The times of entry for any question, so that an answer does not depend on the others."""

    @abstractmethod
    def _all_stays(self) -> np.ndarray:
        """The edges of the stays for any question."""

    @abstractmethod
    def _hazards(self, batch: Batch) -> Callable[[Part], np.ndarray]:
        """A function that gives the cumulative hazard in each step of a part's table."""

    @abstractmethod
    def _lacks_data(self, batch: Batch) -> np.ndarray:
        """Where (stay, entry, person) an extrapolated hazard has been met."""


class _OnEntryClock(LaterStays):
    """Hazards that are a surface over the entry and the stay, times each person's ratio."""

    def _all_entries(self) -> np.ndarray:
        """Several in each segment, and one on each side where the hazards are extrapolated."""
        axes = [model.surface.u for model in self.exits.hazards.log_hazards]
        if self.exits.hazards.table.grid.u is None:
            return np.zeros(1)
        finest = max(axes, key=lambda axis: axis.segments)
        segments = max(finest.segments, FEWEST_SEGMENTS) * self._accuracy.entries_per_segment
        inside = replace(finest, segments=segments).knots
        beyond = 2 * self.exits.margin
        return np.concatenate([[inside[0] - beyond], inside, [inside[-1] + beyond]])

    def _all_stays(self) -> np.ndarray:
        return self._evaluator.edges

    def _hazards(self, batch: Batch) -> Callable[[Part], np.ndarray]:
        of_surfaces = self._of_surfaces[..., None, :]
        ratios = self._evaluator.hazard_ratios(batch, self.entries, self.stays)
        return lambda part: of_surfaces[..., part.draws] * ratios[..., part.people, part.draws]

    @cached_property
    def _of_surfaces(self) -> np.ndarray:
        return self._evaluator.surface_hazards(self.entries, self.stays)

    def _lacks_data(self, batch: Batch) -> np.ndarray:
        stays = self.stays[1:, None, None]
        return self.exits.lacks_data(batch.x, self.entries[:, None], stays, given=0.0)


class _OnOriginClock(LaterStays):
    """Hazards that depend on u and the time since the origin, whenever the state was entered."""

    def _all_entries(self) -> np.ndarray:
        edges = self._evaluator.edges
        count = FEWEST_SEGMENTS * self._accuracy.entries_per_segment
        return np.interp(np.linspace(0, len(edges) - 1, count + 1), range(len(edges)), edges)

    def _all_stays(self) -> np.ndarray:
        edges = self._evaluator.edges
        start = edges[0]
        return self._accuracy.stay.edges(
            0, edges[-1] - start, STAY_SCALE, lambda stay: self.exits.typical_hazard(start + stay)
        )

    def _hazards(self, batch: Batch) -> Callable[[Part], np.ndarray]:
        """They are constant in each step of the clock, and weighted by the time spent in that."""
        edges = self._evaluator.edges
        rates = self._evaluator.rates(batch, batch.ages, midpoints_of(edges))
        shape = (len(rates), len(self.stays) - 1, len(self.entries))

        def of_part(part: Part) -> np.ndarray:
            of_causes = rates[..., part.people, part.draws]
            by_cause = [self._time_in_steps @ each.reshape(len(each), -1) for each in of_causes]
            return np.reshape(by_cause, (*shape, *of_causes.shape[-2:]))

        return of_part

    @cached_property
    def _time_in_steps(self) -> sparse.csr_array:
        """How long each step of the table (stay and entry) lasts in each step of the clock."""
        edges = self._evaluator.edges
        ends = np.append(edges[1:-1], np.inf)  # the last hazard goes on
        times = self.stays[:, None, None] + self.entries[:, None]
        spent = np.diff(np.clip(times, edges[:-1], ends), axis=0)
        return sparse.csr_array(spent.reshape(-1, len(ends)).astype(self._accuracy.dtype))

    def _lacks_data(self, batch: Batch) -> np.ndarray:
        times = self.stays[1:, None, None] + self.entries[:, None]
        return self.exits.lacks_data(batch.x, batch.ages, times, given=self._start)

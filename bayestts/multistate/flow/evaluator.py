"""One model's hazards of leaving a state, for a batch of people, on that model's own clock."""

from copy import copy
from typing import NamedTuple, Self

import numpy as np

from ..._numbers import midpoints_of
from ...data.bins.grid import UnequalBins
from ...quantities.averages.curves import Folded, FoldingEvaluator, Shift
from ...quantities.integrals import GAUSS_POINTS
from ...terms.basis import FLAT
from ..exits import Exits
from .steps import Accuracy, areas, incidences

# Beyond the longest stay in the data, each step ends at most this many times later than the last.
GROWTH = 1.05
# The first steps of a stay are about a tenth of this share of the follow-up long.
STAY_SCALE = 3e-4


class Batch(NamedTuple):
    """Some people as one model sees them: their ``ages``, settings ``x``, and any ``shift``."""

    ages: np.ndarray
    x: np.ndarray
    shift: Shift | None


class ExitEvaluator(FoldingEvaluator):
    """For stays from ``given`` up to ``longest``. Past the bins, each hazard stays as it is.

    ``only`` are positions along a width that other states' extra draws may have made larger.
    """

    def __init__(
        self, exits: Exits, given: float, longest: float, only: np.ndarray, accuracy: Accuracy
    ) -> None:
        only = np.where(only < exits.hazards.width, only, 0)
        super().__init__(exits.hazards, 0, np.empty((0, 0)), given, only)
        self.exits = exits
        self.accuracy = accuracy
        end = self._steps.high
        more = np.arange(1, np.ceil(np.log(longest / end) / np.log(GROWTH) - 1e-9) + 1)
        self._steps = UnequalBins((*self._steps.breaks, *end * GROWTH**more))
        self.edges = self._edges()

    def of(self, batch: Batch) -> Self:
        """The same for these people, in their order."""
        evaluator = copy(self)
        evaluator._x = batch.x
        return evaluator

    def _edges(self) -> np.ndarray:
        """The steps of a stay over all of this clock, with an edge wherever a hazard jumps."""
        low = self._steps.low
        high = self._steps.high
        graded = self.accuracy.stay.edges(low, high, STAY_SCALE, self.exits.typical_hazard)
        return np.union1d(graded, self._jumps())

    def _jumps(self) -> np.ndarray:
        """The times at which a hazard jumps. Rough work passes over the small ones of flat bins."""
        jumps: list[float] = []
        for model in self.exits.hazards.log_hazards:
            axis = model.surface.s
            jumps += [] if axis.peak is None else [axis.peak]
            jumps += [] if self.accuracy.is_rough else axis.flat
            jumps += [time for term in model.terms for time in term.breaks]
        return np.array(jumps)

    def integrals(self, quantity: str, batch: Batch, u: np.ndarray, s: np.ndarray) -> np.ndarray:
        """The "cif" or the "rmtl" (cause, s, person, draw), each person with their own ``u``."""
        if self.accuracy.is_rough and s.max() > self._given:
            return self._rough_integrals(quantity, batch, u, s)
        values = self.of(batch).values(quantity, self._block(batch, u, s))
        return values.reshape(*values.shape[:2], len(u), -1)

    def _rough_integrals(
        self, quantity: str, batch: Batch, u: np.ndarray, s: np.ndarray
    ) -> np.ndarray:
        """The same with the hazards constant between the times ``s``, and any jumps."""
        jumps = self._jumps()
        edges = np.unique([self._given, *jumps[(jumps > self._given) & (jumps < s.max())], *s])
        hazards = self.rates(batch, u, midpoints_of(edges))
        hazards *= np.diff(edges)[:, None, None]
        cifs = incidences(hazards)
        values = cifs if quantity == "cif" else np.array([areas(cif, edges) for cif in cifs])
        return np.insert(values, 0, 0, axis=1)[:, np.searchsorted(edges, s)]

    def rates(self, batch: Batch, u: np.ndarray, s: np.ndarray) -> np.ndarray:
        """The hazards (cause, s, person, draw), each person with their own ``u``."""
        (log_hazards,) = self.of(batch)._log_hazards(self._block(batch, u, s), s)
        return self._exp(log_hazards).reshape(len(log_hazards), len(s), len(u), -1)

    def _block(self, batch: Batch, u: np.ndarray, s: np.ndarray) -> Folded:
        one_line = np.zeros(len(s), dtype=np.intp)
        return Folded(
            index=one_line,
            s=s,
            line=one_line,
            u=self.exits.within(u),
            setting=np.arange(len(u)),
            shift=batch.shift,
        )

    def surface_hazards(self, entries: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """The surfaces' cumulative hazards (cause, step, entry, draw), by Gauss's rule of two."""
        widths = np.diff(edges)
        early, late = (
            self._exp(self.log_surfaces(entries, edges[:-1] + point * widths).swapaxes(1, 2))
            for point in GAUSS_POINTS
        )
        early += late
        early *= widths[:, None, None] / 2
        return early

    def hazard_ratios(self, batch: Batch, entries: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """What the terms multiply those by: (cause, step or 1, entry or 1, person, draw)."""
        log_ratios = self.log_ratios(batch, entries, midpoints_of(edges))
        return self._exp(log_ratios.transpose(0, 3, 1, 2, 4))

    def log_surfaces(self, entries: np.ndarray, s: np.ndarray) -> np.ndarray:
        """The surfaces (cause, entry, s, draw), which are the same for everyone."""
        entries = self.exits.within(entries)
        by_chunk = [
            [
                estimate.log_hazard.surface.along(draws.surface, entries, s)
                for estimate, draws in zip(self._estimates, chunk, strict=True)
            ]
            for chunk in self._chunks
        ]
        return np.concatenate(by_chunk, axis=-1)

    def log_ratios(self, batch: Batch, entries: np.ndarray, s: np.ndarray) -> np.ndarray:
        """What the terms and any shift add to them: (cause, entry or 1, person, s or 1, draw)."""
        entries = self.exits.within(entries)
        people = len(batch.x)
        by_chunk = []
        for chunk in self._chunks:
            by_cause = []
            for estimate, draws in zip(self._estimates, chunk, strict=True):
                log_ratio = np.zeros((1, people, 1, draws.parameters.shape[-1]))
                for term, place, axes in estimate.log_hazard.placed:
                    varies_along_u = getattr(term, "u", FLAT) != FLAT
                    u = entries if varies_along_u else entries[:1]
                    x = np.tile(batch.x, (len(u), 1))
                    effect = term.along(
                        draws.parameters[place], draws.sds[axes], x, np.repeat(u, people), s
                    )
                    log_ratio = log_ratio + effect.reshape(len(u), people, *effect.shape[1:])
                by_cause.append(log_ratio)
            by_chunk.append(np.stack(np.broadcast_arrays(*by_cause)))
        log_ratios = np.concatenate(by_chunk, axis=-1)
        if batch.shift is not None:
            log_ratios = log_ratios + self._shifts(batch.shift, s)[:, None]
        return log_ratios

    def _exp(self, logs: np.ndarray) -> np.ndarray:
        """The exponentials, kept so near 1 that the product of two is finite and above 0."""
        dtype = self.accuracy.dtype
        limit = np.log(np.finfo(dtype).max) / 2.5
        rates = logs.astype(dtype, order="C")
        return np.exp(rates.clip(-limit, limit, out=rates), out=rates)

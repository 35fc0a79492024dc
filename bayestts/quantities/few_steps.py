"""Integrals for many people, with a few long steps and single precision for the draws.

A draw's log-hazard differs from the centre's by a small and smooth amount. So over a long step j,
the difference may be taken as constant. For one person and cause, with the log-hazard eta,

    H_j(draw) = H_j(centre) exp(eta(draw) - eta(centre)),

where the cumulative hazard H_j(centre) over the step is exact, and the difference is taken at about
the middle of the step's events. The hazards are then held constant within the steps, which gives
each quantity Q in closed form. That rough Q is scaled so that the centre's is exact:

    Q(draw) = rough Q(draw) * exact Q(centre) / rough Q(centre).

``many_people`` chooses the number of steps, and checks the result.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import pairwise

import numpy as np

from .._numbers import batches
from ..results.hazard_draws import HazardDraws
from ..terms.surfaces import Tensor
from .evaluation import Block, Evaluator
from .summaries import VARIABLE_COUNT, summary_of

# The name, within this module, of the time that is lost to all the causes together.
ALL_TIME_LOST = "all_time_lost"
# The steps are placed by the centre's cumulative hazards at this many times.
FINE_TIMES = 200
# A draw's difference from the centre is averaged over this many times in each step.
NODES_PER_STEP = 9
# People times draws in a working array, which is sized for the processor's cache.
WORK_SIZE = 32_000
# The limits of a step's cumulative hazard at the centre, so that its log is finite.
CENTRAL_HAZARD_RANGE = (1e-25, 1e10)
# The limits of its log in any draw, so that single precision can hold the exponential.
LOG_HAZARD_RANGE = (-70, 60)
# In a step with less cumulative hazard than this, a series takes the place of a closed form.
SERIES_BELOW = 0.01
# The least that a result is divided by.
TINY = 1e-300


class FewSteps(Evaluator):
    """Summarizes quantities at the ``times``, with about ``count`` steps for the draws.

    The steps end at each of the times, and are short where much happens to a sample of the people.

    Most of a log H_j(draw) is one matrix product: of a *design* (person, column) and the step's
    *table* (column, draw). The design has the person's log H_j(centre), their linear covariates and
    their splines of u. The table has ones, and then the draws' departures from the centre in the
    coefficients of those. Any other terms are added one by one.
    """

    def __init__(
        self,
        hazards: HazardDraws,
        group: int,
        x: np.ndarray,
        given: float,
        times: np.ndarray,
        count: int,
        *,
        sample_u: np.ndarray,
        sample_setting: np.ndarray,
    ) -> None:
        super().__init__(hazards, group, x, given)
        self._times = times
        self._centre = Evaluator(hazards.at_centre(), group, x, given)

        # Fine times, which are equally spaced in the fit's own steps of integration.
        first = self._steps.position(given)
        last = self._steps.position(times[-1])
        fine = np.clip(self._steps.at(np.linspace(first, last, FINE_TIMES)), given, times[-1])
        # The mean share (cause, fine time) of the whole cumulative hazard that has accrued by then.
        cumulative = self._at_centre("cumulative_hazard", sample_u, sample_setting, fine)
        accrued = (cumulative / cumulative[..., -1:]).mean(axis=1)
        # The steps are equal on a clock that runs by that share for two thirds, and else evenly.
        clock = (2 * accrued.mean(axis=0) + np.linspace(0, 1, len(fine))) / 3
        inner_edges = np.interp(np.arange(1, count) / count, clock, fine)
        self._edges = np.unique([given, *inner_edges, *times])

        nodes = np.array([_nodes_of_steps(self._edges, fine, of_cause) for of_cause in accrued])
        self._middles = nodes.mean(axis=-1)  # (cause, step)
        self._tables = [self._table(cause, of_cause) for cause, of_cause in enumerate(nodes)]

    def summaries(
        self, quantity: str, u: np.ndarray, setting: np.ndarray, prob: float
    ) -> np.ndarray:
        """Return these people's summaries, as (variable, layer, person, time)."""
        elapsed = self._times - self._given
        if quantity == "rmst":
            estimate, sd, lower, upper = self.summaries(ALL_TIME_LOST, u, setting, prob)
            return np.stack([elapsed - estimate, sd, elapsed - upper, elapsed - lower])

        exact = self._at_centre(quantity, u, setting, self._times)
        result = np.empty((VARIABLE_COUNT, *exact.shape))
        for batch, step_hazards in self._step_hazards_in_batches(u, setting):
            at_times = _at_times(quantity, step_hazards, self._edges, self._times)
            for time, rough in enumerate(at_times):
                summary = summary_of(self._hazards, self._group, quantity, rough, prob)
                summary /= np.maximum(rough[..., 0], TINY, dtype=float)
                result[:, :, batch, time] = summary * exact[:, batch, time]

        if quantity != "cumulative_hazard":  # the scaling may have passed what is possible
            most = 1.0 if quantity in ("cif", "survival") else elapsed
            estimate, _, lower, upper = result
            for variable in estimate, lower, upper:
                np.minimum(variable, most, out=variable)
        return result

    def _at_centre(
        self, quantity: str, u: np.ndarray, setting: np.ndarray, times: np.ndarray
    ) -> np.ndarray:
        """Return the exact values (layer, person, time) at the central coefficients."""
        if quantity == ALL_TIME_LOST:
            return self._at_centre("rmtl", u, setting, times).sum(axis=0, keepdims=True)
        values = self._centre.values(quantity, Block.grid(u, setting, times))
        return values.reshape(-1, len(u), len(times))

    def _step_hazards_in_batches(
        self, u: np.ndarray, setting: np.ndarray
    ) -> Iterator[tuple[slice, Iterator[np.ndarray]]]:
        """Yield each batch of the people, with its ``_step_hazards``."""
        x = self._x[setting]
        causes = range(len(self._estimates))
        central = np.diff(self._at_centre("cumulative_hazard", u, setting, self._edges))
        log_central = np.log(np.clip(central, *CENTRAL_HAZARD_RANGE))
        designs = [self._design(cause, u, x, log_central[cause]) for cause in causes]
        for batch in batches(len(u), WORK_SIZE // self.width):
            other_terms = [self._other_terms(cause, u[batch], x[batch]) for cause in causes]
            yield batch, self._step_hazards([design[:, batch] for design in designs], other_terms)

    def _step_hazards(
        self, designs: list[np.ndarray], other_terms: list[np.ndarray | None]
    ) -> Iterator[np.ndarray]:
        """Yield each step's H_j (cause, person, draw), in one array that is reused."""
        people = designs[0].shape[1]
        logs = np.empty((len(designs), people, self.width), np.float32)
        for step in range(len(self._edges) - 1):
            by_cause = zip(logs, designs, self._tables, other_terms, strict=True)
            for of_cause, design, table, others in by_cause:
                np.matmul(design[step], table[step], out=of_cause)
                if others is not None:
                    of_cause += others[:, step]
            yield np.exp(logs.clip(*LOG_HAZARD_RANGE, out=logs), out=logs)

    def _design(
        self, cause: int, u: np.ndarray, x: np.ndarray, log_central: np.ndarray
    ) -> np.ndarray:
        """Return the designs (step, person, column), given log H_j(centre) over (person, step)."""
        model = self._estimates[cause].log_hazard
        columns = x[:, list(model.linear.columns)]
        if isinstance(model.surface, Tensor):
            columns = np.hstack([columns, model.surface.u.basis(u)])
        in_every_step = np.broadcast_to(columns, (log_central.shape[1], *columns.shape))
        return np.concatenate([log_central.T[..., None], in_every_step], axis=-1, dtype=np.float32)

    def _table(self, cause: int, nodes: np.ndarray) -> np.ndarray:
        """Return the tables (step, column, draw), averaged over the ``nodes`` (step, node)."""
        model = self._estimates[cause].log_hazard
        chunks = [chunk[cause] for chunk in self._chunks]
        beta = np.concatenate([draws.parameters[model.beta] for draws in chunks], axis=-1)
        coefficients = np.broadcast_to(beta, (len(nodes), *beta.shape))
        if isinstance(model.surface, Tensor):
            # At fixed times, the surface is a curve along u, with these coefficients.
            surface = np.concatenate([draws.surface for draws in chunks], axis=-1)
            along_u = model.surface.s.basis(nodes).mean(axis=1) @ surface
            coefficients = np.hstack([coefficients, along_u.swapaxes(0, 1)])
        ones = np.ones((len(nodes), 1, self.width))
        return np.hstack([ones, coefficients - coefficients[..., :1]], dtype=np.float32)

    def _other_terms(self, cause: int, u: np.ndarray, x: np.ndarray) -> np.ndarray | None:
        """Return what the tables lack of eta(draw) - eta(centre), as (person, step, draw).

        That is any term but the linear one, and any surface but a tensor product. It is None if
        the model has neither.
        """
        model = self._estimates[cause].log_hazard
        s = self._middles[cause]
        terms = [
            (term, place, axes)
            for term, place, axes in model.placed
            if term is not model.linear and not term.in_surface
        ]
        surface_is_in_tables = isinstance(model.surface, Tensor)
        if surface_is_in_tables and not terms:
            return None
        by_chunk = []
        for chunk in self._chunks:
            draws = chunk[cause]
            effects = [
                term.along(draws.parameters[place], draws.sds[axes], x, u, s)
                for term, place, axes in terms
            ]
            if not surface_is_in_tables:
                effects.append(model.surface.along(draws.surface, u, s))
            by_chunk.append(reduce(np.add, effects))
        values = np.concatenate(by_chunk, axis=-1, dtype=np.float32)
        return np.broadcast_to(values - values[..., :1], (len(u), len(s), self.width))


def _nodes_of_steps(edges: np.ndarray, fine: np.ndarray, accrued: np.ndarray) -> np.ndarray:
    """Return times (step, node) that each stand for an equal share of their step's hazard.

    ``accrued`` is one cause's cumulative hazard at the ``fine`` times, in any unit.
    """
    fractions = (np.arange(NODES_PER_STEP) + 0.5) / NODES_PER_STEP
    at_edges = np.interp(edges, fine, accrued)
    at_nodes = at_edges[:-1, None] + np.diff(at_edges)[:, None] * fractions
    return np.interp(at_nodes, accrued, fine)


def _at_times(
    quantity: str, step_hazards: Iterator[np.ndarray], edges: np.ndarray, times: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield the quantity (layer, person, draw) at each of the ``times``, which are among the edges.

    Each result is overwritten by the next.
    """
    integrals = None
    for hazards, (start, end) in zip(step_hazards, pairwise(edges.tolist()), strict=True):
        if integrals is None:
            integrals = _RunningIntegrals(quantity, hazards.shape)
            if times[0] == start:
                yield integrals.value()
        integrals.add_step(hazards, end - start)
        if end in times:
            yield integrals.value()


class _RunningIntegrals:
    """A quantity up to the latest step, under hazards that are constant within each step.

    Let a step have the cumulative hazards H by cause, whose sum is a, and begin with the survival S
    and the CIFs F. Then

        the mean survival over the step is   M = S (1 - exp(-a)) / a,
        each CIF gains                       H M,
        and the area under it gains          width (F + H (S - M) / a).
    """

    def __init__(self, quantity: str, shape: tuple[int, ...]) -> None:
        self._quantity = quantity
        self._needs_areas = quantity in ("rmtl", ALL_TIME_LOST)
        self._needs_cifs = self._needs_areas or quantity == "cif"
        # The CIFs (cause, person, draw) if they are needed, and otherwise the cumulative hazards.
        self._sums = np.zeros(shape, np.float32)
        self._areas = np.zeros(shape, np.float32)
        self._survival = np.ones(shape[1:], np.float32)

    def add_step(self, hazards: np.ndarray, width: float) -> None:
        """Move on by a step with these cumulative ``hazards``, which are overwritten."""
        if not self._needs_cifs:
            self._sums += hazards
            return
        survival = self._survival
        minus_total = reduce(np.subtract, hazards[1:], -hazards[0])  # -a
        change_in_survival = np.expm1(minus_total)
        change_in_survival *= survival
        mean_survival = change_in_survival / minus_total
        if self._needs_areas:
            # (S - M) / a. For a small a, its series avoids the cancellation in the closed form.
            closed_form = (mean_survival - survival) / minus_total
            series = survival * (0.5 + minus_total / 6)
            per_hazard = np.where(minus_total > -SERIES_BELOW, series, closed_form)
            self._areas += width * (self._sums + hazards * per_hazard)
        hazards *= mean_survival
        self._sums += hazards
        self._survival += change_in_survival

    def value(self) -> np.ndarray:
        if self._quantity == "survival":
            return np.exp(-self._sums.sum(axis=0, keepdims=True))
        if self._quantity == ALL_TIME_LOST:
            return self._areas.sum(axis=0, keepdims=True)
        if self._quantity == "rmtl":
            return self._areas
        return self._sums

"""Each row's score: its share of the gradient of one cause's weighted log-likelihood.

Let r_ic be the derivative of row i's log-likelihood in its own log-hazard in the cell c. For an
exact time it is the row's weight times its events there, less those expected. If a change in the
parameters moves that log-hazard by d_ic, the row's score along the change is

    sum over c of  r_ic d_ic,     d_ic = d_c + x_i'b + sum over v of z_iv curve_v(c),

where d_c is the surface's change, b that of the constant effects, and curve_v that of a ``tv()``
of the column z_v. The likelihoods merge people who are alike, so r is built here from the rows.

A row has only a few numbers of its own in that sum. They are its *features*, and the scores are the
sparse matrix of those times a *table* of the changes:

    feature (row, ...)                          table (..., change)
    r_ic, without the expected events           d_c
    minus the differences of the time at risk   the integral along s of the hazard times d_c
    x_i times the sum of r_ic                   b
    z_iv r_ic                                   curve_v(c)
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from ..data.covariates import GroupRows
from ..data.incomplete import candidates_of
from ..inference.problem import Problem
from ..likelihoods.candidates import Candidates
from ..likelihoods.links import TINY, bounded_exp
from ..likelihoods.placement import placements_of
from ..likelihoods.poisson import PoissonState
from ..likelihoods.risk_sets import DesignRows, dense, scaled
from ..likelihoods.steps import Correction
from ..likelihoods.varying_risk_sets import VaryingEffect, VaryingRiskSets

# A hazard ratio and the rate that it multiplies are kept apart, so either can overflow beyond this.
MAX_SINGLE_LOG_RATIO = 30


class _Entries(NamedTuple):
    """Some terms of r: their rows, their cells of the flattened grid, and their values."""

    row: np.ndarray
    cell: np.ndarray
    value: np.ndarray


class RowHazards:
    """One cause's hazard for each of a group's rows, which have these covariate ``patterns``."""

    def __init__(self, state: PoissonState, patterns: np.ndarray) -> None:
        self.state = state
        people = state.likelihood.people
        self.x: DesignRows = np.empty((len(patterns), 0)) if people is None else people.x[patterns]
        self.varying: list[VaryingEffect] = []
        if people is not None and not people.proportional:
            self.varying = cast(VaryingRiskSets, people).varying
        self.log_ratio = self.x @ state.beta[: self.x.shape[1]]  # of the constant effects

    def z(self, effect: VaryingEffect) -> np.ndarray:
        """Each row's value of the column whose effect varies."""
        return dense(self.x[:, [effect.column]])[:, 0]

    def at(self, row: np.ndarray, cell: np.ndarray) -> np.ndarray:
        """The hazards of some rows, each in one cell."""
        log_ratio = self.log_ratio[row]
        for effect in self.varying:
            curve = effect.basis @ self.state.beta[effect.place]
            log_ratio += self.z(effect)[row] * curve.take(cell)
        return self.state.rate.take(cell) * bounded_exp(log_ratio)


class RowScores:
    """The scores of one group's ``rows`` for one ``cause``, given the ``hazards`` of all causes.

    ``differences`` are the rows' ``time_differences``, with each row a pattern of its own.

    Attributes
    ----------
    weight : (row,)
        The weights as that cause's likelihood has them.
    total : (row,)
        The sum of r over the cells: the score for a change in the level.
    features : sparse (row, feature)
        In single precision if that can hold them, which is enough for a variance and twice as fast.
    """

    def __init__(
        self,
        problem: Problem,
        rows: GroupRows,
        differences: sparse.csr_array,
        hazards: Sequence[RowHazards],
        cause: int,
    ) -> None:
        self._problem = problem
        self._rows = rows
        self._hazards = hazards
        self._cause = cause
        self.of_cause = hazards[cause]
        is_moderate = np.abs(self.of_cause.log_ratio).max(initial=0) < MAX_SINGLE_LOG_RATIO
        self._dtype = np.float32 if is_moderate else np.float64
        self._widths = np.diff(problem.s_edges)
        scale = problem.causes[cause].weight_scale
        self.weight = rows.placed.weight * scale

        terms = [self._of_events() if problem.candidates is None else self._of_incomplete_events()]
        if problem.steps is not None:
            terms.append(self._of_steps())
        shape = (len(self.weight), problem.exposure.size)
        if self.of_cause.varying:
            terms.append(self._of_time_in_each_cell())
            at_risk = sparse.csr_array(shape)
        else:
            # A hazard ratio that is constant can be taken out of the sum over a row's cells. That
            # sum then needs only a few numbers for each row: see ``RiskSets``.
            at_risk = scaled(differences, -scale * bounded_exp(self.of_cause.log_ratio))
        row, cell, value = map(np.concatenate, zip(*terms, strict=True))
        by_cell = sparse.csr_array((value * self.weight[row], (row, cell)), shape)
        self._of_cells = self._side_by_side([by_cell, at_risk])
        self.total = self.along_cells(np.ones((1, *problem.exposure.shape)))[:, 0]
        self.features = self._of_cells
        if self.of_cause.x.shape[1]:
            of_constants = sparse.csr_array(scaled(self.of_cause.x, self.total))
            of_curves = [scaled(by_cell, self.of_cause.z(each)) for each in self.of_cause.varying]
            self.features = self._side_by_side([self._of_cells, of_constants, *of_curves])

    def _side_by_side(self, blocks: list[sparse.csr_array]) -> sparse.csr_array:
        return sparse.hstack([block.astype(self._dtype) for block in blocks], format="csr")

    def _table_of_cells(self, changes: np.ndarray) -> np.ndarray:
        """The first two blocks of the table, for ``changes`` (k, u, s) in the cells' log-rates."""
        is_exposed = self._problem.exposure > 0
        hazards = np.where(is_exposed, self.of_cause.state.rate * self._widths, 0.0)
        cumulative = np.cumsum(hazards * changes, axis=-1)
        both = np.stack([changes, cumulative], axis=1).reshape(len(changes), -1)
        return np.ascontiguousarray(both.T, self._dtype)

    def along_cells(self, changes: np.ndarray) -> np.ndarray:
        """The scores (row, k) for ``changes`` (k, u, s) in the cells' log-rates alone."""
        return self._of_cells @ self._table_of_cells(changes)

    def table(self, changes: np.ndarray) -> np.ndarray:
        """The table (feature, k) for ``changes`` (k, parameter) in the group's parameters."""
        hazards = self.of_cause
        surface, terms = np.hsplit(changes, [hazards.state.likelihood.n])
        blocks = [self._table_of_cells(hazards.state.link.times(surface))]
        blocks.append(terms[:, : hazards.x.shape[1]].T)
        for effect in hazards.varying:
            blocks.append((effect.basis @ terms[:, effect.place].T).reshape(-1, len(changes)))
        return np.vstack(blocks, dtype=self._dtype)

    # The terms of r, for a weight of 1.

    def _exit_cells(self, row: np.ndarray) -> np.ndarray:
        placed = self._rows.placed
        return (placed.row * len(self._widths) + placed.exit_bin)[row]

    def _of_events(self) -> _Entries:
        """1 for each event; or for an excess hazard, its share of the hazard at that death."""
        row = np.flatnonzero(self._rows.placed.cause == self._cause)
        cell = self._exit_cells(row)
        if self._rows.exit_rates is None:
            return _Entries(row, cell, np.ones(len(row)))
        excess = self.of_cause.at(row, cell) + TINY
        return _Entries(row, cell, excess / (excess + self._rows.exit_rates[row]))

    def _of_steps(self) -> _Entries:
        """The derivative of g, for the events of any cause that are known only to a coarse step."""
        steps = self._problem.steps
        assert steps is not None
        placed = self._rows.placed
        row = np.flatnonzero(placed.step)
        row = row[np.isin(self._exit_cells(row), steps.cell)]
        cell = self._exit_cells(row)
        hazards = np.array([of_cause.at(row, cell) for of_cause in self._hazards])
        competing = np.delete(hazards, self._cause, axis=0).sum(axis=0)
        if steps.background is not None:  # which is the same throughout a cell
            background = np.zeros(self._problem.exposure.size)
            background[steps.cell] = steps.background
            competing += background[cell]
        step = placed.step[row]
        g = Correction(hazards[self._cause] * step, competing * step)
        return _Entries(row, cell, g.derivative(1))

    def _of_incomplete_events(self) -> _Entries:
        """The derivative of each event's log-probability, in each of its candidate bins."""
        placed = self._rows.placed
        each_by_itself = np.arange(len(placed.row))
        candidates = candidates_of(placed, each_by_itself, self._problem.exposure, self._widths)
        row = candidates.each(candidates.pattern)
        hazards = np.array([of_cause.at(row, candidates.cell) for of_cause in self._hazards])
        allowed = candidates.allowed(len(hazards))
        scores = np.empty(candidates.size)
        for events, block in candidates.blocks:
            placements = placements_of(events, hazards[:, block], allowed[:, block])
            scores[block] = placements[self._cause].score
        return _Entries(row, candidates.cell, scores)

    def _of_time_in_each_cell(self) -> _Entries:
        """Minus the expected events in each cell that a row passes through."""
        placed = self._rows.placed.event_free()
        # The bins of a time at risk are listed in the same way as those of an event's interval.
        at_risk = Candidates(
            row=placed.row,
            left=placed.entry,
            right=placed.exit,
            cause=placed.cause,
            pattern=self._rows.pattern,
            weight=placed.weight,
            exposure=self._problem.exposure,
            widths=self._widths,
        )
        expected = at_risk.overlap * self.of_cause.at(at_risk.event, at_risk.cell)
        return _Entries(at_risk.event, at_risk.cell, -expected)

"""Each person's log-likelihood under a fit in which a state can be entered unseen."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._errors import DataError
from ...assessment.leave_one_out import PointwiseLoo
from ...inference.estimate import Estimate
from ...io.columns import Label
from ...likelihoods.tied.histories import UnseenHistories
from ...records.sampling import adding_matrix
from ...results import arviz_bridge
from ..building.cohort import Cohort
from ..fitted import FittedStates
from .guide import guide_cohort
from .likelihood import ExitSet, PlacedHistories, set_of_rows
from .spells import Spells


def tied_names(fitted: FittedStates) -> list[Label]:
    """The sets of stays whose hazards an unseen state ties together."""
    by_name = zip(fitted.names, fitted.parts, strict=True)
    return [name for name, part in by_name if part.table.incomplete is not None]


def cohort_of_sets(cohort: Cohort) -> Cohort:
    """The histories from which a model of this ``cohort`` chose its sets of stays."""
    spells = Spells.of(cohort)
    return cohort if spells is None else guide_cohort(spells)


class TiedScores:
    """The log-likelihood of a ``cohort`` under the tied hazards of the fit that has this ``name``.

    Attributes
    ----------
    person
        The people who have a part in it, by the order of their ids in the frame.
    first_row
        For each of them, one of their rows in the cohort.
    """

    def __init__(self, name: Hashable, fitted: FittedStates, cohort: Cohort) -> None:
        self._cohort = cohort
        tied = [part for part in fitted.parts if part.table.incomplete is not None]
        self._draw_shape = tied[0].draw_shape
        self._estimates = [each for part in tied for each in part.solutions[0].estimates]
        spells = Spells.of(cohort)
        if spells is None or set(cohort.histories.states) != set(fitted.states):
            raise DataError(f"records are not the rows that {name!r} was fitted to.")
        histories = PlacedHistories.of(spells, _sets_of(fitted, cohort))
        self._tie = histories.tie
        fitted_moves = [events for part in tied for events in part.table.events[0].sum(axis=(1, 2))]
        if not np.allclose(_recorded_moves(spells, histories), fitted_moves):
            raise DataError(f"records are not the rows that {name!r} was fitted to.")

        ids = cohort.frame[cohort.columns.id]
        number_of_row = pd.Index(ids.unique()).get_indexer(pd.Index(ids))
        of_spell = number_of_row[cohort.histories.rows.position[histories.first_row]]
        self.person, first, position = np.unique(of_spell, return_index=True, return_inverse=True)
        self.first_row = histories.first_row[first]
        self._by_person = adding_matrix(position, len(self.person))

    def _at(self, estimates: Sequence[Estimate]) -> np.ndarray:
        draws = np.arange(len(estimates[0].flat_draws))
        by_batch = []
        for rows in self._tie.batches_of(len(draws)):
            evaluated = self._tie.evaluated(*in_solver_terms(self._tie, estimates, draws[rows]))
            by_batch.append(self._by_person @ evaluated.log_likelihoods)
        return np.hstack(by_batch)

    def log_likelihoods(self) -> np.ndarray:
        """(person, draw)."""
        return self._at(self._estimates)

    def elpd_and_k(self) -> np.ndarray:
        """(2, person), as in ``assessment/leave_one_out``."""
        if "design" not in self._estimates[0].diagnostics:
            return arviz_bridge.pointwise_loo(
                self.log_likelihoods().T.reshape(*self._draw_shape, -1)
            )
        centres = [replace(each, draws=each.centre[None, None]) for each in self._estimates]
        optimism = sum(each.diagnostics["design"]["optimism"] for each in self._estimates)
        total_weight = self._cohort.histories.rows.weight[self.first_row].sum()
        elpd = self._at(centres)[:, 0] - optimism / total_weight
        return np.array([elpd, np.full(len(elpd), np.nan)])


def tied_loo(
    fits: Mapping[Hashable, FittedStates], cohorts: Mapping[Hashable, Cohort]
) -> PointwiseLoo:
    """Each person's part of LOO that comes from the tied hazards."""
    scores = [TiedScores(name, fitted, cohorts[name]) for name, fitted in fits.items()]
    first = scores[0]
    if not all(np.array_equal(each.person, first.person) for each in scores):
        raise DataError(
            "The fits leave out different people, for a missing covariate or by u_range. Fit them "
            "all to the same complete rows."
        )
    elpd, pareto_k = np.stack([each.elpd_and_k() for each in scores], axis=1)
    cohort = next(iter(cohorts.values()))
    rows = cohort.histories.rows.take(first.first_row)
    design = cohort.columns.design
    cluster = None if design is None else design.cluster[rows.position]
    return PointwiseLoo(elpd, pareto_k, rows.weight, design, cluster, first.person)


def _sets_of(fitted: FittedStates, cohort: Cohort) -> list[ExitSet]:
    """The fit's sets of stays, with the states in the order that the ``cohort`` has them."""
    states = cohort.histories.states
    sets = []
    for part, role in zip(fitted.parts, fitted.roles, strict=True):
        estimates = [] if part.table.incomplete is None else part.solutions[0].estimates
        exits = ExitSet(
            replace(role, state=states.index(fitted.states[role.state])),
            part.table.grid,
            part.formulas,
            to=tuple(map(states.index, part.table.causes)),
            log_hazards=tuple(each.log_hazard.of_formula() for each in estimates),
            # Any level serves, and one near the hazards keeps the numbers small.
            levels=(-np.log(part.table.grid.s.high),) * len(estimates),
        )
        sets.append(exits)
    return sets


def _recorded_moves(spells: Spells, histories: PlacedHistories) -> list[float]:
    """The weighted number of each tied move, as the rows have them."""
    cohort = spells.cohort
    rows = cohort.histories.rows
    set_of_row = set_of_rows(
        [each.role for each in histories.sets], cohort.stays.state, cohort.stays.is_first
    )
    weight = rows.weight * ~histories.is_left_out[spells.of_row]
    return [
        float(weight @ ((set_of_row == position) & (rows.cause == state)))
        for position, exits in enumerate(histories.sets)
        if exits.log_hazards
        for state in exits.to
    ]


def in_solver_terms(
    tie: UnseenHistories, estimates: Sequence[Estimate], draws: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Some ``draws`` of each move's estimate, as the tie's parameters (draw, parameter), and as
    what a user's extension adds to each log-hazard, (draw, u, s).
    """
    parameters = []
    offsets = []
    for move, estimate in zip(tie.moves, estimates, strict=True):
        chosen = estimate.flat_draws[draws]
        model = move.log_hazard
        parameters.append(model.in_solver_units(chosen[:, : model.size], move.level))
        added = np.zeros((len(chosen), 1, 1))
        if (extension := estimate.log_hazard.extension) is not None:
            added = chosen[:, extension.place][:, extension.term.bins(move.u[:, None], move.s)]
        offsets.append(added)
    return np.hstack(parameters), offsets

"""The states whose hazards an unseen state ties together, from their models to their fits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np

from ..._errors import DataError, held_warnings
from ..._numbers import places_of
from ...data.covariates import GroupRows
from ...data.lexis import LexisData
from ...data.placing.placed import Placed
from ...hazard.specification import seed_streams
from ...inference.algebra.newton import Mode
from ...inference.algebra.threads import one_thread
from ...inference.estimate import Estimate
from ...inference.joint import Apart, JointFit, Solution, first_smoothers
from ...inference.problem import Problem
from ...inference.smoother import FEW_EVENTS, Smoothing
from ...inference.tied.smoother import TiedSmoother
from ...io.columns import Label, listing
from ...likelihoods.tied.histories import HistoriesState
from ...likelihoods.tied.together import TiedState
from ...records.sampling import SampleDesign
from ...results.fitted import Fitted
from ...results.predictive import spaced
from ...survey.correction import Sample
from ..building.exit_models import ExitModel
from ..building.state_data import state_data
from ..exits import ExitRole
from .guide import no_finer_than_visits
from .likelihood import ExitSet, PlacedHistories, left_out, set_of_rows, tied_sets
from .recorded import Checker, recorded_tables
from .scoring import in_solver_terms
from .spells import Spells

if TYPE_CHECKING:
    from ...hazard.workflow.graphs import Member

# The checks take the expected numbers at this many draws, each of which needs a pass over the data.
CHECKED_DRAWS = 200


class TiedStates:
    """The sets of stays whose hazards the ``spells`` tie together, among all the ``models``.

    Those were made from the guide, and have these ``roles``.

    Attributes
    ----------
    models
        The tied ones, by their names.
    is_left_out
        See ``PlacedHistories``.
    """

    def __init__(
        self, spells: Spells, models: Sequence[ExitModel], roles: Sequence[ExitRole]
    ) -> None:
        self.spells = spells
        self._all_models = models
        self._roles = roles
        self.models = {models[k].stays.name: models[k].model for k in tied_sets(spells, roles)}
        self._refuse_what_cannot_be_known()
        sets = self.sets({name: model._specified[0] for name, model in self.models.items()})
        self.is_left_out = left_out(spells, sets)
        guides = [model._table for model in self.models.values()]
        recorded = recorded_tables(spells, sets, self.is_left_out, guides)
        self.tables = dict(zip(self.models, recorded, strict=True))
        of_recorded = set_of_rows(roles, spells.cohort.stays.state, spells.cohort.stays.is_first)
        for position, each in enumerate(models):
            if (table := self.tables.get(each.stays.name)) is not None:
                stays = replace(each.stays, rows=np.flatnonzero(of_recorded == position))
                with held_warnings():  # the guide has given them already
                    data = state_data(spells.cohort, stays, u_range=None, people_are_clusters=False)
                each.model.show_as(LexisData(table, data._source))

    def _refuse_what_cannot_be_known(self) -> None:
        cohort = self.spells.cohort
        label = cohort.histories.states[self.spells.unseen]
        for each, role in zip(self._all_models, self._roles, strict=True):
            if each.stays.name not in self.models:
                continue
            names = each.model._formulas.needed if role.state == self.spells.unseen else ()
            if set_on_entry := list(filter(cohort.is_set_on_entry, names)):
                raise DataError(
                    f"{listing(set_on_entry)} is set when people enter a state, so it is not known "
                    f"for those who entered {label!r} unseen. Leave it out of that state's formula."
                )
        has_frequencies = cohort.columns.design is None and (self.spells.weight != 1).any()
        if has_frequencies and self._all_models[0].model._sample is not None:
            raise DataError(
                f"People who return to a state cannot have frequencies when {label!r} can be "
                "entered unseen. Give each person their own rows."
            )

    def sets(self, problems: Mapping[Label, Problem]) -> list[ExitSet]:
        """All the sets of stays. The tied ones have the log-hazards of their ``problems``."""
        states = self.spells.cohort.histories.states
        sets = []
        for each, role in zip(self._all_models, self._roles, strict=True):
            table = each.model._table
            causes = problems[each.stays.name].causes if each.stays.name in problems else ()
            exits = ExitSet(
                role,
                table.grid,
                each.model._formulas,
                to=tuple(map(states.index, table.causes)),
                log_hazards=tuple(cause.log_hazard for cause in causes),
                levels=tuple(cause.level for cause in causes),
            )
            sets.append(exits)
        return sets

    @cached_property
    def weight_scale(self) -> float:
        """``Weighting.event_scale`` over all the tied moves, which have one likelihood."""
        if self.spells.cohort.columns.weight_unit is None:
            return 1.0
        weightings = [table.weighting for table in self.tables.values() if table.weighting]
        _, total, squares = np.sum([each.sums.events.sum(axis=(1, 2)) for each in weightings], 0)
        return float(total / squares)

    def _is_hidden(self, name: Label) -> list[bool]:
        """For each exit of a tied set, whether the time on its clock is known only from visits."""
        unseen = self.spells.unseen
        (role,) = (
            role
            for each, role in zip(self._all_models, self._roles, strict=True)
            if each.stays.name == name
        )
        counts_from_onset = role.state == unseen and role.clock == "entry"
        label = self.spells.cohort.histories.states[unseen]
        return [counts_from_onset or cause == label for cause in self.tables[name].causes]

    def solved(self, smoothings: Mapping[Label, Smoothing]) -> "SolvedStates":
        """The joint mode at the chosen smoothing. The guide gives the time scales and the start."""
        problems = {}
        starts = []
        with one_thread():
            for name, model in self.models.items():
                (problem,) = model._on_time_scales(data_choose=smoothings[name] == "bayes")
                problem = no_finer_than_visits(self.spells, problem, self._is_hidden(name))
                problem = replace(problem, steps=None, keeps_modes=False)
                problems[name] = problem
                starts += first_smoothers([problem], smoothings[name])
            histories = PlacedHistories.of(self.spells, self.sets(problems), self.weight_scale)
            smoother = TiedSmoother.of(starts, [histories.tie]).with_chosen_rho()
        return SolvedStates(self, problems, histories, smoother)


@dataclass(frozen=True)
class SolvedStates:
    """The tied ``states`` with their ``smoother``, whose members are their causes in turn."""

    states: TiedStates
    problems: Mapping[Label, Problem]
    histories: PlacedHistories
    smoother: TiedSmoother

    @cached_property
    def _places(self) -> dict[Label, slice]:
        """Where each state's causes lie among the members."""
        places = places_of(len(problem.causes) for problem in self.problems.values())
        return dict(zip(self.problems, places, strict=True))

    def joint_fits(self) -> dict[Label, JointFit]:
        """Each state as if it stood by itself."""
        return {
            name: JointFit([problem], Apart(self.smoother.members[self._places[name]]))
            for name, problem in self.problems.items()
        }

    def draw(self, count: int, seed: int) -> tuple[dict[Label, list[Solution]], Mode]:
        """Each state's solution, and the joint mode that the draws are around."""
        streams = [
            stream
            for table in self.states.tables.values()
            for stream in seed_streams(table, seed)[0][:-1]
        ]
        rngs = list(map(np.random.default_rng, streams))
        with one_thread():
            drawn = self.smoother.draw_members(count, rngs, rate_errors=[None] * len(rngs))
            fits = self.joint_fits()
        solutions = {
            name: fit.solutions([each.estimates for each in drawn[self._places[name]]])
            for name, fit in fits.items()
        }
        assert drawn[0].tied_mode is not None
        return solutions, drawn[0].tied_mode

    def mode_of(self, parts: Mapping[Label, Fitted]) -> Mode:
        """The joint mode at the smoothing of a sampler's estimates."""
        estimates = self._estimates_of(parts)
        with one_thread():
            return self.smoother.polish(np.concatenate([each.log_rho for each in estimates]))

    def _estimates_of(self, parts: Mapping[Label, Fitted]) -> list[Estimate]:
        return [each for name in self.problems for each in parts[name].solutions[0].estimates]

    def _with_estimates(
        self, parts: Mapping[Label, Fitted], estimates: list[Estimate]
    ) -> dict[Label, Fitted]:
        changed = dict(parts)
        for name, place in self._places.items():
            solution = replace(parts[name].solutions[0], estimates=estimates[place])
            changed[name] = replace(parts[name], solutions=[solution])
        return changed

    def members(self) -> dict[Label, "Member"]:
        """Each state as a member of a graph, whose coordinates allow for the tied uncertainty."""
        from ...hazard.workflow.graphs import Member

        with one_thread():
            fits = self.joint_fits()
            modes = self.smoother.marginal_modes()
        return {
            name: Member(
                model._table,
                model._formulas,
                model._covariate_support,
                [fits[name]],
                modes=modes[self._places[name]],
            )
            for name, model in self.states.models.items()
        }

    # The last steps, which take and give the fits of all the states by their names.

    def measured(self, parts: Mapping[Label, Fitted], mode: Mode) -> dict[Label, Fitted]:
        """The fits with the recorded moves, and with the measures of fit at the joint ``mode``.

        A move's deviance is that of its expected complete data. What the moves' sum then lacks of
        the joint deviance is shared equally.
        """
        state = _histories_at(mode)
        of_moves = np.array([state.weights @ move.values[:, 0] for move in state.moves])
        deviances = -2 * (of_moves + (state.value - of_moves.sum()) / len(of_moves))
        recorded = [events for table in self.states.tables.values() for events in table.events[0]]
        members = self.smoother.member_modes(mode)
        estimates = []
        for index, estimate in enumerate(self._estimates_of(parts)):
            estimate = replace(estimate, deviance=float(deviances[index]), sums=None)
            (estimate,) = self.smoother.with_joint_uncertainty(
                [estimate], index, members[index], mode
            )
            if (events := float(recorded[index].sum() * self.states.weight_scale)) < FEW_EVENTS:
                estimate = estimate.with_doubts({"few events": events})
            estimates.append(estimate)

        measured = self._with_estimates(parts, estimates)
        for name, place in self._places.items():
            (solution,) = measured[name].solutions
            if self.design is not None:
                solution = replace(solution, modes=members[place], tied_mode=mode)
            measured[name] = replace(measured[name], solutions=[solution])
        return measured

    @cached_property
    def design(self) -> SampleDesign | None:
        """Any design, with a cluster for each of the cohort's rows. Returns make people those."""
        sample = next(iter(self.states.models.values()))._sample
        if sample is None:
            return None
        cohort = self.states.spells.cohort
        if cohort.columns.design is None:
            return replace(sample.design, cluster=np.cumsum(~cohort.histories.continues) - 1)
        return cohort.columns.design.of_rows(cohort.histories.rows.position)

    def samples(self, mode: Mode) -> dict[Label, Sample]:
        """To correct for a design: each state's pieces, weighted by their histories' shares.

        Added up by cluster, their ordinary scores are then the clusters' own.
        """
        if self.design is None:
            return {}
        state = _histories_at(mode)
        scale = self.states.weight_scale
        samples = {}
        for (name, problem), placed in zip(
            self.problems.items(), self.histories.placed, strict=True
        ):
            weight = state.weights[placed.pieces.history] / scale
            counts = weight > 0
            pieces = placed.pieces.take(counts)
            exit = np.minimum(pieces.exit, len(problem.s))
            rows = Placed(
                position=placed.source[counts],
                group=np.zeros_like(pieces.row),
                row=pieces.row,
                entry=np.minimum(pieces.entry, exit * (1 - 1e-9)),
                exit=exit,
                cause=pieces.cause,
                weight=weight[counts],
                people=weight[counts],
                step=np.zeros(len(exit)),
                recorded=exit,
            )
            problem = replace(
                problem,
                exposure=state.alone[self._places[name].start].exposure / scale,
                causes=tuple(replace(cause, weight_scale=scale) for cause in problem.causes),
            )
            samples[name] = Sample(self.design, [problem], [GroupRows(rows, pieces.pattern, None)])
        return samples

    def ready_for_checks(self, parts: Mapping[Label, Fitted], mode: Mode) -> dict[Label, Fitted]:
        """The fits with their ``RecordedCounts`` and their tests of proportionality."""
        state = _histories_at(mode)
        cohort = self.states.spells.cohort
        of_rows = cohort.histories.rows.person if self.design is None else self.design.cluster
        checker = Checker(mode, state, of_rows[self.histories.first_row], self.design)
        recorded = [
            events * self.states.weight_scale
            for table in self.states.tables.values()
            for events in table.events[0]
        ]
        estimates = self._estimates_of(parts)
        checked = []
        with one_thread():
            for move, residuals in enumerate(self._residuals(state, estimates)):
                counts = checker.counts(move, recorded[move], residuals)
                schoenfeld = state.alone[move].at(state.parameters[state.tie.places[move]])
                counts = replace(counts, schoenfeld=schoenfeld.schoenfeld_sums())
                checked.append(checker.with_trend(move, replace(estimates[move], seen=counts)))
        return self._with_estimates(parts, checked)

    def _residuals(self, state: HistoriesState, estimates: list[Estimate]) -> list[np.ndarray]:
        """Each move's gradient (1 + draw, u, s) in its log-rates: at the mode, and at some draws.

        After an extension, the draws' mean takes the place of the mode.
        """
        tie = state.tie
        chosen = spaced(len(estimates[0].flat_draws), CHECKED_DRAWS)
        parameters, offsets = in_solver_terms(tie, estimates, chosen)
        by_move = [[move.residuals(state.weights[:, None])] for move in state.moves]
        for rows in tie.batches_of(len(parameters)):
            added = [each[rows].astype(np.float32) for each in offsets]
            evaluated = tie.evaluated(parameters[rows].astype(np.float32), added)
            for residuals, move in zip(by_move, evaluated.moves, strict=True):
                residuals.append(move.residuals(evaluated.weights))
        stacked = [np.vstack(residuals) for residuals in by_move]
        if estimates[0].log_hazard.extension is not None:
            for of_move in stacked:
                of_move[0] = of_move[1:].mean(axis=0)
        return stacked


def _histories_at(mode: Mode) -> HistoriesState:
    (state,) = cast(TiedState, mode.state).ties
    return cast(HistoriesState, state)

"""The model of several states, each with two time scales."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._arguments import Seed, seed_number
from .._display import Described, Description, amount
from .._numbers import round_step, to_step
from .._types import ColumnName
from ..data.bins.choice import BinChoice
from ..hazard.model import HazardModel, PriorsLike, Segments, checked_fit
from ..inference.smoother import FEW_EVENTS
from ..io.columns import Label, label_array, listing
from ..io.notes import earlier_report
from ..records.censoring import NamedLabels
from ..records.columns import Columns
from ..records.sampling import read_weighting
from ..results.added import Added
from ..results.arviz_bridge import Trace
from ..results.fitted import Fitted
from ..survey.correction import allowing_for_design
from .building.cohort import Cohort
from .building.exit_models import ExitModel, exit_models
from .building.options import ByState, along_s
from .building.state_terms import unseen_levels
from .display.headcounts import StateCounts
from .exits import ExitRole
from .fit import MultiStateFit
from .fitted import FittedStates
from .messages import about
from .start import StartShares, warn_of_few_starters
from .state_hazards import STATES_LISTED, StateHazards

if TYPE_CHECKING:
    from ..bayes.graph import ExtendStates, Model
    from ..hazard.workflow.graphs import Drawn, Graph
    from .display.model_figures import StateModelPlots

# The state that everyone starts in, unless the user names it or gives a column of states.
DEFAULT_INITIAL = "start"
# Results end at a round time, on a step of at most the follow-up divided by this.
ROUND_ENDS = 25


class MultiStateModel(Described):
    """Moves between states, such as from surgery through recurrence to death, with any returns.

    The exits from each state are competing risks, with a ``HazardModel`` of their own. For the stay
    that people start in, its time scales are u and s. For a later stay they are the time at which
    it began and the time since, and u has a smooth effect unless the state's formula has that
    column itself. So the model holds both the Markov and the clock-reset one.

    A state that nobody leaves is final. A later one that fewer than 10 leave has only the time
    since entry. If anyone has several stays in a state, each person is a cluster, unless the
    formula gives people a random term. The ``report`` counts the rows that needed a rule.

    Parameters
    ----------
    frame : DataFrame
        A row for each stay, as from ``bt.stays``. A stay has several if a covariate changes.
    id : column
        Names the person.
    s, event : column
        The time since the origin at which the row ends, and the state that is entered then.
    entry : column, optional
        When the row starts. By default, where the person's last one ended, or at 0.
    u : column, optional
        The other time scale (age) at the origin.
    censored : label or list of labels, optional
        The status of a row that ends without a move. By default 0 or False.
    initial : label
        The state that everyone starts in, also after late entry.
    state : column, optional
        The state that each row is in, in place of ``initial``. People may then start, or enter
        late, in any state.
    repeats : label or list of labels, optional
        The states that can be entered from themselves, such as an infection. A row that ends in its
        own state is otherwise no move.
    covariates : str, or a dict by state, optional
        As for ``HazardModel``. A state whose rows cannot estimate a term of one common formula
        does without that term, and a warning says so.
    priors, surface, segments, s_scale : one value, or a dict by state, optional
        As for ``HazardModel``. Within a dict by state, these and ``covariates`` may be by cause.
    weights, sampling_weights, cluster, strata, completed_age : optional
        As for ``prepare``. A person's rows all have one weight.
    rounding : {"up", "down", "nearest", "exact"}, optional
        As for ``prepare``. Rounded times are spread evenly over their steps, in order.
    u_range : (low, high), optional
        Of the surfaces of first stays.
    s_range : (low, high), optional
        Follow-up is cut at ``high``, and probabilities count from ``low``. By default that is
        where people are first at risk.
    missing : {"raise", "drop"}
        A missing time, status, u or weight drops the whole person. A missing covariate drops the
        row from its own state's model.

    Examples
    --------
    >>> times = {"recurrence": ("recurrence_years", "recurred"), "death": ("years", "died")}
    >>> rows = bt.stays(bt.datasets.colon(), times, final="death")
    >>> roles = {"id": "id", "entry": "start", "s": "stop", "event": "event", "u": "age"}
    >>> model = bt.MultiStateModel(rows, **roles, censored="censored", initial="surgery")
    >>> list(model.transitions)
    ['surgery', 'recurrence']
    """

    __slots__ = ("_cohort", "_models")

    def __init__(
        self,
        frame: pd.DataFrame,
        *,
        id: ColumnName,
        s: ColumnName,
        event: ColumnName,
        entry: ColumnName | None = None,
        u: ColumnName | None = None,
        censored: NamedLabels = None,
        initial: Label = DEFAULT_INITIAL,
        state: ColumnName | None = None,
        repeats: NamedLabels = None,
        covariates: ByState[str | None] = None,
        priors: ByState[PriorsLike] = None,
        surface: ByState[str] = "tensor",
        segments: ByState[Segments] = None,
        s_scale: ByState[str | float] = "auto",
        weights: ColumnName | None = None,
        sampling_weights: ColumnName | None = None,
        cluster: ColumnName | None = None,
        strata: ColumnName | None = None,
        completed_age: bool | None = None,
        rounding: str | None = None,
        u_range: tuple[float, float] | None = None,
        s_range: tuple[float, float] | None = None,
        missing: str = "raise",
    ) -> None:
        s_range = BinChoice.of(u is not None, None, u_range, s_range, None, None).s_range
        weighting = read_weighting(
            frame,
            weights=weights,
            sampling_weights=sampling_weights,
            cluster=cluster,
            strata=strata,
            id=id,
        )
        columns = Columns(
            s=s,
            event=event,
            u=u,
            entry=entry,
            id=id,
            censored=censored,
            missing=missing,
            s_range=s_range,
            **weighting,
        )
        is_replaced = state is not None and isinstance(initial, str) and initial == DEFAULT_INITIAL
        self._cohort = Cohort.read(
            frame,
            columns,
            initial=None if is_replaced else initial,
            state=state,
            repeats=repeats,
            completed_age=completed_age,
            rounding=rounding,
        )
        self._models = exit_models(
            self._cohort,
            covariates=covariates,
            priors=priors,
            surface=surface,
            segments=segments,
            s_scale=s_scale,
            u_range=u_range,
        )
        warn_of_few_starters(self._cohort)

    @property
    def transitions(self) -> Mapping[Label, HazardModel]:
        """The model of the exits from each state that is not final.

        Where first and later stays have a model each, the second is called, say, "low (later
        stays)".
        """
        return MappingProxyType({each.stays.name: each.model for each in self._models})

    @property
    def report(self) -> pd.DataFrame:
        """The rows that were dropped, cut or adjusted, a line for each reason.

        Those with a ``state`` concern only the model of its exits.
        """
        cohort = self._cohort
        of_all = [*earlier_report(cohort.frame), *cohort.histories.report]
        lines: list[tuple[Label, str, str, int]]
        lines = [("", note["reason"], note["action"], note["rows"]) for note in of_all]
        lines = list(dict.fromkeys(lines))  # ``bt.stays`` has counted the ties too
        for each in self._models:
            name = each.stays.name
            of_bins = each.model.data._table.report
            lines += [(name, note["reason"], note["action"], note["rows"]) for note in of_bins]
            lines += [(name, reason, "adjusted", rows) for reason, rows in self._rules_of(each)]
        report = pd.DataFrame(lines, columns=["state", "reason", "action", "rows"], dtype=object)
        return report.astype({"rows": int})

    def _rules_of(self, exits: ExitModel) -> list[tuple[str, int]]:
        """How a model departs from the full one, each with the number of rows that it concerns."""
        stays = exits.stays
        rows = len(stays.rows)
        first_rows = int(self._cohort.stays.is_first[stays.rows].sum())
        rules = []
        if stays.is_rare:
            rules.append(
                (f"fewer than {FEW_EVENTS} exits: only the time since {stays.clock}", rows)
            )
        elif stays.clock == "entry" and exits.model.data._table.grid.u is None:
            rules.append(("all enter at one time: only the time since entry", rows))
        if stays.clock == "origin" and first_rows < rows:
            rules.append(
                (
                    "few later exits, or much late entry: later stays have the origin's clock",
                    rows - first_rows,
                )
            )
        if stays.clock == "entry" and first_rows:
            rules.append(("first stays with few exits: taken as entered at the start", first_rows))
        for term in [*exits.terms.left_out, *exits.terms.ages_left_out]:
            rules.append((f"the term {term} cannot be estimated: left out", rows))
        for name, levels in unseen_levels(self._cohort, exits.model._formulas).items():
            typical = exits.model._formulas.typical[name]
            rules.append((f"nobody has {name} = {listing(levels)}: predicted as {typical!r}", 0))
        return rules

    def fit(
        self,
        *,
        smoothing: str | float | tuple[float, float] = "bayes",
        draws: int = 1000,
        random_seed: Seed = None,
        cores: int | None = None,
        progressbar: bool = True,
    ) -> MultiStateFit:
        """Fit each state's exits by ``HazardModel.fit``, whose arguments these are.

        Examples
        --------
        >>> fit = states.fit(draws=200, random_seed=1)
        """

        def solved(model: HazardModel, seed: int) -> Fitted:
            has_two_scales = model.data._table.grid.u is not None
            return model._solved(
                smoothing=smoothing if has_two_scales else along_s(smoothing),
                draws=draws,
                random_seed=seed,
                cores=cores,
                progressbar=progressbar,
            )

        return self._finished(self._each(solved, seed_number(random_seed)), Added())

    def sample(
        self,
        *,
        extend: "ExtendStates | None" = None,
        draws: int = 1000,
        tune: int = 500,
        chains: int = 4,
        random_seed: Seed = None,
        target_accept: float | None = None,
        sampler: str = "nutpie",
        cores: int | None = None,
        progressbar: bool = True,
    ) -> MultiStateFit:
        """Sample each state's exits by ``HazardModel.sample``, whose arguments these are.

        With ``extend``, which is as in ``to_pymc``, all states are sampled in one run.

        Examples
        --------
        >>> posterior = states.sample(random_seed=1)  # doctest: +SKIP
        """
        from ..bayes.samplers import Settings

        settings = Settings(
            draws=draws,
            tune=tune,
            chains=chains,
            target_accept=target_accept,
            sampler=sampler,
            cores=cores,
            progressbar=progressbar,
        )
        seed = seed_number(random_seed)
        if extend is None:
            parts = self._each(lambda model, seed: model._sampled(settings, seed), seed)
            return self._finished(parts, Added())
        for model in self.transitions.values():
            model._draw_count(settings.draws * settings.chains, fewest=1)
        drawn = self._graph().sample(extend, settings, seed)
        return self._finished(self._parts("nuts", seed, drawn), drawn.added)

    def to_pymc(self, *, extend: "ExtendStates | None" = None) -> "Model":
        """One ``pymc.Model`` of all moves, which ``pm.sample`` can run untuned.

        Each of the ``transitions`` has the variables and dimensions of ``HazardModel.to_pymc``,
        with its name before them, as in ``"surgery::beta"``.

        Parameters
        ----------
        extend : function, optional
            Called inside the model with a dict of log-hazard tensors (cause, u, s), by the names in
            ``transitions``. It returns such a dict, and may create variables that the moves share.

        Examples
        --------
        >>> [variable.name for variable in states.to_pymc().observed_RVs]
        ['surgery::events', 'recurrence::events']
        """
        for name, model in self.transitions.items():
            with about(name):
                model._warn_of_frequentist_draws()
        return self._graph().to_pymc(extend)

    def from_trace(self, trace: Trace) -> MultiStateFit:
        """The draws of any sampler on ``to_pymc()`` as a fit. See ``HazardModel.from_trace``.

        Examples
        --------
        >>> fit = states.from_trace(pm.sample(model=states.to_pymc()))  # doctest: +SKIP
        """
        drawn = self._graph().from_trace(trace)
        return self._finished(self._parts("nuts", 0, drawn), drawn.added)

    def sample_prior(
        self, *, extend: "ExtendStates | None" = None, draws: int = 1000, random_seed: Seed = None
    ) -> StateHazards:
        """Draw the hazards of all moves from the priors, to see what those imply.

        The result has the quantities of a fit, such as ``occupation``, with ``simulate`` and
        ``plot``. ``extend`` is as in ``to_pymc``.

        Examples
        --------
        >>> implied = states.sample_prior(draws=100, random_seed=1).occupation(u=60, s=5)
        """
        seed = seed_number(random_seed)
        if extend is None:
            parts = self._each(lambda model, seed: model._from_priors(draws, seed), seed)
        else:
            count = self._models[0].model._draw_count(draws, fewest=1)
            parts = self._parts("prior", seed, self._graph().sample_prior(extend, count, seed))
        return StateHazards(self._as_a_whole(parts), self._headcounts())

    def _graph(self) -> "Graph":
        from ..hazard.workflow.graphs import Graph

        members = {}
        for name, model in self.transitions.items():
            with about(name):
                members[name] = model._member()
        return Graph(members)

    def _parts(self, method: str, seed: int, drawn: "Drawn") -> list[Fitted]:
        """Each state's fit, from the draws of one graph."""
        return [
            model._fitted(method, "bayes", seed + position, drawn.solutions[name])
            for position, (name, model) in enumerate(self.transitions.items())
        ]

    def _each(self, solve: Callable[[HazardModel, int], Fitted], seed: int) -> list[Fitted]:
        """Solve each state by itself, with a seed of its own. They share no parameter."""
        parts = []
        for position, (name, model) in enumerate(self.transitions.items()):
            with about(name):
                parts.append(solve(model, seed + position))
        return parts

    def _finished(self, parts: list[Fitted], added: Added) -> MultiStateFit:
        """Take the states' new fits through the correction for any design, and the checks."""
        if samples := [model._sample for model in self.transitions.values() if model._sample]:
            parts = allowing_for_design(samples, parts)
        checked = []
        for name, part in zip(self.transitions, parts, strict=True):
            with about(name):
                checked.append(checked_fit(part)._fitted)
        return MultiStateFit(replace(self._as_a_whole(checked), added=added), self._headcounts())

    def _as_a_whole(self, parts: list[Fitted]) -> FittedStates:
        """The ``parts`` with all else that questions need to know of the cohort."""
        cohort = self._cohort
        roles = [
            ExitRole(
                state=each.stays.state,
                clock=each.stays.clock,
                age=each.terms.age,
                unseen=unseen_levels(cohort, each.model._formulas),
            )
            for each in self._models
        ]
        columns = {role: str(name) for role, name in cohort.columns.named()}
        if cohort.state_column is not None:
            columns["state"] = str(cohort.state_column)
        covariates = dict.fromkeys(name for part in parts for name in part.formulas.needed)
        covariates.pop(columns.get("u", ""), None)
        end = parts[0].table.grid.s.high
        last_exit = cohort.histories.rows.exit.max()
        if last_exit > end:  # a round time, which is nobody's own
            step = round_step(last_exit / ROUND_ENDS)
            end = to_step(step * np.ceil(last_exit / step), step)
        return FittedStates(
            states=cohort.histories.states,
            parts=tuple(parts),
            roles=tuple(roles),
            start=StartShares.of(cohort),
            end=end,
            columns=columns,
            rounding=cohort.rounding,
            set_on_entry=tuple(filter(cohort.is_set_on_entry, covariates)),
        )

    @property
    def plot(self) -> "StateModelPlots":
        """Figures: ``diagram`` and ``against_aalen_johansen``."""
        from .display.model_figures import StateModelPlots

        return StateModelPlots(self._cohort, self.fit)

    def _headcounts(self) -> StateCounts:
        """For ``bt.table``."""
        return StateCounts(self._cohort, self.transitions)

    def _describe(self) -> Description:
        cohort = self._cohort
        histories = cohort.histories
        states = label_array(histories.states)
        moves = histories.moves() * (cohort.columns.weight_unit or 1)
        is_left = moves.any(axis=1)
        is_entered = moves.any(axis=0)
        facts = {
            "people": self._headcounts().in_words(),
            "states": listing(states[is_left], STATES_LISTED),
        }
        if not is_left.all():
            facts["states"] += f"; final: {listing(states[~is_left], STATES_LISTED)}"
        if cohort.state_column is not None:
            shares = StartShares.of(cohort).in_words(histories.states)
            facts["at the start"] = (
                f"{shares}, among {amount(cohort.people_seen[cohort.starters].sum())} people"
            )
        facts["censored"] = str(histories.censoring)
        if cohort.columns.design is None and self._models[0].model._sample is not None:
            facts["clusters"] = "each person, as some have several stays in a state"
        frames = {
            "Moves": pd.DataFrame(
                moves[is_left][:, is_entered],
                pd.Index(states[is_left], name="from"),
                pd.Index(states[is_entered], name="to"),
            ),
            "Models of the exits": pd.DataFrame(
                [_in_words(model) for model in self.transitions.values()],
                pd.Index(label_array(self.transitions), name="from"),
            ),
        }
        if len(report := self.report):
            frames["Rows dropped, cut or adjusted"] = report
        return Description("MultiStateModel", facts, frames)


def _in_words(model: HazardModel) -> dict[str, str]:
    """A row of the table of the models."""
    names = model.data._table.names
    formulas = dict.fromkeys(text for text in model._formulas.texts if text)
    return {
        "time scales": ", ".join(names[axis] for axis in ("u", "s") if axis in names),
        "covariates": "; ".join(formulas) or "none",
    }

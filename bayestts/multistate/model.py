"""The model of several states, each with two time scales."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._arguments import Seed, seed_number
from .._display import Described, Description, amount
from .._errors import DataError
from .._numbers import round_step, to_step
from .._types import ColumnName
from ..data.bins.choice import BinChoice
from ..hazard.model import HazardModel, PriorsLike, Segments, checked_fit
from ..inference.algebra.newton import Mode
from ..inference.joint import Solution
from ..inference.smoother import FEW_EVENTS, Smoothing
from ..io.columns import Label, label_array, listing
from ..io.notes import declared_open_group, earlier_report
from ..records.censoring import NamedLabels, censored_in_words
from ..records.columns import Columns
from ..records.sampling import read_weighting
from ..records.states.unseen import declared_unseen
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
from .unseen.guide import guide_cohort
from .unseen.solving import SolvedStates, TiedStates
from .unseen.spells import Spells

if TYPE_CHECKING:
    from ..bayes.graph import ExtendStates, Model
    from ..hazard.workflow.graphs import Graph
    from .display.model_figures import StateModelPlots

# The state that everyone starts in, unless the user names it or gives a column of states.
DEFAULT_INITIAL = "start"
# Results end at a round time, on a step of at most the follow-up divided by this.
ROUND_ENDS = 25


class MultiStateModel(Described):
    """A model of moves between states, such as from surgery through recurrence to death.

    People may start in different states and may return to a state. The exits from each state are
    competing risks, with a ``bt.HazardModel`` of their own. For the stay that a person starts in,
    the two time scales are u (such as age at the origin) and s (the time since the origin). For a
    later stay they are the time at which it began and the time since then, and u has a smooth
    effect unless the state's formula has that column itself. The Markov model and the clock-reset
    model are thus both special cases.

    A state that nobody leaves is final. If fewer than 10 leave a later state, its only time scale
    is the time since entry. If anyone has several stays in a state, each person is treated as a
    cluster, unless the formula gives people a random term. ``MultiStateModel.report`` counts the
    rows that needed such a rule.

    Parameters
    ----------
    frame : DataFrame
        A row for each stay of a person in a state, as from ``bt.stays``. A stay has several rows if
        a covariate changes during it.
    id : column
        Identifies the person.
    s : column
        The time since the origin at which the row ends.
    event : column
        The state that is entered at the end of the row, or the censored status.
    entry : column, optional
        The time at which the row starts. By default, where the person's last row ended, or 0.
    u : column, optional
        The second time scale, such as age, at the origin, in the unit of ``s``.
    censored : label or list of labels, optional
        The status of a row that ends without a move. By default, 0 or False.
    initial : label, default "start"
        The state that everyone starts in, also after late entry.
    state : column, optional
        The state that each row is in, in place of ``initial``. People may then start, or enter
        late, in any state.
    repeats : label or list of labels, optional
        The states that can be entered from themselves, such as an infection. Otherwise a row that
        ends in its own state is not a move.
    last_seen : column, optional
        For a state that is found only at visits: the last time at which the person was known to be
        still in the row's state. After that they may have entered the ``unseen`` state, also if the
        row ends in death or censoring.
    unseen : label, optional
        The state that can be entered unseen. A row that ends in it ends at the visit that found it.
        Rows from ``bt.stays`` give both this and ``last_seen`` by themselves.
    covariates : str, or a dict by state, optional
        The right-hand side of a formula, such as ``"rx + sex"``, as in ``bt.HazardModel``. Each
        move has its own effects. A state whose rows cannot estimate a term of one common formula
        does without that term, and a warning says so. A dict is by the state that is left, and its
        values may be dicts by cause. The next four arguments take such dicts too.
    priors : Priors, or a dict by state, optional
        The priors of each log-hazard. By default, those of ``bt.Priors``.
    surface : {"tensor", "additive", "two_way", "varying"} or dict, default "tensor"
        The form of the log-hazard over its two time scales, as in ``bt.HazardModel``.
    segments : int, (int, int) or dict, optional
        The number of intervals between the splines' knots, as in ``bt.HazardModel``.
    s_scale : {"auto", "linear"}, a number c, or dict, default "auto"
        Whether the knots are equally spaced in s or in ``log(s + c)``. By default the data choose.
    weights : column, optional
        Frequencies: a weight of 3 stands for three equal people. All of a person's rows must have
        the same weight.
    sampling_weights : column, optional
        Survey, case-cohort or propensity weights. Their scale does not matter.
    cluster, strata : column, optional
        The clusters, whose people need not be independent, and the strata in which they were
        sampled.
    completed_age : bool, optional
        Whether ``u`` is in completed years, so that half a year is added to it. By default this is
        assumed if every ``u`` is a whole number.
    rounding : {"up", "down", "nearest", "exact"}, optional
        How the times came to lie on whole steps, such as months, as in ``bt.prepare``. Rounded
        times are spread evenly over their steps, in order.
    u_range : (low, high), optional
        The range of u that the surfaces of first stays cover. By default it covers the data.
    s_range : (low, high), optional
        Follow-up is cut at ``high``, and probabilities count from ``low``. By default they count
        from where people are first at risk.
    missing : {"raise", "drop"}, default "raise"
        Whether to refuse missing values. With ``"drop"``, a missing time, status, u or weight drops
        the whole person, and a missing covariate drops the row from its own state's model.

    Examples
    --------
    >>> states = bt.MultiStateModel(
    ...     rows, id="id", entry="start", s="stop", event="event", censored="censored",
    ...     u="age", initial="surgery",
    ... )
    >>> list(states.transitions)
    ['surgery', 'recurrence']
    """

    __slots__ = ("_cohort", "_guide", "_models", "_tied")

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
        last_seen: ColumnName | None = None,
        unseen: Label | None = None,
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
            unseen=declared_unseen(frame, last_seen, unseen, stop=s),
        )
        if u is not None:
            _refuse_open_group(frame, u)
        spells = Spells.of(self._cohort)
        # The histories from which each state's bins, knots and terms are chosen.
        self._guide = self._cohort if spells is None else guide_cohort(spells)
        self._models = exit_models(
            self._guide,
            covariates=covariates,
            priors=priors,
            surface=surface,
            segments=segments,
            s_scale=s_scale,
            u_range=u_range,
        )
        self._tied = None if spells is None else TiedStates(spells, self._models, self._roles())
        warn_of_few_starters(self._cohort)

    @property
    def transitions(self) -> Mapping[Label, HazardModel]:
        """The ``bt.HazardModel`` of the exits from each state, in a mapping by the state's label.

        Final states have no model. Where the first and the later stays in a state have a model
        each, the second has a name such as ``"low (later stays)"``.

        Examples
        --------
        >>> list(states.transitions["surgery"].data.causes)
        ['recurrence', 'death']
        """
        return MappingProxyType({each.stays.name: each.model for each in self._models})

    @property
    def report(self) -> pd.DataFrame:
        """A DataFrame that counts the rows that were dropped, cut or adjusted.

        It has a line for each ``reason``, with the ``action`` taken and the number of ``rows``. A
        line with a ``state`` concerns only the model of the exits from that state.

        Examples
        --------
        >>> states.report.columns.tolist()
        ['state', 'reason', 'action', 'rows']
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
        if self._tied is not None and (left_out := int(self._tied.is_left_out.sum())):
            reason = "a stay that lacks a covariate or lies outside u_range: left out of all moves"
            lines.append(("", reason, "dropped", left_out))
        report = pd.DataFrame(lines, columns=["state", "reason", "action", "rows"], dtype=object)
        return report.astype({"rows": int})

    def _rules_of(self, exits: ExitModel) -> list[tuple[str, int]]:
        """How a model departs from the full one, each with the number of rows that it concerns."""
        stays = exits.stays
        rows = len(stays.rows)
        first_rows = int(self._guide.stays.is_first[stays.rows].sum())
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
        """Fit the hazards of all moves, and draw from their posterior.

        The exits from each state are fitted by ``HazardModel.fit``, which needs no compiler.

        Parameters
        ----------
        smoothing : {"bayes", "reml", "aic", "bic"} or (float, float), default "bayes"
            How the smoothness is chosen. With ``"bayes"`` the draws include its uncertainty. The
            other names choose the one best value by that criterion, and numbers fix the penalties
            at (log10 rho_u, log10 rho_s). All but ``"bayes"`` ignore the priors.
        draws : int, default 1000
            The number of posterior draws. With 0, whatever needs draws is NaN.
        random_seed : int or Generator, optional
            Makes the draws repeatable. By default they differ from call to call.
        cores : int, optional
            The most processes that a state's fit may use. By default, one for each core.
        progressbar : bool, default True
            Whether to show the progress of a long computation.

        Returns
        -------
        MultiStateFit
            The fit, which gives the probability of each state and the time spent in it.

        Examples
        --------
        >>> state_fit = states.fit(draws=200, random_seed=1)
        >>> float(state_fit.summary().loc[("surgery", "recurrence"), "events"])
        468.0
        """

        def its_smoothing(model: HazardModel) -> str | float | tuple[float, float]:
            return along_s(smoothing) if model.data._table.grid.u is None else smoothing

        def solved(model: HazardModel, seed: int) -> Fitted:
            return model._solved(
                smoothing=its_smoothing(model),
                draws=draws,
                random_seed=seed,
                cores=cores,
                progressbar=progressbar,
            )

        seed = seed_number(random_seed)
        parts = self._each(solved, seed, self._apart)
        if self._tied is None:
            return self._finished(parts)
        choices = {}
        for name, model in self._tied.models.items():
            with about(name):
                choices[name] = model._checked_smoothing(its_smoothing(model))
                count = model._draw_count(draws, fewest=0)
        tied = self._tied.solved(choices)
        solutions, mode = tied.draw(count, seed)
        parts |= self._parts("laplace", seed, solutions, choices)
        return self._finished(parts, tied=tied, mode=mode)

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
        """Fit the hazards of all moves by Markov chain Monte Carlo (NUTS).

        The exits from each state are sampled by ``HazardModel.sample``. Use this when
        ``MultiStateModel.fit`` warns that its draws are doubtful, or to extend the model. The first
        call has to compile the model, which takes a minute or so.

        Parameters
        ----------
        extend : function, optional
            Adds terms of your own, as in ``MultiStateModel.to_pymc``. All states are then sampled
            in one run.
        draws : int, default 1000
            The number of draws to keep from each chain.
        tune : int, default 500
            The number of warm-up steps in each chain, which are discarded.
        chains : int, default 4
            The number of chains.
        random_seed : int or Generator, optional
            Makes the draws repeatable on the same machine and installation.
        target_accept : float, optional
            The acceptance rate that the sampler aims at. A higher one gives smaller steps. By
            default it is 0.8, or 0.65 if the posterior is close to a Gaussian. A run with
            divergences is repeated at the next of 0.8, 0.95, 0.99 and perhaps 0.999.
        sampler : {"nutpie", "pymc"}, default "nutpie"
            Whose implementation of NUTS to use.
        cores : int, optional
            How many chains run at once. By default, as many as there are cores.
        progressbar : bool, default True
            Whether to show the sampler's progress.

        Returns
        -------
        MultiStateFit
            The fit, whose ``MultiStateFit.summary`` also has the sampler's diagnostics.

        Examples
        --------
        >>> small = bt.MultiStateModel(rows, **stay_columns, initial="surgery", segments=3)
        >>> posterior = small.sample(chains=2, random_seed=1, progressbar=False)
        >>> posterior.draws("occupation", s=5).sizes["chain"]
        2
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
        for model in self.transitions.values():
            model._draw_count(settings.draws * settings.chains, fewest=1)
        tied = self._tied_at_mode()
        if extend is not None:
            drawn = self._graph(tied, self._apart).sample(extend, settings, seed)
            return self._finished(self._parts("nuts", seed, drawn.solutions), drawn.added, tied)
        parts = self._each(lambda model, seed: model._sampled(settings, seed), seed, self._apart)
        if tied is not None:
            drawn = self._graph(tied, {}).sample_as_it_is(settings, seed)
            parts |= self._parts("nuts", seed, drawn.solutions)
        return self._finished(parts, tied=tied)

    def to_pymc(self, *, extend: "ExtendStates | None" = None) -> "Model":
        """Build one PyMC model of all moves, which ``pm.sample`` can run with its defaults.

        The model of each state has the variables and dimensions of ``HazardModel.to_pymc``, with
        the state's name before them, as in ``"surgery::beta"``.

        Parameters
        ----------
        extend : function, optional
            A function that adds terms of your own. It is called inside the model with a dict of
            log-hazard tensors over (cause, u, s), by the names in ``MultiStateModel.transitions``.
            It returns such a dict, and may create variables that the moves share.

        Returns
        -------
        pymc.Model
            The model. ``MultiStateModel.from_trace`` turns its draws into a fit.

        Examples
        --------
        >>> [variable.name for variable in states.to_pymc().observed_RVs]
        ['surgery::events', 'recurrence::events']
        """
        for name, model in self.transitions.items():
            with about(name):
                model._warn_of_frequentist_draws()
        return self._graph(self._tied_at_mode(), self._apart).to_pymc(extend)

    def from_trace(self, trace: Trace) -> MultiStateFit:
        """Turn the draws of any sampler on ``MultiStateModel.to_pymc`` into a fit.

        As in ``HazardModel.from_trace``, the fit includes what ``extend`` added, and a trace of
        another model or of other data is refused.

        Parameters
        ----------
        trace : InferenceData or DataTree
            What the sampler returned, such as the result of ``pm.sample``.

        Returns
        -------
        MultiStateFit
            The fit, whose ``MultiStateFit.summary`` also has the sampler's diagnostics.

        Examples
        --------
        >>> import pymc as pm
        >>> small = bt.MultiStateModel(rows, **stay_columns, initial="surgery", segments=3)
        >>> with small.to_pymc():
        ...     trace = pm.sample(500, chains=2, cores=1, random_seed=1, progressbar=False)
        >>> small.from_trace(trace).draws("occupation", s=5).sizes["draw"]
        500
        """
        tied = self._tied_at_mode()
        drawn = self._graph(tied, self._apart).from_trace(trace)
        return self._finished(self._parts("nuts", 0, drawn.solutions), drawn.added, tied)

    def sample_prior(
        self, *, extend: "ExtendStates | None" = None, draws: int = 1000, random_seed: Seed = None
    ) -> StateHazards:
        """Draw the hazards of all moves from the priors, to see what the priors imply.

        Parameters
        ----------
        extend : function, optional
            Adds terms of your own, as in ``MultiStateModel.to_pymc``.
        draws : int, default 1000
            The number of draws from the priors.
        random_seed : int or Generator, optional
            Makes the draws repeatable. By default they differ from call to call.

        Returns
        -------
        object
            The prior draws. They have the quantities of a ``bt.MultiStateFit``, such as
            ``occupation``, and its ``draws``, ``simulate`` and ``plot``.

        Examples
        --------
        >>> prior = states.sample_prior(draws=100, random_seed=1)
        >>> prior.occupation(u=60, s=5).estimate.dims
        ('state', 'u', 's')
        """
        seed = seed_number(random_seed)
        if extend is None:
            parts = self._each(
                lambda model, seed: model._from_priors(draws, seed), seed, self.transitions
            )
        else:
            count = self._models[0].model._draw_count(draws, fewest=1)
            drawn = self._graph(self._tied_at_mode(), self._apart).sample_prior(extend, count, seed)
            parts = self._parts("prior", seed, drawn.solutions)
        return StateHazards(self._as_a_whole(parts), self._headcounts())

    @property
    def _apart(self) -> dict[Label, HazardModel]:
        """The models of the states whose exits have a likelihood of their own."""
        tied = {} if self._tied is None else self._tied.models
        return {name: model for name, model in self.transitions.items() if name not in tied}

    def _tied_at_mode(self) -> SolvedStates | None:
        """Any tied states at their joint mode, which guides a sampler."""
        if self._tied is None:
            return None
        return self._tied.solved(dict.fromkeys(self._tied.models, "bayes"))

    def _graph(self, tied: SolvedStates | None, apart: Mapping[Label, HazardModel]) -> "Graph":
        """The graph of the ``tied`` states and of some that are ``apart``."""
        from ..bayes.graph import TiedParts
        from ..hazard.workflow.graphs import Graph

        members = {} if tied is None else tied.members()
        tied_parts = None if tied is None else TiedParts(list(members), tied.histories.tie)
        for name, model in apart.items():
            with about(name):
                members[name] = model._member()
        in_order = {name: members[name] for name in self.transitions if name in members}
        return Graph(in_order, tied_parts)

    def _parts(
        self,
        method: str,
        seed: int,
        solutions: Mapping[Label, list[Solution]],
        smoothings: Mapping[Label, Smoothing] | None = None,
    ) -> dict[Label, Fitted]:
        """The fits of the states that have ``solutions``."""
        return {
            name: model._fitted(
                method, (smoothings or {}).get(name, "bayes"), seed + position, solutions[name]
            )
            for position, (name, model) in enumerate(self.transitions.items())
            if name in solutions
        }

    def _each(
        self,
        solve: Callable[[HazardModel, int], Fitted],
        seed: int,
        models: Mapping[Label, HazardModel],
    ) -> dict[Label, Fitted]:
        """Solve each of some ``models`` by itself, with a seed of its own."""
        parts = {}
        for position, name in enumerate(self.transitions):
            if name in models:
                with about(name):
                    parts[name] = solve(models[name], seed + position)
        return parts

    def _finished(
        self,
        parts: dict[Label, Fitted],
        added: Added | None = None,
        tied: SolvedStates | None = None,
        mode: Mode | None = None,
    ) -> MultiStateFit:
        """Take the states' new fits through the correction for any design, and the checks.

        Any ``tied`` ones are judged at their joint ``mode``, which after a sampler is yet to find.
        """
        samples = {name: model._sample for name, model in self.transitions.items() if model._sample}
        if tied is not None:
            mode = mode or tied.mode_of(parts)
            parts = tied.measured(parts, mode)
            samples |= tied.samples(mode)
        if samples:
            corrected = allowing_for_design([*samples.values()], [parts[name] for name in samples])
            parts = dict(zip(samples, corrected, strict=True))
        if tied is not None and mode is not None:
            parts = tied.ready_for_checks(parts, mode)
        checked = {}
        for name in self.transitions:
            with about(name):
                checked[name] = checked_fit(parts[name])._fitted
        whole = replace(self._as_a_whole(checked), added=added or Added())
        return MultiStateFit(whole, self._headcounts())

    def _roles(self) -> list[ExitRole]:
        return [
            ExitRole(
                state=each.stays.state,
                clock=each.stays.clock,
                age=each.terms.age,
                unseen=unseen_levels(self._cohort, each.model._formulas),
            )
            for each in self._models
        ]

    def _as_a_whole(self, by_name: Mapping[Label, Fitted]) -> FittedStates:
        """The states' fits with all else that questions need to know of the cohort."""
        cohort = self._cohort
        parts = [by_name[name] for name in self.transitions]
        columns = {role: str(name) for role, name in cohort.columns.named()}
        if cohort.state_column is not None:
            columns["state"] = str(cohort.state_column)
        unseen = None
        if self._tied is not None and cohort.unseen is not None:
            unseen = cohort.histories.states[self._tied.spells.unseen]
            columns["last_seen"] = str(cohort.unseen.last_seen)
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
            roles=tuple(self._roles()),
            start=StartShares.of(cohort),
            end=end,
            columns=columns,
            rounding=cohort.rounding,
            set_on_entry=tuple(filter(cohort.is_set_on_entry, covariates)),
            unseen=unseen,
        )

    @property
    def plot(self) -> "StateModelPlots":
        """The figures of the model: ``diagram`` and ``against_aalen_johansen``.

        Each is a method that returns a matplotlib figure.

        Examples
        --------
        >>> figure = states.plot.diagram()
        """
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
        facts["censored"] = censored_in_words(str(histories.censoring))
        if self._tied is not None:
            facts["unseen"] = self._tied.spells.in_words()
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


def _refuse_open_group(frame: pd.DataFrame, u: ColumnName) -> None:
    """Later states and averages need each person's own u, which an open group does not give."""
    if (group := declared_open_group(frame, u)) is not None:
        start = f"{group[0]:g}"
        raise DataError(
            f"{u!r} has the open group {start}+, which a model of several states cannot ungroup. "
            f"Keep only the rows with {u!r} below {start}, or leave out u. For competing risks "
            "alone, HazardModel ungroups it."
        )


def _in_words(model: HazardModel) -> dict[str, str]:
    """A row of the table of the models."""
    names = model.data._table.names
    formulas = dict.fromkeys(text for text in model._formulas.texts if text)
    return {
        "time scales": ", ".join(names[axis] for axis in ("u", "s") if axis in names),
        "covariates": "; ".join(formulas) or "none",
    }

"""The model of several states, each with two time scales."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import fields
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._arguments import Seed, one_of, seed_number
from .._display import Described, Description
from .._errors import DataError, DataWarning, warn
from .._numbers import round_step, to_step
from ..data.bins.choice import BinChoice
from ..hazard.model import HazardModel, checked_fit
from ..inference.smoother import FEW_EVENTS
from ..io.columns import Label, label_array, listing, matching, plain
from ..io.notes import earlier_report
from ..records.rows import Columns
from ..records.sampling import read_weighting
from ..results.fitted import Fitted
from ..survey.correction import allowing_for_design
from ..terms import priors as prior_module
from ..terms.priors import Priors
from ..terms.surfaces import KINDS
from .fit import MultiStateFit
from .fitted import FittedStates
from .headcounts import StateCounts
from .messages import about
from .transitions import Built, Cohort, build, for_its_scales, terms_of

if TYPE_CHECKING:
    from .model_figures import StateModelPlots

_DEFAULTS = {"surface": "tensor", "s_scale": "auto"}
_BY_STATE = "To choose each state's terms, give covariates as a dict by state."


class MultiStateModel(Described):
    """Moves between states without cycles, such as from surgery through recurrence to death.

    The exits from each state are competing risks, with a ``HazardModel`` of their own. The initial
    state's time scales are u and s. A later state's are the time at which it was entered and the
    time since, and u has a smooth effect unless the state's formula has that column itself. So the
    model holds both the Markov and the clock-reset one.

    A state that nobody leaves is final. A later one that fewer than 10 leave has only the time
    since entry. The ``report`` counts the rows that needed a rule.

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
        Of the initial state's surface.
    s_range : (low, high), optional
        Follow-up is cut at ``high``, and probabilities count from being in the initial state at
        ``low``. By default that is where people are first at risk.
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

    __slots__ = ("_built", "_cohort")

    def __init__(
        self,
        frame: pd.DataFrame,
        *,
        id: Hashable,
        s: Hashable,
        event: Hashable,
        entry: Hashable | None = None,
        u: Hashable | None = None,
        censored: Any = None,
        initial: Any = "start",
        covariates: str | Mapping[Any, Any] | None = None,
        priors: Priors | Mapping[Any, Any] | None = None,
        surface: str | Mapping[Any, Any] = "tensor",
        segments: Any = None,
        s_scale: str | float | Mapping[Any, Any] = "auto",
        weights: Hashable | None = None,
        sampling_weights: Hashable | None = None,
        cluster: Hashable | None = None,
        strata: Hashable | None = None,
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
        self._cohort = Cohort.read(frame, columns, initial, completed_age, rounding)
        histories = self._cohort.histories
        if isinstance(priors, Mapping) and not {*map(plain, priors)} & {*histories.states}:
            by_field = {*priors} & {x.name for x in fields(Priors)}
            priors = prior_module.as_priors(priors) if by_field else priors
        given: dict[str, Any] = {"covariates": covariates, "priors": priors, "surface": surface}
        given |= {"segments": segments, "s_scale": s_scale}
        names = [histories.states[k] for k in np.flatnonzero(histories.moves().sum(axis=1))]
        by_state = {k: _by_state(x, k, names) for k, x in given.items() if isinstance(x, Mapping)}
        common = {k: x for k, x in given.items() if k not in by_state}
        one_of(common.get("surface", "tensor"), "surface", KINDS)
        self._built = {
            name: self._build(state, common, {k: x[name] for k, x in by_state.items()}, u_range)
            for state, name in enumerate(names)
        }
        self._warn_of_unused(common)

    def _build(
        self, state: int, common: dict[str, Any], own: dict[str, Any], u_range: Any
    ) -> Built:
        cohort = self._cohort
        # Common priors are warned of once; times of entry hold no codes.
        ignore = ["The prior on"] if "priors" in common else []
        ignore += [repr(cohort.entry_name(state))] * bool(state)
        with about(cohort.histories.states[state], tuple(ignore)):
            data = cohort.data(state, u_range)
            options = for_its_scales(data, common) | own
            del options["covariates"]
            formulas = own.get("covariates"), common.get("covariates")
            return build(cohort, state, data, *formulas, **options)

    def _warn_of_unused(self, common: dict[str, Any]) -> None:
        """A common term that suits no state is a mistake."""
        terms = terms_of(common.get("covariates"))
        for term in terms:
            if all(term in own.left_out for own in self._built.values()):
                first = next(iter(self._built))
                with about(first):
                    fault = self._built[first].left_out[term]
                    raise DataError(f"{fault} {_BY_STATE}" if len(self._built) > 1 else fault)
        for name, own in self._built.items():
            if lost := [term for term in terms if term in own.left_out]:
                warn(
                    f"The exits from {name!r} are modelled without {listing(lost)}, which its "
                    f"rows cannot estimate: {own.left_out[lost[0]]} {_BY_STATE}",
                    DataWarning,
                )
        if "priors" in common:
            models = [x for own in self.transitions.values() for x in own._log_hazards()]
            used = [name for model in models for name in model.prior_fields]
            prior_module.warn_of_unused(prior_module.as_priors(common["priors"]), used)

    @property
    def transitions(self) -> Mapping[Label, HazardModel]:
        """The model of the exits from each state that is not final."""
        return MappingProxyType({name: own.model for name, own in self._built.items()})

    @property
    def report(self) -> pd.DataFrame:
        """The rows that were dropped, cut or adjusted, a line for each reason.

        Those with a ``state`` concern only the model of its exits.
        """
        cohort = self._cohort
        lines: list[Any] = [*earlier_report(cohort.frame), *cohort.histories.report]
        for state, (name, own) in enumerate(self._built.items()):
            reasons = [f"the term {term} cannot be estimated: left out" for term in own.left_out]
            if cohort.is_rare(state):
                reasons.insert(0, f"fewer than {FEW_EVENTS} exits: only the time since entry")
            elif state and own.model.data._table.grid.u is None:
                reasons.insert(0, "all enter at one time: only the time since entry")
            rows = np.count_nonzero(cohort.histories.stays()[0] == state)
            found = [{"reason": x, "action": "adjusted", "rows": rows} for x in reasons]
            lines += [x | {"state": name} for x in (*own.model.data._table.report, *found)]
        report = pd.DataFrame(lines, columns=["state", "reason", "action", "rows"], dtype=object)
        return report.assign(state=[x.get("state", "") for x in lines]).astype({"rows": int})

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
        how = {"smoothing": smoothing, "draws": draws, "cores": cores, "progressbar": progressbar}

        def solved(model: HazardModel, seed: int) -> Fitted:
            return model._solved(random_seed=seed, **for_its_scales(model.data, how))

        return self._each(solved, random_seed)

    def sample(
        self,
        *,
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
        return self._each(lambda model, seed: model._sampled(settings, seed), random_seed)

    def _each(
        self, solve: Callable[[HazardModel, int], Fitted], random_seed: Seed
    ) -> MultiStateFit:
        """The states share no parameter, so only clusters make their posteriors dependent."""
        cohort = self._cohort
        seed = seed_number(random_seed)
        parts = []
        for state, (name, model) in enumerate(self.transitions.items()):
            with about(name):
                parts.append(solve(model, seed + state))
        if samples := [model._sample for model in self.transitions.values() if model._sample]:
            parts = allowing_for_design(samples, parts)
        for state, name in enumerate(self.transitions):
            with about(name):
                parts[state] = checked_fit(parts[state])._fitted
        last, end = cohort.histories.rows.exit.max(), parts[0].table.grid.s.high
        if last > end:  # a round time, which is nobody's own
            step = round_step(last / 25)
            end = to_step(step * np.ceil(last / step), step)
        roles = {role: str(name) for role, name in cohort.columns.named()}
        added = tuple(own.age for own in self._built.values())
        return MultiStateFit(FittedStates(cohort.histories.states, tuple(parts), added, end, roles))

    @property
    def plot(self) -> "StateModelPlots":
        """Figures: ``diagram`` and ``against_aalen_johansen``."""
        from .model_figures import StateModelPlots

        return StateModelPlots(self._cohort, self.fit)

    def _headcounts(self) -> StateCounts:
        """For ``bt.table``."""
        return StateCounts(self._cohort, self.transitions)

    def _describe(self) -> Description:
        histories, count = self._cohort.histories, len(self._built)
        states = label_array(histories.states)
        facts = {
            "people": self._headcounts().in_words(),
            "states": f"{listing(states[:count], 31)}; final: {listing(states[count:], 31)}",
            "censored": str(histories.censoring),
        }
        moves = pd.DataFrame(
            histories.moves()[:count, 1:] * (self._cohort.columns.weight_unit or 1),
            pd.Index(states[:count], name="from"),
            pd.Index(states[1:], name="to"),
        )
        models = [
            {
                "time scales": ", ".join(x for k, x in own.data._table.names.items() if k != "t"),
                "covariates": "; ".join(dict.fromkeys(filter(None, own._formulas.texts))) or "none",
            }
            for own in self.transitions.values()
        ]
        shown = {"Moves": moves, "Models of the exits": pd.DataFrame(models, moves.index)}
        if len(report := self.report):
            shown["Rows dropped, cut or adjusted"] = report
        return Description("MultiStateModel", facts, shown)


def _by_state(value: Mapping[Any, Any], name: str, states: list[Label]) -> dict[Label, Any]:
    if unknown := [key for key in value if not matching(states, key)]:
        raise DataError(
            f"{name} names {listing(unknown)}, but a dict is by the state that is left, and those "
            f"are {listing(states)}."
        )
    given = {matching(states, key)[0]: own for key, own in value.items()}
    return dict.fromkeys(states, _DEFAULTS.get(name)) | given

"""The result of ``MultiStateModel.fit`` and ``MultiStateModel.sample``."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from types import MappingProxyType
from typing import TYPE_CHECKING, Self

import pandas as pd
import xarray as xr

from .._arguments import probability
from .._display import Description
from .._errors import DataError, warn
from .._types import Spec
from ..hazard.compare import ComparesItsKind
from ..hazard.fit import HazardFit
from ..hazard.sharing import without_data
from ..io.columns import Label, listing
from ..results import storage, tables
from ..results.added import Added
from .comparison import compare_states
from .display.tables import checks, fits_by_name, proportionality_tests, stacked
from .export import states_container
from .fitted import FittedStates
from .messages import about, naming_state
from .state_hazards import STATES_LISTED, StateHazards

if TYPE_CHECKING:
    from arviz import InferenceData

# The node of a saved fit, and the variable in it, with the numbers at risk in each state.
AT_RISK_NODE = "at_risk"


class MultiStateFit(StateHazards):
    """A fitted model of several states, which gives the probability of each and the time in it.

    You get one from ``MultiStateModel.fit``, ``MultiStateModel.sample`` or ``bt.load``.

    Its four quantities are ``MultiStateFit.occupation``, ``MultiStateFit.time_in_state``,
    ``MultiStateFit.ever_entered`` and ``MultiStateFit.mean_entries``. They are integrated from the
    hazards of the moves, draw by draw, with the covariates held fixed. Their ``estimate`` is
    defined as in ``bt.HazardFit``. The states' probabilities add to one, and their times add to the
    horizon.

    Examples
    --------
    >>> state_fit.occupation(u=60, s=5).estimate.squeeze().to_series().round(2).to_dict()
    {'surgery': 0.5, 'recurrence': 0.08, 'death': 0.42}
    """

    __slots__ = ()

    @property
    def transitions(self) -> Mapping[Label, HazardFit]:
        """The ``bt.HazardFit`` of the exits from each state, in a mapping by the state's label.

        Final states have none. In the fit of later stays, u is the time at which the state was
        entered, s is the time since then, and the age at the origin is a covariate.

        Examples
        --------
        >>> later = state_fit.transitions["recurrence"]
        >>> alive = later.survival(u=2, s=1, covariates={"age": 60})
        >>> round(alive.estimate.item(), 1)
        0.6
        """
        fits = fits_by_name(self._fitted)
        return MappingProxyType({name: HazardFit(exits) for name, exits in fits.items()})

    def summary(self) -> pd.DataFrame:
        """Tabulate the events, the smoothing and the information criteria of every move.

        Returns
        -------
        DataFrame
            A row for each ``state`` and each ``cause`` of leaving it, with the columns of
            ``HazardFit.summary``.

        Examples
        --------
        >>> float(state_fit.summary().loc[("recurrence", "death"), "events"])
        414.0
        """
        summaries = {name: fit.summary() for name, fit in self.transitions.items()}
        return stacked(self._fitted, summaries)

    def coefficients(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate the covariates' hazard ratios for every move.

        Parameters
        ----------
        prob : float, default 0.95
            The probability that each credible interval holds.

        Returns
        -------
        DataFrame
            A row for each ``state``, ``cause`` and ``term``, with the columns of
            ``HazardFit.coefficients``. ``bt.table`` formats it.

        Examples
        --------
        >>> ratios = treatment_fit.coefficients()["hazard_ratio"]
        >>> ratios["surgery"]["recurrence"].round(1).to_dict()
        {'rx[T.Lev]': 1.0, 'rx[T.Lev+5FU]': 0.6}
        """
        by_state = {name: fit.coefficients(prob=prob) for name, fit in self.transitions.items()}
        table = stacked(self._fitted, by_state)
        table.attrs = dict(by_state[self._fitted.names[0]].attrs)
        for name in "factors", "conditions", "words":
            table.attrs[name] = {}
            for of_state in by_state.values():
                table.attrs[name] |= of_state.attrs.get(name, {})
        curves = [name for each in by_state.values() for name in each.attrs.get("curves", ())]
        table.attrs["curves"] = list(dict.fromkeys(curves))
        return table

    def check(self, *, prob: float = 0.95) -> xr.Dataset:
        """Check whether the observed moves look like those that the fit would produce.

        These are the posterior predictive checks of ``HazardFit.check``, for every move. For a
        later stay, ``u`` is the time of entry and ``s`` the time since. By chance, 1 check in 100
        is flagged. For the numbers behind a check, or its figure, use the state's own fit in
        ``MultiStateFit.transitions``.

        Parameters
        ----------
        prob : float, default 0.95
            The share of the replicates that their intervals hold.

        Returns
        -------
        Dataset
            ``p_value`` and ``flagged`` over (state, cause, check). ``bt.table`` gives a row for
            each check. The p-value is NaN for a move that nobody makes, and for a check that a
            state's model does not have. With sampling weights or clusters, and so with most returns
            to a state, there are no checks of single bins.

        Examples
        --------
        >>> treatment_fit.check().p_value.dims
        ('state', 'cause', 'check')
        """
        result = checks(self._fitted, probability(prob))
        if "advice" in result.attrs:
            warn(result.attrs["advice"])
        return result

    def proportionality(self) -> pd.DataFrame:
        """Test, for every move, whether each hazard ratio is constant over time.

        For a later stay, that time is the time since the state was entered.

        Returns
        -------
        DataFrame
            A row for each ``state``, ``cause`` and term, with the ``chi2``, ``df`` and ``p_value``
            of ``HazardFit.proportionality``.

        Examples
        --------
        >>> treatment_fit.proportionality().columns.tolist()
        ['chi2', 'df', 'p_value']
        """
        return proportionality_tests(self._fitted)

    def _compare(
        self,
        fits: Mapping[Hashable, HazardFit | ComparesItsKind],
        criteria: str | Sequence[str] | None,
        records: pd.DataFrame | None,
    ) -> pd.DataFrame:
        """For ``bt.compare``, whose ``fits`` include this one."""
        by_name = {}
        for name, fit in fits.items():
            if not isinstance(fit, MultiStateFit):
                raise DataError(
                    f"{name!r} is a {type(fit).__name__}, but a MultiStateFit can be compared only "
                    "with others. For one state's exits, compare its fit in transitions."
                )
            by_name[name] = fit._fitted
        return compare_states(by_name, criteria, records)

    def to_arviz(
        self, *, prior: bool = False, records: pd.DataFrame | None = None
    ) -> "InferenceData | xr.DataTree":
        """Export the draws of all states for ArviZ's summaries, diagnostics and plots.

        The variables are those of ``HazardFit.to_arviz``, with the state's name before them, as in
        ``"surgery::beta"``.

        Parameters
        ----------
        prior : bool, default False
            Whether to add the groups ``prior``, ``prior_predictive`` and ``log_prior``.
        records : DataFrame, optional
            The rows of stays that were fitted. The observations are then people, and not bins. A
            person's log-likelihood is that of all their stays, their ``time`` is the end of their
            follow-up, and their ``event`` is the final state that they entered then.

        Returns
        -------
        InferenceData or DataTree
            Whichever of the two the installed version of ArviZ uses.

        Examples
        --------
        >>> trace = state_fit.to_arviz()
        >>> trace.posterior["surgery::smoothing_sd"].sizes["draw"]
        200
        """
        return states_container(self._fitted, prior, records)

    def save(self, path: str | PathLike[str], *, data: bool = True) -> None:
        """Write the fit to one NetCDF file, which ``bt.load`` opens.

        The file holds single people's values unless ``data=False``, so keep it as you keep the
        records.

        Parameters
        ----------
        path : str or path
            The file to write, such as ``"fit.nc"``.
        data : bool, default True
            False leaves out the data, for a model that can be shared. ``HazardFit.save`` says what
            remains.

        Examples
        --------
        >>> state_fit.save("states.nc")
        >>> list(bt.load("states.nc").transitions)
        ['surgery', 'recurrence']
        """
        fitted = self._fitted
        if not data:
            shared = []
            for name, exits in fits_by_name(fitted).items():
                with about(name):
                    shared.append(without_data(exits))
            start = fitted.start.shared()
            fitted = replace(fitted, parts=tuple(shared), start=start, added=Added())
        spec, nodes = fitted.to_stored()
        if data and self._at_risk is not None:
            numbers = xr.Variable(("state", "round_time"), self._at_risk)
            nodes[AT_RISK_NODE] = xr.Dataset({AT_RISK_NODE: numbers})
        storage.write(path, "MultiStateFit", spec, nodes)

    @classmethod
    def _restore(cls, spec: Spec, groups: dict[str, xr.Dataset]) -> Self:
        fit = cls(FittedStates.from_stored(spec, groups))
        if AT_RISK_NODE in groups:
            fit._at_risk = groups[AT_RISK_NODE][AT_RISK_NODE].values
        return fit

    def _describe(self) -> Description:
        fitted = self._fitted
        bins = fitted.table.grid.s
        lines = {"states": listing(fitted.states, STATES_LISTED)}
        if "state" in fitted.columns:
            lines["at the start"] = fitted.start.in_words(fitted.states)
        lines["s"] = f"{fitted.table.names['s']}: {bins.low:g} to {bins.high:g}"
        lines["method"] = fitted.parts[0].method_in_words
        doubts = [
            naming_state(doubt, name)
            for name, exits in fits_by_name(fitted).items()
            for doubt in tables.diagnostics(exits)
        ]
        lines |= {f"warning {number}": text for number, text in enumerate(doubts, 1)}
        summary = self.summary().filter(
            regex="^(events|ed|r_hat|ess_bulk|divergences|max_treedepth_hits|sweeps)$"
        )
        shown = {"Summary": summary}
        if len(table := self.coefficients()):
            shown["Hazard ratios, with 95% limits"] = table.filter(like="hazard_ratio")
        return Description("MultiStateFit", lines, shown)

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
    """Fitted moves between several states, from ``MultiStateModel`` or ``bt.load``.

    Its quantities are ``"occupation"``, ``"time_in_state"``, ``"ever_entered"`` and
    ``"mean_entries"``. They come from the states' hazards by integration, draw by draw, with the
    covariates held fixed. Estimates are as for a ``HazardFit``; the probabilities add to one, and
    the times to the horizon.

    Examples
    --------
    >>> fit = states.fit(draws=200, random_seed=1)
    >>> fit.occupation(u=60, s=[1, 5]).estimate.dims
    ('state', 'u', 's')
    """

    __slots__ = ()

    @property
    def transitions(self) -> Mapping[Label, HazardFit]:
        """The fit of the exits from each state that is not final.

        For later stays, u is the time at which it was entered, and s the time since.
        """
        fits = fits_by_name(self._fitted)
        return MappingProxyType({name: HazardFit(exits) for name, exits in fits.items()})

    def summary(self) -> pd.DataFrame:
        """``HazardFit.summary``, with a row for each ``state`` and ``cause`` of leaving it.

        Examples
        --------
        >>> float(state_fit.summary().loc[("recurrence", "death"), "events"])
        414.0
        """
        summaries = {name: fit.summary() for name, fit in self.transitions.items()}
        return stacked(self._fitted, summaries)

    def coefficients(self, *, prob: float = 0.95) -> pd.DataFrame:
        """``HazardFit.coefficients``, with a row for each ``state``, ``cause`` and term.

        Examples
        --------
        >>> ratios = state_fit.coefficients()
        """
        by_state = {name: fit.coefficients(prob=prob) for name, fit in self.transitions.items()}
        table = stacked(self._fitted, by_state)
        table.attrs = dict(by_state[self._fitted.names[0]].attrs)
        for name in "factors", "words":
            table.attrs[name] = {}
            for of_state in by_state.values():
                table.attrs[name] |= of_state.attrs.get(name, {})
        return table

    def check(self, *, prob: float = 0.95) -> xr.Dataset:
        """``HazardFit.check`` for every move. ``bt.table`` gives a row for each check.

        For a later stay, ``u`` is the time of entry and ``s`` the time since. The numbers behind a
        check, and their figure, are in ``transitions``. By chance, 1 in 100 is flagged.

        Returns
        -------
        Dataset
            ``p_value`` and ``flagged`` over (state, cause, check). The p-value is NaN for a move
            that nobody makes, and for a check that a state's model does not have. With sampling
            weights or clusters, and so with most returns, there are no checks of single bins.

        Examples
        --------
        >>> verdicts = bt.table(state_fit.check())  # doctest: +SKIP
        """
        result = checks(self._fitted, probability(prob))
        if "advice" in result.attrs:
            warn(result.attrs["advice"])
        return result

    def proportionality(self) -> pd.DataFrame:
        """``HazardFit.proportionality``, with a row for each ``state``, ``cause`` and term.

        For a later stay, it tests whether a hazard ratio is constant along the time since entry.

        Examples
        --------
        >>> tests = state_fit.proportionality()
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
        """``HazardFit.to_arviz`` for all states, whose names go first, as in ``"surgery::beta"``.

        With ``records``, a person's log-likelihood is that of all their stays. Their ``time`` is
        the end of their follow-up, and their ``event`` is the final state that they entered then.

        Examples
        --------
        >>> trace = state_fit.to_arviz()
        """
        return states_container(self._fitted, prior, records)

    def save(self, path: str | PathLike[str], *, data: bool = True) -> None:
        """Write one NetCDF file that ``bt.load`` opens.

        It holds single people's values unless ``data=False``: see ``HazardFit.save``.

        Examples
        --------
        >>> state_fit.save("states.nc")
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

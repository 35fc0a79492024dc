"""The result of ``MultiStateModel.fit`` and ``MultiStateModel.sample``."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from types import MappingProxyType
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
import xarray as xr

from .._arguments import probability
from .._display import Described, Description
from .._errors import DataError, warn
from .._types import ColumnName, Spec
from ..hazard.compare import ComparesItsKind
from ..hazard.fit import HazardFit
from ..hazard.hazards import By, Covariates
from ..hazard.sharing import without_data
from ..io.columns import Label, listing, require_frame
from ..quantities.contrasts import Side
from ..quantities.points import Where
from ..results import storage, tables
from .comparison import compare_states
from .display.at_risk import counted_at_round_times
from .display.headcounts import StateCounts
from .display.tables import checks, fits_by_name, proportionality_tests, stacked
from .fitted import FittedStates
from .messages import about, naming_state
from .questions import Whom, for_each_given
from .start import Given

if TYPE_CHECKING:
    from .display.figures import StatePlots

# The most states that are named when a model or a fit is printed.
STATES_LISTED = 31
# The node of a saved fit, and the variable in it, with the numbers at risk in each state.
AT_RISK_NODE = "at_risk"


class MultiStateFit(Described):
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

    __slots__ = ("_at_risk", "_fitted")

    def __init__(self, fitted: FittedStates, counts: StateCounts | None = None) -> None:
        self._fitted = fitted
        self._at_risk: np.ndarray | None = None
        if counts is not None:
            self._at_risk = counted_at_round_times(fitted, counts)

    @property
    def transitions(self) -> Mapping[Label, HazardFit]:
        """The fit of the exits from each state that is not final.

        For later stays, u is the time at which it was entered, and s the time since.
        """
        fits = fits_by_name(self._fitted)
        return MappingProxyType({name: HazardFit(exits) for name, exits in fits.items()})

    def _summaries(
        self, quantity: str, s: Where, whom: Whom, given: Given, prob: float
    ) -> xr.Dataset:
        prob = probability(prob)
        return for_each_given(
            self._fitted, given, lambda questions: questions.summaries(quantity, s, whom, prob)
        )

    def occupation(
        self,
        u: Where = None,
        s: Where = None,
        *,
        covariates: Covariates = None,
        given: Given = None,
        prob: float = 0.95,
    ) -> xr.Dataset:
        """The probability of being in each state at s.

        Parameters
        ----------
        u, s, covariates, prob
            As for ``HazardFit.cif``. s always counts from the origin.
        given : state, (state, float, float), float or a list of these, optional
            ``"low"`` is someone who starts in that state. ``("recurrence", 2, 3)`` entered that
            state at s = 2, and is still there at 3. ``("recurrence", None, 3)`` is there at 3,
            whenever they entered it. A number is a time up to which they have not left the initial
            state. A list adds the dimension ``given``. By default people start in the observed
            shares.

        Returns
        -------
        Dataset
            ``estimate``, ``sd``, ``lower`` and ``upper`` over (state, u, s). A point is
            ``extrapolated`` if the chance of meeting an extrapolated hazard by then is over 5%.

        Examples
        --------
        >>> now = state_fit.occupation(u=60, s=[4, 5], given=("recurrence", 2, 3))
        """
        return self._summaries("occupation", s, Whom(u, covariates), given, prob)

    def time_in_state(
        self,
        u: Where = None,
        s: Where = None,
        *,
        covariates: Covariates = None,
        given: Given = None,
        prob: float = 0.95,
    ) -> xr.Dataset:
        """The mean time in each state up to s. Arguments as for ``occupation``.

        With ``given``, it counts from that time.

        Examples
        --------
        >>> round(float(state_fit.time_in_state(u=60, s=5).estimate.sum()), 9)
        5.0
        """
        return self._summaries("time_in_state", s, Whom(u, covariates), given, prob)

    def ever_entered(
        self,
        u: Where = None,
        s: Where = None,
        *,
        covariates: Covariates = None,
        given: Given = None,
        prob: float = 0.95,
    ) -> xr.Dataset:
        """The probability of having been in each state by s. Arguments as for ``occupation``.

        With ``given``, it counts from that time, so a state that was only passed before has 0.

        Examples
        --------
        >>> recurred = state_fit.ever_entered(u=60, s=5).sel(state="recurrence")
        """
        return self._summaries("ever_entered", s, Whom(u, covariates), given, prob)

    def mean_entries(
        self,
        u: Where = None,
        s: Where = None,
        *,
        covariates: Covariates = None,
        given: Given = None,
        prob: float = 0.95,
    ) -> xr.Dataset:
        """The mean number of moves into each state by s. Arguments as for ``occupation``.

        Starting in a state is no move into it. With ``given``, it counts from that time.

        Examples
        --------
        >>> recurrences = state_fit.mean_entries(u=60, s=5).sel(state="recurrence")
        """
        return self._summaries("mean_entries", s, Whom(u, covariates), given, prob)

    def predict(
        self,
        frame: pd.DataFrame,
        quantity: str = "occupation",
        *,
        s: Where = None,
        given: Given = None,
        prob: float = 0.95,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """A quantity for each row of ``frame``, over (state, row, s). See ``HazardFit.predict``.

        Without ``given``, each starts in their own state if the frame has the column of states.

        Examples
        --------
        >>> chances = state_fit.predict(pd.DataFrame({"age": [48, 71]}), s=[2, 5])
        """
        return for_each_given(
            self._fitted,
            given,
            lambda questions: questions.predict(frame, quantity, s, prob, progressbar),
        )

    def standardize(
        self,
        population: pd.DataFrame,
        quantity: str = "occupation",
        *,
        s: Where = None,
        covariates: Covariates = None,
        by: By = None,
        weights: ColumnName | None = None,
        standard: str | None = None,
        given: Given = None,
        prob: float = 0.95,
    ) -> xr.Dataset:
        """A quantity averaged over a population: (state, s). See ``HazardFit.standardize``.

        Of a person's several rows, the first counts. Without ``given``, they start in its state.

        Examples
        --------
        >>> years = state_fit.standardize(bt.datasets.colon(), "time_in_state", s=5)
        """
        whom = Whom(
            covariates=covariates,
            population=require_frame(population, "population"),
            weights=weights,
            standard=standard,
            by=by,
        )
        return self._summaries(quantity, s, whom, given, prob)

    def contrast(
        self,
        quantity: str,
        a: Side,
        b: Side,
        *,
        kind: str = "difference",
        u: Where = None,
        s: Where = None,
        covariates: Covariates = None,
        population: pd.DataFrame | None = None,
        by: By = None,
        weights: ColumnName | None = None,
        standard: str | None = None,
        given: Given = None,
        prob: float = 0.95,
    ) -> xr.Dataset:
        """A quantity for the dict ``a`` less, or over, that for ``b``. See ``HazardFit.contrast``.

        Examples
        --------
        >>> gap = state_fit.contrast("time_in_state", {"age": 75}, {"age": 55}, s=5)
        """
        whom = Whom(u, covariates, population, weights=weights, standard=standard, by=by)
        return for_each_given(
            self._fitted,
            given,
            lambda questions: questions.contrast(quantity, a, b, kind, s, whom, prob),
        )

    def draws(
        self,
        quantity: str,
        u: Where = None,
        s: Where = None,
        *,
        covariates: Covariates = None,
        given: Given = None,
        population: pd.DataFrame | None = None,
        weights: ColumnName | None = None,
        standard: str | None = None,
        by: By = None,
    ) -> xr.DataArray:
        """Every draw of a quantity, with leading ``chain`` and ``draw``. See ``HazardFit.draws``.

        Examples
        --------
        >>> draws = state_fit.draws("occupation", u=60, s=5)
        >>> alive = bt.summarize(draws.drop_sel(state="death").sum("state"))
        """
        whom = Whom(u, covariates, population, weights=weights, standard=standard, by=by)
        return for_each_given(
            self._fitted, given, lambda questions: questions.draws(quantity, s, whom)
        )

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
            fitted = replace(fitted, parts=tuple(shared), start=fitted.start.shared())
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

    @property
    def plot(self) -> "StatePlots":
        """Figures: ``stacked``, ``occupation`` and ``forest``."""
        from .display.figures import StatePlots

        return StatePlots(self._fitted, self._at_risk)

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
        summary = self.summary().filter(regex="^(events|ed|r_hat|ess_bulk|divergences|sweeps)$")
        shown = {"Summary": summary}
        if len(table := self.coefficients()):
            shown["Hazard ratios, with 95% limits"] = table.filter(like="hazard_ratio")
        return Description("MultiStateFit", lines, shown)

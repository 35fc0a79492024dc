"""The result of ``MultiStateModel.fit`` and ``MultiStateModel.sample``."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from os import PathLike
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import pandas as pd
import xarray as xr

from .._arguments import probability
from .._display import Described, Description
from ..hazard.fit import HazardFit
from ..hazard.hazards import By, Covariates
from ..hazard.sharing import without_data
from ..io.columns import Label, listing, require_frame
from ..quantities.points import Where
from ..results import storage, tables
from .fitted import FittedStates
from .messages import about, naming_state
from .questions import Questions

if TYPE_CHECKING:
    from .figures import StatePlots

Given: TypeAlias = float | tuple[Any, float, float] | None


class MultiStateFit(Described):
    """Fitted moves between several states, from ``MultiStateModel`` or ``bt.load``.

    Its quantities are ``"occupation"``, ``"time_in_state"`` and ``"ever_entered"``. They come from
    the states' hazards by integration, draw by draw, with the covariates held fixed. Estimates are
    as for a ``HazardFit``; the probabilities add to one, and the times to the horizon.

    Examples
    --------
    >>> fit = states.fit(draws=200, random_seed=1)
    >>> fit.occupation(u=60, s=[1, 5]).estimate.dims
    ('state', 'u', 's')
    """

    __slots__ = ("_fitted",)

    def __init__(self, fitted: FittedStates) -> None:
        self._fitted = fitted

    @property
    def transitions(self) -> Mapping[Label, HazardFit]:
        """The fit of the exits from each state that is not final.

        For a later state, u is the time at which it was entered, and s the time since.
        """
        fits = map(HazardFit, self._fitted.parts)
        return MappingProxyType(dict(zip(self._fitted.states, fits, strict=False)))

    def _at(self, quantity: str, u: Any, s: Any, covariates: Any, given: Any, prob: Any) -> Any:
        return Questions(self._fitted, given).answer(quantity, u, s, covariates, probability(prob))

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
        given : float or (state, float, float), optional
            ``("recurrence", 2, 3)`` is someone who entered that state at s = 2, and is still there
            at 3. A number is a time in the initial state.

        Returns
        -------
        Dataset
            ``estimate``, ``sd``, ``lower`` and ``upper`` over (state, u, s). A point is
            ``extrapolated`` if the chance of meeting an extrapolated hazard by then is over 5%.

        Examples
        --------
        >>> now = state_fit.occupation(u=60, s=[4, 5], given=("recurrence", 2, 3))
        """
        return self._at("occupation", u, s, covariates, given, prob)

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
        return self._at("time_in_state", u, s, covariates, given, prob)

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

        With ``given``, it counts from that time, so the states before that one have 0.

        Examples
        --------
        >>> recurred = state_fit.ever_entered(u=60, s=5).sel(state="recurrence")
        """
        return self._at("ever_entered", u, s, covariates, given, prob)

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

        Examples
        --------
        >>> chances = state_fit.predict(pd.DataFrame({"age": [48, 71]}), s=[2, 5])
        """
        return Questions(self._fitted, given).predict(frame, quantity, s, prob, progressbar)

    def standardize(
        self,
        population: pd.DataFrame,
        quantity: str = "occupation",
        *,
        s: Where = None,
        covariates: Covariates = None,
        by: By = None,
        weights: Hashable | None = None,
        standard: str | None = None,
        given: Given = None,
        prob: float = 0.95,
    ) -> xr.Dataset:
        """A quantity averaged over a population: (state, s). See ``HazardFit.standardize``.

        Of a person's several rows, the first counts.

        Examples
        --------
        >>> years = state_fit.standardize(bt.datasets.colon(), "time_in_state", s=5)
        """
        people = require_frame(population, "population"), weights, standard, by
        questions = Questions(self._fitted, given)
        return questions.answer(quantity, None, s, covariates, probability(prob), *people)

    def contrast(
        self,
        quantity: str,
        a: Any,
        b: Any,
        *,
        kind: str = "difference",
        u: Where = None,
        s: Where = None,
        covariates: Covariates = None,
        population: pd.DataFrame | None = None,
        by: By = None,
        weights: Hashable | None = None,
        standard: str | None = None,
        given: Given = None,
        prob: float = 0.95,
    ) -> xr.Dataset:
        """A quantity for the dict ``a`` less, or over, that for ``b``. See ``HazardFit.contrast``.

        Examples
        --------
        >>> gap = state_fit.contrast("time_in_state", {"age": 75}, {"age": 55}, s=5)
        """
        questions, people = Questions(self._fitted, given), (population, weights, standard, by)
        return questions.contrast((quantity, a, b, kind, prob), u, s, covariates, *people)

    def draws(
        self,
        quantity: str,
        u: Where = None,
        s: Where = None,
        *,
        covariates: Covariates = None,
        given: Given = None,
        population: pd.DataFrame | None = None,
        weights: Hashable | None = None,
        standard: str | None = None,
        by: By = None,
    ) -> xr.DataArray:
        """Every draw of a quantity, with leading ``chain`` and ``draw``. See ``HazardFit.draws``.

        Examples
        --------
        >>> draws = state_fit.draws("occupation", u=60, s=5)
        >>> alive = bt.summarize(draws.drop_sel(state="death").sum("state"))
        """
        people = population, weights, standard, by
        return Questions(self._fitted, given).answer(quantity, u, s, covariates, None, *people)

    def _stacked(self, frames: list[pd.DataFrame]) -> pd.DataFrame:
        """The states' tables as one, whose index counts as sorted."""
        keys = [
            (state, *(key if isinstance(key, tuple) else (key,)))
            for state, frame in zip(self._fitted.states, frames, strict=False)
            for key in frame.index
        ]
        names = ["state", *frames[0].index.names]
        levels = [self._fitted.states, self._fitted.states, [*{key[-1]: 0 for key in keys}]]
        codes = [[own.index(key[k]) for key in keys] for k, own in enumerate(levels[: len(names)])]
        index = pd.MultiIndex([list(x) for x in levels[: len(names)]], codes, names=names)
        used = [x.reset_index(drop=True) for x in frames if len(x)] or frames[:1]
        return pd.concat(used).set_axis(index)

    def summary(self) -> pd.DataFrame:
        """``HazardFit.summary``, with a row for each ``state`` and ``cause`` of leaving it.

        Examples
        --------
        >>> float(state_fit.summary().loc[("recurrence", "death"), "events"])
        414.0
        """
        return self._stacked([own.summary() for own in self.transitions.values()])

    def coefficients(self, *, prob: float = 0.95) -> pd.DataFrame:
        """``HazardFit.coefficients``, with a row for each ``state``, ``cause`` and term.

        Examples
        --------
        >>> ratios = state_fit.coefficients()
        """
        parts = [own.coefficients(prob=prob) for own in self.transitions.values()]
        table = self._stacked(parts)
        table.attrs = dict(parts[0].attrs)
        for name in "factors", "words":
            table.attrs[name] = {k: x for own in parts for k, x in own.attrs.get(name, {}).items()}
        return table

    def save(self, path: str | PathLike[str], *, data: bool = True) -> None:
        """Write one NetCDF file that ``bt.load`` opens.

        It holds single people's values unless ``data=False``: see ``HazardFit.save``.

        Examples
        --------
        >>> state_fit.save("states.nc")
        """
        fitted, parts = self._fitted, []
        for state, part in zip(fitted.states, fitted.parts, strict=False):
            with about(state):
                parts.append(part if data else without_data(part))
        storage.write(path, "MultiStateFit", *replace(fitted, parts=tuple(parts)).to_stored())

    @classmethod
    def _restore(cls, spec: dict[str, Any], groups: dict[str, xr.Dataset]) -> Self:
        return cls(FittedStates.from_stored(spec, groups))

    @property
    def plot(self) -> "StatePlots":
        """Figures: ``stacked`` and ``occupation``."""
        from .figures import StatePlots

        return StatePlots(self._fitted)

    def _describe(self) -> Description:
        fitted, bins = self._fitted, self._fitted.table.grid.s
        lines = {
            "states": listing(fitted.states, 31),
            "s": f"{fitted.table.names['s']}: {bins.low:g} to {bins.high:g}",
            "method": fitted.parts[0].method_in_words,
        }
        pairs = zip(fitted.states, fitted.parts, strict=False)
        doubts = [naming_state(x, state) for state, part in pairs for x in tables.diagnostics(part)]
        lines |= {f"warning {i}": text for i, text in enumerate(doubts, 1)}
        summary = self.summary().filter(regex="^(events|ed|r_hat|ess_bulk|divergences|sweeps)$")
        shown = {"Summary": summary}
        if len(table := self.coefficients()):
            shown["Hazard ratios, with 95% limits"] = table.filter(like="hazard_ratio")
        return Description("MultiStateFit", lines, shown)

"""The result of an RMTL regression."""

from collections.abc import Mapping
from os import PathLike
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from .._arguments import probability
from .._display import Described, Description
from .._errors import DataError, DataWarning, warn
from .._numbers import batches
from ..formulas.design import read_complete, table_attrs
from ..io.columns import listing
from ..records.times import distinct_times
from ..results import arviz_bridge, storage
from ..results.intervals import VARIABLES, from_draws, from_normal, labelled
from .equations import Coefficients, two_sided_p
from .figures import RMTLPlots
from .sample import Sample
from .setup import Setup
from .validation import MEASURES, measures

MAX_CELLS = 50_000_000
_BLOCK = 2**20


class RMTLFit(Described):
    """Effects on, and predictions of, the mean time lost to one cause.

    Made by `RMTLRegression.fit`, with normal intervals from the sandwich covariance, or by
    `RMTLRegression.sample`, with equal-tailed intervals around the posterior mean. Everywhere,
    ``horizon`` is a number or a list within the fitted horizons, and by default those horizons;
    ``prob`` is the mass of the pointwise intervals.

    Examples
    --------
    >>> fit = bt.RMTLRegression(
    ...     bt.datasets.mgus2(), s="years", event="outcome", censored="censored",
    ...     cause="progression", horizons=10.04,
    ... ).fit()
    >>> round(fit.predict()["estimate"].item(), 4)
    0.3433
    """

    __slots__ = ("_draws", "_seed", "_select", "_setup", "_solution", "_spread")

    def __init__(
        self,
        setup: Setup,
        solution: Coefficients,
        *,
        select: float | None = None,
        draws: np.ndarray | None = None,
        seed: int | None = None,
    ) -> None:
        self._setup, self._solution, self._draws, self._seed = setup, solution, draws, seed
        self._select = None if select is None else float(select)
        # (terms, powers, k): the draws, or a root of the covariance.
        self._spread = np.ascontiguousarray(
            solution.root
            if draws is None
            else np.moveaxis(draws.reshape(-1, *solution.kept.shape), 0, -1)
        )

    def coefficients(self, *, prob: float = 0.95) -> pd.DataFrame:
        """The polynomials' coefficients, less any that selection dropped.

        Returns
        -------
        DataFrame
            A row per ``term`` and ``power`` of the horizon (only 0 in the static model), with
            ``estimate``, ``sd``, ``lower``, ``upper``, ``z`` and the two-sided normal ``p``.

        Examples
        --------
        >>> fit.coefficients().loc["age"]  # doctest: +SKIP
        """
        kept = self._solution.kept
        values = self._summarize(self._solution.coefficients[kept], self._spread[kept], prob)
        z, p = two_sided_p(values[0], values[1])
        terms, powers = np.nonzero(kept)
        names = self._setup.terms
        # Levels in the order of the rows keep the index sorted, as partial look-ups need.
        index = pd.MultiIndex(
            [names, range(kept.shape[1])], [terms, powers], names=["term", "power"]
        )
        table = pd.DataFrame({**dict(zip(VARIABLES, values, strict=True)), "z": z, "p": p}, index)
        table.attrs = {"prob": float(prob), **table_attrs([self._setup.design])}
        return table

    def effects(self, horizon: Any = None, *, prob: float = 0.95) -> xr.Dataset:
        """Cumulative effects: the change in time lost by each horizon, per unit of each term.

        Under the log link they are logarithms of ratios.

        Returns
        -------
        Dataset
            ``estimate``, ``sd``, ``lower`` and ``upper`` over (term, horizon).

        Examples
        --------
        >>> fit.effects([5, 10]).sel(term="age")  # doctest: +SKIP
        """
        times = self._setup.asked(horizon)
        return self._by_term(times, self._powers(times), prob)

    def slopes(self, horizon: Any = None, *, prob: float = 0.95) -> xr.Dataset:
        """Real-time effects: the derivatives of `effects` in the horizon, with their signs.

        Under the identity link they estimate differences in cumulative incidence at the horizon.

        Returns
        -------
        Dataset
            ``estimate``, ``sd``, ``lower`` and ``upper`` over (term, horizon).

        Examples
        --------
        >>> fit.slopes([5, 10]).sel(term="age")  # doctest: +SKIP
        """
        if not self._setup.degree:
            raise DataError(
                "This model's effects do not vary with the horizon, so it has no slopes. Fit "
                "several horizons, with a degree of at least 1."
            )
        times = self._setup.asked(horizon)
        derivative = np.roll(self._powers(times), 1, axis=1) * np.arange(self._setup.degree + 1)
        return self._by_term(times, derivative, prob)

    def predict(
        self,
        frame: pd.DataFrame | Mapping[str, Any] | None = None,
        horizon: Any = None,
        *,
        prob: float = 0.95,
    ) -> xr.Dataset:
        """The mean time lost by each horizon, for people with the given covariates.

        Predictions are not clipped: one outside [0, horizon] shows that the model fits badly there.

        Parameters
        ----------
        frame : DataFrame or dict
            A row per person. It may be left out if the model has no covariates.

        Returns
        -------
        Dataset
            ``estimate``, ``sd``, ``lower`` and ``upper`` over (row, horizon); ``row`` holds the
            frame's index.

        Examples
        --------
        >>> fit.predict({"sex": ["F", "M"], "age": 70}, horizon=[5, 10])  # doctest: +SKIP
        """
        times, people = self._setup.asked(horizon), self._setup.rows(frame)
        if len(people) * len(times) > MAX_CELLS:
            raise DataError(
                f"{len(people):,} rows at {len(times):,} horizons exceed the limit of "
                f"{MAX_CELLS:,} predictions. Ask for fewer at a time."
            )
        x = self._setup.design.matrix(people)
        values = np.empty((4, len(x), len(times)))
        for j, powers in enumerate(self._powers(times)):
            linear, spread = self._linear(x, powers), powers @ self._spread
            if self._draws is None:  # a square root of the same covariance, with fewer columns
                spread = np.asarray(np.linalg.qr(spread.T, mode="r")).T
            for rows in batches(len(x), _BLOCK // self._spread.shape[-1]):
                values[:, rows, j] = self._means(
                    linear[rows], spread[0] + x[rows] @ spread[1:], prob
                )
        coords = {"row": people.index.to_flat_index().to_numpy(copy=True), "horizon": times}
        return labelled(values, [*coords], coords, prob=float(prob))

    def validate(
        self, frame: pd.DataFrame, horizon: Any = None, *, missing: str = "raise"
    ) -> pd.DataFrame:
        """How well the model predicts in another sample, weighted for that sample's censoring.

        Parameters
        ----------
        frame : DataFrame
            With the columns and status labels that the model was fitted to.
        missing : {"raise", "drop"}
            Dropped rows are counted in the result's ``attrs["dropped"]``.

        Returns
        -------
        DataFrame
            A row per horizon, in increasing order: the ``events`` of the cause so far, the
            ``c_index`` for competing risks, the mean absolute ``prediction_error`` of time lost,
            and its ``rmse``.

        Examples
        --------
        >>> fit.validate(later_patients, horizon=[5, 10])  # doctest: +SKIP
        """
        setup = self._setup
        times = distinct_times(setup.asked(horizon))[0]
        columns = setup.outcome.columns(missing)
        records, people = read_complete(frame, columns, setup.design.formula)
        x = np.asfortranarray(setup.design.matrix(people))
        sample = Sample.weigh(records, setup.outcome, times)
        rows = []
        for j, powers in enumerate(self._powers(times)):
            linear = self._linear(x, powers)
            rows.append(measures(sample, j, _exp(linear) if setup.link == "log" else linear))
        table = pd.DataFrame(rows, pd.Index(times, name="horizon"), list(MEASURES))
        if (undefined := table["c_index"].isna()).any():
            warn(
                f"The C-index is undefined at the horizons {listing(times[undefined])}: no event "
                f"of cause {setup.outcome.cause!r} can be compared with anyone by then.",
                DataWarning,
            )
        table.attrs["dropped"] = records.incomplete
        return table

    @property
    def plot(self) -> RMTLPlots:
        """Figures: ``effects``, ``slopes``, ``predict``, ``validate`` and ``areas``.

        Examples
        --------
        >>> fit.plot.effects()  # doctest: +SKIP
        """
        return RMTLPlots(self, self._setup)

    def to_arviz(self) -> Any:
        """The draws of `RMTLRegression.sample`, in the installed ArviZ's container.

        ``posterior["beta"]`` is over (chain, draw, term), with terms such as ``age``,
        ``age:horizon`` and ``age:horizon^2``.

        Examples
        --------
        >>> arviz.summary(model.sample(chains=4).to_arviz())  # doctest: +SKIP
        """
        if self._draws is None:
            raise DataError("This fit has no draws. Use the model's sample() instead of fit().")
        suffixes = ["", ":horizon", *(f":horizon^{k}" for k in range(2, self._setup.degree + 1))]
        beta = self._draws[:, :, self._solution.kept]
        coords = {
            "chain": np.arange(beta.shape[0]),
            "draw": np.arange(beta.shape[1]),
            "term": [term + suffixes[power] for term, power in self.coefficients().index],
        }
        posterior = xr.Dataset({"beta": (tuple(coords), beta)}, coords)
        return arviz_bridge.container({"posterior": posterior})

    def save(self, path: str | PathLike[str]) -> None:
        """Write one NetCDF file, without individual records, that `load` opens.

        Examples
        --------
        >>> fit.save("time-lost.nc")  # doctest: +SKIP
        """
        dims = ("term", "power")
        coords = {"term": self._setup.terms, "power": np.arange(self._setup.degree + 1)}
        arrays = {
            "coefficients": (dims, self._solution.coefficients),
            "kept": (dims, self._solution.kept.astype(np.int8)),
            "covariance_root": ((*dims, "component"), self._solution.root),
        }
        groups = {"estimates": xr.Dataset(arrays, coords)}
        if self._draws is not None:
            draws = {"coefficients": (("chain", "draw", *dims), self._draws)}
            groups["posterior"] = xr.Dataset(draws, coords)
        spec = {**self._setup.to_spec(), "select": self._select, "seed": self._seed}
        storage.write(path, "RMTLFit", spec, groups)

    @classmethod
    def _restore(cls, spec: Mapping[str, Any], groups: Mapping[str, xr.Dataset]) -> Self:
        setup, arrays = Setup.from_spec(spec), groups["estimates"]
        solution = Coefficients(
            arrays["coefficients"].values,
            arrays["kept"].values.astype(bool),
            arrays["covariance_root"].values,
        )
        if solution.kept.shape != (len(setup.terms), setup.degree + 1):
            raise ValueError("the coefficients do not match the terms")
        draws = None if spec["seed"] is None else groups["posterior"]["coefficients"].values
        return cls(setup, solution, select=spec["select"], draws=draws, seed=spec["seed"])

    def _describe(self) -> Description:
        facts = self._setup.facts()
        if self._select is not None:
            facts["selection"] = f"backward, at p = {self._select:g}; intervals ignore it"
        facts["intervals"] = (
            "95%, sandwich clustered by person"
            if self._draws is None
            else f"95%, Bayesian bootstrap of {self._spread.shape[-1]:,} draws (seed {self._seed})"
        )
        return Description("RMTLFit", facts, {"Coefficients": self.coefficients()})

    def _powers(self, times: np.ndarray) -> np.ndarray:
        return np.vander(times, self._setup.degree + 1, increasing=True)

    def _linear(self, x: np.ndarray, powers: np.ndarray) -> np.ndarray:
        """Summed by column, since a matrix product can round equal rows apart and break ties."""
        effects = self._solution.coefficients @ powers
        linear = np.full(len(x), effects[0])
        for values, effect in zip(x.T, effects[1:], strict=True):
            linear += effect * values
        return linear

    def _summarize(self, estimate: np.ndarray, spread: np.ndarray, prob: float) -> np.ndarray:
        if self._draws is None:
            return from_normal(estimate, np.linalg.norm(spread, axis=-1), probability(prob))
        return from_draws(estimate, spread, probability(prob))

    def _means(self, linear: np.ndarray, spread: np.ndarray, prob: float) -> np.ndarray:
        if self._setup.link == "identity":
            return self._summarize(linear, spread, prob)
        if self._draws is not None:
            return self._summarize(_exp(linear), _exp(spread), prob)
        _, sd, lower, upper = self._summarize(linear, spread, prob)
        return np.stack([_exp(linear), _exp(linear) * sd, _exp(lower), _exp(upper)])

    def _by_term(self, times: np.ndarray, basis: np.ndarray, prob: float) -> xr.Dataset:
        values = [
            self._summarize(basis @ coefficients, basis @ spread, prob)
            for coefficients, spread in zip(self._solution.coefficients, self._spread, strict=True)
        ]
        coords = {"term": self._setup.terms, "horizon": times}
        return labelled(np.stack(values, axis=1), [*coords], coords, prob=float(prob))


def _exp(linear: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp(linear)

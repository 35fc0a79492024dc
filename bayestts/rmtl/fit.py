"""``RMTLFit``: the effects, predictions and validation of a regression of time lost.

Before any inverse link, all that it reports is linear in the coefficients. So one array carries
their uncertainty through every calculation: the *spread*, which is (terms, powers, k). After
``sample()`` its k slices are the draws. After ``fit()`` they are the columns of a square root of
the covariance: a linear combination of them is then k numbers, whose norm is its sd.
"""

from collections.abc import Mapping
from os import PathLike
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtri, stdtrit

from .._arguments import probability
from .._display import Described, Description
from .._errors import DataError, DataWarning, warn
from .._numbers import batches
from .._types import ColumnName, Spec
from ..formulas.design import read_complete, table_attrs
from ..io.columns import listing
from ..records.follow_up import NO_WEIGHT
from ..records.times import distinct_times
from ..results import arviz_bridge, storage
from ..results.intervals import VARIABLES, from_draws, from_normal, labelled
from .equations import Coefficients, wald_test
from .figures import RMTLPlots
from .sample import Sample, with_some_weight
from .setup import Setup
from .validation import measures

if TYPE_CHECKING:
    from arviz import InferenceData

# The most predictions, rows times horizons, that one call gives.
MAX_PREDICTIONS = 50_000_000
# About how many numbers the spread of one block of predictions holds.
BLOCK_NUMBERS = 2**20


class RMTLFit(Described):
    """A fitted regression of time lost, which gives effects and predictions by horizon.

    You get one from ``RMTLRegression.fit``, with confidence intervals from the sandwich covariance,
    or from ``RMTLRegression.sample``, with equal-tailed intervals around the posterior mean.
    ``bt.load`` opens a saved one.

    Examples
    --------

    Men lose this many more of the first ten years than women of the same age:

    >>> round(rmtl_fit.effects(10).estimate.sel(term="sex[T.M]").item(), 1)
    1.0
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
        """``draws`` are (chains, draws, terms, powers), and ``select`` is the selection's level."""
        self._setup = setup
        self._solution = solution
        self._draws = draws
        self._seed = seed
        self._select = None if select is None else float(select)
        if draws is None:
            spread = solution.covariance_root
        else:
            spread = np.moveaxis(draws.reshape(-1, *solution.kept.shape), 0, -1)
        self._spread = np.ascontiguousarray(spread)

    def coefficients(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate the coefficients of each term's polynomial in the horizon.

        Those that selection dropped are left out. ``RMTLFit.effects`` is easier to read if there
        are several horizons.

        Parameters
        ----------
        prob : float, default 0.95
            The level of the intervals.

        Returns
        -------
        DataFrame
            A row for each ``term`` and ``power`` of the horizon, which is only 0 with one horizon.
            The columns are ``estimate``, ``sd``, ``lower``, ``upper``, ``z`` and the two-sided
            ``p``.

        Examples
        --------
        >>> rmtl_fit.coefficients().loc["age"].index.tolist()
        [0, 1, 2]
        """
        kept = self._solution.kept
        summary = self._summarize(self._solution.coefficients[kept], self._spread[kept], prob)
        columns = dict(zip(VARIABLES, summary, strict=True))
        columns["z"], columns["p"] = wald_test(
            columns["estimate"], columns["sd"], self._setup.freedom
        )
        # Levels in the order of the rows keep the index sorted, as partial look-ups need.
        index = pd.MultiIndex(
            levels=[self._setup.terms, range(self._setup.degree + 1)],
            codes=np.nonzero(kept),
            names=["term", "power"],
        )
        table = pd.DataFrame(columns, index)
        table.attrs = {"prob": float(prob), **table_attrs([self._setup.design])}
        return table

    def effects(self, horizon: ArrayLike | None = None, *, prob: float = 0.95) -> xr.Dataset:
        """Estimate how much more time is lost by each horizon, per unit of each term.

        These are the cumulative effects. Under the log link they are logarithms of ratios.

        Parameters
        ----------
        horizon : number or list, optional
            The horizons to report, which must lie within the range of the fitted ones. By default,
            the fitted horizons.
        prob : float, default 0.95
            The level of the pointwise intervals.

        Returns
        -------
        Dataset
            ``estimate``, ``sd``, ``lower`` and ``upper`` over (term, horizon).

        Examples
        --------
        >>> rmtl_fit.effects([5, 10]).estimate.sel(term="sex[T.M]").round(2).values
        array([0.36, 1.04])
        """
        times = self._setup.asked_horizons(horizon)
        effects = self._by_term(times, self._powers(times), prob)
        return effects.assign_attrs(long_name=self._setup.effect_in_words)

    def slopes(self, horizon: ArrayLike | None = None, *, prob: float = 0.95) -> xr.Dataset:
        """Estimate how fast each effect grows with the horizon.

        These are the real-time effects: the derivatives of ``RMTLFit.effects``, with their signs.
        Under the identity link they estimate differences in cumulative incidence at the horizon.
        The model must have several horizons.

        Parameters
        ----------
        horizon : number or list, optional
            The horizons to report, which must lie within the range of the fitted ones. By default,
            the fitted horizons.
        prob : float, default 0.95
            The level of the pointwise intervals.

        Returns
        -------
        Dataset
            ``estimate``, ``sd``, ``lower`` and ``upper`` over (term, horizon).

        Examples
        --------
        >>> rmtl_fit.slopes([5, 10]).estimate.sel(term="sex[T.M]").round(2).values
        array([0.11, 0.16])
        """
        if not self._setup.degree:
            raise DataError(
                "This model's effects do not vary with the horizon, so it has no slopes. Fit "
                "several horizons, with a degree of at least 1."
            )
        times = self._setup.asked_horizons(horizon)
        # The derivative of l^k is k l^(k - 1). What the roll brings round to k = 0 is times 0.
        one_power_lower = np.roll(self._powers(times), 1, axis=1)
        derivatives = one_power_lower * np.arange(self._setup.degree + 1)
        slopes = self._by_term(times, derivatives, prob)
        return slopes.assign_attrs(long_name=f"slope of the {self._setup.effect_in_words}")

    def predict(
        self,
        frame: pd.DataFrame | Mapping[str, ArrayLike] | None = None,
        horizon: ArrayLike | None = None,
        *,
        prob: float = 0.95,
    ) -> xr.Dataset:
        """Estimate the mean time lost by each horizon, for people with the given covariates.

        Predictions are not clipped. One below 0 or above the horizon shows that the model fits
        badly there.

        Parameters
        ----------
        frame : DataFrame or dict, optional
            The covariates, with a row for each person. It may be left out if the model has none.
        horizon : number or list, optional
            The horizons to report, which must lie within the range of the fitted ones. By default,
            the fitted horizons.
        prob : float, default 0.95
            The level of the pointwise intervals.

        Returns
        -------
        Dataset
            ``estimate``, ``sd``, ``lower`` and ``upper`` over (row, horizon), where ``row`` is the
            frame's index. The covariates are coordinates along it.

        Examples
        --------
        >>> lost = rmtl_fit.predict({"sex": ["F", "M"], "age": 70}, horizon=10)
        >>> lost.estimate.squeeze().round(1).values
        array([2.5, 3.6])
        """
        times = self._setup.asked_horizons(horizon)
        people = self._setup.asked_people(frame)
        if len(people) * len(times) > MAX_PREDICTIONS:
            raise DataError(
                f"{len(people):,} rows at {len(times):,} horizons exceed the limit of "
                f"{MAX_PREDICTIONS:,} predictions. Ask for fewer at a time."
            )
        x = self._setup.design.matrix(people)
        summary = np.empty((len(VARIABLES), len(x), len(times)))
        for j, powers in enumerate(self._powers(times)):
            predictor = self._linear_predictor(x, powers)
            effect_spread = powers @ self._spread  # (terms, k)
            if self._draws is None:  # a square root of the same covariance, with fewer columns
                effect_spread = np.asarray(np.linalg.qr(effect_spread.T, mode="r")).T
            for rows in batches(len(x), BLOCK_NUMBERS // self._spread.shape[-1]):
                spread = effect_spread[0] + x[rows] @ effect_spread[1:]
                summary[:, rows, j] = self._summarize_time_lost(predictor[rows], spread, prob)
        coords = {"row": people.index.to_flat_index().to_numpy(copy=True), "horizon": times}
        result = labelled(summary, list(coords), coords, prob=float(prob))
        covariates = {
            name: ("row", people[name].to_numpy(copy=True))
            for name in self._setup.design.columns
            if name not in result.variables
        }
        return result.assign_coords(covariates).assign_attrs(long_name=self._setup.in_words)

    def validate(
        self,
        frame: pd.DataFrame,
        horizon: ArrayLike | None = None,
        *,
        sampling_weights: ColumnName | None = None,
        missing: str = "raise",
    ) -> pd.DataFrame:
        """Score how well the model predicts the time lost in other people.

        The scores are weighted for the censoring in that sample.

        Parameters
        ----------
        frame : DataFrame
            The people, with the columns and the status labels that the model was fitted to.
        horizon : number or list, optional
            The horizons to report, which must lie within the range of the fitted ones. By default,
            the fitted horizons.
        sampling_weights : column, optional
            The people's sampling weights. By default they are the model's, if the frame has that
            column.
        missing : {"raise", "drop"}, default "raise"
            Whether to refuse rows that lack a value, or to leave them out and count them in
            ``attrs["dropped"]``.

        Returns
        -------
        DataFrame
            A row for each horizon, in increasing order. ``events`` counts the rows with the cause
            so far, without weights. ``c_index`` is the concordance for competing risks, where 0.5
            is chance. ``prediction_error`` is the mean absolute error of the time lost, and
            ``rmse`` is its root mean squared error.

        Examples
        --------

        This scores the people that were fitted. A real validation needs others.

        >>> rmtl_fit.validate(people, horizon=[5, 10])["c_index"].round(2).to_dict()
        {5.0: 0.65, 10.0: 0.67}
        """
        setup = self._setup
        times, _ = distinct_times(setup.asked_horizons(horizon))
        columns = setup.columns_of(frame, missing, sampling_weights)
        records, people = read_complete(frame, columns, setup.design.formula)
        records, people, weightless = with_some_weight(records, people, columns)
        x = np.asfortranarray(setup.design.matrix(people))  # it is read column by column
        sample = Sample.weigh(records, setup.outcome, times)
        rows = []
        for j, powers in enumerate(self._powers(times)):
            predictor = self._linear_predictor(x, powers)
            time_lost = _exp(predictor) if setup.link == "log" else predictor
            rows.append(measures(sample, j, time_lost))
        table = pd.DataFrame(rows, index=pd.Index(times, name="horizon"))
        undefined = table["c_index"].isna()
        if undefined.any():
            warn(
                f"The C-index is undefined at the horizons {listing(times[undefined])}: no event "
                f"of cause {setup.outcome.cause!r} can be compared with anyone by then.",
                DataWarning,
            )
        table.attrs["dropped"] = dict(records.lacking)
        if weightless:
            table.attrs["dropped"][NO_WEIGHT] = weightless
        return table

    @property
    def plot(self) -> RMTLPlots:
        """The figures: ``effects``, ``slopes``, ``predict``, ``validate`` and ``areas``.

        Each is a method that returns a matplotlib figure.

        Examples
        --------
        >>> figure = rmtl_fit.plot.effects()
        """
        return RMTLPlots(self, self._setup)

    def to_arviz(self) -> "xr.DataTree | InferenceData":
        """Export the draws of ``RMTLRegression.sample`` for ArviZ's summaries and plots.

        Returns
        -------
        InferenceData or DataTree
            Whichever of the two the installed version of ArviZ uses. ``posterior["beta"]`` is over
            (chain, draw, term), with terms such as ``age``, ``age:horizon`` and ``age:horizon^2``.

        Examples
        --------
        >>> trace = rmtl_model.sample(draws=50, chains=2, random_seed=1).to_arviz()
        >>> trace.posterior["beta"].shape
        (2, 50, 9)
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
        """Write the fit to one NetCDF file, which ``bt.load`` opens.

        The file holds no records. It does hold what the formula learned from them, such as a
        spline's knots, which can be single people's values.

        Parameters
        ----------
        path : str or path
            The file to write, such as ``"fit.nc"``.

        Examples
        --------
        >>> rmtl_fit.save("time-lost.nc")
        >>> bt.load("time-lost.nc").effects(10).identical(rmtl_fit.effects(10))
        True
        """
        dims = ("term", "power")
        coords = {"term": self._setup.terms, "power": np.arange(self._setup.degree + 1)}
        arrays = {
            "coefficients": (dims, self._solution.coefficients),
            "kept": (dims, self._solution.kept.astype(np.int8)),
            "covariance_root": ((*dims, "component"), self._solution.covariance_root),
        }
        groups = {"estimates": xr.Dataset(arrays, coords)}
        if self._draws is not None:
            draws = {"coefficients": (("chain", "draw", *dims), self._draws)}
            groups["posterior"] = xr.Dataset(draws, coords)
        spec = {**self._setup.to_spec(), "select": self._select, "seed": self._seed}
        storage.write(path, "RMTLFit", spec, groups)

    @classmethod
    def _restore(cls, spec: Spec, groups: Mapping[str, xr.Dataset]) -> Self:
        """The fit that ``save`` wrote. Only one from ``sample()`` has a seed, and draws."""
        setup = Setup.from_spec(spec)
        arrays = groups["estimates"]
        solution = Coefficients(
            coefficients=arrays["coefficients"].values,
            kept=arrays["kept"].values.astype(bool),
            covariance_root=arrays["covariance_root"].values,
        )
        if solution.kept.shape != (len(setup.terms), setup.degree + 1):
            raise ValueError("the coefficients do not match the terms")
        draws = None if spec["seed"] is None else groups["posterior"]["coefficients"].values
        return cls(setup, solution, select=spec["select"], draws=draws, seed=spec["seed"])

    def _describe(self) -> Description:
        facts = self._setup.facts()
        if self._select is not None:
            facts["selection"] = f"backward, at p = {self._select:g}; intervals ignore it"
        if self._draws is None:
            facts["intervals"] = f"95%, sandwich clustered by {self._setup.cluster_name}"
        else:
            count = self._spread.shape[-1]
            facts["intervals"] = f"95%, Bayesian bootstrap of {count:,} draws (seed {self._seed})"
        return Description("RMTLFit", facts, {"Coefficients": self.coefficients()})

    def _powers(self, times: np.ndarray) -> np.ndarray:
        """1, l, l^2 and so on for each horizon l: (horizons, powers)."""
        return np.vander(times, self._setup.degree + 1, increasing=True)

    def _linear_predictor(self, x: np.ndarray, powers: np.ndarray) -> np.ndarray:
        """``b_0(l) + x'b(l)`` for each row of ``x``, at the horizon l that has these ``powers``.

        It is summed column by column. A matrix product can round equal rows apart, and so break
        the ties that the C-index counts.
        """
        intercept, *effects = self._solution.coefficients @ powers
        predictor = np.full(len(x), intercept)
        for column, effect in zip(x.T, effects, strict=True):
            predictor += effect * column
        return predictor

    def _summarize(self, estimate: np.ndarray, spread: np.ndarray, prob: float) -> np.ndarray:
        """Stack the estimate, sd and limits of quantities (...) with this ``spread`` (..., k)."""
        prob = probability(prob)
        if self._draws is None:
            summary = from_normal(estimate, np.linalg.norm(spread, axis=-1), prob)
        else:
            summary = from_draws(estimate, spread, prob)
        if self._setup.sampling is not None:  # few clusters leave the sd itself uncertain
            level = (1 + prob) / 2
            widening = stdtrit(self._setup.freedom, level) / ndtri(level)
            summary[2:] = estimate + widening * (summary[2:] - estimate)
        return summary

    def _summarize_time_lost(
        self, predictor: np.ndarray, spread: np.ndarray, prob: float
    ) -> np.ndarray:
        """``_summarize`` after the inverse link, given the linear predictor and its spread."""
        if self._setup.link == "identity":
            return self._summarize(predictor, spread, prob)
        time_lost = _exp(predictor)
        if self._draws is not None:
            return self._summarize(time_lost, _exp(spread), prob)
        # The interval is normal on the log scale, and the sd follows by the delta method.
        _, log_sd, log_lower, log_upper = self._summarize(predictor, spread, prob)
        return np.stack([time_lost, time_lost * log_sd, _exp(log_lower), _exp(log_upper)])

    def _by_term(self, times: np.ndarray, basis: np.ndarray, prob: float) -> xr.Dataset:
        """Summarize ``basis @ coefficients`` for each term. ``basis`` is (horizons, powers)."""
        summaries = [
            self._summarize(basis @ coefficients, basis @ spread, prob)
            for coefficients, spread in zip(self._solution.coefficients, self._spread, strict=True)
        ]
        coords = {"term": self._setup.terms, "horizon": times}
        return labelled(np.stack(summaries, axis=1), list(coords), coords, prob=float(prob))


def _exp(logs: np.ndarray) -> np.ndarray:
    """The exponential, which may overflow to infinity without a warning."""
    with np.errstate(over="ignore"):
        return np.exp(logs)

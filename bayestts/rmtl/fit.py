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
        times = self._setup.asked_horizons(horizon)
        return self._by_term(times, self._powers(times), prob)

    def slopes(self, horizon: ArrayLike | None = None, *, prob: float = 0.95) -> xr.Dataset:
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
        times = self._setup.asked_horizons(horizon)
        # The derivative of l^k is k l^(k - 1). What the roll brings round to k = 0 is times 0.
        one_power_lower = np.roll(self._powers(times), 1, axis=1)
        derivatives = one_power_lower * np.arange(self._setup.degree + 1)
        return self._by_term(times, derivatives, prob)

    def predict(
        self,
        frame: pd.DataFrame | Mapping[str, ArrayLike] | None = None,
        horizon: ArrayLike | None = None,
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
        return labelled(summary, list(coords), coords, prob=float(prob))

    def validate(
        self,
        frame: pd.DataFrame,
        horizon: ArrayLike | None = None,
        *,
        sampling_weights: ColumnName | None = None,
        missing: str = "raise",
    ) -> pd.DataFrame:
        """How well the model predicts in another sample, weighted for that sample's censoring.

        Parameters
        ----------
        frame : DataFrame
            With the columns and status labels that the model was fitted to.
        sampling_weights : column name, optional
            By default the model's, if the frame has that column. ``events`` stays a count of rows.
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
        """Figures: ``effects``, ``slopes``, ``predict``, ``validate`` and ``areas``.

        Examples
        --------
        >>> fit.plot.effects()  # doctest: +SKIP
        """
        return RMTLPlots(self, self._setup)

    def to_arviz(self) -> "xr.DataTree | InferenceData":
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

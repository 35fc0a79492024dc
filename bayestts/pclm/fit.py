"""The result of ``PCLM.fit`` and ``PCLM.sample``.

``Ungrouped`` is what the fit knows, and turns its coefficients into counts and rates on the fine
bins. ``PCLMFit`` is the public face, which summarizes, checks, exports and saves those.
"""

from dataclasses import dataclass, replace
from os import PathLike
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
import xarray as xr

from .._arguments import one_of, probability
from .._display import Described, Description
from .._errors import DataError
from .._numbers import batches
from .._saved_names import restored, saved_fields
from .._types import Spec
from ..inference.algebra.threads import one_thread
from ..inference.causes import prior_draws
from ..inference.estimate import Estimate
from ..inference.problem import Cause, Problem
from ..likelihoods.links import MAX_LOG_RATE, TINY, Composition
from ..results import arviz_bridge, checks, export, intervals, storage
from ..results.diagnostics import explain, summary_row
from ..results.estimates import (
    restore_estimates,
    restore_extras,
    store_estimates,
    store_extras,
)
from ..results.fit_state import FitState
from ..results.predictive import Predicted, spaced
from ..results.variables.layouts import PCLM_OWNERS
from ..results.variables.log_prior import log_priors
from ..terms.designs import make_design
from ..terms.priors import Priors, level
from ..terms.surfaces import Surface
from .exposure import DRAWS_AT_ONCE, ExposureDraws, composition_of, divide
from .figures import PCLMPlots
from .grouped import Grouped

if TYPE_CHECKING:
    from arviz import InferenceData

# Each of these joins the fit's seed, to give one use of random numbers a stream of its own.
CHECK_STREAM = 1
PRIOR_STREAM = 4


@dataclass(frozen=True)
class Ungrouped(FitState):
    """Everything that a PCLM's fit knows."""

    data: Grouped
    surface: Surface
    priors: Priors
    estimate: Estimate
    statistics: dict[str, np.ndarray]  # NUTS's own, such as the divergences; otherwise empty
    exposures: ExposureDraws | None = None  # if the exposures were grouped, and there are draws

    @property
    def first_estimate(self) -> Estimate:
        return self.estimate

    def fine_values(self, quantity: str, keep_totals: bool) -> np.ndarray:
        """The "counts" or the "rates" of the fine bins, as an array (u, s, 1 + draws).

        The first values are at the central coefficients, and the others at each draw.
        """
        composition = composition_of(self.data)
        draws = self.estimate.flat_draws
        values = np.empty((*self.data.shape, 1 + len(draws)))
        at_draws = values[..., 1:]

        def at(coefficients: np.ndarray, exposures: ExposureDraws | None) -> np.ndarray:
            if quantity == "counts":
                return self._fine_counts(coefficients, exposures, composition, keep_totals)
            if exposures is not None:
                coefficients = coefficients + exposures.shifts
            return self._positive_rates(coefficients)

        with one_thread():
            values[..., 0] = at(self.estimate.centre, None)
            for rows in batches(len(draws), DRAWS_AT_ONCE):
                exposures = None if self.exposures is None else self.exposures.select(rows)
                at_draws[..., rows] = np.moveaxis(at(draws[rows], exposures), 0, -1)
        return values

    def _rates(self, coefficients: np.ndarray) -> np.ndarray:
        """``exp(Bu A Bs')``, from (..., coefficients) to (..., u, s)."""
        design = make_design(self.surface, *self.data.midpoints)
        return np.exp(np.minimum(design.times(coefficients), MAX_LOG_RATE))

    def _positive_rates(self, coefficients: np.ndarray) -> np.ndarray:
        """Rates that never underflow to 0, so that a total can be divided in proportion to them."""
        return np.maximum(self._rates(coefficients), TINY)

    def _fine_counts(
        self,
        coefficients: np.ndarray,
        exposures: ExposureDraws | None,
        composition: Composition,
        keep_totals: bool,
    ) -> np.ndarray:
        """The fine bins' expected counts (..., u, s), perhaps scaled to the observed totals.

        With draws of the ``exposures``, each group's total stays as it is with the fitted
        exposures. The other exposures, and the rates that go with them, only divide it.
        """
        expected = composition.weights * self._positive_rates(coefficients)
        if exposures is None and not keep_totals:
            return expected
        totals = self.data.counts if keep_totals else composition.add_up(expected)
        if exposures is not None:
            exposure_totals = composition.add_up(composition.weights)
            exposure = divide(self.data, self.surface, exposure_totals, exposures.shapes)
            expected = exposure * self._positive_rates(coefficients + exposures.shifts)
        return composition.divide(totals, expected)

    def predicted(self, most_draws: int | None = None) -> Predicted:
        """The counts of the groups that have exposure, with draws of their log expected counts."""
        composition = composition_of(self.data)
        chains, draws_in_chain = self.require_draws()
        draws = self.estimate.flat_draws[spaced(chains * draws_in_chain, most_draws)]
        exposed = composition.add_up(composition.weights) > 0
        means = [
            composition.add_up(composition.weights * self._rates(draws[rows]))
            for rows in batches(len(draws), DRAWS_AT_ONCE)
        ]
        log_means = np.log(np.maximum(np.concatenate(means)[:, exposed], TINY))
        return Predicted(exposed, self.data.counts[exposed], log_means)

    @property
    def prior_level(self) -> float:
        return level(self.priors, self.data.counts.sum(), composition_of(self.data).weights.sum())

    def from_priors(self) -> Self:
        """The same with as many draws from the priors in place of the posterior's, for ArviZ."""
        counts = self.data.counts
        cause = Cause(self.estimate.log_hazard, self.priors, self.prior_level, counts)
        # The sampler of priors takes a hazard model's problem. Its edges and exposure do not bear
        # on the prior, so they are stand-ins.
        u, s = self.data.midpoints
        problem = Problem(u, s, s_edges=np.empty(0), exposure=counts, causes=(cause,))
        chains, draws_in_chain = self.draw_shape
        rng = np.random.default_rng([self.seed, PRIOR_STREAM])
        (drawn,) = prior_draws([problem], chains * draws_in_chain, rng)
        return replace(self, method="prior", estimate=drawn.estimates[0])

    def count_groups(self) -> dict[str, xr.Dataset]:
        """The observed and the replicated counts, and their log-likelihood, for ArviZ."""
        predicted = self.predicted()
        # Each entry along ``bin`` is labelled by the centre of its group on each axis.
        positions = dict(zip(("u", "s"), np.nonzero(predicted.exposed), strict=True))
        centres = {dim: axis.centres[positions[dim]] for dim, axis in self.data.axes.items()}
        return export.count_groups([predicted], "counts", centres, self.draw_shape, self.seed)


def grouped_facts(data: Grouped) -> dict[str, str]:
    """The lines that describe grouped counts, when a model or its fit is printed."""
    lines = {}
    for dim, axis in data.axes.items():
        sizes = f"{len(axis.edges) - 1} groups; {axis.bins}"
        lines[dim] = f"{axis.name}: {sizes}" if axis.name else sizes
    lines["counts"] = f"{data.counts.sum():,.10g}"
    if data.exposure is not None:
        lines["exposure"] = f"{data.exposure.sum():,.7g}"
    return lines


class PCLMFit(Described):
    """Ungrouped counts and rates, with their credible intervals.

    You get one from ``PCLM.fit``, ``PCLM.sample`` or ``bt.load``. The intervals are for the smooth
    expectation, and not for the true counts in the fine bins, which vary more.

    Examples
    --------
    >>> pclm_fit.counts().estimate.sel(u=[70.5, 80.5]).round().values
    array([33., 57.])
    """

    __slots__ = ("_state",)

    def __init__(self, state: Ungrouped) -> None:
        self._state = state

    def _fine_values(self, quantity: str, keep_totals: bool) -> np.ndarray:
        """Check a user's arguments for ``Ungrouped.fine_values``, and call it."""
        if one_of(quantity, "quantity", ("counts", "rates")) == "rates":
            if self._state.data.exposure is None:
                raise DataError("Rates need exposures. Give them to PCLM(exposure=...).")
            if keep_totals:
                raise DataError("keep_totals goes with counts, not with rates.")
        return self._state.fine_values(quantity, keep_totals)

    def _summarize(self, quantity: str, keep_totals: bool, prob: float) -> xr.Dataset:
        """The estimate, sd and limits of the "counts" or the "rates" in each fine bin."""
        data = self._state.data
        prob = probability(prob)
        summary_by_u = [
            intervals.from_draws(at_u[:, 0], at_u[:, 1:], prob)
            for at_u in self._fine_values(quantity, keep_totals)
        ]
        summary = np.stack(summary_by_u, axis=1)  # (variables, u, s)
        if data.s is None:
            summary = summary[..., 0]
        coords = data.fine_coords
        result = intervals.labelled(summary, list(coords), coords, quantity=quantity, prob=prob)
        return data.labelled(result)

    def counts(self, *, keep_totals: bool = False, prob: float = 0.95) -> xr.Dataset:
        """Estimate the expected count in each fine bin.

        Parameters
        ----------
        keep_totals : bool, default False
            If true, each group's observed count is divided among its fine bins, so that the totals
            are kept exactly. Otherwise the totals are smoothed too.
        prob : float, default 0.95
            The probability that each credible interval holds.

        Returns
        -------
        Dataset
            ``estimate``, ``sd``, ``lower`` and ``upper`` over ``u``, and ``s`` in two dimensions.
            The coordinates are the midpoints of the fine bins.

        Examples
        --------
        >>> by_year = pclm_fit.counts(keep_totals=True).estimate
        >>> round(float(by_year.sel(u=slice(50, 60)).sum()), 6)
        100.0
        """
        return self._summarize("counts", keep_totals, prob)

    def rates(self, *, prob: float = 0.95) -> xr.Dataset:
        """Estimate the rate in each fine bin, which is its count per unit of exposure.

        The model must have been given an ``exposure``.

        Parameters
        ----------
        prob : float, default 0.95
            The probability that each credible interval holds.

        Returns
        -------
        Dataset
            ``estimate``, ``sd``, ``lower`` and ``upper`` over ``u``, and ``s`` in two dimensions.
            The coordinates are the midpoints of the fine bins.

        Examples
        --------
        >>> pclm_fit.rates().estimate.sel(u=[70.5, 80.5]).round(2).values
        array([0.02, 0.07])
        """
        return self._summarize("rates", keep_totals=False, prob=prob)

    def draws(self, quantity: str = "counts", *, keep_totals: bool = False) -> xr.DataArray:
        """Give every posterior draw of the fine counts or rates, for calculations of your own.

        ``bt.summarize`` turns any function of the draws into an estimate with an interval.

        Parameters
        ----------
        quantity : {"counts", "rates"}, default "counts"
            Which of the two to give.
        keep_totals : bool, default False
            If true, each group's observed count is divided among its fine bins, so that the totals
            are kept exactly. Otherwise the totals are smoothed too.

        Returns
        -------
        DataArray
            The draws over (chain, draw, u), and ``s`` in two dimensions.

        Examples
        --------
        >>> under_65 = bt.summarize(pclm_fit.draws().sel(u=slice(50, 65)).sum("u"))
        >>> round(under_65.estimate.item(), -2)
        200.0
        """
        data = self._state.data
        coords = export.draw_coords(self._state.require_draws()) | data.fine_coords
        draws = np.moveaxis(self._fine_values(quantity, keep_totals)[..., 1:], -1, 0)
        by_chain = draws.reshape([len(labels) for labels in coords.values()])
        return data.labelled(xr.DataArray(by_chain, coords, list(coords), name=quantity))

    def summary(self) -> pd.DataFrame:
        """Tabulate the total count, the smoothing and the information criteria.

        Returns
        -------
        DataFrame
            One row, with the total count as ``events``, the smoothing as ``log10_rho_u`` (and
            ``log10_rho_s``), the effective number of parameters ``ed``, ``deviance``, ``aic`` and
            ``bic``. ``HazardFit.summary`` explains these and the diagnostics beside them.

        Examples
        --------
        >>> pclm_fit.summary()["events"].tolist()
        [1600.0]
        """
        state = self._state
        return pd.DataFrame([{"events": state.data.counts.sum()} | summary_row(state.estimate)])

    def check(self, *, prob: float = 0.95) -> xr.Dataset:
        """Check whether the grouped counts look like those that the fit would produce.

        These are posterior predictive checks, as in ``HazardFit.check``.

        Parameters
        ----------
        prob : float, default 0.95
            The share of the replicates that their intervals hold.

        Returns
        -------
        Dataset
            ``p_value`` over ``check``, and ``flagged``, which is true where it is below 0.01. It
            also has the numbers behind the checks, such as ``observed_u`` and ``expected_u``.

        Examples
        --------
        >>> pclm_fit.check().flagged.to_series().to_dict()
        {'u': False, 'dispersion': False, 'empty': False}
        """
        data = self._state.data
        rng = np.random.default_rng([self._state.seed, CHECK_STREAM])
        margins = checks.grid_margins(data.u.centres, None if data.s is None else data.s.centres)
        predicted = self._state.predicted(checks.CHECKED_DRAWS)
        variables = checks.check_counts(predicted, margins, probability(prob), rng)
        return data.labelled(xr.Dataset(variables, checks.check_coords(margins), {"prob": prob}))

    def to_arviz(self, *, prior: bool = False) -> "xr.DataTree | InferenceData":
        """Export the draws for ArviZ's summaries, diagnostics and plots.

        The observations are the grouped ``counts``, along the dimension ``bin``.

        Parameters
        ----------
        prior : bool, default False
            Whether to add the groups ``prior``, ``prior_predictive`` and ``log_prior``.

        Returns
        -------
        InferenceData or DataTree
            Whichever of the two the installed version of ArviZ uses.

        Examples
        --------
        >>> pclm_fit.to_arviz().observed_data["counts"].size
        5
        """
        state = self._state
        groups = state.count_groups()
        groups["posterior"] = export.variables([[state.estimate]], PCLM_OWNERS)
        groups["sample_stats"] = export.sample_stats([state.statistics], state.draw_shape)
        if prior:
            from_priors = state.from_priors()
            groups["prior"] = export.variables([[from_priors.estimate]], PCLM_OWNERS)
            groups["prior_predictive"] = from_priors.count_groups()["posterior_predictive"]
            pools = [[state.estimate]]
            groups["log_prior"] = log_priors(
                pools, [state.priors], [state.prior_level], PCLM_OWNERS
            )
        return arviz_bridge.container(groups)

    @property
    def plot(self) -> PCLMPlots:
        """The figures of the fit: ``counts``, ``rates`` and ``check``.

        Each is a method that returns a matplotlib figure.

        Examples
        --------
        >>> figure = pclm_fit.plot.counts()
        """
        return PCLMPlots(self, self._state.data)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit to one NetCDF file, which ``bt.load`` opens.

        Parameters
        ----------
        path : str or path
            The file to write, such as ``"fit.nc"``.

        Examples
        --------
        >>> pclm_fit.save("ungrouped.nc")
        >>> bt.load("ungrouped.nc").counts().estimate.shape
        (50,)
        """
        state = self._state
        data_spec, data_arrays = state.data.to_stored()
        estimate_spec, estimate_arrays = store_estimates([state.estimate])
        spec = {
            "data": data_spec,
            "estimates": estimate_spec,
            "priors": saved_fields(state.priors),
            **state.method_spec(),
        }
        groups = {
            "data": data_arrays,
            "surface": estimate_arrays,
            "extras": store_extras([state.statistics]),
        }
        if state.exposures is not None:
            groups["exposure"] = state.exposures.to_stored(state.surface)
        storage.write(path, "PCLMFit", spec, groups)

    @classmethod
    def _restore(cls, spec: Spec, groups: dict[str, xr.Dataset]) -> Self:
        """The fit that ``save`` wrote."""
        method, smoothing, seed = Ungrouped.method_from_spec(spec)
        (estimate,) = restore_estimates(spec["estimates"], groups["surface"])
        surface = estimate.log_hazard.surface
        exposures = None
        if "exposure" in groups:
            exposures = ExposureDraws.from_stored(surface, groups["exposure"])
        state = Ungrouped(
            method=method,
            smoothing=smoothing,
            seed=seed,
            data=Grouped.from_stored(spec["data"], groups["data"]),
            surface=surface,
            priors=restored("Priors", spec["priors"]),
            estimate=estimate,
            statistics=restore_extras(groups["extras"], 0),
            exposures=exposures,
        )
        return cls(state)

    def _describe(self) -> Description:
        lines = grouped_facts(self._state.data) | {"method": self._state.method_in_words}
        if diagnostics := explain(self._state.estimate):
            lines["warning"] = diagnostics
        return Description("PCLMFit", lines, {"Summary": self.summary()})

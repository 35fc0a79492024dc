"""The result of ``PCLM.fit`` and ``PCLM.sample``."""

from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from .._arguments import one_of, probability
from .._display import Described, Description
from .._errors import DataError
from .._numbers import batches
from .._saved_names import restored, saved_fields
from ..inference.algebra.threads import one_thread
from ..inference.causes import prior_draws
from ..inference.estimate import Estimate
from ..inference.problem import Cause, Problem
from ..likelihoods.links import MAX_LOG_RATE, TINY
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
from ..terms import surfaces
from ..terms.designs import make_design
from ..terms.priors import Priors, level
from .exposure import CHUNK, ExposureDraws, composition_of, divide
from .grouped import Grouped

if TYPE_CHECKING:
    from .figures import PCLMPlots


@dataclass(frozen=True)
class Ungrouped(FitState):
    """Everything that a PCLM's fit knows."""

    data: Grouped
    surface: surfaces.Surface
    priors: Priors
    estimate: Estimate
    statistics: dict[str, np.ndarray]
    exposures: ExposureDraws | None = None

    @property
    def first_estimate(self) -> Estimate:
        return self.estimate


def grouped_facts(data: Grouped) -> dict[str, str]:
    """The lines that describe grouped counts in a repr."""
    lines = {
        dim: f"{x.name}: " * bool(x.name) + f"{len(x.edges) - 1} groups; {x.bins}"
        for dim, x in data.axes.items()
    }
    lines["counts"] = f"{data.counts.sum():,.10g}"
    return lines | ({} if data.exposure is None else {"exposure": f"{data.exposure.sum():,.7g}"})


class PCLMFit(Described):
    """Ungrouped counts and rates, from ``PCLM.fit``, ``PCLM.sample`` or ``bt.load``.

    Examples
    --------
    >>> ungrouped = bt.PCLM([102, 341, 663, 768, 295], [50, 55, 65, 75, 85, 102]).fit()
    >>> ungrouped.counts().estimate.shape
    (52,)
    """

    __slots__ = ("_state",)

    def __init__(self, state: Ungrouped) -> None:
        self._state = state

    def _rates(self, coefficients: np.ndarray) -> np.ndarray:
        design = make_design(self._state.surface, *self._state.data.midpoints)
        return np.exp(np.minimum(design.times(coefficients), MAX_LOG_RATE))

    def _values(self, quantity: str, keep_totals: bool) -> np.ndarray:
        """(u, s, 1 + draws): at the central coefficients, and then at each draw."""
        state, data, composition = self._state, self._state.data, composition_of(self._state.data)
        if one_of(quantity, "quantity", ("counts", "rates")) == "rates":
            if data.exposure is None:
                raise DataError("Rates need exposures. Give them to PCLM(exposure=...).")
            if keep_totals:
                raise DataError("keep_totals goes with counts, not with rates.")

        def at(coefficients: np.ndarray, rows: slice | None = None) -> np.ndarray:
            rates, exposure = np.maximum(self._rates(coefficients), TINY), composition.weights
            totals = data.counts if keep_totals else composition.add_up(exposure * rates)
            if rows is not None and (other := state.exposures) is not None:
                rates = np.maximum(self._rates(coefficients + other.shifts[rows]), TINY)
                grouped = composition.add_up(exposure)
                exposure = divide(data, state.surface, grouped, other.shapes[rows])
            elif quantity == "counts" and not keep_totals:
                return exposure * rates
            return rates if quantity == "rates" else composition.divide(totals, exposure * rates)

        draws = state.estimate.flat_draws
        values = np.empty((*data.shape, 1 + len(draws)))
        with one_thread():
            values[..., 0] = at(state.estimate.centre)
            for rows in batches(len(draws), CHUNK):
                values[..., 1:][..., rows] = np.moveaxis(at(draws[rows], rows), 0, -1)
        return values

    def _summarize(self, quantity: str, keep_totals: bool, prob: float) -> xr.Dataset:
        data, prob = self._state.data, probability(prob)
        values = self._values(quantity, keep_totals)
        summary = np.stack([intervals.from_draws(x[:, 0], x[:, 1:], prob) for x in values], axis=1)
        coords = {name: axis.bins.midpoints for name, axis in data.axes.items()}
        shaped = summary.reshape(4, *map(len, coords.values()))
        result = intervals.labelled(shaped, [*coords], coords, quantity=quantity, prob=prob)
        return data.labelled(result)

    def counts(self, *, keep_totals: bool = False, prob: float = 0.95) -> xr.Dataset:
        """The expected count in each fine bin.

        Parameters
        ----------
        keep_totals : bool
            Divide each group's observed count among its bins, so that the totals are kept
            exactly. Otherwise they are smoothed too.
        prob : float

        Returns
        -------
        Dataset
            ``estimate``, ``sd``, ``lower`` and ``upper`` over ``u`` (and ``s``), at the midpoints.

        Examples
        --------
        >>> ungrouped = bt.PCLM([10, 40, 25], [0, 5, 10, 20]).fit()
        >>> round(float(ungrouped.counts(keep_totals=True).estimate[:5].sum()), 9)
        10.0
        """
        return self._summarize("counts", keep_totals, prob)

    def rates(self, *, prob: float = 0.95) -> xr.Dataset:
        """The counts per unit of exposure in each fine bin, in the form of ``counts``.

        Examples
        --------
        >>> model = bt.PCLM([10, 40, 25], [0, 5, 10, 20], exposure=[900, 800, 300])
        >>> rates = model.fit().rates()
        """
        return self._summarize("rates", False, prob)

    def draws(self, quantity: str = "counts", *, keep_totals: bool = False) -> xr.DataArray:
        """Every draw of the ``"counts"`` or the ``"rates"``, over (chain, draw, u, s).

        Examples
        --------
        >>> counts = bt.PCLM([10, 40, 25], [0, 5, 10, 20]).fit().draws()
        >>> under_eight = bt.summarize(counts.sel(u=slice(0, 8)).sum("u"))
        """
        data = self._state.data
        coords = export.draw_coords(self._state.require_draws())
        coords |= {name: axis.bins.midpoints for name, axis in data.axes.items()}
        values = np.moveaxis(self._values(quantity, keep_totals)[..., 1:], -1, 0)
        shaped = values.reshape([len(x) for x in coords.values()])
        return data.labelled(xr.DataArray(shaped, coords, [*coords], name=quantity))

    def summary(self) -> pd.DataFrame:
        """One row: the total count as ``events``, log10 rho, ``ed``, deviance, AIC and BIC.

        Examples
        --------
        >>> table = bt.PCLM([10, 40, 25], [0, 5, 10, 20]).fit().summary()
        """
        state = self._state
        return pd.DataFrame([summary_row(state.estimate, state.data.counts.sum())])

    def _predicted(self, most: int | None = None) -> Predicted:
        state, composition = self._state, composition_of(self._state.data)
        chains, each = state.require_draws()
        draws = state.estimate.flat_draws[spaced(chains * each, most)]
        exposed = composition.add_up(composition.weights) > 0
        means = [
            composition.add_up(composition.weights * self._rates(draws[rows]))
            for rows in batches(len(draws), CHUNK)
        ]
        log_means = np.log(np.maximum(np.concatenate(means)[:, exposed], TINY))
        return Predicted(exposed, state.data.counts[exposed], log_means)

    def check(self, *, prob: float = 0.95) -> xr.Dataset:
        """Posterior predictive checks of the grouped counts, as in ``HazardFit.check``.

        Examples
        --------
        >>> flagged = bt.PCLM([10, 40, 25], [0, 5, 10, 20]).fit().check().flagged
        """
        data, rng = self._state.data, np.random.default_rng([self._state.seed, 1])
        margins = checks.grid_margins(data.u.centres, None if data.s is None else data.s.centres)
        found = checks.check_counts(
            self._predicted(checks.CHECKED_DRAWS), margins, probability(prob), rng
        )
        return data.labelled(xr.Dataset(found, checks.check_coords(margins), {"prob": prob}))

    def to_arviz(self, *, prior: bool = False) -> Any:
        """The installed ArviZ's container, with the grouped ``counts`` along ``bin``.

        ``prior=True`` adds as many draws from the priors, as the group ``prior``.

        Examples
        --------
        >>> trace = bt.PCLM([10, 40, 25], [0, 5, 10, 20]).fit().to_arviz()
        """
        state, counts = self._state, self._predicted()
        shape, more = state.draw_shape, {}
        if prior:
            data, rng = state.data, np.random.default_rng([state.seed, 4])
            centre = level(state.priors, data.counts.sum(), composition_of(data).weights.sum())
            cause = Cause(state.estimate.log_hazard, state.priors, centre, data.counts)
            problem = Problem(*data.midpoints, np.empty(0), data.counts, (cause,))
            drawn = prior_draws([problem], shape[0] * shape[1], rng)[0].estimates
            more["prior"] = export.variables([drawn], {}, None)
        places = zip(state.data.axes.items(), np.nonzero(counts.exposed), strict=False)
        labels = {name: axis.centres[place] for (name, axis), place in places}
        return arviz_bridge.container(
            {
                "posterior": export.variables([[state.estimate]], {}, None),
                "sample_stats": export.sample_stats([state.statistics], shape),
                **export.count_groups([counts], "counts", labels, shape, state.seed),
                **more,
            }
        )

    @property
    def plot(self) -> "PCLMPlots":
        """Figures: ``counts``, ``rates`` and ``check``."""
        from .figures import PCLMPlots

        return PCLMPlots(self, self._state.data)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one NetCDF file that ``bt.load`` opens.

        Examples
        --------
        >>> bt.PCLM([10, 40, 25], [0, 5, 10, 20]).fit().save("ungrouped.nc")
        """
        state = self._state
        data_spec, data = state.data.to_stored()
        described, arrays = store_estimates([state.estimate])
        spec = {
            "data": data_spec,
            "estimates": described,
            "priors": saved_fields(state.priors),
            **state.method_spec(),
        }
        groups = {
            "data": data,
            "surface": arrays,
            "extras": store_extras([state.statistics]),
        }
        if state.exposures is not None:
            groups["exposure"] = state.exposures.to_stored(state.surface)
        storage.write(path, "PCLMFit", spec, groups)

    @classmethod
    def _restore(cls, spec: dict[str, Any], groups: dict[str, xr.Dataset]) -> Self:
        (estimate,) = restore_estimates(spec["estimates"], groups["surface"])
        surface, exposures = estimate.log_hazard.surface, groups.get("exposure")
        state = Ungrouped(
            *Ungrouped.method_from_spec(spec),
            Grouped.from_stored(spec["data"], groups["data"]),
            surface,
            restored("Priors", spec["priors"]),
            estimate,
            restore_extras(groups["extras"], 0),
            None if exposures is None else ExposureDraws.from_stored(surface, exposures),
        )
        return cls(state)

    def _describe(self) -> Description:
        lines = grouped_facts(self._state.data) | {"method": self._state.method_in_words}
        if diagnostics := explain(self._state.estimate):
            lines["warning"] = diagnostics
        return Description("PCLMFit", lines, {"Summary": self.summary()})

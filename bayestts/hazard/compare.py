"""``bt.compare``: hazard fits side by side.

``comparability`` decides which criteria the fits can be compared on, and this module computes them.
Fits of several states bring their own comparison, which is made of the pieces here.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd
import xarray as xr

from .._arguments import as_list, one_of
from .._errors import DataError
from ..assessment import leave_one_out
from ..assessment.leave_one_out import PointwiseLoo
from ..assessment.predictive import predicted
from ..quantities import queries
from ..quantities.requests import AtPoints
from ..results import arviz_bridge, tables
from ..results.fitted import Fitted
from .comparability import Fits, cause_order, common_points, obstacle
from .fit import HazardFit

# In the order of the table's columns.
CRITERIA = ("aic", "bic", "loo", "cif")
# Above this Pareto k, a point's LOO is unreliable (Vehtari, Gelman and Gabry, 2017).
MAX_PARETO_K = 0.7

# Columns of the table by name, each with a value for every fit.
Columns = dict[str, np.ndarray]


@runtime_checkable
class ComparesItsKind(Protocol):
    """A fit of several states, which has its own way to be compared with others."""

    def _compare(
        self,
        fits: Mapping[Hashable, "HazardFit | ComparesItsKind"],
        criteria: str | Sequence[str] | None,
        records: pd.DataFrame | None,
    ) -> pd.DataFrame: ...


def compare(
    fits: Mapping[Hashable, HazardFit | ComparesItsKind],
    *,
    criteria: str | Sequence[str] | None = None,
    records: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """Compare several fits in one table, on the criteria that are valid between them.

    The criteria are AIC, BIC, leave-one-out cross-validation (LOO), and the largest difference in
    the cumulative incidence. The notes below say when each can be used.

    Parameters
    ----------
    fits : dict
        Two or more fits by name, all ``bt.HazardFit`` or all ``bt.MultiStateFit``. The first is the
        reference for the cumulative incidence.
    criteria : str or list, optional
        Any of ``"aic"``, ``"bic"``, ``"loo"`` and ``"cif"``. By default, all that are comparable.
        ``attrs["left_out"]`` then has the reason for each of the others.
    records : DataFrame, optional
        The frame that all the fits were prepared from. LOO then leaves out one person at a time,
        and not one bin, so the fits may differ in their bins, groups, time scales and covariates.
        For several states, give the rows of stays.

    Returns
    -------
    DataFrame
        A row for each fit, over all its causes and groups.

        - ``log10_rho_u`` and ``log10_rho_s`` are the smoothing. Several surfaces have a column
          each, such as ``log10_rho_u[death]``. ``ed`` is their total effective dimension.
        - ``aic`` and ``bic`` are totals. Lower is better.
        - ``elpd_loo`` and its standard error ``elpd_se`` come from Pareto-smoothed importance
          sampling. Higher is better. ``elpd_diff`` and ``elpd_diff_se`` are against the best fit.
          ``high_pareto_k`` counts the bins, or people, with k above 0.7, for which LOO is
          unreliable.
        - ``max_cif_diff`` and ``max_width_diff`` are the largest absolute differences from the
          first fit in the cumulative incidence and in the width of its 95% interval, where both
          have data. The second is NaN without draws.

    Raises
    ------
    DataError
        If a criterion that was named is not comparable, or none is.

    Notes
    -----
    AIC, BIC and LOO by bin need the same events in the same bins, which rules out
    ``ungroup="two_step"`` against ``"joint"``. With covariates the deviance is over person-by-bin
    cells, so AIC and BIC need covariates in all of the fits or in none. LOO needs at least 100
    draws.

    With sampling weights or clusters, AIC and BIC are the design-based ones. LOO then needs
    ``records``, of which it leaves out one cluster at a time.

    ``"cif"`` needs the same causes, groups, time scales and start of s, and the same covariates, if
    there are any. It is then the cumulative incidence at their baseline.

    For fits of several states, AIC, BIC and LOO are sums over the states, and must be comparable in
    each. ``"occupation"`` takes the place of ``"cif"``. It gives ``max_occupation_diff`` for a
    typical person, and needs the same covariates.

    Examples
    --------
    >>> additive = bt.HazardModel(data, surface="additive").fit(draws=0)
    >>> comparison = bt.compare({"tensor": fit, "additive": additive}, criteria="aic")
    >>> comparison["aic"].idxmin()
    'tensor'
    """
    for fit in fits.values() if isinstance(fits, Mapping) else ():
        if isinstance(fit, ComparesItsKind):
            return fit._compare(fits, criteria, records)
    by_name = named_fits(fits)
    require_two(len(by_name))
    by_person = records is not None
    usable, left_out = sort_criteria(
        criteria, CRITERIA, lambda criterion: obstacle(criterion, by_name, by_person), by_person
    )

    in_order = list(by_name.values())
    columns: Columns = {}
    if "loo" in usable:
        if records is None:
            columns |= loo_columns(loo_by_bin(in_order))
        else:
            columns |= loo_columns(leave_one_out.by_person(by_name, records))
    if "cif" in usable:
        columns |= _cif_columns(in_order)
    summaries = {name: tables.summary(fitted) for name, fitted in by_name.items()}
    return comparison_table(summaries, columns, usable, left_out)


def require_two(count: int) -> None:
    """Refuse to compare one fit with itself."""
    if count < 2:
        raise DataError("There is only one fit. Give two or more to compare.")


def comparison_table(
    summaries: Mapping[Hashable, pd.DataFrame],
    columns: Columns,
    usable: list[str],
    left_out: dict[str, str],
) -> pd.DataFrame:
    """The totals of each fit's summary, then the other ``columns``, and then its smoothing."""
    in_order = list(summaries.values())
    totals = {"ed": np.array([summary["ed"].sum() for summary in in_order])}
    for name in ("aic", "bic"):
        if name in usable:
            totals[name] = np.array([summary[name].sum(skipna=False) for summary in in_order])
    smoothing = pd.DataFrame([_smoothing_by_column(summary) for summary in in_order])

    index = pd.Index(list(summaries), name="fit", tupleize_cols=False)
    table = pd.DataFrame({**totals, **columns, **smoothing}).set_axis(index)
    table.attrs["left_out"] = left_out
    return table


def named_fits(fits: Mapping[Hashable, HazardFit | ComparesItsKind]) -> Fits:
    """Check a user's dict of fits, and return what each fit knows, by its name."""
    if not isinstance(fits, Mapping) or not fits:
        raise DataError(
            'fits must be a dict of fits by name, such as {"bayes": fit, "bic": other}.'
        )
    by_name = {}
    for name, fit in fits.items():
        if not isinstance(fit, HazardFit):
            raise DataError(
                f"{name!r} must come from HazardModel.fit or sample, not be a {type(fit).__name__}."
            )
        by_name[name] = fit._fitted
    return by_name


def sort_criteria(
    criteria: str | Sequence[str] | None,
    known: Sequence[str],
    obstacle_to: Callable[[str], str | None],
    by_person: bool,
) -> tuple[list[str], dict[str, str]]:
    """The criteria that can be used, and the reason for leaving out each of the others.

    Leaving one out is an error if the user named it, or if none remains.
    """
    asked = list(known)
    if criteria is not None:
        asked = [one_of(name, "A criterion", known) for name in as_list(criteria)]
    usable = []
    left_out = {}
    for name in asked:
        reason = obstacle_to(name)
        if reason:
            left_out[name] = reason
        else:
            usable.append(name)

    if by_person and "loo" not in usable:
        raise DataError(f"records= is for LOO. {left_out.get('loo', 'Add it to criteria.')}")
    if left_out and (criteria is not None or not usable):
        names_by_reason: dict[str, list[str]] = {}
        for name, reason in left_out.items():
            names_by_reason.setdefault(reason, []).append(name)
        reasons = [f"By {', '.join(names)}: {reason}" for reason, names in names_by_reason.items()]
        raise DataError(f"These fits cannot be compared. {' '.join(reasons)}")
    return usable, left_out


def _smoothing_by_column(summary: pd.DataFrame) -> dict[str, float]:
    """One fit's log10 rho. With several surfaces the names say which, as in log10_rho_u[death]."""
    values = {}
    for label, row in summary.filter(like="log10_rho").iterrows():
        surface = ", ".join(map(str, label)) if isinstance(label, tuple) else label
        for name, log10_rho in row.items():
            column = f"{name}[{surface}]" if len(summary) > 1 else str(name)
            values[column] = log10_rho
    return values


def loo_by_bin(fits: list[Fitted]) -> PointwiseLoo:
    """LOO whose points are the bins with exposure, of every group and cause in turn."""
    by_fit = []
    for fitted in fits:
        by_surface = []
        for group in range(len(fitted.solutions)):
            counts = predicted(fitted, group)
            for cause in cause_order(fits[0], fitted):
                log_likelihood = counts[cause].log_likelihood().reshape(*fitted.draw_shape, -1)
                by_surface.append(arviz_bridge.pointwise_loo(log_likelihood))
        by_fit.append(np.concatenate(by_surface, axis=1))
    elpd, pareto_k = np.stack(by_fit, axis=1)
    return PointwiseLoo(elpd, pareto_k, frequency=np.ones(elpd.shape[1]))


def loo_columns(loo: PointwiseLoo) -> Columns:
    """Each fit's total elpd, and its difference from the best fit's, with standard errors.

    A difference is taken point by point, which makes its error far smaller than the totals'.
    """
    frequency = loo.frequency
    totals = loo.elpd @ frequency
    differences = loo.elpd - loo.elpd[totals.argmax()]
    return {
        "elpd_loo": totals,
        "elpd_se": loo.standard_error(loo.elpd),
        "elpd_diff": differences @ frequency,
        "elpd_diff_se": loo.standard_error(differences),
        "high_pareto_k": (loo.pareto_k > MAX_PARETO_K).sum(axis=1),
    }


def _cif_columns(fits: list[Fitted]) -> Columns:
    """Each fit's largest differences from the first, in the CIF and in its interval's width."""
    first, *others = fits
    cif_differences = [0.0]
    width_differences = [0.0 if first.total_draws > 1 else np.nan]
    first_by_points: dict[bytes, xr.Dataset] = {}  # most fits share the same points with the first
    for fitted in others:
        u, s = common_points(first, fitted)
        points = s.tobytes() if u is None else s.tobytes() + u.tobytes()
        if points not in first_by_points:
            first_by_points[points] = _baseline_cif(first, u, s)
        a = first_by_points[points]
        b = _baseline_cif(fitted, u, s).isel(cause=cause_order(first, fitted))

        in_estimate, in_width = largest_differences(a, b)
        cif_differences.append(in_estimate)
        width_differences.append(in_width)
    return {
        "max_cif_diff": np.array(cif_differences),
        "max_width_diff": np.array(width_differences),
    }


def largest_differences(a: xr.Dataset, b: xr.Dataset) -> tuple[float, float]:
    """Those between two results' estimates, and their intervals' widths, where both have data."""
    # As plain variables, the two are matched by position and not by their labels.
    both_have_data = ~(a["extrapolated"].variable | b["extrapolated"].variable)
    in_estimate = (a["estimate"].variable - b["estimate"].variable).where(both_have_data)
    in_width = (_interval_width(a) - _interval_width(b)).where(both_have_data)
    return _largest_size(in_estimate), _largest_size(in_width)


def _baseline_cif(fitted: Fitted, u: np.ndarray | None, s: np.ndarray) -> xr.Dataset:
    # An empty dict asks for the baseline without the warning that it may be outside the data.
    return queries.summarize(AtPoints.of(fitted.hazards, "cif", u, s, covariates={}))


def _interval_width(result: xr.Dataset) -> xr.Variable:
    return result["upper"].variable - result["lower"].variable


def _largest_size(differences: xr.Variable) -> float:
    """The largest absolute value that is not NaN; or, without a warning, NaN if all are."""
    return np.fmax.reduce(np.abs(differences.values), axis=None)

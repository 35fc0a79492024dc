"""Hazard fits side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._arguments import as_list, one_of
from .._errors import DataError
from ..assessment import leave_one_out
from ..assessment.predictive import predicted
from ..quantities import queries
from ..quantities.requests import AtPoints
from ..results import arviz_bridge, tables
from ..results.fitted import Fitted
from ..results.predictive import spaced
from .fit import HazardFit

CRITERIA = ("aic", "bic", "loo", "cif")
MAX_PARETO_K = 0.7
MIN_LOO_DRAWS = 100
CIF_POINTS = 50

Fits = dict[Any, Fitted]


def compare(
    fits: Mapping[Any, HazardFit], *, criteria: Any = None, records: pd.DataFrame | None = None
) -> pd.DataFrame:
    """Put hazard fits side by side, on the criteria that are comparable between them.

    All criteria but ``"cif"`` need the same events in the same bins, which rules out
    ``ungroup="two_step"`` against ``"joint"``. With covariates the deviance is over person-by-bin
    cells, so AIC and BIC need covariates in all fits or in none; LOO is by bin unless ``records``
    are given, and needs 100 draws.
    ``"cif"`` needs the same causes, groups, time scales and start of s, and the same
    covariates, if any; it is then the CIF at their baseline.

    Parameters
    ----------
    fits : dict
        Two or more fits by name. The first is the reference for the CIF.
    criteria : str or list, optional
        Among ``"aic"``, ``"bic"``, ``"loo"`` and ``"cif"``. By default, all that are comparable;
        ``attrs["left_out"]`` has the reason for each of the others.
    records : DataFrame, optional
        The frame that all the fits were prepared from. LOO then leaves out one person at a time,
        so that the fits may differ in their bins, groups, time scales and covariates.

    Returns
    -------
    DataFrame
        A row for each fit, over all its causes and groups.

        - ``log10_rho_u``, ``log10_rho_s``: with several surfaces, a column for each, such as
          ``log10_rho_u[death]``. ``ed`` is their total effective dimension.
        - ``aic``, ``bic``: totals; lower is better.
        - ``elpd_loo``, ``elpd_se``: PSIS-LOO; higher is better. ``elpd_diff`` and ``elpd_diff_se``
          are against the best fit. ``high_pareto_k`` counts the bins, or people, with k above
          0.7, where LOO is unreliable.
        - ``max_cif_diff``, ``max_width_diff``: the largest absolute differences from the first
          fit in the CIF and in the width of its 95% interval, where both have data. The second
          is NaN without draws.

    Raises
    ------
    DataError
        If a criterion that was named is not comparable, or none is.

    Examples
    --------
    >>> bic = bt.HazardModel(data, s_scale=0.1).fit(smoothing="bic", draws=0)
    >>> table = bt.compare({"bayes": fit, "bic": bic})
    >>> list(table.attrs["left_out"])
    ['loo']
    """
    fitted = named_fits(fits)
    if len(fitted) < 2:
        raise DataError("There is only one fit. Give two or more to compare.")
    asked = CRITERIA if criteria is None else as_list(criteria)
    asked = [one_of(name, "A criterion", CRITERIA) for name in asked]
    by_person = records is not None
    refused = {name: why for name in asked if (why := _obstacle(name, fitted, by_person))}
    if by_person and ("loo" not in asked or "loo" in refused):
        raise DataError(f"records= is for LOO. {refused.get('loo', 'Add it to criteria.')}")
    if refused and (criteria is not None or len(refused) == len(asked)):
        by_reason = {why: [k for k in refused if refused[k] == why] for why in refused.values()}
        reasons = [f"By {', '.join(names)}: {why}" for why, names in by_reason.items()]
        raise DataError(f"These fits cannot be compared. {' '.join(reasons)}")

    summaries = [tables.summary(x) for x in fitted.values()]
    rows = pd.DataFrame([_smoothing(summary) for summary in summaries])
    columns: dict[str, Any] = {"ed": [summary["ed"].sum() for summary in summaries]}
    for name in (x for x in CRITERIA if x in asked and x not in refused):
        if name in ("aic", "bic"):
            columns[name] = [summary[name].sum(skipna=False) for summary in summaries]
        elif name == "cif":
            columns |= _cif_gaps(list(fitted.values()))
        elif by_person:
            columns |= _loo(*leave_one_out.pointwise(fitted, records))
        else:
            columns |= _loo(*_by_bin(list(fitted.values())))
    index = pd.Index(list(fitted), name="fit", tupleize_cols=False)
    table = pd.DataFrame({**columns, **rows}).set_axis(index)
    table.attrs["left_out"] = refused
    return table


def named_fits(fits: Any) -> Fits:
    """What each fit in the user's dict knows."""
    if not isinstance(fits, Mapping) or not fits:
        raise DataError(
            'fits must be a dict of fits by name, such as {"bayes": fit, "bic": other}.'
        )
    for name, fit in fits.items():
        if not isinstance(fit, HazardFit):
            raise DataError(
                f"{name!r} must come from HazardModel.fit or sample, not be a {type(fit).__name__}."
            )
    return {name: fit._fitted for name, fit in fits.items()}


def _obstacle(criterion: str, fits: Fits, by_person: bool) -> str | None:
    """Why a criterion is not comparable between all the fits, if it is not."""
    (first, a), *others = fits.items()
    differ = _different_incidences if criterion == "cif" else _different_counts
    for name, fit in fits.items():
        if criterion != "cif" and not fit.table.has_counts:
            return f"{name!r} was saved without its data (data=False). Use the original fit."
        if criterion == "loo" and not by_person and fit.table.incomplete is not None:
            return f"{name!r} has events in intervals or of unknown cause. Give records=."
    for name, b in [] if by_person and criterion == "loo" else others:
        if why := differ(a, b):
            remedy = " Give records= to leave out people." if criterion == "loo" else ""
            return f"{first!r} and {name!r} {why}.{remedy}"
    adjusted = {name: _adjusted_causes(x) for name, x in fits.items()}
    if criterion in ("aic", "bic") and len({*adjusted.values()}) > 1:
        name = max(adjusted, key=lambda name: len(adjusted[name]))
        return (
            f"{name!r} has covariates, so its deviance is over person-by-bin cells, while "
            "that of a fit without them is over bins. Use LOO."
        )
    few = [name for name, x in fits.items() if np.prod(x.draw_shape) < MIN_LOO_DRAWS]
    if criterion == "loo" and few:
        return f"{few[0]!r} has fewer than {MIN_LOO_DRAWS} draws. Fit it again with more."
    return None


def _adjusted_causes(fitted: Fitted) -> frozenset[Any]:
    """Those whose deviance is over people, unless all causes' is."""
    texts = zip(fitted.table.causes, fitted.formulas.texts, strict=False)
    return frozenset(cause for cause, text in texts if text and not fitted.table.incomplete)


def _different_labels(a: Fitted, b: Fitted) -> str | None:
    if set(a.table.causes) != set(b.table.causes):
        return "have different causes"
    if a.table.groups.keys != b.table.groups.keys:
        return "have different groups"
    if (a.table.grid.u is None) != (b.table.grid.u is None):
        return "have different numbers of time scales"
    if (a.table.background is None) != (b.table.background is None):
        return "are one of the excess hazard and one of the whole hazard"
    return None


def _different_counts(a: Fitted, b: Fitted) -> str | None:
    if why := _different_labels(a, b):
        return why
    if (a.ungroup == "two_step") != (b.ungroup == "two_step"):
        return 'are fitted to different counts, as ungroup="two_step" makes its own'
    bins = [x.table.grid.coords() for x in (a, b)]
    if not all(_same(values, bins[1][axis]) for axis, values in bins[0].items()):
        return "have different bins"
    events = b.table.events[:, _cause_order(a, b)]
    alike = (a.table.incomplete is None) == (b.table.incomplete is None)
    if not (alike and _same(a.table.events, events) and _same(a.table.exposure, b.table.exposure)):
        return "are fitted to different data"
    return None


def _different_incidences(a: Fitted, b: Fitted) -> str | None:
    if why := _different_labels(a, b):
        return why
    if a.table.names["s"] != b.table.names["s"] or a.table.grid.s.low != b.table.grid.s.low:
        return "differ in the column or the start of s"
    if len({frozenset(x.formulas.terms) for x in (a, b)}) > 1:
        return "have different covariates, and so different baselines. Use standardize"
    u, s = _common_points(a, b)
    return "have no range in common" if not len(s) or (u is not None and not len(u)) else None


def _same(x: np.ndarray, y: np.ndarray) -> bool:
    return x.shape == y.shape and np.allclose(x, y, rtol=1e-9, atol=1e-12 * np.abs(x).max())


def _cause_order(a: Fitted, b: Fitted) -> list[int]:
    return [b.table.causes.index(cause) for cause in a.table.causes]


def _smoothing(summary: pd.DataFrame) -> dict[str, float]:
    found: dict[str, float] = {}
    for label, row in summary.filter(like="log10_rho").iterrows():
        words = ", ".join(map(str, label)) if isinstance(label, tuple) else label
        found |= {f"{k}[{words}]" if len(summary) > 1 else str(k): v for k, v in row.items()}
    return found


def _by_bin(fits: list[Fitted]) -> tuple[np.ndarray, np.ndarray]:
    """As ``leave_one_out.pointwise``, over the bins."""
    pointwise = []
    for fit in fits:
        parts = []
        for group in range(len(fit.solutions)):
            counts = predicted(fit, group)
            for cause in _cause_order(fits[0], fit):
                values = counts[cause].log_likelihood().reshape(*fit.draw_shape, -1)
                parts.append(arviz_bridge.pointwise_loo(values))
        pointwise.append(np.concatenate(parts, axis=1))
    return np.array(pointwise), np.ones(pointwise[0].shape[1])


def _loo(pointwise: np.ndarray, frequency: np.ndarray) -> dict[str, Any]:
    elpds, k = pointwise.swapaxes(0, 1)
    gaps = elpds - elpds[(elpds @ frequency).argmax()]

    def standard_error(values: np.ndarray) -> np.ndarray:
        means = values @ frequency / frequency.sum()
        return np.sqrt((values - means[:, None]) ** 2 @ frequency)

    return {
        "elpd_loo": elpds @ frequency,
        "elpd_se": standard_error(elpds),
        "elpd_diff": gaps @ frequency,
        "elpd_diff_se": standard_error(gaps),
        "high_pareto_k": (k > MAX_PARETO_K).sum(axis=1),
    }


def _common_points(a: Fitted, b: Fitted) -> tuple[np.ndarray | None, np.ndarray]:
    """Up to ``CIF_POINTS`` of the first fit's midpoints along each axis, within the second's."""

    def shared(points: np.ndarray, other: Any) -> np.ndarray:
        inside = points[(points >= other.low) & (points <= other.high)]
        return inside[spaced(len(inside), CIF_POINTS)]

    one, two = a.table.grid, b.table.grid
    return None if one.u is None else shared(one.fine_u, two.u), shared(one.s.midpoints, two.s)


def _baseline_cif(fitted: Fitted, u: np.ndarray | None, s: np.ndarray) -> xr.Dataset:
    return queries.summarize(AtPoints.of(fitted.hazards, "cif", u, s, covariates={}))


def _cif_gaps(fits: list[Fitted]) -> dict[str, Any]:
    first, known = fits[0], dict[bytes, xr.Dataset]()
    gaps = [(0.0, 0.0 if np.prod(first.draw_shape) > 1 else np.nan)]
    for fit in fits[1:]:
        u, s = _common_points(first, fit)
        key = np.append(s, () if u is None else u).tobytes()
        if key not in known:
            known[key] = _baseline_cif(first, u, s)
        a, b = known[key], _baseline_cif(fit, u, s)
        b = b.isel(cause=_cause_order(first, fit))
        near = ~(a["extrapolated"].variable | b["extrapolated"].variable)
        widths = [x["upper"].variable - x["lower"].variable for x in (a, b)]
        both = a["estimate"].variable - b["estimate"].variable, widths[0] - widths[1]
        estimate, width = (np.fmax.reduce(abs(x).where(near).values, axis=None) for x in both)
        gaps.append((estimate, width))
    return dict(zip(("max_cif_diff", "max_width_diff"), np.array(gaps).T, strict=True))

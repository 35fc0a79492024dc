"""The figures in ``fit.plot`` that concern covariates, and the numbers behind them."""

from collections.abc import Iterator
from functools import partial
from itertools import chain, product
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from .._arguments import probability
from .._errors import DataError
from ..assessment import proportionality
from ..data import selection
from ..inference.estimate import Estimate
from ..plots import forest
from ..plots.effects import effects as effect_panels
from ..plots.menu import Menu
from ..plots.style import text
from ..results import intervals, tables
from ..results.fitted import Fitted
from ..terms.term import Curve, Term

if TYPE_CHECKING:
    from matplotlib.figure import Figure

POINTS = 121


class EffectPlots(Menu):
    __slots__ = ("_fitted",)

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted

    def forest(
        self, *, cause: Any = None, group: Any = None, prob: float = 0.95, ax: Any = None
    ) -> "Figure":
        """The hazard ratios that are one number, with their intervals and reference levels.

        Examples
        --------
        >>> figure = bt.HazardModel(data, covariates="sex").fit().plot.forest()
        """
        fitted = self._with_covariates(group)
        if not any(x.single_effects for x in fitted.log_hazards):
            raise DataError("No effect in this model is one number. Use plot.effects().")
        result = _hazard_ratios(fitted, probability(prob))
        return forest.forest(selection.select_cause(result, cause), ax=ax)

    def effects(
        self,
        *,
        cause: Any = None,
        group: Any = None,
        prob: float = 0.95,
        log_s: bool | None = None,
        ax: Any = None,
    ) -> "Figure":
        """Hazard ratios with bands: over time for ``tv()``, over x for ``s(x)``, and by level for
        ``(1 | g)``. By default s is on a log axis if any cause's own time scale is nearly that.

        Examples
        --------
        >>> figure = bt.HazardModel(data, covariates="tv(sex)").fit().plot.effects()
        """
        fitted = self._with_covariates(group)
        panels = [*_smoothed_panels(fitted, self._causes(cause), probability(prob), log_s)]
        if not panels:
            raise DataError("There is no tv(), s() or random term here. Use plot.forest().")
        return effect_panels(panels, ax=ax)

    def proportionality(
        self,
        *,
        cause: Any = None,
        group: Any = None,
        prob: float = 0.95,
        log_s: bool | None = None,
        ax: Any = None,
    ) -> "Figure":
        """Each hazard ratio in periods with equal numbers of events, beside the fitted one, dashed.

        The points are averages of scaled Schoenfeld residuals, and overshoot a large change.

        Examples
        --------
        >>> figure = bt.HazardModel(data, covariates="sex").fit().plot.proportionality()
        """
        fitted = self._with_covariates(group)
        if fitted.method == "prior":
            raise DataError("This needs a fit to the data: use HazardModel.fit or sample.")
        panels = [*_period_panels(fitted, self._causes(cause), probability(prob), log_s)]
        if not panels:
            raise DataError("No effect here is taken as constant. Use plot.effects().")
        return effect_panels(panels, ax=ax)

    def _with_covariates(self, group: Any) -> Fitted:
        if not self._fitted.formulas:
            raise DataError("This model has no covariates. Fit it with covariates= first.")
        return self._fitted.of_groups(group)

    def _causes(self, cause: Any) -> list[int]:
        labels = self._fitted.table.coords()["cause"]
        places = xr.DataArray(np.arange(len(labels)), {"cause": labels})
        return selection.select(places, "cause", cause).values.tolist()


def _hazard_ratios(fitted: Fitted, prob: float) -> xr.Dataset:
    """``coefficients`` over (group, cause, term), with a row for each factor's reference level."""
    table, found = fitted.table, tables.coefficients(fitted, prob)
    known = fitted.formulas.attrs["factors"]
    words = fitted.formulas.words
    first = {x["terms"][0]: f"{words(name)} = {x['levels'][0]}" for name, x in known.items()}
    terms, rows = list(found.index.unique("term")), list[tuple[str, int, bool]]()
    for place, term in enumerate(terms):
        rows += [(first[term], place, True)] if term in first else []
        rows.append((words(term), place, False))
    names, places, reference = zip(*rows, strict=True)
    found = found.reindex(tables.unit_index(table, [terms] * len(table.causes)))
    coords = {"term": list(names), "reference": ("term", list(reference))}
    arrays = {}
    for name in ("estimate", "lower", "upper"):
        values = found[name].to_numpy().reshape(*table.events.shape[:2], -1)[..., places]
        values = np.where(reference, 0 * values, values)
        arrays[name] = table.labelled(values, ("group", "cause", "term"), **coords)
    return xr.Dataset(arrays, attrs={"prob": prob, "label": tables.ratio_name(fitted.table)})


def _units(
    fitted: Fitted, causes: list[int], log_s: bool | None
) -> Iterator[tuple[list[int], int, list[str], bool]]:
    """Each set of groups that share their effects, with a cause, their title, and ``log_s``."""
    table, everyone = fitted.table, list(range(len(fitted.solutions)))
    sets = [everyone] if fitted.pooled else [[group] for group in everyone]
    if log_s is None:
        axes = [
            fitted.solutions[x[0]].estimates[k].log_hazard.surface.s for x in sets for k in causes
        ]
        log_s = any(x.shift is not None and x.low + x.shift < 0.01 * x.high for x in axes)
    for groups, cause in product(sets, causes):
        label = table.causes[cause]
        words = [label if isinstance(label, str) else f"Cause {label}"] * (len(table.causes) > 1)
        if table.groups.columns and not fitted.pooled:
            words.append(str(table.groups.labels[groups[0]]))
        yield groups, cause, [text(", ".join(words))] * bool(words), log_s


def _reference_level(fitted: Fitted, column: str) -> str:
    """What a factor's column is compared with; empty for any other."""
    for name, factor in fitted.formulas.attrs["factors"].items():
        if column in factor["terms"]:
            return text(f"{fitted.formulas.words(name)} = {factor['levels'][0]}")
    return ""


def _smoothed_panels(
    fitted: Fitted, causes: list[int], prob: float, log_s: bool | None
) -> Iterator[xr.Dataset]:
    """The log hazard ratios of each tv(), s() and random term."""
    for groups, cause, title, logarithmic in _units(fitted, causes, log_s):
        estimate = fitted.solutions[groups[0]].estimates[cause]
        linear, times = estimate.log_hazard.linear, partial(_grid, fitted, groups, logarithmic)
        means = dict(zip(linear.columns, linear.centre, strict=True))
        for term, place, _ in estimate.log_hazard.placed:
            for column in term.columns if term.size else ():
                if curve := term.curve(means.get(column, 0.0), times):
                    rows = _curve_rows(fitted, estimate, term, place, column, curve)
                    panel = _panel(fitted, column, curve, _summary(estimate, rows, prob), title)
                    yield panel.assign_attrs(log_s=logarithmic)


def _panel(
    fitted: Fitted, column: int, curve: Curve, values: np.ndarray, title: list[str]
) -> xr.Dataset:
    covariate, coords = fitted.formulas.terms[column], dict(curve.coords)
    if "level" in coords:
        coords["level"] = np.array(fitted.formulas.levels[covariate], dtype=object)
    name, label = fitted.formulas.words(covariate), tables.ratio_name(fitted.table)
    if against := curve.against or _reference_level(fitted, covariate):
        label += f" against {against}"
    elif "[" not in covariate:
        label += " per unit"
    names = fitted.table.names
    named = {axis: (axis, at, {"long_name": names.get(axis, name)}) for axis, at in coords.items()}
    attrs: dict[str, Any] = {"title": [*title, text(name)], "label": label}
    if curve.x_scale:
        attrs["x_scale"] = curve.x_scale
    shaped = values.reshape(4, *map(len, coords.values()))
    return intervals.labelled(shaped, [*coords], named, **attrs)


def _grid(
    fitted: Fitted, groups: list[int], log_s: bool, along_u: bool, along_s: bool
) -> dict[str, np.ndarray]:
    """Points over the stretch that has events."""
    table, coords = fitted.table, {}
    events = table.events[groups].sum(axis=(0, 1)) + 1e-300 * (table.events[groups].sum() == 0)
    if not table.has_counts:
        events = table.grid.grouping @ fitted.supported[groups].any(axis=0)
        events += not events.any()
    if along_u:
        rows = np.flatnonzero(events.any(axis=1))
        low, high = table.grid.u_edges[[rows[0], rows[-1] + 1]]
        coords["u"] = selection.typical_ages(table) if along_s else np.linspace(low, high, POINTS)
    if along_s:
        bins, columns = table.grid.s, np.flatnonzero(events.any(axis=0))
        start = bins.midpoints[columns[0]] if log_s else bins.edges[columns[0]]
        spaced = np.geomspace if log_s else np.linspace
        coords["s"] = spaced(start, bins.edges[columns[-1] + 1], POINTS)
    return coords


def _curve_rows(
    fitted: Fitted, estimate: Estimate, term: Term, place: slice, column: int, curve: Curve
) -> np.ndarray:
    """A curve's design rows less its reference's, in the term and the linear effects."""
    mesh = np.meshgrid(*curve.coords.values(), indexing="ij")
    points, count = dict(zip(curve.coords, mesh, strict=True)), mesh[0].size
    u, s = (points.get(axis, np.zeros(count)).ravel() for axis in "us")
    x, origin = np.zeros((2, count, len(fitted.formulas.terms)))
    x[:, column], origin[:, column] = curve.values, curve.reference
    model, rows = estimate.log_hazard, np.zeros((count, len(estimate.centre)))
    for own, where in (model.linear, model.beta), (term, place):
        rows[:, where] = own.rows(x, u, s) - own.rows(origin, u, s)
    return rows


def _summary(estimate: Estimate, rows: np.ndarray, prob: float) -> np.ndarray:
    if estimate.covariance is None:
        return intervals.from_draws(estimate.middle(rows), rows @ estimate.flat_draws.T, prob)
    variances = np.maximum(np.vecdot(rows @ estimate.covariance, rows), 0)
    return intervals.from_normal(rows @ estimate.centre, np.sqrt(variances), prob)


def _period_panels(
    fitted: Fitted, causes: list[int], prob: float, log_s: bool | None
) -> Iterator[xr.Dataset]:
    """Each tested column's log hazard ratio by period, with the p-value of its own trend."""
    for groups, cause, title, logarithmic in _units(fitted, causes, log_s):
        model = fitted.solutions[groups[0]].estimates[cause].log_hazard
        if not (tested := proportionality.tested_terms(model)):
            continue
        periods = proportionality.by_period(fitted, groups, cause, prob)
        periods["s"].attrs["long_name"] = fitted.table.names["s"]
        for place in chain.from_iterable(tested.values()):
            p = proportionality.test(fitted, groups[0], cause, [place])[2]
            verdict = "p < 0.001" if p < 0.001 else f"p = {p:.3f}"
            column = model.linear.names[place]
            against = _reference_level(fitted, column)
            yield periods.isel(term=place).assign_attrs(
                title=[*title, f"{text(fitted.formulas.words(column))}; {verdict}"],
                label=f"{tables.ratio_name(fitted.table)} by period"
                + f", against {against}" * bool(against),
                log_s=logarithmic,
            )

"""The numbers behind the figures of covariates' effects, which ``effects`` draws.

All are log hazard ratios with their limits. A *panel* is a Dataset for one Axes, whose ``attrs``
have its ``title`` as a list of lines, the ``label`` of its ratio, and whether s is on a log axis.
"""

from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..assessment import proportionality
from ..data import selection
from ..inference.estimate import Estimate
from ..plots.style import text
from ..results import intervals, tables
from ..results.fitted import Fitted
from ..results.variables.term_variables import curve_rows, curves_of
from ..terms.term import Curve

# The points of a curve along u or s.
POINTS = 121
# Knots that are equal in log(s + c) are nearly so in log(s), if the range of s + c starts below
# this share of the end of s.
NEARLY_LOGARITHMIC = 0.01


class EffectSet(NamedTuple):
    """One cause's effects in the ``groups`` that share them: one group, or all if they are pooled.

    ``title`` has one line that names the cause and the group, or none if there is only one of each.
    """

    groups: list[int]
    cause: int
    estimate: Estimate
    title: list[str]


def hazard_ratios(fitted: Fitted, prob: float) -> xr.Dataset:
    """The forest plot's log hazard ratios, over (group, cause, term).

    Before a factor's effects comes a row for its ``reference`` level, which is 0. A term that a
    cause does not have is NaN.
    """
    table = fitted.table
    coefficients = tables.coefficients(fitted, prob)
    terms = list(coefficients.index.unique("term"))
    coefficients = coefficients.reindex(tables.unit_index(table, [terms] * len(table.causes)))

    first_terms = {factor["terms"][0] for factor in fitted.formulas.attrs["factors"].values()}
    row_names = []
    term_of_row = []
    is_reference = []
    for position, term in enumerate(terms):
        if term in first_terms:
            row_names.append(_reference_level(fitted, term))
            term_of_row.append(position)
            is_reference.append(True)
        row_names.append(fitted.formulas.words(term))
        term_of_row.append(position)
        is_reference.append(False)

    variables = {}
    for name in ("estimate", "lower", "upper"):
        by_term = coefficients[name].to_numpy().reshape(len(table.groups), len(table.causes), -1)
        by_row = by_term[..., term_of_row]
        by_row = np.where(is_reference, 0 * by_row, by_row)  # the product keeps any NaN
        variables[name] = table.labelled(
            by_row, ("group", "cause", "term"), term=row_names, reference=("term", is_reference)
        )
    return xr.Dataset(variables, attrs={"prob": prob, "label": tables.ratio_name(table)})


def smoothed_panels(
    fitted: Fitted, causes: list[int], prob: float, log_s: bool | None
) -> Iterator[xr.Dataset]:
    """A panel for each column of each tv(), s() and random term, for the ``causes`` at these
    positions.
    """
    effect_sets = _effect_sets(fitted, causes)
    if log_s is None:
        log_s = _has_logarithmic_time(effect_sets)
    for effects in effect_sets:
        model = effects.estimate.log_hazard
        times = partial(_points_with_events, fitted, effects.groups, log_s)
        for placed in model.placed:
            if not placed.term.size:
                continue
            for column, curve in curves_of(model, placed.term, times).items():
                rows = curve_rows(model, placed, column, curve, len(fitted.formulas.terms))
                rows.resize(rows.shape[0], model.size)
                values = _linear_combinations(effects.estimate, rows.toarray(), prob)
                panel = _curve_panel(fitted, column, curve, values, effects.title)
                yield panel.assign_attrs(log_s=log_s)


def period_panels(
    fitted: Fitted, causes: list[int], prob: float, log_s: bool | None
) -> Iterator[xr.Dataset]:
    """A panel for each effect that is taken as constant along s: its value in each period of time,
    with the p-value of its own trend in the title.

    The linear effect of a column of ``s()`` means nothing without the rest of its curve. So its
    panel has only what each period adds to that effect, which is 0 if the curve holds throughout.
    """
    effect_sets = _effect_sets(fitted, causes)
    if log_s is None:
        log_s = _has_logarithmic_time(effect_sets)
    for effects in effect_sets:
        model = effects.estimate.log_hazard
        terms = proportionality.tested_terms(model)
        if not terms:
            continue
        periods = proportionality.by_period(fitted, effects.groups, effects.cause, prob)
        periods["s"].attrs["long_name"] = fitted.table.names["s"]
        for position in chain.from_iterable(terms.values()):
            test = proportionality.trend_test(fitted, effects.groups[0], effects.cause, [position])
            verdict = "p < 0.001" if test.p_value < 0.001 else f"p = {test.p_value:.3f}"
            column_name = model.linear.names[position]
            title = [*effects.title, f"{text(fitted.formulas.words(column_name))}; {verdict}"]
            panel = periods.isel(term=position)
            label = f"{tables.ratio_name(fitted.table)} by period"
            reference = _reference_level(fitted, column_name)
            if position not in model.single_effects:
                panel = _less_the_constant(panel)
                label += ", per unit, relative to the fitted curve"
            elif reference:
                label += f", against {text(reference)}"
            yield panel.assign_attrs(title=title, label=label, log_s=log_s)


def _less_the_constant(periods: xr.Dataset) -> xr.Dataset:
    """One effect's log hazard ratios by period, as departures from its ``constant`` one."""
    departures = periods[["estimate", "lower", "upper"]] - periods["constant"].item()
    return departures.assign_coords(constant=0.0)


def _effect_sets(fitted: Fitted, causes: list[int]) -> list[EffectSet]:
    """The fit's distinct sets of effects on these ``causes``, by group and then by cause."""
    table = fitted.table
    all_groups = list(range(len(fitted.solutions)))
    sharing_effects = [all_groups] if fitted.pooled else [[group] for group in all_groups]
    effect_sets = []
    for groups in sharing_effects:
        for cause in causes:
            words = []
            if len(table.causes) > 1:
                label = table.causes[cause]
                words.append(label if isinstance(label, str) else f"Cause {label}")
            if table.groups.columns and not fitted.pooled:
                words.append(str(table.groups.labels[groups[0]]))
            title = [text(", ".join(words))] if words else []
            effect_sets.append(EffectSet(groups, cause, fitted.estimate(groups[0], cause), title))
    return effect_sets


def _has_logarithmic_time(effect_sets: list[EffectSet]) -> bool:
    """Whether any of them was fitted on a time scale that is nearly log(s)."""
    for effects in effect_sets:
        axis = effects.estimate.log_hazard.surface.s
        if axis.shift is not None and axis.low + axis.shift < NEARLY_LOGARITHMIC * axis.high:
            return True
    return False


def _reference_level(fitted: Fitted, column_name: str) -> str:
    """What a factor's column is compared with, such as "sex = F"; empty for any other column."""
    for name, factor in fitted.formulas.attrs["factors"].items():
        if column_name in factor["terms"]:
            return f"{fitted.formulas.words(name)} = {factor['levels'][0]}"
    return ""


def _points_with_events(
    fitted: Fitted, groups: list[int], log_s: bool, along_u: bool, along_s: bool
) -> dict[str, np.ndarray]:
    """A curve's points along u, s or both, over the stretch in which the ``groups`` have events.

    An effect that varies along both is drawn along s, at a few typical values of u.
    """
    table = fitted.table
    if table.has_counts:
        has_events = table.events[groups].sum(axis=(0, 1)) > 0
    else:  # a model to share knows only where the data were
        has_events = table.grid.grouping @ fitted.supported[groups].any(axis=0) > 0
    if not has_events.any():
        has_events = np.ones_like(has_events)

    points = {}
    if along_u and along_s:
        points["u"] = selection.typical_ages(table)
    elif along_u:
        rows = np.flatnonzero(has_events.any(axis=1))
        edges = table.grid.u_edges
        points["u"] = np.linspace(edges[rows[0]], edges[rows[-1] + 1], POINTS)
    if along_s:
        bins = table.grid.s
        columns = np.flatnonzero(has_events.any(axis=0))
        end = bins.edges[columns[-1] + 1]
        if log_s:  # which has no place for an edge at 0
            points["s"] = np.geomspace(bins.midpoints[columns[0]], end, POINTS)
        else:
            points["s"] = np.linspace(bins.edges[columns[0]], end, POINTS)
    return points


def _linear_combinations(estimate: Estimate, rows: np.ndarray, prob: float) -> np.ndarray:
    """The estimate, sd and limits (4, row) of ``rows`` times the parameters.

    A fit that is one Gaussian, with the covariance V, gives a row r the exact variance r' V r.
    """
    if estimate.covariance is None:
        return intervals.from_draws(estimate.middle(rows), rows @ estimate.flat_draws.T, prob)
    variances = np.maximum(np.vecdot(rows @ estimate.covariance, rows), 0)
    return intervals.from_normal(rows @ estimate.centre, np.sqrt(variances), prob)


def _curve_panel(
    fitted: Fitted, column: int, curve: Curve, values: np.ndarray, title: list[str]
) -> xr.Dataset:
    """A curve's estimate, sd and limits (4, point) as a panel, with its labels."""
    column_name = fitted.formulas.terms[column]
    covariate_in_words = fitted.formulas.words(column_name)
    points = dict(curve.coords)
    if "level" in points:
        points["level"] = np.array(fitted.formulas.levels[column_name], dtype=object)
    # An axis that is no time scale is the covariate itself.
    coords = {
        axis: (axis, at, {"long_name": fitted.table.names.get(axis, covariate_in_words)})
        for axis, at in points.items()
    }

    label = tables.ratio_name(fitted.table)
    reference = _reference_level(fitted, column_name)
    if curve.against:
        label += f" against {curve.against}"
    elif reference:
        label += f" against {text(reference)}"
    elif "[" not in column_name:  # a bracket names a level, or a column of a basis
        label += " per unit"

    shape = [len(at) for at in points.values()]
    panel = intervals.labelled(
        values.reshape(len(values), *shape),
        list(points),
        coords,
        title=[*title, text(covariate_in_words)],
        label=label,
    )
    if curve.x_scale:
        panel.attrs["x_scale"] = curve.x_scale
    return panel

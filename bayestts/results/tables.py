"""A fit's tables, and its reasons for doubt in words."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._arguments import probability
from ..data.binned import BinnedData
from ..formulas.model_formulas import Formulas
from ..inference.estimate import Estimate
from ..io.columns import listing
from ..terms.log_hazard import LogHazard
from . import intervals
from .diagnostics import explain, summary_row
from .fitted import Fitted


def units(fitted: Fitted) -> Iterator[tuple[int, int, Estimate]]:
    """Every group and cause, by position, with its estimate."""
    for group, solution in enumerate(fitted.solutions):
        for cause, estimate in enumerate(solution.estimates):
            yield group, cause, estimate


def unit_index(table: BinnedData, terms: Sequence[Sequence[str]] | None = None) -> pd.Index:
    """Over any groups, the causes, and perhaps each cause's ``terms``."""
    levels: dict[str, Any] = {"group": table.groups.labels, "cause": list(table.causes)}
    codes = list(np.ndindex(table.events.shape[:2]))
    if terms is not None:
        levels["term"] = list(dict.fromkeys(name for own in terms for name in own))
        codes = [(*unit, levels["term"].index(name)) for unit in codes for name in terms[unit[1]]]
    # Levels in the given order, so that the index counts as sorted and selections do not warn.
    index = pd.MultiIndex(
        list(levels.values()), np.reshape(codes, (-1, len(levels))).T, names=list(levels)
    )
    return index if table.groups.columns else index.droplevel("group")


def summary(fitted: Fitted) -> pd.DataFrame:
    rows = [
        summary_row(x, fitted.table.events[group, cause].sum()) for group, cause, x in units(fitted)
    ]
    scales = [x.log_hazard.surface.s.shift or 0.0 for _, _, x in units(fitted)]
    table = pd.DataFrame(rows, unit_index(fitted.table))
    chosen = fitted.smoothing == "bayes" and (fitted.table.fine or fitted.table.incomplete)
    return table.assign(s_scale=scales) if chosen or any(scales) else table


def scales_in_words(table: pd.DataFrame) -> pd.DataFrame:
    if "s_scale" not in table:
        return table
    return table.assign(s_scale=[f"log(s + {c:.3g})" if c else "linear" for c in table["s_scale"]])


def coefficients(fitted: Fitted, prob: float) -> pd.DataFrame:
    prob, parts = probability(prob), []
    for _, _, estimate in units(fitted):
        model, place = estimate.log_hazard, estimate.log_hazard.beta
        middle = estimate.middle(np.eye(model.linear.size, model.size, place.start))
        if estimate.beta_quantiles is not None:
            values = intervals.from_quantiles(middle, estimate.beta_quantiles, prob)
        elif estimate.covariance is None:
            values = intervals.from_draws(middle, estimate.flat_draws[:, place].T, prob)
        else:
            sd = np.sqrt(estimate.covariance.diagonal()[place])
            values = intervals.from_normal(middle, sd, prob)
        parts.append(values[:, estimate.log_hazard.single_effects])
    names = [[x.linear.names[k] for k in x.single_effects] for x in fitted.log_hazards]
    table = pd.DataFrame(
        np.hstack(parts).T, unit_index(fitted.table, names), list(intervals.VARIABLES)
    )
    ratios = np.exp(table[["estimate", "lower", "upper"]].clip(upper=700).to_numpy())
    table[["hazard_ratio", "hazard_ratio_lower", "hazard_ratio_upper"]] = ratios
    return table


def sds(fitted: Fitted, prob: float) -> pd.DataFrame:
    prob, parts = probability(prob), []
    for _, _, estimate in units(fitted):
        model = estimate.log_hazard
        draws = model.to_sd(estimate.log_rho_draws.reshape(-1, len(model.axes))).T
        if fitted.smoothing != "bayes":  # one value was plugged in
            draws = draws[:, :0]
        middle = np.median(draws, axis=1) if draws.size else model.to_sd(estimate.log_rho)
        parts.append(intervals.from_draws(middle, draws, prob))
    index = unit_index(fitted.table, [x.axes for x in fitted.log_hazards])
    return pd.DataFrame(np.hstack(parts).T, index, list(intervals.VARIABLES))


def diagnostics(fitted: Fitted) -> list[str]:
    """One message for each surface that should be doubted."""
    return [
        f"{unit_name(fitted.table, *unit)}: {x}"
        for *unit, estimate in units(fitted)
        if (x := explain(estimate))
    ]


def unit_name(table: BinnedData, group: int, cause: int) -> str:
    where = f" in group {table.groups.labels[group]!r}" if table.groups.columns else ""
    return f"Cause {table.causes[cause]!r}{where}"


def model_facts(
    table: BinnedData, formulas: Formulas, models: Sequence[LogHazard], ungroup: str | None
) -> dict[str, str]:
    """The lines on a model that it and its fits both print."""
    lines = {}
    if table.background is not None:
        lines["hazard"] = "the excess hazard, so survival is net survival"
    if formulas:
        smoothed = [[term.name for term in x.terms if term.axes and term.columns] for x in models]
        words = [
            ", ".join([*(x.linear.names[k] for k in x.single_effects), *own]) or "none"
            for x, own in zip(models, smoothed, strict=True)
        ]
        by_cause = (f"{cause}: {own}" for cause, own in zip(table.causes, words, strict=True))
        lines["covariates"] = words[0] if len({*words}) == 1 else "; ".join(by_cause)
    if peaks := [cause for cause, x in zip(table.causes, models, strict=True) if x.surface.s.peak]:
        lines["first bin"] = f"a level of its own for {listing(peaks)}"
    if models[0].pooling:
        lines["pooling"] = "partial"
    return lines | ({"ungrouping": ungroup} if ungroup else {})


def ratio_name(table: BinnedData) -> str:
    return "Hazard ratio" if table.background is None else "Excess hazard ratio"

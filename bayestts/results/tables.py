"""A fit's tables, and its reasons for doubt in words."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._arguments import probability
from ..data.columns import listing
from ..data.table import Table
from ..smoothing.search import LN10
from ..smoothing.smoother import Estimate
from ..smoothing.surfaces import Surface
from . import intervals
from .fitted import Fitted

MAX_R_HAT = 1.01
MIN_ESS_PER_CHAIN = 100


def units(fitted: Fitted) -> Iterator[tuple[int, int, Estimate]]:
    """Every group and cause, by position, with its estimate."""
    for group, solution in enumerate(fitted.solutions):
        for cause, estimate in enumerate(solution.estimates):
            yield group, cause, estimate


def unit_index(table: Table, terms: tuple[str, ...] | None = None) -> pd.Index:
    levels: dict[str, Any] = {"group": table.groups.labels} if table.groups.columns else {}
    levels |= {"cause": list(table.causes)} | ({} if terms is None else {"term": list(terms)})
    if len(levels) == 1:
        return pd.Index(levels["cause"], name="cause")
    # Levels in the given order, so that the index counts as sorted and selections do not warn.
    codes = np.indices([len(x) for x in levels.values()]).reshape(len(levels), -1)
    return pd.MultiIndex(list(levels.values()), list(codes), names=list(levels))


def summary_row(surface: Surface, estimate: Estimate, events: float) -> dict[str, float]:
    rho = zip(surface.axes, estimate.log_rho / LN10, strict=True)
    numbers = {name: getattr(estimate, name) for name in ("ed", "deviance", "aic", "bic")}
    row = {"events": events, **{f"log10_rho_{axis}": value for axis, value in rho}, **numbers}
    return row | estimate.doubts.get("sampler", {})


def summary(fitted: Fitted) -> pd.DataFrame:
    rows = [
        summary_row(fitted.surfaces[cause], estimate, fitted.table.events[group, cause].sum())
        for group, cause, estimate in units(fitted)
    ]
    return pd.DataFrame(rows, unit_index(fitted.table))


def coefficients(fitted: Fitted, prob: float) -> pd.DataFrame:
    prob, parts = probability(prob), []
    for _, cause, estimate in units(fitted):
        n = fitted.surfaces[cause].size
        if estimate.covariance is None:
            draws = estimate.draws.reshape(-1, len(estimate.centre))[:, n:]
            parts.append(intervals.from_draws(estimate.centre[n:], draws.T, prob))
        else:
            sd = np.sqrt(estimate.covariance.diagonal()[n:])
            parts.append(intervals.from_normal(estimate.centre[n:], sd, prob))
    index = unit_index(fitted.table, fitted.terms)
    table = pd.DataFrame(np.hstack(parts).T, index, list(intervals.VARIABLES))
    ratios = np.exp(table[["estimate", "lower", "upper"]].clip(upper=700).to_numpy())
    table[["hazard_ratio", "hazard_ratio_lower", "hazard_ratio_upper"]] = ratios
    return table


def doubts(fitted: Fitted) -> list[str]:
    """One message for each surface that should be doubted."""
    table, messages = fitted.table, []
    for group, cause, estimate in units(fitted):
        where = f" in group {table.groups.labels[group]!r}" if table.groups.columns else ""
        if reasons := explain(estimate, fitted.terms):
            messages.append(f"Cause {table.causes[cause]!r}{where}: {reasons}")
    return messages


def explain(estimate: Estimate, terms: tuple[str, ...] = ()) -> str:
    found, reasons = estimate.doubts, []
    if "few events" in found:
        count = found["few events"]
        reasons.append(
            f"too few events ({count:g}) to shape a surface, so the prior matters. Consider "
            "merging it with another cause or group."
        )
    if "trend" in found:
        reasons.append(
            "the events cover too little of the grid to determine a trend across it, so away from "
            "them the prior decides. Narrow the ranges; if u hardly varies, use one time scale."
        )
    if "wide group" in found:
        reasons.append(
            "the open group is wider than the range of u below it, so the data hardly tell the "
            "trend inside it, and the intervals there can miss a second answer. Include younger "
            "people, or end u_range where the group starts."
        )
    if "terms" in found:
        names = listing(terms[k] for k in found["terms"])
        reasons.append(
            f"the data hardly bound the effect of {names}: the term separates the events, or is "
            "nearly constant or collinear here. Merge its levels or remove it."
        )
    if "not flat" in found:
        reasons.append("the data cannot support a frequentist fit, so the priors were used too.")
    if "not converged" in found:
        reasons.append("the solver did not converge. Use more smoothing or fewer segments.")
    if sampler := found.get("sampler"):
        reasons += _sampler_reasons(sampler, len(estimate.draws))
    return " Also, ".join(reasons)


def _sampler_reasons(sampler: dict[str, float], chains: int) -> Iterator[str]:
    if sampler["divergences"]:
        yield (
            f"NUTS had {sampler['divergences']:g} divergences. Sample again with tighter "
            "priors, or with target_accept=0.9999."
        )
    if sampler["r_hat"] > MAX_R_HAT:
        yield f"R-hat is {sampler['r_hat']:.3f}, above {MAX_R_HAT}. Raise draws and tune."
    if sampler["ess_bulk"] < MIN_ESS_PER_CHAIN * chains:
        yield f"the effective sample size (ESS) is only {sampler['ess_bulk']:.0f}. Raise draws."


def method(fitted: Any) -> str:
    """How a fit was made, in words."""
    chains, draws = fitted.draw_shape
    if fitted.method == "nuts":
        return f"NUTS, {chains} chains of {draws:,} draws"
    return f"penalized MAP, smoothing={fitted.smoothing!r}, {draws:,} draws"

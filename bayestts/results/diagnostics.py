"""A fit's summary row, and its reasons for doubt in words."""

from collections.abc import Iterator
from typing import Any

from ..inference.estimate import Estimate
from ..inference.search import LN10
from ..io.columns import listing

MAX_R_HAT = 1.01


MIN_ESS_PER_CHAIN = 100
# The kinds of diagnostics that hold their own message.
_IN_WORDS = "in words", "runaway rates", "far from the data"


def summary_row(estimate: Estimate, events: float) -> dict[str, Any]:
    """With smoothed terms, also their sds and everyone's effective dimension."""
    model = estimate.log_hazard
    rho = zip(model.surface.axes, estimate.log_rho / LN10, strict=False)
    numbers = {name: getattr(estimate, name) for name in ("ed", "deviance", "aic", "bic")}
    row = {"events": events, **{f"log10_rho_{axis}": value for axis, value in rho}, **numbers}
    row |= estimate.diagnostics.get("check", {}) | estimate.diagnostics.get("sampler", {})
    if model.has_smoothed_terms and estimate.term_ed is not None:
        for term, ed in zip(model.terms, estimate.term_ed, strict=False):
            if term.axes:  # tv() and s() include their constant or their line
                row[f"ed[{term.name}]"] = ed + len({*term.columns} & {*model.linear.columns})
        sds = list(zip(model.axes, model.to_sd(estimate.log_rho), strict=True))
        row |= {f"sd[{axis}]": sd for axis, sd in sds[len(model.surface.axes) :]}
    return row


def explain(estimate: Estimate) -> str:
    found, reasons = estimate.diagnostics, []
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
        names = listing(estimate.log_hazard.linear.names[k] for k in found["terms"])
        reasons.append(
            f"the data hardly bound the effect of {names}: the term separates the events, or is "
            "nearly constant or collinear here. Merge its levels or remove it."
        )
    if "not flat" in found:
        reasons.append("the data cannot support a frequentist fit, so the priors were used too.")
    if "not converged" in found:
        reasons.append("the solver did not converge. Use more smoothing or fewer segments.")
    if "unsettled" in found:
        reasons.append(
            "the posterior is far from a Gaussian, and fit() could not correct its draws within "
            "its budget, so the intervals may be off. Use sample()."
        )
    if "swings" in found:
        reasons.append(
            "the events leap from one bin of s to the next, as they do when bins are narrower than "
            "the steps in which times were recorded. The hazard is held constant within each bin, "
            "so risks hold at the bins' edges. Use wider bins or fewer segments."
        )
    if "small clusters" in found:
        reasons.append(
            f"the clusters of {listing(found['small clusters'])} are so small that a frequentist "
            'fit overstates the risks. The default, smoothing="bayes", allows for that.'
        )
    if sampler := found.get("sampler"):
        reasons += _sampler_reasons(sampler, len(estimate.draws))
    reasons += [found[kind] for kind in _IN_WORDS if kind in found]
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

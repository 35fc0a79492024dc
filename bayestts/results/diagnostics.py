"""A fit's summary row, and its reasons for doubt in words."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..inference.estimate import Estimate
from ..inference.smoothing.search import LN10
from ..io.columns import listing

MAX_R_HAT, MIN_ESS_PER_CHAIN = 1.01, 100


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


class Doubt(NamedTuple):
    """A kind of entry in ``Estimate.diagnostics``.

    ``advice`` is a message, or makes one from the entry and the estimate. A model to share keeps
    the entry as it is, with its numbers to so many ``digits``, or only as a few ``words``.
    """

    advice: str | Callable[[Any, Estimate], str]
    digits: int = 0
    words: str = ""


def _own_message(message: str, estimate: Estimate) -> str:
    return message


def _few_events(count: float, estimate: Estimate) -> str:
    return (
        f"too few events ({count:g}) to shape a surface, so the prior matters. Consider merging it "
        "with another cause or group."
    )


def _loose_effects(places: list[int], estimate: Estimate) -> str:
    names = listing(estimate.log_hazard.linear.names[k] for k in places)
    return (
        f"the data hardly bound the effect of {names}: the term separates the events, or is nearly "
        "constant or collinear here. Merge its levels or remove it."
    )


def _small_clusters(names: list[str], estimate: Estimate) -> str:
    return (
        f"the clusters of {listing(names)} are so small that a frequentist fit overstates the "
        'risks. The default, smoothing="bayes", allows for that.'
    )


def _sampler(found: dict[str, float], estimate: Estimate) -> str:
    reasons = []
    if found["divergences"]:
        reasons.append(
            f"NUTS had {found['divergences']:g} divergences. Sample again with tighter "
            "priors, or with target_accept=0.9999."
        )
    if found["r_hat"] > MAX_R_HAT:
        reasons.append(f"R-hat is {found['r_hat']:.3f}, above {MAX_R_HAT}. Raise draws and tune.")
    if (ess := found["ess_bulk"]) < MIN_ESS_PER_CHAIN * len(estimate.draws):
        reasons.append(f"the effective sample size (ESS) is only {ess:.0f}. Raise draws.")
    return _ALSO.join(reasons)


_ALSO = " Also, "
DOUBTS = {
    "few events": Doubt(_few_events, words="it rests on few events, so the prior matters."),
    "trend": Doubt(
        "the events cover too little of the grid to determine a trend across it, so away from "
        "them the prior decides. Narrow the ranges; if u hardly varies, use one time scale."
    ),
    "wide group": Doubt(
        "the open group is wider than the range of u below it, so the data hardly tell the "
        "trend inside it, and the intervals there can miss a second answer. Include younger "
        "people, or end u_range where the group starts."
    ),
    "terms": Doubt(_loose_effects),
    "not flat": Doubt("the data cannot support a frequentist fit, so the priors were used too."),
    "not converged": Doubt("the solver did not converge. Use more smoothing or fewer segments."),
    "unsettled": Doubt(
        "the posterior is far from a Gaussian, and fit() could not correct its draws within "
        "its budget, so the intervals may be off. Use sample()."
    ),
    "swings": Doubt(
        "the events leap from one bin of s to the next, as they do when bins are narrower than "
        "the steps in which times were recorded. The hazard is held constant within each bin, "
        "so risks hold at the bins' edges. Use wider bins or fewer segments. With intervals, see "
        "that none ends after the follow-up did."
    ),
    "small clusters": Doubt(_small_clusters),
    "check": Doubt("", digits=2),
    "sampler": Doubt(_sampler, digits=4),
    "in words": Doubt(_own_message),
    "not proportional": Doubt(_own_message, words="a hazard ratio was far from constant in time."),
    "runaway rates": Doubt(_own_message, words="its ungrouped rates ran away."),
    "far from the data": Doubt(
        _own_message, words="it was far from the data that it was fitted to."
    ),
}


def explain(estimate: Estimate) -> str:
    """The reasons to doubt an estimate, with their remedies; empty if there are none."""
    found = estimate.diagnostics
    reasons = [
        advice if isinstance(advice, str) else advice(found[kind], estimate)
        for kind, (advice, _, _) in DOUBTS.items()
        if kind in found
    ]
    return _ALSO.join(filter(None, reasons))


def shared_diagnostics(found: dict[str, Any]) -> dict[str, Any]:
    """What a model to share keeps. A kind that is not among the ``DOUBTS`` is left out."""
    listed = {kind: doubt for kind, doubt in DOUBTS.items() if kind in found}
    kept = {kind: found[kind] for kind, doubt in listed.items() if not doubt.words}
    for kind in kept:
        if digits := listed[kind].digits:
            kept[kind] = {k: type(x)(float(f"{x:.{digits}g}")) for k, x in found[kind].items()}
    words = _ALSO.join(doubt.words for doubt in listed.values() if doubt.words)
    return kept | ({"in words": words} if words else {})

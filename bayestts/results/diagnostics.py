"""One estimate's row in ``summary()``, and the reasons to doubt it, in words.

The steps of a fit do not warn. They note what they find in ``Estimate.diagnostics``, a dict by kind
of doubt, which is saved with the fit. ``DOUBTS`` lists the kinds, and turns them into the text of
the warning and of the printed fit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._types import Spec
from ..inference.estimate import Estimate
from ..inference.smoothing.search import LN10
from ..io.columns import listing

# The limits beyond which a NUTS run is doubted, as in Vehtari and others (2021).
MAX_R_HAT = 1.01
MIN_ESS_PER_CHAIN = 100
# The share of the trees that may reach their greatest depth without a warning, as in PyMC.
MAX_SHARE_AT_MAX_DEPTH = 0.05

# Joins several reasons in one message.
_ALSO = " Also, "


def summary_row(estimate: Estimate) -> dict[str, float]:
    """The smoothing, the measures of fit, and how the draws were checked or sampled."""
    model = estimate.log_hazard
    row = {}
    # The surface's smoothing parameters come first. Those of other terms are shown as sds.
    for axis, log10_rho in zip(model.surface.axes, estimate.log_rho / LN10, strict=False):
        row[f"log10_rho_{axis}"] = log10_rho
    row["ed"] = estimate.ed
    row["deviance"] = estimate.deviance
    row["aic"] = estimate.aic
    row["bic"] = estimate.bic
    if "design" in estimate.diagnostics:
        row["design_effect"] = estimate.diagnostics["design"]["design_effect"]
    row |= estimate.diagnostics.get("check", {})
    row |= estimate.diagnostics.get("sampler", {})
    return row | _smoothed_term_columns(estimate)


def _smoothed_term_columns(estimate: Estimate) -> dict[str, float]:
    """The effective dimension and smoothing sds of each tv(), s(), random or pooled term."""
    model = estimate.log_hazard
    if not model.has_smoothed_terms or estimate.term_ed is None:
        return {}
    columns = {}
    for term, ed in zip(model.terms, estimate.term_ed, strict=False):
        if term.axes:  # it has smoothing parameters
            # The constant of a tv() and the line of an s() are linear effects, but count here.
            linear_effects = set(term.columns) & set(model.linear.columns)
            columns[f"ed[{term.name}]"] = ed + len(linear_effects)
    for axis, sd in zip(model.axes, model.to_sd(estimate.log_rho), strict=True):
        if axis not in model.surface.axes:
            columns[f"sd[{axis}]"] = sd
    return columns


class Doubted(NamedTuple):
    """An ``estimate``, with what its messages need to know of the model.

    ``words`` gives a term's name as a reader knows it, such as "stage = 2". ``takes_surface`` says
    whether the model has the argument ``surface``.
    """

    estimate: Estimate
    words: Callable[[str], str]
    takes_surface: bool


@dataclass(frozen=True)
class Doubt:
    """How one kind of entry in ``Estimate.diagnostics`` is put into words, and how it is shared.

    Attributes
    ----------
    advice
        The message, or a function that makes it from the entry's value and the ``Doubted``. The
        type of that value depends on the kind.
    shared_digits
        If it is not 0, the value is a dict of numbers, which ``save(data=False)`` rounds to this
        many significant digits.
    shared_words
        If there are any, ``save(data=False)`` keeps only these, as the value tells of the data.
    """

    advice: str | Callable[[Any, Doubted], str]
    shared_digits: int = 0
    shared_words: str = ""


def _stored_message(message: str, doubted: Doubted) -> str:
    """The advice for an entry whose value is the message already."""
    return message


def _few_events_advice(count: float, doubted: Doubted) -> str:
    return (
        f"too few events ({count:.3g}) to shape a surface, so the prior matters. Consider merging "
        "it with another cause or group."
    )


def _loose_trend_advice(is_loose: bool, doubted: Doubted) -> str:
    problem = (
        "the events cover too little of the grid to determine a trend across it, so away from "
        "them the prior decides."
    )
    surface = doubted.estimate.log_hazard.surface
    if not doubted.takes_surface:
        return f"{problem} Narrow the ranges to where the events are."
    remedies = ["Merge rare causes or states, or narrow the ranges to where the events are."]
    has_two_scales = len(surface.axes) > 1
    if has_two_scales and surface.kind != "additive":
        remedies.append(
            'Or use surface="additive", which needs fewer events; surface={name: "additive"} '
            "sets it for one cause, or in a model of several states for one state's exits."
        )
    if has_two_scales:
        remedies.append("If you gave a u that hardly varies, use one time scale.")
    return " ".join([problem, *remedies])


def _unbounded_effects_advice(positions: list[int], doubted: Doubted) -> str:
    names = doubted.estimate.log_hazard.linear.names
    terms = listing(doubted.words(names[position]) for position in positions)
    return (
        f"the data hardly bound the effect of {terms}. Usually that level, or the reference level, "
        "has few or no events of this cause: merge it with another level, or leave the covariate "
        "out of this cause's formula. Otherwise the covariate hardly varies here, or nearly "
        "repeats others."
    )


def _small_clusters_advice(names: list[str], doubted: Doubted) -> str:
    return (
        f"the levels of {listing(names)} are so small that a frequentist fit overstates the "
        'risks. The default, smoothing="bayes", allows for that.'
    )


def _sampler_advice(statistics: dict[str, float], doubted: Doubted) -> str:
    """What went wrong in a NUTS run; empty if nothing did."""
    reasons = []
    if statistics["divergences"]:
        reasons.append(
            f"NUTS had {statistics['divergences']:g} divergences. Sample again with tighter "
            "priors, or with target_accept=0.9999."
        )
    cut_short = statistics.get("max_treedepth_hits", 0)  # which an older file lacks
    if cut_short > MAX_SHARE_AT_MAX_DEPTH * len(doubted.estimate.flat_draws):
        reasons.append(
            f"{cut_short:g} of NUTS's trees were cut short at their maximum depth, so it explores "
            "the posterior slowly. Use tighter priors or a lower target_accept, or run pm.sample "
            "on to_pymc() with a greater depth."
        )
    r_hat = statistics["r_hat"]
    if r_hat > MAX_R_HAT:
        reasons.append(f"R-hat is {r_hat:.3f}, above {MAX_R_HAT}. Raise draws and tune.")
    ess = statistics["ess_bulk"]
    chains = len(doubted.estimate.draws)
    if ess < MIN_ESS_PER_CHAIN * chains:
        reasons.append(f"the effective sample size (ESS) is only {ess:.0f}. Raise draws.")
    return _ALSO.join(reasons)


# By the key in ``Estimate.diagnostics``, in the order in which a message gives them.
DOUBTS = {
    "few events": Doubt(
        _few_events_advice, shared_words="it rests on few events, so the prior matters."
    ),
    "trend": Doubt(_loose_trend_advice),
    "wide group": Doubt(
        "the open group is wider than the range of u below it, so the data hardly tell the "
        "trend inside it, and the intervals there can miss a second answer. Include younger "
        "people, or end u_range where the group starts."
    ),
    "terms": Doubt(_unbounded_effects_advice),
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
    "small clusters": Doubt(_small_clusters_advice),
    # No doubt, but the ``laplace_gap`` and ``sweeps`` for ``summary()``.
    "check": Doubt("", shared_digits=2),
    # Nor this: the ``design_effect``; the ``optimism`` of the weighted log-likelihood, for LOO; and
    # the ``event_weight``, which turns the solver's counts into the user's weighted totals.
    "design": Doubt("", shared_digits=2),
    "sampler": Doubt(_sampler_advice, shared_digits=4),
    # The ``shared_words`` of a model that was saved with data=False.
    "in words": Doubt(_stored_message),
    "not proportional": Doubt(
        _stored_message, shared_words="a hazard ratio was far from constant in time."
    ),
    "runaway rates": Doubt(_stored_message, shared_words="its ungrouped rates ran away."),
    "wide bins": Doubt(_stored_message, shared_words="its bins were so wide as to bias the risks."),
    "far from the data": Doubt(
        _stored_message, shared_words="it was far from the data that it was fitted to."
    ),
}


def explain(
    estimate: Estimate, words: Callable[[str], str] = str, *, takes_surface: bool = False
) -> str:
    """The reasons to doubt an estimate, with their remedies; empty if there are none.

    The arguments are those of ``Doubted``.
    """
    doubted = Doubted(estimate, words, takes_surface)
    reasons = []
    for kind, doubt in DOUBTS.items():
        if kind not in estimate.diagnostics:
            continue
        if isinstance(doubt.advice, str):
            reason = doubt.advice
        else:
            reason = doubt.advice(estimate.diagnostics[kind], doubted)
        if reason:
            reasons.append(reason)
    return _ALSO.join(reasons)


def shared_diagnostics(diagnostics: Spec) -> Spec:
    """What ``save(data=False)`` keeps of them. A kind that is not in ``DOUBTS`` is left out."""
    kept: Spec = {}
    words = []
    for kind, doubt in DOUBTS.items():
        if kind not in diagnostics:
            continue
        if doubt.shared_words:
            words.append(doubt.shared_words)
        elif doubt.shared_digits:
            kept[kind] = _rounded_numbers(diagnostics[kind], doubt.shared_digits)
        else:
            kept[kind] = diagnostics[kind]
    if words:
        kept["in words"] = _ALSO.join(words)
    return kept


def _rounded_numbers(numbers: dict[str, float], digits: int) -> dict[str, float]:
    """Each number to so many significant digits. An int stays an int."""
    return {name: type(value)(float(f"{value:.{digits}g}")) for name, value in numbers.items()}

"""The tables of a hazard fit, and the lines that it prints.

A *unit* is one cause in one group, and has one ``Estimate``. Every table has a row for each unit,
or for each of its terms.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from .._arguments import probability
from ..data.binned import BinnedData
from ..formulas.model_formulas import Formulas
from ..inference.estimate import Estimate
from ..io.columns import Label, listing
from ..terms.log_hazard import LogHazard
from . import intervals
from .diagnostics import explain, summary_row
from .fitted import Fitted

# The cap on a log hazard ratio whose exponential is shown, just below where that overflows.
MAX_LOG_RATIO = 700


def units(fitted: Fitted) -> Iterator[tuple[int, int, Estimate]]:
    """The positions of every unit's group and cause, with its estimate."""
    for group, solution in enumerate(fitted.solutions):
        for cause, estimate in enumerate(solution.estimates):
            yield group, cause, estimate


def unit_name(table: BinnedData, group: int, cause: int) -> str:
    """A unit as a message names it, such as "Cause 'death' in group 'F'"."""
    name = f"Cause {table.causes[cause]!r}"
    if table.groups.columns:
        name += f" in group {table.groups.labels[group]!r}"
    return name


def unit_index(table: BinnedData, terms: Sequence[Sequence[str]] | None = None) -> pd.Index:
    """An index with a row for each unit or, given each cause's ``terms``, for each term.

    It has no level ``group`` if the data have no groups.
    """
    levels: dict[str, list[Label]] = {"group": table.groups.labels, "cause": list(table.causes)}
    codes = list(np.ndindex(len(table.groups), len(table.causes)))
    if terms is not None:
        levels["term"] = list(dict.fromkeys(name for of_cause in terms for name in of_cause))
        codes = [
            (group, cause, levels["term"].index(name))
            for group, cause in codes
            for name in terms[cause]
        ]
    # With its levels in the given order the index counts as sorted, and selections do not warn.
    index = pd.MultiIndex(
        levels=list(levels.values()),
        codes=np.reshape(codes, (-1, len(levels))).T,
        names=list(levels),
    )
    return index if table.groups.columns else index.droplevel("group")


def summary(fitted: Fitted) -> pd.DataFrame:
    """The table of ``HazardFit.summary``."""
    table = fitted.table
    rows = []
    s_scales = []
    for group, cause, estimate in units(fitted):
        rows.append(_events_of(table, group, cause) | summary_row(estimate))
        shift = estimate.log_hazard.surface.s.shift
        s_scales.append(0.0 if shift is None else shift)
    frame = pd.DataFrame(rows, unit_index(table))
    is_from_records = table.fine is not None or table.incomplete is not None
    if any(s_scales) or (fitted.smoothing == "bayes" and is_from_records):
        return frame.assign(s_scale=s_scales)
    return frame


def _events_of(table: BinnedData, group: int, cause: int) -> dict[str, float]:
    """A unit's events. With sampling weights, those in the sample and their weighted total."""
    total = table.events[group, cause].sum()
    if table.weighting is None or table.weighting.unit is None:
        return {"events": total}
    sampled = table.weighting.sampled_events(group, cause)
    return {"events": sampled, "weighted_events": total * table.weight_unit}


def scales_in_words(summary_table: pd.DataFrame) -> pd.DataFrame:
    """The summary for printing, with its ``s_scale`` as "linear" or as in "log(s + 0.1)"."""
    if "s_scale" not in summary_table:
        return summary_table
    words = [f"log(s + {shift:.3g})" if shift else "linear" for shift in summary_table["s_scale"]]
    return summary_table.assign(s_scale=words)


def coefficients(fitted: Fitted, prob: float) -> pd.DataFrame:
    """The table of ``HazardFit.coefficients``: the linear effects outside any tv() or s()."""
    prob = probability(prob)
    by_unit = []
    for _, _, estimate in units(fitted):
        by_unit.append(_linear_effects(estimate, prob)[:, estimate.log_hazard.single_effects])
    index = unit_index(fitted.table, [model.single_effect_names for model in fitted.log_hazards])
    frame = pd.DataFrame(np.hstack(by_unit).T, index, list(intervals.VARIABLES))
    log_ratios = frame[["estimate", "lower", "upper"]].clip(upper=MAX_LOG_RATIO).to_numpy()
    frame[["hazard_ratio", "hazard_ratio_lower", "hazard_ratio_upper"]] = np.exp(log_ratios)
    return frame


def log_hazard_ratios(estimate: Estimate) -> np.ndarray:
    """The point estimates of all the linear effects, beta."""
    model = estimate.log_hazard
    picks_beta = np.eye(model.linear.size, model.size, model.beta.start)
    return estimate.middle(picks_beta)


def _linear_effects(estimate: Estimate, prob: float) -> np.ndarray:
    """The estimate, sd and limits (4, effect) of beta.

    Quantiles or a covariance are preferred to the draws, as they have no Monte Carlo error.
    """
    beta = log_hazard_ratios(estimate)
    positions = estimate.log_hazard.beta
    if estimate.beta_quantiles is not None:
        return intervals.from_quantiles(beta, estimate.beta_quantiles, prob)
    if estimate.covariance is not None:
        sd = np.sqrt(estimate.covariance.diagonal()[positions])
        return intervals.from_normal(beta, sd, prob)
    return intervals.from_draws(beta, estimate.flat_draws[:, positions].T, prob)


def sds(fitted: Fitted, prob: float) -> pd.DataFrame:
    """The table of ``HazardFit.sds``: each smoothing parameter rho, on the scale of an sd."""
    prob = probability(prob)
    by_unit = []
    for _, _, estimate in units(fitted):
        model = estimate.log_hazard
        if fitted.smoothing == "bayes" and fitted.total_draws:
            draws = model.to_sd(estimate.log_rho_draws.reshape(-1, len(model.axes))).T
            middle = np.median(draws, axis=1)
        else:  # only the chosen value is known, so there are no limits
            draws = np.empty((len(model.axes), 0))
            middle = model.to_sd(estimate.log_rho)
        by_unit.append(intervals.from_draws(middle, draws, prob))
    index = unit_index(fitted.table, [model.axes for model in fitted.log_hazards])
    return pd.DataFrame(np.hstack(by_unit).T, index, list(intervals.VARIABLES))


def diagnostics(fitted: Fitted) -> list[str]:
    """One message for each unit that should be doubted, with all its reasons."""
    messages = []
    for group, cause, estimate in units(fitted):
        reasons = explain(estimate, fitted.formulas.words, takes_surface=True)
        if reasons:
            messages.append(f"{unit_name(fitted.table, group, cause)}: {reasons}")
    return messages


def model_facts(
    table: BinnedData, formulas: Formulas, models: Sequence[LogHazard], ungroup: str | None
) -> dict[str, str]:
    """The lines, by heading, that a model and its fits both print. ``models`` are by cause."""
    lines = {}
    if table.background is not None:
        lines["hazard"] = "the excess hazard, so survival is net survival"
    if formulas:
        words = [_covariates_in_words(model) for model in models]
        if len(set(words)) == 1:
            lines["covariates"] = words[0]
        else:
            by_cause = zip(table.causes, words, strict=True)
            lines["covariates"] = "; ".join(f"{cause}: {terms}" for cause, terms in by_cause)
    causes_with_peak = [
        cause for cause, model in zip(table.causes, models, strict=True) if model.surface.s.peak
    ]
    if causes_with_peak:
        lines["first bin"] = f"a level of its own for {listing(causes_with_peak)}"
    if models[0].pooling:
        lines["pooling"] = "partial"
    if ungroup:
        lines["ungrouping"] = ungroup
    return lines


def _covariates_in_words(model: LogHazard) -> str:
    """One cause's single effects, and then its tv(), s() and random terms."""
    names = model.single_effect_names + curve_names([model])
    return ", ".join(names) if names else "none"


def curve_names(models: Sequence[LogHazard]) -> list[str]:
    """The terms whose effect on some cause is not one number, such as a tv() or an s()."""
    names = [term.name for model in models for term in model.terms if term.axes and term.columns]
    return list(dict.fromkeys(names))


def ratio_name(table: BinnedData) -> str:
    """What tables and figures call exp(beta)."""
    return "Hazard ratio" if table.background is None else "Excess hazard ratio"

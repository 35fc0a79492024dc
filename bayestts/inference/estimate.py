"""What is kept of a fitted log-hazard, in the user's units and without the people."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..likelihoods.excess import ExcessState
from ..likelihoods.poisson import LikelihoodState
from ..likelihoods.risk_sets import RiskSets
from ..terms.bands import Bordered
from ..terms.log_hazard import LogHazard
from .newton import Mode

# With more coefficients than this, their covariances in every bin would outweigh the draws.
MAX_WITH_COVARIANCE = 6


@dataclass(frozen=True)
class Estimate:
    """One group's fit of one cause.

    ``centre`` and the last axis of ``draws`` (chain, draw, parameter) hold the parameters of
    ``log_hazard``. ``covariance`` is there when the fit is one Gaussian. ``diagnostics`` holds the
    reasons to warn, by kind, with any detail. ``arrays`` has the sums that stand in for the
    people (see ``sums_by_bin``), each term's ``term_ed``, and the test of proportionality.

    ``spare`` is None where the centre is typical of the posterior. Otherwise estimates are means
    or medians of the draws, and of these further ones (draw, parameter), which make up for too few.
    """

    log_hazard: LogHazard
    centre: np.ndarray
    draws: np.ndarray
    log_rho: np.ndarray
    log_rho_draws: np.ndarray
    ed: float = np.nan
    deviance: float = np.nan
    aic: float = np.nan
    bic: float = np.nan
    covariance: np.ndarray | None = None
    diagnostics: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    spare: np.ndarray | None = None
    log_rho_spare: np.ndarray | None = None

    @property
    def flat_draws(self) -> np.ndarray:
        """(draw, parameter), over all chains."""
        return self.draws.reshape(-1, len(self.centre))

    def middle(self, rows: np.ndarray) -> np.ndarray:
        """The estimate of each of ``rows`` times the parameters."""
        if self.spare is None:
            return rows @ self.centre
        return np.median(np.vstack([self.flat_draws, self.spare]) @ rows.T, axis=0)


def by_group(
    likelihood: Any,
    centre: np.ndarray,
    draws: np.ndarray,
    log_rho: np.ndarray,
    log_rho_draws: np.ndarray,
) -> list[Estimate]:
    """Each of a likelihood's groups, from the solver's parameters."""
    whole, results = likelihood.log_hazard, []
    for group, pair in enumerate(
        zip(likelihood.split(centre), likelihood.split(draws), strict=True)
    ):
        own = whole.of_group(group)
        middle, rows = (own.in_user_units(x, likelihood.level) for x in pair)
        results.append(Estimate(own, middle, rows, log_rho, log_rho_draws))
    return results


def estimates_at(
    mode: Mode,
    centre: np.ndarray,
    draws: np.ndarray,
    log_rho_draws: np.ndarray,
    diagnostics: dict[str, Any],
    spare: tuple[np.ndarray, np.ndarray] | None = None,
) -> list[Estimate]:
    """``by_group``, with the measures of fit at ``mode``. Pooled groups' add up to the whole."""
    likelihood, results = mode.likelihood, []
    groups = mode.state.by_group(mode.factor.selected_inverse)
    plain, shared = by_group(likelihood, centre, draws, mode.log_rho, log_rho_draws), {}
    if spare is not None:
        pairs = zip(plain, by_group(likelihood, centre, spare[1], *[spare[0]] * 2), strict=True)
        plain = [replace(x, spare=more.draws, log_rho_spare=spare[0]) for x, more in pairs]
    if likelihood.log_hazard.linear.size:
        shared = _proportionality(mode)
    for estimate, (state, covariance), own, term_ed in zip(
        plain, groups, likelihood.split(centre), _term_eds(mode), strict=True
    ):
        ed, deviance, arrays = mode.ed, mode.deviance, dict(shared)
        if len(groups) > 1:
            ed = covariance.trace_with(state.information(mode.observed))
            deviance = 2 * (state.likelihood.saturated - state.value)
        if len(term_ed):
            arrays["term_ed"] = term_ed
        if state.likelihood.people is not None:
            arrays |= sums_by_bin(state, own, covariance)
        aic, bic = (deviance + cost * ed for cost in (2, np.log(max(likelihood.observations, 1))))
        numbers: dict[str, Any] = {"ed": ed, "deviance": deviance, "aic": aic, "bic": float(bic)}
        results.append(replace(estimate, **numbers, diagnostics=dict(diagnostics), arrays=arrays))
    return results


def _term_eds(mode: Mode) -> np.ndarray:
    """By group and term: the sum of ``1 - posterior variance / prior variance``."""
    model, groups = mode.penalty.log_hazard, len(mode.likelihood.groups)
    kept = -mode.penalty.precisions(mode.rho)
    kept[model.surface.size :] *= mode.factor.selected_inverse.border_diagonal
    eds = np.empty((groups, len(model.terms)))
    for column, (term, place, _) in zip(eds.T, model.placed, strict=True):
        parts = groups if term.in_surface else 1
        column[:] = (1 + kept[place]).reshape(parts, -1).sum(axis=1)
    return eds


def _proportionality(mode: Mode) -> dict[str, np.ndarray]:
    """The score for a trend in each linear effect, and its variance given all other parameters.

    The trend is in the share of the events that have happened, as in Grambsch and Therneau's test.
    """
    events = mode.likelihood.events.sum(axis=0)
    shares = (np.cumsum(events) - events / 2) / max(events.sum(), 1e-300) - 0.5
    score, cross, own = mode.state.time_scores(shares)
    return {"trend_score": score, "trend_variance": own - mode.factor.solve(cross) @ cross.T}


def sums_by_bin(
    state: LikelihoodState, parameters: np.ndarray, covariance: Bordered
) -> dict[str, np.ndarray]:
    """Sums over the people in each bin with exposure, in the user's units.

    Near ``parameters``, the log of a bin's weighted exposure is quadratic in the terms'
    coefficients, with the value ``log_exposure``, the slope ``x_mean`` and the curvature
    ``x_covariance``. With many coefficients, the value has the posterior mean of the quadratic
    part instead. ``x_of_events`` adds up the design rows of the ``attributed`` events, which
    are all of them unless there is a background.
    """
    likelihood, people, cases = state.likelihood, state.likelihood.people, state.likelihood.cases
    assert people is not None and cases is not None
    exposed, linear = likelihood.exposure > 0, likelihood.log_hazard.linear
    beta = parameters[likelihood.n : likelihood.n + people.size]
    rest = 0, people.size - linear.size
    centre, scale = np.pad(linear.centre, rest), np.pad(linear.scale, rest, constant_values=1)
    few = type(people) is RiskSets and people.size <= MAX_WITH_COVARIANCE
    total, first, second = people.moments(beta) if few else people.sums(beta, exposed)
    total = np.where(total > 0, total, 1.0)[exposed]
    mean = first[:, exposed].T / total[:, None]
    events, weights = state.attributed()
    of_events = cases.by_cell(weights, likelihood.case_rows, exposed.size)[exposed.ravel()]
    arrays = {
        "log_exposure": np.log(total) + beta @ (centre / scale),
        "x_mean": mean * scale + centre,
        "x_of_events": of_events * scale + np.outer(events[exposed], centre),
    }
    if isinstance(state, ExcessState):
        arrays |= {"attributed": events[exposed], "shares_offset": state.shares_offset()[exposed]}
    if few:
        spread = second[..., exposed].T / total[:, None, None] - mean[..., None] * mean[:, None]
        arrays["x_covariance"] = spread * np.outer(scale, scale)
    else:
        squares = people.third_sums(beta, exposed, 0 * first, covariance.corner)[0][exposed] / total
        arrays["log_exposure"] += (squares - np.vecdot(mean @ covariance.corner, mean)) / 2
        for name in ("x_mean", "x_of_events"):  # exact zeros, so that a factor's take no room
            arrays[name][np.abs(arrays[name]) < 1e-9 * scale] = 0
        arrays["x_mean"] = arrays["x_mean"].astype(np.float32)
    if likelihood.composition is not None:
        arrays["open_x"] = people.mean_of_last_row * scale + centre
    return arrays

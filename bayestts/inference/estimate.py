"""What is kept of a fitted log-hazard, in the user's units and without the people."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..likelihoods.interface import Likelihood
from ..likelihoods.people_sums import PeopleSums, RecordedCounts
from ..terms.log_hazard import LogHazard
from .algebra.newton import Mode
from .draws.coupling import Widening
from .draws.posterior import NORMAL_SCORES


@dataclass(frozen=True)
class Estimate:
    """One group's fit of one cause.

    ``centre`` and the last axis of ``draws`` (chain, draw, parameter) hold the parameters of
    ``log_hazard``. ``covariance`` is there when the fit is one Gaussian. ``diagnostics`` holds the
    reasons to warn, by kind, with any detail.

    Attributes
    ----------
    extra_draws, extra_log_rho
        None where the centre is typical of the posterior. Otherwise estimates are means or medians
        of the draws, and of these further ones (draw, parameter), which make up for too few.
    sums
        What stands in for the people, if there are covariates.
    term_ed
        Each term's effective dimension.
    trend_score, trend_variance
        The test of proportionality: see ``_proportionality``.
    beta_quantiles
        See ``Posterior.beta_quantiles``. Without them, limits come from the draws.
    seen
        What the checks need if events are incomplete, in place of ``sums``.
    step_offsets : (u, s)
        The log of the expected time at risk over the exposure, where events are known only to
        coarse steps.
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
    extra_draws: np.ndarray | None = None
    extra_log_rho: np.ndarray | None = None
    sums: PeopleSums | None = None
    term_ed: np.ndarray | None = None
    trend_score: np.ndarray | None = None
    trend_variance: np.ndarray | None = None
    beta_quantiles: np.ndarray | None = None
    seen: RecordedCounts | None = None
    step_offsets: np.ndarray | None = None

    @property
    def flat_draws(self) -> np.ndarray:
        """(draw, parameter), over all chains."""
        return self.draws.reshape(-1, len(self.centre))

    def middle(self, rows: np.ndarray) -> np.ndarray:
        """The estimate of each of ``rows`` times the parameters."""
        if self.extra_draws is None:
            return rows @ self.centre
        return np.median(np.vstack([self.flat_draws, self.extra_draws]) @ rows.T, axis=0)


def by_group(
    likelihood: Likelihood,
    centre: np.ndarray,
    draws: np.ndarray,
    log_rho: np.ndarray,
    log_rho_draws: np.ndarray,
) -> list[Estimate]:
    """Each of a likelihood's groups, from the solver's parameters."""
    whole, results = likelihood.log_hazard, []
    pairs = zip(likelihood.split(centre), likelihood.split(draws), strict=True)
    for group, pair in enumerate(pairs):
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
    extra_draws: tuple[np.ndarray, np.ndarray] | None = None,
) -> list[Estimate]:
    """``by_group``, with the measures of fit at ``mode``. Pooled groups' add up to the whole."""
    likelihood, results = mode.likelihood, []
    groups = mode.state.by_group(mode.factor.selected_inverse)
    plain = by_group(likelihood, centre, draws, mode.log_rho, log_rho_draws)
    if extra_draws is not None:
        pairs = zip(
            plain, by_group(likelihood, centre, extra_draws[1], *[extra_draws[0]] * 2), strict=True
        )
        plain = [
            replace(x, extra_draws=more.draws, extra_log_rho=extra_draws[0]) for x, more in pairs
        ]
    if likelihood.log_hazard.linear.size:
        score, variance = _proportionality(mode)
        plain = [replace(x, trend_score=score, trend_variance=variance) for x in plain]
    flat = likelihood.own(draws.reshape(-1, len(centre)))
    for estimate, (state, covariance), own, own_draws, term_ed in zip(
        plain, groups, likelihood.split(centre), flat, _term_eds(mode), strict=True
    ):
        ed, deviance = mode.ed, mode.deviance
        if len(groups) > 1:
            ed = covariance.trace_with(state.information(mode.observed))
            deviance = 2 * (state.likelihood.saturated - state.value)
        aic, bic = (deviance + cost * ed for cost in (2, np.log(max(likelihood.observations, 1))))
        results.append(
            replace(
                estimate,
                ed=ed,
                deviance=deviance,
                aic=aic,
                bic=float(bic),
                diagnostics=dict(diagnostics),
                sums=state.people_sums(own, covariance),
                seen=state.seen(own_draws),
                step_offsets=state.step_offsets(),
                term_ed=term_ed if len(term_ed) else None,
            )
        )
    return results


def widened(estimates: list[Estimate], likelihood: Likelihood, by: Widening) -> list[Estimate]:
    """A likelihood's groups, with the uncertainty that the other causes add."""
    results = []
    for estimate, *parts in zip(
        estimates, likelihood.split(by.draws), likelihood.split(by.root), strict=True
    ):
        model, covariance = estimate.log_hazard, estimate.covariance
        gains, root = (model.in_user_units(x, 0.0) for x in parts)
        if covariance is not None:
            covariance = covariance + root.T @ root
        if (quantiles := estimate.beta_quantiles) is not None:
            low, middle, high = (quantiles[:, [NORMAL_SCORES.searchsorted(z)]] for z in (-1, 0, 1))
            added = (root[:, model.beta] ** 2).sum(axis=0)[:, None] / ((high - low) / 2) ** 2
            quantiles = middle + (quantiles - middle) * np.sqrt(1 + added)
        diagnostics = estimate.diagnostics | ({} if by.trusted else {"unsettled": True})
        wider = replace(estimate, draws=estimate.draws + gains, covariance=covariance)
        results.append(replace(wider, beta_quantiles=quantiles, diagnostics=diagnostics))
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


def _proportionality(mode: Mode) -> tuple[np.ndarray, np.ndarray]:
    """The score for a trend in each linear effect, and its variance given all other parameters.

    The trend is in the share of the events that have happened, as in Grambsch and Therneau's test.
    """
    trend = shares_so_far(mode.likelihood.events.sum(axis=0)) - 0.5
    score, cross, own = mode.state.time_scores(trend)
    return score, own - mode.factor.solve(cross) @ cross.T


def shares_so_far(events: np.ndarray) -> np.ndarray:
    """The share of the ``events``, by bin of s, that has happened by the middle of each bin."""
    return (np.cumsum(events) - events / 2) / max(events.sum(), 1e-300)

"""What is kept of a fitted log-hazard, in the user's units and without the people.

The solver works with standardized covariates, with a surface that lacks its level, and with pooled
groups as one vector of parameters. The functions here undo all that, and add the measures of fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .._types import Spec
from ..likelihoods.interface import Likelihood
from ..likelihoods.people_sums import PeopleSums, RecordedCounts
from ..terms.log_hazard import LogHazard
from .algebra.banded import ArrowFactor
from .algebra.newton import Mode, cost_of_dimension
from .draws.laplace import Draws


@dataclass(frozen=True)
class Estimate:
    """One group's fit of one cause.

    Attributes
    ----------
    log_hazard
        What the parameters mean.
    centre : (parameter,)
        The mode; or the posterior mean, after a sampler or where the mode is not typical.
    draws, log_rho_draws : (chain, draw, parameter or rho)
    log_rho, ed, deviance, aic, bic
        The smoothing at the mode, and the measures of fit there. ``ed`` is the effective dimension.
    covariance
        That of the parameters, if the fit is one Gaussian.
    diagnostics
        What the checks measured, and the reasons to warn, by kind and with any detail.
    extra_draws, extra_log_rho : (draw, parameter or rho)
        None where the centre is typical of the posterior. Otherwise estimates are means or medians
        of the draws, and of these further ones, which make up for too few.
    sums
        What stands in for the people, if there are covariates.
    term_ed
        Each term's effective dimension.
    trend_score, trend_variance
        The test of proportionality: see ``_proportionality``.
    beta_quantiles
        See ``Posterior.beta_quantiles``. Without them, limits come from the draws.
    seen
        What the checks need if events are incomplete or have a design, in place of ``sums``.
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
    diagnostics: Spec = field(default_factory=dict)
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
        """The draws of all chains together: (draw, parameter)."""
        return self.draws.reshape(-1, len(self.centre))

    def middle(self, rows: np.ndarray) -> np.ndarray:
        """The estimate of each of ``rows`` times the parameters: at the centre, or a median."""
        if self.extra_draws is None:
            return rows @ self.centre
        return np.median(np.vstack([self.flat_draws, self.extra_draws]) @ rows.T, axis=0)

    def central_surface(self, u: np.ndarray, s: np.ndarray) -> np.ndarray:
        """The log-hazard on a grid (u, s), at the centre and at the covariates' means."""
        surface = self.log_hazard.surface
        coefficients = surface.unflatten(self.centre[: surface.size])[..., None]
        return surface.along(coefficients, u, s)[..., 0] + self.log_hazard.at_means(self.centre)

    def with_measures(self, deviance: float, ed: float, likelihood: Likelihood) -> "Estimate":
        """The same estimate, with the criteria that follow from this ``deviance`` and ``ed``."""
        return replace(
            self,
            deviance=deviance,
            ed=ed,
            aic=deviance + cost_of_dimension("aic", likelihood) * ed,
            bic=float(deviance + cost_of_dimension("bic", likelihood) * ed),
        )

    def with_doubts(self, doubts: Spec) -> "Estimate":
        """The same estimate, with these added to its ``diagnostics``."""
        return replace(self, diagnostics=self.diagnostics | doubts)


def in_user_units(likelihood: Likelihood, parameters: np.ndarray, level: float) -> list[np.ndarray]:
    """Each group's parameters from the solver's. For changes in them, the ``level`` is 0."""
    return [
        likelihood.log_hazard.of_group(group).in_user_units(of_group, level)
        for group, of_group in enumerate(likelihood.split(parameters))
    ]


def in_solver_units(likelihood: Likelihood, by_group: Sequence[np.ndarray]) -> np.ndarray:
    """The inverse of ``in_user_units``, for parameters at the likelihood's own level."""
    model = likelihood.log_hazard
    return likelihood.join(
        [
            model.of_group(group).in_solver_units(parameters, likelihood.level)
            for group, parameters in enumerate(by_group)
        ]
    )


def bare_estimates(
    likelihood: Likelihood, centre: np.ndarray, log_rho: np.ndarray, draws: Draws
) -> list[Estimate]:
    """An estimate for each of a likelihood's groups, with only its centre and its draws.

    The ``draws`` have a leading axis for the chains.
    """
    centres = in_user_units(likelihood, centre, likelihood.level)
    draws_by_group = in_user_units(likelihood, draws.parameters, likelihood.level)
    return [
        Estimate(
            log_hazard=likelihood.log_hazard.of_group(group),
            centre=centres[group],
            draws=draws_by_group[group],
            log_rho=log_rho,
            log_rho_draws=draws.log_rho,
        )
        for group in range(len(centres))
    ]


def estimates_at(
    mode: Mode, *, centre: np.ndarray, draws: Draws, extra_draws: Draws | None, diagnostics: Spec
) -> list[Estimate]:
    """``bare_estimates``, with the measures of fit at ``mode`` and all that the checks need.

    The measures of pooled groups add up to those of the whole.
    """
    likelihood = mode.likelihood
    estimates = bare_estimates(likelihood, centre, mode.log_rho, draws)
    if extra_draws is not None:
        extra_by_group = in_user_units(likelihood, extra_draws.parameters, likelihood.level)
        estimates = [
            replace(estimate, extra_draws=extra, extra_log_rho=extra_draws.log_rho)
            for estimate, extra in zip(estimates, extra_by_group, strict=True)
        ]
    trend_score, trend_variance = _proportionality(mode)
    term_eds = _term_eds(mode, mode.factor.selected_inverse.border_diagonal)
    centres = likelihood.split(centre)
    draws_by_group = likelihood.group_parameters(draws.parameters.reshape(-1, len(centre)))

    measured = []
    for group, (state, covariance) in enumerate(mode.state.by_group(mode.factor.selected_inverse)):
        if len(estimates) == 1:
            ed = mode.ed
            deviance = mode.deviance
        else:
            ed = covariance.trace_with(state.information(mode.observed))
            deviance = 2 * (state.likelihood.saturated - state.value)
        measured.append(
            replace(
                estimates[group].with_measures(deviance, ed, likelihood),
                diagnostics=dict(diagnostics),
                sums=state.people_sums(centres[group], covariance),
                term_ed=term_eds[group] if term_eds.size else None,
                trend_score=trend_score,
                trend_variance=trend_variance,
                seen=state.recorded_counts(draws_by_group[group]),
                step_offsets=state.step_offsets(),
            )
        )
    return measured


def covariance_at(mode: Mode) -> np.ndarray:
    """The covariance of the Gaussian at a ``mode`` of one group, in the user's units."""
    assert not isinstance(mode.factor, ArrowFactor)
    return covariance_in_user_units(mode.penalty.log_hazard, mode.factor.inverse())


def covariance_in_user_units(model: LogHazard, covariance: np.ndarray) -> np.ndarray:
    if not model.linear.size:
        return covariance
    converted_rows = model.in_user_units(covariance, 0.0)
    return model.in_user_units(converted_rows.T, 0.0)


def with_entry_variances(
    estimates: list[Estimate], mode: Mode, variances: np.ndarray
) -> list[Estimate]:
    """The ``estimates`` with the effective dimensions that follow from the posterior ``variances``
    of the entries, and not from the ``mode``'s own information.

    Each entry adds ``1 - posterior / prior variance``. Pooled groups keep their shares of the sum.
    """
    total = float((1 - mode.penalty.precisions(mode.rho) * variances).sum())
    factor = total / sum(estimate.ed for estimate in estimates)
    term_eds = _term_eds(mode, variances[mode.penalty.n :])
    return [
        replace(
            estimate.with_measures(estimate.deviance, factor * estimate.ed, mode.likelihood),
            term_ed=term_eds[group] if term_eds.size else None,
        )
        for group, estimate in enumerate(estimates)
    ]


def _term_eds(mode: Mode, variances: np.ndarray) -> np.ndarray:
    """The effective dimensions (group, term): the sums of ``1 - posterior / prior variance``.

    The ``variances`` are the posterior ones of the terms' coefficients. A pooled group has that of
    its own departure, and the whole of each common term's.
    """
    model = mode.penalty.log_hazard
    n = model.surface.size
    groups = len(mode.likelihood.groups)
    prior_precisions = mode.penalty.precisions(mode.rho)[n:]
    by_parameter = 1 - prior_precisions * variances
    eds = np.empty((groups, len(model.terms)))
    for index, (term, place, _) in enumerate(model.placed):
        of_term = by_parameter[place.start - n : place.stop - n]
        if term.in_surface:
            eds[:, index] = of_term.reshape(groups, -1).sum(axis=1)
        else:
            eds[:, index] = of_term.sum()
    return eds


def _proportionality(mode: Mode) -> tuple[np.ndarray, np.ndarray] | tuple[None, None]:
    """The score for a trend in each linear effect, and its covariance given all other parameters.

    The trend is in the share of the events that have happened, as in Grambsch and Therneau's test.
    Both are None if there are no linear effects.
    """
    if not mode.likelihood.log_hazard.linear.size:
        return None, None
    trend = mode.state.time_scores(shares_so_far(mode.likelihood.events.sum(axis=0)) - 0.5)
    return trend.score, trend.information - mode.factor.solve(trend.cross) @ trend.cross.T


def shares_so_far(events: np.ndarray) -> np.ndarray:
    """The share of the ``events``, by bin of s, that has happened by the middle of each bin."""
    return (np.cumsum(events) - events / 2) / max(events.sum(), 1e-300)

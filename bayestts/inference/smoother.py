"""One log-hazard from likelihood to estimate: choose rho, then draw."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from .._arguments import finite_number, number_pair
from .._errors import DataError
from ..likelihoods.interface import Likelihood
from ..likelihoods.poisson import PoissonState
from ..terms.priors import Priors
from .algebra.banded import NotPositiveDefinite
from .algebra.newton import EXACT, SEARCH, Mode
from .algebra.penalty import Penalty
from .draws.importance import ImportanceSample
from .draws.posterior import Posterior
from .estimate import Estimate, estimates_at
from .smoothing import search

# A criterion's name, or fixed values of log10 rho for the surface.
Smoothing = str | tuple[float, ...]

FEW_EVENTS = 10
# The fewest draws that an estimate is taken from, where it cannot be the mode's.
ESTIMATE_DRAWS = 500
# The sd of a standardized log hazard ratio that rests on less than one event.
LOOSE_BETA = 1.4
MANY_PEOPLE = 10_000
# Wide intervals leave the information far from concave, so that an expansion fails at small rho.
# Beyond this gap, exact modes are tried before chains.
LOOSE_GAP = 1.0


def as_smoothing(value: Any, axes: int) -> Smoothing:
    """Check a user's ``smoothing`` for a surface with this many smoothing parameters."""
    if isinstance(value, str) and value in search.CRITERIA:
        return value
    fixed = "a pair (log10 rho_u, log10 rho_s)" if axes == 2 else "one number, log10 rho"
    if isinstance(value, str) or value is None:
        names = ", ".join(map(repr, search.CRITERIA))
        raise DataError(f"smoothing must be {names} or {fixed}; not {value!r}.")
    if axes == 2:
        values: tuple[float, ...] = number_pair(value, "smoothing", "(log10 rho_u, log10 rho_s)")
    else:
        single = isinstance(value, (tuple, list)) and len(value) == 1
        values = (finite_number(value[0] if single else value, "With one axis, smoothing"),)
    if not all(-8 <= x <= 12 for x in values):
        raise DataError(f"smoothing is log10 of rho, from -8 to 12; {value!r} is outside that.")
    return values


class Smoother:
    """The state of one log-hazard's fit. ``mode`` is its current best mode.

    Where ``smoothing`` fixes the surface's rho, REML chooses those of any other terms. A hazard has
    the ``widths`` of its bins of s, for the risks by which its estimate is judged; without them
    the estimate is always the centre.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        priors: Priors,
        smoothing: Smoothing,
        log10_range: tuple[float, float] = search.LOG10_RANGE,
        widths: np.ndarray | None = None,
    ) -> None:
        self._widths = widths
        self.smoothing, self._priors, self._log10_range = smoothing, priors, log10_range
        self._people, self._expanded_at = likelihood.groups[0].people, np.empty(0)
        self._diagnostics: dict[str, Any] = {}
        model = likelihood.log_hazard
        start = np.zeros(model.size)
        sd = np.minimum(model.scales(priors), 0.15) if smoothing == "bayes" else 0.15
        log_rho = np.clip(model.to_log_rho(sd), *(search.LN10 * np.array(log10_range)))
        tolerance = 1e-5
        if not isinstance(smoothing, str):  # as near to it as is safe from a flat surface
            walks = slice(len(smoothing))
            log_rho[walks] = np.maximum(search.LN10 * np.array(smoothing), log_rho[walks] - 4)
            tolerance = EXACT
        # No frequentist criterion can choose rho from a handful of events.
        hopeless = isinstance(smoothing, str) and likelihood.known_events < FEW_EVENTS
        with_priors = smoothing == "bayes" or hopeless
        flat = None if with_priors else _flat_mode(likelihood, log_rho, start, tolerance)
        if flat is None and smoothing != "bayes":
            self._diagnostics["not flat"] = True
        self._criterion = (
            "bayes" if hopeless else smoothing if isinstance(smoothing, str) else "reml"
        )
        self.mode = flat or _solve(likelihood, Penalty(model, priors), log_rho, start, SEARCH)

    def replace(self, likelihood: Likelihood) -> None:
        """Follow a small change in the likelihood, at the same rho."""
        self._move(likelihood, self.mode.log_rho, SEARCH)

    def _move(self, likelihood: Likelihood, log_rho: np.ndarray, tolerance: float) -> None:
        """Solve again. Where a flat prior no longer leaves a mode, the priors take its place."""
        penalty, start = self.mode.penalty, self.mode.parameters
        if likelihood.log_hazard != penalty.log_hazard:
            penalty = Penalty(likelihood.log_hazard, penalty.priors)
        try:
            self.mode = _solve(likelihood, penalty, log_rho, start, tolerance)
        except DataError:
            if penalty.priors is None:
                self._diagnostics["not flat"] = True
                penalty = Penalty(penalty.log_hazard, self._priors)
            self.mode = _solve(likelihood, penalty, log_rho, 0 * start, tolerance)

    def choose(self, everywhere: bool = True) -> None:
        """Move to the chosen rho, looking everywhere or only nearby."""
        if self.smoothing == "bayes":
            self._use_taylor_sums()
        bounds = search.bounds_for(self.mode, str(self.smoothing), self._log10_range)
        if not isinstance(self.smoothing, str):
            log_rho, walks = self.mode.log_rho.copy(), slice(len(self.smoothing))
            fixed = search.LN10 * np.array(self.smoothing)
            log_rho[walks] = bounds[0][walks] = bounds[1][walks] = fixed
            if (log_rho != self.mode.log_rho).any():
                self._move(self.mode.likelihood, log_rho, SEARCH)
        if (bounds[0] < bounds[1]).any():
            method = search.choose if everywhere else search.descend
            self.mode = method(self.mode, self._criterion, bounds)

    def _posterior(self) -> Posterior:
        """The mode moves to the best node of rho if that is higher, or its own peak is false."""
        if self.smoothing != "bayes":
            return Posterior(self.polish())
        bounds = search.bounds_for(self.mode, "bayes")
        for again in (False, True):
            if self.mode.penalty.log_hazard.has_smoothed_terms:
                self.polish()
            self._use_taylor_sums()
            nodes = ImportanceSample(self.mode, bounds)
            if again or not (nodes.singular or nodes.log_density.max() >= 0.05):
                break
            peak = search.attempt(self.mode, nodes.log_rho[nodes.log_density.argmax()], SEARCH)
            if peak is not None and nodes.singular:
                self.mode = peak  # a descent would lead back
                continue
            if peak is None or peak.criterion("bayes") > self.mode.criterion("bayes") - 0.1:
                break
            self.mode = search.descend(peak, "bayes", bounds)
        found = Posterior(self.polish(), nodes, self._widths)
        if found.gap > LOOSE_GAP and self.mode.likelihood.has_intervals and nodes.solve_exactly():
            return Posterior(self.mode, nodes, self._widths)
        return found

    def _use_taylor_sums(self) -> None:
        """Until ``polish``, replace many people by their sums if beta is known and steady."""
        mode, likelihood, people = self.mode, self.mode.likelihood.groups[0], self._people
        smoothed = mode.penalty.log_hazard.has_smoothed_terms  # as pooled groups are
        if people is None or people.cost < MANY_PEOPLE or smoothed:
            return
        beta, covariance = mode.parameters[likelihood.n :], mode.factor.selected_inverse.corner
        moving = np.abs(mode.tangent[:, likelihood.n :]).max() > 2e-3  # confounded with the surface
        if not moving and covariance.diagonal().max() < 0.2**2:
            if likelihood.people is not people and np.abs(beta - self._expanded_at).max() < 0.01:
                return
            people = people.near(beta, cast(PoissonState, mode.state).rate, covariance)
            self._expanded_at = beta
        if people is not likelihood.people:
            self.replace(replace(likelihood, people=people))

    def polish(self, log_rho: np.ndarray | None = None) -> Mode:
        """The exact mode, on the people themselves, at the current rho or at ``log_rho``."""
        mode, likelihood = self.mode, self.mode.likelihood
        if likelihood.groups[0].people is not self._people:
            likelihood = replace(likelihood.groups[0], people=self._people)
        rough = mode.tolerance > EXACT or not mode.converged
        if rough or log_rho is not None or likelihood is not mode.likelihood:
            self._move(likelihood, mode.log_rho if log_rho is None else log_rho, EXACT)
        return self.mode

    def finish(
        self, count: int, rng: np.random.Generator, moves: np.ndarray | None = None
    ) -> list[Estimate]:
        """Polish the mode and draw: an estimate for each of the likelihood's groups.

        ``moves`` (count, group and s) are errors in the last row's log-rate that the likelihood
        does not know of. Each draw gets the mode's linear response to one. The ``draws`` are kept,
        in the solver's units.
        """
        posterior, bayes = self._posterior(), self.smoothing == "bayes"
        mode, diagnostics, extra_draws = self.mode, self.diagnostics(), None
        if not posterior.mode_is_typical():
            extra_draws = posterior.draws(max(ESTIMATE_DRAWS - count, 0), np.random.default_rng(2))
        # Without a prior's help, few events leave a Gaussian with hazards that the data rule out.
        checked = bayes or {"not flat", "few events"} & {*diagnostics}
        log_rho, draws = (posterior.draws if checked else posterior.gaussian_draws)(count, rng)
        if moves is not None:
            draws += moves @ mode.factor.solve(_last_row_score_changes(mode))
        centre = (
            mode.parameters
            if extra_draws is None
            else np.vstack([draws, extra_draws[1]]).mean(axis=0)
        )
        self.draws = draws
        diagnostics["check"] = {"laplace_gap": posterior.gap, "sweeps": posterior.sweeps}
        if posterior.unsettled:
            diagnostics["unsettled"] = True
        if not bayes and (names := _small_clusters(mode)):
            diagnostics["small clusters"] = names
        found = estimates_at(mode, centre, draws[None], log_rho[None], diagnostics, extra_draws)
        if mode.penalty.log_hazard.linear.size and (not bayes or (count and not posterior.sweeps)):
            quantiles = posterior.beta_quantiles()
            found = [replace(estimate, beta_quantiles=quantiles) for estimate in found]
        return found

    def from_draws(
        self, draws: np.ndarray, log_rho: np.ndarray, extended: bool = False
    ) -> list[Estimate]:
        """The estimates from a sampler's (chain, draw, ...) draws, in the solver's units.

        Their centre is the posterior mean. It gives the estimates only if the mode is typical too,
        so that they are of the same kind as ``finish`` gives; but a model that was ``extended`` is
        not the mode's. The mode and the measures of fit are at the median of rho.
        """
        diagnostics = {kind: x for kind, x in self.diagnostics().items() if kind != "not converged"}
        mode = self.polish(np.median(log_rho, axis=(0, 1)))
        posterior = Posterior(mode)
        diagnostics["check"] = {"laplace_gap": posterior.gap, "sweeps": 0}
        flat, extra_draws = draws.reshape(-1, draws.shape[-1]), None
        centre, probes, widths = flat.mean(axis=0), posterior.probes, self._widths
        points = [centre] if extended else [centre, mode.parameters]
        if widths is not None and not all(probes.is_typical(x, flat, widths) for x in points):
            extra_draws = log_rho[0, :0], flat[:0]
        return estimates_at(mode, centre, draws, log_rho, diagnostics, extra_draws)

    def covariance(self) -> np.ndarray:
        """That of the one Gaussian at the mode, in the user's units."""
        model, covariance = self.mode.penalty.log_hazard, self.mode.factor.inverse()
        if not model.linear.size:
            return covariance
        return model.in_user_units(model.in_user_units(covariance, 0.0).T, 0.0)

    def diagnostics(self) -> dict[str, Any]:
        """The reasons to distrust the current mode."""
        mode, diagnostics = self.mode, dict(self._diagnostics)
        events, priors = mode.likelihood.known_events, mode.penalty.priors
        if not mode.converged:
            diagnostics["not converged"] = True
        if events < FEW_EVENTS:
            diagnostics["few events"] = events
        elif priors is not None:
            spread = np.sqrt(mode.penalty.trend_variances(mode.factor).max())
            if spread > max(3.0, 0.6 * priors.unpenalized_sd):
                diagnostics["trend"] = True
        if (loose := _beta_variances(mode) > LOOSE_BETA**2).any():
            diagnostics["terms"] = np.flatnonzero(loose).tolist()
        return diagnostics


def _last_row_score_changes(mode: Mode) -> np.ndarray:
    """(group and s, parameter): the gradient's answer to a unit in each cell of the last row."""
    cells = np.arange(mode.state.means.size).reshape(-1, *mode.likelihood.groups[0].events.shape)
    whole = cells.reshape(mode.state.means.shape)
    units = (np.equal.outer(row, whole) * 1.0 for row in cells[:, -1])
    return np.vstack([mode.state.score_change(own) for own in units])


def _beta_variances(mode: Mode) -> np.ndarray:
    return mode.factor.selected_inverse.border_diagonal[: mode.penalty.log_hazard.linear.size]


def _small_clusters(mode: Mode) -> list[str]:
    """The random intercepts whose uncertainty biases the mode's risks by half an sd or more.

    The mode shrinks them and lets the level make up for it, by half their posterior variance.
    """
    model, variances = mode.penalty.log_hazard, mode.factor.selected_inverse.border_diagonal
    sd = np.sqrt(1 / (mode.state.means.sum() + 1))
    names = []
    for term, place, axes in model.random_effects:
        own = variances[place.start - model.surface.size : place.stop - model.surface.size]
        common = 1 / (mode.rho[axes][0] * term.levels)  # the part that they share with the level
        if (own.mean() - common) / 2 > np.sqrt(sd**2 + common) / 2:
            names.append(term.name)
    return names


def _solve(
    likelihood: Likelihood,
    penalty: Penalty,
    log_rho: np.ndarray,
    start: np.ndarray,
    tolerance: float,
) -> Mode:
    try:
        mode = Mode(likelihood, penalty, log_rho, start, tolerance)
        assert mode.factor
    except NotPositiveDefinite:
        raise DataError(
            f"The data cannot determine the surface at log10 rho = "
            f"{np.round(log_rho / search.LN10, 1).tolist()}. Use less extreme smoothing or priors, "
            "fewer segments, or narrower ranges."
        ) from None
    return mode


def _flat_mode(
    likelihood: Likelihood, log_rho: np.ndarray, start: np.ndarray, tolerance: float
) -> Mode | None:
    """The mode under the papers' flat prior, unless the data leave it undefined or infinite."""
    penalty = Penalty(likelihood.log_hazard, None)
    try:
        mode = Mode(likelihood, penalty, log_rho, start, tolerance)
        variances = penalty.trend_variances(mode.factor)
    except NotPositiveDefinite:
        return None
    if likelihood.log_hazard.linear.size:
        variances = np.append(variances, _beta_variances(mode))
    return mode if mode.converged and (variances > 0).all() and variances.max() < 50**2 else None

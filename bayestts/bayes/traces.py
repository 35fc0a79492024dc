"""From a sampler's draws to the estimates that a fit keeps, with their diagnostics."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from ..inference.draws.laplace import Draws
from ..inference.estimate import Estimate, bare_estimates
from ..inference.joint import JointFit, Solution
from ..inference.smoother import Smoother
from ..likelihoods.poisson import PoissonLikelihood
from ..results import arviz_bridge
from ..results.predictive import spaced
from ..terms.log_hazard import LogHazard
from .runs import Run, share_among
from .terms import Units

# Convergence is judged on this many bins of a surface, and elements of any other large variable.
WATCHED = 30


def solutions(fits: Sequence[JointFit], run: Run) -> list[Solution]:
    """Return each group's solution, from a run on the ``graph.hazard_model`` of these fits."""
    smoothers = [smoother for fit in fits for smoother in fit.smoothers]
    hazard_estimates = iter(estimates(smoothers, run))
    entrants = [smoother for fit in fits for smoother in fit.entrants]
    entrants_estimates = iter(estimates(entrants, run, "entrants_") if entrants else [])

    by_group = []
    for fit in fits:
        log_entrants = []
        for group in range(len(fit.entrants)):
            (ages_at_entry,) = next(entrants_estimates)
            log_entrants.append(fit.log_entrants(group, ages_at_entry.draws))
        by_cause = [next(hazard_estimates) for _ in fit.smoothers]
        by_group += fit.solutions(by_cause, log_entrants)
    of_each_group = share_among(run.statistics, len(by_group))
    return [replace(solution, statistics=of_each_group) for solution in by_group]


def prior_solutions(fits: Sequence[JointFit], run: Run) -> list[Solution]:
    """Return each group's solution, from draws of that graph's priors."""
    draws = iter(_draws([smoother for fit in fits for smoother in fit.smoothers], run, ""))
    by_group = []
    for fit in fits:
        by_cause = []
        for smoother in fit.smoothers:
            of_cause = next(draws)
            mode = smoother.mode
            log_rho = of_cause.log_rho.mean(axis=(0, 1))
            by_cause.append(bare_estimates(mode.likelihood, mode.penalty.mean, log_rho, of_cause))
        by_group += [Solution(list(of_group)) for of_group in zip(*by_cause, strict=True)]
    return by_group


def estimates(smoothers: Sequence[Smoother], run: Run, prefix: str = "") -> list[list[Estimate]]:
    """Return the estimates by smoother and group, with the sampler's diagnostics.

    The run holds the smoothers' log-hazards in turn, in variables whose names have this prefix.
    """
    counts = {
        "divergences": int(run.statistics["diverging"].sum()),
        "max_treedepth_hits": int(run.statistics["reached_max_treedepth"].sum()),
    }
    watched_of_added = _watched_of_added_variables(run.added)

    by_smoother = []
    for smoother, (log_rho, draws) in zip(smoothers, _draws(smoothers, run, prefix), strict=True):
        likelihood = smoother.mode.likelihood
        group_estimates = smoother.from_draws(draws, log_rho, run.is_extended)

        by_group = []
        for estimate, group_likelihood, group_draws in zip(
            group_estimates, likelihood.groups, likelihood.split(draws), strict=True
        ):
            watched = _watched_of_log_hazard(group_likelihood, group_draws)
            r_hat, ess = arviz_bridge.convergence(np.dstack([log_rho, *watched, *watched_of_added]))
            sampler = {"r_hat": r_hat, "ess_bulk": ess, **counts}
            diagnostics = estimate.diagnostics | {"sampler": sampler}
            by_group.append(replace(estimate, diagnostics=diagnostics))
        by_smoother.append(by_group)
    return by_smoother


def _draws(smoothers: Sequence[Smoother], run: Run, prefix: str) -> list[Draws]:
    """Return each smoother's draws (chain, draw, ...), in the solver's units."""
    log_hazards = [smoother.mode.penalty.log_hazard for smoother in smoothers]
    all_entries = _split_draws(run, f"{prefix}entries", [each.size for each in log_hazards])
    all_sds = _sd_draws(run, log_hazards, prefix)
    draws = []
    for smoother, entries, sds in zip(smoothers, all_entries, all_sds, strict=True):
        log_hazard = smoother.mode.penalty.log_hazard
        parameters = log_hazard.from_eigen(Units.of(smoother.mode).to_solver(entries))
        draws.append(Draws(log_hazard.to_log_rho(sds), parameters))
    return draws


def _split_draws(run: Run, name: str, sizes: Sequence[int]) -> list[np.ndarray]:
    """Cut a variable's draws into consecutive pieces (chain, draw, size)."""
    return np.split(run.values(name, sum(sizes)), np.cumsum(sizes)[:-1], axis=-1)


def _sd_draws(run: Run, log_hazards: Sequence[LogHazard], prefix: str) -> list[np.ndarray]:
    """Return each log-hazard's sds (chain, draw, sd): its surface's, and then its terms'."""
    surface_counts = [len(log_hazard.surface.axes) for log_hazard in log_hazards]
    term_counts = [len(each.axes) - len(each.surface.axes) for each in log_hazards]
    of_surfaces = _split_draws(run, f"{prefix}smoothing_sd", surface_counts)
    if not any(term_counts):
        return of_surfaces
    of_terms = _split_draws(run, f"{prefix}term_sd", term_counts)
    return [np.dstack(pair) for pair in zip(of_surfaces, of_terms, strict=True)]


def _watched_of_log_hazard(likelihood: PoissonLikelihood, draws: np.ndarray) -> list[np.ndarray]:
    """Return the draws (chain, draw, quantity) on which a log-hazard's convergence is judged.

    They are the surface at bins spread over the data, every linear effect, and a selection of the
    other terms' coefficients.
    """
    exposed = likelihood.exposure > 0
    if likelihood.composition is not None:
        exposed = likelihood.composition.disaggregate(exposed) > 0
    bins = np.flatnonzero(exposed)[spaced(exposed.sum(), WATCHED)]
    indicators = np.equal.outer(bins, range(exposed.size)).reshape(-1, *exposed.shape)
    design_rows = likelihood.design.transposed(indicators)
    surface = draws[..., : likelihood.n] @ design_rows.T

    linear = likelihood.log_hazard.beta
    other_terms = draws[..., linear.stop :]
    return [surface, draws[..., linear], other_terms[..., spaced(other_terms.shape[-1], WATCHED)]]


def _watched_of_added_variables(added: xr.Dataset) -> list[np.ndarray]:
    """Return a selection of the elements of each continuous variable that a user added.

    Elements that never move are left out, as they would pass for a chain that is stuck. So are any
    of a Deterministic that are not finite.
    """
    watched = []
    for variable in added.values():
        if variable.dtype != float:
            continue
        draws = variable.values.reshape(*variable.shape[:2], -1)
        selection = draws[..., spaced(draws.shape[-1], WATCHED)]
        selection = selection[..., np.isfinite(selection).all(axis=(0, 1))]
        watched.append(selection[..., np.ptp(selection, axis=(0, 1)) > 0])
    return watched

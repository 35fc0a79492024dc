"""From a PyMC trace to the estimates that a fit keeps, with their diagnostics.

The trace may come from ``sample()``, from a user's own sampler, or from a fit's ``to_arviz()``. So
nothing about it is taken on trust.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import prod

import numpy as np
import xarray as xr

from .._errors import DataError
from ..inference.estimate import Estimate
from ..inference.joint import JointFit, Solution
from ..inference.smoother import Smoother
from ..likelihoods.poisson import PoissonLikelihood
from ..results import arviz_bridge
from ..results.arviz_bridge import Trace
from ..results.estimates import STATISTICS
from ..results.export import TIME_SCALES
from ..results.predictive import spaced
from ..terms.bin_effects import BinEffects
from ..terms.log_hazard import LogHazard
from .terms import Units

# Convergence is judged on this many bins of a surface, and elements of any other large variable.
WATCHED = 30
# The variables that the graph has of itself. Any other in a trace was added by the user.
BUILT_IN_VARIABLES = (
    "smoothing_sd",
    "term_sd",
    "entries",
    "z",
    "beta",
    "coefficients",
    "log_hazard",
    "extension",
)
# What nutpie calls the sampler's statistics, where PyMC calls them otherwise.
NUTPIE_NAMES = {"lp": "logp", "tree_depth": "depth"}
# The statistics that add up over independent runs.
ADDITIVE_STATISTICS = ("energy", "lp", "n_steps")
# An extension whose log-hazard varies by less than this along an axis is constant along it.
CONSTANT_TO_ROUNDING = 1e-10


def _posterior(trace: Trace) -> xr.Dataset:
    """Return the posterior group. If there is none it is empty, and ``draws_of`` will say so."""
    try:
        return arviz_bridge.group(trace, "posterior")
    except (AttributeError, KeyError, TypeError, ValueError):
        return xr.Dataset()


def draws_of(trace: Trace, name: str, size: int) -> np.ndarray:
    """Return a variable's draws as (chain, draw, size), or say what is wrong with the trace."""
    try:
        variable = _posterior(trace)[name].transpose("chain", "draw", ...)
    except (AttributeError, KeyError, TypeError, ValueError):
        raise DataError(
            f"The trace must have {name!r} by chain and draw in its posterior group. Give "
            "from_trace the result of pm.sample on this model's to_pymc(), with all its variables."
        ) from None
    if prod(variable.shape[2:]) != size:
        raise DataError(f"The trace is of another model: its {name!r} has a different size.")
    if not variable.size or not np.isfinite(variable.values).all():
        raise DataError(f"The trace lacks draws of {name!r}. Was the sampling interrupted?")
    return variable.values.reshape(*variable.shape[:2], size)


def require_counts(trace: Trace, name: str, counts: np.ndarray) -> None:
    """Refuse a trace that says it was drawn given other counts."""
    if "observed_data" not in dir(trace):
        return
    observed = arviz_bridge.group(trace, "observed_data").get(name, counts)
    if observed.shape != counts.shape or not np.allclose(observed, counts):
        raise DataError(f"The trace is of other data: its observed {name} are not the model's.")


def time_scales_of(trace: Trace) -> str | None:
    """Return the time scales that a fit's ``to_arviz()`` recorded. A sampler's trace has none."""
    return _posterior(trace).attrs.get(TIME_SCALES)


def is_extended(trace: Trace) -> bool:
    """Say whether the trace is of a model whose log-hazard a user has extended."""
    return "extension" in _posterior(trace)


def statistics(trace: Trace) -> dict[str, np.ndarray]:
    """Return the sampler's statistics, each (1, chain, draw). Those that it does not keep are 0."""
    sizes = arviz_bridge.group(trace, "posterior").sizes
    shape = sizes["chain"], sizes["draw"]
    try:
        recorded = arviz_bridge.group(trace, "sample_stats")
    except KeyError:
        recorded = xr.Dataset()

    by_name = {}
    for name in STATISTICS:
        recorded_name = name if name in recorded else NUTPIE_NAMES.get(name, name)
        values = np.asarray(recorded.get(recorded_name, np.zeros(shape)))
        # A compound sampler has a last axis, over its step methods.
        by_name[name] = values.reshape(1, *shape, -1).max(axis=-1)
    by_name["diverging"] = by_name["diverging"] > 0
    return by_name


def share_among_groups(of_run: dict[str, np.ndarray], groups: int) -> dict[str, np.ndarray]:
    """Return each group's share of the statistics of a common run. ``to_arviz`` adds them up."""
    if groups == 1:
        return dict(of_run)
    return of_run | {name: of_run[name] / groups for name in ADDITIVE_STATISTICS}


def added_variables(trace: Trace) -> xr.Dataset:
    """Return the draws of the variables that a user added to the model."""
    posterior = arviz_bridge.group(trace, "posterior")
    added = posterior.drop_vars([name for name in posterior if not _is_added(str(name))])
    used_dims = {dim for variable in added.values() for dim in variable.dims}
    added = added.drop_vars([name for name in added.coords if name not in used_dims]).drop_attrs()
    return added.transpose("chain", "draw", ...) if used_dims else added


def _is_added(name: str) -> bool:
    is_built_in = name.removeprefix("entrants_") in BUILT_IN_VARIABLES
    is_in_samplers_coordinates = name.endswith("__")
    return not (is_built_in or is_in_samplers_coordinates)


def solutions(fits: Sequence[JointFit], trace: Trace) -> list[Solution]:
    """Return each group's solution, from a trace of the ``graph.hazard_model`` of these fits."""
    smoothers = [smoother for fit in fits for smoother in fit.smoothers]
    hazard_estimates = iter(estimates(smoothers, trace))
    entrants = [smoother for fit in fits for smoother in fit.entrants]
    entrants_estimates = iter(estimates(entrants, trace, "entrants_") if entrants else [])

    by_group = []
    for fit in fits:
        log_entrants = []
        for group in range(len(fit.entrants)):
            (ages_at_entry,) = next(entrants_estimates)
            log_entrants.append(fit.log_entrants(group, ages_at_entry.draws))
        by_cause = [next(hazard_estimates) for _ in fit.smoothers]
        fit.settled = True  # the modes only guide the sampler, so they need not have converged
        by_group += fit.solutions(by_cause, log_entrants)
    of_each_group = share_among_groups(statistics(trace), len(by_group))
    return [replace(solution, statistics=of_each_group) for solution in by_group]


def estimates(
    smoothers: Sequence[Smoother], trace: Trace, prefix: str = ""
) -> list[list[Estimate]]:
    """Return the estimates by smoother and group, with the sampler's diagnostics.

    The trace holds the smoothers' log-hazards in turn, in variables whose names have this prefix.
    """
    log_hazards = [smoother.mode.penalty.log_hazard for smoother in smoothers]
    sizes = [log_hazard.size for log_hazard in log_hazards]
    all_entries = _split_draws(trace, f"{prefix}entries", sizes)
    all_sds = _sd_draws(trace, log_hazards, prefix)
    divergences = int(statistics(trace)["diverging"].sum())
    watched_of_added = _watched_of_added_variables(trace)
    extended = is_extended(trace)

    by_smoother = []
    for smoother, entries, sds in zip(smoothers, all_entries, all_sds, strict=True):
        log_hazard = smoother.mode.penalty.log_hazard
        likelihood = smoother.mode.likelihood
        draws = log_hazard.from_eigen(Units.of(smoother.mode).to_solver(entries))
        log_rho = log_hazard.to_log_rho(sds)
        group_estimates = smoother.from_draws(draws, log_rho, extended)

        by_group = []
        for estimate, group_likelihood, group_draws in zip(
            group_estimates, likelihood.groups, likelihood.split(draws), strict=True
        ):
            watched = _watched_of_log_hazard(group_likelihood, group_draws)
            r_hat, ess = arviz_bridge.convergence(np.dstack([log_rho, *watched, *watched_of_added]))
            sampler = {"r_hat": r_hat, "ess_bulk": ess, "divergences": divergences}
            diagnostics = estimate.diagnostics | {"sampler": sampler}
            by_group.append(replace(estimate, diagnostics=diagnostics))
        by_smoother.append(by_group)
    return by_smoother


def _split_draws(trace: Trace, name: str, sizes: Sequence[int]) -> list[np.ndarray]:
    """Cut a variable's draws into consecutive pieces (chain, draw, size)."""
    return np.split(draws_of(trace, name, sum(sizes)), np.cumsum(sizes)[:-1], axis=-1)


def _sd_draws(trace: Trace, log_hazards: Sequence[LogHazard], prefix: str) -> list[np.ndarray]:
    """Return each log-hazard's sds (chain, draw, sd): its surface's, and then its terms'."""
    surface_counts = [len(log_hazard.surface.axes) for log_hazard in log_hazards]
    term_counts = [len(each.axes) - len(each.surface.axes) for each in log_hazards]
    of_surfaces = _split_draws(trace, f"{prefix}smoothing_sd", surface_counts)
    if not any(term_counts):
        return of_surfaces
    of_terms = _split_draws(trace, f"{prefix}term_sd", term_counts)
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


def _watched_of_added_variables(trace: Trace) -> list[np.ndarray]:
    """Return a selection of the elements of each continuous variable that a user added.

    Elements that never move are left out, as they would pass for a chain that is stuck.
    """
    watched = []
    for variable in added_variables(trace).values():
        if variable.dtype != float:
            continue
        draws = variable.values.reshape(*variable.shape[:2], -1)
        selection = draws[..., spaced(draws.shape[-1], WATCHED)]
        watched.append(selection[..., np.ptp(selection, axis=(0, 1)) > 0])
    return watched


def with_extension(
    by_group: list[Solution], trace: Trace, u_edges: np.ndarray, s_edges: np.ndarray
) -> list[Solution]:
    """Give each log-hazard what ``extend`` added to it, if anything, as a last term by bin.

    Along an axis on which the extension is constant, the term has only one bin.
    """
    if not is_extended(trace):
        return by_group
    shape = len(by_group), len(by_group[0].estimates), len(u_edges) - 1, len(s_edges) - 1
    draws = draws_of(trace, "extension", prod(shape))
    draws = draws.reshape(*draws.shape[:2], *shape)  # (chain, draw, group, cause, u, s)
    if np.ptp(draws, axis=-2).max() < CONSTANT_TO_ROUNDING:
        draws = draws[..., :1, :]
        u_edges = u_edges[[0, -1]]
    if np.ptp(draws, axis=-1).max() < CONSTANT_TO_ROUNDING:
        draws = draws[..., :1]
        s_edges = s_edges[[0, -1]]
    term = BinEffects("extension", (), tuple(u_edges.tolist()), tuple(s_edges.tolist()))

    extended = []
    for group, solution in enumerate(by_group):
        by_cause = [
            _with_term(estimate, term, draws[:, :, group, cause])
            for cause, estimate in enumerate(solution.estimates)
        ]
        extended.append(replace(solution, estimates=by_cause))
    return extended


def _with_term(estimate: Estimate, term: BinEffects, draws: np.ndarray) -> Estimate:
    """Append a term, with its ``draws`` (chain, draw, u, s), to an estimate's log-hazard."""
    draws = draws.reshape(*draws.shape[:2], -1)
    log_hazard = replace(estimate.log_hazard, terms=(*estimate.log_hazard.terms, term))
    # After NUTS there are no extra draws, but an empty array of them says how to estimate.
    extra_draws = None if estimate.extra_draws is None else np.empty((0, log_hazard.size))
    return replace(
        estimate,
        log_hazard=log_hazard,
        centre=np.append(estimate.centre, draws.mean(axis=(0, 1))),
        draws=np.dstack([estimate.draws, draws]),
        extra_draws=extra_draws,
    )

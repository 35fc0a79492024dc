"""A hazard fit as an ArviZ container, which is what ``HazardFit.to_arviz`` returns.

``results.export`` has what it shares with a PCLM. This module adds the groups and causes, draws
from the priors, and the model of the ages at entry into an open group.
"""

from dataclasses import replace
from math import prod

import numpy as np
import xarray as xr
from scipy.spatial import KDTree
from scipy.special import log_softmax

from ..assessment.predictive import predicted
from ..data.binned import BinnedData
from ..inference.algebra.threads import one_thread
from ..inference.causes import prior_draws
from ..inference.estimate import Estimate
from ..inference.joint import Solution
from ..inference.problem import Problem
from ..inference.smoother import Smoother
from ..results import arviz_bridge
from ..results.arviz_bridge import Trace
from ..results.export import (
    TIME_SCALES,
    Layout,
    count_groups,
    describe_time_scales,
    draw_coords,
    sample_stats,
    variables,
)
from ..results.fitted import Fitted
from ..terms.priors import Priors
from .specification import make_problems

# Each draw's curve of the ages at entry is rebuilt from the nearest of this many new draws.
ENTRANTS_DRAWS = 4000
# In rebuilding it, singular values below this share of the largest count as 0.
SINGULAR_SHARE = 1e-12
# With a fit's seed, this number picks the random stream of those new draws.
ENTRANTS_STREAM = 3
# And this one picks that of the draws from the priors.
PRIOR_STREAM = 4


def hazard_container(fitted: Fitted, prior: bool = False) -> Trace:
    """Return a fit's posterior, the sampler's statistics, the counts, and on request the prior."""
    table = fitted.table
    table.require_counts("to_arviz")
    shape = fitted.require_draws()
    groups = {
        "posterior": _posterior(fitted),
        "sample_stats": sample_stats([solution.statistics for solution in fitted.solutions], shape),
    }
    if table.has_poisson_counts:
        predictions = [
            of_cause
            for group in range(len(fitted.solutions))
            for of_cause in predicted(fitted, group)
        ]
        groups |= count_groups(predictions, "events", _bin_labels(table), shape, fitted.seed)
    if prior:
        with one_thread():
            groups["prior"] = _prior(fitted)
    return arviz_bridge.container(groups)


def group_layout(table: BinnedData) -> Layout:
    """Return the dimension of the groups with its labels, or nothing for data without groups."""
    return {"group": table.groups.labels} if table.groups.columns else {}


def _bin_labels(table: BinnedData) -> dict[str, np.ndarray]:
    """Return the group, cause, u and s of each count: one for each cause in each exposed bin."""
    table.require_counts()
    exposed = np.broadcast_to(table.exposure[:, None] > 0, table.events.shape)
    coords = table.coords() | table.grid.coords()
    positions = dict(zip(("group", "cause", "u", "s"), np.nonzero(exposed), strict=True))
    return {dim: coords[dim][position] for dim, position in positions.items() if dim in coords}


def _posterior(fitted: Fitted) -> xr.Dataset:
    """Return the graph's variables, with any that a user added, and a note of the time scales."""
    table = fitted.table
    estimates = [solution.estimates for solution in fitted.solutions]
    posterior = variables(estimates, group_layout(table), table.causes)
    if table.grid.open:
        with one_thread():
            posterior = posterior.merge(_entrants(fitted))
    posterior = posterior.merge(fitted.added.assign_coords(draw_coords(fitted.draw_shape)))
    log_hazards = [estimate.log_hazard for group in estimates for estimate in group]
    return posterior.assign_attrs({TIME_SCALES: describe_time_scales(log_hazards)})


def _problems_without_people(fitted: Fitted) -> list[Problem]:
    """Return each group's problem, as far as a fit can rebuild it: it does not keep the people."""
    surfaces = tuple(log_hazard.surface for log_hazard in fitted.log_hazards)
    scales: list[str | float] = ["linear"] * len(surfaces)  # the surfaces have their scales already
    return make_problems(
        fitted.table, surfaces, fitted.priors, scales, covariates=None, pooled=fitted.pooled
    )


def _prior(fitted: Fitted) -> xr.Dataset:
    """Return as many draws from the priors as the fit has from the posterior, as one chain."""
    problems = [
        _with_terms_of_formulas(problem, solution)
        for problem, solution in zip(
            _problems_without_people(fitted), fitted.solutions, strict=True
        )
    ]
    pools = [problems] if fitted.pooled else [[problem] for problem in problems]
    rng = np.random.default_rng([fitted.seed, PRIOR_STREAM])
    count = prod(fitted.draw_shape)
    estimates = [solution.estimates for pool in pools for solution in prior_draws(pool, count, rng)]
    return variables(estimates, group_layout(fitted.table), fitted.table.causes)


def _with_terms_of_formulas(problem: Problem, solution: Solution) -> Problem:
    """Give each cause of a problem without people the covariates' terms that it was fitted with."""
    causes = []
    for cause, estimate in zip(problem.causes, solution.estimates, strict=True):
        terms = estimate.log_hazard.of_formula().terms
        causes.append(replace(cause, log_hazard=replace(cause.log_hazard, terms=terms)))
    return replace(problem, causes=tuple(causes))


def _entrants(fitted: Fitted) -> xr.Dataset:
    """Return the variables of the model of the ages at entry, which an open group needs."""
    rng = np.random.default_rng([fitted.seed, ENTRANTS_STREAM])
    curves = []
    for problem, solution in zip(_problems_without_people(fitted), fitted.solutions, strict=True):
        assert solution.log_entrants is not None
        curves.append([_rebuild_entrants(problem, solution.log_entrants, rng)])
    return variables(curves, group_layout(fitted.table), causes=None, prefix="entrants_")


def _rebuild_entrants(
    problem: Problem, log_shares: np.ndarray, rng: np.random.Generator
) -> Estimate:
    """Return draws of one group's whole curve of the ages at entry that agree with the fit's.

    A fit keeps only the ``log_shares`` (chain, draw, age) of the ages inside the open group. So
    the curve is fitted again, and each of the fit's draws takes the new draw with the nearest
    shares. That is then moved to match them, as a Gaussian draw is conditioned:

        coefficients += gap @ pinv(L' B) @ L'

    Here ``gap`` is the difference in the log-shares, L L' is the coefficients' posterior
    covariance, and B (coefficient, age) has the splines at those ages.
    """
    assert problem.opening is not None
    smoother = Smoother(problem.entrants_likelihood(), Priors(), "bayes")
    (refitted,) = smoother.draw(ENTRANTS_DRAWS, rng).estimates
    design = smoother.mode.likelihood.groups[0].design
    basis = design.times(np.eye(design.surface.size))[:, problem.opening.rows, 0]
    new_log_shares = log_softmax(refitted.draws[0] @ basis, axis=-1)

    _, nearest = KDTree(new_log_shares).query(log_shares)
    gap = log_shares - new_log_shares[nearest]
    root = np.linalg.cholesky(smoother.covariance())
    moves = gap @ np.linalg.pinv(root.T @ basis, SINGULAR_SHARE) @ root.T
    return replace(
        refitted,
        draws=refitted.draws[0, nearest] + moves,
        log_rho_draws=refitted.log_rho_draws[0, nearest],
    )

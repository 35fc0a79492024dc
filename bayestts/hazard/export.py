"""A hazard fit as an ArviZ container."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree
from scipy.special import log_softmax

from ..assessment.predictive import predicted
from ..data.binned import BinnedData
from ..inference.algebra.threads import one_thread
from ..inference.causes import prior_draws
from ..inference.problem import Problem
from ..inference.smoother import Smoother
from ..results import arviz_bridge
from ..results.export import (
    LINEAR_KNOTS,
    Layout,
    count_groups,
    draw_coords,
    sample_stats,
    variables,
)
from ..results.fitted import Fitted
from ..terms.priors import Priors
from .specification import make_problems

ENTRANTS_DRAWS = 4000


def _groups(table: BinnedData) -> Layout:
    return {"group": table.groups.labels} if table.groups.columns else {}


def _problems(fitted: Fitted) -> list[Problem]:
    """By group, the fit's models without its people."""
    surfaces, pooled = tuple(x.surface for x in fitted.log_hazards), fitted.pooled
    scales: list[str | float] = ["linear"] * len(surfaces)
    return make_problems(fitted.table, surfaces, fitted.priors, scales, None, pooled)


def _prior(fitted: Fitted) -> xr.Dataset:
    problems, rng = [], np.random.default_rng([fitted.seed, 4])
    for problem, solution in zip(_problems(fitted), fitted.solutions, strict=True):
        causes = []
        for cause, estimate in zip(problem.causes, solution.estimates, strict=True):
            terms = estimate.log_hazard.of_formula().terms
            causes.append(replace(cause, log_hazard=replace(cause.log_hazard, terms=terms)))
        problems.append(replace(problem, causes=tuple(causes)))
    parts = [problems] if fitted.pooled else [[x] for x in problems]
    found = [x for own in parts for x in prior_draws(own, int(np.prod(fitted.draw_shape)), rng)]
    return variables([x.estimates for x in found], _groups(fitted.table), fitted.table.causes)


def _entrants(fitted: Fitted) -> xr.Dataset:
    """The model of the entrants' ages, of which a fit keeps only the shares in the open group.

    Each draw gets the nearest of many new draws of the whole curve, conditioned on its shares.
    """
    curves, rng = [], np.random.default_rng([fitted.seed, 3])
    for problem, solution in zip(_problems(fitted), fitted.solutions, strict=True):
        assert problem.opening is not None and solution.log_entrants is not None
        smoother = Smoother(problem.entrants_likelihood(), Priors(), "bayes")
        smoother.choose()
        found = smoother.finish(ENTRANTS_DRAWS, rng)[0]
        design = smoother.mode.likelihood.groups[0].design
        basis = design.times(np.eye(design.surface.size))[:, problem.opening.rows, 0]
        kept, fresh = solution.log_entrants, log_softmax(found.draws[0] @ basis, axis=-1)
        near, root = KDTree(fresh).query(kept)[1], np.linalg.cholesky(smoother.covariance())
        moves = (kept - fresh[near]) @ np.linalg.pinv(root.T @ basis, 1e-12) @ root.T
        draws, log_rho = found.draws[0, near] + moves, found.log_rho_draws[0, near]
        curves.append([replace(found, draws=draws, log_rho_draws=log_rho)])
    return variables(curves, _groups(fitted.table), None, "entrants_")


def bin_labels(table: BinnedData) -> dict[str, np.ndarray]:
    """The group, cause, u and s of every bin with exposure, for each cause."""
    table.require_counts()
    exposed = np.broadcast_to(table.exposure[:, None] > 0, table.events.shape)
    known = table.coords() | table.grid.coords()
    places = zip(("group", "cause", "u", "s"), np.nonzero(exposed), strict=True)
    return {name: known[name][place] for name, place in places if name in known}


def hazard_container(fitted: Fitted, prior: bool = False) -> Any:
    fitted.table.require_counts("to_arviz")
    shape, table = fitted.require_draws(), fitted.table
    counts = {}
    if table.incomplete is None:
        parts = [x for group in range(len(fitted.solutions)) for x in predicted(fitted, group)]
        counts = count_groups(parts, "events", bin_labels(table), shape, fitted.seed)
    posterior = variables([x.estimates for x in fitted.solutions], _groups(table), table.causes)
    shifts = {x.log_hazard.surface.s.shift for own in fitted.solutions for x in own.estimates}
    linear = fitted.smoothing != "bayes" or shifts == {None}
    switch = np.random.default_rng([fitted.seed, 5]).normal(LINEAR_KNOTS * linear, size=shape)
    posterior["linear_knots"] = ("chain", "draw"), switch
    with one_thread():
        if table.grid.open:
            posterior = posterior.merge(_entrants(fitted))
        more = {"prior": _prior(fitted)} if prior else {}
    return arviz_bridge.container(
        {
            "posterior": posterior.merge(fitted.added.assign_coords(draw_coords(shape))),
            "sample_stats": sample_stats([x.statistics for x in fitted.solutions], shape),
            **counts,
            **more,
        }
    )

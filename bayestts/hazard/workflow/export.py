"""A hazard fit as an ArviZ container, which is what ``HazardFit.to_arviz`` returns.

``results.export`` has what it shares with a PCLM. This module adds the groups and causes, the
terms, the people, draws from the priors, and the model of the ages at entry into an open group.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree
from scipy.special import log_softmax

from ..._errors import DataWarning, warn
from ...assessment.person_groups import PersonGroups
from ...assessment.predictive import predicted
from ...assessment.replicates import Cohort, can_be_replicated, chosen_draws, random_stream
from ...assessment.scoring import Reading, scored_alike
from ...data.binned import BinnedData
from ...inference.algebra.threads import one_thread
from ...inference.causes import prior_draws
from ...inference.estimate import Estimate
from ...inference.joint import Solution
from ...inference.problem import Problem
from ...inference.smoother import Smoother
from ...io.columns import label_array
from ...results import arviz_bridge
from ...results.added import Added
from ...results.arviz_bridge import Trace
from ...results.export import (
    MADE_BY,
    count_groups,
    pools_of,
    sample_stats,
    variables,
    with_variable,
)
from ...results.fitted import Fitted
from ...results.variables.layouts import Owners, grid_layout, shape_of
from ...results.variables.log_prior import log_hyperpriors, log_priors
from ...results.variables.term_variables import owner_layout, term_variables, terms_by_name
from ...terms.priors import Priors
from ..specification import make_problems

# The groups of an ArviZ container, by name.
Groups = dict[str, xr.Dataset]
# What messages about a frame of records call the fit.
THE_FIT = "this fit"

# Each draw's curve of the ages at entry is rebuilt from the nearest of this many new draws.
ENTRANTS_DRAWS = 4000
# In rebuilding it, singular values below this share of the largest count as 0.
SINGULAR_SHARE = 1e-12
# With a fit's seed, this number picks the random stream of those new draws.
ENTRANTS_STREAM = 3
# And this one picks that of the draws from the priors.
PRIOR_STREAM = 4


def hazard_container(fitted: Fitted, prior: bool, records: pd.DataFrame | None) -> Trace:
    """Return a fit's draws and observations: by bin, or by person if there are ``records``."""
    from_priors = priors_of(fitted) if prior else None
    groups = parameter_groups(fitted, from_priors)
    if records is None:
        groups |= groups_by_bin(fitted, from_priors)
    else:
        groups |= _groups_by_person(fitted, from_priors, records)
    statistics = [solution.statistics for solution in fitted.solutions]
    return whole_container(groups, statistics, fitted.added)


def whole_container(
    groups: Groups, statistics: Sequence[dict[str, np.ndarray]], added: Added
) -> Trace:
    """Return the model's own ``groups``, with each run's ``statistics`` and what a user added."""
    sizes = groups["posterior"].sizes
    groups = groups | {"sample_stats": sample_stats(statistics, (sizes["chain"], sizes["draw"]))}
    for name, of_user in vars(added).items():
        if name in groups and of_user:
            groups[name] = groups[name].merge(of_user.drop_vars(["chain", "draw"], errors="ignore"))
    groups["posterior"] = groups["posterior"].assign_attrs(MADE_BY)
    return arviz_bridge.container(groups)


def parameter_groups(fitted: Fitted, from_priors: Fitted | None) -> Groups:
    """Return the ``posterior`` and, with draws ``from_priors``, the ``prior`` and ``log_prior``."""
    fitted.table.require_counts("to_arviz")
    fitted.require_draws()
    posterior = _graph_variables(fitted)
    if fitted.table.grid.open:
        with one_thread():
            posterior = posterior.merge(_entrants(fitted))
    if from_priors is None:
        return {"posterior": posterior}
    prior = _graph_variables(from_priors)
    return {"posterior": posterior, "prior": prior, "log_prior": _log_priors(fitted)}


def groups_by_bin(fitted: Fitted, from_priors: Fitted | None) -> Groups:
    """Return the observed and replicated events and their log-likelihood, if they are counts."""
    if not fitted.table.has_poisson_counts:
        return {}

    def of(draws: Fitted) -> Groups:
        groups = range(len(draws.solutions))
        predictions = [of_cause for group in groups for of_cause in predicted(draws, group)]
        labels = _bin_labels(fitted.table)
        return count_groups(predictions, "events", labels, draws.draw_shape, fitted.seed)

    if from_priors is None:
        return of(fitted)
    with np.errstate(over="ignore", invalid="ignore"):  # in the log-likelihood, which is not kept
        return of(fitted) | {"prior_predictive": of(from_priors)["posterior_predictive"]}


def _groups_by_person(fitted: Fitted, from_priors: Fitted | None, frame: pd.DataFrame) -> Groups:
    """Return the same for the people of the ``frame`` that was fitted."""
    reading = Reading.of_own(THE_FIT, fitted, frame)
    (scored,) = scored_alike({THE_FIT: fitted}, {THE_FIT: reading})
    cohort = Cohort(scored, reading)
    rows = cohort.row_labels
    people = PersonGroups(cohort.observed, fitted.table.causes, {"row": rows})
    groups = {"observed_data": people.observed_data()}
    if can_be_replicated(fitted.table):
        rng = random_stream(fitted)
        for name, draws in {"posterior": fitted, "prior": from_priors}.items():
            if draws is not None:
                replicated = cohort.replicated(draws, chosen_draws(draws, None, len(rows)), rng)
                groups[f"{name}_predictive"] = people.predictive(replicated, draws.draw_shape, rng)
    if not fitted.table.has_design:  # whose corrected draws are no posterior of this likelihood
        by_person = np.vstack(list(scored.log_likelihoods(fitted.hazards)))
        groups["log_likelihood"] = people.log_likelihood(
            by_person[cohort.source], fitted.draw_shape
        )
    return groups


def _bin_labels(table: BinnedData) -> dict[str, np.ndarray]:
    """Return the group, cause, u and s of each count: one for each cause in each exposed bin."""
    table.require_counts()
    exposed = np.broadcast_to(table.exposure[:, None] > 0, table.events.shape)
    coords = table.coords() | table.grid.coords()
    positions = dict(zip(("group", "cause", "u", "s"), np.nonzero(exposed), strict=True))
    return {dim: coords[dim][position] for dim, position in positions.items() if dim in coords}


def _owners(fitted: Fitted) -> Owners:
    return Owners.of(fitted.table, fitted.priors, fitted.covariate_support)


def _graph_variables(fitted: Fitted) -> xr.Dataset:
    """Return the draws as the graph's variables, with each term's and with any extension."""
    table = fitted.table
    by_group = [solution.estimates for solution in fitted.solutions]
    dataset = variables(by_group, _owners(fitted))
    estimates = [estimate for estimate, *_ in pools_of(by_group)]
    for term in term_variables([each.log_hazard for each in estimates], fitted.formulas, table):
        values = []
        for position, rows in term.rows.items():
            draws = estimates[position].flat_draws[:, : rows.shape[1]]
            values.append((draws @ rows.T).reshape(*fitted.draw_shape, -1))
        dataset = with_variable(dataset, term.name, values, term.layout)
    if fitted.log_hazards[0].extension is None:
        return dataset
    return dataset.assign(extension=_extension(fitted))


def _extension(fitted: Fitted) -> xr.DataArray:
    """Return what a user added to the log-hazard. Where that is constant, it takes no memory."""
    assert fitted.log_hazards[0].extension is not None
    term, place, _ = fitted.log_hazards[0].extension
    draws = [
        [each.draws[..., place] for each in solution.estimates] for solution in fitted.solutions
    ]
    by_draw = np.moveaxis(np.array(draws), (2, 3), (0, 1))
    by_bin = by_draw.reshape(*by_draw.shape[:4], len(term.u_edges) - 1, len(term.s_edges) - 1)
    grid = fitted.table.grid
    on_grid = np.broadcast_to(by_bin, (*by_bin.shape[:4], len(grid.fine_u), grid.s.count))
    layout = grid_layout(fitted.table)
    coords = {dim: label_array(labels) for dim, labels in layout.items()}
    values = on_grid.reshape(*fitted.draw_shape, *shape_of(layout))
    return xr.DataArray(values, coords, ("chain", "draw", *layout))


def _log_priors(fitted: Fitted) -> xr.Dataset:
    """Return those that every model has, and under each term's name that of its sds."""
    table = fitted.table
    pools = pools_of([solution.estimates for solution in fitted.solutions])
    causes = [cause for problem in _problems_without_people(fitted) for cause in problem.causes]
    priors = [cause.priors for cause in causes[: len(pools)]]
    levels = [cause.level for cause in causes[: len(pools)]]
    dataset = log_priors(pools, priors, levels, _owners(fitted))
    of_sds = [log_hyperpriors(pool[0], each) for pool, each in zip(pools, priors, strict=True)]
    for name, by_position in terms_by_name([pool[0].log_hazard for pool in pools]).items():
        values = [of_sds[k][..., placed.axes].sum(axis=-1) for k, placed in by_position.items()]
        layout = owner_layout(name, list(by_position), table, len(pools))
        dataset = with_variable(dataset, name, values, layout)
    return dataset


def _problems_without_people(fitted: Fitted) -> list[Problem]:
    """Return each group's problem, as far as a fit can rebuild it: it does not keep the people."""
    surfaces = tuple(log_hazard.surface for log_hazard in fitted.log_hazards)
    scales: list[str | float] = ["linear"] * len(surfaces)  # the surfaces have their scales already
    table = replace(fitted.table, background=None)  # which a file keeps only by bin
    return make_problems(
        table, surfaces, fitted.priors, scales, covariates=None, pooled=fitted.pooled
    )


def priors_of(fitted: Fitted) -> Fitted:
    """Return the fit with draws from the priors in place of its own, as one chain.

    It keeps all that it knows of its people, so that their events can be replicated.
    """
    fitted.table.require_counts("to_arviz")
    fitted.require_draws()
    by_group = [solution.prior for solution in fitted.solutions]
    if not by_group[0]:
        if fitted.log_hazards[0].extension is not None:
            warn(
                "The draws from the priors lack what extend added, as the fit has none of those. "
                "Give from_trace a trace with the prior group of pm.sample_prior_predictive, or "
                "use sample(extend=). A flat prior has no draws.",
                DataWarning,
            )
        by_group = _new_prior_draws(fitted)
    solutions = list(map(_with_prior_draws, fitted.solutions, by_group))
    return replace(fitted, method="prior", solutions=solutions)


def _new_prior_draws(fitted: Fitted) -> list[Sequence[Estimate]]:
    """Return as many as the fit has from the posterior, by group and cause."""
    problems = list(
        map(_with_terms_of_formulas, _problems_without_people(fitted), fitted.solutions)
    )
    pools = [problems] if fitted.pooled else [[problem] for problem in problems]
    rng = np.random.default_rng([fitted.seed, PRIOR_STREAM])
    with one_thread():
        by_pool = [prior_draws(pool, fitted.total_draws, rng) for pool in pools]
    return [solution.estimates for solutions in by_pool for solution in solutions]


def _with_prior_draws(solution: Solution, from_priors: Sequence[Estimate]) -> Solution:
    """The sums over people are expanded around the fit's centre, so that stays as it is."""
    estimates = []
    for estimate, prior in zip(solution.estimates, from_priors, strict=True):
        shared = min(len(estimate.centre), len(prior.centre))  # their extensions may differ
        centre = np.append(estimate.centre[:shared], prior.centre[shared:])
        estimates.append(
            replace(prior, centre=centre, sums=estimate.sums, step_offsets=estimate.step_offsets)
        )
    log_entrants = solution.log_entrants
    if log_entrants is not None:  # the ages at entry stay those of the posterior
        log_entrants = np.resize(
            log_entrants, (*estimates[0].draws.shape[:2], log_entrants.shape[2])
        )
    return Solution(estimates, log_entrants, solution.open_at_risk)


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
    return variables(curves, _owners(fitted).of_entrants)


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
    smoother = Smoother.of(problem.entrants_likelihood(), Priors(), "bayes")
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

"""What a user's ``extend`` added to the log-hazard, as a part of a fit and of its priors."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from math import prod
from typing import cast

import numpy as np
import pymc as pm
import pytensor
import xarray as xr

from ..data.bins.grid import Grid
from ..inference.estimate import Estimate, in_solver_units
from ..inference.joint import JointFit, Solution
from ..io.columns import label_array
from ..likelihoods.incomplete import IncompleteLikelihood, expected_records
from ..results import arviz_bridge
from ..results.export import draw_coords
from ..results.predictive import spaced
from ..terms.bin_effects import BinEffects
from .runs import Run

# An extension whose log-hazard varies by less than this along an axis is constant along it.
CONSTANT_TO_ROUNDING = 1e-10
# The checks of incomplete events use this many of an extended fit's draws.
EXACT_DRAWS = 400


def extension_of(run: Run, solutions: Sequence[Solution], grid: Grid) -> np.ndarray:
    """Return the draws of the extension, as (chain, draw, group, cause, u, s)."""
    shape = len(solutions), len(solutions[0].estimates), len(grid.fine_u), grid.s.count
    draws = run.values("extension", prod(shape))
    return draws.reshape(*draws.shape[:2], *shape)


def with_extension(by_group: list[Solution], draws: np.ndarray, grid: Grid) -> list[Solution]:
    """Give each log-hazard the ``draws`` of its extension, as a last term by bin.

    Along an axis on which the extension is constant, the term has only one bin.
    """
    # With one time scale, u has a single bin whose edges do not matter.
    u_edges = np.array([0.0, 1.0]) if grid.u is None else grid.u.edges
    s_edges = grid.s.edges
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


def with_expected_records(
    by_group: list[Solution], fits: Sequence[JointFit], extension: np.ndarray
) -> list[Solution]:
    """Let the checks of incomplete events see the ``extension``, which the solver knows nothing of.

    Their expected numbers otherwise come from an expansion around the solver's mode, and an
    extended posterior may lie far from that. So here they are computed afresh, draw by draw.
    """
    if not isinstance(fits[0].smoothers[0].mode.likelihood.groups[0], IncompleteLikelihood):
        return by_group
    offsets = extension.reshape(-1, *extension.shape[2:])
    chosen = spaced(len(offsets), EXACT_DRAWS)
    solutions: list[Solution] = []
    for fit in fits:
        pool = by_group[len(solutions) :][: len(fit.problems)]
        likelihoods = [smoother.mode.likelihood for smoother in fit.smoothers]
        parameters = []  # by cause and group
        for cause, likelihood in enumerate(likelihoods):
            draws = [solution.estimates[cause].flat_draws[chosen] for solution in pool]
            parameters.append(likelihood.group_parameters(in_solver_units(likelihood, draws)))
        for member, solution in enumerate(pool):
            by_cause = [likelihood.groups[member] for likelihood in likelihoods]
            expected = expected_records(
                cast(list[IncompleteLikelihood], by_cause),
                [of_cause[member] for of_cause in parameters],
                offsets[chosen, len(solutions)],
            )
            estimates = list(map(_with_expected, solution.estimates, expected))
            solutions.append(replace(solution, estimates=estimates))
    return solutions


def _with_expected(estimate: Estimate, by_draw: np.ndarray) -> Estimate:
    """The draws' mean takes the place of the numbers at the mode."""
    assert estimate.seen is not None
    expected = np.vstack([by_draw.mean(axis=0), by_draw])
    return replace(estimate, seen=replace(estimate.seen, expected=expected))


def prior_draws(graph: pm.Model, names: Sequence[str], count: int, seed: int) -> xr.Dataset:
    """Draw some variables of a plain ``graph`` from their priors, as one chain.

    The result is empty if one of them has an improper prior, from which nothing can be drawn.
    """
    # So few draws are quicker in Python than a compilation, which would also leave data on disk.
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""), np.errstate(all="ignore"):
        try:
            draws = pm.draw([graph[name] for name in names], count + 1, random_seed=seed)
        except NotImplementedError:
            return xr.Dataset()
    prior = xr.Dataset(coords=draw_coords((1, count)))
    for name, values in zip(names, draws, strict=True):  # a single draw would have had no axis
        dims = graph.named_vars_to_dims.get(name) or [None] * (values.ndim - 1)
        dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(dims)]
        prior[name] = ("chain", "draw", *dims), values[None, :count]
    labels = {dim: graph.coords[dim] for dim in prior.dims if graph.coords.get(dim) is not None}
    return prior.assign_coords({dim: label_array(of_dim) for dim, of_dim in labels.items()})


def log_prior_of(graph: pm.Model, names: Collection[str], posterior: xr.Dataset) -> xr.Dataset:
    """Return the log-density of the priors of those of the ``names`` that are free variables."""
    free = [variable.name for variable in graph.free_RVs if variable.name in names]
    if not free:
        return xr.Dataset()
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        return pm.stats.compute_log_prior(
            arviz_bridge.container({"posterior": posterior}),
            var_names=free,
            model=graph,
            extend_inferencedata=False,
            progressbar=False,
        )

"""From a PyMC trace to the estimates that a fit keeps, with their diagnostics."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from .._errors import DataError
from ..inference.causes import JointFit, Solution
from ..inference.estimate import Estimate
from ..inference.smoother import Smoother
from ..likelihoods.poisson import PoissonLikelihood
from ..results import arviz_bridge
from ..results.estimates import STATISTICS
from ..results.export import LINEAR_KNOTS
from ..results.predictive import spaced
from ..terms.bin_effects import BinEffects
from .terms import from_user_units

# Convergence is judged on this many bins of a surface, and elements of any other large variable.
WATCHED = 30
OURS = (
    *("smoothing_sd", "term_sd", "entries", "linear_knots"),
    *("z", "beta", "coefficients", "log_hazard", "extension"),
)
NUTPIE_NAMES = {"lp": "logp", "tree_depth": "depth"}


def draws_of(trace: Any, name: str, size: int) -> np.ndarray:
    """A variable's draws, as (chain, draw, size)."""
    try:
        variable = arviz_bridge.group(trace, "posterior")[name].transpose("chain", "draw", ...)
    except (AttributeError, KeyError, TypeError, ValueError):
        raise DataError(
            f"The trace must have {name!r} by chain and draw in its posterior group. Give "
            "from_trace the result of pm.sample on this model's to_pymc(), with all its variables."
        ) from None
    if np.prod(variable.shape[2:]) != size:
        raise DataError(f"The trace is of another model: its {name!r} has a different size.")
    if not variable.size or not np.isfinite(variable.values).all():
        raise DataError(f"The trace lacks draws of {name!r}. Was the sampling interrupted?")
    return variable.values.reshape(*variable.shape[:2], size)


def require_counts(trace: Any, name: str, counts: np.ndarray) -> None:
    """Refuse a trace that says it was drawn given other counts."""
    if "observed_data" in dir(trace):
        seen = arviz_bridge.group(trace, "observed_data").get(name, counts)
        if seen.shape != counts.shape or not np.allclose(seen, counts):
            raise DataError(f"The trace is of other data: its observed {name} are not the model's.")


def require_chosen_knots(trace: Any) -> None:
    if np.max(arviz_bridge.group(trace, "posterior").get("linear_knots", 0)) > LINEAR_KNOTS / 2:
        raise DataError('The trace has equally spaced knots: give the model s_scale="linear".')


def statistics(trace: Any) -> dict[str, np.ndarray]:
    """The sampler's statistics (1, chain, draw). Those that it does not keep are 0."""
    sizes = arviz_bridge.group(trace, "posterior").sizes
    try:
        found: Any = arviz_bridge.group(trace, "sample_stats")
    except KeyError:
        found = {}
    zeros, result = np.zeros((sizes["chain"], sizes["draw"])), {}
    for name in STATISTICS:
        values = np.asarray(found.get(name, found.get(NUTPIE_NAMES.get(name), zeros)))
        result[name] = values.reshape(1, *zeros.shape, -1).max(axis=-1)  # over compound steps
    return result | {"diverging": result["diverging"] > 0}


def _pieces(trace: Any, name: str, sizes: list[int]) -> list[np.ndarray]:
    return np.split(draws_of(trace, name, sum(sizes)), np.cumsum(sizes)[:-1], axis=-1)


def estimates(smoothers: Sequence[Smoother], trace: Any, prefix: str = "") -> list[list[Estimate]]:
    """For each smoother whose log-hazard the trace holds, in order, its groups' estimates."""
    models = [x.mode.penalty.log_hazard for x in smoothers]
    entries = _pieces(trace, f"{prefix}entries", [x.size for x in models])
    sds = _pieces(trace, f"{prefix}smoothing_sd", [len(x.surface.axes) for x in models])
    if any(more := [len(x.axes) - len(x.surface.axes) for x in models]):
        sds = [*map(np.dstack, zip(sds, _pieces(trace, "term_sd", more), strict=True))]
    divergences, results = int(statistics(trace)["diverging"].sum()), []
    added = [x.values.reshape(*x.shape[:2], -1) for x in added_variables(trace).values()]
    added = [x[..., spaced(x.shape[-1], WATCHED)] for x in added if x.dtype == float]
    added = [x[..., np.ptp(x, axis=(0, 1)) > 0] for x in added]
    extended = "extension" in arviz_bridge.group(trace, "posterior")
    for smoother, model, own, sd in zip(smoothers, models, entries, sds, strict=True):
        draws, log_rho = model.from_eigen(from_user_units(smoother.mode, own)), model.to_log_rho(sd)
        whole, found = smoother.mode.likelihood, []
        for estimate, group, parameters in zip(
            smoother.from_draws(draws, log_rho, extended),
            whole.groups,
            whole.split(draws),
            strict=True,
        ):
            watched = np.dstack([log_rho, *_watched(group, parameters), *added])
            r_hat, ess = arviz_bridge.convergence(watched)
            sampler = {"r_hat": r_hat, "ess_bulk": ess, "divergences": divergences}
            found.append(replace(estimate, diagnostics=estimate.diagnostics | {"sampler": sampler}))
        results.append(found)
    return results


def _watched(likelihood: PoissonLikelihood, draws: np.ndarray) -> list[np.ndarray]:
    """The surface at bins spread over the data, the linear effects, and some other terms'."""
    exposed, beta = likelihood.exposure > 0, likelihood.log_hazard.beta
    if likelihood.composition is not None:
        exposed = likelihood.composition.disaggregate(exposed) > 0
    bins = np.flatnonzero(exposed)[spaced(exposed.sum(), WATCHED)]
    picks = np.equal.outer(bins, range(exposed.size)).reshape(-1, *exposed.shape)
    rows, rest = likelihood.design.transposed(picks), draws[..., beta.stop :]
    some = rest[..., spaced(rest.shape[-1], WATCHED)]
    return [draws[..., : likelihood.n] @ rows.T, draws[..., beta], some]


def added_variables(trace: Any) -> xr.Dataset:
    """The draws of the variables that a user added to the model."""
    posterior = arviz_bridge.group(trace, "posterior")
    ours = [name for name in posterior if str(name).removeprefix("entrants_") in OURS]
    added = posterior.drop_vars([*ours, *(x for x in posterior if str(x).endswith("__"))])
    used = {dim for x in added.values() for dim in x.dims}
    added = added.drop_vars([x for x in added.coords if x not in used]).drop_attrs()
    return added.transpose("chain", "draw", ...) if used else added


def solutions(fits: Sequence[JointFit], trace: Any) -> list[Solution]:
    """One for each group in a trace of ``graph.hazard_model``."""
    found = iter(estimates([x for fit in fits for x in fit.smoothers], trace))
    entrants = [x for fit in fits for x in fit.entrants]
    curves = iter(estimates(entrants, trace, "entrants_") if entrants else [])
    shared, results = shares(statistics(trace), sum(len(fit.problems) for fit in fits)), []
    for fit in fits:
        ages = [fit.log_entrants(k, next(curves)[0].draws) for k in range(len(fit.entrants))]
        fit.settled = True  # the modes only guide the sampler
        results += fit.solutions([next(found) for _ in fit.smoothers], ages)
    return [replace(x, statistics=shared) for x in results]


def shares(found: dict[str, np.ndarray], groups: int) -> dict[str, np.ndarray]:
    """Each group's part of the statistics of a common run, which ``to_arviz`` adds up again."""
    return found | {
        name: found[name] / groups for name in ("energy", "lp", "n_steps") if groups > 1
    }


def with_extension(
    found: list[Solution], trace: Any, u: np.ndarray, s: np.ndarray
) -> list[Solution]:
    """Add what ``extend`` added, if anything, as a last term on bins with the edges u and s."""
    if "extension" not in arviz_bridge.group(trace, "posterior"):
        return found
    shape = len(found), len(found[0].estimates), len(u) - 1, len(s) - 1
    values, edges = draws_of(trace, "extension", int(np.prod(shape))), [u, s]
    values = values.reshape(*values.shape[:2], *shape)
    for axis in (-2, -1):
        if np.ptp(values, axis=axis).max() < 1e-10:
            values, edges[axis] = values.take([0], axis), edges[axis][[0, -1]]
    term = BinEffects("extension", (), *(tuple(x.tolist()) for x in edges))

    def extended(estimate: Estimate, draws: np.ndarray) -> Estimate:
        draws, model = draws.reshape(*draws.shape[:2], -1), estimate.log_hazard
        return replace(
            estimate,
            log_hazard=replace(model, terms=(*model.terms, term)),
            centre=np.append(estimate.centre, draws.mean(axis=(0, 1))),
            draws=np.dstack([estimate.draws, draws]),
            extra_draws=None
            if estimate.extra_draws is None
            else np.empty((0, model.size + term.size)),
        )

    return [
        replace(solution, estimates=[*map(extended, solution.estimates, own)])
        for solution, own in zip(found, np.moveaxis(values, (2, 3), (0, 1)), strict=True)
    ]

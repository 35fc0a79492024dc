"""Turns estimates, and the other arrays of a ``Solution``, into what a file holds, and back.

One cause's estimates in all groups become one Dataset, whose arrays start with the dimension
``group``, and a list with each group's description for the JSON ``spec``. docs/file-format.md lists
the arrays. ``storage`` writes them to the file.

An estimate has one vector of parameters. For other readers, a file has it in three pieces: the
surface's ``coefficients``, the linear effects ``beta``, and the other terms' ``effects``.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from .._saved_names import NAMES, restored, saved_fields
from .._types import Spec
from ..inference.estimate import Estimate
from ..inference.joint import Solution
from ..likelihoods.people_sums import PeopleSums, RecordedCounts
from ..terms.log_hazard import LogHazard, from_spec, to_spec
from ..terms.surfaces import Surface

# What is kept of each draw's trajectory after NUTS: first what is true or false, then the numbers.
FLAGS = ("diverging", "reached_max_treedepth")
STATISTICS = (*FLAGS, "energy", "lp", "tree_depth", "n_steps", "step_size")

# The optional arrays of a ``Solution``, with their dimensions after ``group``.
_SOLUTION_DIMS = {
    "log_entrants": ("chain", "draw", "open_u"),
    "open_at_risk": ("u", "s"),
    "supported": ("u", "s"),
}
# The file's node ``extras`` has those, and the sampler's statistics.
_EXTRA_DIMS = _SOLUTION_DIMS | dict.fromkeys(STATISTICS, ("run", "chain", "draw"))

# The fields of an ``Estimate`` that are one number.
_MEASURES_OF_FIT = ("ed", "deviance", "aic", "bic")
# Those that are an array or None, and are saved as they are.
_OPTIONAL_FIELDS = ("term_ed", "trend_score", "trend_variance", "beta_quantiles", "step_offsets")
# Those of them that one group may have and another lack. The file then has NaN for the other.
_FIELDS_OF_SOME_GROUPS = ("beta_quantiles", "step_offsets")
# The dimensions of the optional fields, and of the arrays of ``PeopleSums`` and ``RecordedCounts``.
# Groups differ in their numbers of bins with exposure, so along ``bin`` they follow each other.
_OPTIONAL_DIMS = {
    "term_ed": ("group", "model_term"),
    "trend_score": ("group", "term"),
    "trend_variance": ("group", "term", "term_2"),
    "beta_quantiles": ("group", "term", "normal_score"),
    "seen": ("group", "count"),
    "seen_expected": ("group", "mode_or_draw", "count"),
    "seen_covariance": ("group", "count", "count_2"),
    "schoenfeld": ("group", "s", "term"),
    "step_offsets": ("group", "u", "s"),
    "open_x": ("group", "s", "column"),
    "log_exposure": ("bin",),
    "x_mean": ("bin", "column"),
    "x_of_events": ("bin", "column"),
    "attributed": ("bin",),
    "shares_offset": ("bin",),
    "x_covariance": ("bin", "column", "column_2"),
}

# Arrays by name, each with the names of its dimensions, as ``xr.Dataset`` takes them.
_Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]


def store_extras(extras: list[dict[str, np.ndarray]]) -> xr.Dataset:
    """The node ``extras``, from each group's arrays by name."""
    variables: _Variables = {}
    for name in extras[0]:
        stacked = np.array([of_group[name] for of_group in extras])
        variables[name] = (("group", *_EXTRA_DIMS[name]), stacked)
    return xr.Dataset(variables)


def restore_extras(arrays: xr.Dataset, group: int) -> dict[str, np.ndarray]:
    """One group's arrays by name, from the node ``extras``."""
    return {str(name): array.values[group] for name, array in arrays.items()}


def store_solutions(solutions: Sequence[Solution]) -> xr.Dataset:
    """The node ``extras``: all that the groups' solutions hold beside their estimates."""
    extras = []
    for solution in solutions:
        optional = {name: getattr(solution, name) for name in _SOLUTION_DIMS}
        extras.append(solution.statistics | _without_none(optional))
    return store_extras(extras)


def restore_solution(estimates: Sequence[Estimate], arrays: xr.Dataset, group: int) -> Solution:
    """One group's solution, from its estimates by cause and the node ``extras``."""
    extras = restore_extras(arrays, group)
    return Solution(
        list(estimates),
        log_entrants=extras.get("log_entrants"),
        open_at_risk=extras.get("open_at_risk"),
        supported=extras.get("supported"),
        statistics={name: values for name, values in extras.items() if name not in _SOLUTION_DIMS},
    )


def store_estimates(estimates: Sequence[Estimate]) -> tuple[list[Spec], xr.Dataset]:
    """One cause's estimates in all groups, as each group's description and the arrays of all."""
    model = estimates[0].log_hazard  # the other groups' have the same sizes and names
    variables: _Variables = {}
    for name in _MEASURES_OF_FIT:
        variables[name] = (("group",), np.array([getattr(each, name) for each in estimates]))
    variables |= _split_parameters(
        model,
        parameters=np.array([estimate.centre for estimate in estimates]),
        log_rho=np.array([estimate.log_rho for estimate in estimates]),
        dims=("group",),
        suffix="",
    )
    variables |= _split_parameters(
        model,
        parameters=np.array([estimate.draws for estimate in estimates]),
        log_rho=np.array([estimate.log_rho_draws for estimate in estimates]),
        dims=("group", "chain", "draw"),
        suffix="_draws",
    )
    variables |= _joined_extra_draws(estimates)
    if estimates[0].covariance is not None:
        order = _stored_order(model)
        covariances = np.array([estimate.covariance for estimate in estimates])
        dims = ("group", "parameter", "parameter_2")
        variables["covariance"] = (dims, covariances[:, order][:, :, order])
    variables |= _joined_optional_arrays(estimates)

    labels = {"axis": list(model.axes), "term": list(model.linear.names)}
    coords = {dim: names for dim, names in labels.items() if names}
    return [_description(estimate) for estimate in estimates], xr.Dataset(variables, coords)


def _description(estimate: Estimate) -> Spec:
    """An estimate's entry in ``spec``. Its two counts say how many rows of the arrays along
    ``spare`` and ``bin`` are this group's.
    """
    return {
        "log_hazard": to_spec(estimate.log_hazard),
        "doubts": estimate.diagnostics,
        "spare": None if estimate.extra_draws is None else len(estimate.extra_draws),
        "bins": 0 if estimate.sums is None else len(estimate.sums.log_exposure),
    }


def _split_parameters(
    model: LogHazard,
    parameters: np.ndarray,
    log_rho: np.ndarray,
    dims: tuple[str, ...],
    suffix: str,
) -> _Variables:
    """The three pieces of ``parameters`` (*dims, parameter), and ``log_rho`` (*dims, axis)."""
    coefficients, beta, effects = np.split(parameters, [model.beta.start, model.beta.stop], axis=-1)
    surface = model.surface
    variables: _Variables = {
        f"coefficients{suffix}": (
            (*dims, *_surface_dims(surface)),
            surface.unflatten(coefficients),
        ),
        f"log_rho{suffix}": ((*dims, "axis"), log_rho),
    }
    if beta.shape[-1]:
        variables[f"beta{suffix}"] = ((*dims, "term"), beta)
    if effects.shape[-1] or model.has_smoothed_terms:
        variables[f"effects{suffix}"] = ((*dims, "effect"), effects)
    return variables


def _surface_dims(surface: Surface) -> tuple[str, ...]:
    """The dimensions of a surface's coefficients: a matrix for a tensor, and otherwise a vector."""
    return ("u_basis", "s_basis") if len(surface.shape) == 2 else ("basis",)


def _stored_order(model: LogHazard) -> np.ndarray:
    """For each parameter of a saved covariance, its position in the solver's order.

    A file takes the surface's coefficients row by row, which the solver need not do.
    """
    positions = np.arange(model.size)
    size = model.surface.size
    return np.append(model.surface.unflatten(positions[:size]), positions[size:])


def _joined_extra_draws(estimates: Sequence[Estimate]) -> _Variables:
    """The extra draws of the groups that have any, in turn. A row has log rho, then parameters."""
    blocks = []
    for estimate in estimates:
        if estimate.extra_log_rho is not None and estimate.extra_draws is not None:
            blocks.append(np.hstack([estimate.extra_log_rho, estimate.extra_draws]))
    if not blocks:
        return {}
    return {"spare_draws": (("spare", "axis_or_parameter"), np.vstack(blocks))}


def _joined_optional_arrays(estimates: Sequence[Estimate]) -> _Variables:
    """Each optional array that any group has, over all the groups."""
    by_group = [_optional_arrays(estimate) for estimate in estimates]
    examples: dict[str, np.ndarray] = {}
    for arrays in by_group:
        examples |= arrays
    variables: _Variables = {}
    for name, example in examples.items():
        filled = [arrays.get(name, np.nan * example) for arrays in by_group]
        dims = _OPTIONAL_DIMS[name]
        if dims[0] == "bin":
            variables[name] = (dims, np.concatenate(filled))
        else:
            variables[name] = (dims, np.stack(filled))
    return variables


def _optional_arrays(estimate: Estimate) -> dict[str, np.ndarray]:
    """Those that one estimate has, by their saved names."""
    arrays = {name: getattr(estimate, name) for name in _OPTIONAL_FIELDS}
    if estimate.sums is not None:
        arrays |= saved_fields(estimate.sums)
    elif estimate.seen is not None:
        arrays |= saved_fields(estimate.seen)
    return _without_none(arrays)


def _without_none(arrays: dict[str, np.ndarray | None]) -> dict[str, np.ndarray]:
    return {name: values for name, values in arrays.items() if values is not None}


def restore_estimates(described: list[Spec], arrays: xr.Dataset) -> list[Estimate]:
    """One cause's estimates by group: the reverse of ``store_estimates``."""
    of_all_groups = {str(name): array.values for name, array in arrays.items()}
    along_bin = {name for name, array in arrays.items() if array.dims[0] == "bin"}
    all_extra_rows = of_all_groups.pop("spare_draws", np.empty(0))
    first_bin = 0
    first_extra_row = 0
    estimates = []
    for group, description in enumerate(described):
        bins = slice(first_bin, first_bin + description["bins"])
        first_bin = bins.stop
        of_group = {
            name: values[bins] if name in along_bin else values[group]
            for name, values in of_all_groups.items()
        }
        extra_rows = None
        if description["spare"] is not None:
            extra_rows = all_extra_rows[first_extra_row : first_extra_row + description["spare"]]
            first_extra_row += description["spare"]
        estimates.append(_restore_estimate(description, of_group, extra_rows))
    return estimates


def _restore_estimate(
    description: Spec, arrays: dict[str, np.ndarray], extra_rows: np.ndarray | None
) -> Estimate:
    """One group's estimate, from its share of the arrays and its rows of any extra draws."""
    model = from_spec(description["log_hazard"])
    centre = _joined_parameters(model, arrays, suffix="")
    if centre.shape != (model.size,):
        raise ValueError("the coefficients do not match the terms")

    covariance = None
    if "covariance" in arrays:
        solver_order = np.argsort(_stored_order(model))
        covariance = arrays["covariance"][np.ix_(solver_order, solver_order)]

    extra_log_rho = None
    extra_draws = None
    if extra_rows is not None:
        extra_log_rho, extra_draws = np.hsplit(extra_rows, [len(model.axes)])

    optional = {name: arrays.get(name) for name in _OPTIONAL_FIELDS}
    for name in _FIELDS_OF_SOME_GROUPS:
        if name in arrays and np.isnan(arrays[name]).any():
            optional[name] = None

    return Estimate(
        model,
        centre=centre,
        draws=_joined_parameters(model, arrays, suffix="_draws"),
        log_rho=arrays["log_rho"],
        log_rho_draws=arrays["log_rho_draws"],
        ed=float(arrays["ed"]),
        deviance=float(arrays["deviance"]),
        aic=float(arrays["aic"]),
        bic=float(arrays["bic"]),
        covariance=covariance,
        diagnostics=description["doubts"],
        extra_draws=extra_draws,
        extra_log_rho=extra_log_rho,
        sums=_restore_people_sums(arrays),
        term_ed=optional["term_ed"],
        trend_score=optional["trend_score"],
        trend_variance=optional["trend_variance"],
        beta_quantiles=optional["beta_quantiles"],
        seen=_restore_recorded_counts(arrays),
        step_offsets=optional["step_offsets"],
    )


def _joined_parameters(model: LogHazard, arrays: dict[str, np.ndarray], suffix: str) -> np.ndarray:
    """The three saved pieces as one array (..., parameter), in the solver's order."""
    pieces = [model.surface.flatten(arrays[f"coefficients{suffix}"])]
    for name in ("beta", "effects"):
        if name in arrays:
            pieces.append(arrays[name + suffix])
    return np.ascontiguousarray(np.concatenate(pieces, axis=-1))


def _restore_people_sums(arrays: dict[str, np.ndarray]) -> PeopleSums | None:
    saved = {name: arrays[name] for name in NAMES["PeopleSums"] if name in arrays}
    return restored("PeopleSums", saved) if saved else None


def _restore_recorded_counts(arrays: dict[str, np.ndarray]) -> RecordedCounts | None:
    saved = {name: arrays[name] for name in NAMES["Seen"] if name in arrays}
    return restored("Seen", saved) if saved else None

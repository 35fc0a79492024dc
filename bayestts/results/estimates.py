"""Estimates and sampler statistics as the arrays of a saved fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from .._saved_names import NAMES, restored, saved_fields
from ..inference.causes import Solution
from ..inference.estimate import Estimate
from ..terms.log_hazard import LogHazard, from_spec, to_spec
from ..terms.surfaces import Surface

STATISTICS = ("diverging", "energy", "lp", "tree_depth", "n_steps", "step_size")
_EXTRA_DIMS = {
    "log_entrants": ("chain", "draw", "open_u"),
    "open_at_risk": ("u", "s"),
    "supported": ("u", "s"),
    **dict.fromkeys(STATISTICS, ("run", "chain", "draw")),
}
# Of an estimate's optional arrays and its ``PeopleSums`` or ``Seen``.
# Those along ``bin`` have each group's bins with exposure in turn.
_ARRAY_DIMS = {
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
_NUMBERS = ("ed", "deviance", "aic", "bic")
_OPTIONAL = ("term_ed", "trend_score", "trend_variance", "beta_quantiles", "step_offsets")
_OF_SOLUTION = ("log_entrants", "open_at_risk", "supported")


def store_extras(extras: list[dict[str, np.ndarray]]) -> xr.Dataset:
    stacked = {name: np.array([one[name] for one in extras]) for name in extras[0]}
    return xr.Dataset({name: (("group", *_EXTRA_DIMS[name]), x) for name, x in stacked.items()})


def restore_extras(arrays: xr.Dataset, group: int) -> dict[str, np.ndarray]:
    return {str(name): array.values[group] for name, array in arrays.items()}


def store_solutions(solutions: Sequence[Solution]) -> xr.Dataset:
    """All but their estimates."""
    own = [_present({name: getattr(x, name) for name in _OF_SOLUTION}) for x in solutions]
    return store_extras([x.statistics | more for x, more in zip(solutions, own, strict=True)])


def restore_solution(estimates: Sequence[Estimate], arrays: xr.Dataset, group: int) -> Solution:
    found = restore_extras(arrays, group)
    own = {name: found.pop(name, None) for name in _OF_SOLUTION}
    return Solution(list(estimates), statistics=found, **own)


def _present(arrays: dict[str, Any]) -> dict[str, np.ndarray]:
    return {name: x for name, x in arrays.items() if x is not None}


def _optional_arrays(estimate: Estimate) -> dict[str, np.ndarray]:
    sums = saved_fields(kept) if (kept := estimate.sums or estimate.seen) else {}
    return _present({name: getattr(estimate, name) for name in _OPTIONAL} | sums)


def coefficient_dims(surface: Surface) -> tuple[str, ...]:
    return ("u_basis", "s_basis") if len(surface.shape) == 2 else ("basis",)


def _stored_order(model: LogHazard) -> np.ndarray:
    """Saved covariances follow the saved coefficients row by row, not the solver's order."""
    order = np.arange(model.size)
    return np.append(
        model.surface.unflatten(order[: model.surface.size]), order[model.surface.size :]
    )


def store_estimates(estimates: Sequence[Estimate]) -> tuple[list[Any], xr.Dataset]:
    """One cause's estimates in all groups: their description and their arrays."""

    def stack(name: str) -> np.ndarray:
        return np.array([getattr(estimate, name) for estimate in estimates])

    model = estimates[0].log_hazard
    arrays: dict[str, Any] = {name: ("group", stack(name)) for name in _NUMBERS}
    for field, suffix, lead in (("centre", "", ()), ("draws", "_draws", ("chain", "draw"))):
        coefficients, *rest = np.split(stack(field), [model.beta.start, model.beta.stop], axis=-1)
        dims = "group", *lead
        shaped = model.surface.unflatten(coefficients)
        arrays[f"coefficients{suffix}"] = (*dims, *coefficient_dims(model.surface)), shaped
        arrays[f"log_rho{suffix}"] = (*dims, "axis"), stack(f"log_rho{suffix}")
        for name, dim, values in zip(("beta", "effects"), ("term", "effect"), rest, strict=True):
            if values.shape[-1] or (name == "effects" and model.has_smoothed_terms):
                arrays[name + suffix] = (*dims, dim), values
    pairs = [(x.extra_log_rho, x.extra_draws) for x in estimates]
    if spares := [np.hstack([a, b]) for a, b in pairs if a is not None and b is not None]:
        arrays["spare_draws"] = ("spare", "axis_or_parameter"), np.vstack(spares)
    if estimates[0].covariance is not None:
        order = _stored_order(model)
        covariance = stack("covariance")[:, order][:, :, order]
        arrays["covariance"] = ("group", "parameter", "parameter_2"), covariance
    optional = [*map(_optional_arrays, estimates)]
    for name, one in {k: x for own in optional for k, x in own.items()}.items():
        join = np.concatenate if _ARRAY_DIMS[name][0] == "bin" else np.stack
        arrays[name] = _ARRAY_DIMS[name], join([own.get(name, np.nan * one) for own in optional])
    coords = {"axis": list(model.axes), "term": list(model.linear.names)}
    described = [
        {
            "log_hazard": to_spec(x.log_hazard),
            "doubts": x.diagnostics,
            "spare": None if x.extra_draws is None else len(x.extra_draws),
            "bins": 0 if x.sums is None else len(x.sums.log_exposure),
        }
        for x in estimates
    ]
    return described, xr.Dataset(arrays, {name: x for name, x in coords.items() if x})


def restore_estimates(described: list[Any], arrays: xr.Dataset) -> list[Estimate]:
    values = {str(name): array.values for name, array in arrays.items()}
    spares, used = values.pop("spare_draws", np.empty(0)), 0
    ends, results = np.cumsum([0, *(own["bins"] for own in described)]), []
    for group, own in enumerate(described):
        model, bins = from_spec(own["log_hazard"]), slice(*ends[group : group + 2])
        found = {
            name: x[bins if arrays[name].dims[0] == "bin" else group] for name, x in values.items()
        }
        for suffix in ("", "_draws"):
            parts = [model.surface.flatten(found[f"coefficients{suffix}"])]
            parts += [found[x + suffix] for x in ("beta", "effects") if x in found]
            found[f"parameters{suffix}"] = np.ascontiguousarray(np.concatenate(parts, axis=-1))
        for name in "beta_quantiles", "step_offsets":
            if np.isnan(found.get(name, 0)).any():  # only other groups have them
                del found[name]
        if found["parameters"].shape != (model.size,):
            raise ValueError("the coefficients do not match the terms")
        extra_log_rho = extra_draws = None
        if own["spare"] is not None:
            extra_log_rho, extra_draws = np.hsplit(
                spares[used : used + own["spare"]], [len(model.axes)]
            )
            used += own["spare"]
        plain: dict[str, Any] = {name: float(found[name]) for name in _NUMBERS}
        plain |= {name: found.get(name) for name in _OPTIONAL}
        if "covariance" in found:
            back = np.argsort(_stored_order(model))
            plain["covariance"] = found["covariance"][np.ix_(back, back)]
        for field, kind in ("sums", "PeopleSums"), ("seen", "Seen"):
            if sums := {name: found[name] for name in NAMES[kind] if name in found}:
                plain[field] = restored(kind, sums)
        results.append(
            Estimate(
                model,
                centre=found["parameters"],
                draws=found["parameters_draws"],
                log_rho=found["log_rho"],
                log_rho_draws=found["log_rho_draws"],
                diagnostics=own["doubts"],
                extra_draws=extra_draws,
                extra_log_rho=extra_log_rho,
                **plain,
            )
        )
    return results

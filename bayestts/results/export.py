"""A fit as the groups of an ArviZ container."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..inference.estimate import Estimate
from ..terms.basis import FLAT
from ..terms.log_hazard import LogHazard
from ..terms.surfaces import Surface, Tensor
from .estimates import STATISTICS
from .predictive import Predicted

Layout = dict[str, Any]
# The graph's ``linear_knots`` is standard normal, so only a fit's draws ever come near this.
LINEAR_KNOTS = 100.0


def _coefficient_layout(
    surfaces: Sequence[Surface], causes: Sequence[Any] | None
) -> dict[str, Any]:
    """The dimensions of ``coefficients``, in order, with their labels.

    Causes whose surfaces differ in shape follow each other along one dimension.
    """
    first = surfaces[0]
    if causes is not None and any(surface.shape != first.shape for surface in surfaces):
        named = zip(causes, surfaces, strict=True)
        labels = [f"{c}: {', '.join(map(str, i))}" for c, x in named for i in np.ndindex(x.shape)]
        return {"coefficient": labels}
    layout: dict[str, Any] = {} if causes is None else {"cause": causes}
    if not isinstance(first, Tensor):
        return layout | {"basis": np.arange(first.size)}
    axes = {"u_basis": first.u, "s_basis": first.s}
    return layout | {name: np.arange(axis.size) for name, axis in axes.items() if axis != FLAT}


def layouts(
    models: Sequence[LogHazard], causes: Sequence[Any] | None, prefix: str = ""
) -> dict[str, Layout]:
    """By variable, the dimensions and labels that the PyMC graph and ``to_arviz`` share.

    ``models`` are by cause. A variable that they do not need has a dimension without labels.
    """
    lead: Layout = {} if causes is None else {"cause": causes}
    named = zip([""] if causes is None else [f"{cause}: " for cause in causes], models, strict=True)
    found = {
        "coefficients": _coefficient_layout([model.surface for model in models], causes),
        "smoothing_sd": lead | {"axis": models[0].surface.axes},
        "term_sd": {"smoothed": [c + x for c, m in named for x in m.axes[len(m.surface.axes) :]]},
        "beta": lead | {"term": [*dict.fromkeys(x for m in models for x in m.linear.names)]},
    }
    return {
        name: {(dim if dim == "cause" else prefix + dim): x for dim, x in layout.items()}
        for name, layout in found.items()
    }


def beta_columns(model: LogHazard, terms: Sequence[str]) -> np.ndarray:
    """A model's linear effects times this are those of ``terms``, with 0 for any that it lacks."""
    return np.equal.outer(np.array(model.linear.names, object), np.array(terms, object)) * 1.0


def variables(
    groups: Sequence[Sequence[Estimate]],
    lead: Layout,
    causes: Sequence[Any] | None,
    prefix: str = "",
) -> xr.Dataset:
    """Estimates by group and cause as the PyMC graph's variables. ``lead`` labels any groups."""
    forms = layouts([x.log_hazard for x in groups[0]], causes, prefix)
    pooled = groups[0][0].log_hazard.pooling is not None
    parts: dict[str, list[np.ndarray]] = {name: [] for name in (*forms, "entries")}
    for estimate in (x for group in groups for x in group):
        surface = estimate.log_hazard.surface
        parts["coefficients"].append(surface.unflatten(estimate.draws[..., : surface.size]))
    for together in zip(*groups, strict=True) if pooled else ([x] for own in groups for x in own):
        first, model = together[0], together[0].log_hazard
        sds, walks = model.to_sd(first.log_rho_draws), len(model.surface.axes)
        parts["smoothing_sd"].append(sds[..., :walks])
        parts["term_sd"].append(sds[..., walks:])
        terms = forms["beta"][f"{prefix}term"]
        parts["beta"].append(first.draws[..., model.beta] @ beta_columns(model, terms))
        parts["entries"].append(_entries(together))

    shape = groups[0][0].draws.shape[:2]
    result = xr.Dataset(coords=draw_coords(shape))
    for name, arrays in parts.items():
        values = np.concatenate([x.reshape(*shape, x[0, 0].size) for x in arrays], axis=-1)
        layout = {f"{prefix}entry": range(values.shape[-1])}
        if name in forms:
            layout = ({} if pooled and name != "coefficients" else lead) | forms[name]
        if values.size:
            values = values.reshape(*shape, *map(len, layout.values()))
            result = result.assign_coords({dim: list(x) for dim, x in layout.items()})
            result[prefix + name] = ("chain", "draw", *layout), values
    return result


def _entries(together: Sequence[Estimate]) -> np.ndarray:
    """The graph's free parameters for one group, or for several that are pooled."""
    model = together[0].log_hazard
    entries = model.to_eigen(together[0].draws)
    if model.extension:
        entries = entries[..., : model.extension[1].start]
    if model.pooling:
        term, place, _ = model.pooling
        entries[..., term.entries] -= entries[..., place]
        entries = np.dstack([entries, *(x.draws[..., place] for x in together[1:])])
    return entries


def count_groups(
    parts: list[Predicted], name: str, coords: dict[str, Any], shape: tuple[int, int], seed: int
) -> dict[str, xr.Dataset]:
    """The observed, replicated and log-likelihood groups, along one dimension ``bin``."""
    rng = np.random.default_rng([seed, 2])
    observed = np.concatenate([part.observed for part in parts])
    if (observed == np.rint(observed)).all():
        observed = observed.astype(np.int64)
    bins = {"bin": np.arange(len(observed)), **{k: ("bin", x) for k, x in coords.items()}}

    def by_draw(arrays: list[np.ndarray]) -> xr.Dataset:
        values = np.concatenate(arrays, axis=1).reshape(*shape, -1)
        return xr.Dataset({name: (("chain", "draw", "bin"), values)}, bins | draw_coords(shape))

    return {
        "observed_data": xr.Dataset({name: ("bin", observed)}, bins),
        "posterior_predictive": by_draw([rng.poisson(part.means) for part in parts]),
        "log_likelihood": by_draw([part.log_likelihood() for part in parts]),
    }


def draw_coords(shape: tuple[int, int]) -> dict[str, np.ndarray]:
    return {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}


def sample_stats(runs: list[dict[str, np.ndarray]], shape: tuple[int, int]) -> xr.Dataset:
    """The statistics of separate runs, as those of one sampler over the whole model.

    The runs are independent, so their energies and log-densities add up. Draws from the
    Laplace approximation have no trajectories, and so none that diverged.
    """
    dims = "chain", "draw"
    if "diverging" not in runs[0]:
        return xr.Dataset({"diverging": (dims, np.zeros(shape, dtype=bool))}, draw_coords(shape))
    rules: dict[str, Any] = {"diverging": np.any, "tree_depth": np.max, "step_size": np.min}
    merged = {
        name: (dims, rules.get(name, np.sum)(np.concatenate([run[name] for run in runs]), axis=0))
        for name in STATISTICS
    }
    return xr.Dataset(merged, draw_coords(shape))

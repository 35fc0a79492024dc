"""A fit as the groups of an ArviZ container."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..data.table import Table
from ..smoothing.basis import FLAT
from ..smoothing.priors import to_sd
from ..smoothing.surfaces import Surface, Tensor
from . import arviz_bridge
from .fitted import STATISTICS, Fitted
from .predictive import Predicted, predicted
from .queries import require_draws


def coefficient_layout(surfaces: Sequence[Surface], causes: Sequence[Any] | None) -> dict[str, Any]:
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


def packed(
    surfaces: Sequence[Surface], vectors: list[np.ndarray], layout: dict[str, Any]
) -> np.ndarray:
    """Each cause's (..., size) coefficient vectors as one array in ``layout``."""
    lead = vectors[0].shape[:-1]
    rows = [s.unflatten(x).reshape(*lead, s.size) for s, x in zip(surfaces, vectors, strict=True)]
    return np.concatenate(rows, axis=-1).reshape(*lead, *map(len, layout.values()))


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


def _posterior(fitted: Fitted) -> xr.Dataset:
    table, surfaces = fitted.table, fitted.surfaces
    layout = coefficient_layout(surfaces, table.coords()["cause"])
    coords = {**layout, **draw_coords(fitted.draw_shape), "axis": list(surfaces[0].axes)}
    arrays: dict[str, list[np.ndarray]] = {"coefficients": [], "smoothing_sd": [], "beta": []}
    for solution in fitted.solutions:
        pairs = list(zip(surfaces, solution.estimates, strict=True))
        vectors = [estimate.draws[..., : surface.size] for surface, estimate in pairs]
        arrays["coefficients"].append(packed(surfaces, vectors, layout))
        arrays["smoothing_sd"].append(np.stack([to_sd(s, e.log_rho_draws) for s, e in pairs], 2))
        arrays["beta"].append(np.stack([e.draws[..., s.size :] for s, e in pairs], 2))
    dims = {"coefficients": tuple(layout), "smoothing_sd": ("cause", "axis")}
    if fitted.terms:
        dims["beta"], coords["term"] = ("cause", "term"), list(fitted.terms)
    variables = {
        name: table.labelled(np.stack(arrays[name], 2), ("chain", "draw", "group", *own), **coords)
        for name, own in dims.items()
    }
    return xr.Dataset(variables).reset_coords(drop=True)


def bin_labels(table: Table) -> dict[str, np.ndarray]:
    """The group, cause, u and s of every bin with exposure, for each cause."""
    exposed = np.broadcast_to(table.fitted_exposure[:, None] > 0, table.events.shape)
    known = table.coords() | table.grid.coords()
    places = zip(("group", "cause", "u", "s"), np.nonzero(exposed), strict=True)
    return {name: known[name][place] for name, place in places if name in known}


def hazard_container(fitted: Fitted) -> Any:
    shape = require_draws(fitted)
    parts = [part for group in range(len(fitted.solutions)) for part in predicted(fitted, group)]
    return arviz_bridge.container(
        {
            "posterior": _posterior(fitted),
            "sample_stats": sample_stats([x.extras for x in fitted.solutions], shape),
            **count_groups(parts, "events", bin_labels(fitted.table), shape, fitted.seed),
        }
    )

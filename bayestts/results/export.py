"""A fit as the groups of an ArviZ container, for hazard models and PCLMs alike."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from .._types import Coords
from ..inference.estimate import Estimate
from ..io.columns import label_array
from .estimates import FLAGS, STATISTICS
from .predictive import Predicted
from .variables.layouts import Layout, Layouts, Owners, beta_columns, shape_of

# The attribute by which a posterior says that it is a fit's own, and not a sampler's.
MADE_BY = {"inference_library": "bayestts"}
# With a fit's seed, this number picks the random stream of the replicated counts.
REPLICATES_STREAM = 2

# One cause's estimates in the groups that share their sds and effects: one group, or all.
Pool = Sequence[Estimate]


def pools_of(groups: Sequence[Sequence[Estimate]]) -> list[Pool]:
    """Arrange estimates by group and cause as the graph has its log-hazards."""
    if groups[0][0].log_hazard.pooling is not None:
        return list(zip(*groups, strict=True))
    return [[estimate] for group in groups for estimate in group]


def variables(groups: Sequence[Sequence[Estimate]], owners: Owners) -> xr.Dataset:
    """Return the draws of estimates by group and cause as the PyMC graph's variables."""
    pools = pools_of(groups)
    layouts = Layouts.of([pool[0].log_hazard for pool in pools], owners)
    coefficients = []
    for group in groups:
        for estimate in group:
            surface = estimate.log_hazard.surface
            coefficients.append(surface.unflatten(estimate.draws[..., : surface.size]))

    smoothing_sds = []
    term_sds = []
    betas = []
    for estimate, *_ in pools:
        log_hazard = estimate.log_hazard
        sds = log_hazard.to_sd(estimate.log_rho_draws)
        surface_count = len(log_hazard.surface.axes)
        smoothing_sds.append(sds[..., :surface_count])
        term_sds.append(sds[..., surface_count:])
        linear_effects = estimate.draws[..., log_hazard.beta]
        betas.append(linear_effects @ beta_columns(log_hazard, layouts.linear_terms))

    dataset = xr.Dataset(coords=draw_coords(groups[0][0].draws.shape[:2]))
    for name, draws, layout in [
        ("coefficients", coefficients, layouts.coefficients),
        ("smoothing_sd", smoothing_sds, layouts.smoothing_sd),
        ("term_sd", term_sds, layouts.term_sd),
        ("beta", betas, layouts.beta),
        ("entries", [entries_of(pool) for pool in pools], layouts.entries),
    ]:
        dataset = with_variable(dataset, owners.prefix + name, draws, layout)
    return dataset


def with_variable(
    dataset: xr.Dataset, name: str, arrays: Sequence[np.ndarray], layout: Layout
) -> xr.Dataset:
    """Add a variable that holds the ``arrays`` (chain, draw, ...) in turn, unless it is empty."""
    draw_shape = arrays[0].shape[:2]
    flat = [array.reshape(*draw_shape, array[0, 0].size) for array in arrays]
    joined = np.concatenate(flat, axis=-1)
    if not joined.size:
        return dataset
    dataset = dataset.assign_coords({dim: label_array(labels) for dim, labels in layout.items()})
    dataset[name] = ("chain", "draw", *layout), joined.reshape(*draw_shape, *shape_of(layout))
    return dataset


def entries_of(pool: Pool) -> np.ndarray:
    """Return one cause's draws as the graph's ``entries``, for one group or several pooled ones.

    The graph has the common surface and then every group's departure, whereas a group's estimate
    has its departure both in its surface and as a term. What ``extend`` added is no entry.
    """
    log_hazard = pool[0].log_hazard
    entries = log_hazard.to_eigen(pool[0].draws)
    if log_hazard.extension is not None:
        _, extension, _ = log_hazard.extension
        entries = entries[..., : extension.start]
    if log_hazard.pooling is not None:
        term, departure, _ = log_hazard.pooling
        # The first group's surface less its departure is the common one. ``term.entries`` are
        # the places in the surface that a departure moves.
        entries[..., term.entries] -= entries[..., departure]
        other_departures = [estimate.draws[..., departure] for estimate in pool[1:]]
        entries = np.dstack([entries, *other_departures])
    return entries


def count_groups(
    predictions: Sequence[Predicted],
    name: str,
    labels: Mapping[str, np.ndarray],
    shape: tuple[int, int],
    seed: int,
) -> dict[str, xr.Dataset]:
    """Return the groups of observed counts, replicated counts and log-likelihoods.

    Each has one variable of this ``name``, with the bins of all ``predictions`` in turn along the
    dimension ``bin``. ``labels`` describe those bins, and ``shape`` is (chains, draws).
    """
    observed = np.concatenate([prediction.observed for prediction in predictions])
    if (observed == np.rint(observed)).all():
        observed = observed.astype(np.int64)
    bin_coords: Coords = {"bin": np.arange(len(observed))}
    for label_name, values in labels.items():
        bin_coords[label_name] = "bin", values

    def by_draw_and_bin(arrays: list[np.ndarray]) -> xr.Dataset:
        values = np.concatenate(arrays, axis=1).reshape(*shape, -1)
        coords = bin_coords | draw_coords(shape)
        return xr.Dataset({name: (("chain", "draw", "bin"), values)}, coords)

    rng = np.random.default_rng([seed, REPLICATES_STREAM])
    replicates = by_draw_and_bin([rng.poisson(prediction.means) for prediction in predictions])
    log_likelihood = by_draw_and_bin([prediction.log_likelihood() for prediction in predictions])
    return {
        "observed_data": xr.Dataset({name: ("bin", observed)}, bin_coords),
        "posterior_predictive": replicates,
        "log_likelihood": log_likelihood,
    }


def draw_coords(shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """Return the labels of the chains and the draws, given how many there are of each."""
    return {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}


def sample_stats(runs: Sequence[dict[str, np.ndarray]], shape: tuple[int, int]) -> xr.Dataset:
    """Return the statistics of separate runs, as those of one sampler over the whole model.

    Each of the ``runs`` has arrays (run, chain, draw).

    The runs are independent, so their energies, log-densities and steps add up. Of the other
    statistics the worst is taken. Draws from the Laplace approximation have no trajectories, and so
    none that diverged.
    """
    dims = "chain", "draw"
    if "diverging" not in runs[0]:
        return xr.Dataset({"diverging": (dims, np.zeros(shape, dtype=bool))}, draw_coords(shape))
    merged = {}
    for name in STATISTICS:
        if name not in runs[0]:  # an older file lacks it
            continue
        by_run = np.concatenate([run[name] for run in runs])
        merged[name] = dims, _merge_over_runs(name, by_run)
    return xr.Dataset(merged, draw_coords(shape))


def _merge_over_runs(statistic: str, by_run: np.ndarray) -> np.ndarray:
    if statistic in FLAGS:
        return np.any(by_run, axis=0)
    if statistic == "tree_depth":
        return by_run.max(axis=0)
    if statistic == "step_size":
        return by_run.min(axis=0)
    return by_run.sum(axis=0)

"""A fit as the groups of an ArviZ container, for hazard models and PCLMs alike.

The variables have the names, dimensions and labels that they have in the PyMC graph, so that PyMC's
own functions can take a fit's draws. The graph reads its layouts from here too.
"""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from .._types import Coords
from ..inference.estimate import Estimate
from ..io.columns import Label
from ..terms.basis import FLAT
from ..terms.log_hazard import LogHazard
from ..terms.surfaces import Surface, Tensor
from .estimates import STATISTICS
from .predictive import Predicted

Labels = Sequence[Label] | np.ndarray
# A variable's dimensions, in order, each with its labels.
Layout = dict[str, Labels]

# The attribute of an exported posterior that holds ``describe_time_scales``.
TIME_SCALES = "time_scales"
# With a fit's seed, this number picks the random stream of the replicated counts.
REPLICATES_STREAM = 2


@dataclass(frozen=True)
class Layouts:
    """The layout of each of the graph's variables that has labels.

    ``coefficients`` are the surfaces' spline coefficients. The ``entries`` are all the parameters
    in the penalties' eigenbasis, where their priors are independent normals. ``z`` is the
    surfaces' entries over their prior sds. ``smoothing_sd`` and ``term_sd`` are the smoothing sds
    of the surfaces and of the other terms.


    ``linear_terms`` are the labels of ``beta``'s last dimension: the linear terms of all causes. A
    variable that the model does not need has a dimension without labels.
    """

    coefficients: Layout
    z: Layout
    smoothing_sd: Layout
    term_sd: Layout
    beta: Layout
    linear_terms: list[str]


def shape_of(layout: Layout) -> tuple[int, ...]:
    return tuple(len(labels) for labels in layout.values())


def variable_layouts(
    log_hazards: Sequence[LogHazard],
    *,
    group_layout: Layout,
    causes: Labels | None,
    pooled: bool,
    prefix: str,
) -> Layouts:
    """Return the layouts for a model with these ``log_hazards`` by cause.

    ``group_layout`` is empty without groups, and a PCLM has no ``causes``. Groups that are
    ``pooled`` have their own coefficients, and share all else. The ``prefix`` goes before the names
    of the dimensions other than group and cause.
    """
    unless_pooled = {} if pooled else group_layout
    cause_layout: Layout = {} if causes is None else {"cause": causes}
    surfaces = [log_hazard.surface for log_hazard in log_hazards]
    coefficient_layout = _coefficient_layout(surfaces, causes, prefix)

    smoothed_terms = []
    for place, log_hazard in enumerate(log_hazards):
        of_cause = "" if causes is None else f"{causes[place]}: "
        term_axes = log_hazard.axes[len(log_hazard.surface.axes) :]
        smoothed_terms += [of_cause + axis for axis in term_axes]
    all_names = [name for log_hazard in log_hazards for name in log_hazard.linear.names]
    linear_terms = list(dict.fromkeys(all_names))

    return Layouts(
        coefficients={**group_layout, **coefficient_layout},
        z={**unless_pooled, **coefficient_layout},
        smoothing_sd={**unless_pooled, **cause_layout, f"{prefix}axis": surfaces[0].axes},
        term_sd={**unless_pooled, f"{prefix}smoothed": smoothed_terms},
        beta={**unless_pooled, **cause_layout, f"{prefix}term": linear_terms},
        linear_terms=linear_terms,
    )


def _coefficient_layout(surfaces: Sequence[Surface], causes: Labels | None, prefix: str) -> Layout:
    """Return the layout of one group's coefficients.

    Causes whose surfaces differ in shape follow each other along one dimension.
    """
    first = surfaces[0]
    if causes is not None and any(surface.shape != first.shape for surface in surfaces):
        labels = []
        for cause, surface in zip(causes, surfaces, strict=True):
            for index in np.ndindex(surface.shape):
                labels.append(f"{cause}: {', '.join(map(str, index))}")
        return {f"{prefix}coefficient": labels}

    layout: Layout = {} if causes is None else {"cause": causes}
    if isinstance(first, Tensor):
        for name, axis in {"u_basis": first.u, "s_basis": first.s}.items():
            if axis != FLAT:
                layout[prefix + name] = np.arange(axis.size)
    else:
        layout[f"{prefix}basis"] = np.arange(first.size)
    return layout


def beta_columns(log_hazard: LogHazard, terms: Sequence[str]) -> np.ndarray:
    """Return the matrix of 0 and 1 that places a log-hazard's linear effects among the ``terms``.

    Its effects times this are those of the ``terms``, with 0 for any that it lacks.
    """
    names = np.array(log_hazard.linear.names, object)
    return np.equal.outer(names, np.array(terms, object)).astype(float)


def describe_time_scales(log_hazards: Iterable[LogHazard]) -> str:
    """Say in JSON where the splines of s lie, which the draws of their coefficients do not show.

    Each log-hazard has the c of ``log(s + c)``, which is null for equally spaced knots, and the end
    of any first step with a level of its own.
    """
    axes = [log_hazard.surface.s for log_hazard in log_hazards]
    return json.dumps([{"shift": axis.shift, "peak": axis.peak} for axis in axes])


def variables(
    groups: Sequence[Sequence[Estimate]],
    group_layout: Layout,
    causes: Labels | None,
    prefix: str = "",
) -> xr.Dataset:
    """Return the draws of estimates by group and cause as the PyMC graph's variables."""
    pooled = groups[0][0].log_hazard.pooling is not None
    layouts = variable_layouts(
        [estimate.log_hazard for estimate in groups[0]],
        group_layout=group_layout,
        causes=causes,
        pooled=pooled,
        prefix=prefix,
    )
    estimates = [estimate for group in groups for estimate in group]
    coefficients = []
    for estimate in estimates:
        surface = estimate.log_hazard.surface
        coefficients.append(surface.unflatten(estimate.draws[..., : surface.size]))

    # A pool has one cause's estimates in the groups that share their sds and effects.
    pools: list[Sequence[Estimate]] = [[estimate] for estimate in estimates]
    if pooled:
        pools = list(zip(*groups, strict=True))
    smoothing_sds = []
    term_sds = []
    betas = []
    for pool in pools:
        log_hazard = pool[0].log_hazard
        sds = log_hazard.to_sd(pool[0].log_rho_draws)
        surface_count = len(log_hazard.surface.axes)
        smoothing_sds.append(sds[..., :surface_count])
        term_sds.append(sds[..., surface_count:])
        linear_effects = pool[0].draws[..., log_hazard.beta]
        betas.append(linear_effects @ beta_columns(log_hazard, layouts.linear_terms))
    entries = [_entries(pool) for pool in pools]
    entry_layout: Layout = {f"{prefix}entry": range(sum(draws.shape[-1] for draws in entries))}

    dataset = xr.Dataset(coords=draw_coords(estimates[0].draws.shape[:2]))
    for name, draws, layout in [
        ("coefficients", coefficients, layouts.coefficients),
        ("smoothing_sd", smoothing_sds, layouts.smoothing_sd),
        ("term_sd", term_sds, layouts.term_sd),
        ("beta", betas, layouts.beta),
        ("entries", entries, entry_layout),
    ]:
        dataset = _with_variable(dataset, prefix + name, draws, layout)
    return dataset


def _with_variable(
    dataset: xr.Dataset, name: str, arrays: Sequence[np.ndarray], layout: Layout
) -> xr.Dataset:
    """Add a variable that holds the ``arrays`` (chain, draw, ...) in turn, unless it is empty."""
    draw_shape = arrays[0].shape[:2]
    flat = [array.reshape(*draw_shape, array[0, 0].size) for array in arrays]
    joined = np.concatenate(flat, axis=-1)
    if not joined.size:
        return dataset
    dataset = dataset.assign_coords({dim: list(labels) for dim, labels in layout.items()})
    dataset[name] = ("chain", "draw", *layout), joined.reshape(*draw_shape, *shape_of(layout))
    return dataset


def _entries(pool: Sequence[Estimate]) -> np.ndarray:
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
        by_run = np.concatenate([run[name] for run in runs])
        merged[name] = dims, _merge_over_runs(name, by_run)
    return xr.Dataset(merged, draw_coords(shape))


def _merge_over_runs(statistic: str, by_run: np.ndarray) -> np.ndarray:
    if statistic == "diverging":
        return np.any(by_run, axis=0)
    if statistic == "tree_depth":
        return by_run.max(axis=0)
    if statistic == "step_size":
        return by_run.min(axis=0)
    return by_run.sum(axis=0)

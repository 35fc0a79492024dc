"""The models as generative PyMC graphs: what users read and extend, and what NUTS samples."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from .._errors import DataError
from .._numbers import batches
from ..inference.algebra.newton import Mode
from ..inference.causes import JointFit
from ..likelihoods.incomplete import IncompleteLikelihood
from ..likelihoods.open_group import OpenGroup
from ..likelihoods.poisson import PoissonLikelihood
from ..likelihoods.steps import StepsLikelihood
from ..results.export import LINEAR_KNOTS, Layout
from .likelihoods import (
    Counts,
    Pick,
    event_counts,
    grouped_counts,
    incomplete_events,
    merge_open_group,
    observe,
    open_ratio,
    with_steps,
)
from .priors import declare, log_hazard_priors, record
from .terms import on_grid, units

Extend = Callable[[Any], Any]


def modes_of(fits: Sequence[JointFit]) -> tuple[list[Mode], list[tuple[OpenGroup, Mode]]]:
    """The ``modes`` and ``entrants`` of ``hazard_model``."""
    openings = [x.opening for fit in fits for x in fit.problems if x.opening]
    entrants = [x.mode for fit in fits for x in fit.entrants]
    modes = [x.polish(x.mode.log_rho) for fit in fits for x in fit.smoothers]
    return modes, list(zip(openings, entrants, strict=True))


def pclm_model(mode: Mode) -> pm.Model:
    with pm.Model(model=None) as model:
        _grouped_counts("counts", [mode], {}, "")
    return model


def hazard_model(
    modes: Sequence[Mode],
    layout: Layout,
    entrants: Sequence[tuple[OpenGroup, Mode]] = (),
    background: np.ndarray | None = None,
    linear: Sequence[PoissonLikelihood] = (),
    extend: Extend | None = None,
) -> pm.Model:
    """The model whose ``modes`` are by group and cause, or by cause if the groups are pooled.

    ``layout`` labels the log-hazard's dimensions, of (group, cause, u, s). ``entrants`` are by
    group, and ``background`` has the population's expected deaths in the observed bins.

    Where the data chose a time scale, ``linear`` has the likelihoods without that choice. The
    variable ``linear_knots`` switches to them, for the draws of a fit that did not make it.
    """
    lead = {dim: x for dim, x in layout.items() if dim in ("group", "cause")}
    likelihoods = [
        x for own in zip(*(m.likelihood.groups for m in modes), strict=True) for x in own
    ]
    others: Sequence[Any] = linear or [None] * len(likelihoods)
    with pm.Model(model=None) as model:
        surfaces, betas = map(list, zip(*log_hazard_priors(modes, lead), strict=True))
        switch = pm.Normal("linear_knots") < LINEAR_KNOTS / 2 if linear else None
        pick = partial(pt.where, switch)
        etas = [
            on_grid(own.design, surface, other and other.design, pick)
            for own, surface, other in zip(likelihoods, surfaces, others, strict=True)
        ]
        log_hazard = record("log_hazard", etas, layout)
        if extend is not None:
            shape = len(etas), len(layout.get("u", [0])), len(layout["s"])
            extended = _extended(log_hazard, extend, layout).reshape(shape)
            etas = [extended[k] for k in range(len(etas))]
        for k, own in enumerate(likelihoods):
            if own.log_hazard.linear.size:  # from here on, as for the average person
                centre, scale = (x[own.n :] for x in units(own.log_hazard)[1:])
                etas[k], betas[k] = etas[k] + (centre * betas[k]).sum(), betas[k] * scale
        if entrants:
            by_group = {dim: x for dim, x in lead.items() if dim == "group"}
            curves = _grouped_counts("entrants", [x for _, x in entrants], by_group, "entrants_")
            count = len(etas) // len(curves)
            for k, ((opening, _), curve) in enumerate(zip(entrants, curves, strict=True)):
                own = slice(k * count, (k + 1) * count)
                ratios = map(open_ratio, likelihoods[own], betas[own], others[own], [pick] * count)
                etas[own] = merge_open_group(opening, curve, etas[own], [*ratios])
        causes = list(zip(likelihoods, etas, betas, others, strict=True))
        groups = [causes[own] for own in batches(len(causes), len(lead.get("cause", [0])))]
        if isinstance(likelihoods[0], IncompleteLikelihood):  # no visit is modelled, or drawn
            pm.Potential("events", sum(incomplete_events(group, pick) for group in groups))
        else:
            counts = [part for group in groups for part in _counts(group, pick)]
            observe("events", "bin", counts, background)
    return model


def _counts(causes: Sequence[tuple[Any, Any, Any, Any]], pick: Pick) -> list[Counts]:
    """One group's, by cause."""
    counts = [event_counts(*cause, pick) for cause in causes]
    return with_steps(counts, causes, pick) if isinstance(causes[0][0], StepsLikelihood) else counts


def _extended(log_hazard: Any, extend: Extend, layout: Layout) -> Any:
    result, shape = extend(log_hazard), declare(layout)["shape"]
    if getattr(result, "ndim", None) != len(shape):
        raise DataError(f"extend must return the log-hazard, a tensor of shape {shape}.")
    result = pt.broadcast_to(result, shape)
    record("extension", [result - log_hazard], layout)
    return result


def _grouped_counts(name: str, modes: Sequence[Mode], lead: Layout, prefix: str) -> list[Any]:
    """Add smooth log-rates that are observed through a composite link, and return them."""
    likelihoods = [x.likelihood.groups[0] for x in modes]
    pairs = log_hazard_priors(modes, lead, prefix)
    etas = [on_grid(x.design, entries) for x, (entries, _) in zip(likelihoods, pairs, strict=True)]
    observe(name, f"{prefix}bin", [*map(grouped_counts, likelihoods, etas)])
    return etas

"""The models as generative PyMC graphs: what users read and extend, and what NUTS samples.

A graph is built from the solver's modes. Each holds the data and the priors of one log-hazard, and
its position tells the sampler where to look. A graph ``for_sampler`` is in the form that
``sample()`` runs, and any other in the form that users get: see ``variables``.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc import Model
from pytensor.tensor import TensorVariable

from .._errors import DataError
from .._numbers import batches
from ..inference.algebra.newton import Mode
from ..inference.joint import JointFit
from ..likelihoods.incomplete import IncompleteLikelihood
from ..likelihoods.open_group import OpenGroup
from ..results.export import Layout, shape_of
from .likelihoods import (
    CauseHazard,
    event_counts,
    grouped_counts,
    incomplete_log_likelihood,
    merge_open_group,
    observe,
)
from .priors import LogHazardTensors, add_priors
from .variables import add_deterministic, new_model

# A user's function from the log-hazard (group, cause, u, s) to the one that the events follow.
Extend = Callable[[TensorVariable], TensorVariable]


class Entrants(NamedTuple):
    """One group's open last row of u, and the mode of the model of its people's ages at entry."""

    opening: OpenGroup
    mode: Mode


def modes_of(fits: Sequence[JointFit]) -> list[Mode]:
    """Return the exact mode of each cause in each fit, at the smoothing that the fit chose."""
    return [smoother.polish(smoother.mode.log_rho) for fit in fits for smoother in fit.smoothers]


def entrants_of(fits: Sequence[JointFit]) -> list[Entrants]:
    """Return the entrants of each group. Without an open group there are none."""
    openings = [problem.opening for fit in fits for problem in fit.problems if problem.opening]
    modes = [smoother.mode for fit in fits for smoother in fit.entrants]
    return [Entrants(opening, mode) for opening, mode in zip(openings, modes, strict=True)]


def pclm_model(mode: Mode, *, for_sampler: bool) -> Model:
    """Build the composite link model, ``counts ~ Poisson(sum over bins of exposure * rate)``."""
    with new_model(for_sampler) as model:
        _add_composite_link("counts", [mode], group_layout={}, prefix="")
    return model


def hazard_model(
    modes: Sequence[Mode],
    layout: Layout,
    *,
    for_sampler: bool,
    entrants: Sequence[Entrants] = (),
    background: np.ndarray | None = None,
    extend: Extend | None = None,
) -> Model:
    """Build the model of the cause-specific hazards.

    ``modes`` are by group and cause, or by cause alone if the groups are pooled. ``layout`` labels
    those of the dimensions (group, cause, u, s) that the log-hazard has. ``entrants`` are by group,
    and ``background`` has the population's expected deaths in the bins with time at risk.
    """
    group_layout = {"group": layout["group"]} if "group" in layout else {}
    causes = layout.get("cause")
    with new_model(for_sampler) as model:
        # sds ~ Exponential, entries | sds ~ Normal, and log_hazard = Bu A(entries) Bs'
        # The entries are the parameters in the penalties' eigenbasis.
        log_hazards = add_priors(modes, group_layout, causes)
        baseline = add_deterministic("log_hazard", [each.baseline for each in log_hazards], layout)
        if extend is not None:
            log_hazards = _apply_extension(extend, baseline, log_hazards, layout)

        # A person's log-hazard = the average person's + standardized covariates @ effects
        hazards = [_for_average_person(log_hazard) for log_hazard in log_hazards]
        cause_count = 1 if causes is None else len(causes)
        groups = [hazards[group] for group in batches(len(hazards), cause_count)]

        # An open group's hazard = sum over its ages of share(entrants, hazards) * hazard
        if entrants:
            groups = _merge_open_groups(groups, entrants, group_layout)

        # events ~ Poisson(sum over people of time at risk * hazard + background)
        _add_events(groups, background)
    return model


def _apply_extension(
    extend: Extend,
    baseline: TensorVariable,
    log_hazards: Sequence[LogHazardTensors],
    layout: Layout,
) -> list[LogHazardTensors]:
    """Pass the ``baseline`` through a user's function, and record its change as ``extension``."""
    shape = shape_of(layout)
    extended = extend(baseline)
    if getattr(extended, "ndim", None) != len(shape):
        raise DataError(f"extend must return the log-hazard, a tensor of shape {shape}.")
    extended = pt.broadcast_to(extended, shape)
    add_deterministic("extension", [extended - baseline], layout)

    row_count = len(layout["u"]) if "u" in layout else 1
    grids = extended.reshape((len(log_hazards), row_count, len(layout["s"])))
    return [replace(log_hazard, baseline=grids[k]) for k, log_hazard in enumerate(log_hazards)]


def _for_average_person(log_hazard: LogHazardTensors) -> CauseHazard:
    """Express a log-hazard in the standardized covariates that the likelihood holds.

    With ``x = centre + scale * standardized``, the effect of the centre joins the baseline, and the
    effects are multiplied by the scale.
    """
    likelihood = log_hazard.likelihood
    units = log_hazard.units
    baseline = log_hazard.baseline
    effects = log_hazard.effects
    if units.has_covariates:
        place = slice(likelihood.n, likelihood.log_hazard.size)
        baseline = baseline + (units.centre[place] * effects).sum()
        effects = effects * units.scale[place]
    return CauseHazard(likelihood=likelihood, log_hazard=baseline, effects=effects)


def _merge_open_groups(
    groups: Sequence[Sequence[CauseHazard]], entrants: Sequence[Entrants], group_layout: Layout
) -> list[list[CauseHazard]]:
    """Add the model of the ages at entry, and use it to average the hazards in the open group."""
    modes = [mode for _, mode in entrants]
    curves = _add_composite_link("entrants", modes, group_layout, prefix="entrants_")
    return [
        merge_open_group(opening, log_entrants, causes)
        for (opening, _), log_entrants, causes in zip(entrants, curves, groups, strict=True)
    ]


def _add_events(groups: Sequence[Sequence[CauseHazard]], background: np.ndarray | None) -> None:
    """Add the likelihood of the events, from the hazards by group and cause."""
    if isinstance(groups[0][0].likelihood, IncompleteLikelihood):
        # The visits are not modelled, so such events cannot be drawn and are no random variable.
        pm.Potential("events", sum(incomplete_log_likelihood(causes) for causes in groups))
    else:
        counts = [of_cause for causes in groups for of_cause in event_counts(causes)]
        observe("events", dim="bin", counts=counts, background=background)


def _add_composite_link(
    name: str, modes: Sequence[Mode], group_layout: Layout, prefix: str
) -> list[TensorVariable]:
    """Add smooth log-rates that are observed only in grouped counts, and return them by group."""
    log_rates = add_priors(modes, group_layout, causes=None, prefix=prefix)
    counts = [grouped_counts(log_rate.likelihood, log_rate.baseline) for log_rate in log_rates]
    observe(name, dim=f"{prefix}bin", counts=counts)
    return [log_rate.baseline for log_rate in log_rates]

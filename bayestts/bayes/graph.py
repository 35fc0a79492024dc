"""The models as generative PyMC graphs: what users read and extend, and what NUTS samples.

A graph is built from the solver's modes. Each holds the data and the priors of one log-hazard, and
its position tells the sampler where to look. A graph ``for_sampler`` is in the form that
``sample()`` runs, and any other in the form that users get: see ``variables``.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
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
from ..io.columns import Label, listing
from ..likelihoods.incomplete import IncompleteLikelihood
from ..likelihoods.open_group import OpenGroup
from ..likelihoods.tied.histories import UnseenHistories
from ..results.variables.layouts import PCLM_OWNERS, Layout, Owners, shape_of, state_prefix
from ..results.variables.term_variables import TermVariable
from .histories import unseen_log_likelihood
from .likelihoods import (
    CauseHazard,
    event_counts,
    grouped_counts,
    incomplete_log_likelihood,
    merge_open_group,
    observe,
)
from .priors import LogHazardTensors, add_priors
from .variables import add_deterministic, new_model, sampler_model

# A user's function from the log-hazard (group, cause, u, s) to the one that the events follow.
Extend = Callable[[TensorVariable], TensorVariable]
# The same for several states, with a log-hazard for each.
ExtendStates = Callable[[dict[Label, TensorVariable]], Mapping[Label, TensorVariable]]

# The key of a graph's only part, whose names have no prefix.
ONLY = ""
# What PyMC's errors say if two variables or dimensions have one name.
_NAME_CLASH = re.compile("already exists|conflicts with|incompatible coordinate")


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


@dataclass(frozen=True)
class Part:
    """One ``HazardModel`` in a graph. With several states there is a part for each.

    Attributes
    ----------
    modes
        By group and cause, or by cause alone if the groups are pooled.
    grid
        The labels of those of the dimensions (group, cause, u, s) that the log-hazard has.
    entrants
        By group, if there is an open group.
    background
        The population's expected deaths in the bins with time at risk.
    """

    modes: Sequence[Mode]
    owners: Owners
    grid: Layout
    terms: Sequence[TermVariable] = ()
    entrants: Sequence[Entrants] = ()
    background: np.ndarray | None = None


class TiedParts(NamedTuple):
    """The ``states`` whose moves an unseen state ties together, in the order of the ``tie``."""

    states: Sequence[Label]
    tie: UnseenHistories


def pclm_model(mode: Mode, *, for_sampler: bool) -> Model:
    """Build the composite link model, ``counts ~ Poisson(sum over bins of exposure * rate)``."""
    with new_model(for_sampler) as model:
        _add_composite_link("counts", [mode], PCLM_OWNERS)
    return model


def hazard_model(
    parts: Mapping[Label, Part],
    *,
    for_sampler: bool,
    extend: ExtendStates | None = None,
    tied: TiedParts | None = None,
) -> Model:
    """Build the model of the hazards, from its ``parts``: by state, or the ``ONLY`` one."""
    with new_model(for_sampler) as model, _telling_of_name_clashes(model):
        models = {
            state: model if state == ONLY else pm.Model(state_prefix(state).removesuffix("::"))
            for state in parts
        }
        # sds ~ Exponential, entries | sds ~ Normal, and log_hazard = Bu A(entries) Bs'
        # The entries are the parameters in the penalties' eigenbasis.
        log_hazards = {}
        baselines = {}
        for state, part in parts.items():
            with models[state]:
                log_hazards[state] = add_priors(part.modes, part.owners, part.terms)
                by_unit = [log_hazard.baseline for log_hazard in log_hazards[state]]
                baselines[state] = add_deterministic("log_hazard", by_unit, part.grid)

        extended = None if extend is None else _extended(extend, baselines)
        for state, part in parts.items():
            with models[state]:
                if extended is not None:
                    log_hazards[state] = _with_extension(
                        log_hazards[state], baselines[state], extended[state], part.grid
                    )
                if tied is None or state not in tied.states:
                    _add_likelihood(part, log_hazards[state])
        if tied is not None:
            # The visits are not modelled, so these histories are no random variable.
            moves = [_for_average_person(each) for key in tied.states for each in log_hazards[key]]
            pm.Potential("histories", unseen_log_likelihood(tied.tie, moves))
    return model


def _add_likelihood(part: Part, log_hazards: Sequence[LogHazardTensors]) -> None:
    # A person's log-hazard = the average person's + standardized covariates @ effects
    hazards = [_for_average_person(log_hazard) for log_hazard in log_hazards]
    groups = [hazards[group] for group in batches(len(hazards), part.owners.cause_count)]

    # An open group's hazard = sum over its ages of share(entrants, hazards) * hazard
    if part.entrants:
        groups = _merge_open_groups(groups, part.entrants, part.owners.of_entrants)

    # events ~ Poisson(sum over people of time at risk * hazard + background)
    _add_events(groups, part.background)


@contextmanager
def _telling_of_name_clashes(model: Model) -> Iterator[None]:
    """Within this, a name that both the user and the model give is an error that says so."""
    try:
        yield
    except ValueError as error:
        if not _NAME_CLASH.search(str(error)):
            raise
        raise _name_clash(model, str(error)) from error
    if also_dims := [name for name in model.named_vars if name in model.coords]:
        raise _name_clash(model, f"{listing(also_dims)} is a dimension.")


def _name_clash(model: Model, detail: str) -> DataError:
    variables = [*model.deterministics, *model.basic_RVs]
    names = [variable.name for variable in variables if not variable.name.endswith("__")]
    return DataError(
        f"A name in extend is taken by bayestts's own model, or is used twice: {detail} "
        f"Choose another. So far the model has {listing([*names, *model.coords], 30)}."
    )


def _extended(
    extend: ExtendStates, baselines: dict[Label, TensorVariable]
) -> Mapping[Label, TensorVariable]:
    """Pass the ``baselines`` through a user's function, and keep the variables that it makes."""
    model = pm.modelcontext(None)
    earlier_names = set(model.named_vars)
    extended = extend(dict(baselines))
    if not isinstance(extended, Mapping) or set(extended) != set(baselines):
        raise DataError(
            f"extend must return a dict with a log-hazard for each of {listing(baselines)}."
        )
    if (for_sampler := sampler_model()) is not None:
        names = [variable.name for variable in [*model.free_RVs, *model.deterministics]]
        for_sampler.added_names += [name for name in names if name not in earlier_names]
    return extended


def _with_extension(
    log_hazards: Sequence[LogHazardTensors],
    baseline: TensorVariable,
    extended: TensorVariable,
    grid: Layout,
) -> list[LogHazardTensors]:
    """Put a user's log-hazard in place of the ``baseline``, and record the ``extension``."""
    shape = shape_of(grid)
    if getattr(extended, "ndim", None) != len(shape):
        raise DataError(f"extend must return the log-hazard, a tensor of shape {shape}.")
    extended = pt.broadcast_to(extended, shape)
    extension = add_deterministic("extension", [extended - baseline], grid)
    if (for_sampler := sampler_model()) is not None:
        for_sampler.added_names.append(extension.name)

    row_count = len(grid["u"]) if "u" in grid else 1
    by_unit = extended.reshape((len(log_hazards), row_count, len(grid["s"])))
    return [replace(log_hazard, baseline=by_unit[k]) for k, log_hazard in enumerate(log_hazards)]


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
    groups: Sequence[Sequence[CauseHazard]], entrants: Sequence[Entrants], owners: Owners
) -> list[list[CauseHazard]]:
    """Add the model of the ages at entry, and use it to average the hazards in the open group."""
    modes = [mode for _, mode in entrants]
    curves = _add_composite_link("entrants", modes, owners)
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


def _add_composite_link(name: str, modes: Sequence[Mode], owners: Owners) -> list[TensorVariable]:
    """Add smooth log-rates that are observed only in grouped counts, and return them by group."""
    log_rates = add_priors(modes, owners)
    counts = [grouped_counts(log_rate.likelihood, log_rate.baseline) for log_rate in log_rates]
    observe(name, dim=f"{owners.prefix}bin", counts=counts)
    return [log_rate.baseline for log_rate in log_rates]

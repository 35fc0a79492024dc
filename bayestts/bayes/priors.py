"""The priors of log-hazards, as variables of the PyMC model that is being built.

    sd_k ~ Exponential(mean scale_k), or HalfNormal(scale_k)        smoothing_sd and term_sd
    entry_j | sds ~ Normal(mean_j, 1 / sqrt(precision_j(sds)))      entries

``terms.EntryPrior`` has the precisions. The solver's modes only choose the coordinates in which a
sampler moves, and leave the priors as they are.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from ..inference.algebra.newton import Mode
from ..likelihoods.poisson import PoissonLikelihood
from ..results.variables.layouts import Layout, Layouts, Owners, beta_columns, shape_of
from ..results.variables.term_variables import TermVariable
from ..terms.priors import power
from .people import linear_predictor
from .terms import (
    EntryPrior,
    SurfaceBasis,
    Units,
    prior_precisions,
    spline_coefficients,
    split,
    surfaces_by_group,
    unflatten,
)
from .transforms import NormalScore, Whitened, WhitenedLogHazard
from .variables import add_deterministic, add_parameter, as_data, with_data_frozen

# An sd's normal score is centred on the sd at the mode, but on no less than its hyperprior's scale
# over this number, since the mode may lie at 0.
SCALE_OVER_LEAST_CENTRE = 30


@dataclass(frozen=True)
class LogHazardTensors:
    """The log-hazard of one cause in one group, in the user's units, as tensors of the model.

    Attributes
    ----------
    likelihood
        The solver's, which holds the data that bear on this log-hazard.
    surface_entries
        The entries of the surface, with the group's departure if the groups are pooled.
    baseline : (u, s)
        The log-hazard in each bin where all covariates are 0.
    effects
        The coefficients of the formula's terms.
    """

    likelihood: PoissonLikelihood
    surface_entries: TensorVariable
    baseline: TensorVariable
    effects: TensorVariable
    units: Units


def add_priors(
    modes: Sequence[Mode], owners: Owners, terms: Sequence[TermVariable] = ()
) -> list[LogHazardTensors]:
    """Add the priors of a log-hazard for each group and cause, and return those in that order.

    ``modes`` are by group and cause, or by cause alone if the groups are pooled.
    """
    prefix = owners.prefix
    layouts = Layouts.of([mode.penalty.log_hazard for mode in modes], owners)
    priors = [EntryPrior.of(mode) for mode in modes]
    bases = [SurfaceBasis(mode.likelihood.groups[0].design) for mode in modes]

    sds = _add_sds(modes, layouts, prefix)
    all_entries = _add_entries(modes, priors, bases, sds, layouts)
    entries = split(all_entries, [prior.size for prior in priors])
    log_hazards = _log_hazards(modes, priors, bases, entries)

    _add_z(f"{prefix}z", modes, priors, entries, sds, layouts.z)
    if layouts.linear_terms:
        _add_beta(modes, entries, layouts)
    for term in terms:
        values = [linear_predictor(rows, entries[mode]) for mode, rows in term.rows.items()]
        add_deterministic(term.name, values, term.layout)
    coefficients = [
        spline_coefficients(log_hazard.likelihood.log_hazard.surface, log_hazard.surface_entries)
        for log_hazard in log_hazards
    ]
    add_deterministic(f"{prefix}coefficients", coefficients, layouts.coefficients)
    return log_hazards


def _add_sds(modes: Sequence[Mode], layouts: Layouts, prefix: str) -> TensorVariable:
    """Add ``smoothing_sd`` and any ``term_sd``. Return one vector, with each mode's sds in turn."""
    log_hazards = [mode.penalty.log_hazard for mode in modes]
    surface_count = len(log_hazards[0].surface.axes)
    term_counts = [len(log_hazard.axes) - surface_count for log_hazard in log_hazards]

    name = f"{prefix}smoothing_sd"
    smoothing_sd = _add_sd_variable(name, modes, slice(surface_count), layouts.smoothing_sd)
    if not any(term_counts):
        return smoothing_sd.ravel()
    name = f"{prefix}term_sd"
    term_sd = _add_sd_variable(name, modes, slice(surface_count, None), layouts.term_sd)

    of_surfaces = split(smoothing_sd.ravel(), [surface_count] * len(modes))
    of_terms = split(term_sd.ravel(), term_counts)
    in_turn = []
    for surface_sds, term_sds in zip(of_surfaces, of_terms, strict=True):
        in_turn += [surface_sds, term_sds]
    return pt.concatenate(in_turn)


def _add_sd_variable(
    name: str, modes: Sequence[Mode], place: slice, layout: Layout
) -> TensorVariable:
    """Add a variable that holds, for each mode in turn, the sds at this ``place`` among its own."""
    scales = []
    sds_at_mode = []
    is_exponential = []
    for mode in modes:
        log_hazard = mode.penalty.log_hazard
        priors = mode.penalty.priors
        assert priors is not None  # only a frequentist fit has none
        scales.append(log_hazard.scales(priors)[place])
        sds_at_mode.append(log_hazard.to_sd(mode.log_rho)[place])
        is_exponential.append(np.full(len(scales[-1]), power(priors) == 1))

    shape = shape_of(layout)
    scale = np.concatenate(scales).reshape(shape)
    prior = _hyperprior(scale, np.concatenate(is_exponential).reshape(shape))
    centre = np.maximum(np.concatenate(sds_at_mode).reshape(shape), scale / SCALE_OVER_LEAST_CENTRE)
    transform = NormalScore(as_data("typical_sd", centre, fixed_axes=range(len(shape))))
    return add_parameter(name, prior, transform, layout)


def _hyperprior(scale: np.ndarray, is_exponential: np.ndarray) -> TensorVariable:
    """Return independent sds: exponential with the mean ``scale``, or else half-normal."""
    if is_exponential.all():
        return pm.Exponential.dist(scale=scale, shape=scale.shape)
    if not is_exponential.any():
        return pm.HalfNormal.dist(sigma=scale, shape=scale.shape)

    # The causes' hyperpriors are of different families.
    def draw(size: Variable) -> TensorVariable:
        return pt.where(is_exponential, pm.Exponential.dist(scale=scale), pm.HalfNormal.dist(scale))

    def logp(sd: TensorVariable) -> TensorVariable:
        if_exponential = pm.logp(pm.Exponential.dist(scale=scale), sd)
        if_half_normal = pm.logp(pm.HalfNormal.dist(scale), sd)
        return pt.where(is_exponential, if_exponential, if_half_normal)

    return pm.CustomDist.dist(dist=draw, logp=logp, shape=scale.shape)


def _add_entries(
    modes: Sequence[Mode],
    priors: Sequence[EntryPrior],
    bases: Sequence[SurfaceBasis],
    sds: TensorVariable,
    layouts: Layouts,
) -> TensorVariable:
    """Add one vector with each mode's entries in turn, in the user's units.

    With c the entries in the solver's units less their means, and p their precisions, its
    log-density is

        sum_j (log(p_j / (2 pi)) - p_j c_j ** 2) / 2  +  the log-Jacobian of the change of units.
    """
    sizes = [prior.size for prior in priors]
    whitened = [
        WhitenedLogHazard(mode, prior, basis)
        for mode, prior, basis in zip(modes, priors, bases, strict=True)
    ]
    start = pt.concatenate([log_hazard.mode_in_user_units for log_hazard in whitened])

    def draw(sds: TensorVariable, size: Variable) -> TensorVariable:
        precision = pt.concatenate(prior_precisions(priors, sds))
        pieces = split(pm.Normal.dist(0, precision**-0.5, size=sum(sizes)), sizes)
        entries = [
            prior.units.to_user(prior.mean + piece)
            for prior, piece in zip(priors, pieces, strict=True)
        ]
        # Data in here would be inputs of the variable, which ``variables`` explains is unsafe.
        return with_data_frozen(pt.concatenate(entries), inputs=[sds])

    def logp(entries: TensorVariable, sds: TensorVariable) -> TensorVariable:
        pieces = split(entries, sizes)
        precisions = prior_precisions(priors, sds)
        log_densities = []
        for prior, piece, precision in zip(priors, pieces, precisions, strict=True):
            squares = precision * (prior.units.to_solver(piece) - prior.mean) ** 2
            normal = (pt.log(precision / (2 * np.pi)) - squares).sum() / 2
            log_densities.append(normal + prior.units.log_jacobian_to_solver())
        return sum(log_densities)

    normal = pm.CustomDist.dist(
        sds,
        dist=draw,
        logp=logp,
        support_point=lambda *inputs: start,
        signature="(sd)->(entry)",
        class_name="Normal",
    )
    return add_parameter(f"{layouts.prefix}entries", normal, Whitened(whitened), layouts.entries)


def _log_hazards(
    modes: Sequence[Mode],
    priors: Sequence[EntryPrior],
    bases: Sequence[SurfaceBasis],
    entries: Sequence[TensorVariable],
) -> list[LogHazardTensors]:
    """Return the log-hazards by group and cause. Pooled groups share their splines and effects."""
    by_mode = []
    for mode, prior, basis, its_entries in zip(modes, priors, bases, entries, strict=True):
        likelihoods = mode.likelihood.groups
        surfaces = surfaces_by_group(mode, its_entries)
        effects = its_entries[likelihoods[0].n : likelihoods[0].log_hazard.size]
        by_mode.append(
            [
                LogHazardTensors(
                    likelihood=likelihood,
                    surface_entries=surface,
                    baseline=basis.on_grid(surface),
                    effects=effects,
                    units=prior.units,
                )
                for likelihood, surface in zip(likelihoods, surfaces, strict=True)
            ]
        )
    # A pooled mode holds one cause of every group, so the groups must be brought to the front.
    return [log_hazard for group in zip(*by_mode, strict=True) for log_hazard in group]


def _add_z(
    name: str,
    modes: Sequence[Mode],
    priors: Sequence[EntryPrior],
    entries: Sequence[TensorVariable],
    sds: TensorVariable,
    layout: Layout,
) -> None:
    """Add the surfaces' entries over their prior sds, which are standard normal under the prior."""
    precisions = prior_precisions(priors, sds)
    scores = []
    for mode, prior, its_entries, precision in zip(modes, priors, entries, precisions, strict=True):
        surface = mode.penalty.log_hazard.surface
        standardized = prior.units.to_solver(its_entries) * pt.sqrt(precision)
        scores.append(unflatten(surface, standardized[: surface.size]))
    add_deterministic(name, scores, layout)


def _add_beta(modes: Sequence[Mode], entries: Sequence[TensorVariable], layouts: Layouts) -> None:
    """Add the log hazard ratios of the linear terms, with 0 where a cause lacks the term."""
    betas = []
    for mode, its_entries in zip(modes, entries, strict=True):
        log_hazard = mode.penalty.log_hazard
        betas.append(its_entries[log_hazard.beta] @ beta_columns(log_hazard, layouts.linear_terms))
    add_deterministic("beta", betas, layouts.beta)

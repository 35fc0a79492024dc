"""The log-density of each prior at a fit's draws, from which ArviZ measures their influence.

Power-scaling raises a prior to a power near 1, and sees how far the posterior moves (Kallioinen,
Paananen, Buerkner and Vehtari, 2024). Only the priors that a user chooses belong here. Those of the
splines and the random levels, given their sds, are a part of the model, and their sds' priors stand
for them.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import stats

from ...inference.estimate import Estimate
from ...terms.priors import Priors
from ..export import Pool, draw_coords, entries_of, with_variable
from .layouts import Layouts, Owners, beta_columns

_HYPERPRIORS = {"exponential": stats.expon, "half_normal": stats.halfnorm}


def log_priors(
    pools: Sequence[Pool], priors: Sequence[Priors], levels: Sequence[float], owners: Owners
) -> xr.Dataset:
    """Return those of ``coefficients``, ``smoothing_sd`` and any ``beta``.

    ``priors`` and ``levels`` have one for each of the ``pools``.
    """
    layouts = Layouts.of([pool[0].log_hazard for pool in pools], owners)
    of_trends = []
    of_sds = []
    of_betas = []
    for pool, its_priors, level in zip(pools, priors, levels, strict=True):
        log_hazard = pool[0].log_hazard
        of_trends.append(_of_level_and_trends(pool, its_priors, level))
        of_sds.append(log_hyperpriors(pool[0], its_priors)[..., : len(log_hazard.surface.axes)])
        mean, sd = np.divide(log_hazard.beta_prior(its_priors), log_hazard.linear.scale)
        by_effect = stats.norm.logpdf(pool[0].draws[..., log_hazard.beta], mean, sd)
        of_betas.append(by_effect @ beta_columns(log_hazard, layouts.linear_terms))

    dataset = xr.Dataset(coords=draw_coords(pools[0][0].draws.shape[:2]))
    dataset = with_variable(dataset, "coefficients", of_trends, layouts.log_hazards)
    dataset = with_variable(dataset, "smoothing_sd", of_sds, layouts.smoothing_sd)
    return with_variable(dataset, "beta", of_betas, layouts.beta)


def log_hyperpriors(estimate: Estimate, priors: Priors) -> np.ndarray:
    """Return the log-density (chain, draw, sd) of each smoothing sd."""
    log_hazard = estimate.log_hazard
    sds = log_hazard.to_sd(estimate.log_rho_draws)
    return _HYPERPRIORS[priors.family].logpdf(sds, scale=log_hazard.scales(priors))


def _of_level_and_trends(pool: Pool, priors: Priors, level: float) -> np.ndarray:
    """Return the log-density (chain, draw) of the entries whose prior has ``unpenalized_sd``."""
    log_hazard = pool[0].log_hazard.of_formula()
    parameters = log_hazard.from_eigen(entries_of(pool)[..., : log_hazard.size])
    entries = log_hazard.to_eigen(log_hazard.in_solver_units(parameters, level))
    precision = log_hazard.fixed_precision(priors)
    precision[log_hazard.beta] = 0
    is_free = precision > 0
    return stats.norm.logpdf(entries[..., is_free], scale=precision[is_free] ** -0.5).sum(axis=-1)

"""The events that a hazard fit expects in each of its bins with exposure, for each draw.

A fit has no people, only sums over them. From those, a cause's expected events in a bin are

    m = exp(surface + log E + step offset) + background

where E is the time at risk, with each person's weighted by their hazard ratio if there are
covariates. The step offset corrects E for events that are known only to a coarse step, and the
background is the deaths that a life table expects. Most fits have neither.
"""

import numpy as np

from .._numbers import batches
from ..inference.estimate import Estimate
from ..likelihoods.links import bounded_exp
from ..likelihoods.open_group import exposure_shares, survival_clock
from ..results.fitted import Fitted
from ..results.predictive import Predicted, spaced
from ..terms.designs import make_design

# The most numbers in an array over draws and the whole grid. The draws are taken in such batches.
BATCH = 1_000_000
# The draws over which ``expected_events`` averages, where it cannot use the centre.
FEW_DRAWS = 100
# Added to the numbers at risk, so that a bin with nobody has equal shares and not 0 / 0.
TINY = 1e-300


def predicted(fitted: Fitted, group: int, most: int | None = None) -> list[Predicted]:
    """A group's observed and expected events by cause, at all its draws or at up to ``most``."""
    solution = fitted.solutions[group]
    chosen = spaced(fitted.total_draws, most)
    log_entrants = solution.log_entrants
    if log_entrants is not None:
        log_entrants = log_entrants.reshape(-1, log_entrants.shape[-1])[chosen]
    draws = [estimate.flat_draws[chosen] for estimate in solution.estimates]
    return _predicted_at(fitted, group, draws, log_entrants=log_entrants)


def expected_events(fitted: Fitted, group: int) -> list[np.ndarray]:
    """A group's point estimate of the expected events (bin with exposure), by cause.

    It is at the centre or, where that is not typical of the posterior, the mean over some draws.
    """
    solution = fitted.solutions[group]
    age_shares = None
    if fitted.table.grid.open:
        if solution.open_at_risk is None:  # an older file lacks them, so its first draw must do
            return [counts.means[0] for counts in predicted(fitted, group, 1)]
        at_risk = solution.open_at_risk[slice(*fitted.table.grid.open)] + TINY
        age_shares = at_risk / at_risk.sum(axis=0)

    hazards = fitted.hazards
    if hazards.untypical[group].any():
        chosen = spaced(hazards.width - 1, FEW_DRAWS)  # among the draws and the extra draws
        draws = [_draws_or_centre(estimate, chosen) for estimate in solution.estimates]
    else:
        draws = [estimate.centre[None] for estimate in solution.estimates]
    by_cause = _predicted_at(fitted, group, draws, age_shares=age_shares)
    return [counts.means.mean(axis=0) for counts in by_cause]


def _draws_or_centre(estimate: Estimate, chosen: np.ndarray) -> np.ndarray:
    """The ``chosen`` draws; or as many copies of the centre, if this cause's is typical."""
    if estimate.extra_draws is None:
        return np.tile(estimate.centre, (len(chosen), 1))
    return np.vstack([estimate.flat_draws, estimate.extra_draws])[chosen]


def _predicted_at(
    fitted: Fitted,
    group: int,
    draws: list[np.ndarray],
    *,
    log_entrants: np.ndarray | None = None,
    age_shares: np.ndarray | None = None,
) -> list[Predicted]:
    """A group's counts by cause, at each cause's ``draws`` (draw, parameter).

    An open group needs one of the last two arguments: see ``_merge_open_rows``.
    """
    table = fitted.table
    table.require_counts()
    exposed = table.exposure[group] > 0
    log_exposure = np.log(table.exposure[group][exposed])
    log_rates = _surfaces_in_bins(fitted, group, draws, log_entrants, age_shares)

    by_cause = []
    for cause, estimate in enumerate(fitted.solutions[group].estimates):
        observed = table.events[group, cause][exposed]
        log_means = log_rates[cause]  # added to in place, as it is large
        if estimate.sums is None:
            log_means += log_exposure
            log_shares = np.zeros(1)
        else:
            departures = _covariate_effects(estimate, draws[cause] - estimate.centre)
            log_weighted_exposure = estimate.sums.log_weighted_exposure(departures)
            log_means += log_weighted_exposure
            log_mean_ratio = log_weighted_exposure - log_exposure
            effects = _covariate_effects(estimate, draws[cause])
            log_shares = estimate.sums.log_shares(effects, log_mean_ratio, observed)
        if estimate.step_offsets is not None:
            log_means += estimate.step_offsets[exposed]
        if table.background is not None:
            with np.errstate(divide="ignore"):
                log_background = np.log(table.background.expected[group][exposed])
            log_means = np.logaddexp(log_means, log_background)
        by_cause.append(Predicted(exposed, observed, log_means, log_shares))
    return by_cause


def _surfaces_in_bins(
    fitted: Fitted,
    group: int,
    draws: list[np.ndarray],
    log_entrants: np.ndarray | None,
    age_shares: np.ndarray | None,
) -> np.ndarray:
    """The log-hazards without covariates (cause, draw, bin with exposure)."""
    grid = fitted.table.grid
    u = grid.fine_u
    s = grid.s.midpoints
    estimates = fitted.solutions[group].estimates
    designs = [make_design(estimate.log_hazard.surface, u, s) for estimate in estimates]
    exposed = fitted.table.exposure[group] > 0
    draw_count = len(draws[0])

    log_rates = np.empty((len(estimates), draw_count, exposed.sum()))
    for batch in batches(draw_count, BATCH // (len(u) * len(s))):
        batch_draws = [of_cause[batch] for of_cause in draws]
        surfaces = []
        for design, estimate, parameters in zip(designs, estimates, batch_draws, strict=True):
            surface = design.times(parameters[:, : design.surface.size])
            if estimate.log_hazard.extension:  # what a user added to the PyMC model, bin by bin
                term, positions, _ = estimate.log_hazard.extension
                surface += parameters[:, positions][:, term.bins(u[:, None], s)]
            surfaces.append(surface)
        if grid.open:
            batch_entrants = None if log_entrants is None else log_entrants[batch]
            surfaces = _merge_open_rows(
                fitted, group, surfaces, batch_draws, batch_entrants, age_shares
            )
        log_rates[:, batch] = [surface[:, exposed] for surface in surfaces]
    return log_rates


def _merge_open_rows(
    fitted: Fitted,
    group: int,
    surfaces: list[np.ndarray],
    draws: list[np.ndarray],
    log_entrants: np.ndarray | None,
    age_shares: np.ndarray | None,
) -> list[np.ndarray]:
    """Each cause's surface (draw, fine u, s), with the ages inside the open group as one last row.

    That row's hazard is the mean of the ages' hazards, weighted by their shares of the group's time
    at risk. The ``age_shares`` (age, s) are either given, or follow in each draw from the ages'
    shares at entry, ``log_entrants`` (draw, age), and from who survives.
    """
    table = fitted.table
    assert table.grid.open
    open_rows = slice(*table.grid.open)
    # The surface alone may be so far from anybody's log-hazard that its exponential overflows. So
    # work at the covariates' means, and take their effect out again at the end.
    effects_of_means = []
    hazards = []
    ratios = []  # of those at risk in the open group, against someone at the means
    estimates = fitted.solutions[group].estimates
    for estimate, surface, parameters in zip(estimates, surfaces, draws, strict=True):
        effect = estimate.log_hazard.at_means(parameters)[:, None, None]
        effects_of_means.append(effect)
        hazards.append(bounded_exp(surface[:, open_rows] + effect))
        ratios.append(bounded_exp(_log_ratio_of_open_group(estimate, parameters) - effect))
    if log_entrants is not None and table.opening is not None:
        widths = table.grid.s.widths
        clock = survival_clock(table.opening.waiting[group], widths)
        age_shares = exposure_shares(np, log_entrants, hazards, ratios, clock, widths)
    mean_hazards = np.sum(age_shares * np.array(hazards), axis=2, keepdims=True)
    last_rows = np.log(mean_hazards) - effects_of_means
    return [
        np.concatenate([surface[:, : open_rows.start], last_row], axis=1)
        for surface, last_row in zip(surfaces, last_rows, strict=True)
    ]


def _covariate_effects(estimate: Estimate, parameters: np.ndarray) -> np.ndarray:
    """Of ``parameters`` (draw, parameter), those that give people their hazard ratios.

    They follow the surface's, and there is one for each column of the fit's sums over people.
    """
    assert estimate.sums is not None
    start = estimate.log_hazard.surface.size
    return parameters[..., start : start + estimate.sums.x_mean.shape[1]]


def _log_ratio_of_open_group(estimate: Estimate, parameters: np.ndarray) -> np.ndarray | float:
    """The log hazard ratio (draw, 1, s) at the mean covariates of the open group's risk set."""
    if estimate.sums is None or estimate.sums.open_x is None:
        return 0.0
    return (_covariate_effects(estimate, parameters) @ estimate.sums.open_x.T)[:, None]

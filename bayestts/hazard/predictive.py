"""Each draw's expected events in the observed bins that have exposure."""

import numpy as np

from ..inference.estimate import Estimate
from ..likelihoods.open_group import exposure_shares, survival_clock
from ..results.predictive import Predicted, spaced
from ..terms.designs import make_design
from .fitted import Fitted

# Numbers in the arrays over draws and the whole grid, of which only a few draws are held at once.
BATCH = 1_000_000
FEW_DRAWS = 100


def predicted(fitted: Fitted, group: int, most: int | None = None) -> list[Predicted]:
    """By cause, from up to ``most`` draws."""
    rows, solution = spaced(int(np.prod(fitted.draw_shape)), most), fitted.solutions[group]
    entrants = solution.extras.get("log_entrants")
    entrants = None if entrants is None else entrants.reshape(-1, entrants.shape[-1])[rows]
    return _predicted(fitted, group, [x.flat_draws[rows] for x in solution.estimates], entrants)


def expected_events(fitted: Fitted, group: int) -> list[np.ndarray]:
    """By cause and bin: at the centre or, where that is not typical, the mean over the draws."""
    solution, shares = fitted.solutions[group], None
    if fitted.table.grid.open and "open_at_risk" not in solution.extras:  # an older file
        return [x.means[0] for x in predicted(fitted, group, 1)]
    if fitted.table.grid.open:
        shares = solution.extras["open_at_risk"][slice(*fitted.table.grid.open)] + 1e-300
        shares = shares / shares.sum(axis=0)
    rows = spaced(fitted.width - 1, FEW_DRAWS) if fitted.untypical[group].any() else [0]
    draws = [
        x.centre[None][[0] * len(rows)]
        if x.spare is None
        else np.vstack([x.flat_draws, x.spare])[rows]
        for x in solution.estimates
    ]
    return [x.means.mean(axis=0) for x in _predicted(fitted, group, draws, None, shares)]


def _predicted(
    fitted: Fitted,
    group: int,
    draws: list[np.ndarray],
    entrants: np.ndarray | None,
    shares: np.ndarray | None = None,
) -> list[Predicted]:
    table, grid, estimates = fitted.table, fitted.table.grid, fitted.solutions[group].estimates
    exposure, u, s = table.fitted_exposure[group], grid.fine_u, grid.s.midpoints
    exposed, designs = exposure > 0, [make_design(x.log_hazard.surface, u, s) for x in estimates]
    log_rates = np.empty((len(estimates), len(draws[0]), exposed.sum()))
    step = max(1, BATCH // (len(u) * len(s)))
    for start in range(0, len(draws[0]), step):
        rows, etas = slice(start, start + step), []
        for design, estimate, own in zip(designs, estimates, draws, strict=True):
            etas.append(design.times(own[rows, : design.surface.size]))
            if estimate.log_hazard.extension:
                term, place, _ = estimate.log_hazard.extension
                etas[-1] += own[rows, place][:, term.bins(u[:, None], s)]
        if grid.open:
            hazards = [np.exp(np.clip(eta[:, slice(*grid.open)], -200, 200)) for eta in etas]
            if entrants is not None:
                ratios = [
                    _open_ratios(x, own[rows]) for x, own in zip(estimates, draws, strict=True)
                ]
                clock = survival_clock(table.cohort["waiting"][group], grid.s.widths)
                shares = exposure_shares(np, entrants[rows], hazards, ratios, clock, grid.s.widths)
            pooled = [np.log((shares * hazard).sum(axis=1, keepdims=True)) for hazard in hazards]
            etas = [np.hstack([x[:, : grid.open[0]], y]) for x, y in zip(etas, pooled, strict=True)]
        log_rates[:, rows] = [eta[:, exposed] for eta in etas]

    results, plain = [], np.log(exposure[exposed])
    for estimate, own, eta, events in zip(
        estimates, draws, log_rates, table.events[group], strict=True
    ):
        weighted, who = plain, 0.0
        if "x_mean" in estimate.arrays:
            weighted = _log_weighted_exposure(estimate, own)
            who = _coefficients(estimate, own) @ estimate.arrays["x_of_events"].T
            who -= estimate.arrays.get("attributed", events[exposed]) * (weighted - plain)
            who += estimate.arrays.get("shares_offset", 0.0)
        eta += weighted
        if table.background is not None:
            with np.errstate(divide="ignore"):
                eta = np.logaddexp(eta, np.log(table.background.expected[group][exposed]))
        results.append(Predicted(exposed, events[exposed], eta, who))
    return results


def _coefficients(estimate: Estimate, draws: np.ndarray) -> np.ndarray:
    """Those of the terms that weight the people."""
    start = estimate.log_hazard.surface.size
    return draws[..., start : start + estimate.arrays["x_mean"].shape[1]]


def _open_ratios(estimate: Estimate, draws: np.ndarray) -> np.ndarray | float:
    if "open_x" not in estimate.arrays:
        return 1.0
    log_ratios = _coefficients(estimate, draws) @ estimate.arrays["open_x"].T
    return np.exp(np.clip(log_ratios, -200, 200))[:, None]


def _log_weighted_exposure(estimate: Estimate, draws: np.ndarray) -> np.ndarray:
    delta, sums = _coefficients(estimate, draws - estimate.centre), estimate.arrays
    weighted = sums["log_exposure"] + delta @ sums["x_mean"].T
    if "x_covariance" in sums:
        squares = (delta[:, :, None] * delta[:, None, :]).reshape(len(delta), -1)
        variances = squares @ sums["x_covariance"].reshape(weighted.shape[1], -1).T
        # Half the variance, until it is 1: with bounded covariates the growth is linear in the end.
        weighted += np.where(variances < 1, variances / 2, np.sqrt(np.maximum(variances, 1)) - 0.5)
    return weighted

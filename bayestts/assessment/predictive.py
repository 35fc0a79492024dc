"""Each draw's expected events in the observed bins that have exposure."""

import numpy as np

from .._numbers import batches
from ..inference.estimate import Estimate
from ..likelihoods.links import bounded_exp
from ..likelihoods.open_group import exposure_shares, survival_clock
from ..results.fitted import Fitted
from ..results.predictive import Predicted, spaced
from ..terms.designs import make_design

# Numbers in the arrays over draws and the whole grid, of which only a few draws are held at once.
BATCH = 1_000_000
FEW_DRAWS = 100


def predicted(fitted: Fitted, group: int, most: int | None = None) -> list[Predicted]:
    """By cause, from up to ``most`` draws."""
    rows, solution = spaced(int(np.prod(fitted.draw_shape)), most), fitted.solutions[group]
    entrants = solution.log_entrants
    entrants = None if entrants is None else entrants.reshape(-1, entrants.shape[-1])[rows]
    return _predicted(fitted, group, [x.flat_draws[rows] for x in solution.estimates], entrants)


def expected_events(fitted: Fitted, group: int) -> list[np.ndarray]:
    """By cause and bin: at the centre or, where that is not typical, the mean over the draws."""
    solution, shares = fitted.solutions[group], None
    if opening := fitted.table.grid.open:
        if solution.open_at_risk is None:  # an older file
            return [x.means[0] for x in predicted(fitted, group, 1)]
        shares = solution.open_at_risk[slice(*opening)] + 1e-300
        shares = shares / shares.sum(axis=0)
    hazards = fitted.hazards
    rows = spaced(hazards.width - 1, FEW_DRAWS) if hazards.untypical[group].any() else [0]
    draws = [
        x.centre[None][[0] * len(rows)]
        if x.extra_draws is None
        else np.vstack([x.flat_draws, x.extra_draws])[rows]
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
    fitted.table.require_counts()
    table, grid, estimates = fitted.table, fitted.table.grid, fitted.solutions[group].estimates
    exposure, u, s = table.exposure[group], grid.fine_u, grid.s.midpoints
    exposed, designs = exposure > 0, [make_design(x.log_hazard.surface, u, s) for x in estimates]
    log_rates = np.empty((len(estimates), len(draws[0]), exposed.sum()))
    for rows in batches(len(draws[0]), BATCH // (len(u) * len(s))):
        etas = []
        for design, estimate, own in zip(designs, estimates, draws, strict=True):
            etas.append(design.times(own[rows, : design.surface.size]))
            if estimate.log_hazard.extension:
                term, place, _ = estimate.log_hazard.extension
                etas[-1] += own[rows, place][:, term.bins(u[:, None], s)]
        if grid.open:
            some = None if entrants is None else entrants[rows]
            etas = _with_open_row(fitted, group, etas, [x[rows] for x in draws], some, shares)
        log_rates[:, rows] = [eta[:, exposed] for eta in etas]

    results, plain = [], np.log(exposure[exposed])
    for estimate, own, eta, events in zip(
        estimates, draws, log_rates, table.events[group], strict=True
    ):
        weighted, who = plain, np.zeros(1)
        if (sums := estimate.sums) is not None:
            weighted = sums.log_weighted_exposure(_coefficients(estimate, own - estimate.centre))
            who = sums.log_shares(_coefficients(estimate, own), weighted - plain, events[exposed])
        eta += weighted
        if estimate.step_offsets is not None:
            eta += estimate.step_offsets[exposed]
        if table.background is not None:
            with np.errstate(divide="ignore"):
                eta = np.logaddexp(eta, np.log(table.background.expected[group][exposed]))
        results.append(Predicted(exposed, events[exposed], eta, who))
    return results


def _with_open_row(
    fitted: Fitted,
    group: int,
    etas: list[np.ndarray],
    draws: list[np.ndarray],
    entrants: np.ndarray | None,
    shares: np.ndarray | None,
) -> list[np.ndarray]:
    """Each cause's log-hazards, with the open group's rows merged by their ``shares`` of its time.
    With draws of the ``entrants``, those follow from the hazards at the covariates' means.
    """
    table, estimates = fitted.table, fitted.solutions[group].estimates
    assert table.grid.open
    rows, widths = slice(*table.grid.open), table.grid.s.widths
    levels, hazards, ratios = [], [], []
    for estimate, eta, own in zip(estimates, etas, draws, strict=True):
        levels.append(estimate.log_hazard.at_means(own)[:, None, None])
        hazards.append(bounded_exp(eta[:, rows] + levels[-1]))
        ratios.append(bounded_exp(_open_log_ratio(estimate, own) - levels[-1]))
    if entrants is not None and table.opening is not None:
        clock = survival_clock(table.opening.waiting[group], widths)
        shares = exposure_shares(np, entrants, hazards, ratios, clock, widths)
    merged = np.log(np.sum(shares * np.array(hazards), axis=2, keepdims=True)) - levels
    return [np.hstack([x[:, : rows.start], y]) for x, y in zip(etas, merged, strict=True)]


def _coefficients(estimate: Estimate, draws: np.ndarray) -> np.ndarray:
    """Those of the terms that weight the people."""
    assert estimate.sums is not None
    return draws[..., estimate.log_hazard.surface.size :][..., : estimate.sums.x_mean.shape[1]]


def _open_log_ratio(estimate: Estimate, draws: np.ndarray) -> np.ndarray | float:
    """The log hazard ratio (draw, 1, s) at the mean covariates of the open group."""
    if estimate.sums is None or estimate.sums.open_x is None:
        return 0.0
    return (_coefficients(estimate, draws) @ estimate.sums.open_x.T)[:, None]

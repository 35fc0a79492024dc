"""How a fit agrees with its data inside its own bins, early times above all."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.special import kl_div

from .._numbers import midpoints_of
from ..data.bins.grid import Bins
from ..inference.estimate import Estimate
from ..inference.time_scale import MAX_FLAT_BINS
from ..likelihoods.links import capped
from ..results.fitted import Fitted
from .predictive import expected_events
from .proportionality import large_departures
from .seen import MIN_EVENTS, z_scores_seen

# A fit is far from its data if the events so far differ from those expected by 3% of those, and
# either by 3.5 standard errors and 1% of the people, or by 6 standard errors.
FAR_SHARE, FAR_Z, FAR_RISK, VERY_FAR_Z = 0.03, 3.5, 0.01, 6.0
# An ungrouped rate runs away if it is this many times the highest that the open group shows.
RUNAWAY = 8.0
# The share by which a hazard's mean over a bin may differ from its value at the midpoint.
SWING = 0.25


def fine_counts(fitted: Fitted, group: int, cause: int) -> tuple[np.ndarray, sparse.csr_array]:
    """The events in the fine bins of s, and the matrix that takes the expected events in the
    fit's bins with exposure to those expected in the fine bins.

    A fine bin's hazard is that of the bin it lies in, times the surface's course within the bin.
    """
    table, grid, fine = fitted.table, fitted.table.grid, fitted.table.fine
    assert fine is not None
    exposure, events = table.exposure[group], fine.events[group]
    time = fine.exposure[group]
    middles = midpoints_of(fine.edges)
    inside = np.minimum(grid.s.position(middles).astype(np.intp), grid.s.count - 1)
    estimate = fitted.solutions[group].estimates[cause]
    course = (
        _surface(estimate, grid.observed_u, middles)
        - _surface(estimate, grid.observed_u, grid.s.midpoints)[:, inside]
    )
    row, column = np.nonzero((time > 0) & (exposure[:, inside] > 0))
    place = (np.cumsum(exposure > 0) - 1).reshape(exposure.shape)[row, inside[column]]
    share_of_bin = time[row, column] / exposure[row, inside[column]]
    weights = share_of_bin * np.exp(capped(course[row, column], 50))
    if (background := table.background) is not None:  # only the excess follows the surface
        total = expected_events(fitted, group)[cause][place]
        excess = total - background.expected[group][row, inside[column]]
        weights = (excess * weights + background.fine_expected[group, row, column]) / total
    matrix = sparse.csr_array(
        (weights, (place, column)), (np.count_nonzero(exposure), len(middles))
    )
    return np.bincount(column, events[cause, row, column], len(middles)), matrix


def _surface(estimate: Estimate, u: np.ndarray, s: np.ndarray) -> np.ndarray:
    """The log-hazard at the covariates' means."""
    model, centre = estimate.log_hazard, estimate.centre
    coefficients = model.surface.unflatten(centre[: model.surface.size])[..., None]
    return model.surface.along(coefficients, u, s)[..., 0] + model.at_means(centre)


def z_scores(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The size of the deviance residuals of the counts so far; 0 until there are enough."""
    observed, expected = np.cumsum(observed, axis=-1), np.cumsum(expected, axis=-1) + 1e-300
    deviance = 2 * np.maximum(kl_div(observed, expected), 0)
    return np.sqrt(deviance) * (np.maximum(observed, expected) >= MIN_EVENTS)


def with_data_diagnostics(fitted: Fitted) -> Fitted:
    """The fit with the doubts that only its data can raise."""
    solutions = [
        replace(own, estimates=[_steadied(fitted, group, x) for x in own.estimates])
        for group, own in enumerate(fitted.solutions)
    ]
    fitted, solutions = replace(fitted, solutions=solutions), []
    for group, solution in enumerate(fitted.solutions):
        estimates = []
        if fitted.table.incomplete is None:
            by_cause = enumerate(expected_events(fitted, group))
            distances = [_distance(fitted, group, *own) for own in by_cause]
        else:
            distances = [_distance_seen(fitted, x) for x in solution.estimates]
        for cause, distance in enumerate(distances):
            found = {
                "far from the data": distance,
                "not proportional": large_departures(fitted, group, cause),
                "runaway rates": _runaway(fitted, group, cause),
            }
            own, doubts = solution.estimates[cause], {k: x for k, x in found.items() if x}
            estimates.append(replace(own, diagnostics=own.diagnostics | doubts))
        solutions.append(replace(solution, estimates=estimates))
    return replace(fitted, solutions=solutions)


def _steadied(fitted: Fitted, group: int, estimate: Estimate) -> Estimate:
    """Hold the hazard constant within the bins, up to the last one inside which it swings.

    The likelihood sees each bin's midpoint alone. Between those, a spline that follows counts
    which leap from bin to bin can do anything, and so can its integral.
    """
    grid, exposure = fitted.table.grid, fitted.table.exposure[group]
    places = grid.s.at(np.add.outer((np.arange(5) + 0.5) / 5, np.arange(grid.s.count)).ravel())
    rates = np.exp(capped(_surface(estimate, grid.observed_u, places)))
    events = (rates.reshape(len(rates), 5, -1) * exposure[:, None]).sum(axis=0)
    error = np.abs(events.mean(axis=0) - events[2])
    swings = np.flatnonzero((error > SWING * events[2]) & (error > np.sqrt(events[2] + 1)))
    if not len(swings):
        return estimate
    model, count = estimate.log_hazard, swings[-1] + 1
    edges = grid.s.edges[: max(count + 1, len(model.surface.s.flat))]
    edges = grid.s.edges if count > MAX_FLAT_BINS else edges
    found = estimate.diagnostics | ({"swings": True} if count > MAX_FLAT_BINS else {})
    steady = model.on_scale(model.surface.s.shift, tuple(edges.tolist()))
    return replace(estimate, log_hazard=steady, diagnostics=found)


def _distance(fitted: Fitted, group: int, cause: int, means: np.ndarray) -> str:
    estimate = fitted.solutions[group].estimates[cause]
    if (fine := fitted.table.fine) is None or "small clusters" in estimate.diagnostics:
        return ""
    observed, matrix = fine_counts(fitted, group, cause)
    fine_means, widths = means @ matrix, np.diff(fine.edges)
    seen, expected = np.cumsum(observed), np.cumsum(fine_means)
    z, gap = z_scores(observed, fine_means), np.abs(seen - expected)
    at_risk = fine.exposure[group].sum(axis=0) / widths
    far = (z > FAR_Z) & (gap > FAR_RISK * at_risk.max()) | (z > VERY_FAR_Z)
    if not (far := far & (gap > FAR_SHARE * expected)).any():
        return ""
    worst, bins, remedies = (z * far).argmax(), fitted.table.grid.s, []
    is_first_bin_wide = bins.widths[0] > (1.5 if isinstance(bins, Bins) else 4) * widths[0]
    if is_first_bin_wide and not fitted.table.roles.get("default_bins"):
        remedies.append("leave out width and s_edges, so that the bins start narrow")
    if estimate.log_hazard.surface.s.shift is None:
        remedies.append(f"give a log time scale, as with s_scale={0.003 * bins.high:.1g}")
    if not isinstance(fitted.smoothing, str):
        remedies.append("let the data choose the smoothing")
    remedy = "; and ".join(remedies) or "use more segments, a smaller s_scale or less smoothing"
    estimator = "Aalen-Johansen"
    if (background := fitted.table.background) is not None:
        estimator = "Pohar Perme"
        if background.fine_expected[group, :, : worst + 1].sum() > seen[worst]:
            remedy = "use background rates that suit these people: these alone expect too many"
    return (
        f"the fit is far from the data, and so from the {estimator} estimate: by "
        f"{fitted.table.names['s']} = {fine.edges[worst + 1]:.3g} it expects "
        f"{expected[worst]:,.0f} events, and there were {seen[worst]:,.0f}. To follow the hazard "
        f"better, {remedy}."
    )


def _distance_seen(fitted: Fitted, estimate: Estimate) -> str:
    """The same for incomplete events, which count when their intervals end."""
    seen, bins = estimate.seen, fitted.table.grid.s
    assert seen is not None
    rows = seen.counts, seen.expected[0], z_scores_seen(seen, seen.counts, seen.expected[0])
    counts, expected, z = (x[-bins.count :] for x in rows)
    z = z * (np.abs(counts - expected) > FAR_SHARE * np.maximum(expected, counts[-1] / 3))
    if z[worst := z.argmax()] < FAR_Z or "small clusters" in estimate.diagnostics:
        return ""
    return (
        f"the fit is far from the data: by {fitted.table.names['s']} = {bins.edges[worst + 1]:.3g} "
        f"it expects {expected[worst]:,.0f} events to have been seen, and there were "
        f"{counts[worst]:,.0f}. Use more segments or less smoothing, and check that the intervals "
        "are as wide as the gaps between the visits."
    )


def _runaway(fitted: Fitted, group: int, cause: int) -> str:
    """Events and exposure are ungrouped apart, so where both are tiny their ratio is anything."""
    table = fitted.table
    if table.spread is None:
        return ""
    rows = table.spread[group] > 0
    events, exposure = table.events[group, cause, rows], table.exposure[group, rows]
    if not exposure.any():
        return ""
    crude = (events.sum() + 1) / exposure.sum()
    usual = np.maximum(crude, events.sum(axis=0) / np.maximum(exposure.sum(axis=0), 1 / crude))
    estimate = fitted.solutions[group].estimates[cause]
    log_hazard = _surface(estimate, table.grid.fine_u[rows], table.grid.s.midpoints)
    hazard = np.exp(capped(log_hazard)) * (exposure > 0)
    if (hazard < RUNAWAY * usual).all():
        return ""
    return (
        f"the ungrouped rates run away: inside the open group the hazard reaches "
        f'{hazard.max():.3g}, against {crude:.3g} in the group as a whole. Use ungroup="joint".'
    )

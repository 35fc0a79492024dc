"""How a fit agrees with its data, and the doubts that follow if it does not.

A fit can match the counts in its own bins and still miss a steep early hazard inside them. So the
data also keep their events and time at risk in fine bins of s, and the events so far are set
against those that the fit expects there. Nothing here changes the fitted model.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.special import kl_div

from .._numbers import midpoints_of
from ..data.bins.grid import Bins
from ..inference.estimate import Estimate
from ..likelihoods.links import capped
from ..results.fitted import Fitted
from .predictive import expected_events
from .proportionality import large_departures
from .seen import MIN_EVENTS, event_weight, z_scores_seen

# A fit is far from its data only if the events so far differ from those expected by this share.
FAR_SHARE = 0.03
# They must also differ by this many standard errors and by this share of the people,
FAR_Z = 3.5
FAR_RISK = 0.01
# or else by this many standard errors.
VERY_FAR_Z = 6.0
# An ungrouped rate runs away if it is this many times the highest that the open group shows.
RUNAWAY = 8.0
# The most by which a log-hazard is taken to rise within a bin, so that exp() cannot overflow.
MAX_RISE_IN_BIN = 50
# The points at which the hazard is taken in each bin. The middle one is the midpoint.
POINTS_IN_BIN = 21
# A bin is too wide only if its rate and its midpoint's hazard differ by so many standard errors.
WIDE_Z = 1.0
# Such bins are worth a warning if together they move the risk of any event by this much.
RISK_BIAS = 0.005


def with_data_diagnostics(fitted: Fitted) -> Fitted:
    """The same fit, with the doubts that only its data can raise."""
    solutions = []
    for group, solution in enumerate(fitted.solutions):
        estimates = []
        wide_bins = _bias_of_wide_bins(fitted, group)
        for cause, far_from_data in enumerate(_far_from_data(fitted, group)):
            findings = {
                "far from the data": far_from_data,
                "not proportional": large_departures(fitted, group, cause),
                "runaway rates": _runaway_rates(fitted, group, cause),
                "wide bins": wide_bins,
            }
            doubts = {kind: finding for kind, finding in findings.items() if finding}
            estimates.append(solution.estimates[cause].with_doubts(doubts))
        solutions.append(replace(solution, estimates=estimates))
    return replace(fitted, solutions=solutions)


def fine_counts(fitted: Fitted, group: int, cause: int) -> tuple[np.ndarray, sparse.csr_array]:
    """The events in each fine bin of s, and a matrix (cell with exposure, fine bin).

    The events that the fit expects in its own cells, times that matrix, are those that it expects
    in the fine bins. A fine bin gets its share of its cell's time at risk, times the surface's
    hazard in the fine bin over that at the cell's midpoint.
    """
    table = fitted.table
    grid = table.grid
    fine = table.fine
    assert fine is not None
    exposure = table.exposure[group]
    fine_exposure = fine.exposure[group]
    fine_midpoints = midpoints_of(fine.edges)
    bin_of_fine = np.minimum(grid.s.position(fine_midpoints).astype(np.intp), grid.s.count - 1)
    estimate = fitted.solutions[group].estimates[cause]
    rise = (
        estimate.central_surface(grid.observed_u, fine_midpoints)
        - estimate.central_surface(grid.observed_u, grid.s.midpoints)[:, bin_of_fine]
    )

    # From here on there is one entry for each row of u and fine bin that has time at risk.
    row, fine_bin = np.nonzero((fine_exposure > 0) & (exposure[:, bin_of_fine] > 0))
    cell = (row, bin_of_fine[fine_bin])
    among_exposed = (np.cumsum(exposure > 0) - 1).reshape(exposure.shape)[cell]
    share_of_time = fine_exposure[row, fine_bin] / exposure[cell]
    weights = share_of_time * np.exp(capped(rise[row, fine_bin], MAX_RISE_IN_BIN))
    if (background := table.background) is not None:  # only the excess follows the surface
        all_deaths = expected_events(fitted, group)[cause][among_exposed]
        excess = all_deaths - background.expected[group][cell]
        weights = (excess * weights + background.fine_expected[group, row, fine_bin]) / all_deaths

    shape = (np.count_nonzero(exposure), len(fine_midpoints))
    to_fine = sparse.csr_array((weights, (among_exposed, fine_bin)), shape)
    events = np.bincount(fine_bin, fine.events[group][cause, row, fine_bin], len(fine_midpoints))
    return events, to_fine


def z_scores(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The sizes of the deviance residuals of the counts so far, along the last axis.

    With O and E the cumulative counts, that is ``sqrt(2 (O log(O / E) - O + E))``. It is 0 until
    either has reached ``MIN_EVENTS``.
    """
    observed_so_far = np.cumsum(observed, axis=-1)
    expected_so_far = np.cumsum(expected, axis=-1) + 1e-300
    deviance = 2 * np.maximum(kl_div(observed_so_far, expected_so_far), 0)
    has_enough = np.maximum(observed_so_far, expected_so_far) >= MIN_EVENTS
    return np.where(has_enough, np.sqrt(deviance), 0.0)


def _far_from_data(fitted: Fitted, group: int) -> list[str]:
    """For each cause, the warning that it is far from its data, or "" if it is not.

    A fit that is biased by small clusters has a warning of its own, with another remedy.
    """
    estimates = fitted.solutions[group].estimates
    if fitted.table.has_poisson_counts:
        by_cause = enumerate(expected_events(fitted, group))
        warnings = [_far_from_counts(fitted, group, cause, means) for cause, means in by_cause]
    else:
        warnings = [_far_from_recorded(fitted, estimate) for estimate in estimates]
    return [
        "" if "small clusters" in estimate.diagnostics else warning
        for estimate, warning in zip(estimates, warnings, strict=True)
    ]


def _far_from_counts(fitted: Fitted, group: int, cause: int, means: np.ndarray) -> str:
    """The warning for one cause, which expects ``means`` in the cells with exposure; or ""."""
    fine = fitted.table.fine
    if fine is None:
        return ""
    events, to_fine = fine_counts(fitted, group, cause)
    fine_means = means @ to_fine
    z = z_scores(events, fine_means)
    observed = np.cumsum(events)
    expected = np.cumsum(fine_means)
    difference = np.abs(observed - expected)
    people = (fine.exposure[group].sum(axis=0) / np.diff(fine.edges)).max()  # at risk at one time
    is_clear = ((z > FAR_Z) & (difference > FAR_RISK * people)) | (z > VERY_FAR_Z)
    is_far = is_clear & (difference > FAR_SHARE * expected)
    if not is_far.any():
        return ""

    worst = np.where(is_far, z, 0).argmax()
    estimate = fitted.solutions[group].estimates[cause]
    remedy = _remedy(fitted, estimate, first_fine_width=fine.edges[1] - fine.edges[0])
    estimator = "Aalen-Johansen"
    if (background := fitted.table.background) is not None:
        estimator = "Pohar Perme"
        if background.fine_expected[group, :, : worst + 1].sum() > observed[worst]:
            remedy = "use background rates that suit these people: these alone expect too many"
    return (
        f"the fit is far from the data, and so from the {estimator} estimate: by "
        f"{fitted.table.names['s']} = {fine.edges[worst + 1]:.3g} it expects "
        f"{expected[worst]:,.0f} events, and there were {observed[worst]:,.0f}. To follow the "
        f"hazard better, {remedy}."
    )


def _remedy(fitted: Fitted, estimate: Estimate, first_fine_width: float) -> str:
    """What would let the fit follow its data: undoing whichever settings hold it back."""
    bins = fitted.table.grid.s
    remedies = []
    widest = (1.5 if isinstance(bins, Bins) else 4) * first_fine_width
    if bins.widths[0] > widest and not fitted.table.roles.get("default_bins"):
        remedies.append("leave out width and s_edges, so that the bins start narrow")
    if estimate.log_hazard.surface.s.shift is None:
        remedies.append(f"give a log time scale, as with s_scale={0.003 * bins.high:.1g}")
    if not isinstance(fitted.smoothing, str):
        remedies.append("let the data choose the smoothing")
    if not remedies:
        return "use more segments, a smaller s_scale or less smoothing"
    return "; and ".join(remedies)


def _far_from_recorded(fitted: Fitted, estimate: Estimate) -> str:
    """The same warning from the ``RecordedCounts``, where events are no Poisson counts; or ""."""
    recorded = estimate.seen
    assert recorded is not None
    bins = fitted.table.grid.s
    so_far = slice(-bins.count, None)  # the counts by row of u come before these
    at_mode = recorded.expected[0]
    counts = recorded.counts[so_far]
    expected = at_mode[so_far]
    # Early on, the share is of a third of all the events.
    is_large = np.abs(counts - expected) > FAR_SHARE * np.maximum(expected, counts[-1] / 3)
    z = np.where(is_large, z_scores_seen(recorded, recorded.counts, at_mode)[so_far], 0.0)
    worst = z.argmax()
    if z[worst] < FAR_Z:
        return ""
    if fitted.table.incomplete is None:
        remedy = f"To follow the hazard better, {_remedy(fitted, estimate, bins.widths[0])}."
    else:
        remedy = (
            "Use more segments or less smoothing, and check that the intervals are as wide as the "
            "gaps between the visits."
        )
    weight = event_weight(estimate)
    return (
        f"the fit is far from the data: by {fitted.table.names['s']} = {bins.edges[worst + 1]:.3g} "
        f"it expects {weight * expected[worst]:,.0f} events to have been seen, and there were "
        f"{weight * counts[worst]:,.0f}. {remedy}"
    )


def _bias_of_wide_bins(fitted: Fitted, group: int) -> str:
    """The warning that a user's counts are in bins of s so wide as to bias the risks; or "".

    The likelihood takes a bin's rate, its events over its time at risk, as the hazard at its
    midpoint. But the rate is the hazard's mean over those who are still at risk,

        rate = integral of h S / integral of S,

    and in a wide bin with a high hazard, such as the ages 85 to 110, they are mostly in its first
    part. Records show that in their fine bins. Counts have none, so the fit itself must tell.
    """
    table = fitted.table
    if "columns" in table.roles:  # the data came from records
        return ""
    bins = table.grid.s
    hazard = _hazard_within_bins(fitted, group)
    steps = bins.widths[:, None] / POINTS_IN_BIN
    # S, relative to that at the bin's first point, which keeps it from underflowing.
    cumulative = np.cumsum(hazard * steps, axis=1) - hazard * steps / 2
    at_risk = np.exp(cumulative[:, :1] - cumulative)
    rate = np.average(hazard, axis=1, weights=at_risk)

    # The factor by which each bin's hazard must change for its rate to be the one that was fitted.
    factor = np.ones(bins.count)
    np.divide(hazard[:, POINTS_IN_BIN // 2], rate, out=factor, where=rate > 0)
    events = table.events[group].sum(axis=(0, 1))
    factor[np.abs(factor - 1) * np.sqrt(events) < WIDE_Z] = 1

    survival = np.exp(-np.cumsum(hazard * steps))
    corrected = np.exp(-np.cumsum(factor[:, None] * hazard * steps))
    bias = np.abs(survival - corrected)
    if bias.max() < RISK_BIAS:
        return ""
    worst = bias.argmax() // POINTS_IN_BIN
    return (
        f"the bins of {table.names['s']} are too wide for a hazard that is so high or changes so "
        f"fast: between {bins.edges[worst]:g} and {bins.edges[worst + 1]:g}, the risk is off by "
        f"about {bias.max():.1g}, which the intervals do not allow for. Split the events and the "
        "exposure into narrower bins with bt.PCLM, or leave out a wide last bin."
    )


def _hazard_within_bins(fitted: Fitted, group: int) -> np.ndarray:
    """The hazard of any event (bin of s, point), averaged over u by each bin's time at risk."""
    grid = fitted.table.grid
    fractions = (np.arange(POINTS_IN_BIN) + 0.5) / POINTS_IN_BIN
    times = grid.s.at((np.arange(grid.s.count)[:, None] + fractions).ravel())
    exposure = fitted.table.exposure[group]
    shares = np.divide(exposure, exposure.sum(axis=0), np.zeros(grid.shape), where=exposure > 0)
    hazard = np.zeros((grid.s.count, POINTS_IN_BIN))
    for estimate in fitted.solutions[group].estimates:
        of_cause = np.exp(capped(estimate.central_surface(grid.observed_u, times)))
        hazard += np.einsum("us,usp->sp", shares, of_cause.reshape(*grid.shape, POINTS_IN_BIN))
    return hazard


def _runaway_rates(fitted: Fitted, group: int, cause: int) -> str:
    """After two-step ungrouping, the warning that a hazard in the open group is absurd; or "".

    Events and exposure are ungrouped apart, so where both are tiny their ratio can be anything.
    """
    table = fitted.table
    if table.spread is None:
        return ""
    inside = table.spread[group] > 0
    events = table.events[group, cause, inside]
    exposure = table.exposure[group, inside]
    if not exposure.any():
        return ""
    crude = (events.sum() + 1) / exposure.sum()
    # The group's rate in each bin of s, over at least the time in which one event is expected.
    by_bin = events.sum(axis=0) / np.maximum(exposure.sum(axis=0), 1 / crude)
    estimate = fitted.solutions[group].estimates[cause]
    log_hazard = estimate.central_surface(table.grid.fine_u[inside], table.grid.s.midpoints)
    hazard = np.where(exposure > 0, np.exp(capped(log_hazard)), 0.0)
    if (hazard < RUNAWAY * np.maximum(crude, by_bin)).all():
        return ""
    return (
        f"the ungrouped rates run away: inside the open group the hazard reaches "
        f'{hazard.max():.3g}, against {crude:.3g} in the group as a whole. Use ungroup="joint".'
    )

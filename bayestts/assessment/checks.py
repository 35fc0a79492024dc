"""``HazardFit.check``: the posterior predictive checks of every cause and group, with labels.

``results/checks`` has the checks of counts on a grid, and explains replicates and p-values. This
adds those that only a hazard fit has: along t, at times finer than the bins, and of proportional
hazards. Events in intervals, of unknown cause or with a sampling design are checked by ``seen``
instead. A *unit* is one cause in one group.
"""

import numpy as np
import xarray as xr

from .._arguments import one_of, probability
from .._types import Coords
from ..data.binned import BinnedData
from ..data.bins.grid import snapped
from ..data.time_checks import has_meaningful_t
from ..results import tables
from ..results.checks import (
    CHECKED_DRAWS,
    FLAG_BELOW,
    REPORTED,
    Arrays,
    Check,
    Margin,
    beside_replicates,
    check_coords,
    check_counts,
    grid_margins,
    share_above,
    verdicts,
)
from ..results.fitted import Fitted
from ..results.predictive import Predicted
from . import proportionality
from .agreement import fine_counts, z_scores
from .predictive import predicted
from .seen import check_recorded_counts

# With the fit's seed, these number the random streams of the replicates in the fit's own bins,
BINS_STREAM = 1
# and of those in the fine bins of s.
FINE_BINS_STREAM = 4
# The cap on a fine bin's expected events, so that NumPy can draw a Poisson count from it.
MAX_FINE_MEAN = 1e15


def check_hazards(fitted: Fitted, prob: float) -> xr.Dataset:
    """Every check's verdict and all the numbers behind it, over ([group], cause, ...)."""
    table = fitted.table
    table.require_counts("A check")
    fitted.require_draws()
    prob = probability(prob)
    margins = _margins(table)
    coords = _coords(table, margins)
    if table.has_poisson_counts:
        by_unit = _check_poisson_counts(fitted, margins, prob)
    else:
        by_unit = _check_recorded_counts(fitted, prob)

    advice = ""
    if any(estimate.trend_score is not None for estimate in fitted.solutions[0].estimates):
        p_values, advice = proportionality.advice(fitted, FLAG_BELOW)
        by_unit = [
            _with_p_value(arrays, p_value)
            for arrays, p_value in zip(by_unit, p_values.ravel(), strict=True)
        ]
        coords["check"].append("proportionality")

    variables = {}
    for name, (dims, example) in by_unit[0].items():
        stacked = [arrays[name][1] for arrays in by_unit]
        values = np.reshape(stacked, (len(table.groups), len(table.causes), *np.shape(example)))
        variables[name] = table.labelled(values, ("group", "cause", *dims), **coords)
    checks = xr.Dataset(variables, attrs={"prob": prob})
    if advice:
        checks.attrs["advice"] = advice
    return checks


def select_along(checks: xr.Dataset, along: str | None) -> xr.Dataset:
    """The numbers behind the check that a user's ``along`` names; or with None, the verdicts.

    All together they have so many dimensions that a frame of them would have billions of rows.
    """
    if along is None:
        return checks.drop_dims(["u", "s", "t", "fine_s"], errors="ignore")
    variables_by_choice = {}
    for name in ("u", "s", "t", "cumulative"):
        if f"observed_{name}" in checks:
            variables_by_choice[name] = [f"{number}_{name}" for number in REPORTED]
    if "residual" in checks:
        variables_by_choice["bins"] = ["residual"]
    return checks[variables_by_choice[one_of(along, "along", variables_by_choice)]]


def _margins(table: BinnedData) -> dict[str, Margin]:
    """The totals along s and any u, and along t = u + s if that sum has a meaning."""
    grid = table.grid
    if grid.u is None:
        return grid_margins(None, grid.s.midpoints)
    margins = grid_margins(grid.observed_u, grid.s.midpoints)
    if not has_meaningful_t(table):
        return margins
    # Each cell goes to the nearest of some values of t, as far apart as the widest bin is wide.
    spacing = max(grid.u.widths.max(), grid.s.widths.max())
    origin = grid.u.low + grid.s.low
    t = grid.observed_u[:, None] + grid.s.midpoints
    nearest = snapped((t - origin) / spacing + 0.5).astype(np.intp)
    values = origin + spacing * np.arange(nearest.min(), nearest.max() + 1)
    margins["t"] = Margin(nearest - nearest.min(), values)
    return margins


def _coords(table: BinnedData, margins: dict[str, Margin]) -> Coords:
    """The margins' coordinates, and the names of the checks of events in their order."""
    coords = check_coords(margins)
    if not table.has_poisson_counts:
        coords["check"] = [] if table.grid.u is None else ["u"]
    elif table.fine is None:  # a table of counts has nothing finer than its bins
        return coords
    coords["check"].append("cumulative")
    edges = table.grid.s.edges
    if table.has_poisson_counts and table.fine is not None:
        edges = table.fine.edges
    coords["fine_s"] = ("fine_s", edges[1:], {"long_name": table.names["s"]})
    return coords


def _check_poisson_counts(fitted: Fitted, margins: dict[str, Margin], prob: float) -> list[Arrays]:
    """Each unit's checks, where the events are independent, each with a known bin and cause."""
    rng = np.random.default_rng([fitted.seed, BINS_STREAM])
    fine_rng = np.random.default_rng([fitted.seed, FINE_BINS_STREAM])
    by_unit = []
    for group in range(len(fitted.solutions)):
        for cause, counts in enumerate(predicted(fitted, group, CHECKED_DRAWS)):
            arrays = check_counts(counts, margins, prob, rng)
            if fitted.table.fine is not None:
                cumulative = _check_cumulative(fitted, group, cause, counts, prob, fine_rng)
                arrays = _with_p_value(arrays, cumulative.p_value) | cumulative.arrays
            by_unit.append(arrays)
    return by_unit


def _check_recorded_counts(fitted: Fitted, prob: float) -> list[Arrays]:
    """Each unit's checks, where events are incomplete or have a sampling design."""
    rng = np.random.default_rng([fitted.seed, BINS_STREAM])
    by_unit = []
    for _, _, estimate in tables.units(fitted):
        by_unit.append(check_recorded_counts(estimate, fitted.table.grid, prob, rng))
    return by_unit


def _check_cumulative(
    fitted: Fitted, group: int, cause: int, counts: Predicted, prob: float, rng: np.random.Generator
) -> Check:
    """Judge the events so far, at the end of each fine bin of s, by their largest z-score.

    This sees a misfit inside the fit's own bins, such as a peak of deaths in the first weeks.
    """
    observed, to_fine_bins = fine_counts(fitted, group, cause)
    means = counts.means @ to_fine_bins
    replicates = rng.poisson(np.minimum(means, MAX_FINE_MEAN))
    p_value = share_above(
        z_scores(observed, means).max(axis=1), z_scores(replicates, means).max(axis=1)
    )
    arrays = beside_replicates(
        "cumulative",
        ("fine_s",),
        observed=np.cumsum(observed),
        replicates=np.cumsum(replicates, axis=1, dtype=float),
        prob=prob,
    )
    return Check(p_value, arrays)


def _with_p_value(arrays: Arrays, p_value: float) -> Arrays:
    """A unit's arrays with the verdict of one further check."""
    _, earlier = arrays["p_value"]
    return arrays | verdicts([*earlier, p_value])

"""Posterior predictive checks of a hazard fit."""

import numpy as np
import xarray as xr

from .._arguments import one_of, probability
from ..data.bins.grid import snapped
from ..results.checks import (
    CHECKED_DRAWS,
    FLAG_BELOW,
    PARTS,
    Arrays,
    check_coords,
    check_counts,
    compared,
    grid_margins,
    share_above,
    verdicts,
)
from ..results.fitted import Fitted
from ..results.predictive import Predicted
from . import proportionality
from .agreement import fine_counts, z_scores
from .predictive import predicted
from .seen import check_seen


def check_hazards(fitted: Fitted, prob: float) -> xr.Dataset:
    fitted.table.require_counts("A check")
    fitted.require_draws()
    table, grid, prob = fitted.table, fitted.table.grid, probability(prob)
    margins = grid_margins(None if grid.u is None else grid.observed_u, grid.s.midpoints)
    if grid.u is not None:
        width, low = max(grid.u.width, grid.s.widths.max()), grid.u.low + grid.s.low
        place = snapped((grid.observed_u[:, None] + grid.s.midpoints - low) / width + 0.5)
        place = place.astype(np.intp)
        margins["t"] = place - place.min(), low + width * np.arange(place.min(), place.max() + 1)
    rng, more = (np.random.default_rng([fitted.seed, stream]) for stream in (1, 4))
    found, advice = [], list[str]()
    for group, solution in enumerate(fitted.solutions):
        if table.incomplete is not None:
            how = grid.s.count, grid.u is not None, prob, rng
            found += [check_seen(x.seen, *how) for x in solution.estimates if x.seen]
            continue
        for cause, counts in enumerate(predicted(fitted, group, CHECKED_DRAWS)):
            found.append(check_counts(counts, margins, prob, rng))
            if table.fine is not None:
                arrays, p_value = _cumulative(fitted, group, cause, counts, prob, more)
                found[-1] = _with_check(found[-1], p_value) | arrays
    coords = check_coords(margins)
    if table.incomplete is not None:
        coords["check"] = ["u"] * (grid.u is not None)
    if table.fine or table.incomplete:
        coords["check"].append("cumulative")
        ends = (table.fine or grid.s).edges[1:]
        coords["fine_s"] = "fine_s", ends, {"long_name": table.names["s"]}
    if any(estimate.trend_score is not None for estimate in fitted.solutions[0].estimates):
        p_values, advice = proportionality.advice(fitted, FLAG_BELOW)
        found = list(map(_with_check, found, p_values.ravel()))
        coords["check"].append("proportionality")
    variables = {}
    for name, (dims, first) in found[0].items():
        shape = *table.events.shape[:2], *np.shape(first)
        values = np.reshape([one[name][1] for one in found], shape)
        variables[name] = table.labelled(values, ("group", "cause", *dims), **coords)
    attrs = {"prob": prob} | ({"advice": " ".join(advice)} if advice else {})
    return xr.Dataset(variables, attrs=attrs)


def part_of(checks: xr.Dataset, along: str | None) -> xr.Dataset:
    """The verdicts, or the numbers behind one check.

    Together they have so many dimensions that a frame of them would have billions of rows.
    """
    if along is None:
        return checks.drop_dims(["u", "s", "t", "fine_s"], errors="ignore")
    present = [name for name in ("u", "s", "t", "cumulative") if f"observed_{name}" in checks]
    names = {name: [f"{part}_{name}" for part in PARTS] for name in present}
    if "residual" in checks:
        names["bins"] = ["residual"]
    return checks[names[one_of(along, "along", names)]]


def _with_check(arrays: Arrays, p_value: float) -> Arrays:
    return arrays | verdicts([*arrays["p_value"][1], p_value])


def _cumulative(
    fitted: Fitted, group: int, cause: int, counts: Predicted, prob: float, rng: np.random.Generator
) -> tuple[Arrays, float]:
    """The events so far at the end of each fine bin of s, judged by their largest z-score."""
    observed, matrix = fine_counts(fitted, group, cause)
    means = counts.means @ matrix
    replicates = rng.poisson(np.minimum(means, 1e15))
    distances = [z_scores(x, means).max(axis=1) for x in (observed, replicates)]
    so_far = np.cumsum(observed), np.cumsum(replicates, axis=1, dtype=float)
    return compared("cumulative", ("fine_s",), *so_far, prob), share_above(*distances)

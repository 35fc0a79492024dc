"""Posterior predictive checks of a hazard fit."""

import numpy as np
import xarray as xr

from .._arguments import probability
from ..data.bins.grid import snapped
from ..results.checks import (
    CHECKED_DRAWS,
    FLAG_BELOW,
    PARTS,
    Arrays,
    check_coords,
    check_counts,
    grid_margins,
    share_above,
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
        coords["fine_s"] = (
            "fine_s",
            (table.fine or grid.s).edges[1:],
            {"long_name": table.names["s"]},
        )
    if any(estimate.trend_score is not None for estimate in fitted.solutions[0].estimates):
        p_values, advice = proportionality.advice(fitted, FLAG_BELOW)
        found = list(map(_with_check, found, p_values.ravel()))
        coords["check"].append("proportionality")
    variables = {
        name: table.labelled(
            np.reshape(
                [one[name][1] for one in found], (*table.events.shape[:2], *np.shape(first))
            ),
            ("group", "cause", *dims),
            **coords,
        )
        for name, (dims, first) in found[0].items()
    }
    return xr.Dataset(
        variables, attrs={"prob": prob} | ({"advice": " ".join(advice)} if advice else {})
    )


def _with_check(arrays: Arrays, p_value: float) -> Arrays:
    p_values = np.append(arrays["p_value"][1], p_value)
    return arrays | {
        "p_value": (("check",), p_values),
        "flagged": (("check",), p_values < FLAG_BELOW),
    }


def _cumulative(
    fitted: Fitted, group: int, cause: int, counts: Predicted, prob: float, rng: np.random.Generator
) -> tuple[Arrays, float]:
    """The events so far at the end of each fine bin of s, judged by their largest z-score."""
    observed, matrix = fine_counts(fitted, group, cause)
    means = counts.means @ matrix
    replicates = rng.poisson(np.minimum(means, 1e15))
    distances = [z_scores(x, means).max(axis=1) for x in (observed, replicates)]
    so_far = np.cumsum(replicates, axis=1, dtype=float)
    limits = np.quantile(so_far, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    values = zip(PARTS, (np.cumsum(observed), so_far.mean(axis=0), *limits), strict=True)
    return {f"{part}_cumulative": (("fine_s",), x) for part, x in values}, share_above(*distances)

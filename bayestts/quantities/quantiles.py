"""The times by which given shares of people have had an event."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .._arguments import probability
from .._errors import DataError
from ..records.times import asked_times
from ..results import intervals
from ..results.hazard_draws import HazardDraws
from .evaluation import Block, Evaluator, estimates
from .queries import dataset
from .requests import AtPoints


def quantiles(
    hazards: HazardDraws, q: Any, u: Any, covariates: Any, given: Any, prob: float
) -> xr.Dataset:
    shares, prob, end = asked_times(q, "q"), probability(prob), hazards.table.grid.s.high
    if ((shares <= 0) | (shares >= 1)).any():
        raise DataError(f"q must lie between 0 and 1, such as 0.5 for the median, not {q!r}.")
    along_q = xr.DataArray(np.full(len(shares), end), {"q": shares}, "q")
    request = AtPoints.of(hazards, "survival", u, along_q, None, covariates, given)
    cumulative = np.resize(-np.log1p(-shares), len(request.points.s))

    def summary(group: int, evaluator: Evaluator, block: Block) -> np.ndarray:
        times = evaluator.times_of(block, cumulative[block.index])[None]
        estimate = estimates(hazards, [group], times, mean=False)
        return intervals.from_draws(estimate, times[..., hazards.drawn], prob)

    parts = []
    for group in range(len(hazards.table.groups)):
        values = request.collect(4, partial(summary, group, request.evaluator(group)))
        reached = replace(request.points, s=np.fmin(values[0, 0], end))
        flags = AtPoints(hazards, "survival", reached, request.x).extrapolated(group)
        parts.append((np.where(np.isfinite(values), values, np.nan), flags))
    net = "net " * (hazards.table.background is not None)
    words = f"quantile of the {net}time to an event ({hazards.table.names['s']})"
    result = dataset(request, hazards.table.groups, parts, prob).drop_vars("s")
    return result.assign_attrs(quantity="quantile", long_name=words)

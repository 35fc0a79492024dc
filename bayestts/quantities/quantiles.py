"""The times by which given shares of people have had an event, such as median survival.

The quantile for a share q is the time at which survival is 1 - q, and so at which the cumulative
hazard of all causes reaches -log(1 - q). That time is found in every draw.
"""

from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._arguments import probability
from .._errors import DataError
from ..records.times import asked_times
from ..results import intervals
from ..results.hazard_draws import HazardDraws
from .evaluation import Block, Evaluator
from .points import Covariates, Where
from .queries import Answer, dataset
from .requests import AtPoints
from .summaries import VARIABLE_COUNT, estimates


def quantiles(
    hazards: HazardDraws,
    q: ArrayLike,
    u: Where,
    covariates: Covariates,
    given: float | None,
    prob: float,
) -> xr.Dataset:
    """Answer ``HazardFit.quantile``, once any frame has exact ages."""
    shares = asked_times(q, "q")
    prob = probability(prob)
    if ((shares <= 0) | (shares >= 1)).any():
        raise DataError(f"q must lie between 0 and 1, such as 0.5 for the median, not {q!r}.")
    table = hazards.table
    # A request for survival lays out the points, with q as the last dimension. Its times are only
    # placeholders.
    along_q = xr.DataArray(np.full(len(shares), table.grid.s.high), coords={"q": shares}, dims="q")
    request = AtPoints.of(hazards, "survival", u=u, s=along_q, covariates=covariates, given=given)
    cumulative = np.resize(-np.log1p(-shares), len(request.points.s))
    answers = [_of_group(request, group, cumulative, prob) for group in range(len(table.groups))]

    time = "time" if table.background is None else "net time"
    long_name = f"quantile of the {time} to an event ({table.names['s']})"
    result = dataset(request, table.groups, answers, prob).drop_vars("s")
    return result.assign_attrs(quantity="quantile", long_name=long_name)


def _of_group(request: AtPoints, group: int, cumulative: np.ndarray, prob: float) -> Answer:
    """Summarize when each point reaches its ``cumulative`` hazard. Beyond the bins that is NaN."""
    hazards = request.hazards
    evaluator = Evaluator(hazards, group, request.x, request.points.given)

    def summary(block: Block) -> np.ndarray:
        times = evaluator.times_of(block, cumulative[block.index])[None]
        estimate = estimates(hazards, [group], times, mean=False)
        return intervals.from_draws(estimate, times[..., hazards.drawn], prob)

    summaries = request.collect(VARIABLE_COUNT, summary)
    # A quantile is extrapolated if survival up to its estimate is.
    estimated_times = np.fmin(summaries[0, 0], hazards.table.grid.s.high)
    reached = replace(request.points, s=estimated_times)
    extrapolated = AtPoints(hazards, "survival", reached, request.x).extrapolated(group)
    return Answer(np.where(np.isfinite(summaries), summaries, np.nan), extrapolated)

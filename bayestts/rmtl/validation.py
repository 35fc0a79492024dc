"""The discrimination and the error of predicted time lost, weighted for censoring."""

from typing import NamedTuple

import numpy as np

from ..records.times import count_until
from .concordance import concordance
from .sample import CAUSE, COMPETING, Sample


class Measures(NamedTuple):
    """One row of the table of ``RMTLFit.validate``, whose columns have these names."""

    events: int  # of the cause, up to and at the horizon
    c_index: float
    prediction_error: float  # the weighted mean absolute error
    rmse: float  # the root of the weighted mean squared error


def measures(sample: Sample, index: int, predicted: np.ndarray) -> Measures:
    """Judge the ``predicted`` time lost (people,) at the sample's horizon at position ``index``."""
    horizon = sample.horizons[index]
    censoring = sample.censoring
    leaves_by_horizon = censoring.exit_step < count_until(censoring.times, horizon)
    is_case = (sample.status == CAUSE) & leaves_by_horizon
    c_index = concordance(
        censoring,
        sample.weights,
        is_case=is_case,
        is_competing=sample.status == COMPETING,
        risk=predicted,
    )

    weight = sample.weights.table(horizons=slice(index, index + 1))[:, 0]
    time_lost = np.maximum(horizon - sample.onset, 0)
    error = np.abs(time_lost - predicted)
    mean_absolute, mean_squared = np.average([error, error**2], axis=1, weights=weight)
    return Measures(
        events=int(is_case.sum()),
        c_index=c_index,
        prediction_error=float(mean_absolute),
        rmse=float(np.sqrt(mean_squared)),
    )

"""Discrimination and error of predicted time lost, weighted for censoring."""

import numpy as np

from ..records.times import count_until
from .concordance import concordance
from .sample import Sample

MEASURES = ("events", "c_index", "prediction_error", "rmse")


def measures(sample: Sample, index: int, predicted: np.ndarray) -> tuple[int, float, float, float]:
    """``MEASURES`` of the predictions (people,) at the sample's ``index``-th horizon."""
    horizon, censoring = sample.horizons[index], sample.censoring
    case = (sample.status == 1) & (censoring.step < count_until(censoring.times, horizon))
    c_index = concordance(censoring, sample.weights.own, case, sample.status == 2, predicted)
    weight = sample.weights.table(horizons=slice(index, index + 1))[:, 0]
    error = np.abs(np.maximum(horizon - sample.onset, 0) - predicted)
    absolute, squared = np.average([error, error**2], axis=1, weights=weight)
    return int(case.sum()), c_index, float(absolute), float(np.sqrt(squared))

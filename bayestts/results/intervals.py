"""The four variables that every result has, from draws or from a standard error."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from ..inference.draws.posterior import NORMAL_SCORES

VARIABLES = ("estimate", "sd", "lower", "upper")


def from_draws(estimate: np.ndarray, draws: np.ndarray, prob: float) -> np.ndarray:
    """Stack ``VARIABLES`` on a new first axis. The draws lie along the last axis.

    Intervals are equal-tailed; with fewer than two draws the spread is NaN.
    """
    result = np.full((4, *np.shape(estimate)), np.nan)
    result[0] = estimate
    count = draws.shape[-1]
    if count < 2:
        return result
    # One vectorized sort is several times faster than np.quantile's partitions.
    ranked = np.sort(draws, axis=-1)
    with np.errstate(over="ignore", invalid="ignore"):
        result[1] = ranked.std(axis=-1, ddof=1)
        for row, tail in ((2, (1 - prob) / 2), (3, (1 + prob) / 2)):
            below, fraction = divmod(tail * (count - 1), 1)
            low, high = ranked[..., int(below)], ranked[..., min(int(below) + 1, count - 1)]
            result[row] = np.where(low == high, low, low + fraction * (high - low))
    return result


def from_quantiles(estimate: np.ndarray, quantiles: np.ndarray, prob: float) -> np.ndarray:
    """Stack ``VARIABLES`` on a new first axis, from (estimate, score) at ``NORMAL_SCORES``."""
    weights = np.exp(-(NORMAL_SCORES**2) / 2)
    weights /= weights.sum()
    sd = np.sqrt((quantiles - (quantiles @ weights)[:, None]) ** 2 @ weights)
    scores = ndtri([(1 - prob) / 2, (1 + prob) / 2])
    limits = [np.interp(scores, NORMAL_SCORES, own) for own in quantiles]
    return np.vstack([estimate, sd, np.transpose(limits)])


def from_normal(estimate: np.ndarray, sd: np.ndarray, prob: float) -> np.ndarray:
    """Stack ``VARIABLES`` on a new first axis, with a symmetric normal interval."""
    half = ndtri((1 + prob) / 2) * sd
    return np.stack([estimate, sd, estimate - half, estimate + half])


def labelled(values: Any, dims: Sequence[Any], coords: dict[Any, Any], **attrs: Any) -> xr.Dataset:
    """Stacked ``VARIABLES`` as a Dataset."""
    variables = {name: (tuple(dims), x) for name, x in zip(VARIABLES, values, strict=True)}
    return xr.Dataset(variables, coords, attrs)

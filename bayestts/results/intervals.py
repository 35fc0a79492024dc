"""The four variables that every result has: an estimate, its sd, and the limits of its interval.

They come from draws, from a table of quantiles, or from a standard error. Until ``labelled`` makes
a Dataset of them, they travel as one array whose first axis has the ``VARIABLES`` in order. Every
interval is equal-tailed, with the mass ``prob``.
"""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from ..inference.draws.posterior import NORMAL_SCORES

VARIABLES = ("estimate", "sd", "lower", "upper")


def from_draws(estimate: np.ndarray, draws: np.ndarray, prob: float) -> np.ndarray:
    """The ``VARIABLES`` (4, ...), from an ``estimate`` (...) and its ``draws`` (..., draw).

    With fewer than two draws, all but the estimate are NaN.
    """
    result = np.full((len(VARIABLES), *np.shape(estimate)), np.nan)
    result[0] = estimate
    if draws.shape[-1] < 2:
        return result
    # One vectorized sort is several times faster than np.quantile's partitions.
    ordered = np.sort(draws, axis=-1)
    with np.errstate(over="ignore", invalid="ignore"):  # a draw may be huge or infinite
        result[1] = ordered.std(axis=-1, ddof=1)
        result[2] = _quantile_of_sorted(ordered, (1 - prob) / 2)
        result[3] = _quantile_of_sorted(ordered, (1 + prob) / 2)
    return result


def _quantile_of_sorted(ordered: np.ndarray, share: float) -> np.ndarray:
    """A quantile along the last axis, linear between neighbours as by default in NumPy and R."""
    last = ordered.shape[-1] - 1
    position, fraction = divmod(share * last, 1)
    below = ordered[..., int(position)]
    above = ordered[..., min(int(position) + 1, last)]
    # Between two equal infinities, the interpolation would give NaN.
    return np.where(below == above, below, below + fraction * (above - below))


def from_quantiles(estimate: np.ndarray, quantiles: np.ndarray, prob: float) -> np.ndarray:
    """The ``VARIABLES`` (4, n), from an ``estimate`` (n,) and its ``quantiles`` (n, score).

    Those are q(z), the quantiles at the probabilities Phi(z), for z in ``NORMAL_SCORES``. The
    posterior is that of q(Z) for a standard normal Z. So its moments are sums over the scores,
    weighted by the normal density, and its limits are q at the normal limits.
    """
    weights = np.exp(-(NORMAL_SCORES**2) / 2)
    weights /= weights.sum()
    mean = quantiles @ weights
    sd = np.sqrt((quantiles - mean[:, None]) ** 2 @ weights)
    normal_limits = ndtri([(1 - prob) / 2, (1 + prob) / 2])
    limits = [np.interp(normal_limits, NORMAL_SCORES, row) for row in quantiles]
    return np.vstack([estimate, sd, np.transpose(limits)])


def from_normal(estimate: np.ndarray, sd: np.ndarray, prob: float) -> np.ndarray:
    """The ``VARIABLES`` (4, ...), with the symmetric interval of a normal distribution."""
    half_width = ndtri((1 + prob) / 2) * sd
    return np.stack([estimate, sd, estimate - half_width, estimate + half_width])


def labelled(
    values: Iterable[np.ndarray], dims: Sequence[Hashable], coords: dict[Any, Any], **attrs: Any
) -> xr.Dataset:
    """The ``VARIABLES`` (4, *dims) as a Dataset, with xarray's own ``coords`` and ``attrs``."""
    variables = {name: (tuple(dims), array) for name, array in zip(VARIABLES, values, strict=True)}
    return xr.Dataset(variables, coords, attrs)

"""The bins of u where it is the time at which a state was entered.

Such times are often skewed, as when most relapses come in the first months. Their bins, and the
knots of the surface, are then equally spaced in ``log(u + shift)``, so that they follow the people.
"""

from typing import NamedTuple

import numpy as np

from ..._numbers import round_step, to_step
from .grid import Bins, TimeBins, UnequalBins

# Ten segments then have four bins each, or two if they are coarse.
COUNT = 40
COARSE_COUNT = 20
# The values of ``low + shift`` that are tried, as shares of the range.
SHIFT_SHARES = (0.3, 0.1, 0.03, 0.01, 0.003, 0.001)
# The ends of the range are rounded to a step of at most the range divided by this.
ROUND_ENDS = 25


class UBins(NamedTuple):
    """The ``bins`` of u, and the ``shift`` of its scale, which is None if that is linear."""

    bins: TimeBins
    shift: float | None = None


def entry_bins(times: np.ndarray, weight: np.ndarray, is_coarse: bool) -> UBins:
    """Bins for some ``times`` of entry, which must differ. No edge is anyone's own time."""
    step = round_step(np.ptp(times) / ROUND_ENDS)
    low = to_step(step * np.floor(times.min() / step), step)
    high = to_step(step * (np.floor(times.max() / step) + 1), step)
    scale = _most_even_scale((times - low) / (high - low), weight)
    count = COARSE_COUNT if is_coarse else COUNT
    if scale is None:
        return UBins(Bins(low=low, limit=high, width=(high - low) / count))
    shares = scale * np.expm1(np.linspace(0, np.log1p(1 / scale), count + 1))
    inner = [low + float(f"{(high - low) * share:.3g}") for share in shares[1:-1]]
    return UBins(UnequalBins((low, *inner, high)), shift=scale * (high - low) - low)


def _most_even_scale(shares: np.ndarray, weight: np.ndarray) -> float | None:
    """The c for which ``log(shares + c)`` is most nearly uniform, or None if the shares are.

    If it is uniform, the shares have the density ``1 / ((share + c) log(1 + 1 / c))``. The c with
    the highest likelihood is taken. The linear scale has the density 1, whose log is 0.
    """
    log_likelihoods = [-weight @ np.log((shares + c) * np.log1p(1 / c)) for c in SHIFT_SHARES]
    best = int(np.argmax(log_likelihoods))
    return SHIFT_SHARES[best] if log_likelihoods[best] > 0 else None

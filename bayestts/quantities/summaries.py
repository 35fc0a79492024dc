"""How a quantity's values at the centre and in the draws become an estimate and an interval.

The estimate is the value at the centre, unless the fit found the centre untypical of the posterior.
Then it comes from the draws.
"""

from collections.abc import Sequence

import numpy as np

from .._quantities import OF_CAUSES
from ..results import intervals
from ..results.hazard_draws import HazardDraws

# The length of a summary's first axis, which has the estimate, the sd and the two limits.
VARIABLE_COUNT = len(intervals.VARIABLES)


def estimates(
    hazards: HazardDraws, groups: Sequence[int], values: np.ndarray, mean: np.ndarray | bool
) -> np.ndarray:
    """Return the estimates (layer, ...) from values (layer, ..., width) that rest on these groups.

    If any centre is untypical, ask for the ``mean`` of the draws for a probability or a time, as
    that keeps their sums. It may be asked for by layer. A hazard, a count or a ratio has the draws'
    median instead, but a cause whose own centre is typical keeps that.
    """
    is_untypical = np.asarray(hazards.untypical[list(groups)].any(axis=0))  # by cause
    at_centre = values[..., 0]
    if not is_untypical.any():
        return at_centre
    if np.all(mean):
        return values[..., 1:].mean(axis=-1, dtype=float)
    medians = np.median(values[..., 1:], axis=-1)
    layers_are_causes = hazards.quantities is OF_CAUSES and len(values) == len(is_untypical)
    if layers_are_causes:
        medians[~is_untypical] = at_centre[~is_untypical]
    elif np.any(mean):
        medians[mean] = values[mean, ..., 1:].mean(axis=-1)
    return medians


def summary_of(
    hazards: HazardDraws, group: int, quantity: str, values: np.ndarray, prob: float
) -> np.ndarray:
    """Return the summaries (variable, layer, ...) of one group's values (layer, ..., width)."""
    estimate = estimates(hazards, [group], values, mean=hazards.is_bounded(quantity))
    return intervals.from_draws(estimate, values[..., hazards.drawn], prob)

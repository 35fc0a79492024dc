"""A level of its own for a peak at the start of an axis, such as the deaths of infants.

A smooth curve that had to reach it would spill it into the next ages. Rizzi, Gampe and Eilers
(2015) give age 0 its own coefficient for that reason. Here the data decide whether it gets one.
"""

from dataclasses import replace

import numpy as np

from ..inference.peaks import marginal_deviance, stands_out
from ..likelihoods.links import Composition
from ..likelihoods.open_group import pclm_likelihood
from ..terms.basis import FLAT, Axis
from ..terms.priors import Priors
from ..terms.surfaces import Tensor
from .exposure import composition_of
from .grouped import Grouped, Grouping

# Where infancy ends, on an axis that starts at 0 and is taken to be age in years.
FIRST_YEAR = 1.0


def with_peaks(surface: Tensor, data: Grouped, priors: Priors) -> Tensor:
    """The surface with an ``Axis.peak`` on each axis whose counts call for one.

    Each axis is judged alone, by the counts added up over the other.
    """
    exposure = composition_of(data).weights
    u = _with_any_peak(surface.u, data.u, data.counts.sum(axis=1), exposure.sum(axis=1), priors)
    if data.s is None:
        return Tensor(u, FLAT)
    s = _with_any_peak(surface.s, data.s, data.counts.sum(axis=0), exposure.sum(axis=0), priors)
    return Tensor(u, s)


def _end_of_peak(grouping: Grouping) -> float | None:
    """Where a peak would end, or None if the groups give no reason to look for one.

    It is the first group, if that is narrow. Otherwise it is the first year of life, if the axis
    starts at 0. It takes at least one fine bin.
    """
    first_width, second_width = np.diff(grouping.edges[:3])
    if first_width < second_width or first_width <= grouping.width:
        return max(grouping.edges[1], grouping.bins.edges[1])
    if grouping.edges[0] == 0:
        return min(first_width, max(grouping.width, FIRST_YEAR))
    return None


def _with_any_peak(
    axis: Axis, grouping: Grouping, counts: np.ndarray, exposure: np.ndarray, priors: Priors
) -> Axis:
    """The axis with a peak, if the first group stands out and the marginal posterior prefers one.

    ``counts`` are by group. ``exposure`` is by fine bin, and equal in all if the user gave none.
    """
    end = _end_of_peak(grouping)
    matrix = grouping.matrix()
    if end is None or not axis.can_peak or not stands_out(counts, matrix @ exposure):
        return axis

    # A PCLM in one dimension, whose other axis has one bin.
    composition = Composition(matrix, np.eye(1), exposure[:, None])
    midpoints = (grouping.bins.midpoints, np.zeros(1))

    def deviance(candidate: Axis) -> float:
        curve = Tensor(candidate, FLAT)
        likelihood = pclm_likelihood(curve, midpoints, counts[:, None], composition, priors)
        return marginal_deviance(likelihood, priors)

    return min(axis, replace(axis, peak=float(end)), key=deviance)

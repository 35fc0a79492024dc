"""A level of its own for a peak at the start of an axis, such as the deaths of infants.

A smooth curve that had to reach it would spill it into the next ages. Rizzi, Gampe and Eilers
(2015) give age 0 its own coefficient for that reason.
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


def with_peaks(surface: Tensor, data: Grouped, priors: Priors) -> Tensor:
    """Each axis is judged by the counts along it alone."""
    weights = composition_of(data).weights
    u = _with_peak(surface.u, data.u, data.counts.sum(axis=1), weights.sum(axis=1), priors)
    if data.s is None:
        return Tensor(u, FLAT)
    s = _with_peak(surface.s, data.s, data.counts.sum(axis=0), weights.sum(axis=0), priors)
    return Tensor(u, s)


def _end_of_peak(grouping: Grouping) -> float | None:
    """A first group that is narrow, or else the first year of life if the axis starts at 0."""
    first, second = np.diff(grouping.edges[:3])
    if first < second or first <= grouping.width:
        return max(grouping.edges[1], grouping.bins.edges[1])
    return min(first, max(grouping.width, 1.0)) if grouping.edges[0] == 0 else None


def _with_peak(
    axis: Axis, grouping: Grouping, counts: np.ndarray, weights: np.ndarray, priors: Priors
) -> Axis:
    """``counts`` are by group, and the exposures or other ``weights`` by fine bin."""
    end, matrix = _end_of_peak(grouping), grouping.matrix()
    if end is None or not axis.can_peak or not stands_out(counts, matrix @ weights):
        return axis
    composition = Composition(matrix, np.eye(1), weights[:, None])
    midpoints = grouping.bins.midpoints, np.zeros(1)

    def deviance(candidate: Axis) -> float:
        curve = Tensor(candidate, FLAT)
        likelihood = pclm_likelihood(curve, midpoints, counts[:, None], composition, priors)
        return marginal_deviance(likelihood, priors)

    return min(axis, replace(axis, peak=float(end)), key=deviance)

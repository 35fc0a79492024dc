"""An open last group of u, such as 90 and over: how its time at risk divides among its ages.

The group's events and time at risk are known only as totals. Its rate is the mean of the ages'
hazards, weighted by their shares of the time at risk. Those shares follow from how many people
enter at each age, which a PCLM of the entrants estimates, and from how fast each age leaves.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from ..terms.basis import FLAT, Axis
from ..terms.designs import make_design
from ..terms.priors import Priors, level
from ..terms.surfaces import Surface, Tensor
from .links import Composition
from .poisson import PoissonLikelihood

# With fewer rows than this below the group, the entrants' curve is carried into it without a bend.
MIN_ROWS_FOR_BEND = 4


def pclm_likelihood(
    surface: Surface,
    midpoints: tuple[np.ndarray, np.ndarray],
    counts: np.ndarray,
    composition: Composition,
    priors: Priors,
) -> PoissonLikelihood:
    """The likelihood of a penalized composite link model (PCLM).

    Each of the grouped ``counts`` is Poisson. Its mean is the sum over its bins of a smooth rate
    times the composition's weights. ``midpoints`` are those of the bins along u and s.
    """
    group_weights = composition.add_up(composition.weights)
    return PoissonLikelihood(
        design=make_design(surface, *midpoints),
        events=counts,
        exposure=(group_weights > 0).astype(float),  # the weights hold the real exposure
        level=level(priors, counts.sum(), group_weights.sum()),
        composition=composition,
    )


@dataclass(frozen=True)
class OpenGroup:
    """The open last row of one group's grid.

    Attributes
    ----------
    rows
        The fine rows inside it.
    grouping : (observed row, fine row)
        The 0/1 matrix that adds fine rows up to observed ones.
    entrants : (observed row,)
        How many people each observed row has.
    waiting : (s,)
        The mean time that the open group's people spend in each bin before their late entry.
    width : (s,)
        The widths of those bins.
    """

    rows: slice
    grouping: np.ndarray
    entrants: np.ndarray
    waiting: np.ndarray
    width: np.ndarray

    @property
    def clock(self) -> np.ndarray:
        """See ``survival_clock``."""
        return survival_clock(self.waiting, self.width)

    @property
    def outreaches_data(self) -> bool:
        """Whether the group has people, and is wider than the range of ages seen below it."""
        rows_below = self.rows.start - np.flatnonzero(self.entrants)[0]
        rows_inside = self.rows.stop - self.rows.start
        return bool(self.entrants[-1] > 0 and rows_below < rows_inside)

    def composition(self, shares: np.ndarray) -> Composition:
        """The composite link in which the ages have these ``shares`` (ages, s) of the open row."""
        bins = len(self.waiting)
        weights = np.ones((self.grouping.shape[1], bins))
        weights[self.rows] = shares
        return Composition(u=self.grouping, s=np.eye(bins), weights=weights)

    def entrants_likelihood(self, axis: Axis, u: np.ndarray) -> PoissonLikelihood:
        """The one-dimensional PCLM of the numbers who enter at each u, on the knots of ``axis``.

        The log of a distribution of ages bends downward. A walk of order 2 would carry it into the
        group in a straight line, and so make its people too old and their hazards too low.
        """
        order = 3 if self.rows.start >= MIN_ROWS_FOR_BEND else 2
        return pclm_likelihood(
            surface=Tensor(Axis(axis.low, axis.high, axis.segments, order=order), FLAT),
            midpoints=(u, np.zeros(1)),
            counts=self.entrants[:, None],
            composition=Composition(u=self.grouping, s=np.eye(1), weights=np.ones((len(u), 1))),
            priors=Priors(),
        )


def survival_clock(waiting: np.ndarray, width: np.ndarray) -> np.ndarray:
    """The matrix (s, s) with which ``hazards @ clock`` is the cumulative hazard from the mean entry
    to the start of each bin.

    Its entry [j, k] is the width of bin j if that lies before bin k, less the ``waiting`` in bin j.
    """
    is_earlier = np.triu(np.ones((len(waiting), len(waiting))), 1)
    return np.reshape(width, (-1, 1)) * is_earlier - waiting[:, None]


def exposure_shares(
    xp: ModuleType,
    log_entrants: Any,
    hazards: Sequence[Any],
    ratios: Sequence[Any],
    clock: np.ndarray,
    width: np.ndarray,
) -> Any:
    """Each age's share (..., ages, s) of the group's time at risk: the frail leave first.

    It is proportional to the number who entered, times their mean survival over the bin:

        exp(log_entrants) * exp(-before) * (1 - exp(-within)) / within

    with the cumulative hazards of all causes before the bin and within it. ``log_entrants`` is
    (..., ages). The ``hazards`` (..., ages, s) and hazard ``ratios`` (..., 1, s) are by cause.

    ``xp`` is NumPy or ``pytensor.tensor``, and those arrays are of its kind, so that the solver and
    the sampler share this formula.
    """
    causes = list(zip(hazards, ratios, strict=True))
    before = sum(ratio * (hazard @ clock) for hazard, ratio in causes)
    within = 1e-12 + width * sum(ratio * hazard for hazard, ratio in causes)
    log_survivors = log_entrants[..., None] - before
    largest = xp.max(log_survivors, axis=-2, keepdims=True)  # so that exp() leaves some above 0
    time_at_risk = xp.exp(log_survivors - largest) * -xp.expm1(-within) / within
    return time_at_risk / xp.sum(time_at_risk, axis=-2, keepdims=True)

"""An open last group of u: how its time at risk divides among the ages inside it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..terms.basis import FLAT, Axis
from ..terms.designs import make_design
from ..terms.priors import Priors, level
from ..terms.surfaces import Surface, Tensor
from .links import Composition
from .poisson import PoissonLikelihood

MIN_ROWS_FOR_BEND = 4


def pclm_likelihood(
    surface: Surface,
    midpoints: tuple[np.ndarray, np.ndarray],
    counts: np.ndarray,
    composition: Composition,
    priors: Priors,
) -> PoissonLikelihood:
    """Grouped ``counts`` as sums of a smooth surface times the composition's weights."""
    totals = composition.add_up(composition.weights)
    centre = level(priors, counts.sum(), totals.sum())
    design = make_design(surface, *midpoints)
    return PoissonLikelihood(design, counts, (totals > 0).astype(float), centre, composition)


@dataclass(frozen=True)
class OpenGroup:
    """One group's open last row.

    ``rows`` are the fine rows inside it, and ``grouping`` adds fine rows up to observed ones.
    ``entrants`` counts the people in each observed row. ``waiting`` is the open group's mean time
    before late entry in each bin of s, and ``width`` those bins' widths.
    """

    rows: slice
    grouping: np.ndarray
    entrants: np.ndarray
    waiting: np.ndarray
    width: np.ndarray

    @property
    def clock(self) -> np.ndarray:
        return survival_clock(self.waiting, self.width)

    @property
    def outreaches_data(self) -> bool:
        """Whether the group has people, and is wider than the ages seen below it."""
        below = self.rows.start - np.flatnonzero(self.entrants)[0]
        return bool(self.entrants[-1] and below < self.rows.stop - self.rows.start)

    def composition(self, shares: np.ndarray) -> Composition:
        weights = np.ones((self.grouping.shape[1], len(self.waiting)))
        weights[self.rows] = shares
        return Composition(self.grouping, np.eye(len(self.waiting)), weights)

    def entrants_likelihood(self, axis: Axis, u: np.ndarray) -> PoissonLikelihood:
        """The one-dimensional PCLM of the numbers who enter at each u.

        The log of a distribution of ages bends downward. A walk of order 2 would carry it into the
        group in a straight line, and so make its people too old and their hazards too low.
        """
        order = 3 if self.rows.start >= MIN_ROWS_FOR_BEND else 2
        surface = Tensor(Axis(axis.low, axis.high, axis.segments, order=order), FLAT)
        composition = Composition(self.grouping, np.eye(1), np.ones((len(u), 1)))
        counts = self.entrants[:, None]
        return pclm_likelihood(surface, (u, np.zeros(1)), counts, composition, Priors())


def survival_clock(waiting: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Hazards times this are the cumulative hazard from mean entry to the start of each bin."""
    earlier = np.triu(np.ones((len(waiting), len(waiting))), 1)
    return np.reshape(width, (-1, 1)) * earlier - waiting[:, None]


def exposure_shares(
    xp: Any, log_entrants: Any, hazards: list[Any], ratios: list[Any], clock: Any, width: Any
) -> Any:
    """Each age's share (..., ages, s) of the group's time at risk: the frail leave first.

    It is proportional to the number who entered, ``exp(log_entrants)`` (..., ages), times their
    mean survival over the bin. ``hazards`` (..., ages, s) and hazard ``ratios`` (..., 1, s) are
    by cause. ``xp`` is NumPy or PyTensor, so that the solver and the sampler share this formula.
    """
    before = sum(ratio * (hazard @ clock) for hazard, ratio in zip(hazards, ratios, strict=True))
    within = 1e-12 + width * sum(r * h for h, r in zip(hazards, ratios, strict=True))
    log_weights = log_entrants[..., None] - before
    top = xp.max(log_weights, axis=-2, keepdims=True)
    weights = xp.exp(log_weights - top) * -xp.expm1(-within) / within
    return weights / xp.sum(weights, axis=-2, keepdims=True)

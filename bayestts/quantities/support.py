"""Where an answer leaves the data."""

import numpy as np

from .._quantities import INSTANT
from ..results.hazard_draws import HazardDraws

# A time may pass the follow-up of similar people by this share of the range of s.
SLACK = 0.02
# An average is marked as extrapolated when more than this share of its people are.
EXTRAPOLATED_SHARE = 0.05


def followed_until(hazards: HazardDraws, group: int, x: np.ndarray) -> np.ndarray:
    """For rows of a ``settings_matrix``, the time to which people like them were followed."""
    first, covariate_support = len(hazards.formulas.terms), hazards.covariate_support
    places, bins = x[:, first : first + len(covariate_support.cells)], hazards.table.grid.s
    if places.shape[1] < len(covariate_support.cells):  # the baseline
        return np.full(len(x), -np.inf if hazards.formulas.far_from_zero else np.inf)
    return covariate_support.longest(group, places) + SLACK * (bins.high - bins.low)


def extrapolated(
    hazards: HazardDraws,
    group: int,
    quantity: str,
    u: np.ndarray,
    s: np.ndarray,
    given: float,
    until: np.ndarray,
) -> np.ndarray:
    """Whether there are no data near a point, or for an integral near any part of its path.

    Where events lie in intervals, an integral is known across a stretch between the visits, but
    not to or from a time inside it. ``u``, ``s`` and ``until``, from ``followed_until``, broadcast.
    """
    grid, lacking = hazards.table.grid, ~hazards.supported[group]
    row = np.zeros(u.shape) if grid.u is None else grid.u.position(u)
    row = np.minimum(row.astype(np.intp), len(lacking) - 1)
    column = np.maximum(np.ceil(grid.s.position(s)).astype(np.intp) - 1, 0)
    if quantity not in INSTANT:
        first = min(int(grid.s.position(given)), grid.s.count - 1)
        lacking[:, first:] = np.logical_or.accumulate(lacking[:, first:], axis=1)
    flags, incomplete = lacking[row, column] | (s > until), hazards.table.incomplete
    rounding, span = hazards.table.rounding, grid.s.high - grid.s.low
    flags = flags | rounding.is_unseen(s, span) | rounding.is_unseen(given, span)
    if incomplete is None:
        return flags
    return flags | incomplete.is_blind(group, s) | incomplete.is_blind(group, given)

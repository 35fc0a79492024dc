"""Where an answer leaves the data, which results mark with the coordinate ``extrapolated``."""

import numpy as np

from .._quantities import INSTANT
from ..results.hazard_draws import HazardDraws

# A time may pass the follow-up of similar people by this share of the range of s.
SLACK = 0.02
# An average is marked as extrapolated when more than this share of its people are.
EXTRAPOLATED_SHARE = 0.05


def followed_until(hazards: HazardDraws, group: int, x: np.ndarray) -> np.ndarray:
    """Return, for rows of a ``settings_matrix``, the time to which people like them were followed.

    It is minus infinity for a setting outside the data, and infinity where covariates set no limit.
    """
    support = hazards.covariate_support
    term_count = len(hazards.formulas.terms)
    places = x[:, term_count : term_count + len(support.cells)]
    is_baseline = places.shape[1] < len(support.cells)  # which has only the terms' columns
    if is_baseline:
        return np.full(len(x), -np.inf if hazards.formulas.far_from_zero else np.inf)
    bins = hazards.table.grid.s
    return support.longest(group, places) + SLACK * (bins.high - bins.low)


def extrapolated(
    hazards: HazardDraws,
    group: int,
    quantity: str,
    u: np.ndarray,
    s: np.ndarray,
    given: float,
    until: np.ndarray,
) -> np.ndarray:
    """Mark the points that have no data near them or, for an integral, near some of their path.

    That path runs from ``given`` to ``s``. ``until`` is from ``followed_until``, and broadcasts
    with ``u`` and ``s``.
    """
    return (
        _meets_empty_bins(hazards, group, quantity, u, s, given)
        | (s > until)
        | _is_between_observations(hazards, group, s)
        | _is_between_observations(hazards, group, given)
    )


def _meets_empty_bins(
    hazards: HazardDraws, group: int, quantity: str, u: np.ndarray, s: np.ndarray, given: float
) -> np.ndarray:
    """Mark the points that rest on a bin of (u, s) with nobody at risk nearby."""
    grid = hazards.table.grid
    is_empty = ~hazards.supported[group]
    if quantity not in INSTANT:  # one empty bin on the way spoils all the later times
        first = min(int(grid.s.position(given)), grid.s.count - 1)
        is_empty[:, first:] = np.logical_or.accumulate(is_empty[:, first:], axis=1)
    u_position = np.zeros(u.shape) if grid.u is None else grid.u.position(u)
    u_bin = np.minimum(u_position.astype(np.intp), len(is_empty) - 1)
    # A time on an edge belongs to the bin that ends there.
    s_bin = np.maximum(np.ceil(grid.s.position(s)).astype(np.intp) - 1, 0)
    return is_empty[u_bin, s_bin]


def _is_between_observations(hazards: HazardDraws, group: int, s: np.ndarray | float) -> np.ndarray:
    """Mark the times inside a long first step of rounding, or a stretch between the visits.

    An integral is known across such a stretch, but not to or from a time inside it.
    """
    table = hazards.table
    is_unseen = table.rounding.is_unseen(s, table.grid.s.high - table.grid.s.low)
    if table.incomplete is None:
        return is_unseen
    return is_unseen | table.incomplete.is_blind(group, s)

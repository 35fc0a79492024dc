"""Give the causes' draws the correlation that events of unknown cause, or in intervals, bring.

Each cause is drawn with the others held at their modes, so its draws are too narrow. Take, for each
cause, some directions that are independent and have a unit sd in those draws. Along them all, the
joint precision is I + M, with M the information between the causes. So ``(I + M) ** -0.5`` turns
the separate draws into draws of all causes together.
"""

from collections.abc import Sequence
from itertools import accumulate, combinations, pairwise
from typing import NamedTuple, cast

import numpy as np

from ..._numbers import batches
from ...likelihoods.interface import CoupledState
from ...likelihoods.poisson import BATCH
from ..algebra.newton import Mode

# A cause has this many directions, and two more for each effective dimension, up to the most.
FEWEST_DIRECTIONS = 16
MOST_DIRECTIONS = 400
# If a direction keeps less than this share of its precision, a linear map cannot be trusted.
LEAST_KEPT = 0.1


class Widening(NamedTuple):
    """What one cause gains from the uncertainty of the others, in the solver's units.

    Attributes
    ----------
    draws : (draw, parameter)
        What is to be added to its draws.
    root : (direction, parameter)
        Its covariance gains ``root.T @ root``.
    trusted
        False if the data can hardly tell the causes apart.
    """

    draws: np.ndarray
    root: np.ndarray
    trusted: bool


class _Directions(NamedTuple):
    """Independent ``changes`` (direction, parameter) of one posterior sd, and the ``measures`` that
    tell how far a draw lies along each: ``measures @ changes.T`` is the identity.
    """

    changes: np.ndarray
    measures: np.ndarray


def coupled_states(mode: Mode) -> Sequence[CoupledState]:
    """The groups' states at a ``mode`` whose likelihood depends on the competing causes."""
    return cast(Sequence[CoupledState], mode.state.groups)


def widenings(modes: Sequence[Mode], draws: Sequence[np.ndarray]) -> list[Widening]:
    """Each cause's widening, from its mode and its ``draws`` (draw, parameter)."""
    directions = [_best_known_directions(mode) for mode in modes]
    edges = accumulate((len(of_cause.changes) for of_cause in directions), initial=0)
    places = [slice(start, stop) for start, stop in pairwise(edges)]

    precision = np.eye(places[-1].stop)  # I + M, of which eigh reads the lower triangle
    for first, second in combinations(range(len(modes)), 2):
        between = information_between(modes[first], modes[second], directions[second].changes)
        precision[places[second], places[first]] = between @ directions[first].changes.T
    values, vectors = np.linalg.eigh(precision)
    inverse_root = vectors / np.sqrt(np.maximum(values, LEAST_KEPT / 10)) @ vectors.T

    # The map is linear, so it acts on the draws as they were before any ridge bent them.
    bends = list(map(ridge_offsets, modes, draws))
    positions = np.hstack(
        [
            (draws[cause] - bends[cause]) @ directions[cause].measures.T
            for cause in range(len(modes))
        ]
    )
    positions -= positions.sum(axis=0) / max(len(positions), 1)
    moves = positions @ inverse_root - positions

    by_cause = []
    for cause, (mode, place) in enumerate(zip(modes, places, strict=True)):
        changes = directions[cause].changes
        straight_gain = moves[:, place] @ changes
        new_bend = ridge_offsets(mode, draws[cause] + straight_gain)
        variances, axes = np.linalg.eigh(inverse_root[place] @ inverse_root[place].T)
        added_sds = np.sqrt(np.maximum(variances - 1, 0))
        by_cause.append(
            Widening(
                draws=straight_gain + new_bend - bends[cause],
                root=(axes * added_sds).T @ changes,
                trusted=values[0] > LEAST_KEPT,
            )
        )
    return by_cause


def _best_known_directions(mode: Mode) -> _Directions:
    """The directions in which the data, and not the prior, decide the parameters.

    They are the leading eigenvectors of ``Cov @ information``, roughly: by two rounds of subspace
    iteration from a random start.
    """
    size = len(mode.parameters)
    count = min(
        int(np.clip(FEWEST_DIRECTIONS + 2 * mode.ed, FEWEST_DIRECTIONS, MOST_DIRECTIONS)), size
    )
    changes = mode.factor.correlate(np.random.default_rng(0).standard_normal((count, size)))
    for _ in range(2):
        measures = np.array([mode.information.times(change) for change in changes])
        changes = mode.factor.solve(measures)
        values, vectors = np.linalg.eigh(changes @ measures.T)
        independent = values > 1e-9 * values[-1]
        to_orthonormal = (vectors[:, independent] / np.sqrt(values[independent])).T
        changes = to_orthonormal @ changes
        measures = to_orthonormal @ measures
    return _Directions(changes, measures)


def information_between(first: Mode, second: Mode, changes: np.ndarray) -> np.ndarray:
    """The information between some ``changes`` in the ``second`` cause's parameters, and each
    parameter of the ``first``: (change, parameter).
    """
    blocks = []
    for rows in batches(len(changes), 20 * BATCH // first.likelihood.cost):
        groups = zip(
            coupled_states(first),
            coupled_states(second),
            second.likelihood.group_parameters(changes[rows]),
            strict=True,
        )
        by_group = [state.information_with(other, moves) for state, other, moves in groups]
        blocks.append(first.likelihood.collect(by_group))
    return np.vstack(blocks)


def ridge_offsets(mode: Mode, draws: np.ndarray) -> np.ndarray:
    """How far any ridge has moved these draws from a straight line."""
    batch = BATCH // mode.likelihood.bins
    return mode.likelihood.ridge.offsets(mode.state, mode.factor.solve, draws, batch)

"""Give the causes' draws the correlation that events of unknown cause, or in intervals, bring.

Each cause is drawn with the others held at their modes. Along directions that have a unit sd in
those draws, the joint precision is I + M, with M the information between the causes. So
``(I + M) ** -0.5`` turns them into draws of all causes together.
"""

from collections.abc import Sequence
from itertools import accumulate, combinations, pairwise
from typing import Any, NamedTuple

import numpy as np

from ..._numbers import batches
from ...likelihoods.poisson import BATCH
from ..algebra.newton import Mode

# The directions that the data know best: two for each effective dimension, within these numbers.
FEWEST, MOST = 16, 400
# If a direction keeps less of its precision than this, a linear map cannot be trusted.
LEAST_KEPT = 0.1


class Widening(NamedTuple):
    """What one cause's ``draws`` gain, and the rows of a root of what its covariance gains."""

    draws: np.ndarray
    root: np.ndarray
    trusted: bool


def _directions(mode: Mode) -> tuple[np.ndarray, np.ndarray]:
    """Independent changes of one posterior sd, by subspace iteration; and the rows that measure a
    draw along each.
    """
    size = len(mode.parameters)
    count = min(int(np.clip(FEWEST + 2 * mode.ed, FEWEST, MOST)), size)
    changes = mode.factor.correlate(np.random.default_rng(0).standard_normal((count, size)))
    for _ in range(2):
        duals = np.array([*map(mode.information.times, changes)])
        changes = mode.factor.solve(duals)
        values, vectors = np.linalg.eigh(changes @ duals.T)
        kept = values > 1e-9 * values[-1]
        scaling = (vectors[:, kept] / np.sqrt(values[kept])).T
        changes, duals = scaling @ changes, scaling @ duals
    return changes, duals


def _between(first: Mode, second: Mode, directions: np.ndarray) -> np.ndarray:
    """The ``first`` cause's information with some ``directions`` of the ``second``."""
    states: list[Any] = [first.state.groups, second.state.groups]
    parts = []
    for some in batches(len(directions), 20 * BATCH // first.likelihood.cost):
        groups = zip(*states, second.likelihood.own(directions[some]), strict=True)
        parts.append(first.likelihood.collect([a.information_with(b, d) for a, b, d in groups]))
    return np.vstack(parts)


def _bend(mode: Mode, draws: np.ndarray) -> np.ndarray:
    """How far any ridge has moved these draws from a straight line."""
    moves, state = np.zeros_like(draws), mode.state
    for some in batches(len(draws) * mode.likelihood.has_ridge, BATCH // mode.likelihood.bins):
        moves[some] = mode.factor.solve(state.score_change(state.nonlinearity(draws[some])))
    return moves


def widenings(modes: Sequence[Mode], draws: Sequence[np.ndarray]) -> list[Widening]:
    """For each cause's ``draws`` (draw, parameter)."""
    changes, duals = zip(*map(_directions, modes), strict=True)
    places = [slice(*x) for x in pairwise(accumulate(map(len, changes), initial=0))]
    precision = np.eye(places[-1].stop)
    for a, b in combinations(range(len(modes)), 2):
        precision[places[b], places[a]] = _between(modes[a], modes[b], changes[b]) @ changes[a].T
    values, vectors = np.linalg.eigh(precision)
    root = vectors / np.sqrt(np.maximum(values, LEAST_KEPT / 10)) @ vectors.T
    bends = [*map(_bend, modes, draws)]
    scores = np.hstack([(x - y) @ dual.T for x, y, dual in zip(draws, bends, duals, strict=True)])
    scores -= scores.sum(axis=0) / max(len(scores), 1)
    gains, found = scores @ root - scores, []
    for mode, x, bend, place, own in zip(modes, draws, bends, places, changes, strict=True):
        variances, axes = np.linalg.eigh(root[place] @ root[place].T)
        more = (axes * np.sqrt(np.maximum(variances - 1, 0))).T @ own
        gain = gains[:, place] @ own
        found.append(Widening(gain + _bend(mode, x + gain) - bend, more, values[0] > LEAST_KEPT))
    return found

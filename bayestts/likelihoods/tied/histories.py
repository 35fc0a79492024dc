"""The likelihood of people who may have entered a state unseen.

Someone who was last seen well at L, and died at T, may have fallen ill in between. Such a stretch
of a person's follow-up is a *spell*. Its likelihood is a sum over candidate *histories*, each of
them an ordinary exact one,

    L = sum over histories c of  q_c exp(l_c),

where l_c is the sum of the ``moves``' log-likelihoods of the history. One history has no illness,
and q = 1. In the others it begins at the nodes of a quadrature, whose weights are q. What was seen
in full is a spell with one history.

With the shares ``w_c = q_c exp(l_c) / L``, the gradient is the sum of ``w_c g_c``, where g_c is the
gradient of l_c. The information is the sum of ``w_c I_c``, less the variance of g_c among each
spell's histories (Louis, 1982).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from ..._numbers import batches, places_of
from ..poisson import BATCH, PoissonLikelihood
from ..ridge import Ridge
from ..risk_sets import dense, scaled
from .moves import Linearized, Move, MoveState

# The variance of the gradients is added up over about this many histories at a time.
CHUNK = 1500
# The third derivatives come from a sample of about this many histories.
SAMPLED_HISTORIES = 5000
# They are second differences of the gradient, over this share of a direction each way.
STEP = 0.5
# The skewness is their mean over this many directions.
SKEWNESS_DIRECTIONS = 64
# A history's log-likelihood is kept within this share of the range that its precision has.
SHARE_OF_RANGE = 0.9


@dataclass(frozen=True)
class UnseenHistories:
    """The histories of all spells, as a ``Tie`` of the log-hazards of the ``moves``.

    Attributes
    ----------
    spell : (history,)
        Rising. The spells with several histories come first, and alike ones lie together.
    log_quadrature : (history,)
        log q.
    weight : (spell,)
        How many people it stands for.
    """

    moves: Sequence[Move]
    spell: np.ndarray
    log_quadrature: np.ndarray
    weight: np.ndarray

    ridge = Ridge()

    @cached_property
    def places(self) -> list[slice]:
        return places_of(move.log_hazard.size for move in self.moves)

    @cached_property
    def cost(self) -> int:
        return sum(len(move.segments.row) + move.occupied.size for move in self.moves)

    @cached_property
    def by_spell(self) -> sparse.csr_array:
        """The 0/1 matrix (spell, history), in single precision so that it keeps any other."""
        starts = np.searchsorted(self.spell, np.arange(len(self.weight) + 1))
        ones = np.ones(len(self.spell), np.float32)
        return sparse.csr_array((ones, np.arange(len(self.spell)), starts))

    def batches_of(self, count: int) -> list[slice]:
        """So many vectors of parameters, in batches that suit the processor's cache."""
        return batches(count, max(8, BATCH // len(self.spell)))

    def evaluated(
        self, parameters: np.ndarray, offsets: Sequence[np.ndarray | float] | None = None
    ) -> "Evaluated":
        """At the rows of ``parameters``, with any ``offsets`` (k, u, s) for each log-hazard."""
        by_move = zip(self.moves, self.places, offsets or [0.0] * len(self.moves), strict=True)
        return Evaluated(self, [move.at(parameters[:, at], added) for move, at, added in by_move])

    def at(self, parameters: np.ndarray) -> "HistoriesState":
        return HistoriesState(self, parameters)

    def scores(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = np.empty(len(parameters))
        gradients = np.empty_like(parameters)
        for rows in self.batches_of(len(values)):
            evaluated = self.evaluated(parameters[rows])
            values[rows] = self.weight @ evaluated.log_likelihoods
            gradients[rows] = evaluated.gradient()
        return values, gradients

    @cached_property
    def sampled(self) -> Self:
        """A systematic sample of the spells, weighted to stand for them all."""
        chance = SAMPLED_HISTORIES / len(self.spell)
        if chance >= 1:
            return self
        is_chosen = np.diff(np.rint(chance * np.arange(len(self.weight) + 1))) > 0
        of_histories = is_chosen[self.spell]
        return type(self)(
            moves=[move.of_histories(of_histories) for move in self.moves],
            spell=(np.cumsum(is_chosen) - 1)[self.spell[of_histories]],
            log_quadrature=self.log_quadrature[of_histories],
            weight=self.weight[is_chosen] / chance,
        )

    @cached_property
    def chunks(self) -> list[slice]:
        """Runs of whole spells that have several histories, as slices of the histories."""
        starts = self.by_spell.indptr
        starts = starts[: np.count_nonzero(np.diff(starts) > 1) + 1]
        edges = starts[np.flatnonzero(np.diff(starts // CHUNK, prepend=-1))]
        return [slice(*ends) for ends in pairwise(np.union1d(edges, starts[-1]))]


class Evaluated:
    """The ``log_likelihoods`` (spell, k) and the ``shares`` (history, k), from the ``moves``."""

    def __init__(self, tie: UnseenHistories, moves: Sequence[MoveState]) -> None:
        self.moves = moves
        dtype = moves[0].values.dtype
        logs = tie.log_quadrature.astype(dtype)[:, None] + moves[0].values
        for move in moves[1:]:
            logs += move.values
        limit = SHARE_OF_RANGE * float(np.log(np.finfo(dtype).max))
        self.shares = np.exp(logs.clip(-limit, limit, out=logs), out=logs)
        totals = tie.by_spell @ self.shares
        self.log_likelihoods = np.log(totals)
        self.shares /= totals[tie.spell]
        # How many people each history stands for.
        self.weights = self.shares * tie.weight.astype(dtype)[tie.spell, None]

    def gradient(self) -> np.ndarray:
        return np.hstack([move.gradient(self.weights) for move in self.moves])


class HistoriesState:
    """``UnseenHistories`` at one vector of parameters. It is a ``TieState``."""

    def __init__(self, tie: UnseenHistories, parameters: np.ndarray) -> None:
        self.tie = tie
        self.parameters = parameters
        self._evaluated = tie.evaluated(parameters[None])
        self.moves = self._evaluated.moves
        self.shares = self._evaluated.shares[:, 0]
        self.weights = self._evaluated.weights[:, 0]
        self.value = float(tie.weight @ self._evaluated.log_likelihoods[:, 0])

    @cached_property
    def means(self) -> np.ndarray:
        return np.concatenate([move.means(self.weights[:, None]).ravel() for move in self.moves])

    @cached_property
    def alone(self) -> list[PoissonLikelihood]:
        """Those of the data as they are expected to be, were they complete."""
        return [move.as_exact(self.weights) for move in self.tie.moves]

    def gradient(self) -> np.ndarray:
        return self._evaluated.gradient()[0]

    @property
    def along_parameters(self) -> list[Linearized]:
        """The histories' gradients, for each block of the parameters in turn."""
        return [block for move in self.moves for block in move.along_parameters]

    def information(self, observed: bool) -> np.ndarray:
        """In place of an expected information, the observed one without its negative eigenvalues.

        That of the complete data would do too, but it makes Newton's method as slow as EM.
        """
        information = self._observed_information
        if observed:
            return information
        values, vectors = np.linalg.eigh(information)
        return (vectors * values.clip(0)) @ vectors.T

    @cached_property
    def _observed_information(self) -> np.ndarray:
        information = block_diag(*(move.information(self.weights) for move in self.moves))
        for chunk in self.tie.chunks:
            columns, departures = self._departures(chunk)
            information[np.ix_(columns, columns)] -= departures.T @ departures
        return information

    def _departures(self, chunk: slice) -> tuple[np.ndarray, np.ndarray]:
        """For some histories, ``g_c`` less its spell's mean, times the root of its weight.

        Alike spells meet only some of the splines. So this gives the positions of the parameters
        that they bear on, and the array (history, position).
        """
        blocks = self.along_parameters
        places = places_of(block.table.shape[1] for block in blocks)
        columns = []
        gradients = []
        for (features, table), place in zip(blocks, places, strict=True):
            features = features[chunk]
            is_met = np.bincount(features.indices, minlength=features.shape[1]) > 0
            rows = dense(table[is_met])
            positions = np.flatnonzero(rows.any(axis=0))
            columns.append(place.start + positions)
            gradients.append(features[:, is_met] @ rows[:, positions])
        departures = np.hstack(gradients)
        spell = self.tie.spell[chunk]
        by_spell = self.tie.by_spell[spell[0] : spell[-1] + 1, chunk]
        means = scaled(sparse.csr_array(by_spell.T), self.shares[chunk]).T @ departures
        departures -= means[spell - spell[0]]
        departures *= np.sqrt(self.weights[chunk, None])
        return np.concatenate(columns), departures

    def third_derivative(self, directions: np.ndarray) -> np.ndarray:
        steps = STEP * np.vstack([directions, -directions])
        _, gradients = self.tie.sampled.scores((self.parameters + steps).astype(np.float32))
        ahead, behind = np.split(gradients - self._gradient_of_sample, 2)
        return -(ahead + behind) / STEP**2

    @cached_property
    def _gradient_of_sample(self) -> np.ndarray:
        return self.tie.sampled.scores(self.parameters[None])[1]

    def skewness(self, covariance: np.ndarray) -> np.ndarray:
        """The mean of the third derivative along directions that have this ``covariance``."""
        jitter = 1e-10 * covariance.diagonal().max() * np.eye(len(covariance))  # for rounding
        normals = np.random.default_rng(0).standard_normal((SKEWNESS_DIRECTIONS, len(covariance)))
        directions = normals @ np.linalg.cholesky(covariance + jitter).T
        return self.third_derivative(directions).mean(axis=0)

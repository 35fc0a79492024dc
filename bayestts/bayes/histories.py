"""The likelihood of ``likelihoods/tied/histories`` as a PyMC graph."""

from collections.abc import Sequence

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ..likelihoods.tied.histories import UnseenHistories
from ..likelihoods.tied.moves import Move
from .likelihoods import CauseHazard
from .people import linear_predictor
from .variables import add_up, as_data

# Keeps the sum over a spell's histories above 0, where a wild draw rules them all out.
LEAST_LIKELIHOOD = 1e-300


def unseen_log_likelihood(tie: UnseenHistories, hazards: Sequence[CauseHazard]) -> TensorVariable:
    """Return the sum over the spells of ``weight * log(sum over histories of q exp(l))``.

    The ``hazards`` are those of the tie's moves, and l is the sum of their log-likelihoods.
    """
    logs = as_data("log_quadrature", tie.log_quadrature)
    for move, hazard in zip(tie.moves, hazards, strict=True):
        logs = logs + _by_history(move, hazard)
    weight = as_data("spell_weight", tie.weight)
    by_spell = add_up(pt.exp(logs), places=as_data("spell", tie.spell), length=weight.shape[0])
    return (weight * pt.log(by_spell + LEAST_LIKELIHOOD)).sum()


def _by_history(move: Move, hazard: CauseHazard) -> TensorVariable:
    """Return one move's log-hazards at its events, less its cumulative hazards."""
    matrices = move.matrices
    over_bins = pt.exp(hazard.log_hazard) * as_data("bin_width", move.occupied)
    cumulative = linear_predictor(matrices.time, over_bins.cumsum(axis=1).ravel())
    of_events = linear_predictor(matrices.event_cells, hazard.log_hazard.ravel())
    if move.log_hazard.terms:
        by_feature = linear_predictor(matrices.table, hazard.effects)
        cumulative *= pt.exp(linear_predictor(matrices.picks, by_feature))
        of_events += linear_predictor(matrices.event_picks, by_feature)
    return of_events - linear_predictor(matrices.by_history, cumulative)

"""Each person's log-likelihood under a fit in which a state can be entered unseen."""

from collections.abc import Sequence

import numpy as np

from ...inference.estimate import Estimate
from ...likelihoods.tied.histories import UnseenHistories


def in_solver_terms(
    tie: UnseenHistories, estimates: Sequence[Estimate], draws: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Some ``draws`` of each move's estimate, as the tie's parameters (draw, parameter), and as
    what a user's extension adds to each log-hazard, (draw, u, s).
    """
    parameters = []
    offsets = []
    for move, estimate in zip(tie.moves, estimates, strict=True):
        chosen = estimate.flat_draws[draws]
        model = move.log_hazard
        parameters.append(model.in_solver_units(chosen[:, : model.size], move.level))
        added = np.zeros((len(chosen), 1, 1))
        if (extension := estimate.log_hazard.extension) is not None:
            added = chosen[:, extension.place][:, extension.term.bins(move.u[:, None], move.s)]
        offsets.append(added)
    return np.hstack(parameters), offsets

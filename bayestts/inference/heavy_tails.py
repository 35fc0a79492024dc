"""Let a pooled group that is unlike the others have wider departures than theirs.

Under one normal prior, many alike groups would shrink a single unlike one too far, and its
intervals would miss. So each group's variances of the level, of the trends and of the bends have a
factor with a heavy-tailed prior, which is set to its posterior geometric mean. That of the bends is
set to the larger arithmetic mean, as few events can hide a bend. The factors are the ``inflation``.
"""

from dataclasses import replace
from typing import cast

import numpy as np
from scipy.special import softmax

from ..likelihoods.pooled_groups import PooledGroups
from ..terms.bands import Arrow
from .algebra.newton import Mode
from .smoother import Smoother

# The values that a factor can have, 1 to 10,000, and their prior probabilities.
FACTORS = 10.0 ** np.arange(5)
PROBABILITIES = np.array([0.75, 0.08, 0.07, 0.06, 0.04])
# Another round follows while some factor changes by more than this ratio, up to so many rounds.
SETTLED_RATIO = 5.0
MAX_ROUNDS = 3


def with_unlike_groups(smoother: Smoother) -> Smoother:
    """The smoother of pooled groups, after alternating between their factors and their rho."""
    previous: np.ndarray | float = 1.0
    for _ in range(MAX_ROUNDS):
        inflation = _inflation(smoother.mode)
        likelihood = cast(PooledGroups, smoother.mode.likelihood)
        inflated = replace(likelihood, inflation=tuple(map(tuple, inflation.tolist())))
        smoother = smoother.with_likelihood(inflated).with_chosen_rho(everywhere=False)
        if np.abs(np.log(inflation / previous)).max() < np.log(SETTLED_RATIO):
            break
        previous = inflation
    return smoother


def _inflation(mode: Mode) -> np.ndarray:
    """The factors (group, smoothing parameter), each given the others as they are at ``mode``."""
    pooling = mode.penalty.log_hazard.pooling
    covariance = mode.factor.selected_inverse
    assert pooling is not None and isinstance(covariance, Arrow)
    term, place, rho_place = pooling
    axes = len(term.axes)
    inflation = np.array(term.inflation) if term.inflation else np.ones((term.groups, axes))
    precisions = (mode.rho[rho_place, None] * term.eigenvalues).reshape(axes, term.groups, -1)
    departures = mode.parameters[place].reshape(term.groups, -1)

    # The level and the trends have a factor each. The bends come last, and share one.
    first_bend = axes - len(term.surface.axes)
    bends = list(range(first_bend, axes))
    for sharing in [*([axis] for axis in range(first_bend)), bends]:
        precision = precisions[sharing].sum(axis=0)  # (group, entry)
        entries = np.flatnonzero(precision[0])
        log_evidence = _log_evidence(
            means=departures[:, entries],
            covariances=covariance.blocks[:, entries[:, None], entries],
            precisions=precision[:, entries],
            ratios=inflation[:, sharing[0]] / FACTORS[:, None],
        )
        posterior = softmax(log_evidence + np.log(PROBABILITIES)[:, None], axis=0)
        mean = FACTORS @ posterior if sharing is bends else np.exp(np.log(FACTORS) @ posterior)
        inflation[:, sharing] = mean[:, None]
    return inflation


def _log_evidence(
    means: np.ndarray, covariances: np.ndarray, precisions: np.ndarray, ratios: np.ndarray
) -> np.ndarray:
    """The change in the log marginal likelihood, if one group's prior ``precisions`` (group, entry)
    are multiplied by each of the ``ratios`` (factor, group).

    If a departure's posterior is N(m, S), adding D to its prior precision P multiplies the
    marginal likelihood by the root of ``|I + D / P| / |I + S D| * exp(-m'D (I + S D)^-1 m)``.
    """
    entries = means.shape[1]
    added = precisions * (ratios[..., None] - 1)  # the diagonal of D
    matrix = np.eye(entries) + covariances * added[..., None, :]  # I + S D
    new_means = np.linalg.solve(matrix, means[None, ..., None])[..., 0]
    _, log_determinant = np.linalg.slogdet(matrix)
    return (entries * np.log(ratios) - log_determinant - np.vecdot(added * means, new_means)) / 2

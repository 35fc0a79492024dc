"""Let a pooled group that is unlike the others have wider departures than theirs.

Under one normal prior, many alike groups would shrink a single unlike one too far, and its
intervals would miss. So each group's variances of the level, of the trends and of the bends have a
factor with a heavy-tailed prior, which is set to its posterior geometric mean. That of the bends is
set to the larger arithmetic mean, as few events can hide a bend.
"""

from dataclasses import replace
from typing import cast

import numpy as np
from scipy.special import softmax

from ..likelihoods.pooled_groups import PooledGroups
from .algebra.newton import Mode
from .smoother import Smoother

FACTORS = 10.0 ** np.arange(5)
PROBABILITIES = np.array([0.75, 0.08, 0.07, 0.06, 0.04])
# Another round follows while some factor changes by more than this ratio.
MAX_ROUNDS, SETTLED = 3, 5.0


def allow_unlike_groups(smoother: Smoother) -> None:
    """Alternate between the groups' factors and the sds that they share."""
    for _ in range(MAX_ROUNDS):
        likelihood = cast(PooledGroups, smoother.mode.likelihood)
        inflation = _inflation(smoother.mode)
        smoother.replace(replace(likelihood, inflation=tuple(map(tuple, inflation.tolist()))))
        smoother.choose(everywhere=False)
        if np.abs(np.log(inflation / (likelihood.inflation or 1.0))).max() < np.log(SETTLED):
            return


def _inflation(mode: Mode) -> np.ndarray:
    """By group and smoothing parameter.

    If a departure's posterior is N(m, S), adding D to its prior precision P multiplies the
    marginal likelihood by the root of ``|I + D / P| / |I + S D| * exp(-m'D (I + S D)^-1 m)``.
    """
    assert mode.penalty.log_hazard.pooling is not None
    term, place, axes = mode.penalty.log_hazard.pooling
    inflation = np.array(term.inflation or np.ones((term.groups, len(term.axes))))
    bends = len(term.surface.axes)
    parts = [*np.arange(len(term.axes) - bends)[:, None], np.arange(-bends, 0)]
    precisions = (mode.rho[axes, None] * term.eigenvalues).reshape(len(term.axes), term.groups, -1)
    means = mode.parameters[place].reshape(term.groups, -1)
    for part in parts:
        own = precisions[part].sum(axis=0)
        entries = np.flatnonzero(own[0])
        m = means[:, entries]
        covariance = mode.factor.selected_inverse.blocks[:, entries[:, None], entries]
        ratios = inflation[:, part[0]] / FACTORS[:, None]
        added = own[:, entries] * (ratios[..., None] - 1)
        matrix = np.eye(len(entries)) + covariance * added[..., None, :]
        quadratic = np.vecdot(added * m, np.linalg.solve(matrix, m[None, ..., None])[..., 0])
        evidence = (len(entries) * np.log(ratios) - np.linalg.slogdet(matrix)[1] - quadratic) / 2
        weights = softmax(evidence + np.log(PROBABILITIES)[:, None], axis=0)
        mean = FACTORS @ weights if part[0] < 0 else np.exp(np.log(FACTORS) @ weights)
        inflation[:, part] = mean[:, None]
    return inflation

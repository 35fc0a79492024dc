"""Causes that share so little that they need not be solved as one.

The work of a joint solution grows with the cube of the number of causes and of pooled groups. But a
registry's few unknown causes, or its whole months, hardly tie the causes at all.

Write the joint precision as ``D + C``. D has each cause's own precision, given the others, and C
has the information between causes. The *strength* of the tie is the largest eigenvalue of
``D^-1 C`` in size. If C is left out, no variance is off by a greater share than that.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np

from ...likelihoods.interface import Likelihood
from ...likelihoods.pooled_groups import together
from ...likelihoods.ridge import IntervalRidge
from ...likelihoods.tied.between import SharingLikelihood, given_each_other
from ..algebra.newton import Mode
from ..smoother import Smoother

# Up to this strength, leaving C out moves no 95% limit by more than 0.1 posterior sd.
WEAK = 0.1
# The strength comes from this many steps of the power method, with differences over so many sds.
POWER_STEPS = 6
NUDGE = 0.01
# The causes are at their joint mode when all of them together would move by less than so many sds.
SETTLED = 0.01
# Each round leaves at most the share ``WEAK`` of the way, so these are plenty.
MAX_ROUNDS = 10


def solved_apart(smoothers: list[Smoother]) -> list[Smoother] | None:
    """Each cause at the joint mode, given the others; or None if they must be solved as one.

    Long intervals always must, as their posterior is curved, which the strength does not see.
    """
    modes = [smoother.mode for smoother in smoothers]
    if isinstance(modes[0].likelihood.ridge, IntervalRidge) or strength_of_tie(modes) > WEAK:
        return None
    likelihoods = _given(modes, [mode.parameters for mode in modes])
    for _ in range(MAX_ROUNDS):
        smoothers = list(map(Smoother.with_likelihood, smoothers, likelihoods))
        modes = [smoother.mode for smoother in smoothers]
        likelihoods = _given(modes, [mode.parameters for mode in modes])
        held = [mode.likelihood for mode in modes]
        _, distance = _responses(modes, _gradients(modes, held), _gradients(modes, likelihoods))
        if distance < SETTLED:
            return smoothers
    return None


def strength_of_tie(modes: Sequence[Mode]) -> float:
    """By the power method: ``-D^-1 C v`` is how the causes respond if the others move by v."""
    rng = np.random.default_rng(0)
    normals = [rng.standard_normal((1, len(mode.parameters))) for mode in modes]
    moves = [mode.factor.correlate(z)[0] for mode, z in zip(modes, normals, strict=True)]
    length = float(np.linalg.norm(np.hstack(normals)))
    at_modes = _gradients(modes, _given(modes, [mode.parameters for mode in modes]))
    for _ in range(POWER_STEPS):
        by_cause = zip(modes, moves, strict=True)
        nudged = [mode.parameters + move * (NUDGE / length) for mode, move in by_cause]
        moves, length = _responses(modes, at_modes, _gradients(modes, _given(modes, nudged)))
        if length == 0:
            break
    return length / NUDGE


def _given(modes: Sequence[Mode], parameters: Sequence[np.ndarray]) -> list[Likelihood]:
    """Each cause's likelihood, given the hazards that the others have at their ``parameters``."""
    likelihoods = [mode.likelihood for mode in modes]
    causes_by_group = zip(*(each.groups for each in likelihoods), strict=True)
    by_cause = [each.group_parameters(at) for each, at in zip(likelihoods, parameters, strict=True)]
    by_group = [
        given_each_other(cast(Sequence[SharingLikelihood], causes), at)
        for causes, at in zip(causes_by_group, zip(*by_cause, strict=True), strict=True)
    ]
    return list(map(together, zip(*by_group, strict=True), likelihoods))


def _gradients(modes: Sequence[Mode], likelihoods: Sequence[Likelihood]) -> list[np.ndarray]:
    """Those of the causes' ``likelihoods``, each at its own mode."""
    gradients = []
    for mode, likelihood in zip(modes, likelihoods, strict=True):
        _, (gradient,) = likelihood.scores(mode.parameters[None])
        gradients.append(gradient)
    return gradients


def _responses(
    modes: Sequence[Mode], before: Sequence[np.ndarray], after: Sequence[np.ndarray]
) -> tuple[list[np.ndarray], float]:
    """The moves ``m = D^-1 (after - before)`` by which the modes follow their gradients, and the
    length ``sqrt(m' D m)`` of them all in posterior sds.
    """
    changes = list(map(np.subtract, after, before))
    moves = [mode.factor.solve(change) for mode, change in zip(modes, changes, strict=True)]
    return moves, float(np.sqrt(abs(np.hstack(moves) @ np.hstack(changes))))

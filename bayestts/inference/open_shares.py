"""An open group's shares of time at risk by age, as the fitted hazards and entrants imply them.

``likelihoods/open_group`` has the formula. The shares depend on the hazards of all causes, whose
likelihoods in turn hold the shares fixed, so ``JointFit`` alternates between the two.

Here ``modes`` has each cause's mode, and ``group`` is a position among the groups that are pooled.
"""

from collections.abc import Sequence

import numpy as np

from ..likelihoods.links import TINY, capped
from ..likelihoods.open_group import OpenGroup, exposure_shares
from .algebra.newton import Mode


def log_entrant_shares(opening: OpenGroup, entrants: Mode, coefficients: np.ndarray) -> np.ndarray:
    """The log of each age's share (..., ages) of those who enter the open group, at these
    ``coefficients`` of the model whose mode is ``entrants``.
    """
    log_numbers = entrants.likelihood.groups[0].design.times(coefficients)[..., opening.rows, 0]
    return log_numbers - np.logaddexp.reduce(log_numbers, axis=-1, keepdims=True)


def held_shares(opening: OpenGroup, modes: Sequence[Mode], group: int) -> np.ndarray:
    """The shares (ages, s) that the causes' likelihoods hold fixed, which are the same for all."""
    composition = modes[0].likelihood.groups[group].composition
    assert composition is not None
    return composition.weights[opening.rows]


def implied_shares(
    opening: OpenGroup, modes: Sequence[Mode], group: int, log_entrants: np.ndarray
) -> np.ndarray:
    """The shares (ages, s) that follow from the hazards at the ``modes``."""
    hazards = [_baseline_hazard(opening, mode, group) for mode in modes]
    ratios = [_hazard_ratio(mode, group) for mode in modes]
    return exposure_shares(np, log_entrants, hazards, ratios, opening.clock, opening.width)


def rate_errors(
    opening: OpenGroup, modes: Sequence[Mode], group: int, entrant_errors: np.ndarray
) -> list[np.ndarray]:
    """By cause, how far errors (draw, ages) in the log of the entrants' shares move the log-rate of
    the open row: (draw, s).

    That rate is the mean of the ages' hazards, weighted by their shares of the time at risk. An
    error e multiplies an age's weight by exp(e).
    """
    shares = held_shares(opening, modes, group)
    factors = np.exp(entrant_errors)
    by_cause = []
    for mode in modes:
        events = shares * np.maximum(_baseline_hazard(opening, mode, group), TINY)
        shares_of_events = events / events.sum(axis=0)
        by_cause.append(np.log(factors @ shares_of_events / (factors @ shares)))
    return by_cause


def _baseline_hazard(opening: OpenGroup, mode: Mode, group: int) -> np.ndarray:
    """One cause's hazard (ages, s) inside the open group, without the covariates."""
    likelihood = mode.likelihood.groups[group]
    coefficients = mode.likelihood.group_parameters(mode.parameters)[group][: likelihood.n]
    eta = likelihood.design.times(coefficients)[opening.rows]
    return np.exp(capped(eta) + likelihood.level)


def _hazard_ratio(mode: Mode, group: int) -> np.ndarray:
    """One cause's hazard ratio (s,) at the mean covariates of those at risk in the open group."""
    likelihood = mode.likelihood.groups[group]
    if likelihood.people is None:
        return np.ones(1)
    beta = mode.likelihood.group_parameters(mode.parameters)[group][likelihood.n :]
    return np.exp(likelihood.people.mean_of_last_row @ beta)

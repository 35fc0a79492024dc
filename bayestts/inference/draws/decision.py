"""Whether the Gaussian draws will do, or chains must take over. All the limits for that are here.

``check`` measures the signals. The first block of the table says when chains are needed. They take
over sooner in a model in which they are cheap.
"""

from typing import NamedTuple

import numpy as np

# The number of chains, which run side by side.
CHAINS = 250


class Limits(NamedTuple):
    """The table of limits. Costs and work are counted in hazards computed."""

    # Chains are needed beyond:
    drift: float = 0.15  # posterior sds
    plateau_odds: float = 1e-5
    # In a cheap model they are also needed if the mode is not typical, or beyond:
    cheap_drift: float = 0.1
    cheap_gap: float = 2.0
    # A model is cheap up to this cost of its likelihood.
    cheap_cost: int = 50_000
    # Beyond this drift, or with a plateau, the Gaussians cannot tell whether the mode is typical.
    wild_drift: float = 0.7
    # Chains can run up to:
    parameters: int = 5000  # as they hold a dense matrix this wide
    work: float = 5e9  # for all of them, while they settle
    # They are not started unless that work allows each of them more gradients than this.
    fewest_gradients: int = 20


LIMITS = Limits()


class Signals(NamedTuple):
    """What is known of a posterior before any chain runs.

    Attributes
    ----------
    gap, drift, log_odds_of_no_hazard
        See ``check``. On a sharp ridge the drift is None: the gradient points across the ridge and
        tells nothing, so the gap has to do.
    mode_looks_typical
        Whether the mode is typical of the Gaussian draws: see ``Probes.is_typical``.
    cost, parameters
        The likelihood's cost, and the number of parameters.
    log_hazards
        How many are solved as one. Each brings its own allowance of work.
    """

    gap: float
    drift: float | None
    log_odds_of_no_hazard: float
    mode_looks_typical: bool
    cost: int
    parameters: int
    log_hazards: int = 1


class Decision(NamedTuple):
    """What is to be done.

    Attributes
    ----------
    needs_chains, can_run_chains
        If they are needed and cannot run, the fit keeps the Gaussians and warns.
    has_plateau
        Whether the chains must also jump to and from a hazard of next to nothing.
    chains_judge_mode
        Whether it takes the chains to tell if the mode is typical.
    gradients
        How many gradients all the chains together may take while they settle.
    """

    needs_chains: bool
    can_run_chains: bool
    has_plateau: bool
    chains_judge_mode: bool
    gradients: float


def decide(signals: Signals) -> Decision:
    """Set the signals against ``LIMITS``."""
    drift = signals.drift
    if drift is None:  # the gap, scaled so that its limit becomes the drift's
        drift = signals.gap * LIMITS.cheap_drift / LIMITS.cheap_gap
    has_plateau = bool(signals.log_odds_of_no_hazard > np.log(LIMITS.plateau_odds))
    is_wrong = drift > LIMITS.drift or has_plateau
    is_doubtful = (
        drift > LIMITS.cheap_drift
        or signals.gap > LIMITS.cheap_gap
        or not signals.mode_looks_typical
    )
    is_cheap = signals.cost <= LIMITS.cheap_cost
    work = LIMITS.work * signals.log_hazards
    least_work = LIMITS.fewest_gradients * CHAINS * signals.cost
    return Decision(
        needs_chains=is_wrong or (is_doubtful and is_cheap),
        can_run_chains=signals.parameters <= LIMITS.parameters and least_work < work,
        has_plateau=has_plateau,
        chains_judge_mode=drift > LIMITS.wild_drift or has_plateau,
        gradients=work / signals.cost,
    )

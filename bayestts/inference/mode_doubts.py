"""The reasons to distrust a fit that its mode shows by itself.

They are keys of ``Estimate.diagnostics``, and ``results/diagnostics`` words them for the user.
"""

import numpy as np

from .._types import Spec
from .algebra.newton import Mode
from .smoothing.rule import FEW_EVENTS, Smoothing

# The sd of a standardized log hazard ratio that rests on less than one event.
LOOSE_BETA_SD = 1.4
# The data hardly bound a trend of the log-hazard whose posterior sd is above this, and is also
# above this share of its prior sd.
LOOSE_TREND_SD = 3.0
LOOSE_TREND_SHARE = 0.6


def doubts_about(mode: Mode, smoothing: Smoothing) -> Spec:
    """The reasons by kind, each with any detail that its message needs."""
    doubts: Spec = {}
    priors = mode.penalty.priors
    events = mode.likelihood.known_events
    if smoothing != "bayes" and priors is not None:  # a flat prior was asked for, and failed
        doubts["not flat"] = True
    if not mode.converged:
        doubts["not converged"] = True
    if events < FEW_EVENTS:
        doubts["few events"] = events
    elif priors is not None:
        trend_sd = np.sqrt(mode.penalty.trend_variances(mode.factor).max())
        if trend_sd > max(LOOSE_TREND_SD, LOOSE_TREND_SHARE * priors.unpenalized_sd):
            doubts["trend"] = True
    return doubts | loose_effects(mode.beta_variances)


def loose_effects(variances: np.ndarray) -> Spec:
    """The doubt about the linear effects that have too large posterior ``variances``, if any."""
    positions = np.flatnonzero(variances > LOOSE_BETA_SD**2)
    return {"terms": positions.tolist()} if len(positions) else {}


def small_clusters(mode: Mode) -> list[str]:
    """The random intercepts whose uncertainty biases the mode's risks by half an sd or more.

    The mode shrinks them and lets the level make up for it, by half their posterior variance. That
    is set against the sd of the level, which comes from the events and from the intercepts' mean.
    """
    model = mode.penalty.log_hazard
    n = model.surface.size
    variance_from_events = 1 / (mode.state.means.sum() + 1)
    names = []
    for term, place, axes in model.random_effects:
        variances = mode.factor.selected_inverse.border_diagonal[place.start - n : place.stop - n]
        variance_of_mean = 1 / (mode.rho[axes][0] * term.levels)  # which they share with the level
        bias = (variances.mean() - variance_of_mean) / 2
        if bias > np.sqrt(variance_from_events + variance_of_mean) / 2:
            names.append(term.name)
    return names

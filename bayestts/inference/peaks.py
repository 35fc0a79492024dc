"""Whether a first bin needs a level of its own: for events at time 0, or for infant deaths."""

import numpy as np

from .._errors import DataError
from ..likelihoods.poisson import PoissonLikelihood
from ..terms.priors import Priors
from .smoother import FEW_EVENTS, Smoother

# A peak needs this many events, and this many standard errors more than the rate after it gives.
FEWEST_EVENTS, LEAST_Z = 5, 3.0


def stands_out(events: np.ndarray, exposure: np.ndarray) -> bool:
    """Whether the first of these bins has a clearly higher rate than the next few."""
    stop = 2 + np.searchsorted(np.cumsum(events[1:]), FEW_EVENTS)
    total, time = events[:stop].sum(), exposure[:stop].sum()
    if events[0] < FEWEST_EVENTS or not 0 < exposure[0] < time:
        return False
    share = exposure[0] / time  # at one rate, the first bin's events are binomial
    return bool(events[0] - total * share > LEAST_Z * np.sqrt(total * share * (1 - share)))


def marginal_deviance(likelihood: PoissonLikelihood, priors: Priors) -> float:
    """-2 times the log marginal posterior at the best smoothing; infinite if there is no mode.

    It has the normalizer of the unpenalized coefficients' prior, as a peak adds to their number.
    """
    try:
        smoother = Smoother(likelihood, priors, "bayes")
    except DataError:
        return np.inf
    smoother.choose()
    precision = likelihood.log_hazard.fixed_precision(priors)
    return smoother.mode.criterion("bayes") - float(np.log(precision[precision > 0]).sum())

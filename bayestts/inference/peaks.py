"""Whether a first bin needs a level of its own: for events at time 0, or for infant deaths.

Such a level is called a peak. A smooth curve cannot follow it without bending the bins after it.
``stands_out`` is a quick test of whether to try one, and ``marginal_deviance`` then decides.
"""

import numpy as np

from .._errors import DataError
from ..likelihoods.poisson import PoissonLikelihood
from ..terms.priors import Priors
from .smoother import Smoother
from .smoothing.rule import FEW_EVENTS

# A peak needs at least this many events.
FEWEST_EVENTS = 5
# It also needs this many standard errors more than it would have at the rate of the next bins.
LEAST_Z = 3.0


def stands_out(events: np.ndarray, exposure: np.ndarray) -> bool:
    """Whether the first of these bins has a clearly higher rate than the next few.

    Those are as many as it takes to have ``FEW_EVENTS`` between them.
    """
    stop = 2 + np.searchsorted(np.cumsum(events[1:]), FEW_EVENTS)
    total_events = events[:stop].sum()
    total_exposure = exposure[:stop].sum()
    if events[0] < FEWEST_EVENTS or not 0 < exposure[0] < total_exposure:
        return False
    share = exposure[0] / total_exposure  # at one rate, the first bin's events are binomial
    expected = total_events * share
    return bool(events[0] - expected > LEAST_Z * np.sqrt(expected * (1 - share)))


def marginal_deviance(likelihood: PoissonLikelihood, priors: Priors) -> float:
    """-2 times the log marginal posterior at the best smoothing; infinite if there is no mode.

    It has the normalizer of the unpenalized coefficients' prior, as a peak adds to their number.
    """
    try:
        mode = Smoother.of(likelihood, priors, "bayes").mode
    except DataError:
        return np.inf
    precision = likelihood.log_hazard.fixed_precision(priors)
    return mode.criterion("bayes") - float(np.log(precision[precision > 0]).sum())

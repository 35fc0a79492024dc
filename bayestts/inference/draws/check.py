"""Measure how far the Gaussian draws are from the exact posterior.

These are the signals from which ``decision`` says whether chains must take over.
"""

import numpy as np

from ..algebra.newton import Mode
from .laplace import Comparison
from .probes import Probes

# In posterior sds, the most that one draw's Newton gap counts. One that overflowed counts so too.
MAX_NEWTON_GAP = 5


def laplace_gap(comparison: Comparison) -> float:
    """A quarter of the central 95% range of the exact log-posterior less the Gaussians'.

    That is about its sd. It grows with the number of parameters, even if each is nearly right.
    """
    log_ratios = np.nan_to_num(comparison.log_ratios, nan=-1e100).clip(-1e100, 1e100)
    low, high = np.quantile(log_ratios, [0.025, 0.975])
    return float(high - low) / 4


@np.errstate(all="ignore")
def drift(comparison: Comparison, probes: Probes) -> float:
    """How far the exact posterior would move the probes' 95% limits, in posterior sds.

    Unlike the gap, this does not grow with the number of parameters.

    Let t be a draw's normal score in one probe. A Newton gap of ``a + b t + c (t^2 - 1)`` moves the
    quantile at t by ``a + b t / 2 + c (t^2 - 1) / 3``. The weights below estimate that for t = -2
    and 2. There, a skewness k that is followed to the first order leaves an error of ``k^2 / 2``.
    """
    # From here on, arrays are (draw, probe).
    sd = (comparison.draws @ probes.rows.T).std(axis=0)
    deviations = comparison.deviations @ probes.rows.T
    skews = comparison.skews @ probes.rows.T / sd
    gaps = np.nan_to_num(comparison.newton_gaps @ probes.rows.T / sd, nan=-MAX_NEWTON_GAP)
    t = deviations / deviations.std(axis=0)
    quadratic = t**2 - 1

    weights = 1 + np.multiply.outer([-1, 1], t) + quadratic / 2
    moves = (weights * gaps.clip(-MAX_NEWTON_GAP, MAX_NEWTON_GAP)).mean(axis=1)  # (limit, probe)
    skewness = 6 * (skews * quadratic).sum(axis=0) / (quadratic**2).sum(axis=0)
    return probes.overall_error(np.nan_to_num(np.abs(moves) + skewness**2 / 2))


def log_odds_of_no_hazard(mode: Mode) -> float:
    """Roughly the log of the posterior odds that the hazard is next to nothing.

    An excess hazard can vanish without the likelihood going to 0. The posterior then has a plateau
    beside its peak, as wide as the prior's lower tail, and nothing near the mode shows that. So the
    likelihood two prior sds below the level is set against Laplace's marginal likelihood of the
    peak. Under a flat prior it is not measured.
    """
    priors = mode.penalty.priors
    if priors is None:
        return -np.inf
    model = mode.penalty.log_hazard
    no_hazard = mode.penalty.mean.copy()
    no_hazard[: model.surface.size] = -2 * priors.unpenalized_sd * model.surface.constant
    (on_plateau,), _ = mode.likelihood.scores(no_hazard[None])
    prior_log_determinant = np.log(mode.penalty.precisions(mode.rho)).sum()
    of_peak = mode.peak + (prior_log_determinant - mode.factor.log_determinant) / 2
    return float(on_plateau - of_peak)

"""What the user's ``smoothing`` means for one log-hazard: which prior it has, and which rho.

"bayes" uses the priors. The frequentist criteria, and a fixed rho, leave the unpenalized part with
a flat prior, as the papers do. Where the data then leave no mode, the priors take its place, and
the fit says so.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..._errors import DataError
from ...likelihoods.interface import Likelihood
from ...terms.priors import Priors
from ..algebra.banded import NotPositiveDefinite
from ..algebra.newton import EXACT, SEARCH, Mode
from ..algebra.penalty import Penalty
from . import search
from .search import LN10

# A criterion's name, or fixed values of log10 rho for the surface.
Smoothing = str | tuple[float, ...]

# With fewer events than this, the data can choose little, and a fit warns.
FEW_EVENTS = 10
# The smoothing sd from which a search starts.
START_SD = 0.15
# Under a flat prior, a trend or a linear effect with a larger sd than this counts as infinite.
MAX_FLAT_SD = 50


class Rule(ABC):
    """How modes are solved. Where there is none to be found, that is a ``DataError``."""

    smoothing: Smoothing

    @abstractmethod
    def with_priors(self, penalty: Penalty) -> Penalty:
        """The same ``penalty``, but not flat."""

    def solved(
        self,
        likelihood: Likelihood,
        penalty: Penalty,
        log_rho: np.ndarray,
        start: np.ndarray,
        tolerance: float,
    ) -> Mode:
        """The mode from ``start``; or failing that afresh, and with the priors if it had none."""
        try:
            return solve(likelihood, penalty, log_rho, start, tolerance)
        except DataError:
            penalty = self.with_priors(penalty)
            return solve(likelihood, penalty, log_rho, np.zeros_like(start), tolerance)

    def solved_again(self, near: Mode, log_rho: np.ndarray, tolerance: float) -> Mode:
        """The mode at another ``log_rho`` or ``tolerance``, started from ``near``."""
        return self.solved(near.likelihood, near.penalty, log_rho, near.parameters, tolerance)

    def polished(self, mode: Mode) -> Mode:
        """The same mode to full precision, which a search does not need."""
        if mode.converged and mode.tolerance <= EXACT:
            return mode
        return self.solved_again(mode, mode.log_rho, EXACT)


@dataclass(frozen=True)
class SmoothingRule(Rule):
    """The rule of one log-hazard.

    Where ``smoothing`` fixes the surface's rho, REML chooses those of any other terms.
    """

    smoothing: Smoothing
    priors: Priors
    log10_range: tuple[float, float] = search.LOG10_RANGE

    @property
    def name(self) -> str:
        """The criterion that is asked for."""
        return self.smoothing if isinstance(self.smoothing, str) else "reml"

    def with_priors(self, penalty: Penalty) -> Penalty:
        return Penalty(penalty.log_hazard, self.priors) if penalty.is_flat else penalty

    def _criterion(self, likelihood: Likelihood) -> str:
        if not isinstance(self.smoothing, str):
            return "reml"
        # No frequentist criterion can choose rho from a handful of events.
        return "bayes" if likelihood.known_events < FEW_EVENTS else self.smoothing

    def first_mode(self, likelihood: Likelihood) -> Mode:
        """The mode at a moderate rho, from which the choice starts."""
        model = likelihood.log_hazard
        sd: np.ndarray | float = START_SD
        if self.smoothing == "bayes":
            sd = np.minimum(model.scales(self.priors), START_SD)
        lowest, highest = self.log10_range
        log_rho = np.clip(model.to_log_rho(sd), LN10 * lowest, LN10 * highest)
        flat_tolerance = 1e-5
        if not isinstance(self.smoothing, str):
            # As near to the fixed rho as it is safe to jump from a level surface.
            walks = slice(len(self.smoothing))
            log_rho[walks] = np.maximum(LN10 * np.array(self.smoothing), log_rho[walks] - 4)
            flat_tolerance = EXACT

        start = np.zeros(model.size)
        if self._criterion(likelihood) != "bayes":
            flat = _flat_mode(likelihood, log_rho, start, flat_tolerance)
            if flat is not None:
                return flat
        return solve(likelihood, Penalty(model, self.priors), log_rho, start, SEARCH)

    def chosen(self, mode: Mode, everywhere: bool = True) -> Mode:
        """The mode at the chosen rho, which is sought ``everywhere`` or only near ``mode``."""
        bounds = self._bounds(mode)
        is_fixed = bounds.low == bounds.high
        if (mode.log_rho != bounds.low)[is_fixed].any():
            log_rho = np.where(is_fixed, bounds.low, mode.log_rho)
            mode = self.solved_again(mode, log_rho, SEARCH)
        if not (bounds.low < bounds.high).any():
            return mode
        minimize = search.choose if everywhere else search.descend
        return minimize(mode, self._criterion(mode.likelihood), bounds)

    def _bounds(self, mode: Mode) -> search.Bounds:
        bounds = search.bounds_for(mode, self.name, self.log10_range)
        if not isinstance(self.smoothing, str):
            walks = slice(len(self.smoothing))
            bounds.low[walks] = LN10 * np.array(self.smoothing)
            bounds.high[walks] = bounds.low[walks]
        return bounds

    def bounds_among_others(self, mode: Mode) -> search.Bounds:
        """The range of log rho in a search that other log-hazards share.

        One with too few events for their criterion keeps the rho of its own ``mode``.
        """
        if self._criterion(mode.likelihood) != self.name:
            return search.Bounds(mode.log_rho, mode.log_rho)
        return self._bounds(mode)


def solve(
    likelihood: Likelihood,
    penalty: Penalty,
    log_rho: np.ndarray,
    start: np.ndarray,
    tolerance: float,
) -> Mode:
    """A ``Mode`` that has a Gaussian, or else an error for the user."""
    try:
        mode = Mode(likelihood, penalty, log_rho, start, tolerance)
        _ = mode.factor  # which may raise too
    except NotPositiveDefinite:
        raise DataError(
            f"The data cannot determine the surface at log10 rho = "
            f"{np.round(log_rho / LN10, 1).tolist()}. Use less extreme smoothing or priors, "
            "fewer segments, or narrower ranges."
        ) from None
    return mode


def _flat_mode(
    likelihood: Likelihood, log_rho: np.ndarray, start: np.ndarray, tolerance: float
) -> Mode | None:
    """The mode under the papers' flat prior, unless the data leave it undefined or infinite."""
    penalty = Penalty(likelihood.log_hazard, priors=None)
    try:
        mode = Mode(likelihood, penalty, log_rho, start, tolerance)
        variances = penalty.trend_variances(mode.factor)
    except NotPositiveDefinite:
        return None
    if likelihood.log_hazard.linear.size:
        variances = np.append(variances, mode.beta_variances)
    is_finite = (variances > 0).all() and variances.max() < MAX_FLAT_SD**2
    return mode if mode.converged and is_finite else None

"""A likelihood's second-order expansion at a mode: a stand-in that needs no pass over the data.

With the gradient g and the information I at the mode's parameters, a move d from there has

    loglik = loglik at the mode + g'd - d'I d / 2

Under that, the mode at any other rho is one linear solve away.
"""

from functools import cached_property
from typing import cast

import numpy as np

from ...likelihoods.interface import BandedMatrix, Likelihood
from ..algebra.newton import SEARCH, Mode


def expansion(mode: Mode) -> Mode:
    """The same mode under the stand-in, as are all the modes that its ``at`` gives.

    Those have their parameters, their factor, and the criteria "reml" and "bayes".
    """
    stand_in = cast(Likelihood, _Quadratic(mode))
    return _ExpandedMode(stand_in, mode.penalty, mode.log_rho, mode.parameters, SEARCH)


class _ExpandedMode(Mode):
    """A mode of a ``_Quadratic``, which takes its third derivatives from the exact likelihood."""

    @property
    def _origin(self) -> Mode:
        return cast(_Quadratic, self.likelihood).origin

    @cached_property
    def skewness(self) -> np.ndarray:
        return self._origin.skewness

    def _log_determinant_change(self) -> float:
        """The information stays as it was, so its change is followed to the first order."""
        return float(self.skewness @ (self.parameters - self._origin.state.parameters))


class _Quadratic:
    """The expansion at the mode ``origin``: as much of a ``Likelihood`` as the search needs."""

    observed_information = False

    def __init__(self, origin: Mode) -> None:
        self.origin = origin
        self.gradient_at_origin = origin.state.gradient()
        self.saturated = origin.likelihood.saturated

    def at(self, parameters: np.ndarray) -> "_QuadraticState":
        return _QuadraticState(self, parameters)


class _QuadraticState:
    """As much of a ``State`` as the search needs."""

    def __init__(self, likelihood: _Quadratic, parameters: np.ndarray) -> None:
        origin = likelihood.origin
        self.parameters = parameters
        self.means = origin.state.means
        self._information = origin.information
        move = parameters - origin.state.parameters
        self._gradient = likelihood.gradient_at_origin - self._information.times(move)
        # The gradient is linear in the move, so the trapezoidal rule is exact.
        gain = (likelihood.gradient_at_origin + self._gradient) @ move / 2
        self.value = origin.state.value + gain

    def gradient(self) -> np.ndarray:
        return self._gradient

    def information(self, observed: bool = False) -> BandedMatrix:
        return self._information.copy()

    def newton_information(self) -> None:
        return None

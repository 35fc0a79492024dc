"""A likelihood's second-order expansion at a mode: a stand-in that needs no pass over the data."""

from typing import Any, cast

import numpy as np

from ...likelihoods.interface import Likelihood
from ..algebra.newton import Mode


def expansion(mode: Mode) -> Mode:
    """The same mode under the stand-in, from which the modes at other rho are one solve away."""
    stand_in = cast(Likelihood, _Quadratic(mode))
    return _ExpandedMode(stand_in, mode.penalty, mode.log_rho, mode.parameters, 1e-9)


class _ExpandedMode(Mode):
    def _log_determinant_change(self) -> float:
        """The information stays as it was, so its change is followed to the first order."""
        exact = cast(_Quadratic, self.likelihood).mode
        return float(exact.skewness @ (self.parameters - exact.state.parameters))


class _Quadratic:
    """As much of ``Likelihood`` as the search for rho needs."""

    is_composite = observed_information = False

    def __init__(self, mode: Mode) -> None:
        self.mode, self.gradient = mode, mode.state.gradient()
        self.saturated = mode.likelihood.saturated

    def at(self, parameters: np.ndarray) -> "_QuadraticState":
        return _QuadraticState(self, parameters)


class _QuadraticState:
    def __init__(self, likelihood: _Quadratic, parameters: np.ndarray) -> None:
        self._mode, self.parameters = likelihood.mode, parameters
        move = parameters - self._mode.state.parameters
        self._gradient = likelihood.gradient - self._mode.information.times(move)
        self.value = self._mode.state.value + (likelihood.gradient + self._gradient) @ move / 2
        self.means = self._mode.state.means

    def gradient(self) -> np.ndarray:
        return self._gradient

    def information(self, observed: bool = False) -> Any:
        return self._mode.information.copy()

    def skewness(self, covariance: Any) -> np.ndarray:
        return self._mode.skewness

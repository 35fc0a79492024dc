"""All that the solver, the draws and their check may ask of a likelihood.

B is the design matrix and mu the expected events. Parameters lie along the last axis of an array.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from ..terms.bands import Bordered
from ..terms.log_hazard import LogHazard
from .poisson import Moments, PoissonLikelihood, PoissonState


class Likelihood(Protocol):
    """That of one cause, in one group or in several that are fitted as one."""

    @property
    def log_hazard(self) -> LogHazard:
        """What the parameters mean."""

    @property
    def level(self) -> float:
        """The log-rate where the surface is 0."""

    @property
    def events(self) -> np.ndarray:
        """By cell (u, s), with the groups' grids one above the other."""

    @property
    def saturated(self) -> float:
        """The best ``State.value`` that a free rate in every cell (of every person) could reach."""

    @property
    def known_events(self) -> float:
        """How many events are surely of this cause."""

    @property
    def observations(self) -> float:
        """The n of BIC."""

    @property
    def bins(self) -> int:
        """The number of fine bins."""

    @property
    def cost(self) -> int:
        """About how many hazards one evaluation takes."""

    @property
    def is_composite(self) -> bool:
        """Whether a cell adds up several bins, so that its log-rate is not linear."""

    @property
    def has_intervals(self) -> bool:
        """Whether any event may lie in one of several bins."""

    @property
    def has_ridge(self) -> bool:
        """Whether the data tell only sums over several bins: those of a cell, or of an interval."""

    @property
    def observed_information(self) -> bool:
        """Whether the Laplace approximation takes the observed information, not the expected."""

    @property
    def groups(self) -> Sequence[PoissonLikelihood]:
        """The likelihoods that this one is the sum of."""

    def split(self, parameters: np.ndarray) -> list[np.ndarray]:
        """Each group's surface and terms, then any departure that its surface includes."""

    def own(self, parameters: np.ndarray) -> list[np.ndarray]:
        """What each group's likelihood takes."""

    def collect(self, gradients: Sequence[np.ndarray]) -> np.ndarray:
        """The transpose of ``own``: a gradient in all parameters, from those of the groups."""

    def at(self, parameters: np.ndarray) -> "State":
        """The value and its derivatives at one parameter vector."""

    def scores(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``State.value`` and ``gradient`` for each row, in the rows' own precision."""


class State(Protocol):
    """A likelihood at ``parameters``. ``means`` is mu by cell."""

    parameters: np.ndarray
    means: np.ndarray

    @property
    def value(self) -> float:
        """The log-likelihood, less the terms without parameters."""

    @property
    def groups(self) -> Sequence[PoissonState]:
        """The states that this one is the sum of."""

    def gradient(self) -> np.ndarray:
        """Of ``value``."""

    def information(self, observed: bool = False) -> Any:
        """Minus the Hessian if ``observed``, or else a positive stand-in such as its mean.

        It is a ``Bordered`` or an ``Arrow``, as is every ``covariance`` below.
        """

    def skewness(self, covariance: Any) -> np.ndarray:
        """The gradient of the information's log-determinant; plainly, ``B'(mu * var(eta))``."""

    def third_derivative(self, directions: np.ndarray) -> np.ndarray:
        """Minus the gradient's second derivative along each row d; plainly, ``B'(mu (B d)^2)``."""

    def nonlinearity(self, parameters: np.ndarray) -> np.ndarray:
        """How far the cells' log-rates at each row of ``parameters`` lie above their tangent."""

    def score_change(self, changes: np.ndarray) -> np.ndarray:
        """How the gradient answers each of the ``changes`` (k, u, s) in the cells' log-rates."""

    def time_scores(self, along_s: np.ndarray) -> Moments:
        """For new coefficients of each of the q linear columns times ``along_s``, all at 0: their
        score, their information with the parameters (q, parameter), and that with each other.
        """

    def by_group(self, covariance: Any) -> list[tuple[PoissonState, Bordered]]:
        """Each group's state, with the covariance of its own parameters."""

"""All that the solver, the draws and their check may ask of a likelihood.

A ``Likelihood`` holds the data of one cause. ``likelihood.at(parameters)`` gives a ``State``, which
has the log-likelihood and its derivatives at those parameters.

These words and symbols are used throughout ``likelihoods/`` and ``inference/``:

    bin          A rectangle of the fine grid (u, s), within which the hazard is one number.
    cell         A rectangle in which events are counted. It is one bin, except in an open group
                 or a PCLM, where it adds up several.
    parameters   The n spline coefficients of the surface, then the p coefficients of the terms,
                 which are called beta. They lie along the last axis of an array.
    B, eta, mu   The design matrix, the log-hazard ``B @ parameters``, and the expected events.
    information  Minus the Hessian of the log-likelihood.
    k            The length of a leading axis, when many vectors are handled at once.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ..terms.bands import Arrow, Bordered
from ..terms.log_hazard import LogHazard
from .poisson import PoissonLikelihood, PoissonState, TrendScores
from .ridge import Ridge

# An information or covariance matrix over the parameters. That of pooled groups is an ``Arrow``.
BandedMatrix = Bordered | Arrow


class Likelihood(Protocol):
    """The likelihood of one cause, in one group or in several that are fitted as one."""

    @property
    def log_hazard(self) -> LogHazard:
        """What the parameters mean."""

    @property
    def level(self) -> float:
        """The log-rate where the surface is 0."""

    @property
    def events(self) -> np.ndarray:
        """The events by cell (u, s), with the groups' grids one above the other."""

    @property
    def saturated(self) -> float:
        """The best ``State.value`` that a free rate in every cell (of every person) could reach.

        The deviance is ``2 * (saturated - value)``.
        """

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
    def border(self) -> int:
        """How many of one group's parameters lie outside the band of its information."""

    @property
    def cost(self) -> int:
        """About how many hazards one evaluation computes. Limits on work are in this unit."""

    @property
    def ridge(self) -> Ridge:
        """How to keep draws where the data allow them, if the data tell only sums over bins."""

    @property
    def observed_information(self) -> bool:
        """Whether the Laplace approximation takes the observed information, not the expected."""

    @property
    def groups(self) -> Sequence[PoissonLikelihood]:
        """The likelihoods that this one is the sum of. Without pooling, that is itself alone."""

    def split(self, parameters: np.ndarray) -> list[np.ndarray]:
        """Each group's parameters as a result keeps them.

        They are its surface and terms, then any departure from the common surface. The surface
        already includes that departure.
        """

    def join(self, by_group: Sequence[np.ndarray]) -> np.ndarray:
        """The inverse of ``split``."""

    def group_parameters(self, parameters: np.ndarray) -> list[np.ndarray]:
        """Each group's parameters as its own likelihood takes them: its surface and terms."""

    def collect(self, gradients: Sequence[np.ndarray]) -> np.ndarray:
        """A gradient in all the parameters, from the groups' gradients, by the chain rule."""

    def at(self, parameters: np.ndarray) -> "State":
        """The log-likelihood and its derivatives at one parameter vector."""

    def scores(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood (k,) and its gradient (k, parameter) at each row of ``parameters``.

        Rows in single precision are worked on in single precision, which is faster.
        """


class State(Protocol):
    """A likelihood at one vector of ``parameters``. ``means`` is mu by cell (u, s)."""

    parameters: np.ndarray
    means: np.ndarray

    @property
    def value(self) -> float:
        """The log-likelihood, less the terms without parameters."""

    @property
    def groups(self) -> Sequence[PoissonState]:
        """The states that this one is the sum of."""

    def gradient(self) -> np.ndarray:
        """The gradient of ``value`` in the parameters."""

    def information(self, observed: bool = False) -> BandedMatrix:
        """Minus the Hessian if ``observed``, or else a positive stand-in such as its mean."""

    def newton_information(self) -> BandedMatrix | None:
        """The observed information for Newton's steps; or None where it is the expected one,
        so that no second factorization is tried.
        """

    def third_derivative(self, directions: np.ndarray) -> np.ndarray:
        """Minus the gradient's second derivative along each row d of ``directions``.

        For plain Poisson counts it is ``B'(mu * (B d)^2)``.
        """

    def nonlinearity(self, parameters: np.ndarray) -> np.ndarray:
        """How far the cells' log-rates at each row of ``parameters`` lie above their tangent at
        this state: (k, u, s).

        It is 0 where a cell is one bin and times are exact. Otherwise the ``ridge`` passes it to
        ``score_change``, to bend draws so that they keep the totals that were observed.
        """

    def score_change(self, changes: np.ndarray) -> np.ndarray:
        """The change (k, parameter) in the gradient, to the first order, if ``changes`` (k, u, s)
        are added to the cells' log-rates.
        """

    def time_scores(self, along_s: np.ndarray) -> TrendScores:
        """What a score test needs, of whether each linear effect changes with ``along_s`` (s,)."""

    def by_group(self, covariance: BandedMatrix) -> list[tuple[PoissonState, Bordered]]:
        """Each group's state with the covariance of its own parameters, from that of them all."""

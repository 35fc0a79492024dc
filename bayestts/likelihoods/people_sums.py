"""Sums over the people in each bin, from which a fit is checked without its records."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._saved_names import saved_as
from ..terms.linear import Linear
from .risk_sets import RiskSets

# With more coefficients than this, their covariances in every bin would outweigh the draws.
MAX_WITH_COVARIANCE = 6


@saved_as("PeopleSums")
@dataclass(frozen=True)
class PeopleSums:
    """By bin with exposure, and by column of the terms that weight the people.

    Near the estimate, the log of a bin's weighted exposure is quadratic in those terms'
    coefficients, with the value ``log_exposure``, the slope ``x_mean`` and the curvature
    ``x_covariance``. With many coefficients, the value has the posterior mean of the quadratic
    part instead.

    Attributes
    ----------
    x_of_events
        The sum of the design rows of the events that the hazard accounts for.
    attributed, shares_offset
        With a background: the number of those events, and the part of ``log_shares`` that is not
        linear in the covariates.
    open_x
        With an open group, the mean design row (s, column) of those at risk in it.
    """

    log_exposure: np.ndarray
    x_mean: np.ndarray
    x_of_events: np.ndarray
    x_covariance: np.ndarray | None = None
    attributed: np.ndarray | None = None
    shares_offset: np.ndarray | None = None
    open_x: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        people: RiskSets,
        beta: np.ndarray,
        covariance: np.ndarray,
        exposed: np.ndarray,
        of_events: np.ndarray,
    ) -> Self:
        """In the solver's units, around ``beta`` with its posterior ``covariance``."""
        few = people.proportional and people.size <= MAX_WITH_COVARIANCE
        total, first, second = people.moments(beta) if few else people.sums(beta, exposed)
        total = np.where(total > 0, total, 1.0)[exposed]
        mean = first[:, exposed].T / total[:, None]
        if few:
            spread = second[..., exposed].T / total[:, None, None] - mean[..., None] * mean[:, None]
            return cls(np.log(total), mean, of_events, spread)
        squares = people.third_sums(beta, exposed, 0 * first, covariance)[0][exposed] / total
        curvature = (squares - np.vecdot(mean @ covariance, mean)) / 2
        return cls(np.log(total) + curvature, mean, of_events)

    def in_user_units(self, linear: Linear, beta: np.ndarray, events: np.ndarray) -> Self:
        """For covariates that are not standardized. ``events`` are those in ``x_of_events``."""
        rest = 0, len(beta) - linear.size
        centre, scale = np.pad(linear.centre, rest), np.pad(linear.scale, rest, constant_values=1)
        mean = self.x_mean * scale + centre
        of_events, spread = self.x_of_events * scale + np.outer(events, centre), self.x_covariance
        if spread is None:
            for sums in mean, of_events:  # exact zeros, so that a factor's take no room
                sums[np.abs(sums) < 1e-9 * scale] = 0
            mean = mean.astype(np.float32)
        return replace(
            self,
            log_exposure=self.log_exposure + beta @ (centre / scale),
            x_mean=mean,
            x_of_events=of_events,
            x_covariance=None if spread is None else spread * np.outer(scale, scale),
            open_x=None if self.open_x is None else self.open_x * scale + centre,
        )

    def events(self, observed: np.ndarray) -> np.ndarray:
        """Those of the ``observed`` events that the hazard accounts for."""
        return observed if self.attributed is None else self.attributed

    def log_weighted_exposure(self, delta: np.ndarray) -> np.ndarray:
        """(draw, bin), where the coefficients lie ``delta`` (draw, column) from the estimate."""
        weighted = self.log_exposure + delta @ self.x_mean.T
        if self.x_covariance is None:
            return weighted
        squares = (delta[:, :, None] * delta[:, None, :]).reshape(len(delta), -1)
        variances = squares @ self.x_covariance.reshape(len(self.x_mean), -1).T
        # Half the variance, until it is 1: with bounded covariates the growth is linear in the end.
        large = np.sqrt(np.maximum(variances, 1)) - 0.5
        return weighted + np.where(variances < 1, variances / 2, large)

    def log_shares(
        self, beta: np.ndarray, log_mean_ratio: np.ndarray, observed: np.ndarray
    ) -> np.ndarray:
        """The log-likelihood (draw, bin) of who had the events, relative to everyone being alike.

        ``log_mean_ratio`` is the log of the mean hazard ratio of those at risk.
        """
        shares = beta @ self.x_of_events.T - self.events(observed) * log_mean_ratio
        return shares if self.shares_offset is None else shares + self.shares_offset


@saved_as("Seen")
@dataclass(frozen=True)
class RecordedCounts:
    """For incomplete events, the numbers recorded as of one cause: in each row of u, and then by
    the end of each bin of s. An event counts when its interval ends.

    The expected numbers are the ``counts`` less the score for a change in the log-hazard over that
    row or stretch. A score has the mean 0 whenever people were visited, so no visit is replicated.

    Attributes
    ----------
    expected : (1 + draw, count)
        At the mode, and at each draw.
    covariance
        That of the scores.
    schoenfeld : (s, linear effect)
        The sums of the expected Schoenfeld residuals.
    """

    counts: np.ndarray
    expected: np.ndarray
    covariance: np.ndarray
    schoenfeld: np.ndarray | None = None

"""What a fit keeps in place of its records, so that it can be checked without them.

``PeopleSums`` serves a model with covariates, and ``RecordedCounts`` one whose events are known
only to intervals or have unknown causes. The likelihoods make them at the end of a fit, they are
saved with it, and ``assessment/`` reads them.
"""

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
    """Sums over the people in each bin that has exposure, by column of the terms' design x.

    A bin's weighted exposure is ``sum_i time_i exp(x_i' beta)``. At a distance delta from the
    estimate of beta, its log is about

        log_exposure + x_mean' delta + delta' x_covariance delta / 2

    Attributes
    ----------
    log_exposure : (bin,)
    x_mean : (bin, column)
        The mean of x among those at risk, weighted by time and hazard ratio.
    x_of_events : (bin, column)
        The sum of x over the events that the hazard accounts for.
    x_covariance : (bin, column, column)
        The covariance that goes with ``x_mean``. With many coefficients, or with effects that vary,
        it is None, and ``log_exposure`` includes the posterior mean of the quadratic term.
    attributed, shares_offset : (bin,)
        With a background: the number of events that the hazard accounts for, and the part of
        ``log_shares`` that is not linear in the covariates.
    open_x : (s, column)
        With an open group, the mean x of those at risk in it.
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
        x_of_events: np.ndarray,
    ) -> Self:
        """The sums in the solver's units, around ``beta`` with its posterior ``covariance``.

        ``exposed`` (u, s) marks the bins with time at risk.
        """
        keeps_covariance = people.proportional and people.size <= MAX_WITH_COVARIANCE
        if keeps_covariance:
            exposure, first, second = people.exposure_derivatives(beta)
        else:
            exposure, first, _ = people.sums(beta, rate=exposed)
        exposure = np.where(exposure > 0, exposure, 1.0)[exposed]
        mean = first[:, exposed].T / exposure[:, None]
        if keeps_covariance:
            mean_products = second[..., exposed].T / exposure[:, None, None]
            x_covariance = mean_products - mean[..., None] * mean[:, None]
            return cls(np.log(exposure), mean, x_of_events, x_covariance)

        # With V the covariance of beta, the quadratic term has the posterior mean
        # (mean of x'Vx - x_mean' V x_mean) / 2.
        variances, _ = people.skewness_sums(
            beta, rate=exposed, with_cells=np.zeros_like(first), covariance=covariance
        )
        mean_variance = variances[exposed] / exposure
        quadratic_term = (mean_variance - np.vecdot(mean @ covariance, mean)) / 2
        return cls(np.log(exposure) + quadratic_term, mean, x_of_events)

    def in_user_units(self, linear: Linear, beta: np.ndarray, events: np.ndarray) -> Self:
        """The same sums for the covariates as the user gave them, not standardized.

        ``beta`` are the terms' coefficients in the solver's units, and ``events`` (bin,) are the
        numbers of events in ``x_of_events``.
        """
        other_columns = (0, len(beta) - linear.size)  # which were never standardized
        centre = np.pad(linear.centre, other_columns)
        scale = np.pad(linear.scale, other_columns, constant_values=1)
        x_mean = self.x_mean * scale + centre
        x_of_events = self.x_of_events * scale + np.outer(events, centre)
        if self.x_covariance is None:
            x_covariance = None
            # The sums of a factor's dummies are mostly 0, and exact zeros compress when saved.
            for sums in x_mean, x_of_events:
                sums[np.abs(sums) < 1e-9 * scale] = 0
            x_mean = x_mean.astype(np.float32)
        else:
            x_covariance = self.x_covariance * np.outer(scale, scale)
        return replace(
            self,
            log_exposure=self.log_exposure + beta @ (centre / scale),
            x_mean=x_mean,
            x_of_events=x_of_events,
            x_covariance=x_covariance,
            open_x=None if self.open_x is None else self.open_x * scale + centre,
        )

    def events(self, observed: np.ndarray) -> np.ndarray:
        """Those of the ``observed`` events that the hazard accounts for."""
        return observed if self.attributed is None else self.attributed

    def log_weighted_exposure(self, delta: np.ndarray) -> np.ndarray:
        """The log of the weighted exposure (draw, bin), where the coefficients lie ``delta``
        (draw, column) from the estimate.
        """
        linear = self.log_exposure + delta @ self.x_mean.T
        if self.x_covariance is None:
            return linear
        products = (delta[:, :, None] * delta[:, None, :]).reshape(len(delta), -1)
        variances = products @ self.x_covariance.reshape(len(self.x_mean), -1).T
        # Half the variance, until it is 1: with bounded covariates the growth is linear in the end.
        if_large = np.sqrt(np.maximum(variances, 1)) - 0.5
        return linear + np.where(variances < 1, variances / 2, if_large)

    def log_shares(
        self, beta: np.ndarray, log_mean_ratio: np.ndarray, observed: np.ndarray
    ) -> np.ndarray:
        """The log-likelihood (draw, bin) of who had the events, relative to everyone being alike.

        It is the sum over the bin's events of ``x' beta - log_mean_ratio``, where the latter is the
        log of the mean hazard ratio of those at risk. Added to the Poisson log-likelihood of a
        bin's count, it gives that of the bin's people, so that LOO by bin can compare covariates.
        """
        shares = beta @ self.x_of_events.T - self.events(observed) * log_mean_ratio
        return shares if self.shares_offset is None else shares + self.shares_offset


@saved_as("Seen")
@dataclass(frozen=True)
class RecordedCounts:
    """The numbers of events that were recorded as of one cause, and those expected.

    They serve where the events are no Poisson counts: if they are incomplete, or have a design.

    An event counts when its interval ends. The number that a model expects to be recorded depends
    on when people were visited, which is not modelled. So it is taken as the count less the score
    for a change in the log-hazard over the same ages or times. A score has the mean 0 whenever
    people were visited, so no visit needs to be replicated.

    Attributes
    ----------
    counts : (count,)
        Those in each row of u, and then those by the end of each bin of s.
    expected : (1 + draw, count)
        At the mode, and at each draw.
    covariance : (count, count)
        The covariance of the scores.
    schoenfeld : (s, linear effect)
        The sums of the expected Schoenfeld residuals.
    """

    counts: np.ndarray
    expected: np.ndarray
    covariance: np.ndarray
    schoenfeld: np.ndarray | None = None


def count_totals(by_cell: np.ndarray) -> np.ndarray:
    """Values (..., u, s), added up over the cells of each of the ``RecordedCounts.counts``."""
    cumulative = np.cumsum(by_cell.sum(axis=-2), axis=-1)
    return np.concatenate([by_cell.sum(axis=-1), cumulative], axis=-1)

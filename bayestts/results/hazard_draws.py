"""Draws of cause-specific hazards: all that a quantity needs, whatever made them.

A quantity is computed for many vectors of parameters at once, along the last axis of its arrays:

    [ the centre | the user's draws | any extra draws ]

The *centre* is the mode, or after NUTS the posterior mean. Usually a quantity's estimate is its
value there. Where the centre is not typical of the posterior, the estimate is instead a mean or a
median over the draws, and the *extra draws* make up the number if the user asked for few.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from .._quantities import HAZARDS, OF_CAUSES, Quantity
from ..data.binned import BinnedData
from ..formulas.covariate_support import CovariateSupport
from ..formulas.model_formulas import Formulas
from ..inference.estimate import Estimate
from ..terms.log_hazard import LogHazard
from .fit_state import HasDraws


@dataclass(frozen=True)
class HazardDraws(HasDraws):
    """The estimates of a fit, with what is needed to evaluate and label them.

    Attributes
    ----------
    table
        Gives the labels, the bins and any life table.
    formulas
        Turn a user's covariates into rows of a design matrix.
    estimates
        By group, and then by cause.
    supported : (group, fine u, s)
        Which bins are near any data.
    covariate_support
        The same for the covariates: how long people with each value were followed.
    quantities
        Those that can be asked of this class, by name.
    """

    table: BinnedData
    formulas: Formulas
    estimates: list[list[Estimate]]
    supported: np.ndarray
    covariate_support: CovariateSupport
    quantities: ClassVar[dict[str, Quantity]] = OF_CAUSES

    @property
    def log_hazards(self) -> list[LogHazard]:
        """The first group's models, by cause. Others' differ only in time scale and centring."""
        return [estimate.log_hazard for estimate in self.estimates[0]]

    @property
    def varying_columns(self) -> list[int]:
        """The columns of the covariates' design matrix whose effect on any cause varies in time."""
        columns: set[int] = set()
        for model in self.log_hazards:
            for term in model.terms:
                if term.varies:
                    columns.update(term.columns)
        return sorted(columns)

    @property
    def first_estimate(self) -> Estimate:
        return self.estimates[0][0]

    @cached_property
    def untypical(self) -> np.ndarray:
        """Where (group, cause) the centre is not typical of the posterior."""
        return np.array(
            [
                [estimate.extra_draws is not None for estimate in by_cause]
                for by_cause in self.estimates
            ]
        )

    def is_bounded(self, quantity: str) -> np.ndarray | bool:
        """Whether a quantity has an upper limit, so that no wild draw can ruin the draws' mean."""
        return quantity not in HAZARDS

    @cached_property
    def width(self) -> int:
        """The length of the last axis: 1 for the centre, the draws, and the most extra draws."""
        most_extra = 0
        for by_cause in self.estimates:
            for estimate in by_cause:
                if estimate.extra_draws is not None:
                    most_extra = max(most_extra, len(estimate.extra_draws))
        return self.drawn.stop + most_extra

    @property
    def drawn(self) -> slice:
        """Where the user's draws lie along the last axis."""
        return slice(1, 1 + self.total_draws)

    def at_centre(self) -> Self:
        """The same hazards without any draws, so that a quantity is computed only once."""
        estimates = [
            [_without_draws(estimate) for estimate in by_cause] for by_cause in self.estimates
        ]
        return replace(self, estimates=estimates)

    def for_estimates(self) -> Self:
        """The hazards for a question that needs no intervals.

        The draws take most of the time, so they are dropped unless the estimates come from them.
        """
        return self if self.untypical.any() else self.at_centre()


def _without_draws(estimate: Estimate) -> Estimate:
    return replace(
        estimate,
        draws=estimate.draws[:, :0],
        log_rho_draws=estimate.log_rho_draws[:, :0],
        covariance=None,
        extra_draws=None,
        extra_log_rho=None,
    )

"""Draws of cause-specific hazards: all that a quantity needs, whatever made them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from .._quantities import OF_CAUSES, Quantity
from ..data.binned import BinnedData
from ..formulas.covariate_support import CovariateSupport
from ..formulas.model_formulas import Formulas
from ..inference.estimate import Estimate
from ..terms.log_hazard import LogHazard
from .fit_state import HasDraws


@dataclass(frozen=True)
class HazardDraws(HasDraws):
    """``estimates`` are by group and cause, and ``supported`` (group, fine u, s) marks the bins
    that are near any data, as ``followed`` does for the covariates. The ``table`` gives the labels,
    the bins and any life table.

    Quantities are computed ``width`` times: at the centre, at each draw, and at any spare ones.
    """

    table: BinnedData
    formulas: Formulas
    estimates: list[list[Estimate]]
    supported: np.ndarray
    covariate_support: CovariateSupport
    quantities: ClassVar[dict[str, Quantity]] = OF_CAUSES

    @property
    def log_hazards(self) -> list[LogHazard]:
        """The first group's, by cause. Other groups' differ only in time scale and centring."""
        return [estimate.log_hazard for estimate in self.estimates[0]]

    @property
    def varying_columns(self) -> list[int]:
        """Those of the covariates' ``x`` whose effects vary in time."""
        terms = [term for model in self.log_hazards for term in model.terms]
        return sorted({column for term in terms if term.varies for column in term.columns})

    @property
    def first_estimate(self) -> Estimate:
        return self.estimates[0][0]

    @cached_property
    def untypical(self) -> np.ndarray:
        """Where (group, cause) the centre is not typical of the posterior."""
        return np.array([[x.extra_draws is not None for x in own] for own in self.estimates])

    @cached_property
    def width(self) -> int:
        spares = [x.extra_draws for own in self.estimates for x in own if x.extra_draws is not None]
        return self.drawn.stop + max(map(len, spares), default=0)

    @property
    def drawn(self) -> slice:
        """Where the user's draws lie along the ``width``."""
        return slice(1, 1 + int(np.prod(self.draw_shape)))

    def at_centre(self) -> Self:
        """The central coefficients alone."""

        def bare(x: Estimate) -> Estimate:
            none: dict[str, Any] = dict.fromkeys(("covariance", "extra_draws", "extra_log_rho"))
            return replace(x, draws=x.draws[:, :0], log_rho_draws=x.log_rho_draws[:, :0], **none)

        return replace(self, estimates=[[*map(bare, own)] for own in self.estimates])

    def for_estimates(self) -> Self:
        """Only what the estimates need, which saves most of the time."""
        return self if self.untypical.any() else self.at_centre()

"""Everything that a hazard fit knows, and its saved form."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy.ndimage import maximum_filter

from .._saved_names import restored, saved_fields
from ..data.binned import BinnedData
from ..data.selection import group_positions
from ..formulas.covariate_support import CovariateSupport
from ..formulas.model_formulas import Formulas
from ..inference.causes import Solution
from ..inference.estimate import Estimate
from ..terms.log_hazard import LogHazard
from ..terms.priors import Priors
from .estimates import restore_estimates, restore_solution, store_estimates, store_solutions
from .fit_state import FitState
from .hazard_draws import HazardDraws

MIN_AT_RISK = 1.0


@dataclass(frozen=True)
class Fitted(FitState):
    """``priors`` are by cause, ``solutions`` by group.

    After two-step ungrouping, ``table`` is the ungrouped one. ``added`` has the draws of any
    variables that a user added to the PyMC model.
    """

    table: BinnedData
    priors: tuple[Priors, ...]
    formulas: Formulas
    covariate_support: CovariateSupport
    ungroup: str | None
    solutions: list[Solution]
    added: xr.Dataset = field(default_factory=xr.Dataset)

    @property
    def log_hazards(self) -> list[LogHazard]:
        """The first group's, by cause. Other groups' differ only in time scale and centring."""
        return [estimate.log_hazard for estimate in self.solutions[0].estimates]

    @property
    def pooled(self) -> bool:
        return self.log_hazards[0].pooling is not None

    @property
    def first_estimate(self) -> Estimate:
        return self.solutions[0].estimates[0]

    @cached_property
    def hazards(self) -> HazardDraws:
        estimates = [solution.estimates for solution in self.solutions]
        return HazardDraws(
            self.table, self.formulas, estimates, self.supported, self.covariate_support
        )

    @cached_property
    def supported(self) -> np.ndarray:
        """Which fine bins (group, u, s) have time at risk within 5% of u's range and 2% of s's.

        They must also lie within 5% of the range of t that has any: a cohort that is followed over
        a few calendar years is a narrow diagonal strip. Inside an open group, at least one person
        must be expected at risk at that age or above.
        """
        table = self.table
        if not table.has_counts:
            return np.array([solution.supported for solution in self.solutions], bool)
        exposed = table.grid.grouping.T @ (table.exposure > 0) > 0
        reach = [
            max(1, round(share * n))
            for share, n in zip((0.05, 0.02), exposed.shape[1:], strict=True)
        ]
        near = maximum_filter(exposed, (1, 2 * reach[0] + 1, 2 * reach[1] + 1), mode="constant")
        if table.grid.u is not None:
            t = np.add.outer(table.grid.fine_u, table.grid.s.midpoints)
            first, last = (
                f(np.where(exposed, t, np.nan), (1, 2), keepdims=True)
                for f in (np.nanmin, np.nanmax)
            )
            near &= np.abs(t - (first + last) / 2) <= 0.55 * (last - first)
        if table.spread is not None:
            inside = table.spread[..., None] > 0
            at_risk = np.where(inside, table.exposure / table.grid.s.widths, np.nan)
        elif self.solutions[0].open_at_risk is not None:
            at_risk = np.array([solution.open_at_risk for solution in self.solutions])
        else:
            return near
        older = np.nancumsum(at_risk[:, ::-1], axis=1)[:, ::-1]
        return near & (np.isnan(at_risk) | (older >= MIN_AT_RISK))

    def of_groups(self, group: Any) -> Self:
        """Only one group, a list of them, or with None all."""
        positions = group_positions(self.table, group)
        solutions = [self.solutions[i] for i in positions]
        table, covariate_support = (
            self.table.of_groups(positions),
            self.covariate_support.of_groups(positions),
        )
        return replace(self, table=table, covariate_support=covariate_support, solutions=solutions)

    def to_stored(self) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
        table_spec, data = self.table.to_stored()
        spec: dict[str, Any] = {
            "data": table_spec,
            "causes": [],
            "priors": [saved_fields(priors) for priors in self.priors],
            "formulas": self.formulas.to_spec(),
            "ungroup": self.ungroup,
            **self.method_spec(),
        }
        spec["followed"], covariate_support = self.covariate_support.to_stored()
        groups = {"data": data, "extras": store_solutions(self.solutions), **covariate_support}
        for cause, estimates in enumerate(zip(*(x.estimates for x in self.solutions), strict=True)):
            described, groups[f"cause_{cause}"] = store_estimates(estimates)
            spec["causes"].append(described)
        return spec, groups | ({"added": self.added} if self.added else {})

    @classmethod
    def from_stored(cls, spec: dict[str, Any], groups: dict[str, xr.Dataset]) -> Self:
        table = BinnedData.from_stored(spec["data"], groups["data"])
        by_cause = [
            restore_estimates(own, groups[f"cause_{k}"]) for k, own in enumerate(spec["causes"])
        ]
        if (len(by_cause), len(by_cause[0])) != (len(table.causes), len(table.groups)):
            raise ValueError("the estimates do not match the causes and groups")
        return cls(
            *cls.method_from_spec(spec),
            table,
            tuple(restored("Priors", fields) for fields in spec["priors"]),
            Formulas.from_spec(spec["formulas"]),
            CovariateSupport.from_stored(spec.get("followed", {}), groups),
            spec["ungroup"],
            [
                restore_solution(estimates, groups["extras"], group)
                for group, estimates in enumerate(zip(*by_cause, strict=True))
            ],
            groups.get("added", xr.Dataset()),
        )

"""Everything that a hazard fit knows, and its saved form.

The public ``HazardFit`` is a thin layer of methods over one ``Fitted``. The tables and the checks
read that directly, and the quantities get only its ``hazards``.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import xarray as xr
from scipy.ndimage import maximum_filter

from .._saved_names import restored, saved_fields
from .._types import Spec
from ..data.binned import BinnedData
from ..data.bins.grid import Grid
from ..data.selection import group_positions
from ..formulas.covariate_support import CovariateSupport
from ..formulas.model_formulas import Formulas
from ..inference.estimate import Estimate
from ..inference.joint import Solution
from ..io.columns import Label
from ..terms.log_hazard import LogHazard
from ..terms.priors import Priors
from .added import Added
from .estimates import restore_estimates, restore_solution, store_estimates, store_solutions
from .fit_state import FitState
from .hazard_draws import HazardDraws

# A bin is near the data if somebody was at risk within this share of the bins of u,
NEAR_IN_U = 0.05
# within this share of the bins of s,
NEAR_IN_S = 0.02
# and within this share of the range of t = u + s over which anybody was.
NEAR_IN_T = 0.05
# Inside an open group, this many people must also be expected at risk at that age or above.
MIN_AT_RISK = 1.0

# One group as a user names it: by its label, or by the values of the ``by`` columns.
GroupName = Label | tuple[Label, ...] | Mapping[str, Label]
# A user's ``group=``: one group, several, or None for all.
GroupChoice = GroupName | Sequence[GroupName] | None


@dataclass(frozen=True)
class Fitted(FitState):
    """The data, the model and the estimates of a hazard fit. It holds no rows of people.

    Attributes
    ----------
    table
        The binned data that were fitted. After two-step ungrouping, they are the ungrouped ones.
    priors
        By cause.
    formulas, covariate_support
        How covariates are coded, and how long people with each value of them were followed.
    ungroup
        "joint" or "two_step"; None without an open group.
    solutions
        By group. Each has an estimate for every cause.
    added
        Any variables that a user added to the PyMC model.
    """

    table: BinnedData
    priors: tuple[Priors, ...]
    formulas: Formulas
    covariate_support: CovariateSupport
    ungroup: str | None
    solutions: list[Solution]
    added: Added = field(default_factory=Added)

    def estimate(self, group: int, cause: int) -> Estimate:
        """The estimate of one group and cause, given by their positions."""
        return self.solutions[group].estimates[cause]

    @property
    def first_estimate(self) -> Estimate:
        return self.estimate(0, 0)

    @property
    def log_hazards(self) -> list[LogHazard]:
        """The first group's models, by cause. Others' differ only in time scale and centring."""
        return [estimate.log_hazard for estimate in self.solutions[0].estimates]

    @property
    def pooled(self) -> bool:
        """Whether the groups were fitted together, by partial pooling."""
        return self.log_hazards[0].pooling is not None

    @cached_property
    def hazards(self) -> HazardDraws:
        """As much of the fit as a quantity needs."""
        return HazardDraws(
            table=self.table,
            formulas=self.formulas,
            estimates=[solution.estimates for solution in self.solutions],
            supported=self.supported,
            covariate_support=self.covariate_support,
        )

    @cached_property
    def supported(self) -> np.ndarray:
        """Which bins (group, fine u, s) are near the data. Results elsewhere are ``extrapolated``.

        The fine rows of u include those inside an open group, which the data have as one row.
        """
        table = self.table
        if not table.has_counts:  # saved with data=False, which keeps a coarse map instead
            return np.array([solution.supported for solution in self.solutions], bool)
        exposed = table.grid.grouping.T @ (table.exposure > 0) > 0
        near = _near_in_u_and_s(exposed)
        if table.grid.u is not None:
            near &= _near_in_t(table.grid, exposed)
        at_risk = self._at_risk_in_open_group()
        if at_risk is None:
            return near
        at_that_age_or_above = np.nancumsum(at_risk[:, ::-1], axis=1)[:, ::-1]
        return near & (np.isnan(at_risk) | (at_that_age_or_above >= MIN_AT_RISK))

    def _at_risk_in_open_group(self) -> np.ndarray | None:
        """The mean numbers at risk (group, fine u, s) that the fit puts at each age inside an open
        group, and NaN at other ages. It is None if the fit has no such numbers.
        """
        table = self.table
        if table.spread is not None:  # after two-step ungrouping
            is_inside = table.spread[..., None] > 0
            return np.where(is_inside, table.exposure / table.grid.s.widths, np.nan)
        if self.solutions[0].open_at_risk is not None:
            return np.array([solution.open_at_risk for solution in self.solutions])
        return None

    def of_groups(self, group: GroupChoice) -> Self:
        """The fit of only the chosen groups."""
        positions = group_positions(self.table, group)
        return replace(
            self,
            table=self.table.of_groups(positions),
            covariate_support=self.covariate_support.of_groups(positions),
            solutions=[self.solutions[position] for position in positions],
        )

    def to_stored(self) -> tuple[Spec, dict[str, xr.Dataset]]:
        """The ``spec`` and the file's nodes by name, as docs/file-format.md lists them."""
        table_spec, table_arrays = self.table.to_stored()
        support_spec, support_nodes = self.covariate_support.to_stored()
        added_spec, added_nodes = self.added.to_stored()
        nodes = {"data": table_arrays, "extras": store_solutions(self.solutions)}
        nodes |= support_nodes | added_nodes
        causes_spec, cause_nodes = _store_causes([each.estimates for each in self.solutions], "")
        prior_spec, prior_nodes = _store_causes([each.prior for each in self.solutions], "prior_")
        nodes |= cause_nodes | prior_nodes
        spec = {
            "data": table_spec,
            "causes": causes_spec,
            "prior_causes": prior_spec,
            "added": added_spec,
            "priors": [saved_fields(priors) for priors in self.priors],
            "formulas": self.formulas.to_spec(),
            "ungroup": self.ungroup,
            **self.method_spec(),
            "followed": support_spec,
        }
        return spec, nodes

    @classmethod
    def from_stored(cls, spec: Spec, groups: dict[str, xr.Dataset]) -> Self:
        """The reverse of ``to_stored``. ``groups`` are the file's nodes, as NetCDF calls them."""
        table = BinnedData.from_stored(spec["data"], groups["data"])
        by_group = _restore_causes(spec["causes"], groups, "")
        if len(by_group) != len(table.groups) or len(by_group[0]) != len(table.causes):
            raise ValueError("the estimates do not match the causes and groups")
        solutions = [
            restore_solution(estimates, groups["extras"], group)
            for group, estimates in enumerate(by_group)
        ]
        for group, prior in enumerate(
            _restore_causes(spec.get("prior_causes", []), groups, "prior_")
        ):
            solutions[group] = replace(solutions[group], prior=prior)
        method, smoothing, seed = cls.method_from_spec(spec)
        return cls(
            method=method,
            smoothing=smoothing,
            seed=seed,
            table=table,
            priors=tuple(restored("Priors", fields) for fields in spec["priors"]),
            formulas=Formulas.from_spec(spec["formulas"]),
            covariate_support=CovariateSupport.from_stored(spec.get("followed", {}), groups),
            ungroup=spec["ungroup"],
            solutions=solutions,
            added=Added.from_stored(spec.get("added", {}), groups),
        )


def _store_causes(
    by_group: Sequence[Sequence[Estimate]], prefix: str
) -> tuple[list[list[Spec]], dict[str, xr.Dataset]]:
    """For estimates by group and cause: each cause's descriptions, and its node."""
    descriptions = []
    nodes = {}
    for cause, estimates in enumerate(zip(*by_group, strict=True)):
        of_cause, nodes[f"{prefix}cause_{cause}"] = store_estimates(estimates)
        descriptions.append(of_cause)
    return descriptions, nodes


def _restore_causes(
    descriptions: list[list[Spec]], nodes: dict[str, xr.Dataset], prefix: str
) -> list[Sequence[Estimate]]:
    """The reverse of ``_store_causes``."""
    by_cause = [
        restore_estimates(of_cause, nodes[f"{prefix}cause_{cause}"])
        for cause, of_cause in enumerate(descriptions)
    ]
    return list(zip(*by_cause, strict=True))


def _near_in_u_and_s(exposed: np.ndarray) -> np.ndarray:
    """Which bins (group, u, s) have an ``exposed`` one in a small rectangle around them."""
    _, row_count, column_count = exposed.shape
    rows_each_side = max(1, round(NEAR_IN_U * row_count))
    columns_each_side = max(1, round(NEAR_IN_S * column_count))
    rectangle = (1, 2 * rows_each_side + 1, 2 * columns_each_side + 1)
    return maximum_filter(exposed, rectangle, mode="constant")


def _near_in_t(grid: Grid, exposed: np.ndarray) -> np.ndarray:
    """Which bins (group, u, s) lie in or near the range of t of the ``exposed`` ones.

    A cohort that is followed over a few calendar years is a narrow diagonal strip, and a rectangle
    around its bins reaches far beyond those years.
    """
    t = np.add.outer(grid.fine_u, grid.s.midpoints)
    exposed_t = np.where(exposed, t, np.nan)
    first = np.nanmin(exposed_t, axis=(1, 2), keepdims=True)
    last = np.nanmax(exposed_t, axis=(1, 2), keepdims=True)
    return np.abs(t - (first + last) / 2) <= (0.5 + NEAR_IN_T) * (last - first)

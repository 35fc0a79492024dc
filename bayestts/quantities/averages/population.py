"""A quantity averaged over a population's ages and covariates, draw by draw.

``Population`` is the request behind ``standardize``, and behind any contrast or draws with
``population=``. It reads the question and lays out the result. Each of the averages in it comes
from ``representatives.averages``.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import product
from math import prod

import numpy as np
import pandas as pd
import xarray as xr

from ..._arguments import require_size
from ..._display import amount
from ..._errors import DataError
from ..._quantities import CRUDE
from ..._types import ColumnName, Coords
from ...io.columns import label_array, listing
from ...lifetables.standards import standard_weights
from ...plots.style import written
from ...records.rows import settings_frame
from ...results.hazard_draws import HazardDraws
from ..coordinates import RESERVED, resolve, row_labels
from ..crude import is_read_for_life_table
from ..evaluation import Block
from ..frames import ages_of, people_of
from ..points import (
    Covariates,
    Points,
    Setting,
    Where,
    require_covariates,
    settings_matrix,
    split_age,
    with_setting,
)
from ..requests import Request, Work
from ..support import EXTRAPOLATED_SHARE
from .curves import Curves, People
from .representatives import averages
from .subsets import Subset, Subsets


def is_average(
    u: Where,
    t: Where,
    population: pd.DataFrame | None,
    weights: ColumnName | None = None,
    standard: str | None = None,
    by: ColumnName | Sequence[ColumnName] | None = None,
) -> bool:
    """Whether a question gives any argument that concerns a population, in place of u or t."""
    if all(argument is None for argument in (population, weights, standard, by)):
        return False
    if u is not None or t is not None:
        raise DataError("A population has its own values of u: leave out u and t.")
    return True


class Population(Request):
    """Averages over the people of a frame with exact ages. The arguments are ``standardize``'s.

    There is an average for each subset that ``by`` makes, each setting in ``covariates`` that
    everyone is given, and each time. Those, in that order, are the request's points.

    ``sides`` are further settings that go on top, such as the two of a contrast. ``of_sides``
    averages them together.
    """

    # The kind of curves, which a population in several states replaces.
    _curves: type[Curves] = Curves

    def __init__(
        self,
        hazards: HazardDraws,
        quantity: str,
        frame: pd.DataFrame,
        s: Where = None,
        covariates: Covariates = None,
        given: float | None = None,
        weights: ColumnName | None = None,
        standard: str | None = None,
        by: ColumnName | Sequence[ColumnName] | None = None,
        *,
        sides: Sequence[Setting] = ({},),
    ) -> None:
        self._frame, self._weight = people_of(hazards.table, frame, weights)
        self._subsets = Subsets.of(hazards.table.groups, self._frame, by)
        self._standard = standard
        fitted_weights = hazards.table.roles.get("columns", {}).get("weights")
        is_fitted_column = weights is None or str(weights) == fitted_weights
        self._is_sample = is_fitted_column and bool(hazards.table.roles.get("sampled"))
        self._settings, rows = _read_settings(hazards, quantity, covariates)
        self._times, points = _times_and_points(hazards, self._subsets, rows, s, given)
        super().__init__(hazards, quantity, points)
        if quantity == "cumulative_hazard":
            raise DataError(
                "Standardize hazard, survival, cif, rmtl or rmst; not cumulative_hazard."
            )
        # The whole population, by side and then by setting.
        self._people = [
            [self._everyone_given({**setting, **side}) for setting in self._settings]
            for side in sides
        ]
        self.attrs["population"] = self._in_words(self._settings[0] if rows is None else {})
        self.attrs["people"] = float(self._weight.sum())
        if self._subsets.levels:
            self.attrs["by"] = list(self._subsets.levels)
        if len(self._subsets.cohorts) < len(hazards.table.groups):
            self.attrs["groups_share_people"] = 1

    def blocks(self) -> list[Block]:
        """Return all the points as one block, as their averages are computed together."""
        zeros = self.points.setting
        index = np.arange(len(zeros))
        return [Block(index=index, s=self.points.s, line=zeros, u=zeros[:1], setting=zeros[:1])]

    def values(self, group: int) -> Work:
        (average,) = self.of_sides([group])
        return lambda block: average

    def of_sides(self, groups: Sequence[int]) -> np.ndarray:
        """Return the averages (side, layer, point, width), where side k has the hazards of
        ``groups[k]``. A layer is a cause, and the width is the centre and the draws.

        Where a subset has nobody, they are NaN.
        """
        width = self.hazards.width
        shape = (len(groups), self.layers, *self._shape_of_points, width)
        require_size(prod(shape), "Those draws", "Ask for fewer times or sets.")
        result = np.full(shape, np.nan)
        cohort_of_side = [self._subsets.cohort_of(group) for group in groups]
        for cohort in dict.fromkeys(cohort_of_side):
            # An arm is one side under one setting. Arms over the same people take the same short
            # cut together, so that its errors cancel in a contrast.
            sides = [side for side in range(len(groups)) if cohort_of_side[side] == cohort]
            arm_keys = list(product(sides, range(len(self._settings))))
            for subset in self._subsets.in_cohort(cohort):
                arms = [
                    self._curves_of(groups[side], self._people[side][setting], subset)
                    for side, setting in arm_keys
                ]
                arm_averages = averages(arms, population=len(self._frame))
                for (side, setting), average in zip(arm_keys, arm_averages, strict=True):
                    result[side, :, subset.place, setting] = average
        return result.reshape(len(groups), self.layers, -1, width)

    def extrapolated(self, group: int, side: int = 0) -> np.ndarray:
        """Mark the averages in which too many people are extrapolated, or which have nobody."""
        share = np.ones(self._shape_of_points)
        for subset in self._subsets.in_cohort(self._subsets.cohort_of(group)):
            for setting, everyone in enumerate(self._people[side]):
                curves = self._curves_of(group, everyone, subset)
                share[subset.place, setting] = curves.extrapolated()
        return share.ravel() > EXTRAPOLATED_SHARE

    @property
    def _shape_of_points(self) -> tuple[int, int, int]:
        """The numbers of the subsets' places, of the settings and of the times."""
        return prod(self._subsets.shape), len(self._settings), len(self._times)

    def _everyone_given(self, setting: Setting) -> People:
        """Return the whole population with the setting's values, which may include u."""
        hazards = self.hazards
        age, covariates = split_age(hazards, setting)
        frame = with_setting(hazards, self._frame, covariates, self.quantity)
        count = len(self._frame)
        ages = ages_of(hazards, frame) if age is None else np.full(count, age)
        if hazards.formulas or self.quantity in CRUDE:
            x = settings_matrix(hazards, frame, self.quantity)
        else:
            x = np.empty((count, 0))
        u = np.zeros(count) if ages is None else ages
        return People(u, x, self._weight / self._weight.sum())

    def _curves_of(self, group: int, everyone: People, subset: Subset) -> Curves:
        """Return a subset's curves under a group's hazards, weighted to any age standard."""
        people = everyone.take(subset.rows)
        if self._standard is not None:
            # The standard goes by people's real ages, even if the setting gives them another.
            ages = ages_of(self.hazards, self._frame.iloc[subset.rows])
            shares = standard_weights(self._standard, ages, people.shares, subset.where)
            people = replace(people, shares=shares)
        return self._curves(
            self.hazards, group, self.quantity, self._times, self.points.given, people
        )

    def _in_words(self, setting: Setting) -> str:
        """Say what was averaged over whom, for the headings of tables and figures."""
        weights_are_counts = np.allclose(self._weight, np.rint(self._weight))
        if self._is_sample and (self._weight != 1).any():
            whom = f"a weighted sample of {len(self._weight):,} people"
        elif weights_are_counts:
            whom = f"{amount(self._weight.sum())} people"
        else:
            whom = "a weighted population"
        if self._subsets.columns:
            words = f"averaged within each {' and '.join(self._subsets.columns)} among {whom}"
        elif len(self.hazards.table.groups) > 1:
            words = f"each group averaged over the same {whom}"
        else:
            words = f"averaged over {whom}"
        if setting:
            values = [f"{name} = {written(value)}" for name, value in setting.items()]
            words += f", all given {', '.join(values)}"
        if self._standard:
            words += f", weighted to {self._standard}"
        return words


def _read_settings(
    hazards: HazardDraws, quantity: str, covariates: Covariates
) -> tuple[list[Setting], pd.DataFrame | None]:
    """Return the settings in ``covariates``, and also their frame if they make a dimension."""
    frame, has_rows = settings_frame(covariates)
    if frame is None:
        return [{}], None
    if isinstance(covariates, pd.DataFrame):  # it may have other columns, but not those alone
        used = [name for name in frame.columns if _has_an_effect(hazards, quantity, name)]
        if not used:
            require_covariates(hazards, dict.fromkeys(frame.columns), quantity)
        frame = frame[used]
    settings = frame.to_dict("records")
    if not settings:
        raise DataError("covariates has no values. Give some, or leave it out.")
    return settings, frame if has_rows else None


def _has_an_effect(hazards: HazardDraws, quantity: str, name: ColumnName) -> bool:
    """Whether a column is a covariate, the age, or one that the life table reads."""
    is_age = name in (hazards.table.names.get("u"), "u")
    is_covariate = name in hazards.formulas.columns
    return is_age or is_covariate or is_read_for_life_table(hazards, quantity, name)


def _times_and_points(
    hazards: HazardDraws, subsets: Subsets, rows: pd.DataFrame | None, s: Where, given: float | None
) -> tuple[np.ndarray, Points]:
    """Return the times, and points that repeat them for each subset and any ``rows`` of settings.

    These points only lay out the result. Their u and their setting are 0, and mean nothing.
    """
    dims: list[Hashable] = list(subsets.levels)
    shape = list(subsets.shape)
    if rows is not None:
        dims.append("row")
        shape.append(len(rows))
    if isinstance(s, xr.DataArray) and (clash := {"u", "row", *dims} & set(s.dims)):
        raise DataError(f"s has the dimension {listing(clash)}, but is common to the population.")

    # The times are checked as those of one person, whose dimension u is then left out.
    u_bins = hazards.table.grid.u
    one_person = resolve(hazards, u=None if u_bins is None else u_bins.low, s=s, given=given)
    first_of_s = 0 if u_bins is None else 1
    dims += one_person.dims[first_of_s:]
    shape += one_person.inside.shape[first_of_s:]
    coords = {name: coord for name, coord in one_person.coords.items() if name != "u"}
    coords |= subsets.coords
    if rows is not None:
        coords |= _row_coords(rows, taken={*dims, *hazards.table.groups.columns})

    zeros = np.zeros(prod(shape), dtype=np.intp)
    points = Points(
        u=zeros,
        s=np.resize(one_person.s, len(zeros)),
        setting=zeros,
        given=one_person.given,
        inside=np.ones(shape, dtype=bool),
        dims=tuple(dims),
        coords=coords,
    )
    return one_person.s, points


def _row_coords(rows: pd.DataFrame, taken: set[Hashable]) -> Coords:
    """Return the settings as coordinates along ``row``.

    One whose name is ``taken``, as by a column in ``by``, is called "given ...".
    """
    coords: Coords = {"row": ("row", row_labels(rows))}
    for name, values in rows.items():
        is_taken = name in {*taken, *RESERVED, "s", "t"}
        coords[f"given {name}" if is_taken else name] = ("row", label_array(values.tolist()))
    return coords

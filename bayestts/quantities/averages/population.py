"""A quantity averaged over a population's ages and covariates, draw by draw."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._arguments import require_size
from ..._display import amount
from ..._errors import DataError
from ..._quantities import CRUDE
from ...io.columns import label_array, listing
from ...lifetables.standards import standard_weights
from ...plots.style import written
from ...records.rows import settings_frame
from ...results.hazard_draws import HazardDraws
from ..crude import uses
from ..evaluation import Block
from ..frames import ages_of, people_of
from ..points import RESERVED, check_names, resolve, settings_matrix, split_age
from ..requests import Request, Work
from ..support import EXTRAPOLATED_SHARE
from .curves import Curves, People
from .representatives import averages
from .subsets import Subsets


def is_average(u: Any, t: Any, *of_population: Any) -> bool:
    """Whether a question gives any argument that concerns a population, in place of u or t."""
    if all(x is None for x in of_population):
        return False
    if u is not None or t is not None:
        raise DataError("A population has its own values of u: leave out u and t.")
    return True


def with_setting(
    hazards: HazardDraws, frame: Any, setting: Any, quantity: str | None = None
) -> Any:
    """``frame`` with everyone given the covariate values in the dict ``setting``."""
    check_names(hazards, setting, quantity)
    fixed, several = settings_frame(setting)
    if fixed is None:
        return frame
    if several:
        raise DataError("A setting gives one value for each covariate, not a list.")
    if frame is None:
        return fixed
    frame = frame.copy(deep=False)
    for name in fixed.columns:
        frame[name] = fixed[name].iloc[0]
    return frame


class Population(Request):
    """Averages over (the ``by`` columns, any ``row`` of settings, s), of a frame with exact ages.

    ``sides`` are further settings, such as the two of a contrast, which ``of_sides`` averages.
    """

    _curves: type[Curves] = Curves

    def __init__(
        self,
        hazards: HazardDraws,
        quantity: str,
        frame: Any,
        s: Any = None,
        covariates: Any = None,
        given: Any = None,
        weights: Any = None,
        standard: Any = None,
        by: Any = None,
        *,
        sides: Sequence[Mapping[str, Any]] = ({},),
    ) -> None:
        self._frame, self._weight = people_of(hazards.table, frame, weights)
        self._subsets = Subsets.of(hazards.table.groups, self._frame, by)
        self._standard = standard
        rows, several = settings_frame(covariates)
        if rows is not None and isinstance(covariates, pd.DataFrame):  # it may have other columns
            used = [x for x in rows.columns if _is_used(hazards, quantity, x)]
            check_names(hazards, None if used else dict.fromkeys(rows.columns), quantity)
            rows = rows[used]
        self._settings: list[Any] = [{}] if rows is None else rows.to_dict("records")
        if not self._settings:
            raise DataError("covariates has no values. Give some, or leave it out.")

        dims = [*self._subsets.coords, *["row"] * several]
        if isinstance(s, xr.DataArray) and (clash := {"u", "row", *dims} & set(s.dims)):
            raise DataError(
                f"s has the dimension {listing(clash)}, but is common to the population."
            )
        ages = hazards.table.grid.u
        one = resolve(hazards, None if ages is None else ages.low, s, None, given)
        shape, dims_of_s = (x[ages is not None :] for x in (one.inside.shape, one.dims))
        coords = {name: x for name, x in one.coords.items() if name != "u"} | self._subsets.coords
        if rows is not None and several:
            coords |= _row_coords(rows, {*dims, *dims_of_s, *hazards.table.groups.columns})
        shape = *self._subsets.shape, *[len(self._settings)] * several, *shape
        self._times, nowhere = one.s, np.zeros(int(np.prod(shape)), dtype=np.intp)
        points = replace(one, u=nowhere, s=np.resize(one.s, len(nowhere)), setting=nowhere)
        points = replace(
            points, inside=np.ones(shape, bool), dims=(*dims, *dims_of_s), coords=coords
        )
        super().__init__(hazards, quantity, points)
        if quantity == "cumulative_hazard":
            raise DataError(
                "Standardize hazard, survival, cif, rmtl or rmst; not cumulative_hazard."
            )
        self._people = [[self._everyone(x | side) for x in self._settings] for side in sides]
        self.attrs = {"population": self._in_words(None if several else self._settings[0])}
        if self._subsets.coords:
            self.attrs |= {"by": [*self._subsets.coords], "people": float(self._weight.sum())}

    def _everyone(self, setting: Mapping[str, Any]) -> People:
        hazards, weight = self.hazards, self._weight
        age, setting = split_age(hazards, setting)
        frame = with_setting(hazards, self._frame, setting, self.quantity)
        ages = ages_of(hazards, frame) if age is None else np.full(len(frame), age)
        x = np.empty((len(frame), 0))
        if hazards.formulas or self.quantity in CRUDE:
            x = settings_matrix(hazards, frame, self.quantity)
        return People(np.zeros(len(x)) if ages is None else ages, x, weight / weight.sum())

    def _in_words(self, setting: Mapping[str, Any] | None) -> str:
        """What was averaged over whom, for headings."""
        groups, subsets = self.hazards.table.groups, self._subsets
        whole = np.allclose(self._weight, np.rint(self._weight))
        whom = f"{amount(self._weight.sum())} people" if whole else "a weighted population"
        if subsets.columns:
            words = f"averaged within each {' and '.join(subsets.columns)} among {whom}"
        elif len(groups) > 1:
            words = f"each group averaged over the same {whom}"
        else:
            words = f"averaged over {whom}"
        if setting:
            words += ", all given " + ", ".join(f"{k} = {written(x)}" for k, x in setting.items())
        return words + f", weighted to {self._standard}" * bool(self._standard)

    def _of_subset(self, people: People, rows: np.ndarray, where: str) -> People:
        people = people.take(rows)
        if self._standard is None:
            return people
        ages = ages_of(self.hazards, self._frame.iloc[rows])
        return replace(people, shares=standard_weights(self._standard, ages, people.shares, where))

    def blocks(self) -> list[Block]:
        nowhere = self.points.setting
        return [Block(np.arange(len(nowhere)), self.points.s, nowhere, nowhere[:1], nowhere[:1])]

    def of_sides(self, groups: Sequence[int]) -> np.ndarray:
        """The values (side, layer, point, width), with each side under one of the ``groups``."""
        hazards, count = self.hazards, len(self._settings)
        shape = len(groups), self.layers, int(np.prod(self._subsets.shape)), count, len(self._times)
        size = int(np.prod(shape)) * hazards.width
        require_size(size, "Those draws", "Ask for fewer times or sets.")
        result = np.full((*shape, hazards.width), np.nan)
        kinds = [self._subsets.kind_of(group) for group in groups]
        for kind in dict.fromkeys(kinds):  # the sides that are averaged over the same people
            arms = [(k, row) for k, own in enumerate(kinds) if own == kind for row in range(count)]
            for cell, rows, where in self._subsets.cells(kind):
                asked = self.quantity, self._times, self.points.given
                curves = [
                    self._curves(
                        hazards,
                        groups[k],
                        *asked,
                        self._of_subset(self._people[k][row], rows, where),
                    )
                    for k, row in arms
                ]
                for (k, row), values in zip(arms, averages(curves, len(self._frame)), strict=True):
                    result[k, :, cell, row] = values
        return result.reshape(len(groups), self.layers, -1, hazards.width)

    def values(self, group: int) -> Work:
        average = self.of_sides([group])[0]
        return lambda block: average

    def extrapolated(self, group: int, side: int = 0) -> np.ndarray:
        """Where there is nobody, the average is NaN and is marked too."""
        share = np.ones((int(np.prod(self._subsets.shape)), len(self._settings), len(self._times)))
        asked = self.hazards, group, self.quantity, self._times, self.points.given
        for cell, rows, where in self._subsets.cells(self._subsets.kind_of(group)):
            for row, everyone in enumerate(self._people[side]):
                people = self._of_subset(everyone, rows, where)
                share[cell, row] = self._curves(*asked, people).extrapolated()
        return share.ravel() > EXTRAPOLATED_SHARE


def _is_used(hazards: HazardDraws, quantity: str, name: Any) -> bool:
    known = *hazards.formulas.columns, hazards.table.names.get("u"), "u"
    return name in known or uses(hazards, quantity, name)


def _row_coords(rows: pd.DataFrame, taken: set[Any]) -> dict[Any, Any]:
    """The settings along ``row``. One whose name is taken, as by ``by``, is called "given ..."."""
    coords: dict[Any, Any] = {"row": ("row", np.asarray(rows.index.to_flat_index()))}
    for name, values in rows.items():
        free = name not in {*taken, *RESERVED, "s", "t"}
        coords[name if free else f"given {name}"] = "row", label_array(values.tolist())
    return coords

"""For how long people with each value of each covariate were followed.

An answer is marked as extrapolated at times when nobody like that person was still at risk. So that
no records need be kept for this, each covariate's range is cut into *cells* of similar values, and
a fit keeps the longest follow-up in each.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from .._numbers import round_step, to_step
from .._saved_names import restored, saved_as, saved_fields
from .._types import Spec
from .model_formulas import Formulas

# A measurement is cut into at most about this many cells.
MAX_CELLS = 40
# Each of those has at least this many people. A model to share hides any level with fewer.
MIN_PEOPLE = 10
# A model to share rounds follow-up down to this many equal steps of the range of s.
COARSE_TIMES = 20
# In people. A sum of weights may fall this far short of the number that it stands for.
_WEIGHT_ROUNDING = 1e-6
# A value may lie this share of its size beyond a covariate's range, as in single precision.
_VALUE_ROUNDING = 1e-7


@saved_as("Cells")
@dataclass(frozen=True)
class Cells:
    """One covariate's range, cut into intervals (a, b]. Labels are taken by their position.

    Attributes
    ----------
    cuts
        The limits between the cells. Those of a measurement are round numbers, and so are nobody's
        own value.
    ends
        The lowest and the highest value.
    round_ends
        What a model to share has in their place: round numbers that leave out the extreme people.
    people
        The number in each cell.
    ordered
        Whether the covariate is a measurement. Otherwise each of its levels has a cell.
    """

    cuts: list[float]
    ends: list[float]
    round_ends: list[float]
    people: list[float]
    ordered: bool

    @classmethod
    def of(cls, values: np.ndarray, people: np.ndarray, ordered: bool) -> Self:
        """From each row's value, and the number of ``people`` that the row stands for."""
        order = np.argsort(values)
        sorted_values = values[order]
        is_last_of_value = np.append(np.diff(sorted_values) > 0, True)
        distinct = sorted_values[is_last_of_value]
        people_up_to = np.cumsum(people[order])[is_last_of_value]
        ends = distinct[[0, -1]].tolist()
        if ordered:
            cuts = _round_cuts(distinct, people_up_to)
            round_ends = _round_ends(distinct, people_up_to)
        else:
            cuts = distinct[:-1].tolist()
            round_ends = ends
        counts = np.bincount(np.searchsorted(cuts, values), weights=people, minlength=len(cuts) + 1)
        return cls(
            cuts=cuts,
            ends=ends,
            round_ends=round_ends,
            people=counts.round(6).tolist(),
            ordered=ordered,
        )

    @property
    def count(self) -> int:
        return len(self.people)

    def place(self, values: np.ndarray) -> np.ndarray:
        """Each value's cell, or -1 beyond the ends."""
        slack = _VALUE_ROUNDING * np.abs(self.ends).max()
        is_inside = (values >= self.ends[0] - slack) & (values <= self.ends[1] + slack)
        return np.where(is_inside, np.searchsorted(self.cuts, values), -1)


def _is_enough(people: float) -> bool:
    return people > MIN_PEOPLE - _WEIGHT_ROUNDING


def _round_cuts(distinct: np.ndarray, people_up_to: np.ndarray) -> list[float]:
    """Round numbers that cut a measurement into cells of about equally many people.

    ``distinct`` has its sorted values, and ``people_up_to`` counts those with each value or less.
    Each cut is a quantile, rounded up by at most half the distance to its nearest neighbour. One
    that would leave too few people on either side is skipped.
    """
    everyone = people_up_to[-1]
    quantile_count = int(np.clip(everyone // MIN_PEOPLE, 1, MAX_CELLS))
    ranks = np.linspace(0, everyone, quantile_count)
    quantiles = np.unique(distinct[np.searchsorted(people_up_to, ranks)])
    gap_above = np.diff(quantiles)
    gap_below = np.append(np.inf, gap_above[:-1])

    cuts = []
    up_to_last_cut = 0.0
    for quantile, gap in zip(quantiles[:-1], np.minimum(gap_above, gap_below), strict=True):
        cut = _round_up(quantile, round_step(gap / 2))
        last_value = np.searchsorted(distinct, max(cut, quantile), side="right") - 1
        up_to_cut = people_up_to[last_value]
        if _is_enough(up_to_cut - up_to_last_cut) and _is_enough(everyone - up_to_cut):
            cuts.append(cut)
            up_to_last_cut = up_to_cut
    return cuts


def _round_ends(distinct: np.ndarray, people_up_to: np.ndarray) -> list[float]:
    """A measurement's range without the most extreme people, widened to round numbers."""
    everyone = people_up_to[-1]
    extreme = min(MIN_PEOPLE, everyone / 2) - _WEIGHT_ROUNDING
    low, high = distinct[np.searchsorted(people_up_to, [extreme, everyone - extreme])]
    if high > low:
        step = round_step((high - low) / 10)
    elif high != 0:
        step = round_step(abs(high) / 10)
    else:
        step = 1.0
    return [_round_down(low, step), _round_up(high, step)]


def _round_up(value: float, step: float) -> float:
    """The next multiple of ``step``. A value that is one but for rounding error stays there."""
    return to_step(step * np.ceil(value / step - 1e-9), step)


def _round_down(value: float, step: float) -> float:
    return to_step(step * np.floor(value / step + 1e-9), step)


@dataclass(frozen=True)
class CovariateSupport:
    """The ``cells`` of every covariate by name, and the longest follow-up in each.

    ``until`` (group, cell) has the cells of each covariate in turn, with -1 where nobody was
    followed. Without covariates, and in older files, there are no cells.
    """

    cells: dict[str, Cells] = field(default_factory=dict)
    until: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    @classmethod
    def of(
        cls,
        formulas: Formulas,
        frame: pd.DataFrame,
        group: np.ndarray,
        people: np.ndarray,
        exit: np.ndarray,
        u: str | None,
    ) -> Self:
        """From each row's covariates, group, weight and exit.

        The column ``u`` is left out, as the bins of the surface show where that was followed.
        """
        cells = {}
        until = []
        for name in formulas.needed:
            if name == u:
                continue
            values = formulas.covariate(frame, name)
            designs = [design for design in formulas.designs if name in design.columns]
            is_factor = any(design.is_factor(name) for design in designs)
            cells[name] = Cells.of(values, people, ordered=not is_factor)
            until.append(_longest_follow_up(cells[name], values=values, group=group, exit=exit))
        return cls(cells, np.hstack(until)) if cells else cls()

    def places(self, formulas: Formulas, frame: pd.DataFrame) -> np.ndarray:
        """(row, covariate): each value's column in ``until``, or -1 beyond the range fitted."""
        places = np.empty((len(frame), len(self.cells)))
        for covariate, name in enumerate(self.cells):
            places[:, covariate] = self.places_of(name, formulas.covariate(frame, name))
        return places

    def places_of(self, name: str, values: np.ndarray) -> np.ndarray:
        """The same for the ``values`` of one covariate."""
        earlier = list(self.cells.values())[: list(self.cells).index(name)]
        cell = self.cells[name].place(values)
        return np.where(cell < 0, -1, sum(cells.count for cells in earlier) + cell)

    def longest(self, group: int, places: np.ndarray) -> np.ndarray:
        """For each row of ``places``, the time up to which all of its values were followed.

        It is minus infinity if nobody in the group had one of them.
        """
        if not self.cells:
            return np.full(len(places), np.inf)
        by_place = np.append(self.until[group], -1)  # the last entry is for the place -1
        until = by_place[places.astype(np.intp)].min(axis=1)
        return np.where(until < 0, -np.inf, until)

    def of_groups(self, positions: list[int]) -> Self:
        """The same for only the groups at these positions."""
        return replace(self, until=self.until[positions]) if self.cells else self

    def shared(self, end: float) -> "CovariateSupport":
        """The support of a model to share, which must not show anyone's own values or times.

        All the groups are taken as one, follow-up is rounded down to steps of the range up to
        ``end``, and a rare level counts as never followed.
        """
        if not self.cells:
            return CovariateSupport()
        shared_cells = {}
        is_shown = []
        for name, cells in self.cells.items():
            shared_cells[name] = replace(cells, ends=cells.round_ends, people=[0.0] * cells.count)
            is_shown += [cells.ordered or _is_enough(people) for people in cells.people]
        step = end / COARSE_TIMES
        until = np.where(is_shown, np.floor(self.until.max(axis=0) / step) * step, -1)
        return CovariateSupport(shared_cells, np.tile(until, (len(self.until), 1)))

    def to_stored(self) -> tuple[Spec, dict[str, xr.Dataset]]:
        """The description and the arrays to save."""
        if not self.cells:
            return {}, {}
        spec = {name: saved_fields(cells) for name, cells in self.cells.items()}
        return spec, {"followed": xr.Dataset({"until": (("group", "cell"), self.until)})}

    @classmethod
    def from_stored(cls, spec: Spec, groups: dict[str, xr.Dataset]) -> Self:
        """The reverse of ``to_stored``. ``groups`` are all the file's arrays, by name."""
        cells = {name: restored("Cells", fields) for name, fields in spec.items()}
        return cls(cells, groups["followed"]["until"].values) if cells else cls()


def _longest_follow_up(
    cells: Cells, values: np.ndarray, group: np.ndarray, exit: np.ndarray
) -> np.ndarray:
    """The latest exit (group, cell) for one covariate, or -1 where there is nobody.

    A measurement's cell that lies between two others has at least the shorter of their times,
    since an answer there is an interpolation.
    """
    until = np.full((group.max() + 1, cells.count), -1.0)
    np.maximum.at(until.ravel(), group * cells.count + cells.place(values), exit)
    if not cells.ordered:
        return until
    at_or_below = np.maximum.accumulate(until, axis=1)
    at_or_above = np.maximum.accumulate(until[:, ::-1], axis=1)[:, ::-1]
    return np.minimum(at_or_below, at_or_above)

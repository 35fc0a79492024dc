"""For how long people with each value of each covariate were followed."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from .._numbers import round_step, to_step
from .._saved_names import restored, saved_as, saved_fields
from .model_formulas import Formulas

# People are alike in a measurement if they share one of about this many cells, of this many people.
CELLS, MIN_PEOPLE = 40, 10
# A model to share rounds follow-up to this many parts of the range of s.
COARSE_TIMES = 20


@saved_as("Cells")
@dataclass(frozen=True)
class Cells:
    """One covariate's values from end to end, cut into intervals (a, b] with so many ``people``.

    A factor has a cell for each level. The cuts of an ``ordered`` measurement are round numbers,
    and its ``round_ends`` leave out the most extreme people, so that neither is anyone's own value.
    """

    cuts: list[float]
    ends: list[float]
    round_ends: list[float]
    people: list[float]
    ordered: bool

    @classmethod
    def of(cls, values: np.ndarray, people: np.ndarray, ordered: bool) -> Self:
        order = np.argsort(values)
        ranked, so_far = values[order], np.cumsum(people[order])
        last = np.append(np.diff(ranked) > 0, True)
        distinct, so_far = ranked[last], so_far[last]
        ends = distinct[[0, -1]].tolist()
        cuts, round_ends = distinct[:-1].tolist(), ends
        if ordered:
            cuts, round_ends = _round_cuts(distinct, so_far), _round_ends(distinct, so_far)
        counts = np.bincount(np.searchsorted(cuts, values), people, len(cuts) + 1)
        return cls(cuts, ends, round_ends, counts.round(6).tolist(), ordered)

    def place(self, values: np.ndarray) -> np.ndarray:
        """Each value's cell, or -1 beyond the ends."""
        slack = 1e-7 * np.abs(self.ends).max()  # of single precision
        inside = (values >= self.ends[0] - slack) & (values <= self.ends[1] + slack)
        return np.where(inside, np.searchsorted(self.cuts, values), -1)


def _round_cuts(distinct: np.ndarray, so_far: np.ndarray) -> list[float]:
    """From the sorted values, and the people up to each."""
    count, cuts, before = int(np.clip(so_far[-1] // MIN_PEOPLE, 1, CELLS)), list[float](), 0.0
    tops = np.unique(distinct[np.searchsorted(so_far, np.linspace(0, so_far[-1], count))])
    gaps = np.diff(tops)
    for top, gap in zip(tops, np.minimum(gaps, np.append(np.inf, gaps[:-1])), strict=False):
        cut = _outwards(top, round_step(gap / 2), 1)
        people = so_far[np.searchsorted(distinct, max(cut, top), side="right") - 1]
        if min(people - before, so_far[-1] - people) > MIN_PEOPLE - 1e-6:
            cuts, before = [*cuts, cut], people
    return cuts


def _round_ends(distinct: np.ndarray, so_far: np.ndarray) -> list[float]:
    few = min(MIN_PEOPLE, so_far[-1] / 2) - 1e-6
    low, high = distinct[np.searchsorted(so_far, [few, so_far[-1] - few])]
    step = round_step((high - low) / 10 or abs(high) / 10 or 1.0)
    return [_outwards(low, step, -1), _outwards(high, step, 1)]


def _outwards(value: float, step: float, sign: int) -> float:
    return to_step(sign * step * np.ceil(sign * value / step - 1e-9), step)


@dataclass(frozen=True)
class CovariateSupport:
    """``until`` (group, cell) is the longest follow-up in the ``cells`` of each covariate in turn,
    or -1 if there was none. A cell that lies between two others has at least the shorter of theirs.

    Without covariates, and in older files, there are no cells.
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
        """From each row's covariates, group, weight and exit. The column ``u`` is left out."""
        cells, parts = {}, []
        for name in (x for x in formulas.needed if x != u):
            values = formulas.covariate(frame, name)
            factor = any(name in x.columns and x.is_factor(name) for x in formulas.designs)
            own = cells[name] = Cells.of(values, people, not factor)
            until = np.full((group.max() + 1, len(own.people)), -1.0)
            np.maximum.at(until.ravel(), group * len(own.people) + own.place(values), exit)
            if own.ordered:
                from_above = np.maximum.accumulate(until[:, ::-1], axis=1)[:, ::-1]
                until = np.minimum(np.maximum.accumulate(until, axis=1), from_above)
            parts.append(until)
        return cls(cells, np.hstack(parts)) if cells else cls()

    def places(self, formulas: Formulas, frame: pd.DataFrame) -> np.ndarray:
        """Each row's position along ``until`` for each covariate, or -1 beyond its range."""
        found, first = np.empty((len(frame), len(self.cells))), 0
        for column, (name, own) in zip(found.T, self.cells.items(), strict=True):
            place = own.place(formulas.covariate(frame, name))
            column[:], first = np.where(place < 0, -1, first + place), first + len(own.people)
        return found

    def longest(self, group: int, places: np.ndarray) -> np.ndarray:
        """For rows of ``places``, the time up to which each of their values was followed."""
        if not self.cells:
            return np.full(len(places), np.inf)
        until = np.append(self.until[group], -1)[places.astype(np.intp)].min(axis=1)
        return np.where(until < 0, -np.inf, until)

    def of_groups(self, positions: list[int]) -> Self:
        return replace(self, until=self.until[positions]) if self.cells else self

    def shared(self, end: float) -> "CovariateSupport":
        """To share: all groups as one, in round parts of ``end``, and no rare level."""
        if not self.cells:
            return CovariateSupport()
        cells = {
            name: Cells(x.cuts, x.round_ends, x.round_ends, [0.0] * len(x.people), x.ordered)
            for name, x in self.cells.items()
        }
        enough = [x.ordered or n > MIN_PEOPLE - 1e-6 for x in self.cells.values() for n in x.people]
        step = end / COARSE_TIMES
        until = np.where(enough, np.floor(self.until.max(axis=0) / step) * step, -1)
        return CovariateSupport(cells, np.tile(until, (len(self.until), 1)))

    def to_stored(self) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
        arrays = {"followed": xr.Dataset({"until": (("group", "cell"), self.until)})}
        spec = {name: saved_fields(own) for name, own in self.cells.items()}
        return spec, arrays if self.cells else {}

    @classmethod
    def from_stored(cls, spec: dict[str, Any], groups: dict[str, xr.Dataset]) -> Self:
        cells = {name: restored("Cells", own) for name, own in spec.items()}
        return cls(cells, groups["followed"]["until"].values) if cells else cls()

"""What an excess hazard means among people who also die of the background.

With net survival S and expected survival E, overall survival is ``E S``, and the crude probability
of dying of the excess is the integral of ``E d(1 - S)``. All that is linear in E, so people who
share an S can be added up first.
"""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError
from .._numbers import step_of
from .._quantities import CRUDE
from ..io.columns import numbers, rows_at_fault
from ..io.names import name_key
from ..lifetables.life_table import Paths
from ..lifetables.matching import Matching
from ..results.hazard_draws import HazardDraws

CAUSES = ("excess", "background")
# The longest step of integration, in years.
MAX_STEP = 1.0


def life_table_of(hazards: HazardDraws, quantity: str = "That") -> Matching:
    background = hazards.table.background
    if background is None or background.matching is None:
        raise DataError(
            f"{quantity} needs each person's whole path through a life table. Give life_table= "
            "and year= to prepare."
        )
    return background.matching


def uses(hazards: HazardDraws, quantity: str | None, name: Any) -> bool:
    """Whether a quantity reads this column for the life table."""
    if quantity not in CRUDE:
        return False
    matching = life_table_of(hazards)
    return name == matching.year or name_key(name) in map(name_key, matching.table.columns)


def with_life_table(
    hazards: HazardDraws, quantity: str, frame: pd.DataFrame | None, x: np.ndarray | None
) -> np.ndarray:
    """The covariates ``x`` of the frame's rows, followed by three columns: whether their age is the
    middle of an open group's first year, their stratum and their year.
    """
    matching = life_table_of(hazards, quantity)
    if frame is None or matching.year not in frame.columns:
        raise DataError(
            f"{quantity} depends on the life table, so it needs a value of {matching.year!r}, and "
            "of any strata. Give them as columns of the frame, or in covariates=."
        )
    stratum, year, gaps = matching.read(_in_group(hazards, 0, frame))
    for name, gap in gaps:
        if gap.any():
            raise DataError(f"Column {name!r} is missing in {rows_at_fault(frame, gap)}.")
    grouped, name = np.zeros(len(frame)), hazards.table.names["u"]
    if matching.table.open_group and name in frame.columns:
        grouped = numbers(frame, name, "u") == matching.table.open_group[0] + 0.5
    return np.column_stack([grouped, stratum, year] if x is None else [x, grouped, stratum, year])


def _in_group(hazards: HazardDraws, group: int, frame: pd.DataFrame) -> pd.DataFrame:
    """Whoever is given a group's excess hazard is also given its stratum, such as its sex."""
    groups, strata = hazards.table.groups, [*map(name_key, life_table_of(hazards).table.columns)]
    values = dict(zip(map(name_key, groups.columns), groups.keys[group], strict=True))
    own = {name: value for name, value in values.items() if name in strata}
    if not own:
        return frame
    return frame.drop(columns=[x for x in frame.columns if name_key(x) in own]).assign(**own)


class Mortality:
    """The life table as one group's people meet it."""

    def __init__(self, hazards: HazardDraws, group: int) -> None:
        matching = life_table_of(hazards)
        keys = pd.DataFrame(matching.table.keys, columns=matching.table.columns, dtype=object)
        self._strata = matching.read(
            _in_group(hazards, group, keys).assign(**{matching.year: 2000})
        )[0]
        self._matching = matching

    def paths(self, u: np.ndarray, x: np.ndarray) -> Paths:
        """For rows of ``with_life_table``. Only an open group's lowest age stands for the group."""
        if ages := self._matching.table.open_group:
            u = np.where((x[:, -3] > 0) & (u == ages[0] + 0.5), ages[0], u)
        return self._matching.paths(self._strata[x[:, -2].astype(np.intp)], u, x[:, -1], known=True)

    def survival(self, paths: Paths, s: np.ndarray) -> np.ndarray:
        """Expected survival from the first of ``s``: (person, s)."""
        spent = self._matching.table.cumulative(paths.take(np.s_[:, None]), s)
        return np.exp(spent[:, :1] - spent)


class Integrals:
    """Simpson's rule from ``given`` to each of ``times``, with S and E known at the ``nodes``.

    The steps are a fit's own, so that an answer does not depend on which others are asked for.
    Each time then has a last, shorter step.
    """

    def __init__(self, edges: np.ndarray, given: float, times: np.ndarray) -> None:
        counts = np.ceil(np.diff(edges) / max(MAX_STEP, edges[-1] / 200))
        edges = np.interp(np.arange(counts.sum() + 1), np.append(0, np.cumsum(counts)), edges)
        edges = np.append(given, edges[(edges > given) & (edges < times.max())])
        self._whole = step_of(edges, times)
        self._count = len(edges) - 1
        start, end = np.append(edges[:-1], edges[self._whole]), np.append(edges[1:], times)
        self.nodes, places = np.unique([start, (start + end) / 2, end], return_inverse=True)
        self._places, self._widths = places.reshape(3, -1), (end - start)[:, None]

    def _before(self, parts: np.ndarray) -> np.ndarray:
        """For every step, the sum of the whole steps before it."""
        sums = np.zeros((len(parts), self._count + 1, parts.shape[-1]))
        np.cumsum(parts[:, : self._count], axis=1, out=sums[:, 1:])
        return sums[:, np.append(np.arange(self._count), self._whole)]

    def _up_to_times(self, parts: np.ndarray) -> np.ndarray:
        return (self._before(parts) + parts)[:, self._count :]

    def _area(self, start: np.ndarray, middle: np.ndarray, end: np.ndarray) -> np.ndarray:
        return self._up_to_times((start + 4 * middle + end) * (self._widths / 6))

    def __call__(self, quantity: str, expected: np.ndarray, net: np.ndarray) -> np.ndarray:
        """(cause, line, time, draw), from E and S over (line, node, draw)."""
        e0, e1, e2 = (expected[:, place] for place in self._places)
        s0, s1, s2 = (net[:, place] for place in self._places)
        everyone, alive = expected[:, :1], (e2 * s2)[:, self._count :]
        if quantity == "overall_survival":
            return alive[None]
        if quantity == "life_lost":
            return self._area(e0 * (1 - s0), e1 * (1 - s1), e2 * (1 - s2))[None]
        # The integrals of E dS over each step and its first half, with both taken as parabolas.
        first, second = s0 - s1, s1 - s2
        gains = (3 * e0 + 4 * e1 - e2) / 6 * first + (3 * e2 + 4 * e1 - e0) / 6 * second
        if quantity == "crude_cif":
            excess, total = self._up_to_times(gains), everyone - alive
        else:
            half = (6 * e0 + 7 * e1 - e2) / 12 * first + (e1 - e0) / 12 * second
            before = self._before(gains)
            excess = self._area(before, before + half, before + gains)
            total = self._area(everyone - e0 * s0, everyone - e1 * s1, everyone - e2 * s2)
        return np.stack([excess, total - excess])

"""Differences and ratios between groups, ages or covariate settings, draw by draw."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._arguments import one_of, probability
from .._errors import DataError
from .._quantities import HAZARDS
from ..io.columns import listing, plain
from ..plots.style import written
from ..records.groups import Groups
from ..records.rows import settings_frame
from ..results import intervals
from ..results.hazard_draws import HazardDraws
from .averages.population import Population, with_setting
from .evaluation import estimates
from .points import check_names, resolve, settings_at, split_age, warn_of_baseline, with_covariates
from .queries import dataset
from .requests import AtPoints, Request, causes_of


class Contrast:
    """``a`` against ``b``, within each combination of the by= columns that they leave open."""

    _at_points: type[AtPoints] = AtPoints
    _population: type[Population] = Population

    def __init__(
        self, hazards: HazardDraws, quantity: str, a: Any, b: Any, kind: str, prob: float
    ) -> None:
        self._hazards, self._quantity, self._prob = hazards, quantity, probability(prob)
        self._kind = one_of(kind, "kind", ("difference", "ratio"))
        causes_of(hazards, quantity)  # refuses an unknown one
        if (quantity, kind) == ("log_hazard", "ratio"):
            raise DataError('For a hazard ratio, contrast "hazard" with kind="ratio".')
        sides = [_split(hazards.table.groups, side) for side in (a, b)]
        self._settings = [setting for _, setting in sides]
        self._groups, self._pairs = _pairs(hazards.table.groups, *(chosen for chosen, _ in sides))
        self._attrs = {"kind": kind, "a": _words(a), "b": _words(b)}

    def _compare(self, pair: tuple[int, int], first: np.ndarray, second: np.ndarray) -> np.ndarray:
        hazards = self._hazards
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            values = first - second if self._kind == "difference" else first / second
            if self._kind == "ratio" or self._quantity in HAZARDS:
                estimate = estimates(hazards, pair, values, mean=False)
            else:
                estimate = estimates(hazards, pair[:1], first, mean=True)
                estimate = estimate - estimates(hazards, pair[1:], second, mean=True)
        return intervals.from_draws(estimate, values[..., hazards.drawn], self._prob)

    def _result(self, request: Request, parts: list[tuple[np.ndarray, np.ndarray]]) -> xr.Dataset:
        return dataset(request, self._groups, parts, self._prob).assign_attrs(self._attrs)

    def at_points(self, u: Any, s: Any, t: Any, covariates: Any, given: Any) -> xr.Dataset:
        hazards, quantity = self._hazards, self._quantity
        check_names(hazards, covariates, quantity)
        frame, several = settings_frame(covariates)
        ages, settings = self._ages(u is not None or t is not None, t is not None)
        both = None not in ages
        points = resolve(hazards, ages[0] if both else u, s, t, given, frame if several else None)
        frames = [with_setting(hazards, frame, x, quantity) for x in settings]
        if covariates is None and any(x is None for x in frames):
            warn_of_baseline(hazards)
        points, xs = settings_at(hazards, frames, with_covariates(hazards, points, frame), quantity)
        a, b = (self._at_points(hazards, quantity, points, *x) for x in zip(xs, ages, strict=True))

        def one(pair: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
            first, second = a.values(pair[0]), b.values(pair[1])  # they have the same blocks
            values = a.collect(4, lambda block: self._compare(pair, first(block), second(block)))
            return values, a.extrapolated(pair[0]) | b.extrapolated(pair[1])

        result = self._result(a, [*map(one, self._pairs)])
        return result.isel(u=0, drop=True) if both else result

    def _ages(self, placed: bool, lexis: bool) -> tuple[Sequence[float | None], Sequence[Any]]:
        """Each side's own u, if it has one, and its covariates."""
        columns, name = self._hazards.formulas.columns, self._hazards.table.names.get("u")
        if placed and name in columns and all(name in x for x in self._settings):
            return (None, None), self._settings  # only the covariate of that name is contrasted
        ages, settings = zip(*(split_age(self._hazards, x) for x in self._settings), strict=True)
        if (placed and None not in ages) or (lexis and ages != (None, None)):
            raise DataError(
                f"The sides give their own {name!r}: leave out {'t' if lexis else 'u'}=."
            )
        return ages, settings

    def in_population(self, *asked: Any) -> xr.Dataset:
        """``asked`` is as for a ``Population``."""
        both = self._population(self._hazards, self._quantity, *asked, sides=self._settings)
        parts = [
            (
                self._compare(pair, *both.of_sides(pair)),
                both.extrapolated(pair[0], 0) | both.extrapolated(pair[1], 1),
            )
            for pair in self._pairs
        ]
        return self._result(both, parts)


def _words(side: Any) -> str:
    if isinstance(side, (Mapping, pd.Series)):
        return ", ".join(f"{name} = {written(value)}" for name, value in side.items())
    return ", ".join(map(str, side)) if isinstance(side, tuple) else str(side)


def _split(groups: Groups, side: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """One side's values of the by= columns, and of the covariates."""
    if isinstance(side, pd.Series):
        side = side.to_dict()
    if not isinstance(side, Mapping):
        return dict(zip(groups.columns, groups.keys[groups.index(side)], strict=True)), {}
    chosen = {name: plain(value) for name, value in side.items() if name in groups.columns}
    for name, value in chosen.items():
        levels = dict.fromkeys(key[groups.columns.index(name)] for key in groups.keys)
        if value not in levels:
            raise DataError(f"No group has {name} = {value!r}. Its values are {listing(levels)}.")
    return chosen, {name: value for name, value in side.items() if name not in chosen}


def _pairs(
    groups: Groups, a: dict[str, Any], b: dict[str, Any]
) -> tuple[Groups, list[tuple[int, int]]]:
    """The groups of the result, and for each the two fitted groups that it compares."""
    if a.keys() != b.keys():
        raise DataError(f"Both sides must name the same by= columns, not {[*a]} and {[*b]}.")
    left = tuple(name for name in groups.columns if name not in a)

    def matching(chosen: dict[str, Any]) -> dict[tuple[Any, ...], int]:
        rows = [dict(zip(groups.columns, key, strict=True)) for key in groups.keys]
        return {
            tuple(row[name] for name in left): index
            for index, row in enumerate(rows)
            if chosen.items() <= row.items()
        }

    first, second = matching(a), matching(b)
    keys = tuple(key for key in first if key in second)
    if not keys:
        raise DataError(f"No two groups with {a} and {b} agree on {listing(left) or 'the rest'}.")
    return Groups(left, keys), [(first[key], second[key]) for key in keys]

"""Differences and ratios between groups, ages or covariate settings, draw by draw."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._arguments import one_of, probability
from .._errors import DataError
from ..data.groups import Groups
from ..data.records import settings_frame
from ..io.columns import listing, plain
from ..results import intervals
from .evaluation import HAZARDS, Block, Evaluator, estimates
from .fitted import Fitted
from .points import check_names, resolve, settings_at, split_age, warn_of_baseline, with_covariates
from .populations import Population, with_setting
from .queries import collect, dataset, layers


class Contrast:
    """``a`` against ``b``, within each combination of the by= columns that they leave open."""

    def __init__(
        self, fitted: Fitted, quantity: str, a: Any, b: Any, kind: str, prob: float
    ) -> None:
        self._fitted, self._quantity, self._prob = fitted, quantity, probability(prob)
        self._kind = one_of(kind, "kind", ("difference", "ratio"))
        self._layers = layers(fitted, quantity)
        if (quantity, kind) == ("log_hazard", "ratio"):
            raise DataError('For a hazard ratio, contrast "hazard" with kind="ratio".')
        sides = [_split(fitted.table.groups, side) for side in (a, b)]
        self._settings = [setting for _, setting in sides]
        self._groups, self._pairs = _pairs(fitted.table.groups, *(chosen for chosen, _ in sides))
        self._attrs = {"kind": kind, "a": _words(a), "b": _words(b)}

    def _compare(self, pair: tuple[int, int], first: np.ndarray, second: np.ndarray) -> np.ndarray:
        fitted = self._fitted
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            values = first - second if self._kind == "difference" else first / second
            if self._kind == "ratio" or self._quantity in HAZARDS:
                estimate = estimates(fitted, pair, values, mean=False)
            else:
                estimate = estimates(fitted, pair[:1], first, mean=True)
                estimate = estimate - estimates(fitted, pair[1:], second, mean=True)
        return intervals.from_draws(estimate, values[..., fitted.drawn], self._prob)

    def at_points(self, u: Any, s: Any, t: Any, covariates: Any, given: Any) -> xr.Dataset:
        fitted, quantity = self._fitted, self._quantity
        check_names(fitted, covariates, quantity)
        frame, several = settings_frame(covariates)
        ages, settings = self._ages(u is not None or t is not None, t is not None)
        both = None not in ages
        points = resolve(fitted, ages[0] if both else u, s, t, given, frame if several else None)
        frames = [with_setting(fitted, frame, x, quantity) for x in settings]
        if covariates is None and any(x is None for x in frames):
            warn_of_baseline(fitted)
        points, xs = settings_at(fitted, frames, with_covariates(fitted, points, frame), quantity)

        def one(pair: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
            evaluators = (
                Evaluator(fitted, g, x, points.given) for g, x in zip(pair, xs, strict=True)
            )
            sides = list(zip(evaluators, ages, strict=True))

            def work(block: Block) -> np.ndarray:
                values = (x.values(quantity, _at(block, age)) for x, age in sides)
                return self._compare(pair, *values)

            first, second = (x.extrapolated(quantity, _at(points, age)) for x, age in sides)
            return collect(fitted, points, (4, self._layers), work), first | second

        parts = [one(pair) for pair in self._pairs]
        result = dataset(fitted, quantity, points, self._groups, parts, self._prob)
        return (result.isel(u=0, drop=True) if both else result).assign_attrs(self._attrs)

    def _ages(self, placed: bool, lexis: bool) -> tuple[Sequence[float | None], Sequence[Any]]:
        """Each side's own u, if it has one, and its covariates."""
        design, name = self._fitted.design, self._fitted.table.names.get("u")
        if placed and design and name in design.columns and all(name in x for x in self._settings):
            return (None, None), self._settings  # only the covariate of that name is contrasted
        ages, settings = zip(*(split_age(self._fitted, x) for x in self._settings), strict=True)
        if (placed and None not in ages) or (lexis and ages != (None, None)):
            raise DataError(
                f"The sides give their own {name!r}: leave out {'t' if lexis else 'u'}=."
            )
        return ages, settings

    def in_population(
        self, frame: Any, weights: Any, s: Any, common: Any, given: Any, standard: Any
    ) -> xr.Dataset:
        if common is not None and not isinstance(common, Mapping):
            raise DataError("With a population, covariates must be a dict of single values.")
        a, b = (
            Population(
                self._fitted,
                frame,
                {**(common or {}), **setting},
                weights,
                s,
                given,
                self._quantity,
                standard,
            )
            for setting in self._settings
        )
        parts = []
        for pair in self._pairs:
            first, second = a.average(self._quantity, pair[0]), b.average(self._quantity, pair[1])
            parts.append((self._compare(pair, first[0], second[0]), first[1] | second[1]))
        result = dataset(self._fitted, self._quantity, a.times, self._groups, parts, self._prob)
        return result.assign_attrs(self._attrs)


def _at(where: Any, age: float | None) -> Any:
    """Points or a block, moved to a side's own u."""
    return where if age is None else replace(where, u=np.full(len(where.u), age))


def _words(side: Any) -> str:
    if isinstance(side, (Mapping, pd.Series)):
        return ", ".join(f"{name} = {value}" for name, value in side.items())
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

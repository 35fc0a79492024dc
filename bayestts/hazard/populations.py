"""A quantity averaged over a population's ages and covariates, draw by draw."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._arguments import probability
from .._errors import DataError
from ..data.records import settings_frame
from ..data.standards import standard_weights
from ..io.columns import numbers, require_frame, rows_at_fault
from . import crude
from .crude_populations import crude_average
from .evaluation import INSTANT, Block, Evaluator, over_blocks, summary_of
from .fitted import Fitted
from .points import Points, check_names, resolve, settings_matrix, split_age
from .quadrature import condense
from .queries import ages_of, dataset, draws_array, layers

# An average is marked as extrapolated when more than this share of its people are.
EXTRAPOLATED_SHARE = 0.05
# The most points that are laid out at once.
BATCH = 500_000


def with_setting(fitted: Fitted, frame: Any, setting: Any, quantity: str | None = None) -> Any:
    """``frame`` with everyone given the covariate values in ``setting``."""
    if setting is not None and not isinstance(setting, Mapping):
        raise DataError("With a population, covariates must be a dict of single values.")
    check_names(fitted, setting, quantity)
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


class Population:
    """The distinct kinds of people in a frame, with their shares, at the times asked for."""

    def __init__(
        self,
        fitted: Fitted,
        frame: Any,
        setting: Any,
        weights: Any,
        s: Any,
        given: Any,
        quantity: str | None = None,
        standard: Any = None,
    ) -> None:
        self._fitted = fitted
        frame, weight = _weighed(require_frame(frame, "population"), weights)
        if standard is not None:
            weight = standard_weights(standard, ages_of(fitted, frame), weight)
        age, setting = split_age(fitted, setting)
        frame = with_setting(fitted, frame, setting, quantity)
        ages = ages_of(fitted, frame) if age is None else np.full(len(frame), age)
        x = np.empty((len(weight), 0)) if fitted.design is None else settings_matrix(fitted, frame)
        self._x, pattern = np.unique(x, axis=0, return_inverse=True)
        self._ages, self._age_shares = np.zeros(len(x)) if ages is None else ages, weight
        if quantity in crude.QUANTITIES:
            self._crude = pattern.ravel(), crude.with_life_table(fitted, quantity, frame, None)
        self._u, self._setting, self._shares = condense(
            self._ages, pattern.ravel(), weight, _smooth_pieces(fitted)
        )

        if isinstance(s, xr.DataArray) and {"u", "row"} & set(s.dims):
            raise DataError("s has the dimension 'u' or 'row', but is common to the population.")
        one = resolve(fitted, None if ages is None else ages[0], s, None, given)
        coords = {name: c for name, c in one.coords.items() if name != "u"}
        inside, dims = (one.inside, one.dims) if ages is None else (one.inside[0], one.dims[1:])
        self.times: Points = replace(one, inside=inside, dims=dims, coords=coords)

    def _batches(self, u: np.ndarray, setting: np.ndarray) -> Iterator[tuple[slice, Points]]:
        """Some of the people, and the points of each of them at every time."""
        count = len(self.times.s)
        step = max(1, BATCH // count)
        for start in range(0, len(u), step):
            some = slice(start, start + step)
            ages, own = np.repeat(u[some], count), np.repeat(setting[some], count)
            times = np.tile(self.times.s, len(own) // count)
            yield some, replace(self.times, u=ages, s=times, setting=own)

    def average(self, quantity: str, group: int) -> tuple[np.ndarray, np.ndarray]:
        """The average (cause, time, width), and whether each time is extrapolated.

        A population's hazard is that of its survivors, so hazards are weighted by survival.
        """
        if quantity == "cumulative_hazard":
            raise DataError(
                "Standardize hazard, survival, cif, rmtl or rmst; not cumulative_hazard."
            )
        evaluator = Evaluator(self._fitted, group, self._x, self.times.given)
        if quantity in crude.QUANTITIES:
            people = self._ages, *self._crude, self._age_shares, _smooth_pieces(self._fitted)
            return crude_average(evaluator, quantity, self.times.s, *people), self._far(evaluator)
        count = len(self.times.s)
        total = np.zeros((layers(self._fitted, quantity), count, evaluator.width))
        alive = np.full((1, count, evaluator.width), 1e-300)

        def sums(shares: np.ndarray, block: Block) -> tuple[np.ndarray, np.ndarray | float]:
            kind, time = np.divmod(block.index, count)
            weights = (time == np.arange(count)[:, None]) * shares[kind]
            if quantity not in INSTANT:
                return weights @ evaluator.values(quantity, block), 0.0
            survival = evaluator.values("survival", block)
            return weights @ (survival * evaluator.values("hazard", block)), weights @ survival

        for some, points in self._batches(self._u, self._setting):
            for _, added in over_blocks(self._fitted, points, partial(sums, self._shares[some])):
                total += added[0]
                alive += added[1]
        if quantity in INSTANT:
            total = total / alive if quantity == "hazard" else np.log((total + 1e-300) / alive)
        return total, self._far(evaluator)

    def _far(self, evaluator: Evaluator) -> np.ndarray:
        count = len(self.times.s)
        share = np.zeros(count)
        for some, points in self._batches(self._ages, np.zeros(len(self._ages), dtype=np.intp)):
            flags = evaluator.extrapolated("survival", points).reshape(-1, count)
            share += self._age_shares[some] @ flags
        return share > EXTRAPOLATED_SHARE


def _weighed(frame: pd.DataFrame, weights: Any) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows that stand for somebody, and their shares."""
    weight = np.ones(len(frame)) if weights is None else numbers(frame, weights, "weights")
    if (faulty := ~(weight >= 0)).any():
        raise DataError(
            f"Column {weights!r} is negative or missing in {rows_at_fault(frame, faulty)}. "
            "Weights must be 0 or more."
        )
    if not weight.any():
        raise DataError(f"The population is empty: every weight in column {weights!r} is 0.")
    return frame[weight > 0], weight[weight > 0] / weight.sum()


def _smooth_pieces(fitted: Fitted) -> np.ndarray:
    """The edges of short stretches of u, without a knot inside."""
    axes = [model.surface.u for model in fitted.log_hazards]
    jumps = [term.u_breaks for x in fitted.log_hazards for term in x.terms]
    halves = [np.linspace(x.low, x.high, 2 * x.segments + 1) for x in axes]
    return np.unique(np.concatenate([*halves, *(np.multiply(x, 1 - 1e-10) for x in jumps)]))


def draws(fitted: Fitted, population: Population, quantity: str) -> xr.DataArray:
    averages = (population.average(quantity, group) for group in range(len(fitted.solutions)))
    parts = ((np.moveaxis(values[..., fitted.drawn], -1, 0), flags) for values, flags in averages)
    return draws_array(fitted, quantity, population.times, parts)


def standardize(fitted: Fitted, population: Population, quantity: str, prob: float) -> xr.Dataset:
    groups, prob, parts = fitted.table.groups, probability(prob), []
    for group in range(len(groups)):
        values, flags = population.average(quantity, group)
        parts.append((summary_of(fitted, group, quantity, values, prob), flags))
    return dataset(fitted, quantity, population.times, groups, parts, prob)

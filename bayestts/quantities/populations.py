"""A quantity averaged over a population's ages and covariates, draw by draw."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import DataError
from .._numbers import batches
from .._quantities import CRUDE, INSTANT
from ..io.columns import numbers, require_frame, rows_at_fault
from ..lifetables.standards import standard_weights
from ..records.rows import settings_frame
from ..results.hazard_draws import HazardDraws
from . import crude
from .crude_populations import crude_average
from .evaluation import Block, Evaluator, blocks, extrapolated, in_threads
from .points import Points, ages_of, check_names, resolve, settings_matrix, split_age
from .quadrature import condense
from .requests import Request, Work

# An average is marked as extrapolated when more than this share of its people are.
EXTRAPOLATED_SHARE = 0.05
# The most points that are laid out at once.
BATCH = 500_000


def with_setting(
    hazards: HazardDraws, frame: Any, setting: Any, quantity: str | None = None
) -> Any:
    """``frame`` with everyone given the covariate values in ``setting``."""
    if setting is not None and not isinstance(setting, Mapping):
        raise DataError("With a population, covariates must be a dict of single values.")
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
    """The distinct kinds of people in a frame, with their shares, at the times asked for."""

    def __init__(
        self,
        hazards: HazardDraws,
        quantity: str,
        frame: Any,
        s: Any = None,
        setting: Any = None,
        given: Any = None,
        weights: Any = None,
        standard: Any = None,
    ) -> None:
        frame, weight = _weighed(require_frame(frame, "population"), weights)
        if standard is not None:
            weight = standard_weights(standard, ages_of(hazards, frame), weight)
        age, setting = split_age(hazards, setting)
        frame = with_setting(hazards, frame, setting, quantity)
        ages = ages_of(hazards, frame) if age is None else np.full(len(frame), age)
        x = settings_matrix(hazards, frame) if hazards.formulas else np.empty((len(weight), 0))
        self._x, pattern = np.unique(x, axis=0, return_inverse=True)
        self._ages, self._age_shares = np.zeros(len(x)) if ages is None else ages, weight
        if quantity in CRUDE:
            self._crude = pattern.ravel(), crude.with_life_table(hazards, quantity, frame, None)
        self._u, self._setting, self._shares = condense(
            self._ages, pattern.ravel(), weight, _smooth_pieces(hazards)
        )

        if isinstance(s, xr.DataArray) and {"u", "row"} & set(s.dims):
            raise DataError("s has the dimension 'u' or 'row', but is common to the population.")
        one = resolve(hazards, None if ages is None else ages[0], s, None, given)
        coords = {name: c for name, c in one.coords.items() if name != "u"}
        inside, dims = (one.inside, one.dims) if ages is None else (one.inside[0], one.dims[1:])
        super().__init__(hazards, quantity, replace(one, inside=inside, dims=dims, coords=coords))
        if quantity == "cumulative_hazard":
            raise DataError(
                "Standardize hazard, survival, cif, rmtl or rmst; not cumulative_hazard."
            )

    def blocks(self) -> list[Block]:
        return [Block.grid(self.points.u[:1], self.points.setting[:1], self.points.s)]

    def values(self, group: int) -> Work:
        average = self._average(group)
        return lambda block: average

    def _batches(self, u: np.ndarray, setting: np.ndarray) -> Iterator[tuple[slice, Points]]:
        """Some of the people, and the points of each of them at every time."""
        count = len(self.points.s)
        for some in batches(len(u), BATCH // count):
            ages, own = np.repeat(u[some], count), np.repeat(setting[some], count)
            times = np.tile(self.points.s, len(own) // count)
            yield some, replace(self.points, u=ages, s=times, setting=own)

    def _average(self, group: int) -> np.ndarray:
        """A population's hazard is that of its survivors, so hazards are weighted by survival."""
        quantity = self.quantity
        evaluator = Evaluator(self.hazards, group, self._x, self.points.given)
        if quantity in CRUDE:
            people = self._ages, *self._crude, self._age_shares, _smooth_pieces(self.hazards)
            return crude_average(evaluator, quantity, self.points.s, *people)
        count = len(self.points.s)
        total = np.zeros((self.layers, count, evaluator.width))
        alive = np.full((1, count, evaluator.width), 1e-300)

        def sums(shares: np.ndarray, block: Block) -> tuple[np.ndarray, np.ndarray | float]:
            kind, time = np.divmod(block.index, count)
            weights = (time == np.arange(count)[:, None]) * shares[kind]
            if quantity not in INSTANT:
                return weights @ evaluator.values(quantity, block), 0.0
            survival = evaluator.values("survival", block)
            return weights @ (survival * evaluator.values("hazard", block)), weights @ survival

        for some, points in self._batches(self._u, self._setting):
            work = partial(sums, self._shares[some])
            for _, added in in_threads(work, list(blocks(self.hazards, points))):
                total += added[0]
                alive += added[1]
        if quantity in INSTANT:
            total = total / alive if quantity == "hazard" else np.log((total + 1e-300) / alive)
        return total

    def extrapolated(self, group: int) -> np.ndarray:
        count = len(self.points.s)
        share = np.zeros(count)
        for some, points in self._batches(self._ages, np.zeros(len(self._ages), dtype=np.intp)):
            flags = extrapolated(self.hazards, group, "survival", points).reshape(-1, count)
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


def _smooth_pieces(hazards: HazardDraws) -> np.ndarray:
    """The edges of short stretches of u, without a knot inside."""
    axes = [model.surface.u for model in hazards.log_hazards]
    jumps = [term.u_breaks for x in hazards.log_hazards for term in x.terms]
    halves = [np.linspace(x.low, x.high, 2 * x.segments + 1) for x in axes]
    return np.unique(np.concatenate([*halves, *(np.multiply(x, 1 - 1e-10) for x in jumps)]))

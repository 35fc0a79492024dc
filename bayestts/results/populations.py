"""A quantity averaged over a population's ages and covariates, draw by draw."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._arguments import probability
from .._errors import DataError
from ..data.columns import listing, numbers
from ..data.records import require_frame
from ..smoothing.threads import one_thread
from . import intervals
from .evaluation import INSTANT, Evaluator, blocks
from .fitted import Fitted
from .points import Points, resolve, settings_frame, settings_matrix
from .queries import ages_of, dataset, layers

# An average is marked as extrapolated when more than this share of its people are.
EXTRAPOLATED_SHARE = 0.05


def with_setting(fitted: Fitted, frame: pd.DataFrame | None, setting: Any) -> pd.DataFrame | None:
    """``frame`` with everyone given the covariate values in ``setting``."""
    fixed, several = settings_frame(setting or None)
    if fixed is None:
        return frame
    known = () if fitted.design is None else fitted.design.columns
    if unknown := [name for name in fixed.columns if name not in known]:
        by = listing(fitted.table.groups.columns) or "none"
        raise DataError(
            f"{listing(unknown)} is not among this model's covariates ({listing(known) or 'none'}) "
            f"or its by= columns ({by})."
        )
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
        self, fitted: Fitted, frame: Any, setting: Any, weights: Any, s: Any, given: Any
    ) -> None:
        self._fitted = fitted
        frame = require_frame(frame, "population")
        weight = np.ones(len(frame)) if weights is None else numbers(frame, weights, "weights")
        if not (weight >= 0).all() or not weight.any():
            raise DataError(f"Column {weights!r} must hold weights that are 0 or more, not all 0.")
        ages, frame = ages_of(fitted, frame), with_setting(fitted, frame, setting)
        x = np.empty((len(weight), 0)) if fitted.design is None else settings_matrix(fitted, frame)
        table = np.column_stack([np.zeros(len(x)) if ages is None else ages, x])
        kinds, kind = np.unique(table, axis=0, return_inverse=True)
        self._shares, self._x = np.bincount(kind.ravel(), weight) / weight.sum(), kinds[:, 1:]

        u = None if ages is None else xr.DataArray(kinds[:, 0], dims="row")
        self._points = resolve(fitted, u, s, None, given, pd.DataFrame(index=range(len(kinds))))
        coords = {name: c for name, c in self._points.coords.items() if name not in ("row", "u")}
        inside, dims = self._points.inside[0], self._points.dims[1:]
        self.times: Points = replace(self._points, inside=inside, dims=dims, coords=coords)

    def average(self, quantity: str, group: int) -> tuple[np.ndarray, np.ndarray]:
        """The average (cause, time, 1 + draws), and whether each time is extrapolated.

        A population's hazard is that of its survivors, so hazards are weighted by survival.
        """
        if quantity == "cumulative_hazard":
            raise DataError("Standardize hazard, survival, cif or rmtl; not cumulative_hazard.")
        evaluator = Evaluator(self._fitted, group, self._x, self._points.given)
        count = self.times.inside.size
        total = np.zeros((layers(self._fitted, quantity), count, evaluator.width))
        alive = np.full((1, count, evaluator.width), 1e-300)
        with one_thread():
            for block in blocks(self._fitted, self._points):
                kind, time = np.divmod(block.index, count)
                weights = (time == np.arange(count)[:, None]) * self._shares[kind]
                if quantity in INSTANT:
                    survival = evaluator.values("survival", block)
                    total += weights @ (survival * evaluator.values("hazard", block))
                    alive += weights @ survival
                else:
                    total += weights @ evaluator.values(quantity, block)
        if quantity in INSTANT:
            total = total / alive if quantity == "hazard" else np.log((total + 1e-300) / alive)
        flags = evaluator.extrapolated("survival", self._points).reshape(-1, count)
        return total, self._shares @ flags > EXTRAPOLATED_SHARE


def standardize(fitted: Fitted, population: Population, quantity: str, prob: float) -> xr.Dataset:
    groups, prob, parts = fitted.table.groups, probability(prob), []
    for group in range(len(groups)):
        values, flags = population.average(quantity, group)
        parts.append((intervals.from_draws(values[..., 0], values[..., 1:], prob), flags))
    return dataset(fitted, quantity, population.times, groups, parts, prob)

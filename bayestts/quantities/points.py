"""The points at which a result is asked for, and the covariates' values there.

A point is a u, an s and a *setting*, which is one set of values of the covariates. This module
checks a user's covariates and turns them into the matrix ``x``, with a row for each setting.
``coordinates`` does the same for u, s and t.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._arguments import finite_number
from .._errors import DataError, DataWarning, warn
from .._quantities import CRUDE
from .._types import ColumnName, Coords
from ..data.bins.grid import TimeBins, within
from ..io.columns import Label, listing
from ..records.rows import settings_frame
from ..results.hazard_draws import HazardDraws
from . import crude

# What a user may give as u, s or t.
Where: TypeAlias = ArrayLike | xr.DataArray | None
# One value for each of some covariates.
Setting: TypeAlias = Mapping[str, Label]
# What a user may give as covariates=: one setting, or several as lists or as the rows of a frame.
Covariates: TypeAlias = Mapping[str, ArrayLike] | pd.Series | pd.DataFrame | None


@dataclass(frozen=True)
class Points:
    """The points that lie inside the fitted ranges, and where they go in the labelled result.

    Attributes
    ----------
    u, s, setting
        Flat arrays with one value for each point. ``setting`` indexes the rows of a matrix ``x``.
    given
        The time at which everyone is event-free, and from which integrals run.
    inside
        A mask of the result's shape, whose true cells are the points. Only the Lexis plane of t and
        s has any others.
    dims, coords
        The result's dimensions and coordinates, but for those of the groups and the causes.
    """

    u: np.ndarray
    s: np.ndarray
    setting: np.ndarray
    given: float
    inside: np.ndarray
    dims: tuple[Hashable, ...]
    coords: Coords


def settings_matrix(
    hazards: HazardDraws, frame: pd.DataFrame | None, quantity: str | None = None
) -> np.ndarray:
    """Return the matrix ``x``, with a row for each of the frame's. Its columns are, in turn:

    1. the design matrix of the formulas' terms;
    2. each covariate's place in the ``CovariateSupport``, which tells what is extrapolated;
    3. for a crude ``quantity``, the ``LifeTableColumns``.

    Without a frame it is the *baseline*: one row that has only the terms, all at 0.
    """
    formulas = hazards.formulas
    if quantity in CRUDE:
        x = settings_matrix(hazards, frame) if formulas else None
        return crude.with_life_table(hazards, quantity, frame, x)
    if frame is None:
        return np.zeros((1, len(formulas.terms)))
    if not formulas:
        raise DataError("This model has no covariates. Fit it with covariates= first.")
    if lacking := [name for name in formulas.needed if name not in frame.columns]:
        raise DataError(
            f"There is no value for the covariate {listing(lacking)}. The model needs "
            f"{listing(formulas.needed)}."
        )
    places = hazards.covariate_support.places(formulas, frame)
    return np.hstack([formulas.matrix(frame), places])


def settings_at(
    hazards: HazardDraws,
    frames: Sequence[pd.DataFrame | None],
    points: Points,
    quantity: str | None = None,
) -> tuple[Points, list[np.ndarray]]:
    """Return the points, and for each frame a ``settings_matrix`` whose rows they index.

    Where u is also a covariate, as in ``sex * age``, a frame without it takes the points' own. Each
    pair of a setting and a u then becomes a setting of its own.
    """
    age_name = hazards.table.names.get("u")
    lacks_age = [frame is not None and age_name not in frame.columns for frame in frames]
    if age_name not in hazards.formulas.needed or not any(lacks_age):
        return points, [settings_matrix(hazards, frame, quantity) for frame in frames]

    pairs, pair_of_point = np.unique(
        np.column_stack([points.setting, points.u]), axis=0, return_inverse=True
    )
    rows = pairs[:, 0].astype(np.intp)
    ages = pairs[:, 1]
    matrices = []
    for frame, needs_age in zip(frames, lacks_age, strict=True):
        if frame is not None and needs_age:
            with_ages = frame.iloc[rows].assign(**{age_name: ages})
            matrices.append(settings_matrix(hazards, with_ages, quantity))
        else:
            matrices.append(settings_matrix(hazards, frame, quantity)[rows])
    return replace(points, setting=pair_of_point.ravel()), matrices


def with_setting(
    hazards: HazardDraws, frame: pd.DataFrame | None, setting: Setting, quantity: str
) -> pd.DataFrame | None:
    """Return the frame with every row given the setting's values, or else the setting as a row."""
    check_names(hazards, setting, quantity)
    fixed, has_several = settings_frame(setting)
    if fixed is None:
        return frame
    if has_several:
        raise DataError("A setting gives one value for each covariate, not a list.")
    if frame is None:
        return fixed
    frame = frame.copy(deep=False)
    for name in fixed.columns:
        frame[name] = fixed[name].iloc[0]
    return frame


def split_age(hazards: HazardDraws, setting: Setting) -> tuple[float | None, Setting]:
    """Split a setting into its value of u, if it has one, and the covariates.

    It may give u under its column's name or as "u". If u is a covariate too, it stays among those.
    """
    bins = hazards.table.grid.u
    if bins is None:
        return None, setting
    age_name = hazards.table.names["u"]
    covariates = hazards.formulas.columns
    age_keys = [
        key for key in setting if str(key) == age_name or (key == "u" and key not in covariates)
    ]
    if not age_keys:
        return None, setting
    age_key = age_keys[0]
    age = number_in_basis(setting[age_key], bins, name=age_name, axis="u")
    others = {key: value for key, value in setting.items() if key != age_key}
    if age_name in covariates:
        others[age_name] = setting[age_key]
    return age, others


def number_in_basis(value: Label, bins: TimeBins, name: str, axis: str) -> float:
    """Check that a user's value is one number, and then treat it as ``values_in_basis`` does."""
    values = np.array([finite_number(value, name)])
    return float(values_in_basis(values, bins, name, axis)[0])


def values_in_basis(values: np.ndarray, bins: TimeBins, name: str, axis: str) -> np.ndarray:
    """Refuse values outside the bins, and move in those that are outside only by rounding.

    The message calls them ``name``. The ``axis`` is "u" or "s".
    """
    is_outside = ~within(values, bins)
    if is_outside.any():
        raise DataError(
            f"{name} = {listing(np.unique(values[is_outside]), 4)} is outside the basis, which "
            f"spans {bins.low:g} to {bins.high:g}. To extrapolate that far, widen {axis}_range."
        )
    return np.clip(values, bins.low, bins.high)


def check_names(hazards: HazardDraws, covariates: Covariates, quantity: str) -> None:
    """Refuse a dict with a key that would have no effect. A frame may have other columns."""
    if isinstance(covariates, Mapping):
        require_covariates(hazards, covariates.keys(), quantity)


def require_covariates(hazards: HazardDraws, names: Iterable[ColumnName], quantity: str) -> None:
    """Refuse any name that neither a formula nor, for this quantity, the life table reads."""
    known = hazards.formulas.columns
    unknown = [
        name
        for name in names
        if name not in known and not crude.is_read_for_life_table(hazards, quantity, name)
    ]
    if unknown:
        raise DataError(
            f"{listing(unknown)} is not a covariate of this model, which has "
            f"{listing(known) or 'no covariates'}. Its by= columns are "
            f"{listing(hazards.table.groups.columns) or 'none'}."
        )


def warn_of_baseline(hazards: HazardDraws) -> None:
    """Warn if the baseline is nobody in the data. Call it when a question has no covariates."""
    if terms := hazards.formulas.far_from_zero:
        warn(
            f"Without covariates=, this describes someone with {listing(terms)} at 0, which is "
            f"outside the data. Give values, such as covariates={typical_person(hazards)!r}, or "
            "average over people with standardize.",
            DataWarning,
        )


def typical_person(hazards: HazardDraws) -> dict[str, Label]:
    """Return the median or the commonest value of each covariate, but for u itself."""
    age_name = hazards.table.names.get("u")
    return {name: value for name, value in hazards.formulas.typical.items() if name != age_name}

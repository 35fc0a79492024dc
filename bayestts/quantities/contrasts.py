"""Differences and ratios between groups, ages or covariate settings, draw by draw.

A contrast has two *sides*, ``a`` and ``b``. Each may choose values of the fit's by= columns, of the
covariates, and of u. Both are computed in the same draws, so that what they share cancels.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from .._arguments import one_of, probability
from .._errors import DataError
from .._quantities import HAZARDS
from .._types import ColumnName
from ..io.columns import Label, listing, plain
from ..plots.style import written
from ..records.groups import Groups
from ..records.rows import settings_frame
from ..results import intervals
from ..results.hazard_draws import HazardDraws
from .averages.population import Population
from .coordinates import resolve, with_covariates
from .evaluation import Block
from .points import (
    Covariates,
    Setting,
    Where,
    check_names,
    settings_at,
    split_age,
    warn_of_baseline,
    with_setting,
)
from .queries import Answer, dataset
from .requests import AtPoints, Request, causes_of
from .summaries import VARIABLE_COUNT, estimates

# A side as a user gives it: a group's label or its values, or else values by column.
Side: TypeAlias = Label | tuple[Label, ...] | Setting | pd.Series


class _GroupPair(NamedTuple):
    """The positions of the fitted groups whose hazards the two sides have. They may be the same."""

    a: int
    b: int


class Contrast:
    """Compares ``a`` with ``b``, within each combination of the by= columns that neither names."""

    # The kinds of request, which the contrast of several states replaces.
    _at_points: type[AtPoints] = AtPoints
    _population: type[Population] = Population

    def __init__(
        self, hazards: HazardDraws, quantity: str, a: Side, b: Side, kind: str, prob: float
    ) -> None:
        self._hazards = hazards
        self._quantity = quantity
        self._prob = probability(prob)
        self._kind = one_of(kind, "kind", ("difference", "ratio"))
        causes_of(hazards, quantity)  # refuses an unknown one
        if quantity == "log_hazard" and kind == "ratio":
            raise DataError('For a hazard ratio, contrast "hazard" with kind="ratio".')
        groups = hazards.table.groups
        by_values_a, setting_a = _split_side(groups, a)
        by_values_b, setting_b = _split_side(groups, b)
        self._settings = [setting_a, setting_b]
        self._result_groups, self._pairs = _paired_groups(groups, by_values_a, by_values_b)
        self._words = [_in_words(a), _in_words(b)]
        if not any(self._words):
            raise DataError('Both sides are empty. Give one a value, such as {"sex": "M"}.')

    def at_points(
        self, u: Where, s: Where, t: Where, covariates: Covariates, given: float | None
    ) -> xr.Dataset:
        """Compare single people, who share these arguments of ``HazardFit.cif``."""
        hazards = self._hazards
        quantity = self._quantity
        check_names(hazards, covariates, quantity)
        shared, has_rows = settings_frame(covariates)
        (age_a, age_b), settings = self._ages_and_settings(u, t)
        both_have_ages = age_a is not None and age_b is not None
        if both_have_ages:
            u = age_a  # a placeholder, whose dimension is dropped from the result
        points = resolve(hazards, u=u, s=s, t=t, given=given, rows=shared if has_rows else None)
        frames = [with_setting(hazards, shared, setting, quantity) for setting in settings]
        if covariates is None and any(frame is None for frame in frames):
            warn_of_baseline(hazards)
        points = with_covariates(hazards, points, shared)
        points, (x_a, x_b) = settings_at(hazards, frames, points, quantity)
        a = self._at_points(hazards, quantity, points, x_a, age_a)
        b = self._at_points(hazards, quantity, points, x_b, age_b)
        answers = [self._compare_requests(a, b, pair) for pair in self._pairs]
        # The question gives every point its u, but a covariate only if it has that column.
        asked = ["u", *(() if shared is None else shared.columns)]
        result = self._labelled(a, answers, asked, otherwise="at baseline")
        return result.isel(u=0, drop=True) if both_have_ages else result

    def in_population(
        self,
        frame: pd.DataFrame,
        s: Where,
        covariates: Covariates,
        given: float | None,
        weights: ColumnName | None = None,
        standard: str | None = None,
        by: ColumnName | Sequence[ColumnName] | None = None,
    ) -> xr.Dataset:
        """Compare the averages over a ``Population``, if everyone were on each side in turn."""
        population = self._population(
            self._hazards,
            self._quantity,
            frame,
            s=s,
            covariates=covariates,
            given=given,
            weights=weights,
            standard=standard,
            by=by,
            sides=self._settings,
        )
        answers = []
        for pair in self._pairs:
            values_a, values_b = population.of_sides(pair)
            summaries = self._compare_values(pair, values_a, values_b)
            extrapolated_a = population.extrapolated(pair.a, side=0)
            extrapolated_b = population.extrapolated(pair.b, side=1)
            answers.append(Answer(summaries, extrapolated_a | extrapolated_b))
        shared, _ = settings_frame(covariates)
        asked = () if shared is None else shared.columns
        return self._labelled(population, answers, asked, otherwise="as observed")

    def _ages_and_settings(self, u: Where, t: Where) -> tuple[list[float | None], list[Setting]]:
        """Return each side's own u, or None if it takes the question's, and its covariates."""
        age_name = self._hazards.table.names.get("u")
        question_gives_ages = u is not None or t is not None
        age_is_covariate = age_name in self._hazards.formulas.columns
        both_sides_name_it = all(age_name in setting for setting in self._settings)
        if question_gives_ages and age_is_covariate and both_sides_name_it:
            return [None, None], self._settings  # only the covariate of that name is contrasted

        split = [split_age(self._hazards, setting) for setting in self._settings]
        ages = [age for age, _ in split]
        has_own_age = [age is not None for age in ages]
        if t is not None and any(has_own_age):
            raise DataError(f"The sides give their own {age_name!r}: leave out t=.")
        if u is not None and all(has_own_age):
            raise DataError(f"The sides give their own {age_name!r}: leave out u=.")
        return ages, [setting for _, setting in split]

    def _compare_requests(self, a: AtPoints, b: AtPoints, pair: _GroupPair) -> Answer:
        """Compare two requests at the same points, a block at a time."""
        values_a = a.values(pair.a)
        values_b = b.values(pair.b)

        def compare(block: Block) -> np.ndarray:
            return self._compare_values(pair, values_a(block), values_b(block))

        summaries = a.collect(VARIABLE_COUNT, compare)
        return Answer(summaries, a.extrapolated(pair.a) | b.extrapolated(pair.b))

    def _compare_values(self, pair: _GroupPair, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Summarize the difference or ratio of two sides' values (layer, point, width).

        A difference of probabilities or times is estimated by the difference of their estimates.
        """
        hazards = self._hazards
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            values = a - b if self._kind == "difference" else a / b
            if self._kind == "ratio" or self._quantity in HAZARDS:
                estimate = estimates(hazards, pair, values, mean=False)
            else:
                mean = hazards.is_bounded(self._quantity)
                estimate_a = estimates(hazards, [pair.a], a, mean)
                estimate_b = estimates(hazards, [pair.b], b, mean)
                estimate = estimate_a - estimate_b
        return intervals.from_draws(estimate, values[..., hazards.drawn], self._prob)

    def _labelled(
        self, request: Request, answers: list[Answer], asked: Iterable[ColumnName], otherwise: str
    ) -> xr.Dataset:
        """Return the result, with the two sides in words.

        What only one side sets is named for the other too, as in "sex = M against sex as observed".
        It is "as given" if it is among the columns ``asked`` for, and else as ``otherwise`` says.
        """
        given = self._column_names(asked)
        set_by_side = [self._column_names(setting) for setting in self._settings]
        sides = {}
        for side, words, set_here, set_opposite in zip(
            "ab", self._words, set_by_side, reversed(set_by_side), strict=True
        ):
            left_out = [name for name in set_opposite if name not in set_here]
            phrases = [f"{name} {'as given' if name in given else otherwise}" for name in left_out]
            sides[side] = ", ".join(filter(None, [words, *phrases]))
        result = dataset(request, self._result_groups, answers, self._prob)
        return result.assign_attrs(kind=self._kind, **sides)

    def _column_names(self, keys: Iterable[ColumnName]) -> list[str]:
        """Return the columns that some keys stand for. "u" may stand for the column of u."""
        hazards = self._hazards
        age_name = "u" if "u" in hazards.formulas.columns else hazards.table.names.get("u", "u")
        return [age_name if key == "u" else str(key) for key in keys]


def _in_words(side: Side) -> str:
    if isinstance(side, (Mapping, pd.Series)):
        return ", ".join(f"{name} = {written(value)}" for name, value in side.items())
    if isinstance(side, tuple):
        return ", ".join(map(str, side))
    return str(side)


def _split_side(groups: Groups, side: Side) -> tuple[dict[str, Label], Setting]:
    """Split a side into its values of the by= columns, and the rest, which is its setting."""
    if isinstance(side, pd.Series):
        side = side.to_dict()
    if not isinstance(side, Mapping):
        key = groups.keys[groups.index(side)]
        return dict(zip(groups.columns, key, strict=True)), {}
    by_values = {name: plain(value) for name, value in side.items() if name in groups.columns}
    for name, value in by_values.items():
        levels = dict.fromkeys(key[groups.columns.index(name)] for key in groups.keys)
        if value not in levels:
            raise DataError(f"No group has {name} = {value!r}. Its values are {listing(levels)}.")
    setting = {name: value for name, value in side.items() if name not in by_values}
    return by_values, setting


def _paired_groups(
    groups: Groups, a: dict[str, Label], b: dict[str, Label]
) -> tuple[Groups, list[_GroupPair]]:
    """Return the groups of the result, and for each the two fitted groups that it compares.

    ``a`` and ``b`` are the sides' values of some by= columns. If the fit is by sex and site, and
    they each give a sex, then the result has a group for each site that has both sexes.
    """
    if a.keys() != b.keys():
        raise DataError(f"Both sides must name the same by= columns, not {[*a]} and {[*b]}.")
    open_columns = tuple(name for name in groups.columns if name not in a)
    groups_a = _groups_with(groups, a, open_columns)
    groups_b = _groups_with(groups, b, open_columns)
    keys = tuple(key for key in groups_a if key in groups_b)
    if not keys:
        raise DataError(
            f"No two groups with {a} and {b} agree on {listing(open_columns) or 'the rest'}."
        )
    return Groups(open_columns, keys), [_GroupPair(groups_a[key], groups_b[key]) for key in keys]


def _groups_with(
    groups: Groups, by_values: dict[str, Label], open_columns: tuple[str, ...]
) -> dict[tuple[Label, ...], int]:
    """Return the positions of the groups that have these values, by their values of the others."""
    positions = {}
    for position, key in enumerate(groups.keys):
        of_group = dict(zip(groups.columns, key, strict=True))
        if all(of_group[name] == value for name, value in by_values.items()):
            positions[tuple(of_group[name] for name in open_columns)] = position
    return positions

"""The fitted hazards of leaving one state, with their covariates and their support."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._errors import DataError
from ..formulas.levels import ROLE
from ..formulas.model_formulas import Formulas
from ..io.columns import Label, labelled, listing, plain
from ..likelihoods.links import bounded_exp
from ..quantities.points import settings_matrix
from ..quantities.support import extrapolated, followed_until
from ..results.hazard_draws import HazardDraws
from .building.stay_sets import Clock

# A time of entry is extrapolated if it lies outside the bins by this share of their range.
MARGIN = 0.025


@dataclass(frozen=True)
class ExitRole:
    """What one hazard fit is within a fit of several states.

    Attributes
    ----------
    state, clock
        As in ``StaySet``.
    age
        The column of u, if the model added its effect. That is no covariate for the user to give:
        it is filled in from each question's u.
    unseen
        By factor, the cohort's levels that nobody in these stays had.
    """

    state: int
    clock: Clock
    age: str | None
    unseen: dict[str, list[Label]]

    def with_seen_levels(
        self, frame: pd.DataFrame, formulas: Formulas
    ) -> tuple[pd.DataFrame, np.ndarray]:
        """A copy with the typical level in place of any ``unseen`` one, and which rows had such."""
        frame = frame.copy(deep=False)
        is_unseen = np.zeros(len(frame), dtype=bool)
        for name, unseen in self.unseen.items():
            if name in frame.columns:
                codes, labels = labelled(frame, name, ROLE, len(frame))
                has_level = np.array([*(plain(label) in unseen for label in labels), False])[codes]
                frame[name] = frame[name].astype(object).mask(has_level, formulas.typical[name])
                is_unseen |= has_level
        return frame, is_unseen


@dataclass(frozen=True)
class Exits:
    """The ``hazards`` of the moves from one state to those at the positions ``to``.

    ``age_in_formula`` names the column of u, if on the clock of entry the user's formula has it.
    """

    role: ExitRole
    to: tuple[int, ...]
    hazards: HazardDraws
    age_in_formula: str | None

    @property
    def state(self) -> int:
        return self.role.state

    def of_the_user(self, names: Iterable[str]) -> list[str]:
        """Those of some columns or terms that come from the user's formula."""
        return [name for name in names if name != self.role.age]

    @property
    def far_from_zero(self) -> list[str]:
        """The terms that the baseline sets to 0, although nobody has that value."""
        return [] if self.age_in_formula else self.of_the_user(self.hazards.formulas.far_from_zero)

    @property
    def size(self) -> int:
        """The number of columns in its ``settings``."""
        return len(self.hazards.formulas.terms) + len(self.hazards.covariate_support.cells)

    def settings(self, frame: pd.DataFrame) -> np.ndarray:
        """The frame's ``settings_matrix``, whose added age is left for ``at_ages`` to fill in.

        Someone with a level that was unseen here gets the typical one, and is extrapolated.
        """
        formulas = self.hazards.formulas
        if not formulas:
            return np.empty((len(frame), 0))
        frame, is_unseen = self.role.with_seen_levels(frame, formulas)
        if self.role.age is not None:
            frame[self.role.age] = 0.0
        x = settings_matrix(self.hazards, frame)
        x[is_unseen, len(formulas.terms) :] = -1  # the place of a value beyond the support
        return x

    def at_ages(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """``settings`` with the ages ``u`` filled in. For the baseline, ``x`` has no columns."""
        formulas = self.hazards.formulas
        age = self.role.age
        is_baseline = not x.shape[1]
        if is_baseline and self.age_in_formula is not None:
            return self._baseline_of_formula_with_age(u)
        if age is None:
            return np.zeros((len(u), len(formulas.terms))) if is_baseline else x

        support = self.hazards.covariate_support
        first_place = len(formulas.terms)
        places = support.places_of(age, u)
        if is_baseline:  # whose other covariates limit the support no further than the age does
            x = np.zeros((len(u), self.size))
            x[:, first_place:] = -1 if self.far_from_zero else places[:, None]
        else:
            x = x.copy()
            x[:, first_place + list(support.cells).index(age)] = places
        x[:, formulas.terms.index(age)] = u
        return x

    def _baseline_of_formula_with_age(self, u: np.ndarray) -> np.ndarray:
        name = self.age_in_formula
        if others := [other for other in self.hazards.formulas.needed if other != name]:
            raise DataError(
                f"A later state's formula has {name!r}, so the model has no baseline. Give "
                f"covariates=, with a value for {listing(others)}."
            )
        return settings_matrix(self.hazards, pd.DataFrame({name: u}))

    def typical_hazard(self, s: np.ndarray, u: float | None = None) -> np.ndarray:
        """That of any exit, at the covariates' means, and by default in the middle bin of u."""
        at = np.array([np.median(self.hazards.table.grid.fine_u) if u is None else u])
        (estimates,) = self.hazards.estimates
        log_hazards = [estimate.central_surface(at, s)[0] for estimate in estimates]
        return bounded_exp(np.array(log_hazards)).sum(axis=0)

    def within(self, u: np.ndarray) -> np.ndarray:
        """Beyond the bins of its first time scale, a hazard stays as it is at their end."""
        bins = self.hazards.table.grid.u
        return u if bins is None else np.clip(u, bins.low, bins.high)

    @property
    def margin(self) -> float:
        """How far u may lie beyond its bins before it is extrapolated."""
        bins = self.hazards.table.grid.u
        return np.inf if bins is None else MARGIN * (bins.high - bins.low)

    @cached_property
    def _on_the_way(self) -> HazardDraws:
        """The hazards for someone who passes through their stretches of s.

        Visits tell what happened across a blind stretch, unless it reaches to the end.
        """
        table = self.hazards.table
        if table.incomplete is None:
            return self.hazards
        (stretches,) = table.incomplete.blind
        to_the_end = [(start, end) for start, end in stretches if end > table.grid.s.high]
        incomplete = replace(table.incomplete, blind=[to_the_end])
        return replace(self.hazards, table=replace(table, incomplete=incomplete))

    def is_blind(self, s: np.ndarray) -> np.ndarray:
        """Whether visits tell nothing of these times on its own clock."""
        incomplete = self.hazards.table.incomplete
        return (
            np.zeros(np.shape(s), dtype=bool) if incomplete is None else incomplete.is_blind(0, s)
        )

    def lacks_data(self, x: np.ndarray, u: np.ndarray, s: np.ndarray, given: float) -> np.ndarray:
        """Whether a stay from ``given`` to ``s``, on its own clock, meets extrapolated hazards.

        The rows of ``x`` lie along the last axis, with which ``u`` and ``s`` broadcast.
        """
        bins = self.hazards.table.grid.s
        inside = self.within(u)
        is_far_from_data = extrapolated(
            self._on_the_way,
            group=0,
            quantity="survival",
            u=inside,
            s=np.minimum(s, bins.high),
            given=min(given, bins.high),
            until=followed_until(self.hazards, 0, x),
        )
        is_beyond_bins = (bins.position(s) > bins.count) | (np.abs(u - inside) > self.margin)
        return is_far_from_data | is_beyond_bins

"""A user's questions about several states, as labelled results."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import DataError
from .._types import ColumnName
from ..assessment.age_band import WEIGHT, at_the_origin
from ..data.bins.grid import TimeBins
from ..hazard.hazards import By
from ..io.columns import Label, label_array, listing, numbers, require_frame
from ..plots.labels import entry_in_words
from ..plots.style import written
from ..quantities import queries
from ..quantities.averages.population import is_average
from ..quantities.contrasts import Side
from ..quantities.frames import with_exact_ages
from ..quantities.points import Covariates, Where
from ..quantities.requests import Request
from ..records.follow_up import FollowUp
from .building.cohort import end_of_start
from .fitted import FittedStates
from .requests import StateContrast, StatePoints, StatePopulation
from .start import Given, OneGiven
from .state_draws import UNKNOWN_START

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


@dataclass(frozen=True)
class Whom:
    """The arguments that say whom a question is about: single people, or a population."""

    u: Where = None
    covariates: Covariates = None
    population: pd.DataFrame | None = None
    weights: ColumnName | None = None
    standard: str | None = None
    by: By = None

    @property
    def is_average(self) -> bool:
        return is_average(self.u, None, self.population, self.weights, self.standard, self.by)


def for_each_given(
    fitted: FittedStates, given: Given, ask: Callable[["Questions"], Labelled], quick: bool = False
) -> Labelled:
    """The answer for one ``given``, or those for a list of them along a dimension of that name."""
    if not isinstance(given, list):
        return ask(Questions(fitted, given, quick=quick))
    if not given:
        raise DataError("given is an empty list. Give some values, or leave it out.")
    questions = [Questions(fitted, each, quick=quick) for each in given]
    answers = [ask(each) for each in questions]
    labels = [
        each.in_words() if one is None or isinstance(one, tuple) else one
        for each, one in zip(questions, given, strict=True)
    ]
    # With the default times, those before a later given are left empty.
    along_given = xr.DataArray(label_array(labels), dims="given", name="given")
    joined = xr.concat(
        answers,
        along_given,
        coords=["extrapolated"],
        compat="override",
        join="outer",
        fill_value={"extrapolated": True},
        combine_attrs="drop_conflicts",
    )
    for name in "given", "given_state", "given_since":
        joined.attrs.pop(name, None)
    leading = [dim for dim in ("chain", "draw", "state") if dim in joined.dims]
    return joined.transpose(*leading, "given", ...)


class Questions:
    """About those who start as ``given`` says. If they are ``quick``, only estimates are wanted."""

    def __init__(self, fitted: FittedStates, given: OneGiven, *, quick: bool = False) -> None:
        self._fitted = fitted
        self._is_given = given is not None
        self.present = fitted.present(given)
        hazards = fitted.hazards(self.present)
        self.hazards = hazards.for_estimates() if quick else hazards

    def summaries(self, quantity: str, s: Where, whom: Whom, prob: float) -> xr.Dataset:
        """Estimates and intervals, at points or over a population."""
        return self._labelled(queries.summarize(self._request(quantity, s, whom), prob))

    def draws(self, quantity: str, s: Where, whom: Whom) -> xr.DataArray:
        return self._labelled(queries.draws(self._request(quantity, s, whom)))

    def predict(
        self, frame: pd.DataFrame, quantity: str, s: Where, prob: float, progressbar: bool
    ) -> xr.Dataset:
        frame = with_exact_ages(self._fitted.table, frame)
        time = self.present.time
        result = queries.predict(
            self.hazards, frame, quantity, s, time, prob, progressbar, kind=StatePoints
        )
        return self._labelled(result)

    def contrast(
        self, quantity: str, a: Side, b: Side, kind: str, s: Where, whom: Whom, prob: float
    ) -> xr.Dataset:
        contrast = StateContrast(self.hazards, quantity, a, b, kind, prob)
        covariates = with_exact_ages(self._fitted.table, whom.covariates)
        time = self.present.time
        if not whom.is_average:
            return self._labelled(contrast.at_points(whom.u, s, None, covariates, time))
        on_both_sides = _names_in(a) & _names_in(b)
        self._require_known_at_origin(fixed=_names_in(covariates) | on_both_sides)
        result = contrast.in_population(
            self._population(whom), s, covariates, time, whom.weights, whom.standard, whom.by
        )
        return self._labelled(result)

    def of_cohort(self, frame: pd.DataFrame, people: FollowUp, s: Where, prob: float) -> xr.Dataset:
        """The states' probabilities for the fitted ``people``, whose ``frame`` has exact ages."""
        self._require_known_at_origin(fixed=set())
        first = self._fitted.parts[0].hazards
        if (name := first.table.names.get("u")) is not None:
            people = replace(people, u=numbers(frame, name, "u"))
        if "state" in self._fitted.columns:  # these are the people who set the starting shares
            people = replace(people, entry=np.zeros(len(people)))
        frame = at_the_origin(first, frame, people)
        request = StatePopulation(self.hazards, "occupation", frame, s, weights=WEIGHT)
        return self._labelled(queries.summarize(request, prob))

    def _request(self, quantity: str, s: Where, whom: Whom) -> Request:
        covariates = with_exact_ages(self._fitted.table, whom.covariates)
        time = self.present.time
        if not whom.is_average:
            return StatePoints.of(
                self.hazards, quantity, u=whom.u, s=s, covariates=covariates, given=time
            )
        self._require_known_at_origin(fixed=_names_in(covariates))
        return StatePopulation(
            self.hazards,
            quantity,
            self._population(whom),
            s=s,
            covariates=covariates,
            given=time,
            weights=whom.weights,
            standard=whom.standard,
            by=whom.by,
        )

    def _require_known_at_origin(self, fixed: set[str]) -> None:
        """Refuse an average that would give people their values from before a move, after it."""
        needed = self.hazards.formulas.needed
        names = [name for name in self._fitted.set_on_entry if name in needed and name not in fixed]
        if names:
            raise DataError(
                f"{listing(names)} is set when people enter a state, so their first rows do not "
                "say what it will be. Fix it for everyone with covariates=, or make each of its "
                "values a state of its own."
            )

    def _population(self, whom: Whom) -> pd.DataFrame:
        """The user's frame with exact ages, whose first rows have people as they start."""
        frame = with_exact_ages(self._fitted.table, require_frame(whom.population, "population"))
        by_text = {str(name): name for name in frame.columns}
        by_role = {
            role: by_text[name] for role, name in self._fitted.columns.items() if name in by_text
        }
        if "state" in by_role:
            frame = _at_the_start(frame, by_role, self._fitted.table.grid.s)
        if by_role.keys() >= {"id", "s", "event"}:
            frame = _without_second_moves(frame, by_role)
        return frame

    def _labelled(self, result: Labelled) -> Labelled:
        """With the states in place of the causes, and ``attrs`` that say what was given."""
        if "state" in result.dims:
            raise DataError(
                "'state' is a name that the result needs. Rename that column or dimension."
            )
        if "state" in result.coords:  # a covariate, such as the part of the country
            result = result.rename(state="given state")
        return result.rename(cause="state").assign_attrs(self._attrs())

    def _attrs(self) -> dict[str, Label]:
        present = self.present
        start = self._fitted.table.grid.s.low
        if not self._is_given or present.state is None:
            return {}
        attrs = {
            "given": start if present.time is None else present.time,
            "given_state": self._fitted.states[present.state],
        }
        is_first_stay_in_first_state = present.state == 0 and present.since == 0
        if (
            present.since is not None
            and present.time is not None
            and not is_first_stay_in_first_state
        ):
            attrs["given_since"] = present.since
        return attrs

    def in_words(self) -> str:
        """What was given, as a label."""
        attrs = self._attrs()
        if not attrs:
            return "the observed start"
        return f"{attrs['given_state']} at {written(attrs['given'])}{entry_in_words(attrs)}"


def _at_the_start(
    frame: pd.DataFrame, by_role: dict[str, ColumnName], bins: TimeBins
) -> pd.DataFrame:
    """Without the rows that end before follow-up begins, and without the states of late entrants.

    Those may have started anywhere, so they get the observed shares.
    """
    if "s" in by_role and bins.low > 0:
        frame = frame[~(numbers(frame, by_role["s"], "s") <= bins.low)]
    if "entry" not in by_role:
        return frame
    is_late = numbers(frame, by_role["entry"], "entry") > end_of_start(bins.low, bins.high)
    if "id" in by_role:  # only a person's first row counts
        is_late = (
            pd.Series(is_late)
            .groupby(pd.factorize(frame[by_role["id"]])[0])
            .transform("all")
            .to_numpy()
        )
    if is_late.any():
        frame = frame.copy(deep=False)
        frame[by_role["state"]] = (
            frame[by_role["state"]].astype(object).mask(is_late, UNKNOWN_START)
        )
    return frame


def _without_second_moves(frame: pd.DataFrame, by_role: dict[str, ColumnName]) -> pd.DataFrame:
    """Only each person's first row, and any copies of it.

    After a move at time 0, the next row starts as early, and would pass for a copy of the person.
    But it ends later, so that the sum of its times is larger, or else it has another event.
    """
    times = [numbers(frame, by_role[role], role) for role in ("entry", "s") if role in by_role]
    person, _ = pd.factorize(frame[by_role["id"]])
    event, _ = pd.factorize(frame[by_role["event"]])
    rows = pd.DataFrame({"time": np.nan_to_num(sum(times)), "event": event})
    by_person = rows.sort_values("time", kind="stable").groupby(pd.Series(person))
    is_like_first = (by_person.transform("first").sort_index() == rows).all(axis=1)
    return frame[is_like_first.to_numpy() | (person < 0)]


def _names_in(setting: Covariates | Side) -> set[str]:
    """The covariates that a setting, or a side of a contrast, gives values for."""
    if not isinstance(setting, (Mapping, pd.Series, pd.DataFrame)):
        return set()
    return {str(name) for name in setting.keys()}  # noqa: SIM118, as a Series iterates over values

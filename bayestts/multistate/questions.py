"""A user's questions about several states, as labelled results."""

from dataclasses import replace
from typing import Any, TypeVar

import xarray as xr

from .._errors import DataError
from ..assessment.age_band import WEIGHT, at_the_origin
from ..io.columns import numbers
from ..quantities import queries
from ..quantities.averages.population import is_average
from ..records.follow_up import FollowUp
from .fitted import FittedStates
from .requests import StateContrast, StatePoints, StatePopulation

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


class Questions:
    """About those who start as ``given`` says. With ``quick``, only the estimates are wanted."""

    def __init__(self, fitted: FittedStates, given: Any, *, quick: bool = False) -> None:
        self._fitted, (hazards, self.time, self._attrs) = fitted, fitted.hazards(given)
        self.hazards = hazards.for_estimates() if quick else hazards

    def _labelled(self, result: Labelled) -> Labelled:
        if "state" in result.dims:
            raise DataError(
                "'state' is a name that the result needs. Rename that column or dimension."
            )
        if "state" in result.coords:  # a covariate, such as the part of the country
            result = result.rename(state="given state")
        return result.rename(cause="state").assign_attrs(self._attrs)

    def answer(
        self,
        quantity: str,
        u: Any,
        s: Any,
        covariates: Any,
        prob: float | None,
        population: Any = None,
        weights: Any = None,
        standard: Any = None,
        by: Any = None,
    ) -> Any:
        """At points or over a ``population``: the estimate or, without ``prob``, the draws."""
        asked, of_population = (self.hazards, quantity), (weights, standard, by)
        covariates = self._fitted.exact(covariates)
        if is_average(u, None, population, *of_population):
            people = self._fitted.population(population)
            request: Any = StatePopulation(*asked, people, s, covariates, self.time, *of_population)
        else:
            request = StatePoints.of(*asked, u, s, None, covariates, self.time)
        result: Any = queries.draws(request) if prob is None else queries.summarize(request, prob)
        return self._labelled(result)

    def of_cohort(self, frame: Any, people: FollowUp, s: Any, prob: float) -> xr.Dataset:
        """The states' probabilities for the fitted ``people``, whose ``frame`` has exact ages."""
        first = self._fitted.parts[0].hazards
        if (name := first.table.names.get("u")) is not None:
            people = replace(people, u=numbers(frame, name, "u"))
        frame = at_the_origin(first, frame, people)
        request = StatePopulation(self.hazards, "occupation", frame, s, weights=WEIGHT)
        return self._labelled(queries.summarize(request, prob))

    def predict(
        self, frame: Any, quantity: str, s: Any, prob: float, progressbar: bool
    ) -> xr.Dataset:
        asked = self._fitted.exact(frame), quantity, s, self.time, prob, progressbar
        return self._labelled(queries.predict(self.hazards, *asked, StatePoints))

    def contrast(
        self,
        compared: tuple[Any, ...],
        u: Any,
        s: Any,
        covariates: Any,
        population: Any,
        *more: Any,
    ) -> xr.Dataset:
        """``compared`` is as for a ``Contrast``, and ``more`` as for a ``Population``."""
        contrast, covariates = (
            StateContrast(self.hazards, *compared),
            self._fitted.exact(covariates),
        )
        if not is_average(u, None, population, *more):
            return self._labelled(contrast.at_points(u, s, None, covariates, self.time))
        people = self._fitted.population(population)
        return self._labelled(contrast.in_population(people, s, covariates, self.time, *more))

"""Everything that a fit of several states knows, and its saved form."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from .._arguments import finite_number, is_sequence
from .._errors import DataError
from ..data.binned import BinnedData
from ..data.bins.choice import growing_bins
from ..data.bins.spacing import Step
from ..formulas.covariate_support import CovariateSupport
from ..io.columns import Label, listing, matching, numbers
from ..quantities.frames import with_exact_ages
from ..records.histories import time_name
from ..results.fitted import Fitted
from .exits import Exits
from .flow import StateDraws, StateFormulas


@dataclass(frozen=True)
class FittedStates:
    """``parts`` are the fits of the exits from the first ``states``, each of which comes after
    those that lead to it. The other states are final.

    ``ages`` are by part, as in ``Exits``. Results reach to the time ``end``, and ``columns`` has
    the user's by their roles.
    """

    states: tuple[Label, ...]
    parts: tuple[Fitted, ...]
    ages: tuple[str | None, ...]
    end: float
    columns: dict[str, str]

    @cached_property
    def table(self) -> BinnedData:
        """The labels and bins of results: the initial state's, with s over all the follow-up."""
        first = self.parts[0].table
        bins = first.grid.s
        bins = bins if self.end <= bins.high else growing_bins(bins.low, self.end, Step())
        return replace(
            first,
            grid=replace(first.grid, s=bins),
            causes=self.states,
            names=first.names | {"s": time_name(self.columns["s"])},
            roles=first.roles | {"columns": self.columns},
        )

    @cached_property
    def _exits(self) -> tuple[Exits, ...]:
        found, name = [], self.columns.get("u")
        for state, (part, age) in enumerate(zip(self.parts, self.ages, strict=True)):
            to = tuple(map(self.states.index, part.table.causes))
            own = state and age is None and name in part.formulas.needed
            found.append(Exits(state, to, part.hazards, age, name if own else None))
        return tuple(found)

    def hazards(self, given: Any) -> tuple[StateDraws, Any, dict[str, Any]]:
        """For a user's ``given``: what can happen from then on, that time, and the ``attrs``."""
        state, since, time = self._start(given)
        reached, ahead = [], {state}
        for own in self._exits[state:]:
            if own.state in ahead:
                reached.append(own)
                ahead |= {*own.to}
        typical = {
            name: own.hazards.formulas.typical[name]
            for own in reached[::-1]
            for name in own.users(own.hazards.formulas.typical)
        }
        far = {x: 0 for own in reached for x in own.far_from_zero}
        formulas = StateFormulas(
            typical=typical, far_from_zero=tuple(far), all=self._exits, reached=tuple(reached)
        )
        estimates = [[x for own in reached for x in own.hazards.estimates[0]]]
        hazards = StateDraws(
            self.table, formulas, estimates, np.empty(0), CovariateSupport(), tuple(reached), since
        )
        attrs = {"given": time, "given_state": self.states[state]} if state or time else {}
        return hazards, time, attrs | ({"given_since": since} if state else {})

    def _start(self, given: Any) -> tuple[int, float, float | None]:
        """The state, the time at which it was entered, and the time that results count from."""
        if not is_sequence(given):
            return 0, 0.0, given if given is None else finite_number(given, "given")
        left = self.states[: len(self.parts)]
        if len(given) != 3 or not (found := matching(left, given[0])):
            raise DataError(
                "given must be a time in the initial state, or (state, entered at, still there at) "
                f"for one of the states that can be left, {listing(left)}; not {given!r}."
            )
        state = left.index(found[0])
        since, time = (finite_number(x, "Each time in given") for x in given[1:])
        if not 0 <= since <= time:
            raise DataError(
                f"In given={given!r}, the state is entered at the first time and not yet left at "
                "the second. Both count from the origin, so the second cannot be the earlier."
            )
        if since and not state:
            raise DataError(f"Everyone is in {left[0]!r} since 0. Write given={time:g}.")
        return state, since, time

    def exact(self, frame: Any) -> Any:
        return with_exact_ages(self.table, frame)

    def population(self, frame: Any) -> Any:
        """A user's frame with exact ages, and without the second of two moves at one time, which
        would pass for a copy of the person.
        """
        frame, roles = with_exact_ages(self.table, frame), self.columns
        known = {str(name): name for name in getattr(frame, "columns", ())}
        if not all(roles.get(role) in known for role in ("id", "s", "event")):
            return frame
        times = sum(
            numbers(frame, known[roles[x]], x) for x in ("entry", "s") if roles.get(x) in known
        )
        person, event = (pd.factorize(frame[known[roles[x]]])[0] for x in ("id", "event"))
        rows = pd.DataFrame({"time": np.nan_to_num(times), "event": event})
        first = (
            rows.sort_values("time", kind="stable").groupby(pd.Series(person)).transform("first")
        )
        return frame[(first.sort_index() == rows).all(axis=1).to_numpy() | (person < 0)]

    def to_stored(self) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
        specs, groups = zip(*(part.to_stored() for part in self.parts), strict=True)
        spec: dict[str, Any] = {"states": self.states, "transitions": specs, "ages": self.ages}
        spec |= {"end": float(self.end), "columns": self.columns}
        return spec, {
            f"state_{k}_{name}": x for k, own in enumerate(groups) for name, x in own.items()
        }

    @classmethod
    def from_stored(cls, spec: dict[str, Any], groups: dict[str, xr.Dataset]) -> Self:
        def part(prefix: str, own: dict[str, Any]) -> Fitted:
            names = [name for name in groups if name.startswith(prefix)]
            return Fitted.from_stored(own, {x.removeprefix(prefix): groups[x] for x in names})

        parts = tuple(part(f"state_{k}_", own) for k, own in enumerate(spec["transitions"]))
        fitted = cls(
            tuple(spec["states"]), parts, tuple(spec["ages"]), spec["end"], spec["columns"]
        )
        if any(min(own.to) <= own.state for own in fitted._exits):
            raise ValueError("the states are out of order")
        return fitted

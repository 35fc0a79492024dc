"""Everything that a fit of several states knows, and its saved form."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import xarray as xr

from .._arguments import as_list
from .._errors import DataError
from .._types import Spec
from ..data.binned import BinnedData
from ..data.bins.growing import growing_bins
from ..data.bins.spacing import Step
from ..formulas.covariate_support import CovariateSupport
from ..io.columns import Label, matching
from ..records.states.histories import time_name
from ..results.added import Added
from ..results.fitted import Fitted
from .building.stay_sets import set_name
from .exits import ExitRole, Exits
from .start import GivenReader, OneGiven, Present, StartShares
from .state_draws import StateDraws, StateFormulas, model_of, states_ahead


@dataclass(frozen=True)
class FittedStates:
    """The fits of the exits from some of the ``states``. The others are final.

    Attributes
    ----------
    parts, roles
        Each set of stays' fit, and its place in the whole. The first is on the origin's clock.
    start
        The shares of the states in which people start.
    end
        The time to which results reach.
    columns, rounding
        The user's columns by their roles, and their argument of that name.
    set_on_entry
        The covariates that change when people move, and so are not known at the origin.
    unseen
        Any state that could be entered unseen. ``columns`` then has the role ``last_seen``.
    added
        Any variables that a user added to the PyMC model.
    """

    states: tuple[Label, ...]
    parts: tuple[Fitted, ...]
    roles: tuple[ExitRole, ...]
    start: StartShares
    end: float
    columns: dict[str, str]
    rounding: str | None
    set_on_entry: tuple[str, ...]
    unseen: Label | None = None
    added: Added = field(default_factory=Added)

    @cached_property
    def names(self) -> tuple[Label, ...]:
        """What the user calls each of the ``parts``."""
        states = [role.state for role in self.roles]
        return tuple(
            set_name(self.states[state], is_second=state in states[:position])
            for position, state in enumerate(states)
        )

    @cached_property
    def table(self) -> BinnedData:
        """The labels and bins of results: the first part's, with s over all the follow-up."""
        first = self.parts[0].table
        bins = first.grid.s
        if self.end > bins.high:
            bins = growing_bins(bins.low, self.end, Step())
        return replace(
            first,
            grid=replace(first.grid, s=bins),
            causes=self.states,
            incomplete=None,
            names=first.names | {"s": time_name(self.columns["s"])},
            roles=first.roles | {"columns": self.columns},
        )

    @cached_property
    def exits(self) -> tuple[Exits, ...]:
        """Each part's hazards, with the states that they lead to."""
        age = self.columns.get("u")
        exits = []
        for part, role in zip(self.parts, self.roles, strict=True):
            has_own_term = (
                role.clock == "entry" and role.age is None and age in part.formulas.needed
            )
            to = tuple(self.states.index(cause) for cause in part.table.causes)
            exits.append(Exits(role, to, part.hazards, age if has_own_term else None))
        return tuple(exits)

    def among_the_observed(
        self, state: Label | Sequence[Label] | None
    ) -> Label | Sequence[Label] | None:
        """A user's choice of ``state``, for a figure with the Aalen-Johansen estimate.

        If one could be entered unseen, that estimate holds only for the final states.
        """
        if self.unseen is None:
            return state
        left = {role.state for role in self.roles}
        finals = [label for position, label in enumerate(self.states) if position not in left]
        if not finals or not all(matching(finals, each) for each in as_list(state)):
            raise DataError(
                f"As {self.unseen!r} can be entered unseen, only a final state has an estimate "
                "without a model. Use check() for the others."
            )
        return finals if state is None else state

    def present(self, given: OneGiven) -> Present:
        """Check one of a user's ``given``."""
        reader = GivenReader(
            self.states,
            left=[role.state for role in self.roles],
            entered=[state for exits in self.exits for state in exits.to],
            starts=np.flatnonzero(self.start.shares).tolist(),
            start=self.table.grid.s.low,
            has_state_column="state" in self.columns,
        )
        return reader.read(given)

    def hazards(self, present: Present) -> StateDraws:
        """All that can happen from the ``present`` on."""
        reached = self._reached(present)
        typical: dict[str, Label] = {}
        for exits in reversed(reached):  # so that the earliest state's values hold
            values = exits.hazards.formulas.typical
            typical |= {name: values[name] for name in exits.of_the_user(values)}
        far_from_zero = [term for exits in reached for term in exits.far_from_zero]
        formulas = StateFormulas(
            typical=typical,
            far_from_zero=tuple(dict.fromkeys(far_from_zero)),
            every=self.exits,
            reached=reached,
            states=self.states,
            state_column=self.columns.get("state") if present.since is None else None,
        )
        return StateDraws(
            table=self.table,
            formulas=formulas,
            estimates=[[each for exits in reached for each in exits.hazards.estimates[0]]],
            supported=np.empty(0),
            covariate_support=CovariateSupport(),
            exits=reached,
            present=present,
            start=self.start,
            seed=self.parts[0].seed,
        )

    def _reached(self, present: Present) -> tuple[Exits, ...]:
        """The exits that bear on a question. If the past is not known, all of them may."""
        if present.state is None or present.since is None:
            return self.exits
        is_first_stay = present.since <= self.table.grid.s.low
        now = model_of(self.exits, present.state, is_first_stay=is_first_stay)
        assert now is not None
        ahead = states_ahead(self.exits, [now])
        positions = {now, *(model_of(self.exits, state, is_first_stay=False) for state in ahead)}
        return tuple(exits for position, exits in enumerate(self.exits) if position in positions)

    def to_stored(self) -> tuple[Spec, dict[str, xr.Dataset]]:
        """The description and the arrays to save."""
        specs = []
        added_spec, groups = self.added.to_stored()
        for position, part in enumerate(self.parts):
            spec, of_part = part.to_stored()
            specs.append(spec)
            groups |= {f"state_{position}_{name}": arrays for name, arrays in of_part.items()}
        description = {
            "states": self.states,
            "transitions": specs,
            "stays": [asdict(role) for role in self.roles],
            "start": asdict(self.start),
            "end": float(self.end),
            "columns": self.columns,
            "rounding": self.rounding,
            "set_on_entry": self.set_on_entry,
            "unseen": self.unseen,
            "added": added_spec,
        }
        return description, groups

    @classmethod
    def from_stored(cls, spec: Spec, groups: dict[str, xr.Dataset]) -> Self:
        """The reverse of ``to_stored``."""
        parts = []
        for position, of_part in enumerate(spec["transitions"]):
            prefix = f"state_{position}_"
            names = [name for name in groups if name.startswith(prefix)]
            arrays = {name.removeprefix(prefix): groups[name] for name in names}
            parts.append(Fitted.from_stored(of_part, arrays))
        fitted = cls(
            states=tuple(spec["states"]),
            parts=tuple(parts),
            roles=tuple(ExitRole(**role) for role in spec["stays"]),
            start=StartShares(tuple(spec["start"]["shares"]), spec["start"]["people"]),
            end=spec["end"],
            columns=spec["columns"],
            rounding=spec["rounding"],
            set_on_entry=tuple(spec["set_on_entry"]),
            unseen=spec.get("unseen"),
            added=Added.from_stored(spec.get("added", {}), groups),
        )
        if any(not 0 <= exits.state < len(fitted.states) for exits in fitted.exits):
            raise ValueError("a model is of none of the states")
        return fitted

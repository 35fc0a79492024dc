"""The hazards that a question about several states needs, in the form that ``quantities`` takes.

Its matrix ``x`` has the ``settings`` of each of the exits in turn. If people start in their own
states, a column follows for every state, with 1 in theirs. Those are all 0 for someone whose state
is not known, who then starts in the observed shares. The baseline's ``x`` has no columns.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import ClassVar

import numpy as np
import pandas as pd

from .._errors import DataError
from .._quantities import OF_STATES, Quantity
from ..formulas.model_formulas import Formulas
from ..io.columns import Label, labelled, listing, matching, rows_at_fault
from ..results.hazard_draws import HazardDraws
from .exits import Exits
from .start import Present, StartShares

# In a population's column of states, this stands for someone who was first seen after the start.
UNKNOWN_START = "entered late"


@dataclass(frozen=True)
class StateFormulas(Formulas):
    """The user's covariates in ``every`` model, of which a question needs those ``reached``.

    With a ``state_column``, people start in the one of the ``states`` that it gives for them.
    """

    every: tuple[Exits, ...] = ()
    reached: tuple[Exits, ...] = ()
    states: tuple[Label, ...] = ()
    state_column: str | None = None

    def __bool__(self) -> bool:
        return bool(self.columns)

    @property
    def columns(self) -> tuple[str, ...]:
        names = [
            name
            for exits in self.every
            for name in exits.of_the_user(exits.hazards.formulas.columns)
        ]
        if self.state_column is not None:
            names.append(self.state_column)
        return tuple(dict.fromkeys(names))

    @property
    def needed(self) -> tuple[str, ...]:
        names = [
            name
            for exits in self.reached
            for name in exits.of_the_user(exits.hazards.formulas.needed)
        ]
        return tuple(dict.fromkeys(names))

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        return np.hstack([*(exits.settings(frame) for exits in self.reached), self._starts(frame)])

    def _starts(self, frame: pd.DataFrame) -> np.ndarray:
        """The columns (row, state) that say where each person starts."""
        name = self.state_column
        if name is None:
            return np.empty((len(frame), 0))
        if name not in frame.columns:
            return np.zeros((len(frame), len(self.states)))
        codes, labels = labelled(frame, name, "state", len(frame))
        matches = [matching(self.states, label) for label in labels]
        positions = [self.states.index(match[0]) if match else -1 for match in matches]
        if UNKNOWN_START in labels:  # which gets a last row, of zeros
            positions[labels.index(UNKNOWN_START)] = len(self.states)
        state = np.array([*positions, -1])[codes]  # the last entry is for a blank
        if (state < 0).any():
            raise DataError(
                f"Column {name!r} has none of the states {listing(self.states)} in "
                f"{rows_at_fault(frame, state < 0)}."
            )
        return np.eye(len(self.states) + 1, len(self.states))[state]


@dataclass(frozen=True)
class StateDraws(HazardDraws):
    """The ``exits`` that someone can meet from the ``present`` on.

    The ``table`` has the states as its causes, and the ``estimates`` are those of each of the exits
    in turn. The ``seed`` is for the draws of the ``start``.
    """

    exits: tuple[Exits, ...]
    present: Present
    start: StartShares
    seed: int
    quantities: ClassVar[dict[str, Quantity]] = OF_STATES

    @property
    def state_count(self) -> int:
        return len(self.table.causes)

    @cached_property
    def states_entered_again(self) -> list[int]:
        """Those to which people can come back after leaving them."""
        states = [
            exits.state
            for position, exits in enumerate(self.exits)
            if exits.state in states_ahead(self.exits, [position])
        ]
        return sorted(set(states))

    def is_bounded(self, quantity: str) -> np.ndarray | bool:
        """By state. Only the entries into a state that can be entered again have no limit."""
        if quantity != "mean_entries":
            return True
        return ~np.isin(np.arange(self.state_count), self.states_entered_again)

    @property
    def columns_of_exits(self) -> list[slice]:
        """Where each of the ``exits`` has its settings in ``x``."""
        return _consecutive([exits.size for exits in self.exits])

    @property
    def moves_of_exits(self) -> list[slice]:
        """Where each has its moves among the ``estimates``."""
        return _consecutive([len(exits.to) for exits in self.exits])

    @property
    def columns_of_starts(self) -> slice:
        """Where ``x`` says in which state people start, if it does."""
        first = self.columns_of_exits[-1].stop
        has_starts = getattr(self.formulas, "state_column", None) is not None
        return slice(first, first + self.state_count if has_starts else first)

    @property
    def varying_columns(self) -> list[int]:
        """Those of which a representative takes its stratum's mean. The starts are among them."""
        columns = []
        for exits, place in zip(self.exits, self.columns_of_exits, strict=True):
            columns += [place.start + column for column in exits.hazards.varying_columns]
        starts = self.columns_of_starts
        return [*columns, *range(starts.start, starts.stop)]


def _consecutive(sizes: list[int]) -> list[slice]:
    return [slice(start, stop) for start, stop in pairwise(accumulate(sizes, initial=0))]


def model_of(models: tuple[Exits, ...], state: int, *, is_first_stay: bool) -> int | None:
    """The position among the ``models`` of that for a stay in a state, or None if it is final.

    A state with two has that of its first stays before the other.
    """
    of_state = [position for position, exits in enumerate(models) if exits.state == state]
    if not of_state:
        return None
    return of_state[0] if is_first_stay else of_state[-1]


def states_ahead(models: tuple[Exits, ...], leaving: list[int]) -> list[int]:
    """The states that can be entered, sooner or later, from the models at these positions."""
    ahead = {state for position in leaving for state in models[position].to}
    waiting = list(ahead)
    while waiting:
        position = model_of(models, waiting.pop(), is_first_stay=False)
        if position is not None:
            waiting += [state for state in models[position].to if state not in ahead]
            ahead.update(models[position].to)
    return sorted(ahead)

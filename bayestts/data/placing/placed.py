"""Records as they lie on the grid, which is the form in which they are counted."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

# The code of ``Placed.cause`` for those who leave without an event.
CENSORED = -1


@dataclass(frozen=True)
class Placed:
    """Arrays with one value for each record that counts.

    Times are positions among the bins of s, so that 2.5 is the middle of the third bin.

    Attributes
    ----------
    position
        The record's place in the frame.
    group, row
        The index of its group, and that of its bin of u.
    entry, exit
        Its time at risk, cut to the range of the bins. An event that is known only to a step has
        its exit at the middle of that step, unless ``left`` is given.
    cause
        The index of its cause, or ``CENSORED``. An unknown cause comes after the last one.
    weight, people
        Its weight, and the same divided among the rows of anyone who has several.
    step
        The length of the step that its event is known to, in the unit of s; otherwise 0.
    recorded
        The position of the exit, or of where follow-up was cut, before any move within its step.
    left
        None, unless some events are *incomplete*: in an interval, or of unknown cause. Every
        event then lies in (``left``, ``exit``], and the two are equal for an exact time.
    """

    position: np.ndarray
    group: np.ndarray
    row: np.ndarray
    entry: np.ndarray
    exit: np.ndarray
    cause: np.ndarray
    weight: np.ndarray
    people: np.ndarray
    step: np.ndarray
    recorded: np.ndarray
    left: np.ndarray | None = None

    @classmethod
    def concatenate(cls, chunks: Sequence[Self]) -> Self:
        """Several chunks of records as one. All must have a ``left``."""
        arrays = {
            field.name: np.concatenate([getattr(chunk, field.name) for chunk in chunks])
            for field in fields(cls)
        }
        return cls(**arrays)

    @property
    def entry_bin(self) -> np.ndarray:
        """The first bin at risk. An entry on an edge belongs to the bin that starts there."""
        return self.entry.astype(np.intp)

    @property
    def exit_bin(self) -> np.ndarray:
        """The last bin at risk. An exit on an edge belongs to the bin that ends there."""
        return np.maximum(np.ceil(self.exit).astype(np.intp) - 1, 0)

    @property
    def is_event(self) -> np.ndarray:
        return self.cause != CENSORED

    def take(self, rows: np.ndarray) -> Self:
        """Only some of the records."""
        arrays = {name: values[rows] for name, values in vars(self).items() if values is not None}
        return replace(self, **arrays)

    def event_free(self) -> Self:
        """If events are incomplete, everyone censored at the last time known to be event-free.

        Otherwise the records are returned as they are.
        """
        if self.left is None:
            return self
        censored = np.full(len(self.left), CENSORED)
        return replace(self, exit=self.left, recorded=self.left, cause=censored)

"""Where people are when a question begins: in the observed shares, or as its ``given`` says."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np

from .._arguments import finite_number
from .._display import amount
from .._errors import DataError, DataWarning, warn
from ..io.columns import Label, listing, matching, plain
from .building.cohort import Cohort

# A time, a state, or (state, entered at, still there at).
OneGiven: TypeAlias = float | Label | tuple[Label, float | None, float] | None
Given: TypeAlias = OneGiven | list[OneGiven]
# With fewer people at the start, a state that is common may have nobody.
FEW_STARTERS = 10


@dataclass(frozen=True)
class StartShares:
    """The ``shares`` of the states at the start, as precise as if so many ``people`` were seen."""

    shares: tuple[float, ...]
    people: float

    @classmethod
    def of(cls, cohort: Cohort) -> Self:
        """With a design, ``people`` is the number for which a multinomial has as much variance."""
        histories = cohort.histories
        rows = histories.rows.take(cohort.starters)
        is_in_state = np.eye(len(histories.states))[histories.state[cohort.starters]]
        shares = rows.weight @ is_in_state
        shares /= shares.sum()
        people = float(cohort.people_seen[cohort.starters].sum())
        design = cohort.columns.design
        if design is not None and shares.max() < 1:
            influence = rows.weight[:, None] * (is_in_state - shares) / rows.weight.sum()
            clusters, cluster_of_row = np.unique(design.cluster[rows.position], return_inverse=True)
            totals = np.zeros((len(clusters), len(shares)))
            np.add.at(totals, cluster_of_row, influence)
            variance = design.variance(totals, clusters).sum()
            people = float(shares @ (1 - shares) / max(variance, 1e-12))
        return cls(tuple(shares.tolist()), people)

    def shared(self) -> "StartShares":
        """For a model to share: rounded, so that no count of people follows from them."""
        shares = np.array([float(f"{share:.2g}") for share in self.shares])
        shares[shares.argmax()] += 1 - shares.sum()
        return StartShares(tuple(shares.tolist()), float(f"{self.people:.1g}"))

    def in_words(self, states: Sequence[Label]) -> str:
        pairs = zip(states, self.shares, strict=True)
        return ", ".join(f"{share:.1%} in {state!r}" for state, share in pairs if share)

    def draws(self, width: int, seed: int) -> np.ndarray:
        """The shares (state, width): first as observed, and then Dirichlet draws around them."""
        shares = np.array(self.shares)
        if shares.max() == 1:
            return np.repeat(shares[:, None], width, axis=1)
        gammas = np.random.default_rng(seed).gamma(self.people * shares, size=(width, len(shares)))
        gammas[0] = shares
        return (gammas / gammas.sum(axis=1, keepdims=True)).T


def warn_of_few_starters(cohort: Cohort) -> None:
    """Warn if people enter in several states, but hardly any of them are there at the start."""
    people = cohort.people_seen[cohort.starters].sum()
    states = np.unique(cohort.histories.state[cohort.first_rows])
    if people < FEW_STARTERS and len(states) > 1 and len(cohort.starters) < len(cohort.first_rows):
        warn(
            f"The states' shares at the start are those of only {amount(people)} people, as the "
            "others enter after the first move. Start later with s_range, or ask with given=.",
            DataWarning,
        )


@dataclass(frozen=True)
class Present:
    """What is known at the ``time`` from which a question counts. None is the start of follow-up.

    Attributes
    ----------
    state
        None if people are in their own starting states, or in the observed shares.
    since
        When that state was entered, or None if that may have been at any time.
    """

    state: int | None
    since: float | None
    time: float | None

    @property
    def has_unknown_entry(self) -> bool:
        return self.state is not None and self.since is None


class GivenReader:
    """Reads one ``given`` for a fit with these ``states``.

    Of those, the positions ``left`` can be left and ``entered`` can be entered. Follow-up begins at
    ``start``, in the states ``starts``. ``has_state_column`` says that the user named those.
    """

    def __init__(
        self,
        states: Sequence[Label],
        *,
        left: Sequence[int],
        entered: Sequence[int],
        starts: Sequence[int],
        start: float,
        has_state_column: bool,
    ) -> None:
        self._states = states
        self._left = [states[state] for state in dict.fromkeys(left)]
        self._entered = entered
        self._starts = starts
        self._start = start
        self._has_state_column = has_state_column

    def read(self, given: OneGiven) -> Present:
        if given is None:
            return Present(None, None, None) if self._has_state_column else Present(0, 0.0, None)
        if isinstance(given, tuple):
            return self._state_and_times(given)
        if (
            np.ndim(given) == 0
            and isinstance(plain(given), (int, float))
            and not self._names_a_state(given)
        ):
            return self._time_in_the_first_state(finite_number(given, "given"))
        return Present(self._position(given, given), self._start, None)

    def _names_a_state(self, number: Label) -> bool:
        """Whether a number is a state's label. Without a column of states it is always a time."""
        if not self._has_state_column or not matching(self._states, number):
            return False
        if len(self._starts) == 1:
            raise DataError(
                f"given={number!r} may be a state or a time. Write (state, entered at, still there "
                f"at), such as ({self._left[0]!r}, {self._start:g}, {number!r}) for the time."
            )
        return True

    def _time_in_the_first_state(self, time: float) -> Present:
        if len(self._starts) > 1:
            raise DataError(
                f"People start in several states, so given={time:g} must name one too, as "
                f"({self._left[0]!r}, None, {time:g}) does."
            )
        return Present(self._starts[0], 0.0, time)

    def _position(self, label: Label, given: OneGiven) -> int:
        labels = matching(self._left, label) if np.ndim(label) == 0 else []
        if not labels:
            raise DataError(
                "given must be a time in the initial state, a state to start in, or (state, "
                "entered at, still there at), for one of the states that can be left, "
                f"{listing(self._left)}; not {given!r}."
            )
        return self._states.index(labels[0])

    def _state_and_times(self, given: tuple[Label, float | None, float]) -> Present:
        state = self._position(given[0] if len(given) == 3 else given, given)
        time = finite_number(given[2], "Each time in given")
        if given[1] is None:
            is_there_from_the_start = state not in self._entered or time <= self._start
            return Present(state, self._start if is_there_from_the_start else None, time)
        since = finite_number(given[1], "Each time in given")
        if not 0 <= since <= time:
            raise DataError(
                f"In given={given!r}, the state is entered at the first time and not yet left at "
                "the second. Both count from the origin, so the second cannot be the earlier."
            )
        if since > self._start and state not in self._entered:
            label = self._states[state]
            raise DataError(
                f"Whoever is in {label!r} has been there from the start, as nobody enters it. "
                f"Write given=({label!r}, None, {time:g})."
            )
        return Present(state, since, time)

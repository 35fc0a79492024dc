"""The arguments of ``MultiStateModel`` that are either common to the states, or a dict by state."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Generic, TypeAlias, TypeVar

from ..._arguments import is_sequence
from ..._errors import DataError
from ...hazard.model import PriorsLike
from ...io.columns import Label, listing, matching, plain
from ...terms.priors import Priors, as_priors
from .stay_sets import StaySet

Value = TypeVar("Value")
# Within a dict by state, a value may be a dict by the state that is entered.
ByCause: TypeAlias = Value | Mapping[Label, Value]
ByState: TypeAlias = Value | Mapping[Label, ByCause[Value]]


class Option(Generic[Value]):
    """The argument ``name``, whose ``value`` is checked against the ``sets`` that it may name.

    A dict's key is a state, for all its stays, or the name of the model of its later stays.

    Attributes
    ----------
    common
        The value if it is no dict, and otherwise the ``default``.
    """

    def __init__(
        self,
        name: str,
        value: ByState[Value],
        default: Value,
        sets: Sequence[StaySet],
        states: Sequence[Label],
    ) -> None:
        self._states = states
        self._by_name: dict[Label, ByCause[Value]] = {}
        if not isinstance(value, Mapping):
            self.common: Value = value
            return
        self.common = default
        names = [stay_set.name for stay_set in sets]
        if unknown := [key for key in value if not matching(names, key)]:
            raise DataError(
                f"{name} names {listing(unknown)}, but a dict is by the state that is left, and "
                f"those are {listing(names)}."
            )
        self._by_name = {matching(names, key)[0]: of_state for key, of_state in value.items()}

    def of(self, stay_set: StaySet, otherwise: Value) -> ByCause[Value]:
        """What a dict gives for this set, or ``otherwise``."""
        for name in stay_set.name, self._states[stay_set.state]:
            if name in self._by_name:
                return self._by_name[name]
        return otherwise


def with_fields_as_priors(
    priors: ByState[PriorsLike], states: Sequence[Label]
) -> ByState[PriorsLike]:
    """The argument ``priors``, with a dict of the fields of ``Priors`` made into one."""
    if not isinstance(priors, Mapping) or any(plain(key) in states for key in priors):
        return priors
    if any(field.name in priors for field in fields(Priors)):
        return as_priors(priors)
    return priors


def along_s(value: Value) -> Value:
    """For a model with one time scale: the second of a pair (along u, along s), or the value."""
    if is_sequence(value) and len(value) == 2:  # type: ignore[arg-type]
        return value[1]  # type: ignore[index,no-any-return]
    return value

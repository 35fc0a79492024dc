"""Checks of the simple arguments that many public functions share."""

import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

from ._errors import DataError

# The most draws that a fit can be asked for.
MAX_DRAWS = 1_000_000
# The most numbers in one array. They take 4 GB, and the work may need a few copies of them.
MAX_NUMBERS = 500_000_000

Seed = int | np.random.Generator | None


def whole_number(value: object, name: str, low: int, high: int | None = None) -> int:
    """``value`` as an int between ``low`` and ``high``. The error calls it ``name``."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if low <= number and (high is None or number <= high):
            return number
    limits = f"of at least {low}" if high is None else f"from {low} to {high:,}"
    raise DataError(f"{name} must be a whole number {limits}, not {value!r}.")


def finite_number(value: object, name: str, *, positive: bool = False) -> float:
    """``value`` as a finite float. It may also be an array without dimensions."""
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        value = value.item()
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > 0 or not positive):
            return number
    kind = "a positive number" if positive else "a finite number"
    raise DataError(f"{name} must be {kind}, not {value!r}.")


def number_pair(value: object, name: str, meaning: str) -> tuple[float, float]:
    """``value`` as two finite floats; ``meaning`` spells the pair out in the error."""
    numbers = as_list(value) if is_sequence(value) else []
    if len(numbers) != 2:
        raise DataError(f"{name} must be a pair {meaning}, not {value!r}.")
    return finite_number(numbers[0], f"{name}[0]"), finite_number(numbers[1], f"{name}[1]")


def is_sequence(value: object) -> bool:
    """Whether ``value`` is a tuple, a list or an array with one dimension."""
    return isinstance(value, (tuple, list)) or getattr(value, "ndim", None) == 1


def as_list(value: object) -> list[Any]:
    """No value, one value or several, as a list. Text is one value."""
    if value is None:
        return []
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        return [value.item()]
    if isinstance(value, Iterable) and not isinstance(value, (str, bytes)):
        return list(value)
    return [value]


def probability(prob: object) -> float:
    """The argument ``prob``, which is the mass of an interval."""
    mass = finite_number(prob, "prob")
    if not 0 < mass < 1:
        raise DataError(f"prob must lie between 0 and 1, such as 0.95, not {prob!r}.")
    return mass


def one_of(value: object, name: str, choices: Collection[str]) -> str:
    """``value`` if it is one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        is_long = "\n" in repr(value)  # as that of a frame or a result is
        given = f"a {type(value).__name__}" if is_long else repr(value)
        raise DataError(f"{name} must be one of {', '.join(map(repr, choices))}, not {given}.")
    return value


def seed_number(random_seed: Seed) -> int:
    """One integer that stands for the seed, so that a result can store it."""
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**63))
    return whole_number(random_seed, "random_seed", 0)


def core_count(cores: int | None) -> int:
    """``cores``, or by default as many as this process may use."""
    if cores is not None:
        return whole_number(cores, "cores", 1, 1024)
    import loky

    return int(loky.cpu_count())


def require_size(numbers: float, what: str, remedy: str) -> None:
    """Refuse at once an array of so many ``numbers`` that it could hardly be held."""
    if numbers > MAX_NUMBERS:
        raise DataError(f"{what} would take more than {MAX_NUMBERS:,} numbers. {remedy}")


def draw_count(draws: object, fewest: int, size: int) -> int:
    """A user's number of draws, unless so many of ``size`` numbers each could not be held."""
    count = whole_number(draws, "draws", fewest, MAX_DRAWS)
    what = f"{count:,} draws of {size:,} coefficients"
    require_size(count * size, what, "Ask for fewer draws or segments.")
    return count

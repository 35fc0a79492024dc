"""The errors and warnings of a state's hazard model, with that state's name before them."""

from collections.abc import Iterator
from contextlib import contextmanager

from .._errors import DataError, held_warnings, warn
from ..io.columns import Label


def naming_state(message: str, state: Label) -> str:
    return f"Exits from {state!r}: {message}"


@contextmanager
def about(state: Label) -> Iterator[None]:
    """Within this, messages name the ``state``."""
    with held_warnings() as held:
        try:
            yield
        except DataError as error:
            raise DataError(naming_state(str(error), state)) from None
    for message, category in dict.fromkeys(held):
        warn(naming_state(message, state), category)

"""The errors and warnings of hazard models, in words that suit several states."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from .._errors import DataError, held_warnings, warn
from ..io.columns import Label

# Advice that a model of several states has no arguments for, or takes itself.
_REWORDED = {
    r" Give each event its interval.*| If it stands for '.*open_group=.*": "",
    r"leave out width and s_edges in prepare.*?narrow(; and )?|; and give prepare each[^;]*\d": "",
    r"give HazardModel a log": "give a log",
    r"\b(prepare|HazardModel)\b": "MultiStateModel",
}


def reworded(message: str, state: Label | None) -> str:
    for pattern, words in _REWORDED.items():
        message = re.sub(pattern, words, message)
    return message if state is None else f"Exits from {state!r}: {message}"


@contextmanager
def about(state: Label | None = None, ignore: tuple[str, ...] = ()) -> Iterator[None]:
    """Messages name the ``state``. Warnings that start with any of ``ignore`` do not apply."""
    with held_warnings() as held:
        try:
            yield
        except DataError as error:
            raise DataError(reworded(str(error), state)) from None
    for message, category in dict.fromkeys(held):
        if not message.startswith(ignore):
            warn(reworded(message, state), category)

"""The package's error and warnings."""

import contextlib
import inspect
import os
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

# The package, and the module through which its context managers are called.
_OURS = os.path.dirname(__file__) + os.sep, contextlib.__file__
# Warnings that are kept back for now, each as its message and its category.
Held = list[tuple[str, type[Warning]]]
_held: ContextVar[Held | None] = ContextVar("held", default=None)


class DataError(ValueError):
    """Data or arguments that cannot be used. The message names the cause and the remedy."""


class DataWarning(UserWarning):
    """Data that can be used, but may not mean what the call says they do."""


class ConvergenceWarning(UserWarning):
    """A fit whose numbers should be doubted. The message says why, and what to try."""


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    if (held := _held.get()) is not None:
        held.append((message, category))
        return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_back and frame.f_code.co_filename.startswith(_OURS):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def held_warnings() -> Iterator[Held]:
    """Collect what ``warn`` is given in this thread, for the caller to pass on in its own words."""
    held: Held = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)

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
    """The error for data or arguments that cannot be used.

    It is a ``ValueError``. Its message names the cause and the remedy.

    Examples
    --------
    >>> try:
    ...     fit.cif(u=200, s=5)
    ... except bt.DataError:
    ...     print("That age is outside the data.")
    That age is outside the data.
    """


class DataWarning(UserWarning):
    """The warning for data that can be used, but may not mean what the call says they do.

    It is a ``UserWarning``, so Python's ``warnings`` module can silence it or make it an error.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", bt.DataWarning)
    ...     data = bt.prepare(people, u="age", s="years", event="outcome", censored="censored")
    """


class ConvergenceWarning(UserWarning):
    """The warning for a fit whose numbers should be doubted.

    Its message says why, and what to try. It is a ``UserWarning``, so a script can make it an error
    and stop there.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", bt.ConvergenceWarning)
    ...     fit = model.fit(draws=200, random_seed=1)
    """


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

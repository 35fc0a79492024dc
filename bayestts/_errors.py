"""The package's error and warnings."""

import os
import sys
import warnings

_PACKAGE = os.path.dirname(__file__) + os.sep


class DataError(ValueError):
    """Data or arguments that cannot be used. The message names the cause and the remedy."""


class DataWarning(UserWarning):
    """Data that can be used, but may not mean what the call says they do."""


class ConvergenceWarning(UserWarning):
    """A fit whose numbers should be doubted. The message says why, and what to try."""


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)

"""Open a saved fit of any kind."""

from importlib import import_module
from os import PathLike
from typing import Any

from ._errors import DataError
from .results import storage

# For each class of fit, the folder whose fit.py has it. Only the one that is needed is imported.
_MODULES = {
    "HazardFit": "hazard",
    "MultiStateFit": "multistate",
    "PCLMFit": "pclm",
    "RMTLFit": "rmtl",
}


def load(path: str | PathLike[str]) -> Any:
    """Open a fit that its ``save`` method wrote, in this release or an earlier one.

    Nothing stored in the file is run as code.

    Parameters
    ----------
    path : str or path
        The NetCDF file.

    Returns
    -------
    HazardFit, MultiStateFit, PCLMFit or RMTLFit
        A fit of the kind that was saved.

    Raises
    ------
    DataError
        If the file is missing, damaged, not a bayestts fit, or from a newer release.

    Examples
    --------
    >>> fit.save("fit.nc")
    >>> bt.load("fit.nc").summary()["events"].to_dict()
    {'death': 860.0, 'progression': 115.0}
    """
    kind, spec, groups = storage.read(path)
    if kind not in _MODULES:
        raise DataError(f"{path} holds a {kind!r}, which this release lacks. Upgrade bayestts.")
    fit_class = getattr(import_module(f".{_MODULES[kind]}.fit", __package__), kind)
    try:
        return fit_class._restore(spec, groups)
    except DataError as error:
        raise DataError(f"{path} is damaged or has been altered. {error}") from error
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise DataError(f"{path} is damaged: its parts do not fit together ({error!r}).") from error

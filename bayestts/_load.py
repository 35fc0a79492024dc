"""Open a saved fit of any kind."""

from os import PathLike
from typing import Any

from ._errors import DataError
from .results import storage
from .results.hazard_fit import HazardFit
from .results.pclm_fit import PCLMFit
from .results.rmtl_fit import RMTLFit

_KINDS: dict[str, Any] = {"HazardFit": HazardFit, "PCLMFit": PCLMFit, "RMTLFit": RMTLFit}


def load(path: str | PathLike[str]) -> Any:
    """Open a fit that ``save`` wrote, in this release or an earlier one.

    Nothing stored in the file is run as code.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    HazardFit, PCLMFit or RMTLFit

    Raises
    ------
    DataError
        If the file is missing, damaged, not a bayestts fit, or from a newer release.

    Examples
    --------
    >>> bt.load("fit.nc").summary()  # doctest: +SKIP
    """
    kind, spec, groups = storage.read(path)
    if kind not in _KINDS:
        raise DataError(f"{path} holds a {kind!r}, which this release lacks. Upgrade bayestts.")
    try:
        return _KINDS[kind]._restore(spec, groups)
    except DataError:
        raise
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise DataError(f"{path} is damaged: its parts do not fit together ({error!r}).") from error

"""Bayesian competing risks over two time scales.

The public interface is the names in ``__all__`` and their documented members. The modules
behind them are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._errors import ConvergenceWarning, DataError, DataWarning

if TYPE_CHECKING:
    from ._load import load
    from .cohort import from_counts, prepare
    from .data import datasets, simulate
    from .data.dates import from_dates
    from .data.files import read_table
    from .data.seer import read_seer
    from .hazard import HazardModel
    from .pclm import PCLM
    from .results.aalen_johansen import aalen_johansen
    from .results.compare import compare
    from .results.hazard_fit import HazardFit
    from .results.lexis import LexisData
    from .results.pclm_fit import PCLMFit
    from .results.rmtl_fit import RMTLFit
    from .rmtl import RMTLRegression
    from .smoothing.priors import Priors

__version__ = "0.1.0"

__all__ = [
    "PCLM",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "HazardFit",
    "HazardModel",
    "LexisData",
    "PCLMFit",
    "Priors",
    "RMTLFit",
    "RMTLRegression",
    "aalen_johansen",
    "compare",
    "datasets",
    "from_counts",
    "from_dates",
    "load",
    "prepare",
    "read_seer",
    "read_table",
    "simulate",
]

# Names are imported on first use, so that a worker process, which needs only NumPy and
# SciPy, starts quickly.
_MODULES = {"datasets": "data.datasets", "simulate": "data.simulate"}
_HOMES = {
    "PCLM": "pclm",
    "HazardFit": "results.hazard_fit",
    "HazardModel": "hazard",
    "LexisData": "results.lexis",
    "PCLMFit": "results.pclm_fit",
    "Priors": "smoothing.priors",
    "RMTLFit": "results.rmtl_fit",
    "RMTLRegression": "rmtl",
    "aalen_johansen": "results.aalen_johansen",
    "compare": "results.compare",
    "from_counts": "cohort",
    "from_dates": "data.dates",
    "load": "_load",
    "prepare": "cohort",
    "read_seer": "data.seer",
    "read_table": "data.files",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f".{_MODULES[name]}", __name__)
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module 'bayestts' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

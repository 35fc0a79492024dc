"""Bayesian competing risks over two time scales.

The public interface is the names in ``__all__`` and their documented members. The modules
behind them are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._errors import ConvergenceWarning, DataError, DataWarning

if TYPE_CHECKING:
    from . import datasets
    from ._load import load
    from .data.lexis import LexisData
    from .data.prepare import from_counts, prepare
    from .datasets import simulate
    from .hazard.compare import compare
    from .hazard.fit import HazardFit
    from .hazard.model import HazardModel
    from .io.dates import from_dates
    from .io.files import read_table
    from .io.seer.reading import read_seer
    from .lifetables.reading import read_life_table
    from .multistate.fit import MultiStateFit
    from .multistate.model import MultiStateModel
    from .nonparametric.aalen_johansen import aalen_johansen
    from .nonparametric.pohar_perme import pohar_perme
    from .nonparametric.turnbull import turnbull
    from .pclm.fit import PCLMFit
    from .pclm.model import PCLM
    from .records.states.stays import stays
    from .reports.table import table
    from .results.summarize import summarize
    from .rmtl.fit import RMTLFit
    from .rmtl.model import RMTLRegression
    from .terms.priors import Priors

__version__ = "0.3.0"

__all__ = [
    "PCLM",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "HazardFit",
    "HazardModel",
    "LexisData",
    "MultiStateFit",
    "MultiStateModel",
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
    "pohar_perme",
    "prepare",
    "read_life_table",
    "read_seer",
    "read_table",
    "simulate",
    "stays",
    "summarize",
    "table",
    "turnbull",
]

# Names are imported on first use, so that a worker process, which needs only NumPy and
# SciPy, starts quickly.
_MODULES = {"datasets": "datasets", "simulate": "datasets.simulate"}
_HOMES = {
    "PCLM": "pclm.model",
    "HazardFit": "hazard.fit",
    "HazardModel": "hazard.model",
    "LexisData": "data.lexis",
    "MultiStateFit": "multistate.fit",
    "MultiStateModel": "multistate.model",
    "PCLMFit": "pclm.fit",
    "Priors": "terms.priors",
    "RMTLFit": "rmtl.fit",
    "RMTLRegression": "rmtl.model",
    "aalen_johansen": "nonparametric.aalen_johansen",
    "turnbull": "nonparametric.turnbull",
    "compare": "hazard.compare",
    "from_counts": "data.prepare",
    "from_dates": "io.dates",
    "load": "_load",
    "pohar_perme": "nonparametric.pohar_perme",
    "prepare": "data.prepare",
    "read_life_table": "lifetables.reading",
    "read_seer": "io.seer.reading",
    "read_table": "io.files",
    "stays": "records.states.stays",
    "summarize": "results.summarize",
    "table": "reports.table",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f".{_MODULES[name]}", __name__)
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module 'bayestts' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

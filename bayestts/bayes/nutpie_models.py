"""Compile a model for nutpie, once for all models that differ only in their data.

Compiling takes far longer than sampling, and causes, groups and repeated calls mostly have the same
graph. So a graph is compiled with blank data, and ``with_data`` then gives it each model's own. The
code is kept as long as the process lasts. It has the first model's labels, and nobody's data.
"""

import threading
import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np
import nutpie
import pytensor
from numba.core.errors import NumbaPerformanceWarning
from nutpie.sample import CompiledModel
from pytensor.graph.basic import equal_computations
from pytensor.tensor import TensorType, TensorVariable

from .variables import SamplerModel


@dataclass(frozen=True)
class Graph:
    """What nutpie compiles: the log-density and the kept variables, given coordinates and data."""

    inputs: list[TensorVariable]
    outputs: list[TensorVariable]

    @classmethod
    def of(cls, model: SamplerModel) -> Self:
        kept = model.replace_rvs_by_values([model[name] for name in model.kept_names])
        return cls(inputs=[*model.value_vars, *model.data_vars], outputs=[model.logp(), *kept])

    @property
    def signature(self) -> list[tuple[str, TensorType]]:
        return [(variable.name, variable.type) for variable in [*self.inputs, *self.outputs]]

    def equals(self, other: Self) -> bool:
        """Say whether both have the same inputs, operations and constants, and so the same code."""
        if self.signature != other.signature:
            return False
        return equal_computations(self.outputs, other.outputs, self.inputs, other.inputs)


# Each graph that has been compiled, with its code.
_compiled: list[tuple[Graph, CompiledModel]] = []
# PyTensor's settings are global, so only one thread may compile at a time.
_compiling = threading.Lock()


def compile_model(model: SamplerModel) -> CompiledModel:
    """Return the model as ``nutpie.sample`` takes it. This may leave ``model`` without its data."""
    if model.is_extended:
        # What a user added may have data in its constants, so its code is kept nowhere.
        with _compiling:
            return _compile(model, disk_cache=False)

    data = _take_data(model)
    with _compiling:
        code = _shared_code(model)
    for name, values in data.items():
        with suppress(KeyError):  # the code has no use for this array
            code = code.with_data(**{name: values})
    return code


def _take_data(model: SamplerModel) -> dict[str, np.ndarray]:
    """Return a model's data by name, and leave as few zeros in their place as their types allow."""
    data = {}
    for variable in model.data_vars:
        data[variable.name] = variable.get_value(borrow=True)
        shape = [1 if size is None else size for size in variable.type.shape]
        variable.set_value(np.zeros(shape, variable.dtype))
    return data


def _shared_code(model: SamplerModel) -> CompiledModel:
    """Return the code of an earlier model with the same graph, or else compile this one."""
    graph = Graph.of(model)
    for earlier, code in _compiled:
        if earlier.equals(graph):
            return code
    code = _compile(model, disk_cache=pytensor.config.numba__cache)
    _compiled.append((graph, code))
    return code


def _compile(model: SamplerModel, disk_cache: bool) -> CompiledModel:
    """Compile reproducibly, and without the warnings that a user could do nothing about."""
    # With fastmath, PyTensor 3's code rounds differently when it is new and when it is read from
    # the disk, so a seed would give other draws the second time.
    with (
        pytensor.config.change_flags(numba__cache=disk_cache, numba__fastmath=False),
        warnings.catch_warnings(),
    ):
        # Some of PyTensor's rewrites leave a product on a strided array.
        warnings.filterwarnings("ignore", category=NumbaPerformanceWarning)
        # One of them looks for a BLAS library, which Numba does not need.
        warnings.filterwarnings("ignore", message="PyTensor could not link to a BLAS")
        return nutpie.compile_pymc_model(model, var_names=model.kept_names)

"""Compile a model for nutpie, once for all models that differ only in their data.

Compiling takes far longer than sampling, and causes, groups and repeated calls mostly have the same
graph. So a graph is compiled with blank data, and ``with_data`` then gives it each model's own. The
code is kept as long as the process lasts. It has the first model's labels, and nobody's data.

The time to compile grows with the number of operations, and much faster with the number of arrays.
So nutpie gets a restated model, whose data are in a few vectors (see ``packing``).
"""

import threading
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import nutpie
import pymc as pm
import pytensor
from numba.core.errors import NumbaPerformanceWarning
from nutpie.sample import CompiledModel
from pytensor.graph import clone_replace, graph_replace, rewrite_graph
from pytensor.graph.basic import equal_computations
from pytensor.tensor import TensorType, TensorVariable

from .packing import pack, unpack
from .variables import SamplerModel


@dataclass(frozen=True)
class Graph:
    """What is compiled: the log-density and the kept variables, given coordinates and data.

    The ``data`` are placeholders, so a graph holds nothing of a model's own arrays.
    """

    coordinates: list[TensorVariable]
    data: list[TensorVariable]
    outputs: list[TensorVariable]

    @classmethod
    def of(cls, model: SamplerModel) -> Self:
        kept = model.replace_rvs_by_values([model[name] for name in model.kept_names])
        placeholders = {array: array.type(name=array.name) for array in model.data_vars}
        outputs = graph_replace([model.logp(), *kept], placeholders, strict=False)
        return cls(list(model.value_vars), list(placeholders.values()), outputs)

    @property
    def inputs(self) -> list[TensorVariable]:
        return [*self.coordinates, *self.data]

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
    """Return the model as ``nutpie.sample`` takes it."""
    data = [array.get_value(borrow=True) for array in model.data_vars]
    graph = Graph.of(model)
    with _compiling:
        if model.is_extended:
            # What a user added may have data in its constants, so its code is kept nowhere.
            return _compile(model, graph, data, disk_cache=False)
        code = _shared_code(model, graph)
    return code.with_data(**pack(data))


def _shared_code(model: SamplerModel, graph: Graph) -> CompiledModel:
    """Return the code of an earlier model with the same graph, or else compile this one."""
    for earlier, code in _compiled:
        if earlier.equals(graph):
            return code
    blanks = [_blank(array.type) for array in graph.data]
    code = _compile(model, graph, blanks, disk_cache=pytensor.config.numba__cache)
    _compiled.append((graph, code))
    return code


def _blank(array_type: TensorType) -> np.ndarray:
    """Return as few zeros as the type allows."""
    shape = [1 if length is None else length for length in array_type.shape]
    return np.zeros(shape, array_type.dtype)


def _compile(
    model: SamplerModel, graph: Graph, data: Sequence[np.ndarray], disk_cache: bool
) -> CompiledModel:
    """Compile reproducibly, and without the warnings that a user could do nothing about."""
    with (
        # With fastmath, PyTensor 3's code rounds differently when it is new and when it is read
        # from the disk, so a seed would give other draws the second time.
        pytensor.config.change_flags(numba__cache=disk_cache, numba__fastmath=False),
        # Helpers such as the starting point run only a few times, and are not worth compiling.
        pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""),
        warnings.catch_warnings(),
    ):
        # Some of PyTensor's rewrites leave a product on a strided array.
        warnings.filterwarnings("ignore", category=NumbaPerformanceWarning)
        # One of them looks for a BLAS library, which Numba does not need.
        warnings.filterwarnings("ignore", message="PyTensor could not link to a BLAS")
        return nutpie.compile_pymc_model(_packed_model(model, graph, data))


def _packed_model(model: SamplerModel, graph: Graph, data: Sequence[np.ndarray]) -> pm.Model:
    """Restate the model with packed data, flat coordinates and its log-density as one term."""
    start = model.initial_point(random_seed=0)
    names = [coordinate.name for coordinate in graph.coordinates]
    dims = model.named_vars_to_dims
    with pm.Model(model=None) as restated:
        for dim, labels in model.coords.items():
            restated.add_coord(dim, labels, length=model.dim_lengths[dim])
        coordinates = [
            pm.Flat(name, shape=start[name].shape, initval=start[name], dims=dims.get(name))
            for name in names
        ]
        packed = {name: pm.Data(name, values) for name, values in pack(data).items()}
        arrays = unpack(packed, [array.type for array in graph.data])

        new_inputs = dict(zip(graph.inputs, [*coordinates, *arrays], strict=True))
        log_density, *kept = graph_replace(_merged(graph.outputs), new_inputs, strict=False)
        pm.Potential("log_density__", log_density)
        for name, variable in zip(model.kept_names, kept, strict=True):
            if name not in names:
                pm.Deterministic(name, variable, dims=dims.get(name))
    return restated


def _merged(outputs: list[TensorVariable]) -> list[TensorVariable]:
    """Compute only once what PyMC has copied into several terms, lest each copy get a gradient."""
    return rewrite_graph(clone_replace(outputs), include=["merge"])

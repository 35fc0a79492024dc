"""The PyMC model that NUTS runs on: one free vector, and the kernel as its log-density."""

from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch import numba_funcify

from .kernel.density import log_density
from .packing import Target


class LogDensity(Op):
    """Maps (x, values, starts) to the three results of ``log_density``."""

    __props__ = ()

    def make_node(self, x: Any, values: Any, starts: Any) -> Apply:
        return Apply(self, [x, values, starts], [pt.dscalar(), pt.dvector(), pt.dvector()])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        results = log_density()(*map(np.ascontiguousarray, inputs))
        for output, result in zip(outputs, results, strict=True):
            output[0] = result

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        return [cotangents[0] * outputs[1], DisconnectedType()(), DisconnectedType()()]

    if not hasattr(Op, "pullback"):  # its name before PyTensor 3
        L_op = pullback

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, False, False], [False] * 3, [False] * 3]


@numba_funcify.register(LogDensity)
def _to_numba(op: LogDensity, **options: Any) -> Any:
    inner_only: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(**inner_only)(log_density())


def whitened_model(target: Target) -> pm.Model:
    """The target's arrays are data, so one compiled model serves every target of its size."""
    with pm.Model(model=None) as model:
        values = pytensor.shared(target.values, name="values")
        starts = pytensor.shared(target.starts, name="starts")
        x = pm.Flat("x", shape=target.size)
        pm.Potential("posterior", LogDensity()(x, values, starts)[0])
    return model

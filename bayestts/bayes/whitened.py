"""The PyMC model that NUTS runs on: one free vector, and the kernel as its log-density."""

import ctypes
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch import numba_funcify

from . import kernel
from .packing import Target


@cache
def _caller() -> Any:
    """The kernel as a function of arrays. It runs as it is, and Numba can compile it."""
    pointer, whole = ctypes.c_void_p, ctypes.c_int64
    prototype = ctypes.CFUNCTYPE(ctypes.c_double, *[pointer, whole] * 3, pointer)
    entry = prototype(kernel.compile_entry().address)

    def log_density(x: np.ndarray, values: np.ndarray, starts: np.ndarray) -> Any:
        work = np.zeros((2, len(x)))
        for i in range(len(x)):  # x need not be contiguous
            work[0, i] = x[i]
        value = np.zeros(())
        value[()] = entry(
            work[0].ctypes.data,
            len(x),
            values.ctypes.data,
            len(values),
            starts.ctypes.data,
            len(starts),
            work[1].ctypes.data,
        )
        return value, work[1]

    return log_density


class LogDensity(Op):
    """Maps (x, values, starts) to the log-density and its gradient in x."""

    __props__ = ()

    def make_node(self, x: Any, values: Any, starts: Any) -> Apply:
        return Apply(self, [x, values, starts], [pt.dscalar(), pt.dvector()])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        outputs[0][0], outputs[1][0] = _caller()(*map(np.ascontiguousarray, inputs))

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        return [cotangents[0] * outputs[1], DisconnectedType()(), DisconnectedType()()]

    if not hasattr(Op, "pullback"):  # its name before PyTensor 3
        L_op = pullback

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, False], [False, False], [False, False]]


@numba_funcify.register(LogDensity)
def _to_numba(op: LogDensity, **options: Any) -> Any:
    import numba

    return numba.njit(_caller(), no_cpython_wrapper=True, no_cfunc_wrapper=True)


def whitened_model(target: Target) -> pm.Model:
    """The target's arrays are data, so one compiled model serves every target of its size."""
    with pm.Model(model=None) as model:
        values = pytensor.shared(target.values, name="values")
        starts = pytensor.shared(target.starts, name="starts")
        x = pm.Flat("x", shape=target.size)
        pm.Potential("posterior", LogDensity()(x, values, starts)[0])
    return model

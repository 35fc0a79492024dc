"""A PyMC model's log-density as machine code that every model of the same form shares.

The graph's arrays are made arguments of the compiled function. Causes and groups then need one
compilation between them, and later processes find it on disk, where it holds no data.
"""

import hashlib
import os
import pickle
import sys
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numba.core.errors import NumbaPerformanceWarning
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph import Constant, graph_inputs, rewrite_graph
from pytensor.graph.traversal import io_toposort
from pytensor.tensor.shape import Reshape
from pytensor.tensor.type_other import NoneConst

from .cache import cache_folder

INTERPRETED = Mode("py", None)
_compiled: dict[str, Any] = {}
_lock = threading.Lock()


def compiled(
    model: pm.Model, start: list[np.ndarray], kept: list[Any], share: bool
) -> Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """A function of a length and of the value variables, in one vector with the parts of ``start``.

    It gives the log-density, and that much of a vector of its gradient followed by ``kept``.
    """
    x, length, point = pt.dvector(), pt.lvector(), np.concatenate(start, axis=None)
    ends = np.cumsum([part.size for part in start]).tolist()
    parts = [x[end - y.size : end].reshape(y.shape) for y, end in zip(start, ends, strict=True)]
    values = dict(zip(model.value_vars, parts, strict=True))
    outputs, data, form = _without_data([model.logp(), *kept], values)

    def function() -> Any:
        rewrites = "canonicalize", "stabilize", "local_remove_check_parameter"
        logp, *rest = rewrite_graph(outputs, include=rewrites, clone=False)
        vector = pt.concatenate([pt.grad(logp, x), *(value.ravel() for value in rest)])
        # That sparse rewrite looks for a BLAS library, and warns without one. Numba needs none.
        how = {"mode": get_mode("NUMBA").excluding("local_usmm"), "on_unused_input": "ignore"}
        return pytensor.function([*data, length, x], [logp, vector[: length[0]]], **how)

    versions = Path(__file__).read_bytes(), sys.version, pytensor.__version__
    key = hashlib.sha256(repr([versions, [y.shape for y in start], form]).encode()).hexdigest()
    with _lock:
        if not share or (code := _compiled.get(key)) is None:
            # What a user added to the graph may hold anything, so that is not kept on disk.
            kept_on_disk = share and pytensor.config.numba__cache
            with (
                cache_folder() as folder,
                # With fastmath, PyTensor 3's code rounds differently when new and when read from
                # the disk, so a seed would give other draws the second time.
                pytensor.config.change_flags(numba__cache=kept_on_disk, numba__fastmath=False),
                # Some rewrites leave a product on a strided array, which no user could mend.
                warnings.catch_warnings(action="ignore", category=NumbaPerformanceWarning),
            ):
                made = _from_disk(folder / f"{key}.pickle", function) if share else function()
                code = made.vm.jit_fn
                code.targetoptions["nogil"] = True  # so that chains can run side by side
                code(*data.values(), np.array([0]), point)
        if share:
            _compiled[key] = code
    return partial(code, *data.values())


class _Pickler(pickle.Pickler):
    """PyTensor 2 tells its None by identity, which a plain pickle would lose."""

    def persistent_id(self, value: Any) -> str | None:
        return "None" if value is NoneConst else None


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, name: Any) -> Any:
        return NoneConst


def _from_disk(path: Path, function: Callable[[], Any]) -> Any:
    """PyTensor keeps the machine code of a rewritten graph, but its rewrites vary between runs."""
    with suppress(Exception), path.open("rb") as file:  # missing or damaged
        return _Unpickler(file).load()
    made, draft = function(), path.with_suffix(f".{os.getpid()}")
    with suppress(Exception):  # a full disk, or an operation that cannot be pickled
        with draft.open("wb") as file:
            _Pickler(file).dump(made)
        with draft.replace(path).open("rb") as file:
            return _Unpickler(file).load()
    return made


def _without_data(
    outputs: list[Any], values: dict[Any, Any]
) -> tuple[list[Any], dict[Any, np.ndarray], list[Any]]:
    """The graph at ``values``, with new inputs for its arrays; those arrays; and its form.

    Only two things stay in the code: single numbers that were written as such, and the shapes that
    arrays are given, which must not depend on the data.
    """
    nodes, varying = [], set(values)
    for node in io_toposort(list(values), outputs):
        if varying.intersection(node.inputs):
            nodes.append(node)
            varying.update(node.outputs)
    read = dict.fromkeys(v for node in nodes for v in node.inputs)
    fixed = [v for v in read if v not in varying and isinstance(v, pt.TensorVariable)]
    evaluate = pytensor.function([], fixed, mode=INTERPRETED, accept_inplace=True)
    arrays = dict(zip(fixed, evaluate(), strict=True))
    nodes, twins = _without_repeats(nodes, arrays)
    outputs, used = [twins.get(v, v) for v in outputs], {v for node in nodes for v in node.inputs}

    shapes = {node.inputs[1] for node in nodes if isinstance(node.op, Reshape)}
    new, data, form = dict(values), {}, []
    for old in filter(used.__contains__, fixed):
        array, sources = arrays[old], _sources(old)
        written = array.size == 1 and all(isinstance(v, Constant) and not v.ndim for v in sources)
        if written or old in shapes:
            new[old] = pt.constant(array, dtype=old.dtype)
        else:
            # A length of 1 is part of the type where it may broadcast, and not where it is chance.
            free = not all(isinstance(v, Constant) for v in sources)
            lengths = old.type.shape if free else array.shape
            new[old] = pt.tensor(dtype=old.dtype, shape=[1 if n == 1 else None for n in lengths])
            data[new[old]] = np.array(array, order="C")
        form.append([str(new[old].type), new[old] in data or array.tolist()])
    place = {v: k for k, v in enumerate(new)}
    for node in nodes:
        inputs = [twins.get(v, v) for v in node.inputs]
        settings = [str(getattr(node.op, name)) for name in getattr(node.op, "__props__", ())]
        form.append([str(node.op), settings, [place.get(v, str(v)) for v in inputs]])
        clone = node.op.make_node(*(new.get(v, v) for v in inputs))
        for old, output in zip(node.outputs, clone.outputs, strict=True):
            new[old], place[old] = output, len(place)
    return [new[v] for v in outputs], data, [*form, [place[v] for v in outputs]]


def _sources(variable: Any) -> list[Any]:
    return [v for v in graph_inputs([variable]) if isinstance(v, pt.TensorVariable)]


def _without_repeats(
    nodes: list[Any], arrays: dict[Any, np.ndarray]
) -> tuple[list[Any], dict[Any, Any]]:
    """The nodes that repeat no earlier one, and the output among them for every node's output.

    PyMC builds a transform anew for the log-density, its Jacobian and the draws. PyTensor could
    not merge those once their constants are separate arguments.
    """
    alike: dict[Any, Any] = {
        v: v.signature() for node in nodes for v in node.inputs if isinstance(v, Constant)
    }
    for v, array in arrays.items():
        if all(isinstance(source, Constant) for source in _sources(v)):
            alike[v] = v.type, array.shape, array.tobytes()
    first: dict[Any, Any] = {}
    twins: dict[Any, Any] = {}
    for node in nodes:
        key = node.op, *(alike.get(v, twins.get(v, v)) for v in node.inputs)
        twins.update(zip(node.outputs, first.setdefault(key, node).outputs, strict=True))
    return list(first.values()), twins

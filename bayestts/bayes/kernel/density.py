"""The whole log-posterior, and its compilation."""

import ctypes
import hashlib
import math
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np

from .counts import counts
from .layout import BINS, FIELDS, OPEN_AGES, S_BINS, SIZES, Array, add, compiled, field
from .open_group import fill_shares, shares_gradient
from .ridge import direction_count, follow, follow_gradient
from .surfaces import surface, surface_gradient, unwhiten, whiten_gradient


@compiled
def _log_density(x: Array, values: Array, starts: Array, slope: Array, c: Array) -> float:
    """The log-posterior at ``x``, up to a constant.

    ``slope`` and ``c`` start at 0, and get its gradient and the model's own parameters.
    """
    blocks = len(starts) - 1
    sizes = field(values, starts, blocks, SIZES)
    bins, count, total = int(sizes[BINS]), int(sizes[OPEN_AGES] * sizes[S_BINS]), 0.0
    straight, prior, eta = np.zeros(len(x)), np.zeros(len(x)), np.zeros(bins)
    rates, by_bin = np.zeros(bins), np.zeros(bins)
    shares, within = np.zeros(count), np.zeros(count)
    for b in range(blocks):
        total += unwhiten(values, starts, b, x, straight, prior)
    add(1.0, straight, 0, c, 0, len(x))
    for b in range(blocks):
        surface(values, starts, b, c, eta)
        if direction_count(values, starts, b):
            total += follow(values, starts, b, eta, c)
            surface(values, starts, b, c, eta)
    for i in range(len(x)):
        total -= prior[i] * c[i] * c[i] / 2
        slope[i] -= prior[i] * c[i]
    for i in range(bins):
        rates[i] = math.exp(eta[i])

    if count:
        fill_shares(values, starts, c, rates, shares, within)
    for b in range(blocks):
        own = shares[: count if b < blocks - 1 else 0]
        total += counts(values, starts, b, c, rates, own, by_bin, slope)
    if count:
        shares_gradient(values, starts, c, rates, shares, within, by_bin, slope)
    for b in range(blocks):
        surface_gradient(values, starts, b, by_bin, slope)
        if direction_count(values, starts, b):
            follow_gradient(values, starts, b, eta, slope)
        whiten_gradient(values, starts, b, x, straight, c, prior, slope)
    return total


@cache
def compile_entry() -> Any:
    """The density as a C function of pointers and lengths, which a caller need not link in."""
    # Numba notices a change only in the file of the function that it keeps, or in its closure.
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    version = int(hashlib.sha256(sources).hexdigest()[:8], 16)

    def entry(work: Any, size: int, values: Any, length: int, starts: Any, rows: int) -> float:
        vectors = numba.carray(work, 3 * size + 0 * version)
        x, slope, c = vectors[:size], vectors[size : 2 * size], vectors[2 * size :]
        table = numba.carray(starts, (rows, FIELDS + 1))
        return _log_density(x, numba.carray(values, length), table, slope, c)

    real, whole = numba.types.CPointer(numba.float64), numba.types.CPointer(numba.int64)
    signature = numba.float64(real, numba.int64, real, numba.int64, whole, numba.int64)
    try:
        return numba.cfunc(signature, cache=True, error_model="numpy")(entry)
    except RuntimeError:  # no folder can be written to
        return numba.cfunc(signature, error_model="numpy")(entry)


@cache
def log_density() -> Any:
    """The kernel as a function of (x, values, starts), which Numba can compile too.

    It returns the log-density, its gradient, and the model's own parameters.
    """
    prototype = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_void_p, ctypes.c_int64] * 3)
    entry = prototype(compile_entry().address)

    def call(x: np.ndarray, values: np.ndarray, starts: np.ndarray) -> Any:
        n = len(x)
        work, value = np.zeros(3 * n), np.zeros(())
        for i in range(n):  # x need not be contiguous, and a slice is slow to compile
            work[i] = x[i]
        value[()] = entry(
            work.ctypes.data, n, values.ctypes.data, len(values), starts.ctypes.data, len(starts)
        )
        return value, work[n : 2 * n], work[2 * n :]

    return call

"""How a model lies in two flat arrays, and the few operations that all the loops use.

A model is some *blocks*, each one surface with its counts, and a last block of what they share.
Field ``f`` of block ``b`` is ``values[starts[b, f]:starts[b, f + 1]]``; ``packing`` writes them.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

Array = np.ndarray

# The fields of a surface's block. ``LEFT @ C @ RIGHT.T`` is wanted at the bins (BIN_U, BIN_S), and
# each link adds WEIGHT times the rate of bin LINK_BIN to the rate of cell LINK_CELL.
WALKS, FIXED, INFORMATION, COUPLING, PULL, PRESSURE, PLACE, NUMBERS = range(8)
LEFT, RIGHT, BIN_U, BIN_S, LINK_BIN, LINK_CELL, WEIGHT, EVENTS, EXPECTED, CASES = range(8, 18)
# Those of a ``whitening.Ridge``, which has links of its own.
R_BIN, R_CELL, R_WEIGHT, R_DIRECTIONS, R_ON_LINKS, R_LOADS, R_TANGENT, R_OFFSET = range(18, 26)
FIELDS = 26
# The entries of NUMBERS. FIRST and FIRST_BIN are where the block starts among all blocks'.
FIRST, FIRST_BIN, ROWS, COLUMNS, POWER, UNIT = range(6)
# The fields of the shared block, then the entries of its SIZES.
SIZES, X, STEP_START, STEP_CELL, STEP_TIME, WAITING, OPEN_X = range(7)
BINS, S_BINS, OPEN_AGES, WIDTH = range(4)


def compiled(function: Callable[..., Any]) -> Any:
    options: dict[str, Any] = {
        "fastmath": {"reassoc", "contract", "nsz"},
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
        "no_cpython_wrapper": True,
    }
    return numba.njit(function, **options)


@compiled
def field(values: Array, starts: Array, block: int, name: int) -> Array:
    return values[starts[block, name] : starts[block, name + 1]]


@compiled
def dot(a: Array, first_a: int, b: Array, first_b: int, count: int) -> float:
    total, i0, j0 = 0.0, numba.uint64(first_a), numba.uint64(first_b)
    for k in range(numba.uint64(count)):  # unsigned indices let the loop vectorize
        total += a[i0 + k] * b[j0 + k]
    return total


@compiled
def add(scale: float, a: Array, first_a: int, b: Array, first_b: int, count: int) -> None:
    i0, j0 = numba.uint64(first_a), numba.uint64(first_b)
    for k in range(numba.uint64(count)):
        b[j0 + k] += scale * a[i0 + k]

"""The whitened log-posterior and its gradient, as plain loops that Numba compiles.

This is the density of ``to_pymc()`` after the change of variables in ``smoothing.whitening``,
and the tests hold the two together. As a PyTensor graph it takes several times as long to compile
as to sample, again for every kind of model. These loops serve all models and shapes, and Numba
keeps them on disk.

A model is some *blocks*, each one surface with its counts, and a last block of what they share.
Field ``f`` of block ``b`` is ``values[starts[b, f]:starts[b, f + 1]]``; see ``packing``.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np

from ..smoothing.whitening import STRETCH

Array = np.ndarray

# The fields of a surface's block. ``LEFT @ C @ RIGHT.T`` is wanted at the bins (BIN_U, BIN_S), and
# each link adds WEIGHT times the rate of bin LINK_BIN to the rate of cell LINK_CELL.
WALKS, FIXED, INFORMATION, COUPLING, PULL, PRESSURE, PLACE, NUMBERS = range(8)
LEFT, RIGHT, BIN_U, BIN_S, LINK_BIN, LINK_CELL, WEIGHT, EVENTS, EXPECTED, CASES = range(8, 18)
FIELDS = 18
# The entries of NUMBERS. FIRST and FIRST_BIN are where the block starts among all blocks'.
FIRST, FIRST_BIN, ROWS, COLUMNS, POWER, UNIT = range(6)
# The fields of the shared block, then the entries of its SIZES.
SIZES, X, STEP_START, STEP_CELL, STEP_TIME, WAITING, OPEN_X = range(7)
BINS, S_BINS, OPEN_AGES, WIDTH = range(4)


def _compiled(function: Callable[..., Any]) -> Any:
    options: dict[str, Any] = {
        "fastmath": {"reassoc", "contract", "nsz"},
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
        "no_cpython_wrapper": True,
    }
    return numba.njit(function, **options)


@_compiled
def _field(values: Array, starts: Array, block: int, field: int) -> Array:
    return values[starts[block, field] : starts[block, field + 1]]


@_compiled
def _dot(a: Array, first_a: int, b: Array, first_b: int, count: int) -> float:
    total, i0, j0 = 0.0, numba.uint64(first_a), numba.uint64(first_b)
    for k in range(numba.uint64(count)):  # unsigned indices let the loop vectorize
        total += a[i0 + k] * b[j0 + k]
    return total


@_compiled
def _add(scale: float, a: Array, first_a: int, b: Array, first_b: int, count: int) -> None:
    i0, j0 = numba.uint64(first_a), numba.uint64(first_b)
    for k in range(numba.uint64(count)):
        b[j0 + k] += scale * a[i0 + k]


@_compiled
def _stretch(a: float) -> tuple[float, float, float]:
    """``smoothing.whitening.stretch`` and its first two derivatives."""
    root = math.sqrt(a * a + 1)
    bend = STRETCH * ((a + root) / 2) ** 2
    return a + bend, 1 + 2 * bend / root, 2 * bend * (2 - a / root) / root**2


@_compiled
def _unwhiten(values: Array, starts: Array, b: int, x: Array, c: Array, prior: Array) -> float:
    """Fill in the block's entries ``c`` and their precisions; return log-prior plus Jacobian."""
    walks, fixed = _field(values, starts, b, WALKS), _field(values, starts, b, FIXED)
    information, pull = _field(values, starts, b, INFORMATION), _field(values, starts, b, PULL)
    coupling, pressure = _field(values, starts, b, COUPLING), _field(values, starts, b, PRESSURE)
    numbers, n = _field(values, starts, b, NUMBERS), len(fixed)
    hyper = int(numbers[FIRST])
    first, total = hyper + len(pressure), 0.0
    _add(1.0, fixed, 0, prior, first, n)
    for k in range(len(pressure)):
        change, jacobian, _ = _stretch(x[hyper + k])
        _add(math.exp(change), walks, k * n, prior, first, n)
        total += math.log(jacobian) - change / 2
        total -= pressure[k] * math.exp(-change * numbers[POWER] / 2) / numbers[POWER]
    for k in range(n - 1, -1, -1):
        i = first + k
        diagonal = prior[i] + information[k]
        target = pull[k] + math.sqrt(diagonal) * x[i]
        if k * n < len(coupling):
            target -= _dot(coupling, k * n + k + 1, c, i + 1, n - k - 1)
        c[i] = target / diagonal
        total += (math.log(prior[i] / diagonal) - prior[i] * c[i] * c[i]) / 2
    return total


@_compiled
def _whiten_gradient(
    values: Array, starts: Array, b: int, x: Array, c: Array, prior: Array, slope: Array
) -> None:
    """Turn the likelihood's ``slope`` in c into the posterior's in x, in place."""
    walks, information = _field(values, starts, b, WALKS), _field(values, starts, b, INFORMATION)
    coupling, pressure = _field(values, starts, b, COUPLING), _field(values, starts, b, PRESSURE)
    numbers, n = _field(values, starts, b, NUMBERS), len(information)
    hyper = int(numbers[FIRST])
    first, by_precision = hyper + len(pressure), np.zeros(n)
    for k in range(n):
        i = first + k
        diagonal = prior[i] + information[k]
        root, adjoint = math.sqrt(diagonal), (slope[i] - prior[i] * c[i]) / diagonal
        if k * n < len(coupling):
            _add(-adjoint, coupling, k * n + k + 1, slope, i + 1, n - k - 1)
        slope[i] = adjoint * root
        by_precision[k] = adjoint * (x[i] / (2 * root) - c[i])
        by_precision[k] += (information[k] / (prior[i] * diagonal) - c[i] * c[i]) / 2
    for k in range(len(pressure)):
        change, jacobian, curvature = _stretch(x[hyper + k])
        by_change = math.exp(change) * _dot(walks, k * n, by_precision, 0, n)
        by_change += (pressure[k] * math.exp(-change * numbers[POWER] / 2) - 1) / 2
        slope[hyper + k] = by_change * jacobian + curvature / jacobian


@_compiled
def _rates(values: Array, starts: Array, b: int, c: Array, rates: Array) -> None:
    """Fill in exp(surface) at the block's bins."""
    numbers, place = _field(values, starts, b, NUMBERS), _field(values, starts, b, PLACE)
    left, right = _field(values, starts, b, LEFT), _field(values, starts, b, RIGHT)
    bin_u, bin_s = _field(values, starts, b, BIN_U), _field(values, starts, b, BIN_S)
    rows, columns, first = int(numbers[ROWS]), int(numbers[COLUMNS]), int(numbers[FIRST_BIN])
    count = len(left) // rows
    matrix, half = np.zeros(rows * columns), np.zeros(count * columns)
    for i in range(rows * columns):
        matrix[i] = c[int(place[i])]
    for j in range(count):
        for k in range(columns):
            half[j * columns + k] = _dot(left, j * rows, matrix, k * rows, rows)
    for i in range(len(bin_u)):
        eta = _dot(half, int(bin_u[i]) * columns, right, int(bin_s[i]) * columns, columns)
        rates[first + i] = math.exp(eta)


@_compiled
def _rates_gradient(values: Array, starts: Array, b: int, by_bin: Array, slope: Array) -> None:
    """Carry the slope in each bin's log-rate back to c."""
    numbers, place = _field(values, starts, b, NUMBERS), _field(values, starts, b, PLACE)
    left, right = _field(values, starts, b, LEFT), _field(values, starts, b, RIGHT)
    bin_u, bin_s = _field(values, starts, b, BIN_U), _field(values, starts, b, BIN_S)
    rows, columns, first = int(numbers[ROWS]), int(numbers[COLUMNS]), int(numbers[FIRST_BIN])
    count = len(left) // rows
    matrix, half = np.zeros(rows * columns), np.zeros(count * columns)
    for i in range(len(bin_u)):
        source, target = int(bin_s[i]) * columns, int(bin_u[i]) * columns
        _add(by_bin[first + i], right, source, half, target, columns)
    for j in range(count):
        for k in range(columns):
            _add(half[j * columns + k], left, j * rows, matrix, k * rows, rows)
    for i in range(rows * columns):
        slope[int(place[i])] += matrix[i]


@_compiled
def _people(
    values: Array, starts: Array, b: int, c: Array, rate: Array, exposure: Array, slope: Array
) -> float:
    """Fill in the cells' weighted ``exposure``, and handle all that involves the covariates."""
    shared = len(starts) - 1
    x, step_start = _field(values, starts, shared, X), _field(values, starts, shared, STEP_START)
    cell, time = (
        _field(values, starts, shared, STEP_CELL),
        _field(values, starts, shared, STEP_TIME),
    )
    cases, place = _field(values, starts, b, CASES), _field(values, starts, b, PLACE)
    p, length = len(cases), int(_field(values, starts, shared, SIZES)[S_BINS])
    unit, first = _field(values, starts, b, NUMBERS)[UNIT], len(place) - p
    beta, by_beta, cumulative = np.zeros(p), np.zeros(p), np.zeros(len(rate))
    for k in range(p):
        beta[k] = c[int(place[first + k])]
    for i in range(len(rate)):
        cumulative[i] = rate[i] + (cumulative[i - 1] if i % length else 0.0)
    for person in range(len(step_start) - 1):
        ratio, expected = unit * math.exp(_dot(x, person * p, beta, 0, p)), 0.0
        for i in range(int(step_start[person]), int(step_start[person + 1])):
            exposure[int(cell[i])] += ratio * time[i]
            expected += time[i] * cumulative[int(cell[i])]
        _add(-ratio * expected, x, person * p, by_beta, 0, p)
    for i in range(len(rate) - 1, 0, -1):
        exposure[i - 1] += exposure[i] if i % length else 0.0
    for k in range(p):
        slope[int(place[first + k])] += cases[k] + by_beta[k]
    return _dot(cases, 0, beta, 0, p)


@_compiled
def _counts(
    values: Array,
    starts: Array,
    b: int,
    c: Array,
    rates: Array,
    shares: Array,
    by_bin: Array,
    slope: Array,
) -> float:
    """The block's Poisson log-likelihood. ``shares`` are the weights of its last links."""
    bins, cells = _field(values, starts, b, LINK_BIN), _field(values, starts, b, LINK_CELL)
    weight, events = _field(values, starts, b, WEIGHT), _field(values, starts, b, EVENTS)
    first, closed = int(_field(values, starts, b, NUMBERS)[FIRST_BIN]), len(bins) - len(shares)
    parts, rate, exposure = np.zeros(len(bins)), np.zeros(len(events)), np.zeros(len(events))
    for i in range(len(bins)):
        parts[i] = (weight[i] if i < closed else shares[i - closed]) * rates[first + int(bins[i])]
        rate[int(cells[i])] += parts[i]
    total = 0.0
    if len(_field(values, starts, b, CASES)):
        total += _people(values, starts, b, c, rate, exposure, slope)
    else:
        _add(1.0, _field(values, starts, b, EXPECTED), 0, exposure, 0, len(events))
    for i in range(len(events)):
        total -= exposure[i] * rate[i]
        if events[i] > 0:
            total += events[i] * math.log(rate[i])
            exposure[i] -= events[i] / rate[i]
    for i in range(len(bins)):
        by_bin[first + int(bins[i])] -= parts[i] * exposure[int(cells[i])]
    return total


@_compiled
def _open_cause(
    values: Array, starts: Array, b: int, c: Array, rates: Array, ratio: Array, clock: Array
) -> int:
    """One cause inside the open group: fill in its people's ``ratio`` (s) and the baseline's
    cumulative hazard since entry, ``clock`` (ages, s). Returns where the group's rates start.
    """
    shared = len(starts) - 1
    waiting, x = _field(values, starts, shared, WAITING), _field(values, starts, shared, OPEN_X)
    numbers, place = _field(values, starts, b, NUMBERS), _field(values, starts, b, PLACE)
    width, length = _field(values, starts, shared, SIZES)[WIDTH], len(waiting)
    first = int(numbers[FIRST_BIN]) + len(_field(values, starts, b, BIN_U)) - len(clock)
    p = len(x) // length
    for k in range(length):
        eta = 0.0
        for term in range(p):
            eta += x[k * p + term] * c[int(place[len(place) - p + term])]
        ratio[k] = numbers[UNIT] * math.exp(eta)
    for i in range(len(clock)):
        if i % length:
            clock[i] = clock[i - 1] + width * rates[first + i - 1]
        else:
            clock[i] = -_dot(waiting, 0, rates, first + i, length)
    return first


@_compiled
def _shares(
    values: Array, starts: Array, c: Array, rates: Array, shares: Array, within: Array
) -> None:
    """Fill in ``exposure_shares``. The last surface is that of the entrants."""
    sizes = _field(values, starts, len(starts) - 1, SIZES)
    ages, length = int(sizes[OPEN_AGES]), int(sizes[S_BINS])
    ratio, clock = np.zeros(length), np.zeros(len(shares))
    for b in range(len(starts) - 2):
        first = _open_cause(values, starts, b, c, rates, ratio, clock)
        for i in range(len(shares)):
            shares[i] -= ratio[i % length] * clock[i]
            within[i] += ratio[i % length] * rates[first + i] * sizes[WIDTH]
    for k in range(length):
        top, total = -math.inf, 0.0
        for i in range(k, len(shares), length):
            top = shares[i] if shares[i] > top else top
        for j in range(ages):
            i = j * length + k
            within[i] += 1e-12
            survival = math.exp(shares[i] - top) * -math.expm1(-within[i]) / within[i]
            shares[i] = rates[len(rates) - ages + j] * survival
            total += shares[i]
        for i in range(k, len(shares), length):
            shares[i] /= total


@_compiled
def _shares_gradient(
    values: Array,
    starts: Array,
    c: Array,
    rates: Array,
    shares: Array,
    within: Array,
    by_bin: Array,
    slope: Array,
) -> None:
    """Add what the shares contribute. So far, a share's slope is that of the bins it weights."""
    shared = len(starts) - 1
    sizes, waiting = _field(values, starts, shared, SIZES), _field(values, starts, shared, WAITING)
    x, ages, length = _field(values, starts, shared, OPEN_X), int(sizes[OPEN_AGES]), len(waiting)
    by_share, ratio, clock = np.zeros(len(shares)), np.zeros(length), np.zeros(len(shares))
    for b in range(shared - 1):
        first = int(_field(values, starts, b + 1, NUMBERS)[FIRST_BIN]) - len(shares)
        _add(1.0, by_bin, first, by_share, 0, len(shares))
    for k in range(length):
        total = 0.0
        for i in range(k, len(shares), length):
            total += by_share[i]
        for j in range(ages):
            i = j * length + k
            by_share[i] -= shares[i] * total
            by_bin[len(by_bin) - ages + j] += by_share[i]
            # From here on, the slope of the log of the mean survival within the bin.
            within[i] = 1 / math.expm1(within[i]) - 1 / within[i] if within[i] > 1e-7 else -0.5
    for b in range(shared - 1):
        first = _open_cause(values, starts, b, c, rates, ratio, clock)
        place, p = _field(values, starts, b, PLACE), len(x) // length
        for j in range(ages):
            later = whole = _dot(by_share, j * length, ratio, 0, length)
            for k in range(length):
                i = j * length + k
                own = by_share[i] * ratio[k]
                later -= own
                inside = own * within[i] * sizes[WIDTH] * rates[first + i]
                before = (whole * waiting[k] - later * sizes[WIDTH]) * rates[first + i]
                by_bin[first + i] += inside + before
                for term in range(p):
                    change = (inside - own * clock[i]) * x[k * p + term]
                    slope[int(place[len(place) - p + term])] += change


@_compiled
def _log_density(x: Array, values: Array, starts: Array, slope: Array) -> float:
    """The log-posterior at ``x``, up to a constant. Its gradient goes into ``slope``, from 0."""
    blocks = len(starts) - 1
    sizes = _field(values, starts, blocks, SIZES)
    c, prior = np.zeros(len(x)), np.zeros(len(x))
    rates, by_bin = np.zeros(int(sizes[BINS])), np.zeros(int(sizes[BINS]))
    count = int(sizes[OPEN_AGES] * sizes[S_BINS])
    shares, within, total = np.zeros(count), np.zeros(count), 0.0
    for b in range(blocks):
        total += _unwhiten(values, starts, b, x, c, prior)
        _rates(values, starts, b, c, rates)
    if count:
        _shares(values, starts, c, rates, shares, within)
    for b in range(blocks):
        own = shares[: count if b < blocks - 1 else 0]
        total += _counts(values, starts, b, c, rates, own, by_bin, slope)
    if count:
        _shares_gradient(values, starts, c, rates, shares, within, by_bin, slope)
    for b in range(blocks):
        _rates_gradient(values, starts, b, by_bin, slope)
        _whiten_gradient(values, starts, b, x, c, prior, slope)
    return total


def _entry(
    x: Any, size: int, values: Any, length: int, starts: Any, rows: int, slope: Any
) -> float:
    table = numba.carray(starts, (rows, FIELDS + 1))
    return _log_density(
        numba.carray(x, size), numba.carray(values, length), table, numba.carray(slope, size)
    )


@cache
def compile_entry() -> Any:
    """The density as a C function of pointers and lengths, which a caller need not link in."""
    real, whole = numba.types.CPointer(numba.float64), numba.types.CPointer(numba.int64)
    signature = numba.float64(real, numba.int64, real, numba.int64, whole, numba.int64, real)
    try:
        return numba.cfunc(signature, cache=True, error_model="numpy")(_entry)
    except RuntimeError:  # no folder can be written to
        return numba.cfunc(signature, error_model="numpy")(_entry)

"""From the sampler's vector to each surface at its bins, and the gradient's way back."""

import math

import numpy as np

from .layout import (
    BIN_S,
    BIN_U,
    COLUMNS,
    COUPLING,
    FIRST,
    FIRST_BIN,
    FIXED,
    INFORMATION,
    LEFT,
    NUMBERS,
    PLACE,
    POWER,
    PRESSURE,
    PULL,
    RIGHT,
    ROWS,
    WALKS,
    Array,
    add,
    compiled,
    dot,
    field,
)


@compiled
def _stretch(a: float) -> tuple[float, float, float]:
    """Log rho less that at the mode, for the sampler's ``a``; and the first two derivatives.

    Toward a straight line the posterior of log rho falls off only exponentially. Growing with
    the square of ``a`` on that side gives the sampler a Gaussian tail instead.
    """
    root = math.sqrt(a * a + 1)
    bend = 0.4 * ((a + root) / 2) ** 2
    return a + bend, 1 + 2 * bend / root, 2 * bend * (2 - a / root) / root**2


@compiled
def unwhiten(values: Array, starts: Array, b: int, x: Array, c: Array, prior: Array) -> float:
    """Fill in the block's ``c`` and ``prior`` precisions; return their log-density terms."""
    walks, fixed = field(values, starts, b, WALKS), field(values, starts, b, FIXED)
    information, pull = field(values, starts, b, INFORMATION), field(values, starts, b, PULL)
    coupling, pressure = field(values, starts, b, COUPLING), field(values, starts, b, PRESSURE)
    numbers, n = field(values, starts, b, NUMBERS), len(fixed)
    hyper = int(numbers[FIRST])
    first, total = hyper + len(pressure), 0.0
    add(1.0, fixed, 0, prior, first, n)
    for k in range(len(pressure)):
        change, jacobian, _ = _stretch(x[hyper + k])
        c[hyper + k] = change
        add(math.exp(change), walks, k * n, prior, first, n)
        total += math.log(jacobian) - change / 2
        total -= pressure[k] * math.exp(-change * numbers[POWER] / 2) / numbers[POWER]
    for k in range(n - 1, -1, -1):
        i = first + k
        diagonal = prior[i] + information[k]
        target = pull[k] + math.sqrt(diagonal) * x[i]
        if k * n < len(coupling):
            target -= dot(coupling, k * n + k + 1, c, i + 1, n - k - 1)
        c[i] = target / diagonal
        total += math.log(prior[i] / diagonal) / 2
    return total


@compiled
def whiten_gradient(
    values: Array,
    starts: Array,
    b: int,
    x: Array,
    straight: Array,
    c: Array,
    prior: Array,
    slope: Array,
) -> None:
    """Turn the ``slope`` in the entries before any ridge, ``straight``, into that in x."""
    walks, information = field(values, starts, b, WALKS), field(values, starts, b, INFORMATION)
    coupling, pressure = field(values, starts, b, COUPLING), field(values, starts, b, PRESSURE)
    numbers, n = field(values, starts, b, NUMBERS), len(information)
    hyper = int(numbers[FIRST])
    first, by_precision = hyper + len(pressure), np.zeros(n)
    for k in range(n):
        i = first + k
        diagonal = prior[i] + information[k]
        root, adjoint = math.sqrt(diagonal), slope[i] / diagonal
        if k * n < len(coupling):
            add(-adjoint, coupling, k * n + k + 1, slope, i + 1, n - k - 1)
        slope[i] = adjoint * root
        by_precision[k] = adjoint * (x[i] / (2 * root) - straight[i])
        by_precision[k] += (information[k] / (prior[i] * diagonal) - c[i] * c[i]) / 2
    for k in range(len(pressure)):
        change, jacobian, curvature = _stretch(x[hyper + k])
        by_change = math.exp(change) * dot(walks, k * n, by_precision, 0, n)
        by_change += (pressure[k] * math.exp(-change * numbers[POWER] / 2) - 1) / 2
        slope[hyper + k] = by_change * jacobian + curvature / jacobian


@compiled
def surface(values: Array, starts: Array, b: int, c: Array, eta: Array) -> None:
    """Fill in the surface at the block's bins."""
    numbers, place = field(values, starts, b, NUMBERS), field(values, starts, b, PLACE)
    left, right = field(values, starts, b, LEFT), field(values, starts, b, RIGHT)
    bin_u, bin_s = field(values, starts, b, BIN_U), field(values, starts, b, BIN_S)
    rows, columns, first = int(numbers[ROWS]), int(numbers[COLUMNS]), int(numbers[FIRST_BIN])
    count = len(left) // rows
    matrix, half = np.zeros(rows * columns), np.zeros(count * columns)
    for i in range(rows * columns):
        matrix[i] = c[int(place[i])]
    for j in range(count):
        for k in range(columns):
            half[j * columns + k] = dot(left, j * rows, matrix, k * rows, rows)
    for i in range(len(bin_u)):
        row, column = int(bin_u[i]) * columns, int(bin_s[i]) * columns
        eta[first + i] = dot(half, row, right, column, columns)


@compiled
def surface_gradient(values: Array, starts: Array, b: int, by_bin: Array, slope: Array) -> None:
    """Carry the slope in each bin's log-rate back to c."""
    numbers, place = field(values, starts, b, NUMBERS), field(values, starts, b, PLACE)
    left, right = field(values, starts, b, LEFT), field(values, starts, b, RIGHT)
    bin_u, bin_s = field(values, starts, b, BIN_U), field(values, starts, b, BIN_S)
    rows, columns, first = int(numbers[ROWS]), int(numbers[COLUMNS]), int(numbers[FIRST_BIN])
    count = len(left) // rows
    matrix, half = np.zeros(rows * columns), np.zeros(count * columns)
    for i in range(len(bin_u)):
        source, target = int(bin_s[i]) * columns, int(bin_u[i]) * columns
        add(by_bin[first + i], right, source, half, target, columns)
    for j in range(count):
        for k in range(columns):
            add(half[j * columns + k], left, j * rows, matrix, k * rows, rows)
    for i in range(rows * columns):
        slope[int(place[i])] += matrix[i]

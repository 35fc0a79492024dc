"""The map of ``smoothing.whitening.Ridge``, its Jacobian and their gradients."""

import math

import numpy as np

from .layout import (
    FIRST,
    FIRST_BIN,
    FIXED,
    NUMBERS,
    PRESSURE,
    R_BIN,
    R_CELL,
    R_DIRECTIONS,
    R_LOADS,
    R_OFFSET,
    R_ON_LINKS,
    R_TANGENT,
    R_WEIGHT,
    Array,
    add,
    compiled,
    dot,
    field,
)
from .surfaces import surface_gradient


@compiled
def _invert(matrix: Array, q: int) -> float:
    """Invert a matrix near the identity in place, without pivoting; return its log-determinant."""
    total = 0.0
    for k in range(q):
        pivot = matrix[k * q + k]
        total += math.log(pivot)
        matrix[k * q + k] = 1.0
        for j in range(q):
            matrix[k * q + j] /= pivot
        for i in range(q):
            if i != k:
                factor, matrix[i * q + k] = matrix[i * q + k], 0.0
                add(-factor, matrix, k * q, matrix, i * q, q)
    return total


@compiled
def _state(
    values: Array, starts: Array, b: int, eta: Array, moves: Array
) -> tuple[float, Array, Array, Array, Array]:
    """After ``moves`` along the directions: the log-determinant and inverse of the Jacobian, what
    is left of the equation, each link's share of its cell, and each cell's slope by direction.
    """
    bins, cells = field(values, starts, b, R_BIN), field(values, starts, b, R_CELL)
    weight, on_links = field(values, starts, b, R_WEIGHT), field(values, starts, b, R_ON_LINKS)
    loads, tangent = field(values, starts, b, R_LOADS), field(values, starts, b, R_TANGENT)
    offset, q = field(values, starts, b, R_OFFSET), len(moves)
    first = int(field(values, starts, b, NUMBERS)[FIRST_BIN])
    share, rate, slopes = np.zeros(len(bins)), np.zeros(len(loads) // q), np.zeros(len(loads))
    left, matrix = np.zeros(q), np.zeros(q * q)
    add(1.0, offset, 0, left, 0, q)
    add(1.0, offset, q, matrix, 0, q * q)
    add(1.0, moves, 0, left, 0, q)
    for i in range(len(bins)):
        here = eta[first + int(bins[i])] + dot(on_links, i * q, moves, 0, q)
        add(-here, tangent, i * q, left, 0, q)
        share[i] = weight[i] * math.exp(here)
        rate[int(cells[i])] += share[i]
    for i in range(len(bins)):
        share[i] /= rate[int(cells[i])]
        add(share[i], on_links, i * q, slopes, int(cells[i]) * q, q)
    for cell in range(len(rate)):
        add(math.log(rate[cell]), loads, cell * q, left, 0, q)
        for k in range(q):
            add(loads[cell * q + k], slopes, cell * q, matrix, k * q, q)
    return _invert(matrix, q), matrix, left, share, slopes


@compiled
def direction_count(values: Array, starts: Array, b: int) -> int:
    return len(field(values, starts, b, R_DIRECTIONS)) // len(field(values, starts, b, FIXED))


@compiled
def follow(values: Array, starts: Array, b: int, eta: Array, c: Array) -> float:
    """Move ``c`` onto the ridge by Newton's method; return the log-Jacobian, or NaN if lost."""
    directions, n = field(values, starts, b, R_DIRECTIONS), len(field(values, starts, b, FIXED))
    on_links, q = field(values, starts, b, R_ON_LINKS), len(directions) // n
    first = int(field(values, starts, b, NUMBERS)[FIRST]) + len(field(values, starts, b, PRESSURE))
    moves, step = np.zeros(q), np.zeros(q)
    for _ in range(50):
        log_determinant, inverse, left, _, _ = _state(values, starts, b, eta, moves)
        if not dot(left, 0, left, 0, q) > 1e-15:
            for k in range(q):
                add(moves[k], directions, k * n, c, first, n)
            return -log_determinant
        for k in range(q):
            step[k] = -dot(inverse, k * q, left, 0, q)
        longest = 1.0
        for i in range(0, len(on_links), q):
            change = abs(dot(on_links, i, step, 0, q))
            longest = change if change > longest else longest
        add(1 / longest, step, 0, moves, 0, q)
    return math.nan


@compiled
def follow_gradient(values: Array, starts: Array, b: int, eta: Array, slope: Array) -> None:
    """Turn ``slope`` on the ridge into that before ``follow``, with the Jacobian's own added."""
    bins, cells = field(values, starts, b, R_BIN), field(values, starts, b, R_CELL)
    on_links, loads = field(values, starts, b, R_ON_LINKS), field(values, starts, b, R_LOADS)
    directions, tangent = (
        field(values, starts, b, R_DIRECTIONS),
        field(values, starts, b, R_TANGENT),
    )
    numbers, n = field(values, starts, b, NUMBERS), len(field(values, starts, b, FIXED))
    first, q = int(numbers[FIRST]) + len(field(values, starts, b, PRESSURE)), len(directions) // n
    along, adjoint, by_bin = np.zeros(q), np.zeros(q), np.zeros(len(eta))
    _, inverse, _, share, slopes = _state(values, starts, b, eta, along)
    solved = np.zeros(len(loads))
    for i in range(len(loads)):
        solved[i] = dot(inverse, i % q * q, loads, i - i % q, q)
    for i in range(len(bins)):
        cell = int(cells[i]) * q
        change = dot(solved, cell, slopes, cell, q) - dot(solved, cell, on_links, i * q, q)
        by_bin[int(numbers[FIRST_BIN] + bins[i])] += share[i] * change
        add(share[i] * change, on_links, i * q, along, 0, q)
    for k in range(q):
        add(along[k] + dot(directions, k * n, slope, first, n), inverse, k * q, adjoint, 0, q)
    for i in range(len(bins)):
        curved = share[i] * dot(loads, int(cells[i]) * q, adjoint, 0, q)
        by_bin[int(numbers[FIRST_BIN] + bins[i])] += dot(tangent, i * q, adjoint, 0, q) - curved
    surface_gradient(values, starts, b, by_bin, slope)

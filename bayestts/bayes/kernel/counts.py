"""The Poisson log-likelihood of a block's counts, with any covariates."""

import math

import numpy as np

from .layout import (
    CASES,
    EVENTS,
    EXPECTED,
    FIRST_BIN,
    LINK_BIN,
    LINK_CELL,
    NUMBERS,
    PLACE,
    S_BINS,
    SIZES,
    STEP_CELL,
    STEP_START,
    STEP_TIME,
    UNIT,
    WEIGHT,
    Array,
    X,
    add,
    compiled,
    dot,
    field,
)


@compiled
def _people(
    values: Array, starts: Array, b: int, c: Array, rate: Array, exposure: Array, slope: Array
) -> float:
    """Fill in the cells' weighted ``exposure``, and handle all that involves the covariates."""
    shared = len(starts) - 1
    x, step_start = field(values, starts, shared, X), field(values, starts, shared, STEP_START)
    cell, time = (
        field(values, starts, shared, STEP_CELL),
        field(values, starts, shared, STEP_TIME),
    )
    cases, place = field(values, starts, b, CASES), field(values, starts, b, PLACE)
    p, length = len(cases), int(field(values, starts, shared, SIZES)[S_BINS])
    unit, first = field(values, starts, b, NUMBERS)[UNIT], len(place) - p
    beta, by_beta, cumulative = np.zeros(p), np.zeros(p), np.zeros(len(rate))
    for k in range(p):
        beta[k] = c[int(place[first + k])]
    for i in range(len(rate)):
        cumulative[i] = rate[i] + (cumulative[i - 1] if i % length else 0.0)
    for person in range(len(step_start) - 1):
        ratio, expected = unit * math.exp(dot(x, person * p, beta, 0, p)), 0.0
        for i in range(int(step_start[person]), int(step_start[person + 1])):
            exposure[int(cell[i])] += ratio * time[i]
            expected += time[i] * cumulative[int(cell[i])]
        add(-ratio * expected, x, person * p, by_beta, 0, p)
    for i in range(len(rate) - 1, 0, -1):
        exposure[i - 1] += exposure[i] if i % length else 0.0
    for k in range(p):
        slope[int(place[first + k])] += cases[k] + by_beta[k]
    return dot(cases, 0, beta, 0, p)


@compiled
def counts(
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
    bins, cells = field(values, starts, b, LINK_BIN), field(values, starts, b, LINK_CELL)
    weight, events = field(values, starts, b, WEIGHT), field(values, starts, b, EVENTS)
    first, closed = int(field(values, starts, b, NUMBERS)[FIRST_BIN]), len(bins) - len(shares)
    parts, rate, exposure = np.zeros(len(bins)), np.zeros(len(events)), np.zeros(len(events))
    for i in range(len(bins)):
        parts[i] = (weight[i] if i < closed else shares[i - closed]) * rates[first + int(bins[i])]
        rate[int(cells[i])] += parts[i]
    total = 0.0
    if len(field(values, starts, b, CASES)):
        total += _people(values, starts, b, c, rate, exposure, slope)
    else:
        add(1.0, field(values, starts, b, EXPECTED), 0, exposure, 0, len(events))
    for i in range(len(events)):
        total -= exposure[i] * rate[i]
        if events[i] > 0:
            total += events[i] * math.log(rate[i])
            exposure[i] -= events[i] / rate[i]
    for i in range(len(bins)):
        by_bin[first + int(bins[i])] -= parts[i] * exposure[int(cells[i])]
    return total

"""An open group's shares of its time at risk, which tie the causes together."""

import math

import numpy as np

from .layout import (
    BIN_U,
    FIRST_BIN,
    NUMBERS,
    OPEN_AGES,
    OPEN_X,
    PLACE,
    S_BINS,
    SIZES,
    UNIT,
    WAITING,
    WIDTH,
    Array,
    add,
    compiled,
    dot,
    field,
)


@compiled
def _open_cause(
    values: Array, starts: Array, b: int, c: Array, rates: Array, ratio: Array, clock: Array
) -> int:
    """One cause inside the open group: fill in its people's ``ratio`` (s) and the baseline's
    cumulative hazard since entry, ``clock`` (ages, s). Returns where the group's rates start.
    """
    shared = len(starts) - 1
    waiting, x = field(values, starts, shared, WAITING), field(values, starts, shared, OPEN_X)
    numbers, place = field(values, starts, b, NUMBERS), field(values, starts, b, PLACE)
    width, length = field(values, starts, shared, SIZES)[WIDTH], len(waiting)
    first = int(numbers[FIRST_BIN]) + len(field(values, starts, b, BIN_U)) - len(clock)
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
            clock[i] = -dot(waiting, 0, rates, first + i, length)
    return first


@compiled
def fill_shares(
    values: Array, starts: Array, c: Array, rates: Array, shares: Array, within: Array
) -> None:
    """Fill in ``exposure_shares``. The last surface is that of the entrants."""
    sizes = field(values, starts, len(starts) - 1, SIZES)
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


@compiled
def shares_gradient(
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
    sizes, waiting = field(values, starts, shared, SIZES), field(values, starts, shared, WAITING)
    x, ages, length = field(values, starts, shared, OPEN_X), int(sizes[OPEN_AGES]), len(waiting)
    by_share, ratio, clock = np.zeros(len(shares)), np.zeros(length), np.zeros(len(shares))
    for b in range(shared - 1):
        first = int(field(values, starts, b + 1, NUMBERS)[FIRST_BIN]) - len(shares)
        add(1.0, by_bin, first, by_share, 0, len(shares))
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
        place, p = field(values, starts, b, PLACE), len(x) // length
        for j in range(ages):
            later = whole = dot(by_share, j * length, ratio, 0, length)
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

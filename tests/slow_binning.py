"""Binning by the definition, a person and a bin at a time, and awkward simulated cohorts."""

from fractions import Fraction
from itertools import pairwise

import numpy as np
import pandas as pd

ROLES = {"u": "age", "s": "years", "event": "status", "censored": "alive", "rounding": "exact"}
CAUSES = ["a", "b", "c"]


def exact(value):
    """The fraction that a float stands for, so that the reference has no rounding of its own."""
    return Fraction(float(value)).limit_denominator(10**6)


def edges(limits, width):
    low, high, step = exact(limits[0]), exact(limits[1]), exact(width)
    return [low + k * step for k in range(int(-((low - high) // step)) + 1)]


def slow_bins(frame, width, u_range, s_range):
    """Events (cause, u, s), exposure (u, s) and the number at risk just after each s edge."""
    u_edges, s_edges = edges(u_range, width[0]), edges(s_range, width[1])
    top, end = exact(u_range[1]), exact(s_range[1])
    shape = len(u_edges) - 1, len(s_edges) - 1
    events, exposure, at_risk = np.zeros((len(CAUSES), *shape)), np.zeros(shape), np.zeros(shape)
    for person in frame.itertuples():
        u, entry, exit = exact(person.age), exact(person.entry), exact(person.years)
        if not u_edges[0] <= u <= top:
            continue
        row = max(j for j in range(shape[0]) if u_edges[j] <= u)
        died = person.status != "alive"
        for k, (a, b) in enumerate(pairwise(s_edges)):
            exposure[row, k] += person.count * float(max(min(exit, b, end) - max(entry, a), 0))
            instant = died and exit == a == 0
            exposure[row, k] += person.count * instant * float(b) / 2  # half of the first bin
            at_risk[row, k] += person.count * (entry <= a < exit or instant)
            if instant or (died and entry < exit and a < exit <= min(b, end)):
                events[CAUSES.index(person.status), row, k] += person.count
    return events, exposure, at_risk


def awkward_cohort(seed, n=150):
    """Times in tenths, months or thousandths: many on an edge, at 0 or equal to the entry."""
    rng = np.random.default_rng(seed)
    unit = rng.choice([10, 12, 1000])
    exit = rng.integers(0, 6 * unit, n) * (rng.random(n) > 0.05)
    entry = np.minimum(rng.integers(0, 4 * unit, n), exit) * (rng.random(n) < 0.4)
    first = rng.integers(0, exit + 1)
    return pd.DataFrame(
        {
            "age": rng.integers(50 * unit, 62 * unit, n) / unit,
            "years": first / unit + (exit - first) / unit,  # rounded as 0.1 + 0.2 is
            "entry": entry / unit,
            "status": rng.choice([*CAUSES, "alive"], n),
            "count": rng.integers(0, 4, n),
            "arm": rng.choice(["x", "y"], n),
            "site": rng.integers(1, 3, n),
        }
    )


def assert_same_data(first, second, report=True):
    for name in ("events", "exposure"):
        one, other = getattr(first, name), getattr(second, name)
        assert one.dims == other.dims
        np.testing.assert_allclose(one, other, rtol=1e-9, atol=1e-9)
        for dim in one.dims:
            assert one[dim].values.tolist() == other[dim].values.tolist()
    if report:
        pd.testing.assert_frame_equal(first.report, second.report)

"""Data that several test files share."""

from functools import cache

import numpy as np

import bayestts as bt

COLON = {"s": "days_after", "event": "died", "s_range": (0, 2730)}


@cache
def colon():
    frame = bt.datasets.colon_recurrence()
    return bt.prepare(frame, u="recurrence_day", width=(30, 30), u_range=(0, 2310), **COLON)


def mgus2(frame=None, **changes):
    how = {"u": "age", "s": "years", "event": "outcome", "censored": "censored", "width": (1, 1)}
    how |= {"u_range": (24, 97), "s_range": (0, 36), "causes": ["progression", "death"]}
    return bt.prepare(bt.datasets.mgus2() if frame is None else frame, **how | changes)


@cache
def women(n=3000, seed=1):
    """A simulated registry, with a covariate that has no effect and times of late entry."""
    frame = bt.simulate.registry(n, random_seed=seed)
    rng = np.random.default_rng(seed)
    frame["x"], frame["treated"] = rng.normal(2, 3, n), rng.integers(2, size=n)
    return frame.assign(entry=frame["years"].clip(upper=2) * rng.random(n) * (rng.random(n) < 0.4))


def registry(frame, **changes):
    how = {"u": "age", "s": "years", "event": "outcome", "censored": "alive", "width": (2, 1.5)}
    return bt.prepare(frame, **how | {"u_range": (50, 100), "s_range": (0, 10.5)} | changes)

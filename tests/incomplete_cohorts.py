"""Simulated cohorts whose events are seen only at visits, or lose their cause."""

import numpy as np
import pandas as pd

ROLES = {"s": ("left", "right"), "event": "outcome", "censored": "alive", "unknown": "?"}
GRID = {"u": "age", "width": (10, 1), "u_range": (50, 90), "s_range": (0, 8)}


def exact_cohort(n, seed=0):
    """Two Weibull causes, which depend on age, treatment and a score."""
    rng = np.random.default_rng(seed)
    age, treated, score = rng.uniform(50, 90, n), rng.integers(2, size=n), rng.normal(size=n)
    rates = 0.1 * np.exp(0.3 * score - 0.5 * treated), 0.02 * np.exp(0.04 * (age - 70))
    times = (rng.exponential(size=(2, n)) / rates) ** np.array([[1 / 0.9], [1 / 1.4]])
    outcome = np.where(
        times.min(axis=0) > 8, "alive", np.array(["cancer", "other"])[times.argmin(0)]
    )
    people = {"age": age, "treated": treated, "score": score, "clinic": rng.integers(5, size=n)}
    return pd.DataFrame(people | {"s": np.minimum(times.min(axis=0), 8), "outcome": outcome})


def coarsened(frame, gaps=(1, 3), exact=0.0, unknown=0.0, seed=0):
    """With visits these ``gaps`` apart; but a share of the times are ``exact``. The same share
    of each cause becomes ``unknown``.
    """
    rng, n = np.random.default_rng([seed, 1]), len(frame)
    visits = np.minimum(np.cumsum(rng.uniform(*gaps, (n, int(8 / gaps[0]) + 1)), axis=1), 8)
    visits, s = np.column_stack([np.zeros(n), visits]), frame.s.to_numpy()
    after, died = (visits < s[:, None]).sum(axis=1), frame.outcome != "alive"
    timed = died & (rng.random(n) >= exact)
    rank = frame.groupby("outcome").cumcount()
    hidden = died & ((rank + 1) * unknown // 1 > rank * unknown // 1)
    return frame.assign(
        left=np.where(timed, visits[range(n), after - 1], s),
        right=np.where(timed, visits[range(n), after], s),
        outcome=frame.outcome.mask(hidden, "?"),
    )


def mixed_cohort(n, seed=0):
    """Every kind of event, with late entry and weights."""
    rng, frame = np.random.default_rng([seed, 2]), exact_cohort(n, seed)
    frame = coarsened(frame, exact=0.3, unknown=0.3, seed=seed)
    entry = frame.left * rng.choice([0, 0.5, 1], n, p=[0.8, 0.1, 0.1]) * (frame.left < frame.right)
    return frame.assign(entry=entry, count=rng.integers(1, 3, n))

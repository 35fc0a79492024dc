"""Simulated cohorts for the studies of intervals and unknown causes."""

import numpy as np
import pandas as pd

import bayestts as bt

END = 10
HAZARDS = {
    "cancer": lambda u, s: (0.02 + 0.06 * s * np.exp(-s / 2.5)) * np.exp(0.01 * (u - 70)),
    "other": lambda u, s: 0.025 * np.exp(0.08 * (u + s - 70)),
}
EXACT = {"u": "u", "s": "s", "event": "event", "censored": "censored"}
DESIGNS = "irregular visits", "visits every 2 years", "one visit", "unknown causes"


def cohort(n: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng([24, seed])
    people = bt.simulate.cohort(HAZARDS, rng.uniform(50, 90, n), follow_up=END, random_seed=rng)
    return people.assign(x=rng.normal(size=n), arm=rng.integers(2, size=n))


def at_visits(people: pd.DataFrame, visits: np.ndarray) -> pd.DataFrame:
    """``visits`` (person, visit) increase. Nothing is seen after the last, or after censoring."""
    s, ended = people["s"].to_numpy()[:, None], (people["event"] != "censored").to_numpy()
    right = np.where(visits >= s, visits, np.inf).min(axis=1)
    before = np.where(ended[:, None], visits < s, visits <= s)
    left, seen = np.where(before, visits, 0).max(axis=1), ended & np.isfinite(right)
    status = people["event"].astype(str).where(seen, "censored")
    return people.assign(left=left, right=np.where(seen, right, np.inf), event=status)


def observed(people: pd.DataFrame, design: str, seed: int) -> bt.LexisData:
    rng, n = np.random.default_rng([25, seed]), len(people)
    if design == "unknown causes":  # 30% of them, and more among the old
        lost = (rng.random(n) < (people["u"] - 40) / 115) & (people["event"] != "censored")
        status = people["event"].astype(str).mask(lost, "unknown")
        return bt.prepare(people.assign(event=status), **EXACT, unknown="unknown")
    visits = {
        "irregular visits": 2 + np.cumsum(rng.uniform(1, 3.5, (n, 9)) * (np.arange(9) > 0), axis=1),
        "visits every 2 years": np.tile(np.arange(2, END + 1, 2), (n, 1)),
        "one visit": rng.uniform(0, END, (n, 1)),
    }[design]
    seen = at_visits(people, np.where(visits <= END, visits, np.nan))
    return bt.prepare(seen, **EXACT | {"s": ("left", "right")})


def true_cif(u: np.ndarray, s: np.ndarray) -> np.ndarray:
    """(cause, u, s)."""
    step = 0.002
    hazards = np.array([f(u[:, None], np.arange(step / 2, END, step)) for f in HAZARDS.values()])
    cumulative = np.cumsum(total := hazards.sum(axis=0), axis=-1) - total / 2
    cif = np.cumsum(hazards * np.exp(-step * cumulative), axis=-1) * step
    return cif[..., np.rint(s / step).astype(int) - 1]

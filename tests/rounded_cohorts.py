"""Simulated cohorts with constant hazards, a share that goes at once, and rounded times."""

import numpy as np
import pandas as pd

ROLES = {"s": "years", "event": "cause"}
ROUND = {"up": np.ceil, "down": np.floor, "nearest": np.rint, "exact": np.asarray}
# The two causes' hazards at 70 and untreated; and the log hazard ratios, which they share.
RATES, BY_AGE, BY_TREATMENT = np.array([0.2, 0.1]), 0.02, np.log(2)


def hazard_ratios(frame):
    return np.exp(
        BY_AGE * (frame["age"].to_numpy() - 70) + BY_TREATMENT * frame["treated"].to_numpy()
    )


def cohort(n=4000, at_once=0.0, seed=0, end=5):
    """With exact times. ``at_once`` is the share at time 0 where the hazard ratio is 1."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"age": rng.uniform(50, 90, n), "treated": rng.integers(2, size=n)})
    spent = rng.exponential(size=n) / hazard_ratios(frame) + np.log1p(-at_once)
    time, follow_up = (
        np.maximum(spent, 0) / RATES.sum(),
        np.minimum(rng.uniform(0, 4 * end, n), end),
    )
    cause = 1 + (rng.random(n) > RATES[0] / RATES.sum())
    return frame.assign(years=np.minimum(time, follow_up), cause=cause * (time < follow_up))


def rounded(frame, how, step=1.0, columns=("years",)):
    return frame.assign(**{x: step * ROUND[how](np.round(frame[x] / step, 9)) for x in columns})


def true_cif(frame, s, at_once=0.0):
    """The people's average, over (cause, s)."""
    spent = np.outer(hazard_ratios(frame), RATES.sum() * np.asarray(s) - np.log1p(-at_once))
    return np.outer(RATES / RATES.sum(), -np.expm1(-spent).mean(axis=0))

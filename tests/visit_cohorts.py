"""Simulated illness-death cohorts with constant hazards, whose illness is found only at visits."""

import numpy as np
import pandas as pd

import bayestts as bt

ROLES = {"id": "id", "entry": "start", "s": "stop", "event": "event", "censored": "censored"}
AT_VISITS = {"ill": ("last_well", "first_ill", "found"), "dead": ("years", "died")}
END = 10
FALLING_ILL, DYING_WELL, DYING_ILL = 0.1, 0.05, 0.4
# The log hazard ratio of x for falling ill.
EFFECT = 0.5


def people(n, seed=0):
    """Visits are 1 to 3 years apart, and end for good with a chance of a tenth after each."""
    rng = np.random.default_rng([7, seed])
    x = rng.integers(2, size=n)
    onset = rng.exponential(1 / (FALLING_ILL * np.exp(EFFECT * x)))
    death = rng.exponential(1 / DYING_WELL, n)
    is_ill = onset < death
    death = np.where(is_ill, onset + rng.exponential(1 / DYING_ILL, n), death)
    onset = np.where(is_ill, onset, np.inf)
    years = np.minimum(death, END)
    visits = np.cumsum(rng.uniform(1, 3, (n, 10)), axis=1)
    is_made = (np.arange(10) < rng.geometric(0.1, (n, 1))) & (visits < years[:, None])
    finds = is_made & (visits >= onset[:, None])
    columns = {
        "age": rng.uniform(60, 80, n),
        "x": x,
        "onset": np.where(onset < years, onset, np.nan),
        "last_well": np.where(is_made & ~finds, visits, 0).max(axis=1),
        "first_ill": np.fmin.reduce(np.where(finds, visits, np.nan), axis=1),
        "found": finds.any(axis=1),
        "years": years,
        "died": death < END,
    }
    return pd.DataFrame(columns)


def rows(frame):
    return bt.stays(frame, AT_VISITS, final="dead")


def model(frame, **options):
    return bt.MultiStateModel(rows(frame), **ROLES, initial="well", **{"segments": 3} | options)


def ever_ill(x, s):
    rate = FALLING_ILL * np.exp(EFFECT * x)
    return rate / (rate + DYING_WELL) * -np.expm1(-(rate + DYING_WELL) * np.asarray(s))

"""Cohorts with several states, and small fits of them that several test files share."""

from functools import cache

import numpy as np
import pandas as pd

import bayestts as bt

ROLES = {"id": "id", "entry": "start", "s": "stop", "event": "event", "censored": "censored"}
COLON = {"recurrence": ("recurrence_years", "recurred"), "death": ("years", "died")}
QUICK = {"smoothing": "reml", "draws": 20, "random_seed": 1}
# From start, a, b and c: two ways lead to b, and three to the end.
NAMES = ["start", "a", "b", "end"]
RATES = np.array([[0, 0.3, 0.1, 0.05], [0, 0, 0.5, 0.2], [0, 0, 0, 0.4], [0, 0, 0, 0]])


def colon():
    return bt.stays(bt.datasets.colon(), COLON, final="death")


def markov(n=600, seed=0, rates=RATES, names=NAMES):
    """Simulated stays with constant hazards, which ``x`` multiplies. Nothing else matters."""
    rng, rows = np.random.default_rng(seed), []
    for person in range(n):
        own = {"id": person, "age": rng.integers(50, 80), "x": rng.normal()}
        own |= {"arm": rng.choice(["A", "B"]), "site": rng.integers(6)}
        state, time, end = 0, 0.0, min(rng.uniform(3, 12), 8)
        while (total := rates[state].sum()) and time < end:
            stop = min(time + rng.exponential(np.exp(-0.3 * own["x"]) / total), end)
            state = rng.choice(len(rates), p=rates[state] / total)
            event = names[state] if stop < end else "censored"
            rows.append(own | {"start": time, "stop": stop, "event": event})
            time = stop
    return pd.DataFrame(rows)


def by_hand(*people):
    """Each person is a list of (start, stop, event)."""
    rows = [(f"p{k}", *row) for k, own in enumerate(people) for row in own]
    return pd.DataFrame(rows, columns=["id", "start", "stop", "event"])


@cache
def markov_model(covariates=None, u="age"):
    ages = {"u": u, "completed_age": False} if u else {}
    return bt.MultiStateModel(markov(), **ROLES, **ages, covariates=covariates, segments=4)


@cache
def markov_fit(covariates=None, u="age", draws=20):
    return markov_model(covariates, u).fit(**QUICK | {"draws": draws})


@cache
def colon_model(covariates=None):
    ages = {"u": "age", "completed_age": True}
    return bt.MultiStateModel(colon(), **ROLES, **ages, initial="surgery", covariates=covariates)


@cache
def colon_fit(covariates=None):
    return colon_model(covariates).fit(draws=200, random_seed=1)

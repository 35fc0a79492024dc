"""A cohort that starts in two states and moves back and forth, and one whose event repeats."""

from functools import cache

import numpy as np
from state_cohorts import ROLES, markov

import bayestts as bt

SMALL = {"smoothing": "reml", "draws": 100, "random_seed": 1, "progressbar": False}


@cache
def returning():
    """Every third person is first seen at their first move, which becomes their origin."""
    rates = np.array([[0, 0.4, 0.1], [0.5, 0, 0.2], [0, 0, 0]])
    rows = markov(300, seed=2, rates=rates, names=["low", "high", "death"])
    rows["state"] = rows.groupby("id").event.shift().fillna("low")
    rows = rows[(rows.id % 3 > 0) | (rows.start > 0)].reset_index(drop=True)
    origin = rows.groupby("id").start.transform("min")
    return rows.assign(start=rows.start - origin, stop=rows.stop - origin)


@cache
def returning_model(covariates=None):
    return bt.MultiStateModel(
        returning(), **ROLES, state="state", covariates=covariates, segments=3
    )


@cache
def returning_fit(covariates=None):
    return returning_model(covariates).fit(**SMALL)


@cache
def repeating():
    return markov(150, rates=np.array([[0, 0.3], [0, 0.4]]), names=["none", "infection"])


@cache
def repeating_model():
    return bt.MultiStateModel(repeating(), **ROLES, initial="none", repeats="infection", segments=3)

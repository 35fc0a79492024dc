"""Simulated samples with weights and clusters, whose hazards in the population are known.

Each cause has a latent Weibull time. People resemble each other, and are sampled or treated, by the
normal scores behind those times. That is a Gaussian copula, so it leaves every margin as it is.
"""

import numpy as np
import pandas as pd
from scipy.special import expit, log_ndtr

import bayestts as bt

ROLES = {"u": "age", "s": "years", "event": "outcome", "censored": "censored"}
LOG_RATIO = 0.5  # of the treated, for the cause "a"
SHAPES = {"a": 0.8, "b": 1.2}


def scale(cause, age, treated, rarity=1.0):
    """The cumulative hazard at s = 1."""
    if cause == "a":
        return 0.06 / rarity * np.exp(0.03 * (age - 65) + LOG_RATIO * treated)
    return 0.02 * np.exp(0.07 * (age - 65)) + 0 * treated


def true_cif(age, s, treated, rarity=1.0):
    """By cause, as the sum over fine steps of its cumulative hazard times the survival."""
    edges = s * np.linspace(0, 1, 4001) ** 2
    cumulative = np.array([scale(k, age, treated, rarity) * edges**p for k, p in SHAPES.items()])
    survival = np.exp(-cumulative.sum(axis=0))
    return np.diff(cumulative) @ (survival[1:] + survival[:-1]) / 2


def people(rng, scores, treated, rarity=1.0):
    """Those whose latent times have these normal ``scores`` (cause, person)."""
    age = rng.uniform(50, 80, len(treated))
    times = [
        (-log_ndtr(score) / scale(cause, age, treated, rarity)) ** (1 / shape)
        for score, (cause, shape) in zip(scores, SHAPES.items(), strict=True)
    ]
    times.append(rng.uniform(4, 10, len(age)))
    outcome = np.array([*SHAPES, "censored"])[np.argmin(times, axis=0)]
    columns = {"age": age, "years": np.min(times, axis=0), "outcome": outcome}
    return pd.DataFrame(columns).assign(treated=treated)


def case_cohort(seed, size=6000, share=0.1):
    """Every case of "a", which is five times as rare here, and a ``share`` of the others."""
    rng = np.random.default_rng(seed)
    cohort = people(rng, rng.normal(size=(2, size)), rng.binomial(1, 0.4, size), rarity=5)
    chance = np.where(cohort["outcome"] == "a", 1, share)
    return cohort.assign(w=1 / chance)[rng.random(size) < chance]


def propensity(seed, size=1500):
    """The frail are more often treated. The weights are one over the chance of one's treatment."""
    rng = np.random.default_rng(seed)
    frailty, *scores = rng.normal(size=(3, size))
    scores[0] = 0.6 * frailty + 0.8 * scores[0]
    chance = expit(frailty - 0.3)
    treated = rng.binomial(1, chance)
    return people(rng, scores, treated).assign(w=1 / np.where(treated, chance, 1 - chance))


def survey(seed, clusters=100, size=1500):
    """Clusters in four strata of unequal weight. Within each, the frail are more often sampled."""
    rng = np.random.default_rng(seed)
    cluster = rng.integers(clusters, size=2 * size)
    frailty = rng.normal(size=2 * size)
    scores = 0.3 * rng.normal(size=(2, clusters))[:, cluster]
    scores[0] += 0.4 * frailty + np.sqrt(0.75) * rng.normal(size=2 * size)
    scores[1] += np.sqrt(0.91) * rng.normal(size=2 * size)
    treated = rng.binomial(1, rng.uniform(0.2, 0.7, clusters)[cluster])
    chance = 0.2 + 0.6 * expit(2 * frailty)
    frame = people(rng, scores, treated).assign(site=cluster, region=cluster % 4)
    return frame.assign(w=100 * (1 + frame["region"] / 2) / chance)[rng.random(2 * size) < chance]


SURVEY = {"sampling_weights": "w", "cluster": "site", "strata": "region"}


def prepared(frame, **options):
    design = SURVEY if "site" in frame else {"sampling_weights": "w"}
    return bt.prepare(frame, **(ROLES | design | options))

"""Ordinary cohorts whose posteriors are far from a Gaussian. All but two are simulated."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from _studies import r_data

import bayestts as bt


class Case(NamedTuple):
    """``people`` have the columns u, s and event, where 0 is censoring, and any of b and x."""

    people: pd.DataFrame
    model: bt.HazardModel


def cohort(
    n: int, hazard: float, seed: int, *, cluster: int = 0, sd: float = 1.0, background: bool = False
) -> pd.DataFrame:
    """Five years of a constant ``hazard`` times exp(0.4 b + 0.3 x + 0.02 (u - 70) + frailty)."""
    rng = np.random.default_rng([20, seed])
    b, x, u = rng.integers(0, 2, n), rng.normal(size=n), rng.uniform(50, 90, n)
    g = np.arange(n) // (cluster or n)
    frailty = rng.normal(0, sd, g[-1] + 1)[g] * bool(cluster)
    own = hazard * np.exp(0.4 * b + 0.3 * x + 0.02 * (u - 70) + frailty)
    rate = 0.035 * np.exp(0.06 * (u - 70) + rng.normal(0, 0.3, n)) * background
    time, end = rng.exponential(1 / (own + rate)), rng.uniform(3, 5, n)
    columns = {"u": u, "b": b, "x": x, "g": g, "rate": rate, "hazard": own}
    return pd.DataFrame(columns | {"s": np.minimum(time, end), "event": (time < end) * 1})


def case(people: pd.DataFrame, scales: int, covariates: str | None = None, **how: Any) -> Case:
    pooling = "partial" if "by" in how else "none"
    if "rate" in people and people["rate"].any():
        how["background"] = "rate"
    data = bt.prepare(people, u="u" if scales == 2 else None, s="s", event="event", **how)
    return Case(people, bt.HazardModel(data, covariates=covariates, pooling=pooling))


def simulated(
    n: int, hazard: float, scales: int, covariates: str | None = None, *, seed: int = 0, **how: Any
) -> Case:
    own = {name: how.pop(name) for name in ("cluster", "sd", "background") if name in how}
    return case(cohort(n, hazard, seed, **own), scales, covariates, **how)


def separated(scales: int, seed: int = 0) -> Case:
    """One in twelve has b = 1, and none of those had the event."""
    people = cohort(400, 0.05, seed)
    people["b"] = (people.index % 12 == 0) * 1
    people.loc[people["b"] == 1, "event"] = 0
    return case(people, scales, "b")


def pooled(scales: int, background: bool = False, seed: int = 0) -> Case:
    people = cohort(1500 if background else 500, 0.02, seed, background=background)
    people["group"] = np.searchsorted([0.05, 0.15, 0.4], people.index / len(people))
    return case(people, scales, by="group")


def retinopathy(seed: int = 0) -> Case:
    x = r_data("survival", "retinopathy")
    people = pd.DataFrame({"s": x.futime / 12, "event": x.status, "b": x.trt, "g": x.id})
    return case(people.assign(x=(x.risk - 10) / 1.5), 1, "b + x + (1 | g)")


def kidney(seed: int = 0) -> Case:
    x = r_data("survival", "kidney")
    people = pd.DataFrame({"s": x.time / 100, "event": x.status, "b": x.sex - 1, "g": x.id})
    return case(people, 1, "b + (1 | g)")


excess = partial(simulated, background=True)
# Each takes a ``seed``.
CASES: dict[str, Callable[..., Case]] = {
    "few events": partial(simulated, 150, 0.012, 1, "b"),
    "few events, tv()": partial(simulated, 200, 0.02, 1, "tv(b)"),
    "few events, two scales": partial(simulated, 300, 0.012, 2),
    "few events, s(), two scales": partial(simulated, 300, 0.02, 2, "s(x)"),
    "separation": partial(separated, 1),
    "separation, two scales": partial(separated, 2),
    "pairs": partial(simulated, 300, 0.1, 1, "b + (1 | g)", cluster=2),
    "pairs, two scales": partial(simulated, 400, 0.1, 2, "(1 | g)", cluster=2),
    "clusters of 4": partial(simulated, 600, 0.05, 1, "b + (1 | g)", cluster=4, sd=0.7),
    "clusters of 10, two scales": partial(simulated, 1000, 0.04, 2, "(1 | g)", cluster=10, sd=0.5),
    "retinopathy": retinopathy,
    "kidney": kidney,
    "small excess": partial(excess, 2000, 0.006, 1, "b"),
    "small excess, s()": partial(excess, 2000, 0.02, 1, "s(x)"),
    "small excess, tv()": partial(excess, 2000, 0.015, 1, "tv(b)"),
    "small excess, (1 | g)": partial(excess, 2000, 0.015, 1, "(1 | g)", cluster=100, sd=0.5),
    "small excess, two scales": partial(excess, 3000, 0.01, 2),
    "small excess, tv(), two scales": partial(excess, 2000, 0.02, 2, "tv(b)"),
    "vanishing excess": partial(excess, 2000, 1e-6, 1, "b"),
    "vanishing excess, s()": partial(excess, 2000, 1e-6, 1, "s(x)"),
    "vanishing excess, tv()": partial(excess, 2000, 1e-6, 1, "tv(b)"),
    "vanishing excess, (1 | g)": partial(excess, 2000, 1e-6, 1, "(1 | g)", cluster=100),
    "vanishing excess, two scales": partial(excess, 3000, 1e-6, 2),
    "pooling": partial(pooled, 1),
    "pooling, two scales": partial(pooled, 2),
    "open group": partial(simulated, 600, 0.03, 2, open_group=(80, 90), width=(2, 0.25)),
}


def answers(fit: bt.HazardFit, case: Case) -> dict[str, np.ndarray]:
    """Risks and log hazard ratios, each as (estimate, sd, lower and upper; point)."""
    people, times = case.people, [0.5, 1.5, 3]
    u = [60, 72, 85] if "u" in fit.data.exposure.dims else None
    used = [name for name in "bx" if name in fit._fitted.formulas.needed]
    base = dict.fromkeys(used, 0)
    found = {
        "cohort's risk": fit.standardize(people.drop(columns="group", errors="ignore"), s=times),
        "risk": fit.cif(u, times, covariates=base if fit._fitted.formulas else None),
    }
    for name in used:
        sides = base | {name: 1}, base
        found[name] = fit.contrast("log_hazard", *sides, u=u and u[1], s=times)
    return {name: x.to_dataarray().values.reshape(4, -1) for name, x in found.items()}

"""Cohorts with several states, and small fits of them that several test files share."""

from dataclasses import replace
from functools import cache
from itertools import repeat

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


# Well and ill, back and forth, and dead from either.
BACK_AND_FORTH = np.array([[0, 0.5, 0.05], [1.0, 0, 0.3], [0, 0, 0]])
WITH_STATE = ROLES | {"state": "from"}


def returning(n=500, seed=0, rates=BACK_AND_FORTH, ill_at_start=0.4, frailty=0.0):
    """Simulated stays with constant hazards and returns. A gamma frailty with the variance
    ``frailty`` multiplies each person's hazards of falling ill.
    """
    rng = np.random.default_rng(seed)
    names = np.array(["well", "ill", "dead", "censored"])
    people = pd.DataFrame({"id": range(n), "age": rng.uniform(50, 80, n), "x": rng.normal(size=n)})
    end = rng.uniform(3, 12, n).clip(max=8)
    hazards = np.tile(rates, (n, 1, 1))
    if frailty:
        hazards[:, :, 1] *= rng.gamma(1 / frailty, frailty, (n, 1))
    state = (rng.random(n) < ill_at_start).astype(int)
    time = np.zeros(n)
    who = np.arange(n)
    rows = []
    while len(who):
        with np.errstate(divide="ignore"):
            waits = rng.exponential(size=(len(who), 3)) / hazards[who, state[who]]
        stop = np.minimum(time[who] + waits.min(axis=1), end[who])
        to = np.where(stop < end[who], waits.argmin(axis=1), 3)
        stays = {"from": names[state[who]], "start": time[who], "stop": stop, "event": names[to]}
        rows.append(people.iloc[who].assign(**stays))
        state[who] = to
        time[who] = stop
        who = who[to < 2]
    return pd.concat(rows).sort_values(["id", "start"]).reset_index(drop=True)


def skewed(seed):
    """Simulated illness and death, with times of entry and stays of random skewness. In half of
    the cohorts people also recover, and in a third some moves come at once.
    """
    rng = np.random.default_rng(seed)
    n = rng.choice([300, 1000, 3000])
    median_well, median_ill = np.exp(rng.uniform(np.log(0.03), np.log(4), 2))
    sd_well, sd_ill = rng.uniform(0.4, 2, 2)
    power = rng.uniform(-0.3, 0.8)  # of the time of entry, in the length of a stay
    recovering = 0.6 * (seed % 2)
    at_once = 0.25 * (seed % 3 == 0)
    rows = []
    for person, end in enumerate(rng.uniform(4, 15, n)):
        time = 0.0
        event = "start"
        while event not in ("dead", "censored"):
            if event == "start":
                waits = {"ill": rng.lognormal(np.log(median_well), sd_well)}
                waits["dead"] = rng.exponential(20)
            else:
                median = median_ill * (time / median_well + 0.1) ** power
                to = "start" if rng.random() < recovering else "dead"
                waits = {to: rng.lognormal(np.log(median), sd_ill)}
            event = min(waits, key=waits.get)
            may_be_at_once = event == "dead" if "ill" not in waits else time == 0
            is_at_once = may_be_at_once and event != "start" and rng.random() < at_once
            stop = time + waits[event] * (not is_at_once)
            event = event if stop < end else "censored"
            rows.append((person, time, min(stop, end), event))
            time = stop
    return pd.DataFrame(rows, columns=["id", "start", "stop", "event"])


def with_estimates(fit, change):
    """The fit with ``change(model's position, cause's label, estimate)`` for each move."""
    parts = []
    for position, part in enumerate(fit._fitted.parts):
        (solution,) = part.solutions
        pairs = zip(part.table.causes, solution.estimates, strict=True)
        estimates = [change(position, cause, estimate) for cause, estimate in pairs]
        parts.append(replace(part, solutions=[replace(solution, estimates=estimates)]))
    return bt.MultiStateFit(replace(fit._fitted, parts=tuple(parts)))


def at_centre(fit):
    """The fit with its estimates at the central coefficients, and never means of draws."""
    return with_estimates(fit, lambda _, __, e: replace(e, extra_draws=None, extra_log_rho=None))


def slow_occupation(fit, times, steps=1500):
    """The probabilities (state, time) under a fit's central hazards, without u or covariates.

    Those who move in one of many short steps all do so at its middle, and are followed from there
    on their own fine grid. This shares nothing with the package's flow but the splines.
    """
    fitted = fit._fitted
    fine = np.union1d(np.linspace(0, 1, steps // 2), np.geomspace(1e-6, 1, steps // 2))
    models = [model for exits in fitted.exits for model in exits.hazards.log_hazards]
    jumps = [model.surface.s.peak or 0 for model in models]
    edges = np.unique([*fine * max(times), *times, *jumps])
    middles = (edges[1:] + edges[:-1]) / 2

    def left_by_edges(exits, entries):
        """(cause, entry, edge)."""
        is_markov = exits.role.clock == "origin"
        u = np.zeros(1) if is_markov else entries
        surfaces = [estimate.central_surface(u, middles) for estimate in exits.hazards.estimates[0]]
        hazards = np.exp(surfaces) * np.diff(edges)
        if is_markov:
            after_entry = np.diff(np.maximum(edges, entries[:, None]), axis=1) / np.diff(edges)
            hazards = hazards * after_entry
        total = hazards.sum(axis=0) + 1e-300
        survival = np.exp(-np.cumsum(np.insert(total, 0, 0, axis=-1), axis=-1))
        cifs = np.cumsum(np.insert(hazards / total * -np.diff(survival), 0, 0, axis=-1), axis=-1)
        if is_markov:
            return cifs
        stays = edges - entries[:, None]
        return np.array([list(map(np.interp, stays, repeat(edges), cif)) for cif in cifs])

    count = len(fitted.states)
    direct = np.zeros((count, len(edges)))
    occupation = np.zeros((count, len(edges)))
    later = {exits.state: exits for exits in fitted.exits}
    for state, exits in {exits.state: exits for exits in fitted.exits[::-1]}.items():
        moved = fitted.start.shares[state] * left_by_edges(exits, np.zeros(1))[:, 0]
        direct[list(exits.to)] += moved
        occupation[state] += fitted.start.shares[state] - moved.sum(axis=0)
    tables = {state: left_by_edges(exits, middles) for state, exits in later.items()}
    entered = direct.copy()
    for step in range(len(middles)):
        within = np.zeros((count, count))
        for state, table in tables.items():
            within[list(later[state].to), state] = table[:, step, step + 1]
        entrants = np.linalg.solve(np.eye(count) - within, entered[:, step + 1] - entered[:, step])
        for state, table in tables.items():
            entered[list(later[state].to)] += entrants[state] * table[:, step]
            occupation[state] -= entrants[state] * table[:, step].sum(axis=0)
    return (occupation + entered)[:, np.searchsorted(edges, times)]

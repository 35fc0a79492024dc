"""Simulated illness and death. The hazard after a recurrence depends both on when it came and on
the time since, so that neither the Markov nor the clock-reset model holds.
"""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.integrate import cumulative_trapezoid

import bayestts as bt

ROLES = {"id": "id", "entry": "start", "s": "stop", "event": "event", "censored": "censored"}
END, STATES = 10, ["well", "recurrence", "death"]
FIRST = {
    "recurrence": lambda u, s: 0.06 + 0.25 * s * np.exp(-0.8 * s - 0.01 * (u - 65)),
    "death": lambda u, s: 0.02 * np.exp(0.07 * (u + s - 65)),
}
LATER = {"death": lambda v, d: (0.12 + 0.6 * np.exp(-0.5 * v)) * (0.5 + 1.5 * np.exp(-d))}
PER_YEAR_OF_AGE = 0.02
BETA = {"arm": -0.4, "x": 0.3}


def cohort(n: int, seed: int, effects: bool = False) -> pd.DataFrame:
    """Rows of stays, with two covariates that have ``effects`` or none."""
    rng = np.random.default_rng(seed)
    ages, ends = rng.uniform(45, 85, n), rng.uniform(4, 1.2 * END, n).clip(max=END)
    people = pd.DataFrame({"arm": rng.integers(2, size=n), "x": rng.normal(size=n)})
    beta = BETA if effects else {}
    first = bt.simulate.cohort(
        FIRST, ages, follow_up=ends, covariates=people, beta={"recurrence": beta}, random_seed=rng
    )
    ill = (first["event"] == "recurrence").to_numpy()
    later = bt.simulate.cohort(
        LATER,
        first["s"][ill],
        follow_up=(ends - first["s"])[ill],
        covariates=people.assign(older=ages - 65)[ill],
        beta={"death": beta | {"older": PER_YEAR_OF_AGE}},
        random_seed=rng,
    ).set_axis(first.index[ill])
    wide = people.assign(
        age=ages, first=first["s"], ill=ill, last=first["s"].add(later["s"], fill_value=0)
    )
    wide["died"] = later["event"].combine_first(first["event"]) == "death"
    return bt.stays(
        wide, {"recurrence": ("first", "ill"), "death": ("last", "died")}, final="death"
    )


def truth(u: np.ndarray, s: np.ndarray, since: float | None = None) -> xr.Dataset:
    """The three quantities without effects, by the trapezoid rule in steps of 0.01.

    With ``since``, for someone who has been ill since then, and is alive at the first of ``s``.
    """
    t, found = np.linspace(0, END, 100 * END + 1), []
    for age in u:
        rates = {name: hazard(age, t) for name, hazard in FIRST.items()}
        well = np.exp(-cumulative_trapezoid(sum(rates.values()), t, initial=0))
        later = LATER["death"](t[:, None], t) * np.exp(PER_YEAR_OF_AGE * (age - 65))
        staying = np.exp(-cumulative_trapezoid(later, t, initial=0))
        entering = well * rates["recurrence"]
        entered = cumulative_trapezoid(entering, t, initial=0)
        ill = [
            np.trapezoid(entering[: k + 1] * staying[range(k + 1), range(k, -1, -1)], dx=0.01)
            for k in range(len(t))
        ]
        if since is not None:
            alive = np.interp(t - since, t, staying[round(100 * since)])
            well, ill = 0 * t, np.minimum(alive / np.interp(s[0], t, alive), 1)
        now = np.array([well, ill, 1 - well - ill])
        ever = np.array([1 + 0 * t, entered, now[2]])
        found.append([now, cumulative_trapezoid(now, t, initial=0), ever])
    values = np.moveaxis(found, 0, 2)[..., np.rint(100 * s).astype(int)]
    names, coords = (
        ("occupation", "time_in_state", "ever_entered"),
        {"state": STATES, "u": u, "s": s},
    )
    return xr.Dataset({k: ([*coords], x) for k, x in zip(names, values, strict=True)}, coords)

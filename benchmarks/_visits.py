"""Simulated cohorts in which an illness is found only at visits, and death is known exactly."""

import numpy as np
import pandas as pd

import bayestts as bt

END = 12
ROLES = {"id": "id", "entry": "start", "s": "stop", "event": "event", "censored": "censored"}
AT_VISITS = {"ill": ("last_well", "first_ill", "found"), "dead": ("years", "died")}
EXACT = {"ill": "onset", "dead": ("years", "died")}
# The times are drawn on steps of this many years, within which the hazards are constant.
STEP = 0.02


def falling_ill(age: np.ndarray, s: np.ndarray) -> np.ndarray:
    return 0.045 * np.exp(0.05 * (age + s - 70))


def dying_well(age: np.ndarray, s: np.ndarray) -> np.ndarray:
    return 0.025 * np.exp(0.08 * (age + s - 70))


def dying_ill(age: np.ndarray, onset: np.ndarray, since: np.ndarray) -> np.ndarray:
    """Neither Markov nor clock-reset: it depends on the onset, and on the time since."""
    return 0.12 * np.exp(0.04 * (age - 70) + 0.06 * onset) * (1 + 0.9 * -np.expm1(-since / 3))


def _first_time(hazards: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """From ``hazards`` (person, step); infinite beyond the steps."""
    cumulative = np.cumsum(hazards, axis=1) * STEP
    steps_passed = (cumulative < rng.exponential(size=(len(hazards), 1))).sum(axis=1)
    times = (steps_passed + rng.random(len(hazards))) * STEP
    return np.where(steps_passed < hazards.shape[1], times, np.inf)


def cohort(n: int, seed: int) -> pd.DataFrame:
    """Visits are 1.5 to 3.5 years apart, and after each a tenth of the people never come again."""
    rng = np.random.default_rng([38, seed])
    age = rng.uniform(60, 80, n)
    midpoints = np.arange(STEP / 2, END, STEP)
    onset = _first_time(falling_ill(age[:, None], midpoints), rng)
    death = _first_time(dying_well(age[:, None], midpoints), rng)
    is_ill = onset < death
    after_onset = _first_time(
        dying_ill(age[:, None], np.minimum(onset, END)[:, None], midpoints), rng
    )
    death = np.where(is_ill, onset + after_onset, death)
    onset = np.where(is_ill, onset, np.inf)
    years = np.minimum(death, END)

    visits = np.cumsum(rng.uniform(1.5, 3.5, (n, 8)), axis=1)
    is_made = (np.arange(8) < rng.geometric(0.1, (n, 1))) & (visits < years[:, None])
    first_ill = np.where(is_made & (visits >= onset[:, None]), visits, np.inf).min(axis=1)
    return pd.DataFrame(
        {
            "age": age,
            "x": rng.normal(size=n),
            "last_well": np.where(is_made & (visits < onset[:, None]), visits, 0).max(axis=1),
            "first_ill": first_ill,
            "found": np.isfinite(first_ill),
            "onset": onset,
            "years": years,
            "died": death < END,
        }
    )


def model(people: pd.DataFrame, times: dict, **options: object) -> bt.MultiStateModel:
    rows = bt.stays(people, times, final="dead")
    return bt.MultiStateModel(rows, **ROLES, u="age", initial="well", **options)


def truth(ages: np.ndarray, s: np.ndarray) -> dict[str, np.ndarray]:
    """The probabilities (age, s) of being ill, of being dead, and of having fallen ill."""
    midpoints = np.arange(STEP / 2, END, STEP)
    ends = np.rint(s / STEP).astype(int)
    by_age = []
    for age in ages:
        leaving = falling_ill(age, midpoints) + dying_well(age, midpoints)
        onsets = falling_ill(age, midpoints) * np.exp(-STEP * (np.cumsum(leaving) - leaving / 2))
        onsets *= STEP
        dying = dying_ill(age, midpoints[:, None], midpoints)
        surviving = np.exp(-STEP * (np.cumsum(dying, axis=1) - dying / 2))  # (onset, time since)
        ill = np.array([onsets[:k] @ surviving[range(k), range(k - 1, -1, -1)] for k in ends])
        well = np.exp(-STEP * np.cumsum(leaving))[ends - 1]
        by_age.append([ill, 1 - ill - well, np.cumsum(onsets)[ends - 1]])
    return dict(zip(("ill", "dead", "ever ill"), np.swapaxes(by_age, 0, 1), strict=True))

"""Death rates beyond the last age of a life table that ends early, as at 85+.

Adults' log rates rise along a line (Gompertz's law), so a last rate that went on flat would be far
too low for the oldest. The line through the last closed ages goes on instead. An open group's own
rate is 1 over the expectation of life at its start, and the line is moved to agree with that.
"""

import numpy as np

# Rates are extended to this age, and stay level after it.
PLATEAU_AGE = 110
# A table is extended if its last age lies in this range. Beyond it hardly anyone is at risk, and
# the last rate holds, as in other packages.
LAST_AGES = 50, 98
# The line is fitted to the groups that start within this many years of the last.
TREND_YEARS = 20
# The slopes of the log rate, per year of age, that can be human mortality.
SLOPES = 0.02, 0.16


def extended(rates: np.ndarray, listed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``rates`` (stratum, age, year) with their oldest ages on the trend, and the strata changed.

    The rates are for every age from the first that is ``listed`` to the last. A listed age whose
    rate only repeats the one before, as where ``qx`` was 1, has no rate of its own.
    """
    first_age = listed[0]
    by_line = rates.swapaxes(1, 2)  # (stratum, year, age)
    if len(listed) < 4:
        return rates, np.zeros(len(rates), dtype=bool)
    published = by_line[..., listed - first_age]
    changes = np.diff(published, prepend=np.nan) != 0
    last_own = len(listed) - 1 - changes[..., ::-1].argmax(axis=-1)
    added = max(PLATEAU_AGE - listed[-1], 0)
    longer = np.pad(by_line, ((0, 0), (0, 0), (0, added)), mode="edge")
    ages = first_age + np.arange(longer.shape[-1])
    changed = np.zeros(last_own.shape, dtype=bool)
    for last in np.unique(last_own):
        if last < 2 or not LAST_AGES[0] <= listed[last] <= LAST_AGES[1]:
            continue
        lines = last_own == last
        trend = _trend(published[lines][:, : last + 1], listed[: last + 1], ages)
        longer[lines] = np.where(np.isnan(trend), longer[lines], trend)
        changed[lines] = ~np.isnan(trend[:, -1])
    return (longer.swapaxes(1, 2) if changed.any() else rates), np.asarray(changed.any(axis=1))


def _trend(rates: np.ndarray, starts: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """The extended rates (line, age), from those (line, group) of the groups with these ``starts``.

    They are NaN wherever the table's own rates stay.
    """
    middles = (starts[:-1] + starts[1:]) / 2
    recent = starts[:-1] >= min(starts[-1] - TREND_YEARS, starts[-3])
    x = middles[recent] - starts[-1]
    # Weighted least squares. The variance of a log rate is about 1 over the rate.
    closed = rates[:, :-1][:, recent]
    weight = closed / np.maximum(closed.sum(axis=1, keepdims=True), 1e-300)
    logs = np.log(np.maximum(closed, 1e-300))
    centred = x - (weight @ x)[:, None]
    slope = np.vecdot(weight * centred, logs) / np.maximum(np.vecdot(weight, centred**2), 1e-300)
    rises = (slope > SLOPES[0]) & (rates[:, -1] > 0)
    slope = slope.clip(*SLOPES)
    level = np.vecdot(weight, logs) - slope * (weight @ x)
    since = ages[ages >= starts[-1]] + 0.5 - starts[-1]
    line = np.exp(level[:, None] + slope[:, None] * since)

    # The last group is open if its rate is nearer to that of an open group than of a closed one.
    last_rate, width = np.maximum(rates[:, -1], 1e-300), starts[-1] - starts[-2]
    if_closed = line[:, :width].mean(axis=1)
    is_open = last_rate**2 > if_closed / _life_expectancy(line)
    for _ in range(30):  # each round leaves at most two thirds of the log ratio
        line *= np.where(is_open & rises, last_rate * _life_expectancy(line), 1)[:, None]
    trend = np.full((len(rates), len(ages)), np.nan)
    keeps_own = ~is_open[:, None] & (since < width)
    trend[:, ages >= starts[-1]] = np.where(keeps_own | ~rises[:, None], np.nan, line)
    return trend


def _life_expectancy(rates: np.ndarray) -> np.ndarray:
    """At the start of the yearly ``rates`` (line, age), of which the last goes on for ever."""
    survival = np.exp(rates - np.cumsum(rates, axis=1))  # to the start of each year
    dying = -np.expm1(-rates)
    dying[:, -1] = 1
    return (survival * dying / rates).sum(axis=1)

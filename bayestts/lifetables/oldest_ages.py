"""Death rates beyond the last age of a life table that ends early, as at 85+.

Adults' log rates rise along a line (Gompertz's law), so a last rate that went on flat would be far
too low for the oldest. The line through the last closed groups of ages goes on instead. An open
group's own rate is 1 over the expectation of life at its start, and the line is moved to agree
with that.

A *schedule* is the rates by age of one stratum in one year. Each is extended by itself.
"""

import numpy as np

# Rates are extended to this age, and stay level after it.
PLATEAU_AGE = 110
# A table that ends before this age is not extended.
MIN_LAST_AGE = 50
# Nor is one that ends after this age. Hardly anyone is at risk there, and the last rate holds, as
# in other packages.
MAX_LAST_AGE = 98
# The line is fitted to the groups that start within this many years of the last.
TREND_YEARS = 20
# The least slope of the log rate, per year of age, that can be human mortality. A schedule that
# is flatter is not extended.
MIN_SLOPE = 0.02
# The greatest such slope. A steeper line is given this one.
MAX_SLOPE = 0.16
# The rounds of moving a line to its open group's rate. Each leaves at most two thirds of the log
# of the ratio between the two.
_ROUNDS = 30
# It stands for a rate of 0 in logarithms and divisors.
_TINY = 1e-300


def extended(rates: np.ndarray, listed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ``rates`` with their oldest ages on the trend, and whether each stratum was changed.

    ``listed`` has the first age of each published group. ``rates`` (stratum, age, year) has every
    age from the first of those to the last, and the result may go on to ``PLATEAU_AGE``. A listed
    age whose rate only repeats the one before, as where ``qx`` was 1, has no rate of its own.
    """
    if len(listed) < 4:
        return rates, np.zeros(len(rates), dtype=bool)
    first_age = listed[0]
    schedules = rates.swapaxes(1, 2)  # (stratum, year, age)
    published = schedules[..., listed - first_age]
    is_new_rate = np.diff(published, prepend=np.nan) != 0
    last_group = len(listed) - 1 - is_new_rate[..., ::-1].argmax(axis=-1)  # (stratum, year)

    added_ages = max(PLATEAU_AGE - listed[-1], 0)
    longer = np.pad(schedules, ((0, 0), (0, 0), (0, added_ages)), mode="edge")
    ages = first_age + np.arange(longer.shape[-1])
    is_changed = np.zeros(last_group.shape, dtype=bool)
    for last in np.unique(last_group):
        has_two_closed_groups = last >= 2
        if not (has_two_closed_groups and MIN_LAST_AGE <= listed[last] <= MAX_LAST_AGE):
            continue
        ends_here = last_group == last
        trend = _trend(published[ends_here][:, : last + 1], starts=listed[: last + 1], ages=ages)
        longer[ends_here] = np.where(np.isnan(trend), longer[ends_here], trend)
        is_changed[ends_here] = ~np.isnan(trend[:, -1])

    is_stratum_changed = np.asarray(is_changed.any(axis=1))
    if not is_changed.any():
        return rates, is_stratum_changed
    return longer.swapaxes(1, 2), is_stratum_changed


def _trend(rates: np.ndarray, starts: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """The extended rates (schedule, age) at the ``ages``, and NaN where the table's own stay.

    ``rates`` (schedule, group) are those of the groups of ages with these ``starts``.
    """
    level, slope, is_rising = _gompertz_line(rates, starts)
    is_rising &= rates[:, -1] > 0
    is_old = ages >= starts[-1]
    years_past_start = ages[is_old] + 0.5 - starts[-1]
    line = np.exp(level[:, None] + slope[:, None] * years_past_start)

    # The last group is taken as open if, on the log scale, its rate is nearer to what the line
    # gives for an open group than for a closed one, which is as wide as the group before.
    last_rate = np.maximum(rates[:, -1], _TINY)
    width = starts[-1] - starts[-2]
    rate_if_closed = line[:, :width].mean(axis=1)
    is_open = last_rate**2 > rate_if_closed / _life_expectancy(line)

    # Scale an open group's line until last_rate = 1 / (expectation of life).
    for _ in range(_ROUNDS):
        line *= np.where(is_open & is_rising, last_rate * _life_expectancy(line), 1)[:, None]

    trend = np.full((len(rates), len(ages)), np.nan)
    is_in_closed_group = ~is_open[:, None] & (years_past_start < width)
    trend[:, is_old] = np.where(is_in_closed_group | ~is_rising[:, None], np.nan, line)
    return trend


def _gompertz_line(
    rates: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each schedule, a and b of ``log rate = a + b x``, and whether b exceeded ``MIN_SLOPE``.

    x is the age less the start of the last group. The line is fitted at the middles of the groups
    just before that one, which are at least two. It is by least squares with the rates as weights,
    since the variance of a log rate is about 1 over the rate.
    """
    middles = (starts[:-1] + starts[1:]) / 2
    is_fitted = starts[:-1] >= min(starts[-1] - TREND_YEARS, starts[-3])
    x = middles[is_fitted] - starts[-1]
    fitted_rates = rates[:, :-1][:, is_fitted]
    weight = fitted_rates / np.maximum(fitted_rates.sum(axis=1, keepdims=True), _TINY)
    log_rates = np.log(np.maximum(fitted_rates, _TINY))

    mean_x = weight @ x
    centred_x = x - mean_x[:, None]
    variance_x = np.maximum(np.vecdot(weight, centred_x**2), _TINY)
    slope = np.vecdot(weight * centred_x, log_rates) / variance_x
    is_rising = slope > MIN_SLOPE
    slope = slope.clip(MIN_SLOPE, MAX_SLOPE)
    level = np.vecdot(weight, log_rates) - slope * mean_x
    return level, slope, is_rising


def _life_expectancy(rates: np.ndarray) -> np.ndarray:
    """The expectation of life at the start of the yearly ``rates`` (schedule, age).

    It is the sum over ages of ``S (1 - exp(-m)) / m``, with m the rate and S the survival to the
    start of that year of age. The last rate goes on for ever.
    """
    survival = np.exp(rates - np.cumsum(rates, axis=1))
    dying = -np.expm1(-rates)
    dying[:, -1] = 1
    return (survival * dying / rates).sum(axis=1)

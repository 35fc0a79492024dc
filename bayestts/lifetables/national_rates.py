"""The death rates that national populations have, to tell a misread life table by."""

import numpy as np

# By age: about half the rate of the longest-lived women today, and about that of the worst
# peacetime years since 1850.
_AGES = 0, 1, 10, 20, 30, 40, 50, 60, 70, 80, 90, 100, 110
_LOWEST = 8e-4, 1e-4, 2e-5, 7e-5, 1.3e-4, 3e-4, 7e-4, 0.0015, 0.0033, 0.011, 0.05, 0.17, 0.25
_HIGHEST = 0.3, 0.08, 0.01, 0.015, 0.03, 0.035, 0.04, 0.055, 0.1, 0.2, 0.4, 0.8, 2.0


def national_rates(ages: np.ndarray) -> np.ndarray:
    """The least and the most deaths per person-year at these ages, as an array (2, *ages.shape)."""
    return np.exp([np.interp(ages, _AGES, np.log(x)) for x in (_LOWEST, _HIGHEST)])


def national_deaths(
    start: np.ndarray, end: np.ndarray, people: np.ndarray | float
) -> tuple[float, float]:
    """The fewest and the most deaths among ``people`` who are at risk between two ages."""
    ages = np.arange(1001)
    cumulative = np.cumsum(national_rates(ages - 0.5), axis=1)
    low, high = (
        np.sum(people * (np.interp(end, ages, x) - np.interp(start, ages, x))) for x in cumulative
    )
    return float(low), float(high)

"""The range of death rates that national populations have.

A life table or a background whose rates lie far outside it was probably given in the wrong unit.
"""

import numpy as np

_AGES = 0, 1, 10, 20, 30, 40, 50, 60, 70, 80, 90, 100, 110
# Deaths per person-year at those ages: about half the rate of the longest-lived women today.
_LOWEST = 8e-4, 1e-4, 2e-5, 7e-5, 1.3e-4, 3e-4, 7e-4, 0.0015, 0.0033, 0.011, 0.05, 0.17, 0.25
# The same for about the worst peacetime years since 1850.
_HIGHEST = 0.3, 0.08, 0.01, 0.015, 0.03, 0.035, 0.04, 0.055, 0.1, 0.2, 0.4, 0.8, 2.0
# Deaths are added up to this age. It is far beyond any life, as the ages may be in the wrong unit.
_LAST_AGE_SUMMED = 1000


def national_rates(ages: np.ndarray) -> np.ndarray:
    """The lowest and the highest deaths per person-year at these ages, as (2, *ages.shape).

    The log rates are linear between the listed ages, and level beyond them.
    """
    return np.exp([np.interp(ages, _AGES, np.log(rates)) for rates in (_LOWEST, _HIGHEST)])


def national_deaths(
    start: np.ndarray, end: np.ndarray, people: np.ndarray | float
) -> tuple[float, float]:
    """The fewest and the most deaths among ``people`` at risk from age ``start`` to age ``end``.

    Each is the sum of ``people * (H(end) - H(start))``, with H the cumulative hazard of the lowest
    or the highest rates.
    """
    ages = np.arange(_LAST_AGE_SUMMED + 1)
    lowest, highest = np.cumsum(national_rates(ages - 0.5), axis=1)

    def deaths(cumulative_hazard: np.ndarray) -> float:
        at_start = np.interp(start, ages, cumulative_hazard)
        at_end = np.interp(end, ages, cumulative_hazard)
        return float(np.sum(people * (at_end - at_start)))

    return deaths(lowest), deaths(highest)

"""A check of the background, which is the general population's death rate.

The deaths that the background predicts for a cohort are compared with those that were observed,
and with those that any national population would have. A large gap usually means a wrong unit.
"""

from dataclasses import dataclass

import numpy as np

from .._display import amount
from .._errors import DataWarning, warn

# Without ages, this share of the deaths stands for the fewest that a background would explain.
NEGLIGIBLE = 1 / 250
# Even screened and insured cohorts seldom have less than this share of the expected deaths.
HEALTHIEST = 0.6
# A shortfall of deaths within this many standard deviations may be chance.
CHANCE_SDS = 3


@dataclass(frozen=True)
class ExpectedDeaths:
    """The deaths ``observed`` in a cohort, and those ``expected`` from its background rates.

    ``national`` has the fewest and the most that a national population would have at the cohort's
    ages. It is None if the ages are not known.
    """

    observed: float
    expected: float
    national: tuple[float, float] | None

    def __str__(self) -> str:
        words = f"{self.observed:,.0f} observed, {amount(self.expected)} expected"
        if self.national is None:
            return words
        fewest, most = (amount(float(f"{deaths:.2g}")) for deaths in self.national)
        return f"{words}; the plausible range of the expected is {fewest} to {most}"

    def warn_if_far_apart(self, shortfall: str = "") -> None:
        """Warn if the background has rates that no population has.

        ``shortfall`` is the caller's own message about too few deaths, if it has one. It goes
        into the same warning, since the two usually have the same cause.
        """
        implausible_rates = self._implausible_rates()
        if shortfall or implausible_rates:
            warn(f"{shortfall} {implausible_rates}".strip(), DataWarning)

    def _implausible_rates(self) -> str:
        """A message if the expected deaths are out of any population's range, or else ""."""
        if self.national is None:
            fewest = NEGLIGIBLE * self.observed
            most = np.inf
        else:
            fewest, most = self.national
        if 0 < self.expected < fewest / 2:  # exactly 0 is taken as meant
            fault = "too low, as they are when they are per day or per month"
        elif self.expected > most:
            fault = "too high, as they are when they are per five years or per 1,000 people"
        else:
            return ""
        return (
            f"The background rates seem {fault} (deaths: {self}). Check that they are per "
            "person-year, and all ages and times in years."
        )

    def large_shortfall(self, chance_sd: float) -> str:
        """A message if there are far fewer deaths than expected, or else "".

        It is worded for an estimate that allows a negative excess hazard, such as Pohar Perme's.
        ``chance_sd`` is the standard deviation of the deaths if the background holds.
        """
        fewest_if_healthy = HEALTHIEST * self.expected
        fewest_by_chance = self.expected - CHANCE_SDS * chance_sd
        if self.observed >= min(fewest_if_healthy, fewest_by_chance):
            return ""
        return (
            f"There are far fewer deaths than the life table leads one to expect ({self}), so net "
            "survival rises above 1. Check that all times are in years and not months, that the "
            "rates are this population's, and that no deaths are missed."
        )

"""The one check of a background: the deaths that it expects, beside those that are plausible."""

from dataclasses import dataclass

import numpy as np

from .._display import amount
from .._errors import DataWarning, warn

# Without ages, this share of the deaths stands for the fewest that a background would explain.
NEGLIGIBLE = 1 / 250
# Even screened and insured cohorts seldom have less than this share of the expected deaths.
HEALTHIEST = 0.6


@dataclass(frozen=True)
class ExpectedDeaths:
    """``national`` has the fewest and most that a national population would have at these ages."""

    observed: float
    expected: float
    national: tuple[float, float] | None

    def __str__(self) -> str:
        words = f"{self.observed:,.0f} observed, {amount(self.expected)} expected"
        if self.national is None:
            return words
        low, high = (amount(float(f"{x:.2g}")) for x in self.national)
        return f"{words}; a national population would have {low} to {high}"

    def warn_if_far_apart(self, shortfall: str = "") -> None:
        """One warning, of a ``shortfall`` of deaths and of rates that no population has."""
        low, high = self.national or (NEGLIGIBLE * self.observed, np.inf)
        fault = ""
        if 0 < self.expected < low / 2:  # exactly 0 is taken as meant
            fault = "too low, as they are when they are per day or per month"
        elif self.expected > high:
            fault = "too high, as they are when they are per five years or per 1,000 people"
        if fault:
            fault = f"The background rates seem {fault} (deaths: {self})."
            fault += " Check that they are per person-year, and all ages and times in years."
        if shortfall or fault:
            warn(f"{shortfall} {fault}".strip(), DataWarning)

    def large_shortfall(self) -> str:
        """In words, for an estimate that allows a negative excess; empty if there is none."""
        if self.observed >= min(HEALTHIEST * self.expected, self.expected - 3 * self.expected**0.5):
            return ""
        return (
            f"There are far fewer deaths than the life table leads one to expect ({self}), so net "
            "survival rises above 1. Check that all times are in years and not months, that the "
            "rates are this population's, and that no deaths are missed."
        )

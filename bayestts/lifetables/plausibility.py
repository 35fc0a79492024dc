"""Whether the rates of a life table that was just read can be human death rates per year.

A wrong unit is the commonest mistake, and only the size of the rates shows it. ``table`` is the
tidy frame of ``reading``, with the columns "age" and "rate". ``name`` is the published column, for
the messages.
"""

import numpy as np
import pandas as pd

from .._errors import DataError, DataWarning, warn
from .._types import ColumnName
from ..io.dates import DAYS_PER_YEAR
from .layouts import DAILY, RATE
from .national_rates import national_rates

# The first and the last age at which the size of the rates is judged.
ADULT_AGES = 40, 90
# Rates above this multiple of the usual ones are implausible.
MAX_RELATIVE_SIZE = 20
# So are those below this multiple.
MIN_RELATIVE_SIZE = 0.02
# Rates are taken as daily, though their name does not say so, only if a year's worth is within
# this factor of the usual rates.
DAILY_FACTOR = 5
# A column of ages that ends at this number or before may only number the groups.
MAX_GROUP_NUMBER = 30


def _relative_size(table: pd.DataFrame) -> float:
    """The median ratio of the adults' rates to a Gompertz-Makeham curve like a rich country's."""
    judged = table[table["age"].between(*ADULT_AGES)]
    if not len(judged):
        judged = table
    usual_rates = 5e-4 + 2e-5 * np.exp(0.1 * judged["age"])
    return float((judged["rate"] / usual_rates).median())


def seems_daily(table: pd.DataFrame, name: ColumnName, measure: str) -> bool:
    """Whether the rates are per day. It warns if only their size says so, and not their name."""
    size_if_daily = _relative_size(table) * DAYS_PER_YEAR
    if measure in DAILY:
        return size_if_daily < MAX_RELATIVE_SIZE
    if measure not in RATE or not 1 / DAILY_FACTOR < size_if_daily < DAILY_FACTOR:
        return False
    warn(
        f"The life table's {name!r} is too small to be deaths per year, and was taken as deaths "
        "per day. Say which it is with read_life_table(per='day') or per='year'.",
        DataWarning,
    )
    return True


def refuse_numbered_groups(table: pd.DataFrame, name: ColumnName) -> None:
    """Refuse a table of the young whose rates rise to those of the old: its ages are codes."""
    oldest = table["age"].max()
    if oldest > MAX_GROUP_NUMBER:
        return
    rates = table.groupby("age")["rate"].median()
    last_rate = rates.iloc[-1]
    highest_national_rate = national_rates(oldest)[1]
    if len(rates) > 5 and last_rate > max(highest_national_rate, 10 * rates.min()):
        raise DataError(
            f"The life table's {name!r} ends at {oldest}, with a rate of {last_rate:.2g} "
            "as among the old, so it seems to number the age groups. Give the age at which "
            "each group starts: 0, 5, 10 and so on."
        )


def warn_if_implausible(table: pd.DataFrame, name: ColumnName) -> None:
    """Warn of yearly rates that are far too high or too low. Rates of 0 are taken as meant."""
    size = _relative_size(table)
    if size > MAX_RELATIVE_SIZE or 0 < size < MIN_RELATIVE_SIZE:
        warn(
            f"The life table's {name!r} gives rates about {size:.2g} times the usual human death "
            "rates per year. A rate must be per person-year, not per day or per 1,000; 'prob' is "
            "the probability of surviving a year, and 'qx' that of dying before the next age.",
            DataWarning,
        )

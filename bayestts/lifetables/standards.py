"""The International Cancer Survival Standard's age weights (Corazziari et al. 2004).

Survival that is averaged with these weights can be compared between cohorts of different ages.
"""

import numpy as np

from .._arguments import one_of
from .._errors import DataError
from ..io.columns import listing

AGE_GROUPS = "15-44", "45-54", "55-64", "65-74", "75+"
_FIRST_AGES = 15, 45, 55, 65, 75
# For each of the three standards, the share of each age group.
WEIGHTS = {
    "icss1": (0.07, 0.12, 0.23, 0.29, 0.29),
    "icss2": (0.28, 0.17, 0.21, 0.20, 0.14),
    "icss3": (0.60, 0.10, 0.10, 0.10, 0.10),
}


def age_groups(
    standard: str, ages: np.ndarray, weight: np.ndarray, where: str = ""
) -> tuple[np.ndarray, np.ndarray]:
    """Each person's age group, and the standard's share of each group.

    Children and empty groups are refused. ``where`` names these people in that message, as in
    " in group 'F'".
    """
    shares = np.array(WEIGHTS[one_of(standard, "standard", WEIGHTS)])
    group = np.searchsorted(_FIRST_AGES, ages, side="right") - 1
    if (group < 0).any():
        raise DataError(
            f"The standard is for adults, but {np.sum(group < 0):,} of the rows are under "
            f"{_FIRST_AGES[0]}. Leave them out."
        )
    totals = np.bincount(group, weights=weight, minlength=len(shares))
    if empty := [name for name, total in zip(AGE_GROUPS, totals, strict=True) if not total]:
        raise DataError(
            f"The standard needs people in every age group, but nobody{where} is aged "
            f"{listing(empty)}. Leave out standard=."
        )
    return group, shares


def standard_weights(
    standard: str, ages: np.ndarray | None, weight: np.ndarray, where: str = ""
) -> np.ndarray:
    """``weight`` rescaled, so that each age group adds up to its share of the standard."""
    if ages is None:
        raise DataError("standard= needs a fit whose u is age.")
    group, shares = age_groups(standard, ages, weight, where)
    totals = np.bincount(group, weights=weight)
    return weight * (shares / totals)[group]

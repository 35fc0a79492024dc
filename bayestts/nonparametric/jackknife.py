"""The infinitesimal jackknife's variance of a curve, for independent rows or for a sample design.

A row's *influence* is its weight times the estimate's derivative in that weight. The rows belong to
*units*. With t_u the total influence of a unit's rows, every variance here is

    sum over units u of  multiplier_u t_u^2.

| The rows are                       | A unit is         | Its multiplier  |
|------------------------------------|-------------------|-----------------|
| independent, with the frequency f  | a row or a person | 1 / f           |
| in clusters, m_h of them in a      | each cluster      | m_h / (m_h - 1) |
| stratum (see ``records/sampling``) | and each stratum  | -1 / (m_h - 1)  |

The influence on a curve changes at every step of time, but all who are at risk share those changes.
So a unit needs a value of its own only where one of its rows enters or exits. ``Spells`` are the
stretches in between, and there are at most two of them for each row of a unit.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from ..records.follow_up import FollowUp
from ..records.sampling import SampleDesign


class Units(NamedTuple):
    """Each row's units (layer, row), numbered from 0, and their ``multiplier`` (unit).

    There is one layer, or else two: the clusters, and then the strata.
    """

    of_rows: np.ndarray
    multiplier: np.ndarray

    @classmethod
    def of_design(cls, design: SampleDesign, position: np.ndarray) -> Self:
        """The units of the rows at this ``position`` in the frame, which may be any of its rows.

        One cluster alone says nothing of how clusters vary, so it has a variance of NaN.
        """
        clusters, cluster_of_row = np.unique(design.cluster[position], return_inverse=True)
        sizes = design.sizes
        of_clusters = (sizes / (sizes - 1))[design.stratum[clusters]]
        if len(clusters) == 1 and design.cluster_column is not None:
            return cls(cluster_of_row[None], np.array([np.nan]))
        if len(sizes) == 1:  # the total is 0, as an estimate ignores the scale of the weights
            return cls(cluster_of_row[None], of_clusters)
        stratum_of_row = design.stratum[clusters][cluster_of_row]
        of_rows = np.stack([cluster_of_row, len(clusters) + stratum_of_row])
        return cls(of_rows, np.append(of_clusters, -1 / (sizes - 1)))

    @classmethod
    def as_in_survfit(cls, rows: FollowUp, is_new_person: np.ndarray) -> Self:
        """The units of R's ``survfit``, which leaves out m / (m - 1). Strata go beyond it.

        Without a design, each unit is a run of rows, of which ``is_new_person`` marks the first.
        """
        design = rows.design
        if design is None:
            person_of_row = np.cumsum(is_new_person) - 1
            return cls(person_of_row[None], 1 / rows.weight[is_new_person])
        units = cls.of_design(design, rows.position)
        if design.strata_column is not None:
            return units
        cluster_count = len(design.stratum)
        return cls(units.of_rows, units.multiplier * (cluster_count - 1) / cluster_count)


def require_enough_clusters(people: FollowUp) -> None:
    """Refuse a group that has too few clusters for an interval."""
    design = people.design
    if design is None or design.cluster_column is None:
        return
    for members, in_group in people.by_group():
        design.require_enough(np.unique(design.cluster[members.position]), in_group)


class Spells:
    """The stretches of steps in which none of a unit's rows has a change, such as its exit.

    Change k is one of the row ``rows[k]``, at ``steps[k]``, which is less than ``step_count``.

    Attributes
    ----------
    start, end : (spell,)
        A spell lasts from the step of a change up to, but without, that of the unit's next one.
        The spells are in the order of unit and time. A unit's last one never ends, and has its
        start in place of an end.
    is_first, is_last : (spell,)
        Whether it is its unit's first, and its last.
    multiplier : (spell,)
        Its unit's.
    """

    def __init__(self, units: Units, rows: np.ndarray, steps: np.ndarray, step_count: int) -> None:
        # Each pair of a unit and a step is written as one number.
        pairs = (units.of_rows[:, rows] * step_count + steps).T  # (change, layer)
        distinct, spell = np.unique(pairs.ravel(), return_inverse=True)
        unit, self.start = np.divmod(distinct, step_count)
        self.is_first = np.diff(unit, prepend=-1) != 0
        self.is_last = np.roll(self.is_first, -1)
        self.end = np.where(self.is_last, self.start, np.roll(self.start, -1))
        self.multiplier = units.multiplier[unit]
        self._step_count = step_count

        layers = len(units.of_rows)
        first_of_change = np.arange(0, len(spell) + 1, layers)
        shape = (len(distinct), len(rows))
        self._adding = sparse.csc_array((np.ones(len(spell)), spell, first_of_change), shape)
        self._first_of_unit = np.flatnonzero(self.is_first)[np.cumsum(self.is_first) - 1]

    def changes_at_start(self, changes: np.ndarray) -> np.ndarray:
        """Add up the ``changes`` (change, ...) with which each spell starts."""
        return self._adding @ changes

    def totals(self, changes: np.ndarray) -> np.ndarray:
        """Return, for each spell, the sum of its unit's ``changes`` (change, ...) so far."""
        running = np.cumsum(self.changes_at_start(changes), axis=0)
        before = np.concatenate([np.zeros_like(running[:1]), running[:-1]])
        return running - before[self._first_of_unit]

    def sum_of_products(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return, by step, the sum of multiplier x y (spell) over the spells that cover it.

        The spells that end are those that end later, less those that start later. They are summed
        from the last step, so that the many who have left leave no rounding error for the few.
        """
        products = self.multiplier * x * y
        of_last = np.bincount(self.start, products * self.is_last, self._step_count)
        products[self.is_last] = 0
        ending = np.bincount(self.end, products, self._step_count)
        starting = np.bincount(self.start, products, self._step_count)
        from_the_end = np.cumsum((ending - starting)[:0:-1])
        return np.cumsum(of_last) + np.append(from_the_end[::-1], 0)

    def variance(
        self, coefficients: Sequence[np.ndarray], curves: Sequence[np.ndarray | float]
    ) -> np.ndarray:
        """Return the variance by step, if a unit's total influence is the sum over k of
        ``coefficients[k][spell] * curves[k][step]``. Squaring that gives a term for each pair of k.
        """
        variance = np.zeros(self._step_count)
        for first, second in combinations_with_replacement(range(len(curves)), 2):
            products = self.sum_of_products(coefficients[first], coefficients[second])
            copies = 1 if first == second else 2
            variance += copies * products * curves[first] * curves[second]
        return np.maximum(variance, 0)

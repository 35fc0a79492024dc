"""How a frame's rows were sampled: with what weights, in which clusters, and within which strata.

Rows of one cluster may depend on each other, and different clusters do not. So the variance of any
total over the rows follows from the clusters' own totals t. With m_h clusters in stratum h, it is

    sum over strata of  m_h / (m_h - 1)  sum over the stratum's clusters of  (t - their mean)^2,

as for a sample that was drawn with replacement (Binder, 1983). Without a column of clusters, each
person is one. Data with only frequency weights have no ``SampleDesign``.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self, TypedDict

import numpy as np
import pandas as pd
from scipy import sparse

from .._errors import DataError
from .._types import ColumnName
from ..io.columns import labelled, listing, numbers, require_frame, rows_at_fault
from ..io.notes import is_dask

if TYPE_CHECKING:
    import dask.dataframe as dd

# An interval needs this many degrees of freedom: the clusters less the strata.
MIN_DEGREES_OF_FREEDOM = 5
# A weight this close to a whole number, relative to its size, counts as one.
WHOLE = 1e-6


@dataclass(frozen=True, eq=False)
class SampleDesign:
    """The design behind a whole frame. A subgroup keeps it, as its variance has every cluster's.

    Attributes
    ----------
    cluster : (row of the frame,)
        Each row's cluster, numbered from 0. It is -1 where the cluster or the stratum is missing.
    stratum : (cluster,)
        Each cluster's stratum, numbered from 0.
    weight_unit
        The mean of the sampling weights, by which they are divided when they are read, so that
        their scale changes nothing. It is None if there are no weights, or only frequencies.
    cluster_column, strata_column
        The user's columns, where they were given.
    """

    cluster: np.ndarray
    stratum: np.ndarray
    weight_unit: float | None
    cluster_column: ColumnName | None
    strata_column: ColumnName | None

    def of_rows(self, positions: np.ndarray) -> Self:
        """The same design, for a new frame that has the rows at these ``positions``."""
        return replace(self, cluster=self.cluster[positions])

    def gaps(self, frame: pd.DataFrame) -> list[tuple[ColumnName, np.ndarray]]:
        """Each of the design's columns that lacks a value, with a mask of where it does."""
        if (self.cluster >= 0).all():
            return []
        by_role = {"cluster": self.cluster_column, "strata": self.strata_column}
        names = {role: name for role, name in by_role.items() if name is not None}
        return [(name, _codes(frame, name, role) < 0) for role, name in names.items()]

    @cached_property
    def sizes(self) -> np.ndarray:
        """m_h, the number of clusters in each stratum."""
        return np.bincount(self.stratum)

    def covariance(self, totals: np.ndarray, clusters: np.ndarray) -> np.ndarray:
        """The covariance (k, k) of the sum of ``totals`` (cluster, k), which are those of the
        distinct ``clusters``. Any other cluster has the total 0.
        """
        return self.covariance_in_batches([(totals, clusters)])

    def covariance_in_batches(self, batches: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """The same from ``batches`` of totals, each with its clusters.

        It is computed as the sum over the strata of ``(m_h sum of t t' - T T') / (m_h - 1)``, where
        T is the stratum's own total.
        """
        sizes = self.sizes
        factors = np.sqrt(sizes / (sizes - 1))
        squares = np.zeros(())
        by_stratum = np.zeros(())
        for totals, clusters in batches:
            stratum = self.stratum[clusters]
            scaled = totals * factors[stratum, None].astype(totals.dtype)
            squares = squares + scaled.T @ scaled
            by_stratum = by_stratum + adding_matrix(stratum, len(sizes)) @ totals
        return squares - by_stratum.T / (sizes - 1) @ by_stratum

    def variance(self, totals: np.ndarray | sparse.csr_array, clusters: np.ndarray) -> np.ndarray:
        """The diagonal (k,) of ``covariance``."""
        sizes = self.sizes
        stratum = self.stratum[clusters]
        by_stratum = adding_matrix(stratum, len(sizes)) @ totals
        of_clusters = (sizes / (sizes - 1))[stratum] @ totals**2
        return np.maximum(of_clusters - (1 / (sizes - 1)) @ by_stratum**2, 0)

    def degrees_of_freedom(self, clusters: np.ndarray) -> int:
        """Those of the variance of a fit to the distinct ``clusters``.

        For the whole sample they are the clusters less the strata. A stratum's mean costs a
        subgroup nothing if the stratum has other clusters too, but its fit always costs one.
        """
        present = np.bincount(self.stratum[clusters], minlength=len(self.sizes))
        return int(min(np.minimum(present, self.sizes - 1).sum(), len(clusters) - 1))

    def require_enough(self, clusters: np.ndarray, where: str = "") -> None:
        """Refuse too few distinct ``clusters`` for an interval. ``where`` names their group."""
        if self.cluster_column is None:
            return  # a few people give wide intervals, as they do without a design
        needed = len(clusters) - self.degrees_of_freedom(clusters) + MIN_DEGREES_OF_FREEDOM
        if len(clusters) < needed:
            raise DataError(
                f"There are too few clusters in {self.cluster_column!r}{where} for an interval: "
                f"{len(clusters)}, where it takes {needed}. Use so few as a covariate instead, or "
                "merge small groups."
            )


def adding_matrix(places: np.ndarray, count: int) -> sparse.csc_array:
    """The 0/1 matrix (count, row) that adds each row of an array to its one of ``count`` places.

    It is in single precision, so that a product keeps the precision of the array.
    """
    ones = np.ones(len(places), np.float32)
    return sparse.csc_array((ones, places, np.arange(len(places) + 1)), (count, len(places)))


class Weighting(TypedDict):
    """The fields of ``Columns`` that say how the rows count."""

    weights: ColumnName | None
    design: SampleDesign | None


def read_weighting(
    frame: "pd.DataFrame | dd.DataFrame",
    *,
    weights: ColumnName | None,
    sampling_weights: ColumnName | None,
    cluster: ColumnName | None,
    strata: ColumnName | None,
    id: ColumnName | None = None,
) -> Weighting:
    """Check the user's arguments of these names, and read any design from their columns."""
    if weights is not None and sampling_weights is not None:
        raise DataError(
            "Give weights= for frequencies or sampling_weights=, not both. If each row stands for "
            "several sampled people, repeat it."
        )
    if is_dask(frame):
        if any(name is not None for name in (sampling_weights, cluster, strata)):
            refuse_dask()
        return Weighting(weights=weights, design=None)

    frame = require_frame(frame)
    column = weights if sampling_weights is None else sampling_weights
    unit = _weight_unit(frame, column, are_declared=sampling_weights is not None)
    if unit is None and cluster is None:
        if strata is None:
            return Weighting(weights=column, design=None)
        if column is not None:
            raise DataError(
                "With frequency weights, strata= needs cluster= too. If these are sampling "
                "weights, give them as sampling_weights=."
            )
    cluster_of_row, stratum = _read_clusters(frame, cluster, strata, id)
    design = SampleDesign(cluster_of_row, stratum, unit, cluster, strata)
    design.require_enough(np.arange(len(stratum)))
    return Weighting(weights=column, design=design)


def refuse_dask() -> None:
    """Say why a Dask frame cannot have a design."""
    raise DataError(
        "Sampling weights, clusters and strata need the individual records, which a Dask frame "
        "does not keep. Weights that are not whole numbers are sampling weights. Select the "
        "columns that you need, and call .compute()."
    )


def are_whole(weights: np.ndarray) -> bool:
    """Whether all the weights that are not missing can be frequencies."""
    return bool(np.allclose(weights, np.rint(weights), rtol=WHOLE, atol=0, equal_nan=True))


def _weight_unit(
    frame: pd.DataFrame, column: ColumnName | None, are_declared: bool
) -> float | None:
    """The mean of the positive weights if they are sampling weights, or else None."""
    if column is None:
        return None
    weights = numbers(frame, column, "sampling_weights" if are_declared else "weights")
    if not are_declared and are_whole(weights):
        return None
    positive = weights[weights > 0]
    return float(positive.mean()) if len(positive) else 1.0


def _read_clusters(
    frame: pd.DataFrame,
    cluster_column: ColumnName | None,
    strata_column: ColumnName | None,
    id: ColumnName | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The ``cluster`` and the ``stratum`` of a ``SampleDesign``."""
    person = np.arange(len(frame)) if id is None else _codes(frame, id, "id")
    cluster = person
    if cluster_column is not None:
        cluster = _codes(frame, cluster_column, "cluster")
        is_divided = _differs_within(person, cluster)
        if is_divided.any():
            raise DataError(
                f"A person is in two clusters: rows with the same {id!r} differ in "
                f"{cluster_column!r}. See {rows_at_fault(frame, is_divided)}. Give each person "
                "one cluster, such as the one that they were sampled in."
            )
    stratum = np.zeros(len(frame), dtype=np.intp)
    if strata_column is not None:
        stratum = _codes(frame, strata_column, "strata")
        is_divided = _differs_within(cluster, stratum)
        if is_divided.any():
            name = id if cluster_column is None else cluster_column
            raise DataError(
                f"A cluster is in two strata: rows with the same {name!r} differ in "
                f"{strata_column!r}. See {rows_at_fault(frame, is_divided)}. If the numbering "
                "starts again in each stratum, join the two columns into one label."
            )

    known = np.flatnonzero((cluster >= 0) & (stratum >= 0))
    cluster_of_row = np.full(len(frame), -1)
    _, first_rows, cluster_of_row[known] = np.unique(
        cluster[known], return_index=True, return_inverse=True
    )
    first_rows = known[first_rows]
    _, stratum_of_cluster = np.unique(stratum[first_rows], return_inverse=True)
    if strata_column is not None:
        is_alone = np.bincount(stratum_of_cluster)[stratum_of_cluster] == 1
        if is_alone.any():
            lonely = listing(frame[strata_column].iloc[first_rows[is_alone]])
            raise DataError(
                f"There are too few clusters for an interval: the strata {lonely} of "
                f"{strata_column!r} have only one each. Merge each with a similar stratum."
            )
    elif len(stratum_of_cluster) < 2:
        raise DataError("There are too few clusters or people for an interval: it takes several.")
    return cluster_of_row, stratum_of_cluster


def _codes(frame: pd.DataFrame, name: ColumnName, role: str) -> np.ndarray:
    codes, _ = labelled(frame, name, role, len(frame))
    return codes


def _differs_within(sets: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Mark the rows of each of the ``sets`` that has several ``values``. Both are -1 if missing."""
    known = (sets >= 0) & (values >= 0)
    one_value = np.full(sets.max(initial=0) + 1, -1)
    one_value[sets[known]] = values[known]
    return np.isin(sets, sets[known & (values != one_value[sets])])

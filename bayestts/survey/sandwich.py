"""The linear map that gives a fit's draws the covariance of the sandwich estimator.

With H the posterior precision, P the prior's, and J the design's covariance of the total score,

    the draws have the covariance H^-1, and should have  H^-1 (J + P) H^-1.

If the rows are independent and equally weighted, J is the information, and the two are the same.

Only the few directions in which the data add to the prior can change. So everything here is in the
coordinates z of such directions, in each of which a log-hazard has the posterior sd 1. The
coordinates of all the log-hazards that share clusters are taken together, so that the draws also
get the correlations between causes and between groups.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from .._arguments import require_size
from .._numbers import batches, places_of
from ..inference.algebra.newton import Mode
from ..likelihoods.risk_sets import scaled
from ..records.sampling import SampleDesign, adding_matrix
from .scores import RowScores

# Scores are computed for this many rows or clusters at a time, to stay in the processor's cache.
BATCH = 4096
# A direction is left as it is if the data give less than this share of its precision.
LEAST_INFORMED = 0.02
# A cluster's leverage is allowed for if it holds this much of one direction's precision in all.
LEAST_LEVERAGE = 0.05
# The rows' scores must show this share of the model's information, or else that stands in.
LEAST_SHOWN = 0.5
# No variance falls below this share of the model's, which keeps the map invertible.
LEAST_VARIANCE = 1e-4


@dataclass(frozen=True)
class Unit:
    """One cause in the groups that are fitted together, at its ``mode``.

    Attributes
    ----------
    scores
        Each group's.
    clusters, cluster_of_row
        The distinct clusters of those groups' rows, and each row's position among them.
    """

    mode: Mode
    scores: Sequence[RowScores]
    clusters: np.ndarray
    cluster_of_row: np.ndarray

    @cached_property
    def features(self) -> sparse.csr_array:
        """Those of all the groups' rows. Times a ``table`` they are the scores (row, k)."""
        if len(self.scores) == 1:
            return self.scores[0].features
        return sparse.block_diag([of_group.features for of_group in self.scores], format="csr")

    def table(self, changes: np.ndarray) -> np.ndarray:
        """The table (feature, k) for ``changes`` (k, parameter)."""
        by_group = zip(self.scores, self.mode.likelihood.group_parameters(changes), strict=True)
        return np.vstack([of_group.table(group_changes) for of_group, group_changes in by_group])

    def totals(self, by_row: np.ndarray) -> np.ndarray:
        """Values (row, k), added up by cluster."""
        return adding_matrix(self.cluster_of_row, len(self.clusters)) @ by_row

    @cached_property
    def weight(self) -> np.ndarray:
        return np.concatenate([of_group.weight for of_group in self.scores])


class Directions:
    """The directions of one ``unit`` that the design can bear on, and the scores along them.

    A level of a random term that lies within one cluster is a part of what was sampled. So its
    prior's gradient counts toward that cluster's score, and its precision not toward P. One score
    cannot tell of its own variance, so such a level only follows the other parameters, as the
    posterior has it do, and keeps its uncertainty given those.

    Attributes
    ----------
    changes, measures : (direction, parameter)
        A unit of each z is one of the ``changes``, and z is ``measures @ (parameters - centre)``.
    prior, information : (direction, direction)
        P, and the information of the rows.
    features, table
        Their product is the score (cluster, direction) of each of the design's clusters.
    unseen : (direction, direction)
        The part of J that those cannot show.
    """

    def __init__(self, unit: Unit, design: SampleDesign) -> None:
        self.unit = unit
        cluster_count = len(design.stratum)
        mode = unit.mode
        model = mode.penalty.log_hazard
        precisions = mode.penalty.precisions(mode.rho)  # the diagonal of P, in its eigenbasis
        cluster_of_level = _clusters_of_levels(unit)
        is_sampled = cluster_of_level >= 0
        self.changes, self.measures = _informed_directions(mode, precisions, ~is_sampled)
        entries = model.to_eigen(self.changes)
        self.prior = entries * (precisions * ~is_sampled) @ entries.T
        self.information = np.eye(len(entries)) - entries * precisions @ entries.T

        self.table = unit.table(self.changes)
        copies = unit.weight if design.weight_unit is None else np.ones(len(unit.weight))
        self.unseen = _unseen_variance(unit, self.table, self.information, copies)
        adder = adding_matrix(unit.clusters[unit.cluster_of_row], cluster_count)
        self.features = adder.tocsr() @ unit.features
        if is_sampled.any():
            of_levels = adding_matrix(unit.clusters[cluster_of_level[is_sampled]], cluster_count)
            self.features = sparse.hstack([self.features, of_levels], format="csr")
            prior_gradients = -(entries * precisions * mode.parameters)[:, is_sampled]
            self.table = np.vstack([self.table, prior_gradients.T], dtype=self.table.dtype)

    def __len__(self) -> int:
        return len(self.changes)


def _informed_directions(
    mode: Mode, precisions: np.ndarray, is_free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The ``changes`` and ``measures`` along which the free parameters' prior is not all.

    The free parameters' rows W of the posterior covariance span the changes in which the others
    follow. On them H is the square part V of W. So the directions solve the eigenproblem
    ``W P W' c = p V c``, where p is the prior's share.
    """
    model = mode.penalty.log_hazard
    remedy = "Use fewer random levels or pooled groups."
    require_size(10 * is_free.sum() * model.size, "A design for so large a model", remedy)
    picks = sparse.eye_array(model.size, format="csr")[is_free].toarray()
    covariances = mode.factor.solve(picks)
    entries = model.to_eigen(covariances)
    prior = entries * (precisions * is_free) @ entries.T
    prior_shares, vectors = linalg.eigh(prior, covariances[:, is_free])
    count = max(np.count_nonzero(prior_shares < 1 - LEAST_INFORMED), 1)
    return vectors[:, :count].T @ covariances, vectors[:, :count].T @ picks


def _clusters_of_levels(unit: Unit) -> np.ndarray:
    """By parameter: for a random level whose rows are all in one cluster, that one; or else -1."""
    model = unit.mode.penalty.log_hazard
    clusters = np.full(model.size, -1)
    first_column = 0
    for term, place, _ in model.placed:
        columns = slice(first_column, first_column + term.size)
        if term.columns and not term.varies:  # the terms that the rows' x has, in its order
            first_column = columns.stop
        if any(place == levels for _, levels, _ in model.random_effects):
            by_group = [sparse.csr_array(each.of_cause.x[:, columns]) for each in unit.scores]
            by_level = sparse.csc_array(unit.totals(sparse.vstack(by_group)))
            is_in_one = np.diff(by_level.indptr) == 1
            clusters[place][is_in_one] = by_level.indices[by_level.indptr[:-1][is_in_one]]
    return clusters


def _unseen_variance(
    unit: Unit, table: np.ndarray, information: np.ndarray, copies: np.ndarray
) -> np.ndarray:
    """The variance of the total score that the fitted residuals hide, as the model has it.

    Without it, an effect would seem most certain where the data say least. It has two parts, which
    vanish in a large sample. With s a row's scores along the ``table`` over the root of its
    weight, the sum of ``s s'`` over any rows estimates their information. A row with a frequency
    stands for that many ``copies``.

    - A fit follows each cluster as far as that has leverage, as when a level of a factor has only
      one. With I_c the cluster's information, its residuals lose the variance ``I_c I_c``. The
      factor m / (m - 1) has made up for the mean of the I_c, and a row's product with itself is
      only noise, so both are left out.
    - Where there are no events, as in a level without any, all the residuals are near 0. So in any
      direction where they show less than ``LEAST_SHOWN`` of the ``information``, that fills in.
    """
    features = scaled(unit.features, unit.weight.astype(np.float32) ** -0.5)
    shown = np.zeros_like(information)
    leverage = np.empty(features.shape[0])
    for batch in batches(features.shape[0], BATCH):
        scores = features[batch] @ table
        shown += scores.T @ scores
        leverage[batch] = np.vecdot(scores, scores)
    shortfalls, axes = np.linalg.eigh(information - shown / LEAST_SHOWN)
    unseen = axes * np.maximum(shortfalls, 0) @ axes.T

    cluster_of_row = unit.cluster_of_row
    sizes = np.bincount(cluster_of_row)
    has_several = np.bincount(cluster_of_row, copies) > 1
    is_weighty = (np.bincount(cluster_of_row, leverage) > LEAST_LEVERAGE) & has_several
    if not is_weighty.any():
        return unseen
    in_order = np.argsort(cluster_of_row, kind="stable")
    starts = np.cumsum(sizes) - sizes
    for cluster in np.flatnonzero(is_weighty):
        rows = in_order[starts[cluster] : starts[cluster] + sizes[cluster]]
        of_rows = features[rows] @ table
        departure = of_rows.T @ of_rows - shown / len(sizes)
        unseen += departure @ departure - of_rows.T * (leverage[rows] / copies[rows]) @ of_rows
    return unseen


class Sandwich:
    """The covariances of z, and the map between them, for the ``directions`` of several units.

    ``precision`` is their H: the identity, but for causes that share events.

    Attributes
    ----------
    places
        Where each unit's directions lie among them all.
    score_covariance, before, after
        J, the covariance H^-1 that the draws have, and the one that they should have.
    map
        What z is to be multiplied by, from the right. In the coordinates ``H^1/2 z`` it is the
        symmetric root of ``H^-1/2 (J + P) H^-1/2``, which moves the draws least.
    """

    def __init__(
        self, design: SampleDesign, directions: Sequence[Directions], precision: np.ndarray
    ) -> None:
        self.places = places_of(map(len, directions))
        self.score_covariance = design.covariance_in_batches(_totals(design, directions))
        self.score_covariance += linalg.block_diag(*(each.unseen for each in directions))
        middle = self.score_covariance + linalg.block_diag(*(each.prior for each in directions))
        inverse_root = _power(precision, -0.5)
        root = _power(inverse_root @ middle @ inverse_root, 0.5)
        self.map = _power(precision, 0.5) @ root @ inverse_root
        self.before = inverse_root @ inverse_root
        self.after = self.map.T @ self.before @ self.map


def _totals(
    design: SampleDesign, directions: Sequence[Directions]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The scores (cluster, direction) of all the units in batches, each with its clusters."""
    width = sum(map(len, directions))
    require_size(10 * width**2, "Groups that share their clusters", "Use fewer groups.")
    is_present = np.zeros(len(design.stratum), dtype=bool)
    for each in directions:
        is_present[each.unit.clusters] = True
    present = np.flatnonzero(is_present)
    for batch in batches(len(present), BATCH):
        clusters = present[batch]
        yield np.hstack([each.features[clusters] @ each.table for each in directions]), clusters


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """A power of a symmetric matrix, with its eigenvalues kept above ``LEAST_VARIANCE``."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, LEAST_VARIANCE) ** exponent @ vectors.T

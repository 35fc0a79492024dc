"""A few weighted ages that stand in for many, in the average of a smooth function of age.

People who have the same covariates differ only in u, and between two knots their curves are smooth
functions f(u). Take their ages as a distribution. Its Gauss rule has n ages v_k with weights c_k,
such that

    sum over people of  weight_i f(u_i)  =  sum over k of  c_k f(v_k)

for every polynomial f up to the degree 2n - 1. So n curves give the average of any number of them,
almost to rounding. The weights are positive, so that averages of probabilities stay probabilities.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

# The ages n in one Gauss rule.
NODES = 8


class WeightedLines(NamedTuple):
    """Lines to average over. Each has a ``u``, a ``pattern`` of covariates and a ``weight``."""

    u: np.ndarray
    pattern: np.ndarray
    weight: np.ndarray


def condense(
    u: np.ndarray, pattern: np.ndarray, weight: np.ndarray, edges: np.ndarray
) -> WeightedLines:
    """Return lines with the same averages as these people, and few ages between any two edges.

    ``pattern`` numbers the distinct sets of covariates. People with the same pattern and u are
    merged. Where many ages of one pattern remain between two edges, they give way to a Gauss rule.
    """
    order = np.lexsort((u, pattern))
    distinct = _run_starts(u[order], pattern[order])
    u = u[order[distinct]]
    pattern = pattern[order[distinct]]
    weight = np.add.reduceat(weight[order], distinct)

    piece = np.searchsorted(edges, u)
    starts = _run_starts(piece, pattern)
    stops = np.append(starts[1:], len(u))
    is_crowded = stops - starts > NODES
    is_kept = np.ones(len(u), dtype=bool)
    for start, stop in zip(starts[is_crowded], stops[is_crowded], strict=True):
        # The rule is written over the first of the run's places, and the others are dropped.
        rule = slice(start, start + NODES)
        u[rule], weight[rule] = _gauss_rule(u[start:stop], weight[start:stop])
        is_kept[rule.stop : stop] = False
    return WeightedLines(u[is_kept], pattern[is_kept], weight[is_kept])


def _run_starts(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return where each run begins, in which both arrays keep their values."""
    return np.flatnonzero(np.append(True, (np.diff(first) != 0) | (np.diff(second) != 0)))


def _gauss_rule(u: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gauss rule's ages and weights, for sorted ages ``u`` that have these weights.

    This is the method of Golub and Welsch (1969). With the ages scaled to x in [-1, 1], let the
    columns of Q (age, degree) be the distribution's orthonormal polynomials, times the roots of the
    weights. A QR factorization of any polynomial basis gives them. The rule's ages are then the
    eigenvalues of Q' diag(x) Q, and its shares the squares of the eigenvectors' first elements.
    """
    middle = (u[0] + u[-1]) / 2
    half_range = (u[-1] - u[0]) / 2
    x = (u - middle) / half_range
    polynomials, _ = np.linalg.qr(np.sqrt(weight)[:, None] * chebvander(x, NODES - 1))
    nodes, vectors = np.linalg.eigh((polynomials.T * x) @ polynomials)
    return np.clip(middle + half_range * nodes, u[0], u[-1]), weight.sum() * vectors[0] ** 2

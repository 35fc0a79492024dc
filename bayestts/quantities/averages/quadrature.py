"""A few weighted ages that stand in for many, in the average of a smooth function of age."""

import numpy as np
from numpy.polynomial.chebyshev import chebvander

# Exact for polynomials up to degree 2 * NODES - 1 on each piece.
NODES = 8


def condense(
    u: np.ndarray, pattern: np.ndarray, weight: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(u, pattern, weight) with the same averages, and few ages per pattern between two edges.

    Equal rows are merged. Where many ages remain, they give way to the Gauss rule of their own
    distribution. Its weights are positive, so that averages of probabilities stay probabilities.
    """
    order = np.lexsort((u, pattern))
    u, pattern = u[order], pattern[order]
    first = _run_starts(u, pattern)
    u, pattern, weight = u[first], pattern[first], np.add.reduceat(weight[order], first)

    starts = _run_starts(np.searchsorted(edges, u), pattern)
    stops, keep = np.append(starts[1:], len(u)), np.ones(len(u), dtype=bool)
    crowded = stops - starts > NODES
    for start, stop in zip(starts[crowded], stops[crowded], strict=True):
        kept = slice(start, start + NODES)
        u[kept], weight[kept] = _gauss_rule(u[start:stop], weight[start:stop])
        keep[kept.stop : stop] = False
    return u[keep], pattern[keep], weight[keep]


def _run_starts(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.append(True, (np.diff(first) != 0) | (np.diff(second) != 0)))


def _gauss_rule(u: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Golub and Welsch's method, with the orthogonal polynomials from a QR factorization."""
    middle, half = (u[0] + u[-1]) / 2, (u[-1] - u[0]) / 2
    x = (u - middle) / half
    polynomials = np.linalg.qr(np.sqrt(weight)[:, None] * chebvander(x, NODES - 1))[0]
    nodes, vectors = np.linalg.eigh((polynomials.T * x) @ polynomials)
    return np.clip(middle + half * nodes, u[0], u[-1]), weight.sum() * vectors[0] ** 2

"""Crude quantities averaged over many people, each with their own path through the life table."""

import numpy as np
from scipy import sparse

from ..._numbers import batches
from ..evaluation import Block, Evaluator, in_threads

# Net survival is interpolated in u through this many ages on each smooth piece.
NODES = 4
_CHEBYSHEV = np.cos((np.arange(NODES)[::-1] + 0.5) * np.pi / NODES) / 2 + 0.5
# Numbers in the arrays over people and times, which are sized for the processor's cache.
WORK_SIZE = 30_000
# The mean expected survival of this many people is smooth enough to interpolate between quarters.
MANY, QUARTER = 5_000, 0.25


def _lines(
    u: np.ndarray, pattern: np.ndarray, shares: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray, sparse.csc_array]:
    """A few (u, pattern), and each person's weight on them: (line, person).

    They are the people's own unless interpolation needs fewer.
    """
    piece = np.clip(np.searchsorted(edges, u, side="right") - 1, 0, len(edges) - 2)
    own, line = np.unique(pattern + 1j * u, return_inverse=True)
    pieces, part = np.unique(pattern * len(edges) + piece, return_inverse=True)
    if len(own) <= NODES * len(pieces):
        weights = sparse.csc_array((shares, line, np.arange(len(u) + 1)))
        return own.imag, own.real.astype(np.intp), weights
    low, high = np.full(len(pieces), np.inf), np.full(len(pieces), -np.inf)
    np.minimum.at(low, part, u)
    np.maximum.at(high, part, u)
    place = (u - low[part]) / np.where(high > low, high - low, 1.0)[part]
    lagrange = np.vander(place, NODES) @ np.linalg.inv(np.vander(_CHEBYSHEV))
    rows = (NODES * part[:, None] + np.arange(NODES)).ravel()
    values, starts = (lagrange * shares[:, None]).ravel(), NODES * np.arange(len(u) + 1)
    ages = (low[:, None] + (high - low)[:, None] * _CHEBYSHEV).ravel()
    return ages, np.repeat(pieces // len(edges), NODES), sparse.csc_array((values, rows, starts))


def _quarters(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Times a quarter apart, and the matrix that takes parabolas through them to the nodes."""
    half_year, place = np.divmod((nodes - nodes[0]) / (2 * QUARTER), 1)
    lagrange = np.vander(place, 3) @ np.linalg.inv(np.vander([0, 0.5, 1]))
    rows = 2 * half_year.astype(np.intp)[:, None] + np.arange(3)
    matrix = np.zeros((rows.max() + 1, len(nodes)))
    matrix[rows, np.arange(len(nodes))[:, None]] = lagrange
    return nodes[0] + QUARTER * np.arange(len(matrix)), matrix


def crude_average(
    evaluator: Evaluator,
    quantity: str,
    times: np.ndarray,
    u: np.ndarray,
    pattern: np.ndarray,
    background: np.ndarray,
    shares: np.ndarray,
    edges: np.ndarray,
) -> np.ndarray:
    """(cause, time, width). ``background`` has the columns that ``with_life_table`` adds."""
    ages, settings, weights = _lines(u, pattern, shares, edges)
    integrals, mortality = evaluator.crude_integrals(times), evaluator.mortality
    paths, nodes = mortality.paths(u, background), integrals.nodes
    by_line = weights.tocsr()
    s, onto_nodes = _quarters(nodes) if len(u) >= MANY and nodes[-1] < 100 else (nodes, None)

    def work(lines: slice) -> np.ndarray:
        own = by_line[lines]
        people = np.unique(own.indices)
        own, expected = own[:, people].tocsc(), 0.0
        for some in batches(len(people), WORK_SIZE // len(s)):
            expected += own[:, some] @ mortality.survival(paths.take(people[some]), s)
        if onto_nodes is not None:
            expected = expected @ onto_nodes
        net = evaluator.net_survival(Block.grid(ages[lines], settings[lines], nodes), nodes)
        return integrals(quantity, np.asarray(expected)[..., None], net).sum(axis=1)

    size = NODES * max(1, WORK_SIZE // (len(nodes) * evaluator.width))
    parts = batches(len(ages), size)
    return np.maximum(sum(values for _, values in in_threads(work, parts)), 0)

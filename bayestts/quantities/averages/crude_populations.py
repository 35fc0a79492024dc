"""Crude quantities averaged over many people, each with their own path through the life table.

A crude quantity is a function Q(E, S) of expected and net survival (see ``crude_integrals``). Each
person i has their own E, which is cheap, as it has no draws. S is dear, but for one pattern of
covariates it is a smooth function of u. So it is interpolated between a few lines l:

    S_i = sum over l of  L_il S_l,    with Lagrange's weights L_il, which add up to 1.

Q is linear in E, and for a fixed E it is linear in S but for a constant. So the average is

    sum over i of share_i Q(E_i, S_i)  =  sum over l of Q(sum over i of share_i L_il E_i, S_l),

and draws are needed only on the lines.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._numbers import batches
from ..evaluation import Block, Evaluator, in_threads

# Net survival is interpolated in u through this many ages on each smooth piece.
NODES = 4
# Those ages are Chebyshev's points on [0, 1], in rising order.
_CHEBYSHEV = np.cos((np.arange(NODES)[::-1] + 0.5) * np.pi / NODES) / 2 + 0.5
# Numbers in the working arrays, which are sized for the processor's cache.
WORK_SIZE = 30_000
# The mean expected survival of this many people is smooth enough to interpolate between quarters.
MANY_PEOPLE = 5_000
# A quarter, in years.
QUARTER = 0.25
# Quarters are used only for times below this many years, which limits their number.
QUARTERS_UP_TO = 100


class _Lines(NamedTuple):
    """Each line's ``u`` and ``setting``, and the ``weights`` share_i L_il over (line, person)."""

    u: np.ndarray
    setting: np.ndarray
    weights: sparse.csr_array


def crude_average(
    evaluator: Evaluator,
    quantity: str,
    times: np.ndarray,
    *,
    u: np.ndarray,
    x: np.ndarray,
    pattern: np.ndarray,
    shares: np.ndarray,
    edges: np.ndarray,
) -> np.ndarray:
    """Return the average (layer, time, draw) over people with these ``u``, ``x`` and ``shares``.

    A person's ``pattern`` is the row of ``x`` that stands for all who have their covariates. Net
    survival is smooth in u between the ``edges``.
    """
    lines = _interpolating_lines(u, pattern, shares, edges)
    integrals = evaluator.crude_integrals(times)
    nodes = integrals.nodes
    mortality = evaluator.mortality
    paths = mortality.paths(u, x)
    by_quarters = len(u) >= MANY_PEOPLE and nodes[-1] < QUARTERS_UP_TO
    if by_quarters:
        table_times, onto_nodes = _quarters(nodes)
    else:
        table_times = nodes

    def summed_expected_survival(batch: slice) -> np.ndarray:
        """Return the sum of share_i L_il E_i for these lines, as (line, node)."""
        weights = lines.weights[batch]
        people = np.unique(weights.indices)  # only these have any weight on the lines
        weights = weights[:, people].tocsc()
        total = np.zeros((weights.shape[0], len(table_times)))
        for chunk in batches(len(people), WORK_SIZE // len(table_times)):
            total += weights[:, chunk] @ mortality.survival(paths.take(people[chunk]), table_times)
        return total @ onto_nodes if by_quarters else total

    def sum_over_lines(batch: slice) -> np.ndarray:
        expected = summed_expected_survival(batch)[..., None]
        block = Block.grid(lines.u[batch], lines.setting[batch], nodes)
        net = evaluator.net_survival(block, nodes)
        return integrals.values(quantity, expected, net).sum(axis=1)

    # A multiple of NODES keeps a piece's lines together, so that its people's E is found once.
    batch_size = NODES * max(1, WORK_SIZE // (len(nodes) * evaluator.width))
    sums = in_threads(sum_over_lines, batches(len(lines.u), batch_size))
    return np.maximum(sum(values for _, values in sums), 0)


def _interpolating_lines(
    u: np.ndarray, pattern: np.ndarray, shares: np.ndarray, edges: np.ndarray
) -> _Lines:
    """Return ``NODES`` lines for each cell: a pattern of covariates between two edges of u.

    If the people have no more distinct lines than that, those are returned instead.
    """
    piece = np.clip(np.searchsorted(edges, u, side="right") - 1, 0, len(edges) - 2)
    cells, cell = np.unique(pattern * len(edges) + piece, return_inverse=True)
    # As complex numbers, pairs of a pattern and a u are quick to sort.
    distinct, line = np.unique(pattern + 1j * u, return_inverse=True)
    if len(distinct) <= NODES * len(cells):
        weights = _weights_on_lines(shares[:, None], line[:, None])
        return _Lines(distinct.imag, distinct.real.astype(np.intp), weights)

    # Each cell's lines span the ages of its own people.
    youngest = np.full(len(cells), np.inf)
    oldest = np.full(len(cells), -np.inf)
    np.minimum.at(youngest, cell, u)
    np.maximum.at(oldest, cell, u)
    span = oldest - youngest
    fraction = (u - youngest[cell]) / np.where(span > 0, span, 1.0)[cell]
    lines_of_person = NODES * cell[:, None] + np.arange(NODES)
    lagrange = _lagrange_weights(_CHEBYSHEV, fraction)
    return _Lines(
        u=(youngest[:, None] + span[:, None] * _CHEBYSHEV).ravel(),
        setting=np.repeat(cells // len(edges), NODES),
        weights=_weights_on_lines(lagrange * shares[:, None], lines_of_person),
    )


def _weights_on_lines(weights: np.ndarray, lines: np.ndarray) -> sparse.csr_array:
    """Return the matrix (line, person) in which each person has a row of weights on their lines."""
    people, per_person = weights.shape
    column_starts = per_person * np.arange(people + 1)
    return sparse.csc_array((weights.ravel(), lines.ravel(), column_starts)).tocsr()


def _lagrange_weights(nodes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the weights (x, node) that evaluate the polynomial through values at the nodes."""
    return np.vander(x, len(nodes)) @ np.linalg.inv(np.vander(nodes))


def _quarters(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return times a quarter apart, and the matrix (quarter, node) that interpolates from them.

    Each half year has the parabola through its start, its middle and its end.
    """
    half_year, fraction = np.divmod((nodes - nodes[0]) / (2 * QUARTER), 1)
    quarters_of_node = 2 * half_year.astype(np.intp)[:, None] + np.arange(3)
    matrix = np.zeros((quarters_of_node.max() + 1, len(nodes)))
    lagrange = _lagrange_weights(np.array([0, 0.5, 1]), fraction)
    matrix[quarters_of_node, np.arange(len(nodes))[:, None]] = lagrange
    return nodes[0] + QUARTER * np.arange(len(matrix)), matrix

"""Posterior predictive checks of counts on a grid, for hazard fits and PCLMs alike.

Each posterior draw gives every cell an expected count m, and a *replicate* of the data, drawn from
Poisson(m). A check takes one statistic of the data and of each replicate. Its p-value is the share
of the replicates that are further from m than the data are.

The results are plain arrays with the names of their dimensions, which the caller labels.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtri, pdtr

from .._types import Coords
from .predictive import Predicted

# The most draws that a check uses.
CHECKED_DRAWS = 1000
# The most draws over which a residual's predictive distribution is averaged.
RESIDUAL_DRAWS = 200
# A check is flagged if its p-value is below this.
FLAG_BELOW = 0.01
# Probabilities are kept this far from 0 and 1, so that a residual is finite (within about 8).
SMALLEST_TAIL = 1e-15
# What is reported of a statistic: its value in the data, and its replicates' mean and limits.
# The arrays are named after both, as in ``observed_u`` and ``lower_dispersion``.
REPORTED = ("observed", "expected", "lower", "upper")

# Arrays by name, each with the names of its dimensions, as ``xr.Dataset`` takes them.
Arrays = dict[str, tuple[tuple[str, ...], np.ndarray]]


class Margin(NamedTuple):
    """One way to add up the grid, such as by age.

    ``values`` label the totals, and ``position`` (u, s) says which total each cell goes into.
    """

    position: np.ndarray
    values: np.ndarray


class Check(NamedTuple):
    """One check's p-value, and the ``REPORTED`` numbers behind it."""

    p_value: float
    arrays: Arrays


def grid_margins(u: np.ndarray | None, s: np.ndarray | None) -> dict[str, Margin]:
    """The margins along whichever of the two axes exist, from their bins' midpoints."""
    row_count = 1 if u is None else len(u)
    column_count = 1 if s is None else len(s)
    rows, columns = np.indices((row_count, column_count))
    margins = {}
    if u is not None:
        margins["u"] = Margin(rows, u)
    if s is not None:
        margins["s"] = Margin(columns, s)
    return margins


def check_counts(
    counts: Predicted, margins: dict[str, Margin], prob: float, rng: np.random.Generator
) -> Arrays:
    """Check one surface's counts along each margin, for dispersion, and for empty cells.

    The result has the numbers behind each check, each cell's ``residual``, and the checks'
    ``p_value`` and ``flagged`` in the order of ``check_coords``.
    """
    observed = counts.observed
    means = counts.means
    replicates = rng.poisson(means).astype(float)
    checks = []
    for name, margin in margins.items():
        adder = _adding_matrix(margin, counts.exposed)
        checks.append(
            _check_totals(
                name,
                observed=observed @ adder,
                replicates=replicates @ adder,
                means=means @ adder,
                prob=prob,
            )
        )
    checks.append(_check_dispersion(observed, replicates, means, prob))

    # Ungrouped counts are fractions, so round each up or down at random, which keeps its mean.
    whole_counts = np.floor(observed + rng.random(len(observed)))
    checks.append(_check_empty_cells(whole_counts, replicates, prob))

    residuals = np.full(counts.exposed.shape, np.nan)
    residuals[counts.exposed] = _quantile_residuals(whole_counts, means, rng)
    axes = tuple(name for name in ("u", "s") if name in margins)
    shape = [len(margins[name].values) for name in axes]

    arrays: Arrays = {}
    for check in checks:
        arrays |= check.arrays
    arrays["residual"] = (axes, residuals.reshape(shape))
    return arrays | verdicts([check.p_value for check in checks])


def check_coords(margins: dict[str, Margin]) -> Coords:
    """The coordinates of what ``check_counts`` returns."""
    coords: Coords = {"check": [*margins, "dispersion", "empty"]}
    for name, margin in margins.items():
        coords[name] = margin.values
    return coords


def _adding_matrix(margin: Margin, exposed: np.ndarray) -> sparse.csr_array:
    """The 0/1 matrix (cell with exposure, total) that adds the cells up to a margin's totals."""
    totals = margin.position[exposed]
    cells = np.arange(len(totals))
    shape = (len(cells), len(margin.values))
    return sparse.csr_array((np.ones(len(cells)), (cells, totals)), shape)


def _check_totals(
    name: str, observed: np.ndarray, replicates: np.ndarray, means: np.ndarray, prob: float
) -> Check:
    """Judge a margin's totals y by Freeman and Tukey's distance, sum (sqrt(y) - sqrt(m))^2.

    Unlike Pearson's, it cannot be dominated by totals with hardly any events. ``observed`` is
    (total,), and the other two are (draw, total).
    """
    root_means = np.sqrt(means)

    def distance(totals: np.ndarray) -> np.ndarray:
        return ((np.sqrt(totals) - root_means) ** 2).sum(axis=1)

    p_value = share_above(distance(observed), distance(replicates))
    return Check(p_value, beside_replicates(name, (name,), observed, replicates, prob))


def _check_dispersion(
    observed: np.ndarray, replicates: np.ndarray, means: np.ndarray, prob: float
) -> Check:
    """Judge the cells' counts y by sum (y - m)^2 / sum m, which is near 1 if they are Poisson."""

    def dispersion(counts: np.ndarray) -> np.ndarray:
        return ((counts - means) ** 2).sum(axis=1) / means.sum(axis=1)

    of_data = dispersion(observed)  # it too differs between the draws, as m does
    of_replicates = dispersion(replicates)
    arrays = beside_replicates("dispersion", (), of_data.mean(), of_replicates, prob)
    return Check(share_above(of_data, of_replicates), arrays)


def _check_empty_cells(whole_counts: np.ndarray, replicates: np.ndarray, prob: float) -> Check:
    """Judge the share of cells without events. Too few are as wrong as too many: p is two-sided."""
    of_data = (whole_counts == 0).mean()
    of_replicates = (replicates == 0).mean(axis=1)
    above = share_above(of_data, of_replicates)
    arrays = beside_replicates("empty", (), of_data, of_replicates, prob)
    return Check(2 * min(above, 1 - above), arrays)


def _quantile_residuals(
    whole_counts: np.ndarray, means: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Each cell's randomized quantile residual (Dunn and Smyth, 1996).

    With F the Poisson distribution function, averaged over the draws, it is the normal quantile of
    a uniform number between F(y - 1) and F(y). If the model is right, it is about standard normal
    however small the counts are.
    """
    thinned_means = means[:: math.ceil(len(means) / RESIDUAL_DRAWS)]
    below = pdtr(np.maximum(whole_counts - 1, 0), thinned_means).mean(axis=0)
    below = np.where(whole_counts > 0, below, 0)
    at_or_below = pdtr(whole_counts, thinned_means).mean(axis=0)
    uniform = below + rng.random(len(whole_counts)) * (at_or_below - below)
    return ndtri(np.clip(uniform, SMALLEST_TAIL, 1 - SMALLEST_TAIL))


def beside_replicates(
    name: str, dims: tuple[str, ...], observed: np.ndarray, replicates: np.ndarray, prob: float
) -> Arrays:
    """What is ``REPORTED`` of a statistic, from the data's (*dims) and replicates (draw, *dims)."""
    lower, upper = np.quantile(replicates, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    return {
        f"observed_{name}": (dims, observed),
        f"expected_{name}": (dims, replicates.mean(axis=0)),
        f"lower_{name}": (dims, lower),
        f"upper_{name}": (dims, upper),
    }


def verdicts(p_values: list[float]) -> Arrays:
    """Each check's p-value, and whether it is flagged."""
    values = np.array(p_values)
    return {"p_value": (("check",), values), "flagged": (("check",), values < FLAG_BELOW)}


def share_above(observed: np.ndarray | float, replicates: np.ndarray) -> float:
    """The share of the replicates' statistics that exceed the data's, with ties counted half."""
    return float(np.mean((replicates > observed) + 0.5 * (replicates == observed)))

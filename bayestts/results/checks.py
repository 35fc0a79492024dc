"""Posterior predictive checks of counts on a grid."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtri, pdtr

from .predictive import Predicted

CHECKED_DRAWS = 1000
FLAG_BELOW = 0.01
PARTS = ("observed", "expected", "lower", "upper")

# For each margin: which of its values every cell of the grid belongs to, and those values.
Margins = dict[str, tuple[np.ndarray, np.ndarray]]
Arrays = dict[str, tuple[tuple[str, ...], np.ndarray]]


def grid_margins(u: np.ndarray | None, s: np.ndarray | None) -> Margins:
    """The margins along whichever of the two axes exist."""
    places = np.indices([1 if values is None else len(values) for values in (u, s)])
    axes = zip("us", places, (u, s), strict=True)
    return {name: (place, values) for name, place, values in axes if values is not None}


def check_counts(
    counts: Predicted, margins: Margins, prob: float, rng: np.random.Generator
) -> Arrays:
    """Compare one surface's counts with a replicate for each draw."""
    observed, means = counts.observed, counts.means
    replicates = rng.poisson(means).astype(float)
    arrays: Arrays = {}
    p_values = []
    for name, (place, values) in margins.items():
        cells = np.arange(len(observed)), place[counts.exposed]
        adder = sparse.csr_array((np.ones(len(observed)), cells), (len(observed), len(values)))
        seen, again, root = observed @ adder, replicates @ adder, np.sqrt(means @ adder)
        arrays |= compared(name, (name,), seen, again, prob)
        # Freeman and Tukey's distance, which bins with hardly any events cannot dominate.
        distances = [((np.sqrt(x) - root) ** 2).sum(axis=1) for x in (seen, again)]
        p_values.append(share_above(*distances))

    seen, again = (
        ((x - means) ** 2).sum(axis=1) / means.sum(axis=1) for x in (observed, replicates)
    )
    arrays |= compared("dispersion", (), seen.mean(), again, prob)
    p_values.append(share_above(seen, again))

    whole = np.floor(observed + rng.random(len(observed)))  # ungrouped counts are fractions
    seen, again = (whole == 0).mean(), (replicates == 0).mean(axis=1)
    arrays |= compared("empty", (), seen, again, prob)
    above = share_above(seen, again)
    p_values.append(2 * min(above, 1 - above))

    some = means[:: -(-len(means) // 200)]
    below = np.where(whole > 0, pdtr(np.maximum(whole - 1, 0), some).mean(axis=0), 0)
    quantile = below + rng.random(len(whole)) * (pdtr(whole, some).mean(axis=0) - below)
    residual = np.full(counts.exposed.shape, np.nan)
    residual[counts.exposed] = ndtri(np.clip(quantile, 1e-15, 1 - 1e-15))
    axes = tuple(name for name in "us" if name in margins)
    arrays["residual"] = axes, residual.reshape([len(margins[name][1]) for name in axes])
    return arrays | verdicts(p_values)


def compared(name: str, dims: tuple[str, ...], seen: Any, again: np.ndarray, prob: float) -> Arrays:
    """The ``PARTS``: what was ``seen``, and the mean and limits of its replicates (draw, *dims)."""
    values = seen, again.mean(axis=0), *np.quantile(again, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    return {f"{part}_{name}": (dims, x) for part, x in zip(PARTS, values, strict=True)}


def verdicts(p_values: list[float]) -> Arrays:
    """Each check's p-value, and whether it is flagged."""
    values = np.array(p_values)
    return {"p_value": (("check",), values), "flagged": (("check",), values < FLAG_BELOW)}


def share_above(seen: Any, again: np.ndarray) -> float:
    """The share of replicates that exceed the data, with ties counted half."""
    return float(np.mean((again > seen) + 0.5 * (again == seen)))


def check_coords(margins: Margins) -> dict[str, Any]:
    names = [*margins, "dispersion", "empty"]
    return {"check": names, **{name: values for name, (_, values) in margins.items()}}

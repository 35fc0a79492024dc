"""``bt.summarize``: any draws as an estimate, with pointwise limits or a simultaneous band."""

import math
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr
from scipy.stats import rankdata

from .._arguments import as_list, probability
from .._errors import ConvergenceWarning, DataError, warn
from ..io.columns import listing
from . import intervals

# The dimensions that count draws, and that a summary therefore loses.
SAMPLE_DIMS = ("chain", "draw")


def summarize(
    draws: xr.DataArray,
    *,
    prob: float = 0.95,
    simultaneous: Hashable | Sequence[Hashable] | None = None,
) -> xr.Dataset:
    """Turn posterior draws, or any function of them, into an estimate with an interval.

    The result can go into ``bt.table`` and into figures, like those of a fit's own methods.

    Parameters
    ----------
    draws : DataArray
        Values with the dimension ``draw``, and perhaps ``chain``, as from ``HazardFit.draws``.
    prob : float, default 0.95
        The probability that each interval, or each whole band, holds.
    simultaneous : dimension or list of dimensions, optional
        Gives a band that holds the whole curve along these dimensions with probability ``prob``.
        Its limits are pointwise quantiles, all moved equally far out into the tails. By default
        each interval holds for one point.

    Returns
    -------
    Dataset
        ``estimate`` (the median), ``sd``, ``lower`` and ``upper``, over the other dimensions.

    Examples
    --------

    This is the share of progressions among all events in the first ten years:

    >>> risks = fit.draws("cif", u=70, s=10)
    >>> share = (risks.sel(cause="progression") / risks.sum("cause")).rename("share")
    >>> round(bt.summarize(share).estimate.item(), 1)
    0.1

    This band holds a whole curve:

    >>> band = bt.summarize(fit.draws("cif", u=70, s=np.linspace(0, 15, 31)), simultaneous="s")
    """
    prob = probability(prob)
    if not isinstance(draws, xr.DataArray) or draws.dtype.kind not in "biuf":
        raise DataError("draws must be one DataArray of numbers, such as fit.draws() gives.")
    if "draw" not in draws.dims:
        raise DataError(f"draws needs the dimension 'draw', but has {listing(draws.dims)}.")
    sample_dims = [dim for dim in SAMPLE_DIMS if dim in draws.dims]
    result_dims = [dim for dim in draws.dims if dim not in sample_dims]
    band_dims = list(dict.fromkeys(as_list(simultaneous)))
    if any(dim not in result_dims for dim in band_dims):
        raise DataError(
            f"simultaneous must name dimensions of the draws, such as 's', not {simultaneous!r}. "
            f"They have {listing(result_dims) or 'none'}."
        )
    draw_count = math.prod(draws.sizes[dim] for dim in sample_dims)
    if draw_count < 2:
        raise DataError("A summary needs two or more draws. Fit again with more.")

    # With a band's dimensions last, the points of each curve follow each other.
    order = [dim for dim in result_dims if dim not in band_dims] + band_dims
    shape = [draws.sizes[dim] for dim in order]
    values = draws.transpose(*order, *sample_dims).values.astype(float).reshape(*shape, draw_count)
    summary = intervals.from_draws(np.median(values, axis=-1), values, prob)
    if band_dims and values.size:
        points_per_curve = math.prod(draws.sizes[dim] for dim in band_dims)
        curves = values.reshape(-1, points_per_curve, draw_count)
        band_lower, band_upper = _rank_envelopes(curves, prob).reshape(2, *shape)
        _, _, lower, upper = summary  # a band is never narrower than these pointwise limits
        summary[2:] = [np.minimum(lower, band_lower), np.maximum(upper, band_upper)]
    summary[:, np.isnan(values).any(axis=-1)] = np.nan

    attrs = {**draws.attrs, "prob": prob}
    if band_dims:
        attrs["simultaneous"] = band_dims
    if draws.name is not None:
        attrs["quantity"] = draws.name
    result = intervals.labelled(summary, order, _coords_of_summary(draws))
    return result.transpose(*result_dims).assign_attrs(attrs)


def _coords_of_summary(draws: xr.DataArray) -> dict[Hashable, xr.Variable]:
    """The coordinates that neither run along the draws nor say which chain was selected."""
    return {
        name: coord.variable
        for name, coord in draws.coords.items()
        if name not in SAMPLE_DIMS and set(coord.dims).isdisjoint(SAMPLE_DIMS)
    }


def _rank_envelopes(curves: np.ndarray, prob: float) -> np.ndarray:
    """The lower and upper edges (2, curve, point) of bands around ``curves`` (curve, point, draw).

    A band runs from the k-th smallest to the k-th largest draw at each point, with one k for the
    whole curve. If even k = 1 holds too few of the curves, that is used, with a warning.
    """
    draw_count = curves.shape[-1]
    edges = np.empty((2, *curves.shape[:2]))
    has_too_few_draws = False
    for curve, values in enumerate(curves):
        rank = _envelope_rank(values, prob)
        if rank < 1:
            has_too_few_draws = True
            rank = 1
        ordered = np.sort(values, axis=-1)
        edges[0, curve] = ordered[:, rank - 1]
        edges[1, curve] = ordered[:, draw_count - rank]
    if has_too_few_draws:
        warn(
            f"{draw_count:,} draws are too few for a simultaneous {100 * prob:g}% band, which is "
            "therefore too narrow. Fit again with more draws.",
            ConvergenceWarning,
        )
    return edges


def _envelope_rank(values: np.ndarray, prob: float) -> int:
    """The k whose band holds a whole new draw of a curve (point, draw) with probability ``prob``.

    A draw's *depth* is its most extreme rank at any point, counted from either end. A further draw
    stays within the k-th smallest and largest values if its own depth would exceed k. So k is one
    less than the depth that a share ``prob`` of the draws reach. Points with a NaN do not count.
    """
    draw_count = values.shape[-1]
    known = values[~np.isnan(values).any(axis=-1)]
    # Ties get their highest rank, so that a point where all the draws agree makes none extreme.
    from_below = rankdata(known, "max", axis=-1)
    from_above = rankdata(-known, "max", axis=-1)
    depth_of_median = draw_count // 2 + 1
    depths = np.minimum(from_below, from_above).min(axis=0, initial=depth_of_median)
    return int(np.sort(depths)[int((1 - prob) * draw_count)]) - 1

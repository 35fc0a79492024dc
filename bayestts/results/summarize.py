"""Any draws as an estimate, with pointwise limits or a simultaneous band."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr
from scipy.stats import rankdata

from .._arguments import as_list, probability
from .._errors import ConvergenceWarning, DataError, warn
from ..io.columns import listing
from . import intervals


def summarize(
    draws: xr.DataArray,
    *,
    prob: float = 0.95,
    simultaneous: Hashable | Sequence[Hashable] | None = None,
) -> xr.Dataset:
    """Turn draws, or any function of them, into an estimate for tables and figures.

    Parameters
    ----------
    draws : DataArray
        With the dimension ``draw``, and perhaps ``chain``, as from ``fit.draws``.
    prob : float
        The probability of each interval, or of each whole band.
    simultaneous : dimension or list of dimensions, optional
        Give a band that holds the whole curve along these dimensions with probability ``prob``.
        Its limits are pointwise quantiles, all moved equally far out into the tails.

    Returns
    -------
    Dataset
        ``estimate`` (the median), ``sd``, ``lower`` and ``upper``, over the other dimensions.

    Examples
    --------
    >>> cif = fit.draws("cif", u=70, s=np.linspace(0, 15, 31))
    >>> band = bt.summarize(cif, simultaneous="s")
    >>> share = bt.summarize((cif.sel(cause="progression") / cif.sum("cause")).rename("share"))
    """
    prob = probability(prob)
    if not isinstance(draws, xr.DataArray) or draws.dtype.kind not in "biuf":
        raise DataError("draws must be one DataArray of numbers, such as fit.draws() gives.")
    if "draw" not in draws.dims:
        raise DataError(f"draws needs the dimension 'draw', but has {listing(draws.dims)}.")
    sample = [dim for dim in ("chain", "draw") if dim in draws.dims]
    dims = [dim for dim in draws.dims if dim not in sample]
    along = list(dict.fromkeys(as_list(simultaneous)))
    if any(dim not in dims for dim in along):
        raise DataError(
            f"simultaneous must name dimensions of the draws, such as 's', not {simultaneous!r}. "
            f"They have {listing(dims) or 'none'}."
        )
    if (count := int(np.prod([draws.sizes[dim] for dim in sample]))) < 2:
        raise DataError("A summary needs two or more draws. Fit again with more.")
    order = [dim for dim in dims if dim not in along] + along
    shape = [draws.sizes[dim] for dim in order]
    values = draws.transpose(*order, *sample).values.astype(float).reshape(*shape, count)
    summary = intervals.from_draws(np.median(values, axis=-1), values, prob)
    if along and values.size:
        points = int(np.prod(shape[-len(along) :]))
        band = _bands(values.reshape(-1, points, count), prob).reshape(2, *shape)
        summary[2:] = np.minimum(summary[2], band[0]), np.maximum(summary[3], band[1])
    summary[:, np.isnan(values).any(axis=-1)] = np.nan
    attrs = {**draws.attrs, "prob": prob} | ({"simultaneous": along} if along else {})
    if draws.name is not None:
        attrs["quantity"] = draws.name
    coords = {name: x.variable for name, x in draws.coords.items() if not {*x.dims} & {*sample}}
    coords = {name: x for name, x in coords.items() if name not in ("chain", "draw")}
    return intervals.labelled(summary, order, coords).transpose(*dims).assign_attrs(attrs)


def _bands(curves: np.ndarray, prob: float) -> np.ndarray:
    """Rank envelopes of (curve, point, draw), as (2, curve, point).

    A draw's depth is its most extreme rank at any point, from either end. A further draw stays
    within the k-th smallest and largest values if its own depth would exceed k, so k is one less
    than the depth that a share ``prob`` of the draws reach.
    """
    count, limits, short = curves.shape[-1], np.empty((2, *curves.shape[:2])), False
    for index, values in enumerate(curves):
        known = values[~np.isnan(values).any(axis=-1)]
        ranks = np.minimum(*(rankdata(x, "max", axis=-1) for x in (known, -known)))
        depths = np.sort(ranks.min(axis=0, initial=count // 2 + 1))
        k = int(depths[int((1 - prob) * count)]) - 1
        short, k = short or k < 1, max(k, 1)
        limits[:, index] = np.sort(values, axis=-1)[:, [k - 1, count - k]].T
    if short:
        warn(
            f"{count:,} draws are too few for a simultaneous {100 * prob:g}% band, which is "
            "therefore too narrow. Fit again with more draws.",
            ConvergenceWarning,
        )
    return limits

"""Which of a result's values set a figure's scale, and whether that scale is logarithmic."""

import numpy as np
import xarray as xr

from ..._errors import DataError
from .. import labels

# Rates that span more than this factor are drawn on a log scale by default.
WIDE_SPAN = 30
# Log hazard ratios are cut off at this size before they become ratios, so that none overflows.
MAX_EXPONENT = 50


def supported(array: xr.DataArray) -> np.ndarray:
    """A mask of where the data support ``array``: where it is finite and not extrapolated."""
    finite = np.isfinite(array.values)
    if "extrapolated" not in array.coords:
        return finite
    return finite & ~array["extrapolated"].broadcast_like(array).values


def scale_values(array: xr.DataArray) -> np.ndarray:
    """The values that set a scale: the supported ones, or failing that all finite ones."""
    is_supported = supported(array)
    if is_supported.any():
        return array.values[is_supported]
    return array.values[np.isfinite(array.values)]


def positive_s(result: xr.Dataset) -> xr.Dataset:
    """The part of a result that a log axis of s can show."""
    if "s" not in result.dims or (result["s"] > 0).sum() < 2:
        raise DataError("log_s=True needs two or more values of s above 0.")
    return result.isel(s=result["s"].values > 0)


def wants_log(result: labels.Labelled, values: np.ndarray, log: bool | None) -> bool:
    """Whether to draw these ``values`` of a result on a log scale.

    The user's ``log`` decides, if given. Otherwise ratios are, and rates that span a wide range.
    """
    if log and (not (values > 0).any() or (values < 0).any()):
        raise DataError("log=True needs values above 0, and these are not. Use log=False.")
    if log is not None:
        return bool(log)
    if not len(values) or values.min() <= 0:
        return False
    if result.attrs.get("kind") == "ratio":
        return True
    is_contrast = "kind" in result.attrs
    is_rate = result.attrs.get("quantity") in ("hazard", "rate") and not is_contrast
    return is_rate and bool(values.max() > WIDE_SPAN * values.min())


def is_constant(low: float, high: float) -> bool:
    """Whether values from ``low`` to ``high`` differ only by rounding errors."""
    return high - low <= 1e-9 * max(abs(low), abs(high))

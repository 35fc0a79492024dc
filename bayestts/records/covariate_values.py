"""The covariates' values at which a user asks a fit for its answers, as a frame."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._errors import DataError


def settings_frame(covariates: object) -> tuple[pd.DataFrame | None, bool]:
    """The argument ``covariates=`` as a frame, and whether its rows make a dimension of the result.

    They do for a DataFrame, and for a dict with any list among its values. A dict of single
    values, or a Series, is one row without a dimension. None and an empty dict give no frame.
    """
    if covariates is None:
        return None, False
    if isinstance(covariates, pd.DataFrame):
        return covariates, True
    if isinstance(covariates, pd.Series):
        covariates = covariates.to_dict()
    if not isinstance(covariates, Mapping):
        raise DataError(f"covariates must be a dict or a DataFrame, not {covariates!r}.")
    if not covariates:
        return None, False
    columns = {}
    for name, value in covariates.items():
        cells = np.asarray(value, dtype=object)
        if cells.ndim > 1 or not all(map(pd.api.types.is_scalar, cells.flat)):
            raise DataError(f"Covariate {name!r} must be one value or a list, not {value!r}.")
        columns[name] = value if cells.ndim else cells.item()
    has_lists = any(map(np.ndim, columns.values()))
    try:
        return pd.DataFrame(columns, index=None if has_lists else [0]), has_lists
    except ValueError as error:
        raise DataError(f"The lists in covariates must have the same length ({error}).") from None

"""Finding the columns of a design matrix whose effects cannot be estimated.

A column may be determined by the intercept and the other columns. Or some columns may add up to a
trend in u, which the hazard's surface already has.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigh

from .._errors import DataError
from .._numbers import batches
from ..io.columns import listing

# The matrix is worked through in blocks of this many rows, whose columns stay in the cache.
BLOCK_ROWS = 16_384
# A column is constant if its range is at most this share of its size.
_CONSTANT = 1e-12
# A column is collinear if the earlier ones leave less than this share of its variance.
_UNEXPLAINED = 1e-11
# The message names the earlier columns whose standardized slope is larger than this.
_NAMED_SLOPE = 1e-5
# The columns add up to a trend in u if they leave less than this share of its variance.
_UNEXPLAINED_TREND = 1e-9
# A column has a part in that if its standardized slope is above this share of the largest.
_TREND_SLOPE = 1e-4


def check_independent(x: np.ndarray, terms: Sequence[str]) -> None:
    """Refuse any column of ``x`` (row, term) that an intercept and the earlier ones determine.

    With R the correlation matrix of the earlier columns, and r their correlations with this one,
    its standardized slopes on them are ``b = R^-1 r``, and they explain ``b'r`` of its variance.
    """
    if not len(terms):
        return
    low = x.min(axis=0)
    high = x.max(axis=0)
    is_constant = high - low <= _CONSTANT * np.maximum(np.abs(low), np.abs(high))
    if is_constant.any():
        names = listing(terms[column] for column in np.flatnonzero(is_constant).tolist())
        raise DataError(
            f"Covariate {names} is constant, so its effect cannot be told from the baseline. "
            "Remove it from the formula."
        )
    correlation = _correlation(x, ranges=high - low)
    for column in range(1, len(terms)):
        with_earlier = correlation[:column, column]
        slopes = np.linalg.solve(correlation[:column, :column], with_earlier)
        if 1 - slopes @ with_earlier < _UNEXPLAINED:
            others = np.flatnonzero(np.abs(slopes) > _NAMED_SLOPE).tolist()
            raise DataError(
                f"Covariate {terms[column]!r} is collinear with "
                f"{listing(terms[other] for other in others)}, so their effects cannot be told "
                "apart. Remove one, or centre a covariate before taking its powers."
            )


def _correlation(x: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """The correlation matrix of the columns, without a copy of ``x``, and whatever their units."""
    column_count = x.shape[1]
    mean = x.mean(axis=0)
    cross_products = np.zeros((column_count, column_count))
    totals = np.zeros(column_count)
    for rows in batches(len(x), BLOCK_ROWS):
        block = (x[rows] - mean) / ranges
        cross_products += block.T @ block
        totals += block.sum(axis=0)
    cross_products -= np.outer(totals, totals) / len(x)  # for the rounding error in the mean
    lengths = np.sqrt(np.diag(cross_products))
    return cross_products / np.outer(lengths, lengths)


def columns_of_trend(x: np.ndarray, u: np.ndarray, u_bin: np.ndarray, degree: int) -> list[int]:
    """The columns of ``x`` that add up to a polynomial of at most ``degree`` in u, if any do.

    The polynomial may be in ``u`` itself or in its bin. With X the standardized columns, and T the
    centred powers (row, degree), the largest share of any polynomial's variance that X explains is
    the top eigenvalue of ``T'X (X'X)^-1 X'T v = eigenvalue T'T v``. That is the square of their
    first canonical correlation. The polynomial is T v, with the slopes ``(X'X)^-1 X'T v`` on X.
    """
    x = x - x.mean(axis=0)
    cross_products = x.T @ x
    lengths = np.sqrt(np.where(cross_products.diagonal() > 0, cross_products.diagonal(), 1.0))
    correlation = cross_products / np.outer(lengths, lengths)
    inverse = np.linalg.pinv(correlation, rcond=1e-12, hermitian=True)
    for values in (u_bin, u):
        scaled = (values - values.mean()) / np.ptp(values)
        powers = np.vander(scaled, degree + 1)[:, :-1]  # without the constant
        powers -= powers.mean(axis=0)
        x_by_powers = x.T @ powers / lengths[:, None]
        explained, polynomials = eigh(x_by_powers.T @ inverse @ x_by_powers, powers.T @ powers)
        if explained[-1] > 1 - _UNEXPLAINED_TREND:
            slopes = np.abs(inverse @ x_by_powers @ polynomials[:, -1])
            return np.flatnonzero(slopes > _TREND_SLOPE * slopes.max()).tolist()
    return []

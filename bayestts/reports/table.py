"""``bt.table``, which sees what kind of result it has, and the short tables of a fit's checks."""

from collections.abc import Hashable
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from .._arguments import whole_number
from .._errors import DataError
from ..data.lexis import LexisData
from .coefficients import coefficient_table
from .estimates import estimate_table
from .headcounts import CountsItsPeople, counts_of
from .layout import LIMITS, MOST_DIGITS, assemble, is_event_flag, label_texts


def table(
    estimate: xr.Dataset | pd.DataFrame,
    *,
    data: LexisData | CountsItsPeople | None = None,
    columns: Hashable | None = None,
    per: float | None = None,
    digits: int | None = None,
) -> pd.DataFrame:
    """Format an estimate as a table for a paper, with cells such as ``12.0 (9.9 to 14.3)``.

    A dagger marks a value that is extrapolated beyond the data. A level's hazard ratio is marked as
    poorly determined if the data hardly bound it, as when the level has no events. Printing the
    table shows every column, with the heading of the estimates as a title.

    Parameters
    ----------
    estimate : Dataset or DataFrame
        Any estimate, such as a cumulative incidence, a contrast or the result of
        ``bt.aalen_johansen``. It may also be a fit's ``coefficients()``, which gets rows for the
        reference levels, or its ``check()`` or ``proportionality()``, with a row for each test.
    data : LexisData or MultiStateModel, optional
        The data from ``bt.prepare``. The table then also has the numbers of people and of events
        and, at each s, of those at risk. They are those of each group, and of each set of
        ``standardize(by=)``. As in the fit, those who lack a covariate are left out. A fit's own
        ``data`` will not do, as it keeps no records. A model of several states adds the people who
        were ever in each state and, if people return, the entries into it.
    columns : dimension or coordinate, optional
        What runs across the page. By default the times do, or for coefficients the causes. A
        coordinate, such as a covariate, stands for the whole dimension that it runs along.
    per : number, optional
        Multiplies the values, as for a rate per 1,000. By default probabilities are in percent,
        their differences are in percentage points, and everything else is left as it is.
    digits : int, optional
        The number of decimals. By default one for percentages, and otherwise enough to tell the
        limits apart.

    Returns
    -------
    DataFrame
        A table of text. Write it with ``to_html`` (which Word opens), ``to_latex``, ``to_excel`` or
        ``to_csv``. Labels stay text in all of them.

    Examples
    --------
    >>> risks = bt.table(fit.standardize(people, s=[5, 10]), data=data)
    >>> risks["People"].tolist()
    ['1,384', '1,384']
    >>> risks.to_excel("risks.xlsx")
    """
    counts = None if data is None else counts_of(data)
    if isinstance(estimate, pd.DataFrame) and {*LIMITS} <= {*estimate.columns}:
        if "term" not in estimate.index.names:
            raise DataError(
                "A DataFrame must come from coefficients(), with its index of terms. Give any "
                "other estimate as the Dataset that it was."
            )
        return coefficient_table(estimate, counts, across=columns, per=per, digits=digits)
    if isinstance(estimate, pd.DataFrame) and {"chi2", "df", "p_value"} <= {*estimate.columns}:
        return _test_table(estimate, digits)
    if isinstance(estimate, xr.Dataset) and {"p_value", "flagged"} <= {*estimate}:
        return _check_table(estimate, digits)
    if not isinstance(estimate, xr.Dataset) or "estimate" not in estimate:
        raise DataError(
            "A table needs an estimate, such as fit.cif(), or fit.coefficients(). Pass draws "
            "through bt.summarize first."
        )
    return estimate_table(estimate, counts, across=columns, per=per, digits=digits)


def _p_value_texts(p_values: np.ndarray, digits: int) -> list[str]:
    digits = whole_number(digits, "digits", 1, MOST_DIGITS)
    least_shown = 10.0**-digits
    return [
        f"< {least_shown:.{digits}f}" if p_value < least_shown else f"{p_value:.{digits}f}"
        for p_value in p_values
    ]


def _test_table(tests: pd.DataFrame, digits: int | None) -> pd.DataFrame:
    """A row for each test of proportional hazards."""
    levels = tests.index.to_frame(index=False)
    if "cause" in levels and "term" in levels and all(map(is_event_flag, levels["cause"])):
        levels = levels.drop(columns="cause")
    p_values = _p_value_texts(tests["p_value"].to_numpy(), 3 if digits is None else digits)
    return assemble(
        row_names=list(map(str, levels.columns)),
        rows=list(zip(*(label_texts(levels[name]) for name in levels), strict=True)),
        columns={
            ("Chi-squared", ""): [f"{chi2:.1f}" for chi2 in tests["chi2"]],
            ("df", ""): [str(df) for df in tests["df"]],
            ("p-value", ""): p_values,
        },
    )


def _check_table(checks: xr.Dataset, digits: int | None) -> pd.DataFrame:
    """A row for each posterior predictive check, with its p-value and whether it was flagged.

    With several states, a move that nobody makes has no checks, and so no rows.
    """
    if checks.sizes.get("cause") == 1 and is_event_flag(checks["cause"].item()):
        checks = checks.isel(cause=0)
    dims = checks["p_value"].dims
    labels_by_dim = [label_texts(checks[dim].values) for dim in dims]
    p_values = _p_value_texts(checks["p_value"].values.ravel(), 2 if digits is None else digits)
    flags = ["yes" if flagged else "no" for flagged in checks["flagged"].values.ravel()]
    every_row = assemble(
        row_names=list(map(str, dims)),
        rows=list(product(*labels_by_dim)),
        columns={("p-value", ""): p_values, ("Flagged", ""): flags},
    )
    return every_row[~np.isnan(checks["p_value"].values.ravel())]

"""Which of a frame's columns a formula uses, and the records that have all of them."""

from dataclasses import replace

import pandas as pd

from .._errors import DataError
from ..io.columns import column, listing, require_frame
from ..records.checked import Records
from ..records.columns import Columns
from ..records.rows import complete_rows, read_records
from . import levels
from .parsing import parse_terms


def formula_columns(formula: str, frame: pd.DataFrame) -> list[str]:
    """The columns that ``formula`` uses, in its order. The frame must have them all."""
    factors = [factor for term in parse_terms(formula) for factor in term]
    names = list(dict.fromkeys(name for factor in factors for name in factor.names.values()))
    for name in names:
        column(frame, name, levels.ROLE)
    return names


def read_complete(
    frame: pd.DataFrame, columns: Columns, *formulas: str
) -> tuple[Records, pd.DataFrame]:
    """The records that also have every covariate of the ``formulas``, and those covariates.

    A person's rows are not joined, since their covariates may differ.
    """
    records = read_records(require_frame(frame), columns, join=False)
    return with_covariates(records, frame, columns, *formulas)


def with_covariates(
    records: Records,
    frame: pd.DataFrame,
    columns: Columns,
    *formulas: str,
    read_by: str | None = None,
) -> tuple[Records, pd.DataFrame]:
    """The same for ``records`` that have been read from the ``frame`` already.

    ``read_by`` names the function that did so, if the user called it earlier.
    """
    used = [name for formula in formulas for name in formula_columns(formula, frame)]
    names = list(dict.fromkeys(used))
    for formula in formulas:
        _refuse_outcome_as_covariate(formula, columns)

    covariates = frame[names].iloc[records.position] if records.lacking else frame[names]
    gaps = [(name, levels.gaps(covariates, name)) for name in names]
    complete, lacking_covariate = complete_rows(covariates, gaps, columns.missing, read_by)
    dropped = records.lacking | lacking_covariate
    if not complete.any():
        raise DataError(f"No rows are left after dropping those with missing values: {dropped}.")
    if not lacking_covariate:
        return records, covariates
    return replace(records.take(complete), lacking=dropped), covariates[complete]


def _refuse_outcome_as_covariate(formula: str, columns: Columns) -> None:
    for factor in (factor for term in parse_terms(formula) for factor in term):
        names = list(factor.names.values())
        outcome = [columns.event, columns.right]
        # One factor with both is let through, since I(t - s) is u, which is known at the origin.
        if not (columns.s in names and columns.t in names):
            outcome += [columns.s, columns.t]
        if faulty := [name for name in names if name in outcome]:
            raise DataError(
                f"{listing(faulty)} is part of the outcome, so it cannot be a covariate."
            )

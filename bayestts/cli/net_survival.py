"""What the command line adds for an excess hazard: averages over the people in the file."""

import pandas as pd
import xarray as xr

from ..data.lexis import LexisData
from ..data.selection import require_records
from ..hazard.fit import HazardFit
from .tables import cif_text


def cohort(data: LexisData, fit: HazardFit) -> pd.DataFrame:
    """The first row of everyone who was fitted."""
    source, formulas = require_records(data._source, "An average"), fit._fitted.formulas
    people = source.follow_up(data._table)
    frame = source.frame.iloc[people.position[people.entry.argsort(kind="stable")]]
    frame = frame.dropna(subset=list(formulas.columns))
    return frame if source.columns.id is None else frame.drop_duplicates(source.columns.id)


def averages_text(data: LexisData, fit: HazardFit, s: list[float], standard: str | None) -> str:
    """Net survival and, with a life table, the crude probabilities."""
    assert data._source is not None
    columns, frame = data._source.columns, cohort(data, fit)
    whom = f" over the {len(frame):,} people" + f", weighted to {standard}" * bool(standard)
    results: list[xr.Dataset] = [
        fit.standardize(frame, quantity, s=s, weights=columns.weights, standard=standard)
        for quantity in ["survival", *["crude_cif"] * bool(columns.matching)]
    ]
    return "\n\n".join(cif_text(result, None, whom) for result in results)

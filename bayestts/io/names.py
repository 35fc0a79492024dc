"""Column names as people retype them: ``diagnosis_date`` finds the column "Diagnosis Date"."""

import re
import unicodedata

import pandas as pd

from .._errors import DataError
from .._types import ColumnName
from .columns import column, listing


def name_key(name: ColumnName) -> str:
    """What is left of a name when case, spaces, dots, hyphens and underscores are ignored."""
    return re.sub(r"[\s_.-]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def find_column(frame: pd.DataFrame, name: ColumnName, role: str) -> ColumnName:
    """The frame's own spelling of the column ``name``, which the user gave as argument ``role``.

    An exact match comes first. A name that matches no column, or several, is refused.
    """
    if isinstance(name, str) and name not in frame.columns:
        matches = [spelled for spelled in frame.columns if name_key(spelled) == name_key(name)]
        if len(set(matches)) > 1:
            raise DataError(f"{name!r} (given as {role}) could be {listing(matches)}. Name one.")
        if matches:
            name = matches[0]
    return column(frame, name, role).name

"""The column of a random term ``(1 | g)``, as the codes that ``RandomIntercepts`` reads."""

import zlib

import numpy as np
import pandas as pd

from .._errors import DataError, DataWarning, warn
from ..io.columns import Label, labelled, listing, ordered, plain, rows_at_fault, spelling
from ..io.value_labels import Code, codes_of

MAX_RANDOM_LEVELS = 2_000
_ROLE = "a random term's column"


def learn_levels(frame: pd.DataFrame, name: str) -> tuple[list[Label], list[list[Code]]]:
    """The levels and, if they are value labels, the codes that each stands for."""
    levels = ordered(labelled(frame, name, _ROLE, MAX_RANDOM_LEVELS)[1], name)
    if len(levels) < 2:
        raise DataError(f"(1 | {name}) needs two levels or more, but {name!r} is constant.")
    codes = [list(codes_of(level)) for level in levels]
    return [*map(plain, levels)], codes if any(codes) else []


def level_codes(
    frame: pd.DataFrame, name: str, levels: list[Label], label_codes: list[list[Code]]
) -> np.ndarray:
    """(row, 1). As for a factor, a number may come as text, and a value label as its code."""
    if name not in frame.columns:
        return np.zeros((len(frame), 1))
    codes, labels = labelled(frame, name, _ROLE, len(frame))
    if (codes < 0).any():
        raise DataError(f"Column {name!r} is missing in {rows_at_fault(frame, codes < 0)}.")
    known: dict[Label, int] = {x: k for k, own in enumerate(label_codes, 1) for x in own}
    known |= {level: k for k, level in enumerate(levels, 1)}
    labels = [*map(plain, labels)]
    if new := [label for label in labels if label not in known]:
        known |= _respelled(name, new, levels)
    numbers = [known.get(x, -1 - zlib.crc32(ascii(x).encode())) for x in labels]
    return np.array(numbers, dtype=float)[codes, None]


def _respelled(name: str, new: list[Label], levels: list[Label]) -> dict[Label, int]:
    """Those of the ``new`` labels that differ from a level only in being text or a number."""
    as_text = {str(level): k for k, level in enumerate(levels, 1)}
    spelled = {spelling(level): level for level in levels}
    found, doubtful = {}, {}
    for label in new:
        twin = label if str(label) in as_text else spelled.get(spelling(label))
        if twin is not None and (twin is label or not isinstance(twin, str)):
            found[label] = as_text[str(twin)]
        elif twin is not None:
            doubtful[label] = twin
    if doubtful:
        warn(
            f"Column {name!r} has {listing(doubtful, 5)}, taken as new levels of (1 | {name}), but "
            f"the fit knows {listing(doubtful.values(), 5)}. If those are meant, spell them so.",
            DataWarning,
        )
    return found

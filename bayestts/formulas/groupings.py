"""The column of a random term ``(1 | g)``, as the codes that ``RandomIntercepts`` reads.

The levels that were fitted have the codes 1, 2 and so on. The code 0 stands for the typical level,
whose intercept is 0. A new level has a negative code, which is the same in every frame.
"""

import zlib

import numpy as np
import pandas as pd

from .._errors import DataError, DataWarning, warn
from ..io.columns import Label, labelled, listing, ordered, plain, rows_at_fault, spelling
from ..io.value_labels import Code, codes_of

# The most levels that a random term may have.
MAX_RANDOM_LEVELS = 2_000
_ROLE = "a random term's column"


def learn_levels(frame: pd.DataFrame, name: str) -> tuple[list[Label], list[list[Code]]]:
    """The sorted levels, and the codes behind each if they are value labels, or else no codes."""
    levels = ordered(labelled(frame, name, _ROLE, MAX_RANDOM_LEVELS)[1], name)
    if len(levels) < 2:
        raise DataError(f"(1 | {name}) needs two levels or more, but {name!r} is constant.")
    label_codes = [list(codes_of(level)) for level in levels]
    return list(map(plain, levels)), label_codes if any(label_codes) else []


def level_codes(
    frame: pd.DataFrame, name: str, levels: list[Label], label_codes: list[list[Code]]
) -> np.ndarray:
    """Each row's code, as a matrix (row, 1). Without the column, everyone has the typical level.

    As for a factor, a number may come as text, and a value label as one of its ``label_codes``.
    """
    if name not in frame.columns:
        return np.zeros((len(frame), 1))
    label_of_row, labels = labelled(frame, name, _ROLE, len(frame))
    if (label_of_row < 0).any():
        raise DataError(f"Column {name!r} is missing in {rows_at_fault(frame, label_of_row < 0)}.")
    labels = list(map(plain, labels))

    code_of: dict[Label, int] = {}
    for code, aliases in enumerate(label_codes, start=1):
        code_of |= dict.fromkeys(aliases, code)
    code_of |= {level: code for code, level in enumerate(levels, start=1)}
    if unmatched := [label for label in labels if label not in code_of]:
        code_of |= _codes_of_respelled(name, unmatched, levels)
    codes = [code_of.get(label, _code_of_new_level(label)) for label in labels]
    return np.array(codes, dtype=float)[label_of_row, None]


def _code_of_new_level(label: Label) -> int:
    """A negative number that depends on the label alone."""
    return -1 - zlib.crc32(ascii(label).encode())


def _codes_of_respelled(name: str, unmatched: list[Label], levels: list[Label]) -> dict[Label, int]:
    """The codes of the ``unmatched`` labels that are a level in another type, as '7' is 7.

    Text that differs from a level's only in case or spacing stays a new level, with a warning.
    """
    code_of_text = {str(level): code for code, level in enumerate(levels, start=1)}
    level_of_spelling = {spelling(level): level for level in levels}
    codes = {}
    near_misses = {}
    for label in unmatched:
        similar = level_of_spelling.get(spelling(label))
        if str(label) in code_of_text:
            codes[label] = code_of_text[str(label)]
        elif isinstance(similar, str):
            near_misses[label] = similar
        elif similar is not None:
            codes[label] = code_of_text[str(similar)]
    if near_misses:
        warn(
            f"Column {name!r} has {listing(near_misses, 5)}, taken as new levels of (1 | {name}), "
            f"but the fit knows {listing(near_misses.values(), 5)}. If those are meant, spell them "
            "so.",
            DataWarning,
        )
    return codes

"""What the text of one cell looks like: a value, a word or a missing value.

A *value* is a number or a date. Records nearly always hold values, and titles, column names and
notes hardly do, which is how the rest of this folder tells them apart.
"""

import re
import unicodedata
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

Row = Sequence[str]

# The usual spellings of a missing value, apart from an empty cell.
MISSING = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", ".")


def _number_pattern(decimal: str, thousands: str) -> str:
    """A regular expression for a number. Spaces and apostrophes may always mark thousands."""
    grouped = rf"[1-9]\d{{0,2}}([{thousands} ']\d{{3}})+"
    mantissa = rf"({grouped}|\d+)([{decimal}]\d*)?|[{decimal}]\d+"
    exponent = r"[eE][+-]?\d+"
    return rf"^[+-]?(({mantissa})({exponent})?|(?i:inf(inity)?))$"


# By decimal mark. "1,234" and "1.234" fit both.
NUMBER_PATTERNS = {
    ".": _number_pattern(decimal=".", thousands=","),
    ",": _number_pattern(decimal=",", thousands="."),
}
# The start of 2024-01-31, 31 Jan 2024, 31JAN2024 and the like.
_DATE_PATTERN = r"^\d{1,4}([-/. ]\w{1,9}[-/. ]|[A-Za-z]{3})\d{2,4}\b"
_VALUE = re.compile("|".join([*NUMBER_PATTERNS.values(), _DATE_PATTERN]))

# East Asian keyboards type "full-width" twins of ASCII, whose code points are this much higher.
_FULL_WIDTH_OFFSET = 0xFEE0
# For str.translate: characters that look like plain ones, or like none.
_LOOKALIKES: dict[int, str] = {
    **{code + _FULL_WIDTH_OFFSET: chr(code) for code in range(128) if chr(code).isalnum()},
    ord("\N{MINUS SIGN}"): "-",
    ord("\N{NO-BREAK SPACE}"): " ",
    ord("\N{THIN SPACE}"): " ",
    ord("\N{NARROW NO-BREAK SPACE}"): " ",
    ord("\N{ZERO WIDTH SPACE}"): "",
}
# These are replaced only in a value. In a label they are ordinary punctuation.
_FULL_WIDTH_SIGNS = {ord(sign) + _FULL_WIDTH_OFFSET: sign for sign in ".,+-/:"}


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or a date."""
    return bool(_VALUE.match(cell))


def is_word(cell: str) -> bool:
    """Whether a cell holds text that is neither a value nor a spelling of a missing one."""
    return bool(cell) and cell not in MISSING and not is_value(cell)


def has_value(row: Row) -> bool:
    """Whether any cell of a row is a number or a date."""
    return any(map(is_value, row))


def mostly_values(cells: Sequence[str]) -> bool:
    """Whether more of the cells are values than are words."""
    return sum(map(is_value, cells)) > sum(map(is_word, cells))


def filled(row: Row) -> list[str]:
    """The cells that are not empty."""
    return [cell for cell in row if cell]


def looks_like_record(row: Row) -> bool:
    """Whether several cells are filled, and at least one with a number or a date."""
    return len(filled(row)) > 1 and has_value(row)


def tidy(cell: str) -> str:
    """Text without the differences that nobody sees or means.

    Surrounding spaces go, an accent that is stored separately joins its letter, and characters
    that only look like ASCII become ASCII.
    """
    if cell.isascii():
        return cell.strip()
    text = unicodedata.normalize("NFC", cell).translate(_LOOKALIKES).strip()
    with_plain_signs = text.translate(_FULL_WIDTH_SIGNS)
    return with_plain_signs if is_value(with_plain_signs) else text


def tidy_column(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """``tidy`` for a whole column. Python is called at most once for each distinct cell."""
    if pc.all(pc.string_is_ascii(cells), min_count=0).as_py():
        return pc.ascii_trim_whitespace(cells)
    distinct = pc.unique(cells)
    tidied = pa.array([tidy(cell) for cell in distinct.to_pylist()], pa.string())
    return pc.take(tidied, pc.index_in(cells, distinct))

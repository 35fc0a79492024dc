"""Columns of text as numbers, Booleans or labels, with their missing values.

A column becomes numbers only if every cell is one. The hard case is the decimal mark: "1.234" is
either a little over one or over a thousand. So all columns are looked at before any is converted,
as one of them may show which mark the file uses.
"""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..._errors import DataError
from ..columns import code_spelling, listing
from ..notes import Note, noted
from .cells import MISSING, NUMBER_PATTERNS
from .grid import TextGrid

# Among labels or a few codes these can be real answers; among measurements they are missing.
_PLACEHOLDERS = ("None", "none", "na", "-", "?")
# A column with more different numbers than this is taken for measurements.
_FEW_CODES = 12
# A column with such a word in its name holds amounts, so "1.50" and "1.5" are the same there.
_AMOUNT_NAME = re.compile(
    r"(?<![a-z])(age|(year|yr|month|day)s?|time|size|dose|weight|height)(?![a-z])", re.IGNORECASE
)
# A list of codes is long if it has more than _MANY_CODES in its first _CELLS_TO_COUNT cells.
_MANY_CODES = 100
_CELLS_TO_COUNT = 5000
# Only whole numbers and ICD-9 codes, such as 250.10, come in long lists.
_CODE_IN_LONG_LIST = r"^(\d+|\d{3}\.\d\d?)$"
# So many cells are tested first. They nearly always settle a "no", and save a pass over the rest.
_FIRST_CELLS = 500


class _Column(NamedTuple):
    """A column after the first look at it."""

    name: str
    # The file's text.
    written: pa.ChunkedArray
    # That text with null for each missing value; or numbers already, if they were plainly written.
    cells: pa.ChunkedArray
    # The decimal marks under which every cell is a number: none, one or both.
    decimal_marks: tuple[str, ...]


def typed_columns(
    grid: TextGrid,
    *,
    decimal: str | None,
    na_values: Sequence[str] | None,
    points_are_decimal: Collection[int],
) -> tuple[list[pd.Series], list[Note]]:
    """Each column in the type that all its cells fit, and notes on what was adjusted.

    ``decimal`` and ``na_values`` are those of `read_table`. ``points_are_decimal`` has the
    positions of the columns in which a point is known not to mark thousands.
    """
    columns = [
        _first_look(name, written, na_values)
        for name, written in zip(grid.names, grid.columns, strict=True)
    ]
    marks_shown = {column.decimal_marks[0] for column in columns if len(column.decimal_marks) == 1}

    converted = []
    notes = []
    for position, column in enumerate(columns):
        if column.decimal_marks:
            mark = _decimal_mark(
                column,
                given=decimal,
                marks_shown=marks_shown,
                point_is_decimal=position in points_are_decimal,
            )
            values, column_notes = _as_numbers_or_codes(column, mark)
        else:
            values, column_notes = _as_labels(column)
        converted.append(values)
        notes += column_notes
    return converted, notes


def _first_look(name: str, written: pa.ChunkedArray, na_values: Sequence[str] | None) -> _Column:
    """Find a column's missing values, and whether the rest can be numbers."""
    if na_values is not None:
        cells = _with_nulls(written, ["", *na_values])
    elif (numbers := _plain_numbers(written)) is not None:
        marks = (".",) if pa.types.is_floating(numbers.type) else (".", ",")
        return _Column(name, written=written, cells=numbers, decimal_marks=marks)
    else:
        cells = _without_placeholders(_with_nulls(written, ["", *MISSING]))
    return _Column(name, written=written, cells=cells, decimal_marks=_fitting_marks(cells))


def _plain_numbers(cells: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """A short cut for whole numbers, and for decimal points that the first cells settle.

    It gives None unless Arrow can convert every cell as it stands.
    """
    first_cells = cells[:_FIRST_CELLS]
    if _all_match(first_cells, r"^-?\d+$"):
        return _try_cast(cells, pa.int64())
    if _fitting_marks(first_cells) == (".",):
        return _try_cast(cells, pa.float64())
    return None


def _with_nulls(cells: pa.ChunkedArray, missing: Sequence[str]) -> pa.ChunkedArray:
    """The cells with null for each that is in ``missing``; the same object if none is."""
    is_missing = pc.is_in(cells, pa.array(missing, pa.string()))
    return pc.if_else(is_missing, None, cells) if pc.any(is_missing).as_py() else cells


def _without_placeholders(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Make "-", "none" and the like missing, but only if all else is many different numbers."""
    rest = _with_nulls(cells, _PLACEHOLDERS)
    if rest is cells or pc.count_distinct(rest).as_py() <= _FEW_CODES:
        return cells
    return rest if _fitting_marks(rest) else cells


def _fitting_marks(cells: pa.ChunkedArray) -> tuple[str, ...]:
    """The decimal marks under which every cell is a number."""
    return tuple(mark for mark, pattern in NUMBER_PATTERNS.items() if _all_match(cells, pattern))


def _decimal_mark(
    column: _Column, *, given: str | None, marks_shown: set[str], point_is_decimal: bool
) -> str:
    """The decimal mark of a column of numbers. It is refused if both fit and nothing decides.

    ``given`` is the user's mark, and ``marks_shown`` are those that any column of the file needs.
    """
    cells = column.cells
    if len(column.decimal_marks) == 1:
        return column.decimal_marks[0]
    if not pa.types.is_string(cells.type):  # whole numbers, converted already
        return "."
    if given is not None:
        return given
    marked = pc.filter(cells, pc.match_substring_regex(cells, "[.,]"))
    if len(marked) == 0:
        return "."
    example = marked[0].as_py()
    if "." in example and point_is_decimal:
        return "."
    if len(marks_shown) == 1:
        return next(iter(marks_shown))
    # Three decimals in every cell is a print format; thousands would leave small numbers bare.
    all_are_marked = len(marked) == len(cells) - cells.null_count
    if "." in example and not marks_shown and all_are_marked:
        return "."
    raise DataError(
        f"Column {column.name!r} has {example!r}, which could hold a decimal mark or a thousands "
        "separator. Say which mark is the decimal one, with decimal='.' or decimal=','."
    )


def _as_numbers_or_codes(column: _Column, mark: str) -> tuple[pd.Series, list[Note]]:
    """A column as numbers, or as text if that would make one number of two different codes."""
    if pa.types.is_string(column.cells.type):
        text = column.cells
        numbers = _to_numbers(text, mark)
    else:
        text = column.written
        numbers = column.cells.to_pandas()
    merged = _merged_codes(column.name, text, numbers) if mark == "." else []
    if not merged:
        return numbers, []
    reason = f"{column.name!r} kept as text, as {listing(merged, 4)} may be different codes"
    codes = pc.if_else(pc.is_null(column.cells, nan_is_null=True), None, text)
    return codes.to_pandas(), noted(reason, "adjusted", len(numbers))


def _to_numbers(cells: pa.ChunkedArray, mark: str) -> pd.Series:
    """Convert text that is known to be numbers with this decimal mark."""
    if mark == ".":
        with suppress(pa.ArrowInvalid):
            return _cast_to_numbers(cells)
    plus_or_thousands = "[+ ',]" if mark == "." else "[+ '.]"
    bare = pc.replace_substring_regex(cells, plus_or_thousands, "")
    return _cast_to_numbers(pc.replace_substring(bare, ",", "."))


def _cast_to_numbers(cells: pa.ChunkedArray) -> pd.Series:
    """Integers if possible, or else floats. Arrow raises if it can read neither."""
    if (integers := _try_cast(cells, pa.int64())) is not None:
        return integers.to_pandas()
    if _all_match(cells, r"^\d+$"):
        return cells.to_pandas()  # identifiers too long for an integer would lose digits
    return _cast(cells, pa.float64()).to_pandas()


def _merged_codes(name: str, text: pa.ChunkedArray, numbers: pd.Series) -> list[str]:
    """The codes in ``text``, such as 01882 and 1882, that are one and the same in ``numbers``."""
    if numbers.dtype.kind not in "iuf" or _AMOUNT_NAME.search(name):
        return []
    if numbers.dtype.kind != "f" and not _any_leading_zero(text):
        return []  # integers merge only by their leading zeros
    is_long_list = pc.count_distinct(text[:_CELLS_TO_COUNT]).as_py() > _MANY_CODES
    if is_long_list and not _all_match(text, _CODE_IN_LONG_LIST):
        return []
    if pc.count_distinct(text).as_py() == numbers.nunique():
        return []
    codes = pd.DataFrame({"text": text.to_pandas(), "number": numbers}).drop_duplicates().dropna()
    codes = codes[codes["text"].str.fullmatch(r"\d+(\.\d+)?")]
    codes = codes[~codes["text"].map(code_spelling).duplicated()]  # 1 and 1.0 are one code
    merged = codes[codes["number"].duplicated(keep=False)]
    return merged.sort_values("number")["text"].tolist()


def _any_leading_zero(cells: pa.ChunkedArray) -> bool:
    return bool(pc.any(pc.and_(pc.starts_with(cells, "0"), pc.not_equal(cells, "0"))).as_py())


def _as_labels(column: _Column) -> tuple[pd.Series, list[Note]]:
    """A column as text, or as Booleans if it only says true and false."""
    cells, notes = _without_stray_full_stops(column.name, column.cells)
    notes = _note_on_missing_words(column) + notes
    if _all_match(cells, "^(?i:true|false)$"):
        cells = pc.equal(pc.ascii_lower(cells), "true")
    return cells.to_pandas(), notes


def _note_on_missing_words(column: _Column) -> list[Note]:
    """Report words that were taken as missing, since among labels "NA" may be a real one."""
    if column.cells.null_count == 0:
        return []
    missing = pc.filter(column.written, pc.is_null(column.cells))
    words = pc.filter(missing, pc.not_equal(missing, ""))
    reason = (
        f"{listing(pc.unique(words).to_pylist())} in {column.name!r} read as missing; "
        "set na_values= if it is a label"
    )
    return noted(reason, "adjusted", len(words))


def _without_stray_full_stops(
    name: str, cells: pa.ChunkedArray
) -> tuple[pa.ChunkedArray, list[Note]]:
    """Merge "death." into "death", which would otherwise be two causes."""
    has_full_stop = pc.ends_with(cells, ".")
    if not pc.any(has_full_stop).as_py():
        return cells, []
    bare = pc.utf8_rtrim(cells, ".")
    is_stray = pc.and_(has_full_stop, pc.is_in(bare, pc.unique(cells)))
    strays = pc.filter(cells, is_stray)
    reason = f"{listing(pc.unique(strays).to_pylist(), 3)} in {name!r} read without the full stop"
    return pc.if_else(is_stray, bare, cells), noted(reason, "adjusted", len(strays))


def _all_match(cells: pa.ChunkedArray, pattern: str) -> bool:
    """Whether every cell that is not null matches a regular expression."""
    return all(
        pc.all(pc.match_substring_regex(stretch, pattern), min_count=0).as_py()
        for stretch in (cells[:_FIRST_CELLS], cells[_FIRST_CELLS:])
    )


def _cast(cells: pa.ChunkedArray, dtype: pa.DataType) -> pa.ChunkedArray:
    """Arrow's conversion, tried on the first cells alone so that most failures come quickly."""
    cells[:_FIRST_CELLS].cast(dtype)
    return cells.cast(dtype)


def _try_cast(cells: pa.ChunkedArray, dtype: pa.DataType) -> pa.ChunkedArray | None:
    try:
        return _cast(cells, dtype)
    except pa.ArrowInvalid:
        return None

"""The table in an Excel or OpenDocument workbook.

python-calamine reads the cells. They are turned into text here, so that ``text/`` finds the table
among titles and totals just as it does in a CSV file.
"""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from .._errors import DataError
from .columns import listing, plain
from .decoding import ZIP
from .names import name_key
from .notes import Note, noted
from .text.cells import looks_like_record, tidy
from .text.grid import TextGrid, grid_of_records
from .text.header import header_position
from .text.rows import SAMPLE_ROWS, Rows, without_footer

# What calamine gives for a cell. An empty one, or an error such as #DIV/0!, is "".
_Cell = str | int | float | bool | datetime.date | datetime.time | datetime.timedelta

# A sheet with this many times fewer records than another is taken for its notes or codebook.
_MINOR_SHEET_RATIO = 10
# A larger whole number is written with an exponent, as it may not fit a 64-bit integer.
_LARGEST_INTEGER = 1e18
# How an xls file begins. The other kinds of workbook are zip archives.
_XLS = b"\xd0\xcf\x11\xe0"
# In an xls file: the record Date1904, switched on, and the start of the record that follows it.
_XLS_1904 = b"\x22\x00\x02\x00\x01\x00\x0e\x00\x02\x00"
_ODD_BYTES = re.escape(bytes(range(1, 256, 2)))
# The same setting in the zip archives, by the member that holds it.
_ZIPPED_1904 = {
    # xlsx
    "xl/workbook.xml": rb"date1904=.(1|true)",
    # xlsb: the lowest bit of the record BrtWbProp
    "xl/workbook.bin": rb"(?s)\x99\x01[\x0c-\x7f][%s].[\x00-\x07]\x00" % _ODD_BYTES,
    # ods
    "content.xml": rb"null-date[^>]*1904-01-01",
}


@dataclass(frozen=True)
class Sheet:
    """A sheet's cells as tidy text. Its rows have no empty cells at their ends.

    ``decimals`` and ``dates`` have the texts that stand for cells which the workbook stored as
    fractional numbers and as dates.
    """

    name: str
    rows: list[list[str]]
    decimals: set[str]
    dates: set[str]


def is_workbook(data: bytes) -> bool:
    """Whether bytes, as ``decoding.contents`` leaves them, are those of xlsx, xlsb, ods or xls."""
    return data.startswith((ZIP, _XLS))


def counts_from_1904(data: bytes) -> bool:
    """Whether day 0 is in 1904, as in older Excel for Mac. calamine does not tell."""
    if data.startswith(_XLS):
        return _XLS_1904 in data
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = _ZIPPED_1904.keys() & archive.namelist()
        return any(re.search(_ZIPPED_1904[name], archive.read(name)) for name in members)


def read_workbook(data: bytes, sheet: str | None, header: int | None) -> tuple[TextGrid, Sheet]:
    """The records of the sheet named, or else of the one that holds a table; and that sheet."""
    chosen, sheet_notes = _sheet_with_the_table(_read_sheets(data, sheet))
    # Unlike a line of text, every row of a sheet is as long as the others.
    sheet_width = max(map(len, chosen.rows), default=0)
    padded_rows = (_padded(row, sheet_width) for row in chosen.rows)
    rows, footer_notes = without_footer(Rows.collect(enumerate(padded_rows, start=1)))

    table = chosen.rows[: len(rows)]
    head = table[: SAMPLE_ROWS + (header or 0)]
    position = header_position(head, range(1, len(head) + 1), header)
    names = _padded(head[position], max(map(len, table)))
    grid = grid_of_records(names, above=head[:position], below=rows[position + 1 :])
    return replace(grid, notes=sheet_notes + grid.notes + footer_notes), chosen


def _padded(row: list[str], width: int) -> list[str]:
    return row + [""] * (width - len(row))


def _sheet_with_the_table(sheets: list[Sheet]) -> tuple[Sheet, list[Note]]:
    """The sheet that has by far the most records, and a note on any records of the others."""
    if len(sheets) == 1:
        return sheets[0], []
    sizes = {sheet.name: sum(map(looks_like_record, sheet.rows)) for sheet in sheets}
    largest = max(sheets, key=lambda sheet: sizes[sheet.name])
    others = {name: size for name, size in sizes.items() if size > 0 and name != largest.name}
    if any(_MINOR_SHEET_RATIO * size > sizes[largest.name] for size in others.values()):
        names = listing([largest.name, *others])
        raise DataError(f"Several sheets hold a table: {names}. Name one with sheet=.")
    reason = f"on other sheets than {largest.name!r}: {listing(others)}"
    return largest, noted(reason, "dropped", sum(others.values()))


def _read_sheets(data: bytes, wanted: str | None) -> list[Sheet]:
    """The worksheet called ``wanted``, even if it is hidden, or else all the visible ones."""
    import python_calamine as calamine

    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
    except calamine.PasswordError:
        raise DataError("This workbook is locked with a password. Save it without.") from None
    is_visible = {
        sheet.name: sheet.visible == calamine.SheetVisibleEnum.Visible
        for sheet in book.sheets_metadata
        if sheet.typ == calamine.SheetTypeEnum.WorkSheet
    }
    if wanted is None:
        names = [name for name, visible in is_visible.items() if visible]
    elif wanted in list(is_visible):
        names = [wanted]
    else:
        names = [name for name in is_visible if name_key(name) == name_key(wanted)]
    if not names:
        raise DataError(f"There is no sheet {wanted!r}; there are {listing(book.sheet_names)}.")
    with warnings.catch_warnings():
        # Newer versions ask for this argument, which older ones lack. Either default will do.
        warnings.filterwarnings("ignore", "The default load_merged_cells", DeprecationWarning)
        return [
            _as_text(name, book.get_sheet_by_name(name).to_python(skip_empty_area=False))
            for name in names
        ]


def _as_text(name: str, cells: Iterable[Sequence[_Cell]]) -> Sheet:
    """A sheet from its rows of typed cells."""
    decimals = set()
    dates = set()
    rows = []
    for typed_row in cells:
        row = []
        for cell in typed_row:
            if isinstance(cell, float):
                text = str(plain(cell)) if abs(cell) < _LARGEST_INTEGER else repr(cell)
                if not cell.is_integer():
                    decimals.add(text)
            elif isinstance(cell, datetime.date):
                text = cell.isoformat()
                dates.add(text)
            else:
                text = tidy(str(cell))
            row.append(text)
        while row and not row[-1]:
            row.pop()
        rows.append(row)
    return Sheet(name, rows, decimals=decimals, dates=dates)

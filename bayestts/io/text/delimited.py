"""Text split into fields at commas, semicolons, tabs, bars or spaces.

Python's ``csv`` does the splitting. This module chooses the separator, and refuses a file in which
a stray quotation mark or separator may have moved values into the wrong rows or columns.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..._errors import DataError
from .cells import filled, has_value, is_value
from .grid import TextGrid, grid_of_records, notes_start
from .header import header_position
from .rows import SAMPLE_ROWS, Rows, without_footer

# In order of preference: a comma is the likeliest to turn up inside names and numbers. The space
# stands for any run of spaces and tabs.
_SEPARATORS = ("\t", ";", "|", ",", " ")
# A first line such as "sep=;" tells Excel the separator.
_DECLARATION = re.compile(rb'"?sep=(.)"?[,;\t]*(?=\n)', re.IGNORECASE)
# How many characters of a faulty line a message quotes.
_QUOTED_LENGTH = 80


class _Merit(NamedTuple):
    """How well a separator explains a file. Each field only breaks ties in those before it."""

    frees_values_in_most_rows: bool
    splits_most_rows_alike: bool
    rows_split_alike: int


def read_text(text: bytes, separator: str | None, header: int | None) -> tuple[TextGrid, str]:
    """The records of UTF-8 text with Unix line ends, and the separator that was used.

    ``separator`` and ``header`` are those of `read_table`, and are found if they are None.
    """
    if declaration := _DECLARATION.match(text):
        text = text[declaration.end() :]  # its line stays, blank, so that lines keep their numbers
        if separator is None:
            separator = declaration[1].decode()
    if separator is None:
        separator = _likeliest_separator(text, header)

    rows, footer_notes = without_footer(Rows.collect(split_lines(_lines(text), separator)))
    head = rows[: SAMPLE_ROWS + (header or 0)]
    head_cells = list(head.tidy_rows())
    position = header_position(head_cells, head.lines.tolist(), header)
    names = head_cells[position]
    body = rows[position + 1 :]

    _check_quotation_marks(body, text, separator)
    is_ragged = not np.isin(body.lengths, (0, len(names))).all()
    if is_ragged:
        names = _names_for_ragged_rows(names, body, text, separator)
    grid = grid_of_records(names, above=head_cells[:position], below=body)
    return replace(grid, notes=grid.notes + footer_notes), separator


def split_lines(
    lines: Iterable[str], separator: str, *, first_line: int = 1, strict: bool = False
) -> Iterator[tuple[int, list[str]]]:
    """Yield the number of the line on which each row starts, and the row's fields.

    With ``strict``, a quoted field must be closed, and must end where it is closed.
    """
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    line_number = first_line
    try:
        for row in reader:
            yield line_number, row
            line_number = first_line + reader.line_num
    except csv.Error as error:
        raise _unclosed_quotation_mark(line_number) from error


def _lines(text: bytes) -> Iterator[str]:
    """The lines of the text, each with its line end, decoded only as they are needed."""
    return map(bytes.decode, io.BytesIO(text))


def _likeliest_separator(text: bytes, header: int | None) -> str:
    """The separator that best explains the first lines, from the header on if that is known."""
    skipped = 0 if header is None else header - 1
    lines = list(islice(_lines(text), skipped, skipped + SAMPLE_ROWS))
    return max(_SEPARATORS, key=lambda separator: _merit(separator, lines))


def _merit(separator: str, lines: list[str]) -> _Merit:
    """The right separator leaves numbers as fields by themselves, and gives rows of one length."""
    table, _ = without_footer(Rows.collect(split_lines(lines, separator)))
    rows = [row for row in table.to_lists() if filled(row)]
    split_rows = [row for row in rows if len(row) > 1]
    rows_alike = max(Counter(map(len, split_rows)).values(), default=0)
    rows_with_values = sum(any(is_value(cell.strip()) for cell in row) for row in split_rows)
    # Spaces also part words. So they count only if they free some value, and they yield to any
    # other separator that most lines have.
    if separator == " " and rows_with_values == 0:
        return _Merit(
            frees_values_in_most_rows=False, splits_most_rows_alike=False, rows_split_alike=0
        )
    return _Merit(
        frees_values_in_most_rows=2 * rows_with_values > len(rows),
        splits_most_rows_alike=separator != " " and 2 * rows_alike > len(rows),
        rows_split_alike=rows_alike,
    )


def _check_quotation_marks(body: Rows, text: bytes, separator: str) -> None:
    """Refuse a stray quotation mark, which makes one cell of all the records up to the next.

    A note in quotation marks may also run over several lines. It differs in that it is properly
    closed, which a second, strict reading of just those lines shows.
    """
    multiline_rows = body.containing("\n")
    if not multiline_rows:
        return
    lines = list(_lines(text))
    for position in multiline_rows:
        row = body.cells[position].as_py()
        first = int(body.lines[position])
        last = first + sum(cell.count("\n") for cell in row)
        list(split_lines(lines[first - 1 : last], separator, first_line=first, strict=True))
        # Lone ditto marks at the ends of two lines close each other properly.
        if any(cell.startswith("\n") and separator in cell for cell in row):
            raise _unclosed_quotation_mark(first)


def _unclosed_quotation_mark(line: int) -> DataError:
    return DataError(f'A quotation mark (") on line {line} is not closed. Close or remove it.')


def _names_for_ragged_rows(names: list[str], body: Rows, text: bytes, separator: str) -> list[str]:
    """The column names when not every row is as long as they are, unless that is a fault.

    A column of R's row names gets an empty name.
    """
    rows = []
    lines = []
    for line, row in zip(body.lines.tolist(), body.to_lists(), strict=True):
        if "".join(row).strip():
            rows.append(row)
            lines.append(line)
    if _have_row_names(rows, len(names)):
        # Between commas, the extra field may be the second half of a number with a decimal comma,
        # unless the row names are quoted as R quotes them.
        first_record = next(islice(_lines(text), lines[0] - 1, None))
        if separator != "," or first_record.startswith('"'):
            names = ["", *names]
    _check_lengths(rows, lines, len(names), separator)
    return names


def _have_row_names(rows: list[list[str]], width: int) -> bool:
    """Whether each row begins with a name that has no header, as R's write.table leaves it."""
    return (
        all(len(row) == width + 1 for row in rows)
        and any(row[-1].strip() for row in rows)
        and len({row[0] for row in rows}) == len(rows)
    )


def _check_lengths(rows: list[list[str]], lines: list[int], width: int, separator: str) -> None:
    """Refuse rows whose values may have slipped into the wrong ones of ``width`` columns."""
    above_notes = range(notes_start(rows))
    too_long = [i for i in above_notes if "".join(rows[i][width:]).strip()]
    # A short row without any number or date is a note, a fence or a line of units.
    too_short = [i for i in above_notes if len(rows[i]) < width and has_value(rows[i])]
    # Some programs leave out empty fields at the end of a row. That explains short rows if there
    # are several, or if the last column is empty elsewhere. Between spaces, any field may be the
    # one that is empty.
    has_empty_last_field = any(len(row) >= width and not row[width - 1] for row in rows)
    if separator != " " and (len(too_short) > 1 or has_empty_last_field):
        too_short = []
    if not too_long and not too_short:
        return

    position = min(too_long + too_short)
    row = rows[position]
    if len(row) > width:
        remedy = f"Put quotation marks around values that contain {separator!r}"
    else:
        remedy = "Complete it, with NA for a missing value"
    raise DataError(
        f"Line {lines[position]} has {len(row)} fields, but the header has {width}: "
        f"{separator.join(row)[:_QUOTED_LENGTH]!r}. {remedy}, or check separator= and header=."
    )

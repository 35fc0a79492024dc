"""Text split into fields at commas, semicolons, tabs, bars or spaces."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.csv

from .._errors import DataError
from .cells import is_value, tidy
from .notes import Note
from .text_grid import (
    SAMPLE_ROWS,
    Row,
    TextGrid,
    filled,
    footer_note,
    header_position,
    notes_start,
    records_only,
)

# In order of preference: a comma is the likeliest to turn up inside names and numbers.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_RULE = re.compile(rb'\n"?-{3,}"?[\t ,;"]*(?=\n|$)')


def read_text(data: bytes, separator: str | None, header: int | None) -> tuple[TextGrid, str]:
    """The records of UTF-8 text with Unix line ends, and the separator that was used."""
    data, footer = _without_footer(data)
    head = [line.decode() for line in islice(io.BytesIO(data), SAMPLE_ROWS + (header or 0))]
    if head and (declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*\n', head[0], re.IGNORECASE)):
        separator, head[0] = separator or declared[1], "\n"
    separator = separator or max(_SEPARATORS, key=lambda s: _rank(head[(header or 1) - 1 :], s))
    sample = list(_rows(head, separator))
    rows = [[tidy(cell) for cell in row] for _, _, row in sample]
    at = header_position(rows, [first for first, _, _ in sample], header)
    names, header_end = rows[at], sample[at][1]

    stream = io.BytesIO(data)
    start = sum(map(len, islice(stream, header_end)))
    grid = _regular(data, start, header_end, names, separator)
    if grid is None:
        grid = _irregular(data[start:].decode(), header_end, names, separator)
    grid = records_only(grid, rows[:at])
    return replace(grid, notes=grid.notes + footer), separator


def _without_footer(data: bytes) -> tuple[bytes, list[Note]]:
    """The text above a line of dashes that has a record before it and none after it.

    A footer may be longer than its table, so it must go before the layout is looked for.
    """
    for rule in _RULE.finditer(data) if b"---" in data else ():
        last = data[max(rule.start() - 10_000, 0) : rule.start()].strip(b"\n").rpartition(b"\n")[2]
        shapes = ((x, _record_width(last, x)) for x in _SEPARATORS)
        separator, width = next((shape for shape in shapes if shape[1]), (",", 0))
        below = io.BytesIO(data)
        below.seek(rule.start() + 1)
        if width and not any(_record_width(line, separator) == width for line in below):
            count = sum(bool(line.strip(b"\t ,;")) for line in data[rule.start() :].split(b"\n"))
            first_line = data.count(b"\n", 0, rule.end()) + 1
            return data[: rule.start() + 1], footer_note(first_line, count)
    return data, []


def _record_width(line: bytes, separator: str) -> int:
    """How many fields a line has, or 0 unless several are filled and one is a number or date."""
    cells = [
        tidy(cell) for *_, row in _rows([line.decode(errors="replace")], separator) for cell in row
    ]
    return len(cells) if len(filled(cells)) > 1 and any(map(is_value, cells)) else 0


def _rows(
    lines: Iterable[str], separator: str, *, before: int = 0, strict: bool = False
) -> Iterator[tuple[int, int, list[str]]]:
    """Each row with its first and last line, ``before`` lines having been read already."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    first = before + 1
    try:
        for row in reader:
            yield first, before + reader.line_num, row
            first = before + reader.line_num + 1
    except csv.Error as error:
        raise _open_quote(first) from error


def _open_quote(line: int) -> DataError:
    return DataError(f'A quotation mark (") on line {line} is not closed. Close or remove it.')


def _rank(head: list[str], separator: str) -> tuple[bool, bool, int]:
    """How well a separator explains the lines: it frees numbers, and gives rows of one length."""
    rows = [row for _, _, row in _rows(head, separator) if filled(row)]
    split = [row for row in rows if len(row) > 1]
    alike = max(Counter(map(len, split)).values(), default=0)
    with_values = sum(any(is_value(cell.strip()) for cell in row) for row in split)
    if separator == " " and not with_values:
        return False, False, 0
    # Spaces also part words, so they yield to any other separator that nearly every line has.
    return 2 * with_values > len(rows), separator != " " and 2 * alike > len(rows), alike


def _regular(data: bytes, start: int, before: int, names: Row, separator: str) -> TextGrid | None:
    """The fast way, if each line is one row with as many fields as the header."""
    quoted = data.find(b'"', start) >= 0
    if separator == " " or (quoted and f'{separator} "'.encode() in data):
        return None
    fields = [str(i) for i in range(len(names))]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(data).slice(start)),
            pyarrow.csv.ReadOptions(column_names=fields),
            pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(fields, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != data.count(b"\n", start) + (not data.endswith(b"\n")):
        return None
    return TextGrid(list(names), table.columns, before + 1 + np.arange(len(table)), [])


def _irregular(text: str, before: int, names: Row, separator: str) -> TextGrid:
    found = list(_rows(io.StringIO(text), separator, before=before))
    physical = text.split("\n")
    for first, last, row in found:
        if last > first:
            # Text may run over several lines, but a stray quotation mark swallows records.
            own = [line + "\n" for line in physical[first - before - 1 : last - before]]
            list(_rows(own, separator, before=first - 1, strict=True))
            if any(cell.startswith("\n") and separator in cell for cell in row):
                raise _open_quote(first)
    lines = [first for first, _, row in found if "".join(row).strip()]
    rows = [row for _, _, row in found if "".join(row).strip()]
    if _has_row_names(rows, len(names), separator, text):
        names = ["", *names]
    _check_lengths(rows, lines, len(names), separator)
    return TextGrid.of_rows(names, rows, lines)


def _has_row_names(rows: list[list[str]], width: int, separator: str, text: str) -> bool:
    """Whether each row begins with a name that has no header, as R's write.table leaves it."""
    return (
        all(len(row) == width + 1 for row in rows)
        and any(row[-1].strip() for row in rows)
        and len({row[0] for row in rows}) == len(rows)
        # Otherwise the extra field may be the second half of a number with a decimal comma.
        and (separator != "," or text.startswith('"'))
    )


def _check_lengths(rows: list[list[str]], lines: list[int], width: int, separator: str) -> None:
    """Refuse rows whose values may have slipped into the wrong columns."""
    end = notes_start(rows)
    # A short row without any number or date is a note, a fence or a line of units.
    short = [i for i in range(end) if len(rows[i]) < width and any(map(is_value, rows[i]))]
    # Some programs leave out empty fields at the end of a row, but then they do it often.
    habit = len(short) > 1 or any(len(row) >= width and not row[width - 1] for row in rows)
    if habit and separator != " ":
        short = []
    long = [i for i in range(end) if "".join(rows[i][width:]).strip()]
    if faulty := sorted(short + long):
        row = rows[faulty[0]]
        remedy = (
            f"Put quotation marks around values that contain {separator!r}"
            if len(row) > width
            else "Complete it, with NA for a missing value"
        )
        raise DataError(
            f"Line {lines[faulty[0]]} has {len(row)} fields, but the header has {width}: "
            f"{separator.join(row)[:80]!r}. {remedy}, or check separator= and header=."
        )

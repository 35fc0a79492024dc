"""The rows below the column names as columns of text, less the rows that are no records.

Those are blank rows, repeated column names, a line of units, totals and footnotes. To drop a real
record would be worse than to keep a note, which `prepare` then refuses. So a row goes only on
several signs together, and the report lists all but the blank ones.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._errors import DataError
from ..columns import listing
from ..notes import Note, noted
from .cells import Row, filled, has_value, is_value, is_word, mostly_values, tidy_column
from .rows import SAMPLE_ROWS, Rows

# What a row of totals is called, in several languages.
_TOTAL = re.compile(
    r"(grand )?(totals?|sum|mean|average|totale|totaal|summe|gesamt|somme|合计|合計|итого)\W*",
    re.IGNORECASE,
)
# How a note may start: a comment sign, a footnote's star, a bracket, Markdown's fence, a word and
# a colon as in "Source: ...", or dashes.
_NOTE_START = re.compile(r"[#*(`]|\w+:( |$)|---")
# In a narrower table, a row with only one cell filled may well be a record.
_FEWEST_COLUMNS_TO_TELL_NOTES = 3


@dataclass(frozen=True)
class TextGrid:
    """Named columns of text, all of one length.

    ``lines`` has the number of the file's line that each row came from. ``notes`` says which rows
    have been dropped, and ``title`` is the text above the column names.
    """

    names: list[str]
    columns: list[pa.ChunkedArray]
    lines: np.ndarray
    notes: list[Note] = field(default_factory=list)
    title: str = ""

    def __len__(self) -> int:
        return len(self.lines)

    def row(self, position: int) -> list[str]:
        """The cells of one row."""
        return [cells[position].as_py() for cells in self.columns]

    def without(self, rows: np.ndarray | int, reason: str | None = None) -> Self:
        """The grid less some rows, given by position or mask. With a reason, they are reported."""
        keep = np.ones(len(self), dtype=bool)
        keep[rows] = False
        if keep.all():
            return self
        notes = noted(reason, "dropped", (~keep).sum()) if reason else []
        return replace(
            self,
            columns=[pc.filter(cells, keep) for cells in self.columns],
            lines=self.lines[keep],
            notes=self.notes + notes,
        )


def grid_of_records(names: Row, *, above: Sequence[Row], below: Rows) -> TextGrid:
    """The records among the rows ``below`` the column names, with tidy cells.

    Each row is padded or cut to the length of ``names``. The rows ``above`` become the title.
    """
    title_lines = [" ".join(filled(row)) for row in above if any(row)]
    grid = TextGrid(
        names=list(names),
        columns=[tidy_column(below.column(j)) for j in range(len(names))],
        lines=below.lines,
        notes=noted("lines above the column names", "dropped", len(title_lines)),
        title="\n".join(title_lines),
    )
    grid = grid.without(_rows_equal_to(grid, [""] * len(names)))
    grid = grid.without(_rows_equal_to(grid, names), "the column names, repeated")
    grid = _without_closing_notes(grid)
    if names[0] == "Notes" and len(names) > 1:  # CDC WONDER marks its subtotals in such a column
        grid = grid.without(pc.equal(grid.columns[0], "Total").to_numpy(), "totals")
    while len(grid) > 1 and (kind := _last_row_if_no_record(grid)):
        grid = grid.without(-1, f"{kind} below the table, on line {grid.lines[-1]}")
    if len(grid) > 1 and _starts_with_units(grid):
        grid = grid.without(0, f"units or labels below the column names, on line {grid.lines[0]}")
    if len(grid) == 0:
        raise DataError(f"There are column names ({listing(names, 4)}), but no rows.")
    return _with_every_column_named(grid)


def notes_start(rows: Sequence[Row]) -> int:
    """The position at which the notes at the end begin, or ``len(rows)`` if there are none.

    The first note must be prose. After it, any line of one cell belongs to the notes.
    """
    start = len(rows)
    for position in reversed(range(len(rows))):
        if _is_prose(rows[position]):
            start = position
        elif any(rows[position][1:]):
            break
    return start


def _is_prose(row: Row) -> bool:
    """Whether a row is a sentence or markup from its first cell on, and so cannot be a record."""
    cells = filled(row)
    if not cells or not row[0] or has_value(cells):
        return False
    is_lone_phrase = len(cells) == 1 and " " in row[0]
    return is_lone_phrase or bool(_NOTE_START.match(row[0]))


def _without_closing_notes(grid: TextGrid) -> TextGrid:
    """The grid less the lines of one cell at its end, from the first that is prose."""
    if len(grid.names) < _FEWEST_COLUMNS_TO_TELL_NOTES:
        return grid
    tail_start = max(len(grid) - SAMPLE_ROWS, 1)
    tail_columns = [cells[tail_start:].to_pylist() for cells in grid.columns]
    start = tail_start + notes_start(list(zip(*tail_columns, strict=True)))
    if start >= len(grid):
        return grid
    # Text that an earlier row also starts with is a label, and no note.
    if not _occurs_once(grid.row(start)[0], grid.columns[0][: start + 1]):
        return grid
    reason = f"notes below the table, from line {grid.lines[start]}"
    return grid.without(np.arange(start, len(grid)), reason)


def _last_row_if_no_record(grid: TextGrid) -> str | None:
    """What the last row is, in the report's words: "a total" or "a note". None for a record."""
    row = grid.row(-1)
    first = next(j for j, cell in enumerate(row) if cell)
    caption = row[first]
    column = grid.columns[first]
    if len(row) == 1 or is_value(caption) or not _occurs_once(caption, column):
        return None
    is_below_values = mostly_values(column[:-1][:SAMPLE_ROWS].to_pylist())

    # In a column of labels, "total" may be one of them, such as a kind of surgery.
    has_other_words = any(map(is_word, row[first + 1 :]))
    if _TOTAL.fullmatch(caption) and (is_below_values or not has_other_words):
        return "a total"

    # A note starts at the table's left edge, which only a margin of unnamed columns may precede.
    is_note = _is_prose(row[first:]) and not any(grid.names[:first])
    if is_note and (is_below_values or len(row) >= _FEWEST_COLUMNS_TO_TELL_NOTES):
        return "a note"
    return None


def _starts_with_units(grid: TextGrid) -> bool:
    """Whether the first row has words above numbers, and nothing that any record has."""
    row = grid.row(0)
    if has_value(row):
        return False
    has_unit = False
    for cell, column in zip(row, grid.columns, strict=True):
        if cell and not _occurs_once(cell, column):
            return False
        # A word that ends in a digit is more likely an identifier than a unit.
        may_be_unit = is_word(cell) and not cell[-1].isdigit()
        if may_be_unit and mostly_values(column[1:SAMPLE_ROWS].to_pylist()):
            has_unit = True
    return has_unit


def _with_every_column_named(grid: TextGrid) -> TextGrid:
    """Name a nameless column as pandas does, or drop it if it is also empty."""
    names = []
    columns = []
    for position, (name, cells) in enumerate(zip(grid.names, grid.columns, strict=True)):
        if name or pc.any(pc.not_equal(cells, "")).as_py():
            on_one_line = " ".join(name.split())
            names.append(on_one_line if on_one_line else f"Unnamed: {position}")
            columns.append(cells)
    return replace(grid, names=names, columns=columns)


def _rows_equal_to(grid: TextGrid, row: Row) -> np.ndarray:
    """A mask of the rows that have exactly these cells."""
    equal = np.ones(len(grid), dtype=bool)
    for cells, cell in zip(grid.columns, row, strict=True):
        if equal.any():
            equal &= pc.equal(cells, cell).to_numpy()
    return equal


def _occurs_once(cell: str, column: pa.ChunkedArray) -> bool:
    return bool(pc.sum(pc.equal(column, cell)).as_py() == 1)

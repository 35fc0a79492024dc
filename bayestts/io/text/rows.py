"""All the rows of a text file or a sheet, before it is known which of them are the table.

This is also where a footer is cut off. It may be longer than its table, so it must go before
anything is concluded from what most rows look like.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..notes import Note, noted
from .cells import Row, filled, looks_like_record, tidy

# How many rows are looked at to find the layout of a table, however long it is.
SAMPLE_ROWS = 200
# Cells move to Arrow in batches of about this many, as Python's strings take far more memory.
_BATCH_CELLS = 50_000
# A *rule* is a row that holds only dashes.
_RULE = re.compile("-{3,}")


@dataclass(frozen=True)
class Rows:
    """Rows of text, of any lengths.

    ``cells`` has a list of strings for each row. ``lines`` has the number of the line, counted
    from 1, on which each row starts; a quoted cell may run over several lines.
    """

    cells: pa.LargeListArray
    lines: np.ndarray

    @classmethod
    def collect(cls, numbered_rows: Iterable[tuple[int, Row]]) -> Self:
        """Gather pairs of a line's number and its cells."""
        lines = []
        lengths = []
        batches = []
        batch: list[str] = []
        for line, row in numbered_rows:
            lines.append(line)
            lengths.append(len(row))
            batch += row
            if len(batch) > _BATCH_CELLS:
                batches.append(pa.array(batch, pa.large_string()))
                batch = []
        batches.append(pa.array(batch, pa.large_string()))
        offsets = np.cumsum([0, *lengths], dtype=np.int64)
        cells = pa.LargeListArray.from_arrays(offsets, pa.concat_arrays(batches))
        return cls(cells, np.array(lines, dtype=np.int64))

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, positions: slice) -> Self:
        return type(self)(self.cells[positions], self.lines[positions])

    @property
    def lengths(self) -> np.ndarray:
        """How many cells each row has, empty ones included."""
        return np.diff(self.cells.offsets.to_numpy())

    def to_lists(self) -> list[list[str]]:
        """Every row as it was written."""
        return self.cells.to_pylist()

    def tidy_row(self, position: int) -> list[str]:
        """One row, with each cell tidied."""
        return [tidy(cell) for cell in self.cells[position].as_py()]

    def tidy_rows(self) -> Iterator[list[str]]:
        """Every row in turn, tidied only when it is reached."""
        return map(self.tidy_row, range(len(self)))

    def column(self, position: int) -> pa.ChunkedArray:
        """The cell at one position of every row, which is empty where a row is too short."""
        row_starts = self.cells.offsets.to_numpy()[:-1]
        wanted = pa.array(row_starts + position, mask=self.lengths <= position)
        cells = self.cells.values.take(wanted).fill_null("")
        return pa.chunked_array([cells.cast(pa.string())])

    def containing(self, text: str) -> list[int]:
        """The positions of the rows that have ``text`` inside a cell."""
        matches = pc.match_substring(self.cells.flatten(), text)
        row_of_each_cell = pc.list_parent_indices(self.cells)
        return pc.unique(pc.filter(row_of_each_cell, matches)).to_pylist()


def without_footer(rows: Rows) -> tuple[Rows, list[Note]]:
    """The rows above a footer, and a note for the report if there was one.

    A footer starts with a rule below the last record, as in CDC WONDER's files.
    """
    rules = [position for position in rows.containing("---") if _is_rule(rows.tidy_row(position))]
    # The search for a record stops short of row 0, which has no column names above it.
    for previous_rule, rule in pairwise([0, *rules]):
        if _ends_the_records(above=rows[previous_rule + 1 : rule], below=rows[rule + 1 :]):
            footer = rows[rule:]
            count = sum(map(any, footer.tidy_rows()))
            reason = f"a footer below the table, from line {footer.lines[0]}"
            return rows[:rule], noted(reason, "dropped", count)
    return rows, []


def _is_rule(row: Row) -> bool:
    cells = filled(row)
    return len(cells) == 1 and _RULE.fullmatch(cells[0]) is not None


def _ends_the_records(*, above: Rows, below: Rows) -> bool:
    """Whether a rule has a record above it, apart from notes of one cell, and none below it.

    A row below counts as a record only if it is as long as the one above, since a footer's prose
    may also split into several cells, with a year among them.
    """
    upwards = (above.tidy_row(position) for position in reversed(range(len(above))))
    last_row = next((row for row in upwards if len(filled(row)) > 1), None)
    if last_row is None or not looks_like_record(last_row):
        return False
    return not any(
        len(row) == len(last_row) and looks_like_record(row) for row in below.tidy_rows()
    )

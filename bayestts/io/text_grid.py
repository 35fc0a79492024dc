"""Where the table lies among titles, units, blank rows, totals and footnotes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import median_high
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._errors import DataError
from .cells import MISSING, is_value, tidy_column
from .columns import listing
from .notes import Note, noted

SAMPLE_ROWS = 200
_TOTAL = re.compile(
    r"(grand )?(totals?|sum|mean|average|totale|totaal|summe|gesamt|somme|合计|合計|итого)\W*",
    re.IGNORECASE,
)

_RULE = re.compile("-{3,}")

Row = Sequence[str]


@dataclass(frozen=True)
class TextGrid:
    """Columns of text, with the number of the file's line that each row came from."""

    names: list[str]
    columns: list[pa.ChunkedArray]
    lines: np.ndarray
    notes: list[Note]
    title: str = ""

    @classmethod
    def of_rows(cls, names: Row, rows: Sequence[Row], lines: Sequence[int]) -> Self:
        """Rows of any length, padded or cut to that of ``names``."""
        columns = [
            pa.chunked_array([[row[i] if i < len(row) else "" for row in rows]], pa.string())
            for i in range(len(names))
        ]
        return cls(list(names), columns, np.asarray(lines, dtype=np.int64), [])

    def row(self, position: int) -> list[str]:
        """The cells of one row."""
        return [cells[position].as_py() for cells in self.columns]

    def without(self, rows: np.ndarray | int, reason: str | None = None) -> Self:
        """The grid less some rows, which are noted if there is a reason to give."""
        keep = np.ones(len(self.lines), dtype=bool)
        keep[rows] = False
        if keep.all():
            return self
        return replace(
            self,
            columns=[pc.filter(cells, keep) for cells in self.columns],
            lines=self.lines[keep],
            notes=self.notes + (noted(reason, "dropped", (~keep).sum()) if reason else []),
        )


def filled(row: Row) -> list[str]:
    """The cells that are not empty."""
    return [cell for cell in row if cell]


def header_position(rows: Sequence[Row], lines: Sequence[int], header: int | None) -> int:
    """Which of a file's first rows names the columns. ``header`` is its line, if known."""
    used = [i for i, row in enumerate(rows) if filled(row)]
    if not used:
        raise DataError("The file is empty.")
    if header is not None:
        if header not in lines or not filled(rows[lines.index(header)]):
            raise DataError(f"header={header}, but there are no column names on that line.")
        return lines.index(header)
    later = [rows[i] for i in used[len(used) // 2 :]]
    typical = max(median_high(len(filled(row)) for row in later), 3)
    width = max(map(len, later))
    numeric = {j for j in range(width) if _mostly_values([r[j] for r in later if j < len(r)])}
    best, best_rank = None, (0, False, False)
    for i, following in zip(used, [*used[1:], used[-1]], strict=True):
        row = rows[i]
        words = {j: cell for j, cell in enumerate(row) if _is_word(cell)}
        has_values = any(map(is_value, row))
        # A header may hold some numbers, such as years, but then also names a numeric column.
        if not has_values or numeric & words.keys():
            rank = (
                min(len(set(words.values())), width),
                not row[0].startswith("#"),
                i + 1 in used,
            )
            if rank > best_rank:
                best, best_rank = i, rank
        if has_values and len(filled(row)) >= typical and any(map(is_value, rows[following])):
            break  # the records have begun
    if best is None or 2 * len(filled(rows[best])) < min(len(filled(row)) for row in later):
        first = next(i for i in used if 2 * len(filled(rows[i])) >= len(filled(later[0])))
        raise DataError(
            f"No line names the columns: line {lines[first]} holds {listing(rows[first], 4)}. "
            f"Add a line of names, or pass header={lines[first]} if these are the names."
        )
    return best


def _is_word(cell: str) -> bool:
    return bool(cell) and cell not in MISSING and not is_value(cell)


def _mostly_values(cells: Sequence[str]) -> bool:
    return sum(map(is_value, cells)) > sum(map(_is_word, cells))


def is_footnote(row: Row) -> bool:
    """Whether a row is one piece of prose or markup, and so cannot be a record."""
    cells = filled(row)
    lone = bool(cells) and cells[0] == row[0] and not any(map(is_value, cells))
    return lone and (
        bool(re.match(r"[#*(`]|\w+:( |$)|---", cells[0])) or (len(cells) == 1 and " " in cells[0])
    )


def notes_start(rows: Sequence[Row]) -> int:
    """Where the notes at the end begin. After the first, any line of one cell belongs to them."""
    start = len(rows)
    for i in reversed(range(len(rows))):
        if is_footnote(rows[i]):
            start = i
        elif any(rows[i][1:]):
            break
    return start


def without_footer(rows: list[list[str]]) -> tuple[list[list[str]], list[Note]]:
    """The rows above a line of dashes that follows the last record, as in CDC WONDER's files."""
    end = len(rows)
    for i in reversed(range(len(rows))):
        cells = filled(rows[i])
        if len(cells) == 1 and _RULE.fullmatch(cells[0]):
            end = i
        elif len(cells) > 1 and any(map(is_value, cells)):
            return rows[:end], footer_note(end + 1, sum(map(any, rows[end:])))
    return rows, []


def footer_note(line: int, count: int) -> list[Note]:
    """What the report says of a footer."""
    return noted(f"a footer below the table, from line {line}", "dropped", count)


def records_only(grid: TextGrid, above: Sequence[Row]) -> TextGrid:
    """The grid with tidy cells and only its records. ``above`` are the rows before its header."""
    grid = replace(
        grid,
        columns=[tidy_column(cells) for cells in grid.columns],
        notes=noted("lines above the column names", "dropped", sum(map(any, above))) + grid.notes,
        title="\n".join(" ".join(filled(row)) for row in above if any(row)),
    )
    grid = grid.without(_rows_equal_to(grid, [""] * len(grid.names)))
    grid = grid.without(_rows_equal_to(grid, grid.names), "the column names, repeated")
    grid = _without_notes(grid)
    if grid.names[0] == "Notes" and len(grid.names) > 1:  # CDC WONDER marks its subtotals so
        grid = grid.without(pc.equal(grid.columns[0], "Total").to_numpy(), "totals")
    while len(grid.lines) > 1 and (kind := _kind_of_footer(grid)):
        grid = grid.without(-1, f"{kind} below the table, on line {grid.lines[-1]}")
    if len(grid.lines) > 1 and _starts_with_units(grid):
        grid = grid.without(0, f"units or labels below the column names, on line {grid.lines[0]}")
    if not len(grid.lines):
        raise DataError(f"There are column names ({listing(grid.names, 4)}), but no rows.")
    kept = [
        (" ".join(name.split()) or f"Unnamed: {i}", cells)
        for i, (name, cells) in enumerate(zip(grid.names, grid.columns, strict=True))
        if name or pc.any(pc.not_equal(cells, "")).as_py()
    ]
    return replace(grid, names=[name for name, _ in kept], columns=[cells for _, cells in kept])


def _without_notes(grid: TextGrid) -> TextGrid:
    """The grid less the lines of one cell at its end, from the first that is prose."""
    if len(grid.names) < 3:
        return grid
    first = max(len(grid.lines) - SAMPLE_ROWS, 1)
    tail = list(zip(*(cells[first:].to_pylist() for cells in grid.columns), strict=True))
    start = first + notes_start(tail)
    if start >= len(grid.lines) or not _occurs_once(
        grid.columns[0][: start + 1], grid.row(start)[0]
    ):
        return grid
    reason = f"notes below the table, from line {grid.lines[start]}"
    return grid.without(np.arange(start, len(grid.lines)), reason)


def _rows_equal_to(grid: TextGrid, row: Row) -> np.ndarray:
    same = np.ones(len(grid.lines), dtype=bool)
    for cells, cell in zip(grid.columns, row, strict=True):
        if same.any():
            same &= pc.equal(cells, cell).to_numpy()
    return same


def _occurs_once(cells: pa.ChunkedArray, cell: str) -> bool:
    return bool(pc.sum(pc.equal(cells, cell)).as_py() == 1)


def _kind_of_footer(grid: TextGrid) -> str | None:
    row = grid.row(-1)
    first = next(i for i, cell in enumerate(row) if cell)
    cells = grid.columns[first]
    if len(row) == 1 or is_value(row[first]) or not _occurs_once(cells, row[first]):
        return None
    among_values = _mostly_values(cells[:-1][:SAMPLE_ROWS].to_pylist())
    if _TOTAL.fullmatch(row[first]) and (among_values or not any(map(_is_word, row[first + 1 :]))):
        return "a total"
    prose = is_footnote(row[first:]) and not any(grid.names[:first])
    return "a note" if prose and (among_values or len(row) > 2) else None


def _starts_with_units(grid: TextGrid) -> bool:
    """Whether the first row has words above numbers, and nothing that any record has."""
    cells = [(cell, own) for cell, own in zip(grid.row(0), grid.columns, strict=True) if cell]
    if any(is_value(cell) for cell, _ in cells):
        return False
    above_numbers = [cell for cell, own in cells if _mostly_values(own[1:SAMPLE_ROWS].to_pylist())]
    # A word that ends in a digit is more likely an identifier than a unit.
    has_unit = any(_is_word(cell) and not cell[-1].isdigit() for cell in above_numbers)
    return has_unit and all(_occurs_once(own, cell) for cell, own in cells)

"""Which row of a file names the columns, when titles and comments may stand above it."""

from collections.abc import Sequence
from statistics import median_high
from typing import NamedTuple

from ..._errors import DataError
from ..columns import listing
from .cells import Row, filled, has_value, is_word, mostly_values

# A row with fewer filled cells, such as "Rows,5", may be a title, however narrow the table is.
_FEWEST_CELLS_OF_A_RECORD = 3


class _Merit(NamedTuple):
    """How much a row looks like the header. Each field only breaks ties in those before it."""

    distinct_words: int
    is_no_comment: bool
    touches_next_row: bool


def header_position(rows: Sequence[Row], lines: Sequence[int], header: int | None) -> int:
    """The position of the column names among a file's first ``rows``, whose cells are tidy.

    ``lines`` has each row's line number, and ``header`` is the user's choice of line, if any.
    """
    nonblank = [i for i, row in enumerate(rows) if filled(row)]
    if not nonblank:
        raise DataError("The file is empty.")
    if header is not None:
        if header not in lines or not filled(rows[lines.index(header)]):
            raise DataError(f"header={header}, but there are no column names on that line.")
        return lines.index(header)

    # Titles come first, so the second half of the rows shows what a record looks like.
    records = [rows[i] for i in nonblank[len(nonblank) // 2 :]]
    best = _likeliest_header(rows, nonblank, records)
    # A row that names less than half of the cells of even the emptiest record is only a title.
    fewest_filled = min(len(filled(record)) for record in records)
    if best is not None and 2 * len(filled(rows[best])) >= fewest_filled:
        return best

    first_wide = next(i for i in nonblank if 2 * len(filled(rows[i])) >= len(filled(records[0])))
    line = lines[first_wide]
    raise DataError(
        f"No line names the columns: line {line} holds {listing(rows[first_wide], 4)}. "
        f"Add a line of names, or pass header={line} if these are the names."
    )


def _likeliest_header(rows: Sequence[Row], nonblank: list[int], records: list[Row]) -> int | None:
    """The position of the row of most merit, up to where the records begin; the first of equals."""
    width = max(map(len, records))
    value_columns = {
        j for j in range(width) if mostly_values([row[j] for row in records if j < len(row)])
    }
    usual_filled = median_high(len(filled(record)) for record in records)
    usual_filled = max(usual_filled, _FEWEST_CELLS_OF_A_RECORD)

    best = None
    best_merit = _Merit(distinct_words=0, is_no_comment=False, touches_next_row=False)
    # The last row stands in for the one that would follow it.
    for position, following in zip(nonblank, [*nonblank[1:], nonblank[-1]], strict=True):
        row = rows[position]
        words = {j: cell for j, cell in enumerate(row) if is_word(cell)}
        # A header may hold some numbers, such as years, but then also names a column of values.
        if not has_value(row) or value_columns & words.keys():
            merit = _Merit(
                distinct_words=min(len(set(words.values())), width),
                is_no_comment=not row[0].startswith("#"),
                touches_next_row=following == position + 1,
            )
            if merit > best_merit:
                best = position
                best_merit = merit
        is_full_record = has_value(row) and len(filled(row)) >= usual_filled
        if is_full_record and has_value(rows[following]):
            break  # the records have begun
    return best

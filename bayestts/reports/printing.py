"""A table of text as it is printed in a terminal.

pandas would hide the middle columns of a wide table, and widen a column to the length of its
heading. Here the estimates' heading is a title above the table, and the others are folded.
"""

import textwrap
from collections.abc import Hashable, Sequence
from itertools import groupby

import pandas as pd

# What stands over the estimates if their own heading has become the title.
ESTIMATES = "Estimate"
# The characters in a line of the title, if pandas' own width is not set.
TITLE_WIDTH = 80
# A heading is not folded into lines shorter than this.
LEAST_HEADING_WIDTH = 12
GAP = "  "
RULE = "-"
OMITTED = "..."

# Some neighbouring columns as lines of equal length, of which the last are the table's rows.
Block = list[str]


def printed(frame: pd.DataFrame, title: str) -> str:
    """All the columns of a ``frame`` of text, one of whose headings may be the ``title``.

    As in pandas, the middle rows are left out if there are more than ``display.max_rows``.
    """
    most_rows = pd.get_option("display.max_rows") or len(frame)
    row_count = len(frame)
    kept_at_each_end = max(most_rows // 2, 1)
    is_cut = row_count > 2 * kept_at_each_end and row_count > most_rows
    if is_cut:
        frame = pd.concat([frame.head(kept_at_each_end), frame.tail(kept_at_each_end)])

    headings = [_texts(key)[0] for key in frame.columns]
    has_one_heading = len(set(headings)) == 1
    if has_one_heading and frame.columns.nlevels == 2:
        title = headings[0]
    blocks = [_row_labels(frame.index)]
    for heading, positions in groupby(range(len(headings)), key=headings.__getitem__):
        if heading == title:
            heading = "" if has_one_heading else ESTIMATES
        blocks.append(_under_heading(heading, frame.iloc[:, list(positions)]))

    lines = _side_by_side(blocks)
    header = [line for line in lines[: -len(frame)] if line.strip()]
    rows = lines[-len(frame) :]
    if is_cut:
        rows.insert(kept_at_each_end, f"{OMITTED} {row_count - len(frame):,} more rows")
    width = pd.get_option("display.width") or TITLE_WIDTH
    above = textwrap.wrap(title, width) if title in headings else []
    return "\n".join(line.rstrip() for line in [*above, *header, *rows])


def _texts(key: Hashable) -> list[str]:
    """A row's or a column's label in each level, on one line."""
    labels = key if isinstance(key, tuple) else (key,)
    return [str(label).replace("\n", r"\n") for label in labels]


def _row_labels(index: pd.Index) -> Block:
    """The index under its names. A label is left blank where it and those to its left repeat."""
    keys = [_texts(key) if index.nlevels > 1 else _texts((key,)) for key in index]
    columns = []
    for level, name in enumerate(index.names):
        texts = ["" if name is None else str(name)]
        for previous, key in zip([[], *keys], keys, strict=False):
            is_repeated = level < index.nlevels - 1 and key[: level + 1] == previous[: level + 1]
            texts.append("" if is_repeated else key[level])
        width = max(map(len, texts))
        columns.append([text.ljust(width) for text in texts])
    return _side_by_side(columns)


def _under_heading(heading: str, frame: pd.DataFrame) -> Block:
    """The columns with their labels, under a ``heading`` that is folded to about their width."""
    columns = []
    for key, cells in frame.items():
        label = _texts(key)[1] if frame.columns.nlevels == 2 else ""
        columns.append(_right_aligned([label, *cells]))
    lines = _side_by_side(columns)
    width = max(len(lines[0]), LEAST_HEADING_WIDTH)
    folded = textwrap.wrap(heading, width, break_long_words=False, break_on_hyphens=False)
    if folded and len(columns) > 1:  # a rule shows which columns it heads
        folded = [line.center(width) for line in folded]
        folded[-1] = f" {folded[-1].strip()} ".center(width, RULE).strip()
    has_labels = bool(lines[0].strip())
    return _right_aligned([*folded, *(lines if has_labels else lines[1:])])


def _right_aligned(texts: Sequence[str]) -> Block:
    width = max(map(len, texts))
    return [text.rjust(width) for text in texts]


def _side_by_side(blocks: Sequence[Block]) -> Block:
    """The blocks joined from left to right, with their last lines level."""
    height = max(map(len, blocks))
    padded = [[" " * len(block[0])] * (height - len(block)) + block for block in blocks]
    return [GAP.join(parts) for parts in zip(*padded, strict=True)]

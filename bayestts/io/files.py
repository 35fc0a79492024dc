"""`read_table`: any file that holds one table, as a DataFrame.

The format is told from the file's first bytes. Parquet and the files of statistical packages store
typed columns, and go to ``packages``. Workbooks and delimited text first become a grid of text, in
which ``text/`` finds the table and the types of its columns.
"""

import os
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pyarrow.compute as pc

from .._arguments import as_list, one_of, whole_number
from .._errors import DataError
from .columns import plain
from .decoding import as_path, as_utf8, contents
from .packages import typed_format
from .text.column_types import typed_columns
from .text.delimited import read_text
from .text.grid import TextGrid
from .workbooks import counts_from_1904, is_workbook, read_workbook

# Files that are not read, by a regular expression for their first bytes.
_REFUSED_FORMATS = {
    rb"RD[XA]\d\n|X\n\x00\x00\x00": "an R data file",
    rb"\x89HDF|CDF[\x01\x02]": "a NetCDF or HDF5 file (bt.load opens a saved fit)",
    rb"%PDF": "a PDF document",
    rb"(?i)\s*<(!doctype|html|\?xml|table)": "an HTML or XML document",
    rb'\s*(\[\s*)?\{\s*"': "a JSON document",
}
# Text has none of these control characters. Other files have some in their first _HEAD_BYTES.
_CONTROL_CHARACTER = re.compile(rb"[\x01-\x08\x0e-\x19]")
_HEAD_BYTES = 2000
# A tab, or any printable ASCII character but the quotation mark.
_SEPARATOR = re.compile(r"[\t !#-~]")
# The highest line that header= may name.
_LAST_HEADER_LINE = 100_000


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    header: int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    na_values: str | float | Sequence[str | float] | None = None,
) -> pd.DataFrame:
    """Read a table from a text file (CSV, TSV), a workbook, Parquet, Stata, SAS or SPSS.

    The file may be compressed. Its format and layout are found from its contents. The options are
    needed only where a file can be read in two ways, and the error then says which to give.

    Parameters
    ----------
    path : str or path
        A local file.
    sheet : str, optional
        The name of a workbook's sheet, if several hold a table.
    header : int, optional
        The line that names the columns, counted from 1.
    separator : str, optional
        The character between fields. ``" "`` stands for any run of spaces.
    decimal : {".", ","}, optional
        The decimal mark, for numbers such as ``1,234`` that can be read with either.
    encoding : str, optional
        The text's encoding, such as ``"cp1250"``. A byte-order mark overrides it.
    na_values : value or list, optional
        What stands for a missing value, in every column. It replaces the usual spellings (``NA``,
        ``n/a``, ``NaN``, ``NULL``, ``.``), so ``[]`` keeps a real label ``NA``. Empty cells are
        always missing. In a labelled column, it may be a code or a label.

    Returns
    -------
    DataFrame
        The table. Dates in text files stay text, for ``bt.from_dates``. Value labels become
        categories that remember their codes, so ``censored=`` takes either, but a measurement with
        a few labelled values stays a number.

        ``attrs["report"]`` lists the titles, totals and notes that were skipped and the labels that
        were adjusted, and ``bt.prepare`` copies it into ``LexisData.report``. ``attrs["title"]``
        has any text above the column names.

    Examples
    --------
    >>> people.to_csv("mgus2.csv", sep=";", decimal=",", index=False)
    >>> bt.read_table("mgus2.csv").shape
    (1384, 5)
    """
    frame = table_by_line(
        path,
        sheet=sheet,
        header=header,
        separator=separator,
        decimal=decimal,
        encoding=encoding,
        na_values=na_values,
    )
    return frame.reset_index(drop=True)


def table_by_line(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    header: int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    na_values: str | float | Sequence[str | float] | None = None,
) -> pd.DataFrame:
    """`read_table`, indexed by the numbers that an editor or spreadsheet gives the rows.

    Messages name rows by the frame's index, so a user can then find them in the file.
    """
    _check_options(header=header, separator=separator, decimal=decimal, encoding=encoding)
    na_texts = None if na_values is None else [str(plain(value)) for value in as_list(na_values)]
    source = as_path(path)
    data = contents(source)
    with naming(source):
        if is_workbook(data):
            with _refusing_damaged("workbook"):
                return _workbook_frame(
                    data, sheet=sheet, header=header, decimal=decimal, na_values=na_texts
                )
        if sheet is not None:
            raise DataError("sheet= was given, but this is not a workbook.")

        if file_format := typed_format(data):
            with _refusing_damaged(f"{file_format.name} file"):
                frame = file_format.read(data, encoding, na_texts or [])
            return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))

        _refuse_other_formats(data)
        text, encoding_notes = as_utf8(data, encoding)
        frame = text_frame(
            text, separator=separator, header=header, decimal=decimal, na_values=na_texts
        )
        frame.attrs["report"] += encoding_notes
        return frame


def text_frame(
    text: bytes,
    *,
    separator: str | None,
    header: int | None,
    decimal: str | None,
    na_values: Sequence[str] | None,
) -> pd.DataFrame:
    """The table in UTF-8 text with Unix line ends, indexed by line."""
    if _CONTROL_CHARACTER.search(text[:_HEAD_BYTES]):
        raise DataError(
            "This is not a table in a known format. Save it as CSV, xlsx, Parquet, or a Stata, "
            "SAS or SPSS data file."
        )
    grid, separator = read_text(text, separator, header)
    # Where commas part the fields, numbers are written the English way.
    points_are_decimal = range(len(grid.names)) if separator == "," else ()
    return _typed_frame(grid, decimal, na_values, points_are_decimal)


def _workbook_frame(
    data: bytes,
    *,
    sheet: str | None,
    header: int | None,
    decimal: str | None,
    na_values: Sequence[str] | None,
) -> pd.DataFrame:
    """The table in a workbook, indexed by row.

    Its cells are read as text, since people mix typed cells and text in one column. What the
    workbook stored as a number or a date then settles the doubts that the text leaves.
    """
    grid, chosen_sheet = read_workbook(data, sheet, header)
    texts_by_column = [set(pc.unique(cells).to_pylist()) for cells in grid.columns]
    points_are_decimal = [
        position for position, texts in enumerate(texts_by_column) if texts & chosen_sheet.decimals
    ]
    frame = _typed_frame(grid, decimal, na_values, points_are_decimal)

    # A column becomes datetimes only if it holds nothing else. A mixture stays text, so that
    # from_dates can notice one that the spreadsheet half converted.
    for position, texts in enumerate(texts_by_column):
        values = frame.iloc[:, position]
        if texts & chosen_sheet.dates and set(values.dropna()) <= chosen_sheet.dates:
            dates = pd.to_datetime(values, format="ISO8601", errors="coerce")
            if dates.count() == values.count():
                frame.isetitem(position, dates)
    if counts_from_1904(data):
        frame.attrs["excel_epoch"] = 1904
    return frame


def _typed_frame(
    grid: TextGrid,
    decimal: str | None,
    na_values: Sequence[str] | None,
    points_are_decimal: Collection[int],
) -> pd.DataFrame:
    """A grid of text as a frame that is indexed by line, with its report and title in ``attrs``."""
    columns, notes = typed_columns(
        grid, decimal=decimal, na_values=na_values, points_are_decimal=points_are_decimal
    )
    frame = pd.DataFrame(dict(enumerate(columns)), copy=False)  # by position, as names may repeat
    frame.columns = pd.Index(grid.names)
    frame.index = pd.Index(grid.lines)
    frame.attrs["report"] = grid.notes + notes
    if grid.title:
        frame.attrs["title"] = grid.title
    return frame


def _check_options(
    *, header: int | None, separator: str | None, decimal: str | None, encoding: str | None
) -> None:
    if header is not None:
        whole_number(header, "header (a line, counted from 1)", 1, _LAST_HEADER_LINE)
    if decimal is not None:
        one_of(decimal, "decimal", (".", ","))
    is_usable = isinstance(separator, str) and _SEPARATOR.fullmatch(separator) is not None
    if separator is not None and not is_usable:
        raise DataError(f"separator must be one character, such as ';', not {separator!r}.")
    if encoding is not None and not isinstance(encoding, str):
        raise DataError(f"encoding must be a name, such as 'cp1252', not {encoding!r}.")


def _refuse_other_formats(data: bytes) -> None:
    """Say what a file is, if it is of a well-known kind that is not read."""
    for start, kind in _REFUSED_FORMATS.items():
        if re.match(start, data):
            raise DataError(f"This is {kind}. Save the table as CSV or as a plain xlsx file.")


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before the message of any DataError."""
    try:
        yield
    except DataError as error:
        raise DataError(f"{path}: {error}") from error.__cause__


@contextmanager
def _refusing_damaged(kind: str) -> Iterator[None]:
    """Turn the failure of another library's reader into a DataError about this kind of file."""
    try:
        yield
    except (DataError, ImportError, MemoryError):
        raise
    except Exception as error:  # the readers report a broken file through many exception types
        raise DataError(
            f"This {kind} cannot be read ({error}). It may be damaged or cut short, or its text "
            "may need encoding=. Save it again."
        ) from error

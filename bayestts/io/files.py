"""Any file that holds one table, as a DataFrame."""

import os
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pyarrow.compute as pc

from .._arguments import as_list, one_of, whole_number
from .._errors import DataError
from .cells import typed
from .columns import plain
from .decoding import as_path, contents, utf8
from .delimited import read_text
from .packages import typed_format
from .text_grid import TextGrid
from .workbooks import counts_from_1904, is_workbook, read_workbook

_NOT_READ = {
    rb"RD[XA]\d\n|X\n\x00\x00\x00": "an R data file",
    rb"\x89HDF|CDF[\x01\x02]": "a NetCDF or HDF5 file (bt.load opens a saved fit)",
    rb"%PDF": "a PDF document",
    rb"(?i)\s*<(!doctype|html|\?xml|table)": "an HTML or XML document",
    rb'\s*(\[\s*)?\{\s*"': "a JSON document",
}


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
    """Read a table from text (CSV, TSV), a workbook, Parquet, Stata, SAS or SPSS, packed or not.

    The format and layout are found from the contents. The options are needed only where a file
    can be read in two ways, and the error then says which to give.

    Parameters
    ----------
    path : str or path
        A local file.
    sheet : str, optional
        The name of a workbook's sheet, where several hold a table.
    header : int, optional
        The line that names the columns, counted from 1.
    separator : str, optional
        The character between fields. ``" "`` stands for any run of spaces.
    decimal : {".", ","}, optional
        The decimal mark, for columns such as ``1,234`` that fit both.
    encoding : str, optional
        Such as ``"cp1250"``. A byte-order mark overrides it.
    na_values : value or list, optional
        What stands for a missing value, in every column. It replaces the usual spellings
        (``NA``, ``n/a``, ``NaN``, ``NULL``, ``.``), so ``[]`` keeps a real label ``NA``. Empty
        cells are always missing. In a labelled column, it may be a code or a label.

    Returns
    -------
    DataFrame
        Dates in text files stay text, for `from_dates`. ``attrs["report"]`` lists the titles,
        totals and notes that were skipped and the labels that were adjusted; `prepare` copies
        it into ``data.report``. ``attrs["title"]`` has any text above the column names. Value
        labels become categories that remember their codes, so ``censored=`` takes either; a
        measurement with a few labelled values stays a number.

    Examples
    --------
    >>> bt.datasets.mgus2().to_csv("mgus2.csv", sep=";", decimal=",", index=False)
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
    """`read_table`, indexed by the numbers that an editor or spreadsheet gives the rows."""
    _check_options(header, separator, decimal, encoding)
    gaps = None if na_values is None else [str(plain(value)) for value in as_list(na_values)]
    source = as_path(path)
    data = contents(source)
    with naming(source):
        if is_workbook(data):
            with _damaged("workbook"):
                return _workbook_frame(data, sheet, header, decimal, gaps)
        if sheet is not None:
            raise DataError("sheet= was given, but this is not a workbook.")
        if found := typed_format(data):
            with _damaged(f"{found[0]} file"):
                frame = found[1](data, encoding, gaps or [])
            return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
        for start, kind in _NOT_READ.items():
            if re.match(start, data):
                raise DataError(f"This is {kind}. Save the table as CSV or as a plain xlsx file.")
        text, notes = utf8(data, encoding)
        frame = text_frame(text, separator, header, decimal, gaps)
        frame.attrs["report"] += notes
        return frame


def text_frame(
    text: bytes,
    separator: str | None,
    header: int | None,
    decimal: str | None,
    na_values: Sequence[str] | None,
) -> pd.DataFrame:
    """The table in UTF-8 text with Unix line ends, indexed by line."""
    grid, separator = read_text(text, separator, header)
    # Where commas part the fields, numbers are written the English way.
    return _frame(grid, decimal, na_values, range(len(grid.names)) if separator == "," else ())


def _workbook_frame(
    data: bytes, sheet: str | None, header: int | None, decimal: str | None, gaps: list[str] | None
) -> pd.DataFrame:
    grid, page = read_workbook(data, sheet, header)
    distinct = [set(pc.unique(cells).to_pylist()) for cells in grid.columns]
    stored = [i for i, texts in enumerate(distinct) if texts & page.decimals]
    frame = _frame(grid, decimal, gaps, stored)
    for i, texts in enumerate(distinct):
        if texts & page.dates and set(frame.iloc[:, i].dropna()) <= page.dates:
            dates = pd.to_datetime(frame.iloc[:, i], format="ISO8601", errors="coerce")
            if dates.count() == frame.iloc[:, i].count():
                frame.isetitem(i, dates)
    if counts_from_1904(data):
        frame.attrs["excel_epoch"] = 1904
    return frame


def _frame(
    grid: TextGrid, decimal: str | None, na_values: Sequence[str] | None, pointed: Collection[int]
) -> pd.DataFrame:
    columns, notes = typed(
        grid.names, grid.columns, decimal=decimal, na_values=na_values, pointed=pointed
    )
    frame = pd.DataFrame(dict(enumerate(columns)), copy=False)
    frame.columns, frame.index = pd.Index(grid.names), pd.Index(grid.lines)
    frame.attrs["report"] = grid.notes + notes
    if grid.title:
        frame.attrs["title"] = grid.title
    return frame


def _check_options(header: object, separator: object, decimal: object, encoding: object) -> None:
    if header is not None:
        whole_number(header, "header (a line, counted from 1)", 1, 100_000)
    if decimal is not None:
        one_of(decimal, "decimal", (".", ","))
    usable = isinstance(separator, str) and re.fullmatch(r"[\t !#-~]", separator)
    if separator is not None and not usable:
        raise DataError(f"separator must be one character, such as ';', not {separator!r}.")
    if encoding is not None and not isinstance(encoding, str):
        raise DataError(f"encoding must be a name, such as 'cp1252', not {encoding!r}.")


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before the message of any DataError."""
    try:
        yield
    except DataError as error:
        raise DataError(f"{path}: {error}") from error.__cause__


@contextmanager
def _damaged(kind: str) -> Iterator[None]:
    try:
        yield
    except (DataError, ImportError, MemoryError):
        raise
    except Exception as error:  # the readers report a broken file through many exception types
        raise DataError(
            f"This {kind} cannot be read ({error}). It may be damaged or cut short, or its text "
            "may need encoding=. Save it again."
        ) from error

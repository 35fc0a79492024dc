"""A DataFrame of text that stays text in whatever pandas writes it to."""

import csv
import io
import os
import re
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from .printing import printed

# What stands in LaTeX for each sign that has a meaning there.
_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    # A row that starts with one of these would be read as an option of the line break before it.
    **{sign: "{" + sign + "}" for sign in "[*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\N{DAGGER}": r"\dag{}",
    "\n": " ",
}
# A cell such as "-1.2 (-3.0 to 0.6)", which starts like a formula but is none.
_FIGURES = r"[+-]?[\d.]+( \([-\d.]+ to [-\d.]+\))?( \N{DAGGER})?"


def for_latex(text: str) -> str:
    return text.translate(str.maketrans(_LATEX))


def for_spreadsheet(text: str) -> str:
    """Text that a spreadsheet would run as a formula, marked as text. Mere figures are none."""
    risky = text.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if risky and not re.fullmatch(_FIGURES, text) else text


class TextTable(pd.DataFrame):
    """The DataFrame that ``bt.table`` returns. Its labels come from users' data.

    pandas escapes HTML by itself, but by default neither LaTeX nor spreadsheets' formulas. Nor do
    its files say that they are UTF-8, which Word and Excel need to be told. The methods here mend
    that, and pass all other options on to pandas' own.
    """

    @property
    def _constructor(self) -> type["TextTable"]:
        """pandas' documented way to keep a subclass through selections."""
        return TextTable

    def __repr__(self) -> str:
        """Every column, with the estimates' heading as a title, and the other headings folded."""
        frame = pd.DataFrame(self)
        is_text = all(isinstance(cell, str) for cell in frame.to_numpy().flat)
        if frame.empty or not is_text or frame.columns.nlevels > 2:  # a user has reshaped it
            with pd.option_context("display.max_columns", None):
                return repr(frame)
        return printed(frame, self.attrs.get("title", ""))

    def _converted(
        self, convert: Callable[[str], str], columns: Iterable[Hashable] | None = None
    ) -> pd.DataFrame:
        """These ``columns`` as a plain DataFrame, with every cell, label and name converted."""

        def if_text(value: Hashable) -> Hashable:
            return convert(value) if isinstance(value, str) else value

        frame = pd.DataFrame(self if columns is None else self.loc[:, list(columns)])
        frame = frame.rename(index=if_text, columns=if_text)
        may_hold_text = [dtype.kind not in "biuf" for dtype in frame.dtypes]
        for position in np.flatnonzero(may_hold_text):
            frame.isetitem(position, frame.iloc[:, position].map(if_text))
        for axis in frame.axes:
            axis.names = [if_text(name) for name in axis.names]
        return frame

    def to_latex(
        self,
        *args: Any,
        columns: Iterable[Hashable] | None = None,
        escape: bool | None = True,
        **options: Any,
    ) -> str | None:
        """As in pandas, but with LaTeX's special signs escaped by default."""
        convert = str if escape is False else for_latex
        formatters = options.get("formatters")
        if isinstance(formatters, dict):  # their keys must match the converted labels
            options["formatters"] = {
                convert(label) if isinstance(label, str) else label: formatter
                for label, formatter in formatters.items()
            }
        options.setdefault("multicolumn_format", "c")
        return self._converted(convert, columns).to_latex(*args, escape=False, **options)

    def to_html(
        self,
        buf: str | os.PathLike[str] | IO[str] | None = None,
        *args: Any,
        encoding: str | None = None,
        **options: Any,
    ) -> str | None:
        """As in pandas, but a file declares its encoding."""
        text = pd.DataFrame(self).to_html(None, *args, **options)
        if buf is None:
            return text
        if isinstance(buf, (str, os.PathLike)):
            encoding = encoding or "utf-8"
            page = f'<meta charset="{encoding.removesuffix("-sig")}">\n{text}'
            Path(buf).expanduser().write_text(page, encoding, "xmlcharrefreplace")
        else:  # an open file, whose encoding is unknown
            buf.write(text.encode("ascii", "xmlcharrefreplace").decode())
        return None

    def to_csv(
        self,
        path_or_buf: str | os.PathLike[str] | IO[str] | IO[bytes] | None = None,
        *args: Any,
        columns: Iterable[Hashable] | None = None,
        **options: Any,
    ) -> str | None:
        """As in pandas, but no label runs as a formula, and Excel sees that the file is UTF-8."""
        frame = self._converted(for_spreadsheet, columns)
        text = frame.to_csv(lineterminator="\n")
        if "\r" in text:  # before Python 3.13, csv can leave a carriage return unquoted
            options.setdefault("quoting", csv.QUOTE_NONNUMERIC)
        if not text.isascii() and not isinstance(path_or_buf, io.TextIOBase):
            options.setdefault("encoding", "utf-8-sig")
        return frame.to_csv(path_or_buf, *args, **options)

    def to_excel(
        self,
        excel_writer: str | os.PathLike[str] | IO[bytes] | pd.ExcelWriter,
        *,
        sheet_name: str = "Sheet1",
        **options: Any,
    ) -> None:
        """As in pandas, but no label runs as a formula."""
        if not isinstance(excel_writer, pd.ExcelWriter):
            usual_engine = None if str(excel_writer).endswith(".ods") else "openpyxl"
            with pd.ExcelWriter(
                excel_writer,
                engine=options.pop("engine", usual_engine),
                storage_options=options.pop("storage_options", None),
                engine_kwargs=options.pop("engine_kwargs", None),
            ) as writer:
                self.to_excel(writer, sheet_name=sheet_name, **options)
        elif excel_writer.engine == "openpyxl":
            pd.DataFrame(self).to_excel(excel_writer, sheet_name=sheet_name, **options)
            self._mark_as_text(excel_writer, sheet_name)
        else:
            frame = self._converted(for_spreadsheet, options.pop("columns", None))
            frame.to_excel(excel_writer, sheet_name=sheet_name, **options)

    def _mark_as_text(self, writer: pd.ExcelWriter, sheet_name: str) -> None:
        """Undo openpyxl's guess that a text of this table is a formula, or an error code.

        Unlike an apostrophe before it, this leaves the text itself as it is. Any formulas that the
        user has written on the same sheet stay.
        """
        texts = set()

        def collect(text: str) -> str:
            texts.add(text)
            return text

        self._converted(collect)
        for row in writer.sheets[sheet_name].iter_rows():
            for cell in row:
                if cell.data_type != "s" and cell.value in texts:
                    cell.data_type = "s"
                    cell.quotePrefix = True

"""A DataFrame of text that stays text in whatever pandas writes it to."""

import csv
import io
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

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
_FIGURES = r"[+-]?[\d.]+( \([-\d.]+ to [-\d.]+\))?( \N{DAGGER})?"


def for_latex(text: str) -> str:
    return text.translate(str.maketrans(_LATEX))


def for_spreadsheet(text: str) -> str:
    """Text that a spreadsheet would run as a formula, marked as text. Mere figures are none."""
    risky = text.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if risky and not re.fullmatch(_FIGURES, text) else text


class TextTable(pd.DataFrame):
    """pandas escapes HTML by itself, but by default neither LaTeX nor spreadsheets' formulas.

    Nor do its files say that they are UTF-8, which Word and Excel need to be told.
    """

    @property
    def _constructor(self) -> type["TextTable"]:
        return TextTable

    def _plain(self, convert: Callable[[str], str], columns: Any = None) -> pd.DataFrame:
        """These ``columns``, with every cell, label and axis name converted."""

        def one(value: Any) -> Any:
            return convert(value) if isinstance(value, str) else value

        frame = pd.DataFrame(self if columns is None else self.loc[:, list(columns)])
        frame = frame.rename(index=one, columns=one)
        for place in np.flatnonzero([dtype.kind not in "biuf" for dtype in frame.dtypes]):
            frame.isetitem(place, frame.iloc[:, place].map(one))
        for axis in frame.axes:
            axis.names = [one(name) for name in axis.names]
        return frame

    def to_latex(
        self, *args: Any, columns: Any = None, escape: bool | None = True, **options: Any
    ) -> Any:
        convert = str if escape is False else for_latex
        if isinstance(formatters := options.get("formatters"), dict):
            options["formatters"] = {
                convert(k) if isinstance(k, str) else k: x for k, x in formatters.items()
            }
        options = {"multicolumn_format": "c", **options}
        return self._plain(convert, columns).to_latex(*args, escape=False, **options)

    def to_html(
        self, buf: Any = None, *args: Any, encoding: str | None = None, **options: Any
    ) -> Any:
        text = pd.DataFrame(self).to_html(None, *args, **options)
        if buf is None:
            return text
        if not isinstance(buf, (str, os.PathLike)):  # an open file, whose encoding nothing declares
            buf.write(text.encode("ascii", "xmlcharrefreplace").decode())
            return None
        page = f'<meta charset="{(encoding or "utf-8").removesuffix("-sig")}">\n{text}'
        Path(buf).expanduser().write_text(page, encoding or "utf-8", "xmlcharrefreplace")
        return None

    def to_csv(
        self, path_or_buf: Any = None, *args: Any, columns: Any = None, **options: Any
    ) -> Any:
        frame = self._plain(for_spreadsheet, columns)
        text = frame.to_csv(lineterminator="\n")
        if "\r" in text:  # before Python 3.13, csv can leave a carriage return unquoted
            options.setdefault("quoting", csv.QUOTE_NONNUMERIC)
        if not text.isascii() and not isinstance(path_or_buf, io.TextIOBase):
            options.setdefault("encoding", "utf-8-sig")
        return frame.to_csv(path_or_buf, *args, **options)

    def to_excel(self, excel_writer: Any, *, sheet_name: str = "Sheet1", **options: Any) -> None:
        if not isinstance(excel_writer, pd.ExcelWriter):
            opening = {x: options.pop(x, None) for x in ("storage_options", "engine_kwargs")}
            default = None if str(excel_writer).endswith(".ods") else "openpyxl"
            with pd.ExcelWriter(excel_writer, options.pop("engine", default), **opening) as writer:
                return self.to_excel(writer, sheet_name=sheet_name, **options)
        if excel_writer.engine != "openpyxl":
            frame = self._plain(for_spreadsheet, options.pop("columns", None))
            return frame.to_excel(excel_writer, sheet_name=sheet_name, **options)
        texts: set[str] = set()
        self._plain(lambda text: texts.add(text) or text)  # type: ignore[func-returns-value]
        pd.DataFrame(self).to_excel(excel_writer, sheet_name=sheet_name, **options)
        for row in excel_writer.sheets[sheet_name].iter_rows():
            for cell in row:
                if cell.data_type != "s" and cell.value in texts:
                    cell.data_type, cell.quotePrefix = "s", True
